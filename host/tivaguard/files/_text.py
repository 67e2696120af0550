"""Turns a user's file into text, whatever encoding their editor chose."""

import codecs
import re
from pathlib import Path

from tivaguard._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as stream:
            # In pieces, since one read would set aside memory for the whole limit.
            raw = bytearray()
            while len(raw) <= max_bytes and (piece := stream.read(1 << 20)):
                raw += piece
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path} is over the size limit of {max_bytes / 1e6:g} MB")
    return bytes(raw)


def read_text(path: Path, max_bytes: int) -> str:
    return decode(read_bytes(path, max_bytes), path)


def decode(raw: bytes, path: Path) -> str:
    """The text, with plain newlines and no byte-order mark."""
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file; save it as UTF-8 text")


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    head = raw[:400]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    # Code pages differ only in letters, which can alter a label but never a number.
    return ["utf-8", "cp1252", "latin-1"]


def canonical(name: str) -> str:
    """`Weight (kg)`, `weight-kg` and `WEIGHT_KG` are all `weight_kg`."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
