"""Matrices that stay in the bundle's file until they are needed. A board has no room for all the vertices."""

import array
import binascii
import io

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator


class Source:
    """Where a bundle's bytes are: a path, or the bytes themselves."""

    def __init__(self, place: str | bytes) -> None:
        self.place = place

    def open(self) -> "io.BufferedIOBase":
        return open(self.place, "rb") if isinstance(self.place, str) else io.BytesIO(self.place)


class Matrices:
    """A sequence of byte strings. Each is checked again as it is read, since the file might have changed."""

    def __init__(self, source: Source, spans: list[tuple[int, int, int]]) -> None:
        self._source = source
        self._offsets, self.sizes, self._checksums = [array.array("L", column) for column in zip(*spans)]

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> "Iterator[bytes]":
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> bytes:
        offset = self._offsets[index]
        with self._source.open() as stream:
            stream.seek(offset)
            raw = stream.read(self.sizes[index])
        if binascii.crc32(raw) != self._checksums[index]:
            raise OSError("the file has changed since it was loaded")
        return raw


def span(offset: int, raw: bytes) -> tuple[int, int, int]:
    return offset, len(raw), binascii.crc32(raw)
