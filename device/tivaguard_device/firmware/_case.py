"""Turns a case's records into calls on the controller. The board and a re-run of its log both go through here."""

import binascii
import hashlib

from tivaguard_device._arrays import vector, zeros
from tivaguard_device._bundle import Bundle
from tivaguard_device.control._controller import Controller
from tivaguard_device.control._decision import Decision
from tivaguard_shared._bundle_schema import BASELINE_MMHG

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Case:
    """`opening` is an "open" or a "recover" event."""

    def __init__(self, bundle: Bundle, opening: "dict[str, Any]") -> None:
        self.bundle = bundle
        # 0 until it is known. No pressure is passed on before then.
        self.baseline_map_mmhg = 0.0
        self._controller = Controller(
            bundle, BASELINE_MMHG[1], policy=opening["policy"], map_timeout_s=opening["map_timeout_s"]
        )
        self._predictor = self._controller._predictor
        if opening["event"] == "recover":
            # The outage may have had any length, so take the highest that each concentration could have reached.
            doses_mg = [float(dose_mg) for dose_mg in opening["doses_mg"]]
            self._predictor.raise_by(self._predictor.peak(vector(opening["state"]), doses_mg))
            if opening["baseline_map_mmhg"]:
                self.apply({"event": "baseline", "map_mmhg": opening["baseline_map_mmhg"]})

    @property
    def state(self) -> list[float]:
        # A NaN must stay one: as a zero, it would be recovered as no drug.
        return [0.0 if value < 0 else value for value in self._predictor.state.tolist()]

    def apply(self, event: "dict[str, Any]") -> None:
        """Most events are only for the record, and change nothing here."""
        if event["event"] == "baseline":
            self._controller._set_baseline(self.bundle, event["map_mmhg"])
            self.baseline_map_mmhg = event["map_mmhg"]
        elif event["event"] == "watch":
            # Readings were withheld until now, which is no gap.
            self._controller._doh_gap_s = self._controller._map_gap_s = 0
        elif event["event"] == "untimed-bolus":
            self._predictor.raise_by(self._predictor.peak(zeros(len(self._predictor.state)), [event["mg"]]))

    def load(self, bundle: Bundle) -> None:
        """Change limits and tuning, and keep the drug history. Raises ValueError and changes nothing if it cannot."""
        if identity(bundle) != identity(self.bundle):
            raise ValueError("the new bundle must have the same patient, models, drug and timing")
        try:
            self._controller._reconfigure(bundle)
        except MemoryError:
            raise ValueError("there is not enough memory for the new bundle")
        self.bundle = bundle

    def step(self, sample: "dict[str, Any]") -> Decision:
        return self._controller.step(
            sample["delivered_mg"],
            sample["doh"],
            sample["map_mmhg"] if self.baseline_map_mmhg else None,
            request_mg_h=sample["request_mg_h"],
            stimulus=bool(sample["stimulus"]),
        )


def identity(bundle: Bundle) -> str:
    """Equal for two bundles exactly when a state, and what was learnt of the models, carry over between them."""
    digest = hashlib.sha256(bundle._dynamics["sample"] + bundle._dynamics["hold"])
    for key in sorted(bundle._models):
        if key != "ce_limit_mg_l":
            digest.update(bundle._models[key])
    digest.update(
        repr([sorted(bundle.patient.items()), bundle.settings["drug_mg_ml"], bundle.model_ids]).encode()
    )
    return binascii.hexlify(digest.digest()[:8]).decode()
