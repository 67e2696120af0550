"""Readings that a PC passes on from any monitor, each with its age."""

from tivaguard_device.drivers._interface import Monitor


class Forwarded(Monitor):
    """A value is given once, or with `reuse` for as long as it is fresh."""

    def __init__(self, max_age_s: float, reuse: bool = False) -> None:
        self._max_age_ms = int(1000 * max_age_s)
        self._reuse = reuse
        self._value: float | None = None
        self._measured_ms: int | None = None

    def offer(self, value: float, age_s: float, now_ms: int) -> None:
        # Written so that NaN and infinity fail.
        if not (0 <= 1000 * age_s <= self._max_age_ms and value - value == 0):
            return
        measured_ms = now_ms - round(1000 * age_s)
        if self._measured_ms is None or measured_ms > self._measured_ms:
            self._value, self._measured_ms = value, measured_ms

    def take(self, now_ms: int) -> float | None:
        if self._measured_ms is None or now_ms - self._measured_ms > self._max_age_ms:
            self.problem = "nothing fresh"
            return None
        value = self._value
        self.problem = "nothing new" if value is None else ""
        if not self._reuse:
            self._value = None
        return value
