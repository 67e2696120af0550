"""The modes, and the cycle that runs once a sample. docs/bench.md has the table of entries and exits."""

from tivaguard_device.drivers._interface import Pump
from tivaguard_device.firmware._alarms import Alarms
from tivaguard_device.firmware._session import Session
from tivaguard_device.firmware._signals import Signal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

DISARMED, BASELINE, CLOSED_LOOP, MANUAL = "disarmed", "baseline", "closed-loop", "manual"
FALLBACK, SYRINGE_CHANGE, STOPPED, RECOVERY = "fallback", "syringe-change", "stopped", "recovery"
# Only in these may the pump run.
RUNNING = (CLOSED_LOOP, MANUAL, FALLBACK)

# A link that mends within this time needs no operator.
_LINK_GRACE_MS = 30000
_LATE_MS = 2000
_BASELINE_READINGS = 12
_SYRINGE_LOW_ML = 5


class Supervisor:
    def __init__(self, pump: Pump, doh: Signal, pressure: Signal, clock_ms: "Callable[[], int]") -> None:
        self.mode = DISARMED
        self.reason = "boot"
        self.session: Session | None = None
        self.manual_mg_h = 0.0
        self.baseline_readings: list[float] = []
        self.alarms = Alarms()
        # Whether a stop has taken the place of this cycle's exchange with the pump.
        self.halted = False
        self.pump, self.doh, self.pressure = pump, doh, pressure
        self.clock_ms = clock_ms
        self._pump_ready_ms = 0
        self._faults: list[str] = []

    def enter(self, mode: str, reason: str) -> None:
        if self.mode in RUNNING and mode not in RUNNING:
            self.halt()
        was, self.mode, self.reason = self.mode, mode, reason
        if self.session:
            if was == BASELINE:
                self.session.record("watch")
                self.session.decision.alarms = []
            self.session.record("mode", mode=mode, reason=reason)

    def halt(self) -> None:
        self.halted = True
        self.pump.stop(self.clock_ms())

    def stop(self, reason: str) -> None:
        if self.mode in RUNNING:
            self.enter(STOPPED, reason)

    def announce(self, alarm: str) -> None:
        """Sound an alarm now, without waiting for the end of the cycle."""
        self._faults.append(alarm)
        if self.alarms.raise_one(alarm, self.clock_ms()) and self.session:
            self.session.record("alarm", name=alarm)

    def begin_cycle(self, samples: int, late_ms: int) -> None:
        """Read, decide, write ahead, and only then command the pump."""
        now_ms = self.clock_ms()
        # An awake patient can sit at the top of the scale.
        self.doh.may_repeat = self.mode not in RUNNING
        self.doh.read(now_ms)
        self.pressure.read(now_ms)
        rate_ml_h = 0.0
        if session := self.session:
            if late_ms > _LATE_MS and self.mode in RUNNING:
                self.announce("late-cycle")
            self._decide(session, samples)
            self._write_ahead(session)
            if self.mode in RUNNING and self.pump.ready:
                rate_ml_h = session.decision.rate_mg_h / session.case.bundle.settings["drug_mg_ml"]
        self.halted = self.pump.busy
        if not self.pump.busy:
            self.pump.command(rate_ml_h, self.clock_ms())

    def end_cycle(self) -> None:
        """The pump has answered, or failed to."""
        if session := self.session:
            self._check_pump(session)
            self._choose_fallback(session)
        active = self._active_alarms()
        for name in self.alarms.update(active, self.clock_ms()):
            if session:
                session.record("alarm", name=name)
        if session:
            session.log.flush()
        self._faults = []

    def checkpoint(self, session: Session) -> None:
        drug_mg_ml = session.case.bundle.settings["drug_mg_ml"]
        session.save(max(session.decision.rate_mg_h, self.pump.ceiling_ml_h * drug_mg_ml))

    def _decide(self, session: Session, samples: int) -> None:
        # The guard runs in every mode. Outside closed loop it is given a request: the manual rate, or none.
        request_mg_h: float | None = self.manual_mg_h if self.mode == MANUAL else 0.0
        if self.mode in (CLOSED_LOOP, FALLBACK) and not self._suppressed():
            request_mg_h = None
        doh = self.doh.value if self._watching(session) else None
        pump_mg_h = self.pump.rate_ml_h * session.case.bundle.settings["drug_mg_ml"]
        session.advance(samples, doh, self.pressure.value, request_mg_h, pump_mg_h)
        if self.mode == BASELINE and self.pressure.value is not None and not session.ledger.dosed:
            self.baseline_readings = self.baseline_readings[1 - _BASELINE_READINGS :] + [self.pressure.value]

    def _watching(self, session: Session) -> bool:
        """From the start of control, or from the first drug if that was given by hand."""
        return self.mode != BASELINE or session.ledger.dosed

    def _suppressed(self) -> bool:
        """No index with a flat EEG may be a real overdose, so no rate is held through it."""
        return self.doh.value is None and self.doh.monitor.problem == "suppression"

    def _write_ahead(self, session: Session) -> None:
        # Until there is new drug, the checkpoint from before a reset still bounds the state, and more tightly.
        if self.mode != RECOVERY or session.ledger.dosed:
            try:
                self.checkpoint(session)
            except OSError:
                self.stop("storage-fault")
                self.announce("storage-fault")

    def _check_pump(self, session: Session) -> None:
        now_ms = self.clock_ms()
        if self.pump.ready:
            self._pump_ready_ms = now_ms
        miscount = None if self.pump.busy else session.ledger.reconcile()
        for fault in (self.pump.fault, miscount, "syringe-empty" if session.ledger.volume_ml <= 0 else None):
            if fault and (fault != "syringe-empty" or self.mode in RUNNING):
                self._faults.append(fault)
                if (
                    fault != "pump-link"
                    or self.mode == MANUAL
                    or now_ms - self._pump_ready_ms > _LINK_GRACE_MS
                ):
                    self.stop(fault)

    def _choose_fallback(self, session: Session) -> None:
        reason = "doh-lost" if "doh-lost" in session.decision.alarms else ""
        reason = reason if self.pump.ready else "pump-link"
        if self.mode == CLOSED_LOOP and reason:
            self.enter(FALLBACK, reason)
        elif self.mode == FALLBACK and not reason:
            self.enter(CLOSED_LOOP, "restored")

    def _active_alarms(self) -> list[str]:
        active = self._faults + (["reset"] if self.mode == RECOVERY else [])
        session = self.session
        if session and session.log.full:
            active.append("log-full")
        if session and self._watching(session):
            active += session.decision.alarms
            for name, present in (
                ("doh-frozen", self.doh.frozen),
                ("suppression", self._suppressed()),
                ("map-frozen", self.pressure.frozen),
                ("pump-stopped", self.mode in (STOPPED, SYRINGE_CHANGE)),
                ("pump-stopped", self.mode == FALLBACK and not session.decision.rate_mg_h),
                ("syringe-low", self.mode in RUNNING and session.ledger.volume_ml < _SYRINGE_LOW_ML),
            ):
                if present:
                    active.append(name)
        return active
