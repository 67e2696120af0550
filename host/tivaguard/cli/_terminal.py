"""Prints users' text as text: no id or file name may move the cursor or recolour the terminal."""

import sys
from typing import TextIO


def say(line: str = "") -> None:
    _print(line, sys.stdout)


def complain(line: str) -> None:
    _print(f"tivaguard: {line}", sys.stderr)


def _print(line: str, stream: TextIO) -> None:
    plain = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream)
