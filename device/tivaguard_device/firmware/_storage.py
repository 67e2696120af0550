"""One folder of flash. Everything that the firmware keeps goes through here, so tests can cut the power."""

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import IO, Any

# Apart from the code, so that flashing leaves the logs and checkpoints alone.
DATA_FOLDER = "/tivaguard-data"
# Kept free for checkpoints, whatever else wants to be written.
RESERVE_BYTES = 32768


class Storage:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        try:
            os.mkdir(folder)
        except OSError:
            pass

    def path(self, name: str) -> str:
        return self._folder + "/" + name

    def open(self, name: str, mode: str) -> "IO[Any]":
        return open(self.path(name), mode)

    def read(self, name: str) -> bytes | None:
        """None if there is no such file. Any other trouble raises OSError."""
        if name not in self.names():
            return None
        with self.open(name, "rb") as stream:
            return bytes(stream.read())

    def write(self, name: str, data: bytes) -> None:
        with self.open(name, "wb") as stream:
            stream.write(data)

    def append(self, name: str, data: bytes) -> None:
        with self.open(name, "ab") as stream:
            stream.write(data)

    def size(self, name: str) -> int:
        return os.stat(self.path(name))[6] if name in self.names() else 0

    def remove(self, name: str) -> None:
        if name in self.names():
            os.remove(self.path(name))

    def rename(self, old: str, new: str) -> None:
        os.rename(self.path(old), self.path(new))

    def names(self) -> list[str]:
        return os.listdir(self._folder)

    def free_bytes(self) -> int:
        status = os.statvfs(self._folder)
        return status[1] * status[4]
