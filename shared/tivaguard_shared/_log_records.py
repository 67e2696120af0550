"""The case log's bytes: a header, then records that each carry a checksum. See docs/records.md."""

import binascii
import json
import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAGIC = b"tivaguard-log"
VERSION = 1
HEADER = MAGIC + bytes([VERSION])
MAX_BYTES = 600000

SYNC = 0xA5
BUNDLE, EVENT, SAMPLE = 1, 2, 3
SAMPLE_FORMAT = "<I7fHB"
SAMPLE_FIELDS = (
    "time_s",
    "delivered_mg",
    "doh",
    "map_mmhg",
    "request_mg_h",
    "rate_mg_h",
    "safe_max_mg_h",
    "pump_mg_h",
    "models_standing",
    "stimulus",
)


def bundle_record(offset: int, piece: bytes) -> bytes:
    return record(BUNDLE, struct.pack("<I", offset) + piece)


def event_record(event: "dict[str, Any]") -> bytes:
    return record(EVENT, json.dumps(event).encode())


def sample_record(sample: "dict[str, Any]") -> bytes:
    values = [float("nan") if sample[name] is None else sample[name] for name in SAMPLE_FIELDS]
    return record(SAMPLE, struct.pack(SAMPLE_FORMAT, *values))


def as_stored(value: float | None) -> float | None:
    """The controller is given just what the log can hold, so that a re-run sees the same."""
    return None if value is None else struct.unpack("<f", struct.pack("<f", value))[0]


def record(kind: int, payload: bytes) -> bytes:
    body = struct.pack("<BBH", SYNC, kind, len(payload)) + payload
    return body + struct.pack("<I", binascii.crc32(body))
