import sys

from tivaguard.cli._main import main

sys.exit(main())
