"""The two monitored signals, with one more check on top of their drivers': a live signal is never constant."""

from tivaguard_device.control._readings import DOH, MAP_MMHG, within
from tivaguard_device.drivers._forwarded import Forwarded
from tivaguard_device.drivers._interface import Monitor
from tivaguard_shared._log_records import as_stored

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_FROZEN_MS = 45000
_FRESH_S = 10
_CUFF_FRESH_S = 30


class Signal:
    def __init__(self, monitor: Monitor, bounds: tuple[float, float], may_repeat: bool = False) -> None:
        self.monitor = monitor
        self.value: float | None = None
        self.frozen = False
        self._bounds = bounds
        self.may_repeat = may_repeat
        self._last: float | None = None
        self._changed_ms = 0

    def read(self, now_ms: int) -> None:
        value = as_stored(within(self.monitor.take(now_ms), self._bounds))
        if value is not None:
            if value != self._last or self.may_repeat:
                self._last, self._changed_ms = value, now_ms
            self.frozen = now_ms - self._changed_ms >= _FROZEN_MS
        self.value = None if self.frozen else value


def make_signals(board: "Any", config: "dict[str, Any]") -> tuple[Signal, Signal]:
    """DoH and pressure. A driver is imported only if it is used, to spare memory."""
    cuff = config["map_source"] == "cuff"
    doh: Monitor = Forwarded(_FRESH_S, reuse=True)
    pressure: Monitor = Forwarded(_CUFF_FRESH_S if cuff else _FRESH_S)
    if config["doh_source"] == "bis":
        from tivaguard_device.drivers._bis import Bis

        doh = Bis(board.bis_link, config)
    if config["map_source"] == "analog":
        from tivaguard_device.drivers._arterial import Arterial

        pressure = Arterial(board.adc_u16, config)
    return Signal(doh, DOH), Signal(pressure, MAP_MMHG, cuff)
