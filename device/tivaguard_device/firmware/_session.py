"""An open case: its controller and ledger, and the records that let it outlive a reset."""

import binascii

from tivaguard_device._bundle import Bundle
from tivaguard_device.control._decision import Decision
from tivaguard_device.firmware._case import Case, identity
from tivaguard_device.firmware._checkpoint import Checkpoints
from tivaguard_device.firmware._ledger import Ledger
from tivaguard_device.firmware._log import CaseLog
from tivaguard_shared._log_records import as_stored

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# After a reset or an untimed bolus the state is too high on purpose, and every model seems to over-predict.
_SETTLE_S = 600


class Session:
    def __init__(
        self,
        bundle: Bundle,
        opening: "dict[str, Any]",
        ledger: Ledger,
        log: CaseLog,
        checkpoints: Checkpoints,
    ) -> None:
        self.case = Case(bundle, opening)
        self.ledger = ledger
        self.log = log
        self.time_s = int(opening["time_s"])
        self.marked_until_s = 0
        self.decision = Decision()
        self._settled_s = self.time_s + _SETTLE_S if opening["event"] == "recover" else 0
        self._checkpoints = checkpoints
        self._identity = identity(bundle)
        opening["sha256"] = sha256_hex(bundle)
        log.event(opening)

    def record(self, event: str, **details: "Any") -> None:
        """Apply an event, and log it."""
        details["event"], details["time_s"] = event, self.time_s
        self.case.apply(details)
        self.log.event(details)

    def add_untimed(self, dose_mg: float) -> None:
        self.record("untimed-bolus", mg=dose_mg)
        self.ledger.total_mg += dose_mg
        self._settled_s = self.time_s + _SETTLE_S

    def advance(
        self,
        samples: int,
        doh: float | None,
        map_mmhg: float | None,
        request_mg_h: float | None,
        pump_mg_h: float,
    ) -> None:
        """Move on by the true time. Samples that were missed get their share of the drug, and no readings."""
        pumped_mg, by_hand_mg = self.ledger.take()
        for _ in range(samples - 1):
            self._step(pumped_mg / samples, None, None, request_mg_h, pump_mg_h)
        self._step(pumped_mg / samples + by_hand_mg, doh, map_mmhg, request_mg_h, pump_mg_h)

    def save(self, rate_mg_h: float, is_open: bool = True) -> None:
        """`rate_mg_h` is the most that the pump may give before the next save."""
        self._checkpoints.save(
            {
                "open": is_open,
                "identity": self._identity,
                "log": self.log.number,
                "time_s": self.time_s,
                "baseline_map_mmhg": self.case.baseline_map_mmhg,
                "total_mg": self.ledger.total_mg,
                "pending_mg": self.ledger.pumped_mg + self.ledger.by_hand_mg,
                "rate_mg_h": rate_mg_h,
                "state": self.case.state,
            }
        )

    def _step(
        self,
        dose_mg: float,
        doh: float | None,
        map_mmhg: float | None,
        request_mg_h: float | None,
        pump_mg_h: float,
    ) -> None:
        self.time_s += int(self.case.bundle.settings["sample_s"])
        sample = {
            "time_s": self.time_s,
            "delivered_mg": as_stored(dose_mg),
            "doh": doh,
            "map_mmhg": map_mmhg,
            "request_mg_h": as_stored(request_mg_h),
            "pump_mg_h": pump_mg_h,
            "stimulus": int(self.time_s <= max(self.marked_until_s, self._settled_s)),
        }
        self.decision = self.case.step(sample)
        for name in ("rate_mg_h", "safe_max_mg_h", "models_standing"):
            sample[name] = getattr(self.decision, name)
        self.log.sample(sample)


def recovery_event(saved: "dict[str, Any]", damaged: bool, settings: dict[str, float]) -> "dict[str, Any]":
    """The checkpoint, and the most that the pump can have given after it was written."""
    sample_s = settings["sample_s"]
    # A damaged file may have been the newer one, and have announced any rate.
    rate_mg_h = settings["rate_max_ml_h"] * settings["drug_mg_ml"] if damaged else saved["rate_mg_h"]
    doses_mg = [rate_mg_h * sample_s / 3600] * (1 + int(-(-settings["pump_timeout_s"] // sample_s)))
    doses_mg[0] += saved["pending_mg"]
    # The paper's rule would drop the patient's own model for good while the state is over-estimated.
    event = {"event": "recover", "policy": "robust", "doses_mg": doses_mg, "rate_mg_h": rate_mg_h}
    for key in ("time_s", "state", "baseline_map_mmhg"):
        event[key] = saved[key]
    return event


def sha256_hex(bundle: Bundle) -> str:
    return binascii.hexlify(bundle.sha256).decode()
