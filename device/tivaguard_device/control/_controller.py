"""One sample's path from readings to rate."""

from tivaguard_device._arrays import Array, all_finite
from tivaguard_device._bundle import Bundle
from tivaguard_device.control._blend import Blend
from tivaguard_device.control._decision import Decision
from tivaguard_device.control._falsifier import Falsifier, PaperFalsifier
from tivaguard_device.control._guard import Guard, limit, worst_case_state
from tivaguard_device.control._pid import Pid
from tivaguard_device.control._predictor import Predictor
from tivaguard_device.control._pressure import PressureWatch
from tivaguard_device.control._readings import DELIVERED_MG, DOH, MAP_MMHG, REQUEST_MG_H, within
from tivaguard_device.control._robust import RobustFalsifier
from tivaguard_shared._bundle_schema import BASELINE_MMHG

POLICIES = {"robust": RobustFalsifier, "paper": PaperFalsifier, "none": Falsifier}
LIGHT_DOH = 60
_DOH_LOST_S = 15


class Controller:
    """Closed-loop propofol for a patient who starts drug-free, limited by the bundle's kernels.

    `policy` is "robust", "paper" or "none". `feedback` is "per-model" or the paper's "worst-case".
    `map_timeout_s` is how long a gap in pressure may last before it alarms; raise it for a cuff.
    """

    def __init__(
        self,
        bundle: Bundle,
        baseline_map_mmhg: float,
        *,
        policy: str = "robust",
        feedback: str = "per-model",
        blend: bool = True,
        map_timeout_s: float = 45,
    ) -> None:
        self._set_baseline(bundle, baseline_map_mmhg)
        if policy not in tuple(POLICIES):
            raise ValueError("policy must be robust, paper or none")
        if feedback not in ("per-model", "worst-case"):
            raise ValueError("feedback must be per-model or worst-case")
        if within(map_timeout_s, (1, 900)) is None:
            raise ValueError("map_timeout_s must be from 1 to 900")
        self._sample_s = bundle.settings["sample_s"]
        self._map_timeout_s = map_timeout_s
        self._predictor = Predictor(bundle)
        self._falsifier = POLICIES[policy](bundle)
        self._pressure = PressureWatch(bundle.settings)
        self._pid = Pid(bundle)
        self._guard = Guard(bundle)
        self._blend = Blend(bundle, self._guard.hold) if blend else None
        self._worst_case_feedback = feedback == "worst-case"
        self._wanted_mg_h = 0.0
        self._requested = False
        self._doh_gap_s = 0.0
        self._map_gap_s = 0.0

    def step(
        self,
        delivered_mg: float,
        doh: float | None,
        map_mmhg: float | None,
        *,
        request_mg_h: float | None = None,
        stimulus: bool = False,
    ) -> Decision:
        """Decide the rate for the next sample. Call it once every `sample_s`.

        `delivered_mg` is all the drug given since the last call. If it is not a number from 0 to 2000,
        this raises ValueError and changes nothing: stop the pump until the true amount is known.
        A reading that is None, not finite or out of range counts as missing.
        `request_mg_h` replaces the PID's wish with yours, under the same limits.
        `stimulus` says that something else is raising pressure, so no model may fall on this reading.
        """
        dose_mg = within(delivered_mg, DELIVERED_MG)
        if dose_mg is None:
            raise ValueError(f"delivered_mg must be a number from 0 to 2000, not {delivered_mg!r}")
        doh = within(doh, DOH)
        map_mmhg = within(map_mmhg, MAP_MMHG)
        drop_pct = None if map_mmhg is None else 100 * (1 - map_mmhg / self._baseline_mmhg)

        decision = Decision()
        self._predictor.advance(dose_mg)
        self._falsify(decision, drop_pct, stimulus)
        self._want(decision, dose_mg, doh, request_mg_h)
        state, scales = self._guarded_state(), self._falsifier.scales
        loads = self._guard.loads(state)
        if self._blend:
            self._blend.weigh(decision, state, loads, scales)
        decision.safe_max_mg_h = 0.0 if self._pressure.low else self._guard.ceiling_mg_h(state, loads, scales)
        # Drug pushes the state outward through every face, so the paper's safety-preserving input is 0.
        decision.rate_mg_h = limit((1 - decision.blend) * decision.wanted_mg_h, decision.safe_max_mg_h)
        self._raise_alarms(decision, doh, drop_pct)
        return decision

    def _set_baseline(self, bundle: Bundle, baseline_map_mmhg: float) -> None:
        # A limit that was compiled from a floor in mmHg is too loose for a lower baseline.
        lowest_mmhg = max(BASELINE_MMHG[0], bundle.settings["baseline_min_mmhg"])
        if within(baseline_map_mmhg, (lowest_mmhg, BASELINE_MMHG[1])) is None:
            raise ValueError(f"baseline_map_mmhg must be from {lowest_mmhg:g} to {BASELINE_MMHG[1]}")
        self._baseline_mmhg = float(baseline_map_mmhg)

    def _reconfigure(self, bundle: Bundle) -> None:
        """Take the limits and tuning of a bundle that has the same patient and models."""
        self._set_baseline(bundle, self._baseline_mmhg)
        # All that can run out of memory comes before anything is replaced.
        guard = Guard(bundle)
        blend = self._blend and Blend(bundle, guard.hold)
        self._falsifier.configure(bundle)
        self._guard, self._blend = guard, blend
        self._pressure.configure(bundle.settings)
        self._pid.configure(bundle)

    def _falsify(self, decision: Decision, drop_pct: float | None, stimulus: bool) -> None:
        predicted_pct = self._predictor.drops_pct()
        self._pressure.update(drop_pct)
        self._falsifier.update(predicted_pct, drop_pct, self._pressure.scatter_pct, stimulus)
        decision.predicted_drop_pct = predicted_pct.tolist()
        decision.standing = list(self._falsifier.standing)
        decision.changes = self._falsifier.changes
        pairs = zip(decision.predicted_drop_pct, decision.standing)
        decision.worst_case_drop_pct = max(drop for drop, stands in pairs if stands)

    def _want(
        self, decision: Decision, dose_mg: float, doh: float | None, request_mg_h: float | None
    ) -> None:
        # A bolus by hand must not teach the PID to ask for more.
        applied_mg_h = min(dose_mg * 3600 / self._sample_s, self._wanted_mg_h)
        if self._requested:
            self._pid.follow(applied_mg_h)
        else:
            self._pid.track(applied_mg_h)
        self._requested = request_mg_h is not None
        wanted_mg_h: float | None = self._pid.want_mg_h(doh)
        if request_mg_h is not None:
            wanted_mg_h = within(request_mg_h, REQUEST_MG_H)
        if wanted_mg_h is None:
            decision.alarms.append("bad-request")
        self._wanted_mg_h = decision.wanted_mg_h = limit(wanted_mg_h or 0.0, self._guard.rate_max_mg_h)

    def _guarded_state(self) -> Array:
        if self._worst_case_feedback:
            return worst_case_state(self._predictor.state, self._guard.ce_limit_mg_l, self._falsifier.scales)
        return self._predictor.state

    def _raise_alarms(self, decision: Decision, doh: float | None, drop_pct: float | None) -> None:
        self._doh_gap_s = self._doh_gap_s + self._sample_s if doh is None else 0
        self._map_gap_s = self._map_gap_s + self._sample_s if drop_pct is None else 0
        held_back = decision.rate_mg_h < decision.wanted_mg_h or decision.safe_max_mg_h == 0
        for name, active in (
            ("bad-state", not (all_finite(self._predictor.state) and all_finite(self._falsifier.scales))),
            ("pressure-low", self._pressure.low),
            ("too-light", held_back and self._pid.doh > LIGHT_DOH),
            ("no-model-fits", self._falsifier.exhausted),
            ("doh-lost", self._doh_gap_s >= _DOH_LOST_S),
            ("map-lost", self._map_gap_s >= self._map_timeout_s),
        ):
            if active:
                decision.alarms.append(name)
