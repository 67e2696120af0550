"""A strict, streaming reader for the subset of CBOR (RFC 8949) that tivaguard writes.

It takes integers, byte and text strings, arrays, maps with text keys, finite 64-bit floats, booleans and
null, all with definite lengths in their shortest form. Anything else is an error.
"""

import math
import struct
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, BinaryIO

    Shelve = Callable[[int, bytes], Any]

# These bound time and memory, whatever lengths a damaged file declares.
MAX_DEPTH = 4
MAX_LENGTH = 1000
MAX_ITEMS = 16000
MAX_STRING_BYTES = 65536

_CONSTANTS = {0xF4: False, 0xF5: True, 0xF6: None}
_FLOAT64 = 0xFB
# Byte pairs that MicroPython lets through: overlong forms, surrogates and code points past U+10FFFF.
_NOT_UTF8 = ((0xC000, 0xC1FF), (0xE000, 0xE09F), (0xEDA0, 0xEDFF), (0xF000, 0xF08F), (0xF490, 0xFFFF))


class CborError(ValueError):
    """The bytes are not one item of the subset."""


def read_item(stream: "BinaryIO", size: int, shelve: "Shelve | None" = None) -> "Any":
    """Read the single item that fills the next `size` bytes of `stream`.

    A byte string in an array is replaced by `shelve(its offset, it)`, so that no more than one is held at a time.
    """
    reader = _Reader(stream, size, shelve)
    item = reader.item(0)
    if reader.bytes_left:
        raise CborError("bytes follow the end of the data")
    return item


class _Reader:
    def __init__(self, stream: "BinaryIO", size: int, shelve: "Shelve | None") -> None:
        self._stream, self._size, self._shelve = stream, size, shelve
        self._items_left = MAX_ITEMS
        self.bytes_left = size

    def item(self, depth: int) -> "Any":
        self._items_left -= 1
        if depth > MAX_DEPTH or self._items_left < 0:
            raise CborError("the data is nested too deeply or has too many items")
        head = self._take(1)[0]
        major = head >> 5
        if major >= 6:
            return self._simple(head)
        argument = self._argument(head & 31)
        if major <= 1:
            return -1 - argument if major else argument
        if argument > (MAX_STRING_BYTES if major <= 3 else MAX_LENGTH):
            raise CborError("a declared length is too large")
        if major == 2:
            return self._take(argument)
        if major == 3:
            return _text(self._take(argument))
        if major == 4:
            return [self._shelved(self.item(depth + 1)) for _ in range(argument)]
        return self._map(argument, depth + 1)

    def _shelved(self, item: "Any") -> "Any":
        if self._shelve and isinstance(item, bytes):
            return self._shelve(self._size - self.bytes_left - len(item), item)
        return item

    def _take(self, count: int) -> bytes:
        # Compare first: on a board, read() allocates all that it is asked for.
        data = self._stream.read(count) if count <= self.bytes_left else b""
        if len(data) != count:
            raise CborError("the data ends early")
        self.bytes_left -= count
        return data

    def _argument(self, info: int) -> int:
        if info < 24:
            return info
        if info > 27:
            raise CborError("indefinite lengths are not allowed")
        width = 1 << (info - 24)
        value = int.from_bytes(self._take(width), "big")
        if value < (24 if width == 1 else 1 << (4 * width)):
            raise CborError("an integer is not in its shortest form")
        return value

    def _simple(self, head: int) -> bool | float | None:
        if head in _CONSTANTS:
            return _CONSTANTS[head]
        if head != _FLOAT64:
            raise CborError("tags, short floats and other simple values are not allowed")
        value: float = struct.unpack(">d", self._take(8))[0]
        if not math.isfinite(value):
            raise CborError("a number is not finite")
        return value

    def _map(self, length: int, depth: int) -> "dict[str, Any]":
        entries = {}
        for _ in range(length):
            key = self.item(depth)
            if not isinstance(key, str) or key in entries:
                raise CborError("a key is repeated or is not text")
            entries[key] = self.item(depth)
        return entries


def _text(raw: bytes) -> str:
    try:
        text = str(raw, "utf-8")
    except UnicodeError:
        raise CborError("a string is not UTF-8")
    if len(text) != len(raw) and sys.implementation.name == "micropython":
        for at in range(len(raw) - 1):
            pair = raw[at] << 8 | raw[at + 1]
            if any(first <= pair <= last for first, last in _NOT_UTF8):
                raise CborError("a string is not UTF-8")
    return text
