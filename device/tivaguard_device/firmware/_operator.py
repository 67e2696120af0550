"""What an operator may do, and in which modes. A refusal is a ValueError, and changes nothing."""

from tivaguard_device.control._readings import within
from tivaguard_device.firmware._alarms import SILENCE_MS
from tivaguard_device.firmware._cases import Cases
from tivaguard_device.firmware._session import Session, sha256_hex
from tivaguard_device.firmware._supervisor import (
    BASELINE,
    CLOSED_LOOP,
    DISARMED,
    MANUAL,
    RECOVERY,
    RUNNING,
    STOPPED,
    SYRINGE_CHANGE,
    Supervisor,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Request = dict[str, Any]

_OPEN = RUNNING + (BASELINE, SYRINGE_CHANGE, STOPPED, RECOVERY)
_ANY = _OPEN + (DISARMED,)
ALLOWED = {
    "confirm": (DISARMED,),
    "baseline": (BASELINE, STOPPED, RECOVERY),
    "start": (BASELINE, MANUAL),
    "manual": RUNNING + (BASELINE,),
    "stop": _ANY,
    "resume": (STOPPED, RECOVERY),
    "change-syringe": RUNNING + (STOPPED,),
    "syringe": (SYRINGE_CHANGE,),
    "bolus": _OPEN,
    "stimulus": _OPEN,
    "silence": _ANY,
    "acknowledge": _ANY,
    "load": _OPEN,
    "end": (BASELINE, SYRINGE_CHANGE, STOPPED, RECOVERY),
}
_MAX_BOLUS_MG = 500
_BASELINE_READINGS = 6


def number(request: "Request", key: str, lowest: float, highest: float) -> float:
    value = within(request.get(key), (lowest, highest))
    if value is None:
        raise ValueError(f"{key} must be a number from {lowest:g} to {highest:g}")
    return value


class Operator:
    def __init__(self, supervisor: Supervisor, cases: Cases, config: "dict[str, Any]") -> None:
        self.button_down = False
        self._supervisor, self._cases, self._config = supervisor, cases, config

    def do(self, verb: str, request: "Request") -> None:
        if self._supervisor.mode not in ALLOWED[verb]:
            raise ValueError(f"{verb} is not allowed in the mode {self._supervisor.mode}")
        details = getattr(self, "_" + verb.replace("-", "_"))(request) or {}
        if self._supervisor.session:
            self._supervisor.session.record("operator", do=verb, **details)

    def baseline_map_mmhg(self) -> float | None:
        """The one that is set, or else the median of the latest drug-free readings."""
        session, readings = self._supervisor.session, sorted(self._supervisor.baseline_readings)
        if session and session.case.baseline_map_mmhg:
            return session.case.baseline_map_mmhg
        enough = len(readings) >= (1 if self._config["map_source"] == "cuff" else _BASELINE_READINGS)
        return readings[len(readings) // 2] if session and enough else None

    def _confirm(self, request: "Request") -> "Request":
        bundle = self._cases.bundle
        if not bundle:
            raise ValueError(self._cases.problem)
        if request.get("sha256") != sha256_hex(bundle) or request.get("drug_free") is not True:
            raise ValueError("confirm this bundle's patient, and that they have had no propofol")
        syringe = self._check_syringe(request, bundle.settings["drug_mg_ml"])
        session = self._cases.open(self._supervisor, bundle, request.get("new_patient") is True)
        session.ledger.volume_ml = syringe["volume_ml"]
        return syringe

    def _baseline(self, request: "Request") -> None:
        self._session().record("baseline", map_mmhg=number(request, "map_mmhg", 40, 200))

    def _start(self, request: "Request") -> None:
        self._run(None)

    def _manual(self, request: "Request") -> "Request":
        self._run(self._manual_rate_mg_h(request))
        return {"rate_mg_h": self._supervisor.manual_mg_h}

    def _stop(self, request: "Request") -> None:
        self._supervisor.stop("operator")

    def _resume(self, request: "Request") -> "Request":
        session = self._session()
        details = {"hand_mg": number(request, "hand_mg", 0, _MAX_BOLUS_MG)}
        rate_mg_h = self._manual_rate_mg_h(request) if "rate_mg_h" in request else None
        if self._supervisor.mode == RECOVERY:
            details.update(self._check_syringe(request, session.case.bundle.settings["drug_mg_ml"]))
        volume_ml = details.get("volume_ml", session.ledger.volume_ml)
        self._check_can_run(volume_ml, rate_mg_h)
        session.ledger.volume_ml = volume_ml
        if details["hand_mg"]:
            session.add_untimed(details["hand_mg"])
            self._save_twice(session)
        self._run(rate_mg_h)
        return details

    def _change_syringe(self, request: "Request") -> None:
        self._supervisor.enter(SYRINGE_CHANGE, "operator")

    def _syringe(self, request: "Request") -> "Request":
        session = self._session()
        syringe = self._check_syringe(request, session.case.bundle.settings["drug_mg_ml"])
        session.ledger.volume_ml = syringe["volume_ml"]
        self._supervisor.enter(STOPPED, "new syringe")
        return syringe

    def _bolus(self, request: "Request") -> "Request":
        session = self._session()
        dose_mg = number(request, "mg", 0.1, _MAX_BOLUS_MG - session.ledger.by_hand_mg)
        if not session.ledger.dosed and self._supervisor.mode == BASELINE:
            session.record("watch")
            try:
                self._fix_baseline(session)
            except ValueError:
                pass  # The drug still counts, and `map-lost` will ask for a baseline.
        session.ledger.add_bolus(dose_mg)
        # The rate in force was allowed without this drug. The next cycle decides afresh.
        if self._supervisor.mode in RUNNING:
            self._supervisor.halt()
        self._save_twice(session)
        return {"mg": dose_mg}

    def _stimulus(self, request: "Request") -> "Request":
        session, minutes = self._session(), number(request, "minutes", 0, 60)
        session.marked_until_s = session.time_s + int(60 * minutes)
        return {"minutes": minutes}

    def _silence(self, request: "Request") -> None:
        self._supervisor.alarms.silent_until_ms = self._supervisor.clock_ms() + SILENCE_MS

    def _acknowledge(self, request: "Request") -> None:
        self._supervisor.alarms.acknowledge()

    def _load(self, request: "Request") -> None:
        self._cases.swap(self._session(), request.get("sha256"))

    def _end(self, request: "Request") -> None:
        self._cases.end(self._supervisor)

    def _session(self) -> Session:
        if not self._supervisor.session:
            raise ValueError(self._cases.problem)
        return self._supervisor.session

    def _manual_rate_mg_h(self, request: "Request") -> float:
        settings = self._session().case.bundle.settings
        return number(request, "rate_mg_h", 0, settings["rate_max_ml_h"] * settings["drug_mg_ml"])

    def _check_syringe(self, request: "Request", drug_mg_ml: float) -> "Request":
        expected = {"drug_mg_ml": drug_mg_ml, "syringe_diameter_mm": self._config["syringe_diameter_mm"]}
        for key, value in expected.items():
            if within(request.get(key), (value - 0.005, value + 0.005)) is None:
                raise ValueError(f"this board is set up for a {key} of {value:g}")
        expected["volume_ml"] = number(request, "volume_ml", 0.5, self._config["syringe_ml"])
        return expected

    def _check_can_run(self, volume_ml: float, manual_mg_h: float | None) -> None:
        for refusal, applies in (
            ("the stop button is down", self.button_down),
            ("the pump is not ready", not self._supervisor.pump.ready),
            ("the syringe is empty", volume_ml <= 0),
            ("there is no baseline pressure yet", not self.baseline_map_mmhg()),
            ("closed loop needs a DoH reading", manual_mg_h is None and self._supervisor.doh.value is None),
        ):
            if applies:
                raise ValueError(refusal)

    def _run(self, manual_mg_h: float | None) -> None:
        session = self._session()
        self._check_can_run(session.ledger.volume_ml, manual_mg_h)
        self._fix_baseline(session)
        self._supervisor.manual_mg_h = manual_mg_h or 0.0
        self._supervisor.enter(CLOSED_LOOP if manual_mg_h is None else MANUAL, "operator")

    def _fix_baseline(self, session: Session) -> None:
        if not session.case.baseline_map_mmhg:
            session.record("baseline", map_mmhg=self.baseline_map_mmhg())

    def _save_twice(self, session: Session) -> None:
        """A dose is in both files before the reply. If that fails it is still counted: a retry would double it."""
        try:
            self._supervisor.checkpoint(session)
            self._supervisor.checkpoint(session)
        except OSError:
            self._supervisor.stop("storage-fault")
            self._supervisor.announce("storage-fault")
