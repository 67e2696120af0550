"""A checked bundle: all that the board needs for one patient."""

import array
import sys

from tivaguard_device._matrices import Matrices, Source

TYPE_CHECKING = False
if TYPE_CHECKING:
    from os import PathLike
    from typing import Any

# On a board, a number in a list takes five times the room of one in an array.
_TYPECODE = "f" if sys.implementation.name == "micropython" else "d"


class BundleError(ValueError):
    """The file cannot be trusted. The message says why."""


class Bundle:
    """A checked bundle, as `load_bundle` returns it.

    `patient` and `settings` are dictionaries with the keys of docs/bundle.md.
    """

    def __init__(self, document: "dict[str, Any]", source: Source) -> None:
        self._source = source
        self.patient: dict[str, Any] = document["patient"]
        self.settings: dict[str, float] = document["settings"]
        self.model_ids: list[str] = document["models"].pop("id")
        self.sha256: bytes = document["sha256"]
        self._pid: dict[str, float] = document["pid"]
        self._models = {key: array.array(_TYPECODE, column) for key, column in document["models"].items()}
        self._dynamics: dict[str, bytes] = document["dynamics"]
        self._facets = Matrices(source, document["kernels"]["facets"])
        self._vertices = Matrices(source, document["kernels"]["vertices"])


def load_bundle(source: "str | PathLike[str] | bytes") -> Bundle:
    """Read a bundle from a path or from its bytes. Raises `BundleError` for anything but a sound one.

    On a board the kernels stay in the file, which must be left in place.
    """
    # Imported here, so that the firmware can free the reader afterwards.
    from tivaguard_device._bundle_reader import read_bundle

    return read_bundle(source)
