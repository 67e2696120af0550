"""The main loop's body. The board, with its clock and streams, is passed in."""

from tivaguard_device.drivers._interface import Pump
from tivaguard_device.firmware._cases import TIMEOUT_SPARE_S, Cases, check_timing
from tivaguard_device.firmware._console import Console
from tivaguard_device.firmware._memory import tidy
from tivaguard_device.firmware._signals import make_signals
from tivaguard_device.firmware._supervisor import Supervisor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

__all__ = ["Firmware", "check_timing"]

# Ticks wrap at 2^30. That is past a board's small integers, so a remainder by it would allocate.
_TICKS_MASK = 0x3FFFFFFF
# A cycle writes to flash, so it waits this long at most for a monitor's record to end.
_COURTESY_MS = 400
_EXCHANGE_MS = 1500


class Firmware:
    def __init__(self, board: "Any", config: "dict[str, Any]", bundle_path: str) -> None:
        self._board = board
        self._ticks_ms: int = board.ticks_ms()
        self._now_ms: int = 0
        self._in_cycle, self._begun_ms = False, 0
        # What went wrong in the firmware itself, if anything did.
        self.failure: Exception | None = None
        cases = Cases(board.storage, config, bundle_path)
        self._sample_ms = 1000 * cases.timing_s[0]
        pump = _make_pump(board, config, cases.timing_s[1] - TIMEOUT_SPARE_S)
        # Before anything slow: it may still be running from before a reset.
        pump.stop(self._clock_ms())
        doh, pressure = make_signals(board, config)
        self.supervisor = Supervisor(pump, doh, pressure, self._clock_ms)
        cases.recover(self.supervisor)
        self._console = Console(board, config, self.supervisor, cases)
        # A cycle moves the models a sample on, so a recovered state must first be a sample old.
        self._due_ms = self._clock_ms() + (self._sample_ms if self.supervisor.session else 0)

    def poll(self) -> None:
        """Do whatever is due. Call it at least every 50 ms."""
        supervisor = self.supervisor
        try:
            self._watch_button()
            supervisor.pump.poll(self._clock_ms())
            if not self.failure:
                self._work()
        except Exception as error:
            self._fail(error)
        self._board.signal(*supervisor.alarms.outputs(self._now_ms))

    def _work(self) -> None:
        supervisor, now_ms = self.supervisor, self._now_ms
        if supervisor.session:
            supervisor.session.ledger.tick(now_ms)
        supervisor.doh.monitor.poll(now_ms)
        supervisor.pressure.monitor.poll(now_ms)
        late_ms = now_ms - self._due_ms
        if self._in_cycle and self._exchange_is_over():
            self._end_cycle()
        elif not self._in_cycle and late_ms >= (_COURTESY_MS if supervisor.doh.monitor.busy else 0):
            samples = 1 + late_ms // self._sample_ms
            self._due_ms += samples * self._sample_ms
            supervisor.begin_cycle(samples, late_ms)
            self._in_cycle, self._begun_ms = True, self._now_ms
            if supervisor.session:
                supervisor.session.ledger.tick(self._now_ms)
        self._console.poll()

    def _exchange_is_over(self) -> bool:
        """Setting a stopped pump up, or a stop on top of a failing exchange, may outlast the watchdog."""
        pump, overdue = self.supervisor.pump, self._now_ms - self._begun_ms > _EXCHANGE_MS
        return not (pump.busy and pump.ready) or (self.supervisor.halted and overdue)

    def _end_cycle(self) -> None:
        self.supervisor.end_cycle()
        self._in_cycle = False
        self._board.feed_watchdog()
        self._console.end_cycle()
        tidy()

    def _watch_button(self) -> None:
        self._console.operator.button_down = self._board.stop_pressed()
        if self._console.operator.button_down:
            self.supervisor.stop("button")
            self._console.cancel_start()

    def _fail(self, error: Exception) -> None:
        """Nothing in memory can be trusted now. Stop, sound, and starve the watchdog: its reset recovers the case."""
        if not self.failure:
            self.failure = error
            self.supervisor.alarms.raise_one("software-fault", self._now_ms)
            try:
                self.supervisor.pump.stop(self._now_ms)
                if session := self.supervisor.session:
                    session.record("alarm", name="software-fault", error=repr(error)[:200])
                    session.log.flush()
            except Exception:
                pass

    def _clock_ms(self) -> int:
        """Time since boot. The board's ticks wrap; this does not."""
        ticks_ms: int = self._board.ticks_ms()
        self._now_ms += (ticks_ms - self._ticks_ms) & _TICKS_MASK
        self._ticks_ms = ticks_ms
        return self._now_ms


def _make_pump(board: "Any", config: "dict[str, Any]", timeout_s: int) -> Pump:
    name = "tivaguard_device.drivers._" + config["pump"].replace("-", "_")
    pump: Pump = __import__(name, None, None, ("Driver",)).Driver(board.pump_link, config, timeout_s)
    return pump
