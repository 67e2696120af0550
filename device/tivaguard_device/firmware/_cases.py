"""Opens, recovers, re-bundles and ends cases: all that decides which bundle and which drug history are in force."""

from tivaguard_device._bundle import Bundle, load_bundle
from tivaguard_device.firmware._case import identity
from tivaguard_device.firmware._checkpoint import Checkpoints
from tivaguard_device.firmware._ledger import Ledger
from tivaguard_device.firmware._log import CaseLog, log_numbers
from tivaguard_device.firmware._session import Session, recovery_event, sha256_hex
from tivaguard_device.firmware._storage import Storage
from tivaguard_device.firmware._supervisor import BASELINE, DISARMED, RECOVERY, Supervisor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

UPLOADED, SWAPPED = "uploaded.cbor", "swapped.cbor"
# The pump's time-out restarts at each packet. It is set this much under what the guard allows for,
# since a late cycle's packets may keep an old rate alive.
TIMEOUT_SPARE_S = 5
_MAP_TIMEOUT_S = 45
_CUFF_TIMEOUT_S = 235
# Without a bundle there is still a cycle, which keeps the pump stopped.
_IDLE_TIMING_S = (5, 15)


def check_timing(settings: dict[str, float]) -> None:
    """A cycle must fit the 8 s watchdog, and the pump must outwait a late one."""
    if settings["sample_s"] > 5:
        raise ValueError("the firmware needs a sample_s of 5 or less")
    if settings["pump_timeout_s"] < settings["sample_s"] + 3 + TIMEOUT_SPARE_S:
        raise ValueError("the firmware needs a pump_timeout_s of at least sample_s + 8")


def _timing_s(bundle: Bundle) -> tuple[int, int]:
    return int(bundle.settings["sample_s"]), int(bundle.settings["pump_timeout_s"])


class Cases:
    def __init__(self, storage: Storage, config: "dict[str, Any]", flashed_path: str) -> None:
        self.bundle: Bundle | None = None
        # Why no drug can be given, if so.
        self.problem: str | None = None
        self._storage, self._config, self._flashed_path = storage, config, flashed_path
        self._checkpoints = Checkpoints(storage)
        saved = self._checkpoints.latest
        self._interrupted = self._checkpoints.lost or bool(saved and saved["open"])
        self._last_log = int(saved["log"]) if saved else 0
        self._dosed_identity = saved["identity"] if saved and saved["total_mg"] + saved["pending_mg"] else ""
        swapped = self._interrupted and SWAPPED in storage.names()
        self._use(storage.path(SWAPPED) if swapped else flashed_path)
        # The cycle and the pump's time-out, which are set once, at boot.
        self.timing_s = _timing_s(self.bundle) if self.bundle else _IDLE_TIMING_S

    def recover(self, supervisor: Supervisor) -> None:
        """At boot: an open case comes back with an upper bound on its state, and waits for the operator."""
        if not self._interrupted:
            return
        saved, bundle = self._checkpoints.latest, self.bundle
        try:
            if not (saved and bundle and saved["identity"] == identity(bundle)):
                raise ValueError("its checkpoint is unreadable, or its bundle is gone")
            opening = recovery_event(saved, self._checkpoints.damaged, bundle.settings)
            session = self._session(supervisor, bundle, opening, CaseLog(self._storage, self._last_log))
        except (ValueError, OSError, MemoryError) as error:
            self.problem = (
                f"a case was interrupted and cannot go on ({error}); the patient may be full of drug"
            )
        else:
            session.ledger.total_mg = saved["total_mg"] + sum(opening["doses_mg"])
            session.ledger.assume_running(opening["rate_mg_h"], int(1000 * bundle.settings["pump_timeout_s"]))
            supervisor.session = session
        supervisor.enter(RECOVERY, "reset")
        supervisor.announce("reset")

    def open(self, supervisor: Supervisor, bundle: Bundle, new_patient: bool) -> Session:
        if self._dosed_identity == identity(bundle) and not new_patient:
            raise ValueError("the last case gave drug under this bundle; confirm that this is a new patient")
        self._storage.remove(SWAPPED)
        log = CaseLog(self._storage, 1 + max([self._last_log] + list(log_numbers(self._storage).values())))
        log.bundle(self._flashed_path)
        opening = {"event": "open", "time_s": 0, "policy": self._config["policy"]}
        session = self._session(supervisor, bundle, opening, log)
        session.save(0.0)
        self._last_log = log.number
        supervisor.session, supervisor.baseline_readings = session, []
        supervisor.enter(BASELINE, "operator")
        return session

    def swap(self, session: Session, sha256: object) -> None:
        bundle, old = load_bundle(self._storage.path(UPLOADED)), session.case.bundle
        if sha256 != sha256_hex(bundle):
            raise ValueError("the uploaded bundle is not the one named")
        session.case.load(bundle)
        try:
            session.log.bundle(self._storage.path(UPLOADED))
            # The rename is the commit: after a reset, the bundle under this name is the one in force.
            self._storage.rename(UPLOADED, SWAPPED)
        except OSError:
            try:
                session.case.load(old)
            except (ValueError, OSError):
                # Not a refusal, which would leave the new limits in force unseen. The reset restores the old.
                raise RuntimeError("the old bundle could not be put back")
            raise
        bundle._source.place = self._storage.path(SWAPPED)
        self.bundle = bundle
        session.record("load", sha256=sha256, limit_pct=bundle.settings["limit_pct"])

    def end(self, supervisor: Supervisor) -> None:
        session = supervisor.session
        dosed = not session or bool(session.ledger.total_mg + session.ledger.by_hand_mg)
        saved = self._checkpoints.latest
        name = identity(self.bundle) if self.bundle else saved["identity"] if saved else ""
        # Both files, so that damage to one cannot reopen the case.
        for _ in range(2):
            if session:
                session.save(0.0, is_open=False)
            else:
                self._save_unknown_ending(name)
        self._dosed_identity = name if dosed else ""
        supervisor.enter(DISARMED, "operator")
        if session:
            session.log.flush()
        supervisor.session = session = None
        self._use(self._flashed_path)
        if self.bundle and _timing_s(self.bundle) != self.timing_s:
            self.bundle, self.problem = None, "restart the board, so that it takes its bundle's timing"

    def _save_unknown_ending(self, name: str) -> None:
        record: dict[str, Any] = dict.fromkeys(("time_s", "baseline_map_mmhg", "pending_mg", "rate_mg_h"), 0)
        record.update({"open": False, "identity": name, "log": self._last_log, "total_mg": 1, "state": []})
        self._checkpoints.save(record)

    def _use(self, path: str) -> None:
        self.bundle = self.problem = None
        try:
            bundle = load_bundle(path)
            check_timing(bundle.settings)
            self.bundle = bundle
        except ValueError as error:
            self.problem = str(error)

    def _session(
        self, supervisor: Supervisor, bundle: Bundle, opening: "dict[str, Any]", log: CaseLog
    ) -> Session:
        opening["map_timeout_s"] = _CUFF_TIMEOUT_S if self._config["map_source"] == "cuff" else _MAP_TIMEOUT_S
        ledger = Ledger(supervisor.pump, bundle.settings["drug_mg_ml"], supervisor.clock_ms())
        return Session(bundle, opening, ledger, log, self._checkpoints)
