"""Two files, written in turn, so that power loss during one write leaves the other. See docs/records.md."""

import binascii
import json
import struct

from tivaguard_device.control._readings import within
from tivaguard_device.firmware._storage import Storage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

HEADER = b"tivaguard-checkpoint\x01"
SLOTS = ("checkpoint-a", "checkpoint-b")
_AMOUNTS = ("log", "time_s", "total_mg", "pending_mg", "rate_mg_h", "baseline_map_mmhg")
_PLAUSIBLE = (0, 1e9)
# More than any pump can give. Far past it, a sample's dose would be too large for the controller.
_MAX_RATE_MG_H = 1e6


class Checkpoints:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        found = [self._read(name) for name in SLOTS]
        sound = [record for record in found if record]
        # The newest sound record at boot, and whether one that may have been newer is damaged.
        self.latest = max(sound, key=lambda record: record["sequence"]) if sound else None
        self.damaged = {} in found
        # A board's very first write, if torn, was before any drug.
        self.lost = not sound and found[1] is not None
        self._sequence = self.latest["sequence"] if self.latest else -1

    def save(self, record: "dict[str, Any]") -> None:
        record["sequence"] = self._sequence + 1
        body = HEADER + json.dumps(record).encode()
        self._storage.write(SLOTS[record["sequence"] % 2], body + struct.pack("<I", binascii.crc32(body)))
        # Only now: after a failed write the next must go to the same file, not over the sound one.
        self._sequence += 1

    def _read(self, name: str) -> "dict[str, Any] | None":
        """None if the file is absent, and empty if it cannot be trusted."""
        try:
            raw = self._storage.read(name)
            return None if raw is None else _decode(raw)
        except (OSError, ValueError, TypeError, KeyError, RuntimeError, MemoryError):
            return {}


def case_is_open(storage: Storage) -> bool:
    checkpoints = Checkpoints(storage)
    return checkpoints.lost or bool(checkpoints.latest and checkpoints.latest["open"])


def _decode(raw: bytes) -> "dict[str, Any]":
    if not raw.startswith(HEADER) or raw[-4:] != struct.pack("<I", binascii.crc32(raw[:-4])):
        return {}
    record: dict[str, Any] = json.loads(raw[len(HEADER) : -4])
    numbers = [record[key] for key in _AMOUNTS] + record["state"]
    # The sequence has no upper bound, or the write after the highest could not be read.
    typed = [type(record[key]) for key in ("open", "identity", "sequence")] == [bool, str, int]
    plausible = all(within(number, _PLAUSIBLE) is not None for number in numbers)
    return record if typed and plausible and record["rate_mg_h"] <= _MAX_RATE_MG_H else {}
