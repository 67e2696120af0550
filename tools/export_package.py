"""Rewrite package.json, the list of files that MicroPython's mip installs."""

import sys
import tomllib
from pathlib import Path

from tivaguard.files._output import json_text, write_files

ROOT = Path(__file__).parents[1]


def package_text() -> str:
    # Each entry is the path on the board, then a URL relative to package.json.
    urls = [
        [path.relative_to(ROOT / folder).as_posix(), path.relative_to(ROOT).as_posix()]
        for folder in ("shared", "device")
        for path in (ROOT / folder).glob("tivaguard_*/**/*.py")
    ]
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    return json_text({"version": version, "urls": sorted(urls)})


if __name__ == "__main__":
    write_files({Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "package.json": package_text()})
