"""The case log's bytes: a header, then records that each carry a checksum. See docs/records.md."""

import binascii
import json
import math
import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

MAGIC = b"tivaguard-log"
VERSION = 1
HEADER = MAGIC + bytes([VERSION])
MAX_BYTES = 600000

_SYNC = 0xA5
_BUNDLE, _EVENT, _SAMPLE = 1, 2, 3
_MAX_PAYLOAD = 8192
_SAMPLE_FORMAT = "<I7fHB"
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
    return _record(_BUNDLE, struct.pack("<I", offset) + piece)


def event_record(event: "dict[str, Any]") -> bytes:
    return _record(_EVENT, json.dumps(event).encode())


def sample_record(sample: "dict[str, Any]") -> bytes:
    values = [float("nan") if sample[name] is None else sample[name] for name in SAMPLE_FIELDS]
    return _record(_SAMPLE, struct.pack(_SAMPLE_FORMAT, *values))


def as_stored(value: float | None) -> float | None:
    """The controller is given just what the log can hold, so that a re-run sees the same."""
    return None if value is None else struct.unpack("<f", struct.pack("<f", value))[0]


def read_records(raw: bytes) -> "Iterator[tuple[str, Any]]":
    """Yields ("bundle", (offset, bytes)), ("event", dict), ("sample", dict) or ("damage", bytes skipped)."""
    if raw[: len(MAGIC)] != MAGIC or len(raw) < len(HEADER):
        raise ValueError("this is not a tivaguard case log")
    if raw[len(MAGIC)] != VERSION:
        raise ValueError(f"the log has format version {raw[len(MAGIC)]}; this release reads {VERSION}")
    start = sound = len(HEADER)
    while start < len(raw):
        record, end = _read(raw, start)
        if record:
            if start > sound:
                yield "damage", start - sound
            yield record
            sound = end
        start = end
    if len(raw) > sound:
        yield "damage", len(raw) - sound


def _record(kind: int, payload: bytes) -> bytes:
    body = struct.pack("<BBH", _SYNC, kind, len(payload)) + payload
    return body + struct.pack("<I", binascii.crc32(body))


def _read(raw: bytes, start: int) -> "tuple[tuple[str, Any] | None, int]":
    """The record at `start` and its end; or None, and the next byte to try."""
    if raw[start] == _SYNC and start + 8 <= len(raw):
        _, kind, length = struct.unpack_from("<BBH", raw, start)
        payload = raw[start + 4 : start + 4 + length] if length <= _MAX_PAYLOAD else b""
        if raw[start : start + 8 + length] == _record(kind, payload):
            return _decode(kind, payload), start + 8 + length
    return None, start + 1


def _decode(kind: int, payload: bytes) -> "tuple[str, Any] | None":
    if kind == _BUNDLE and len(payload) >= 4:
        return "bundle", (struct.unpack_from("<I", payload)[0], payload[4:])
    if kind == _SAMPLE and len(payload) == struct.calcsize(_SAMPLE_FORMAT):
        values = [None if math.isnan(value) else value for value in struct.unpack(_SAMPLE_FORMAT, payload)]
        return "sample", dict(zip(SAMPLE_FIELDS, values))
    try:
        event = json.loads(payload) if kind == _EVENT else None
    except (ValueError, RuntimeError):
        return None
    return ("event", event) if isinstance(event, dict) and isinstance(event.get("event"), str) else None
