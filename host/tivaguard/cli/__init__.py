"""The `tivaguard` command: one file for each subcommand."""
