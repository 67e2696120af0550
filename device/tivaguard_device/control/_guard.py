"""The guard: the highest rate that keeps every standing model safe. Safety rests on this file alone.

A rate is allowed if the pump could hold it for a sample plus its own time-out (the board may die at any
moment) and every standing model would then (1) end inside its kernel, from where no drug is safe for
ever, and (2) stay under its Ce limit on the way. docs/guarantee.md gives the argument.
"""

from tivaguard_device._arrays import Array, all_finite, column, np, unpack, vector, zeros
from tivaguard_device._bundle import Bundle
from tivaguard_device.control._predictor import Transition

# The share of each bound that may be used. The rest covers float32 rounding.
USABLE = 0.999
# The gauge of a state that is not finite.
UNKNOWN = float("inf")


class Headroom:
    """What the guard found in one sample."""

    def __init__(self, ceiling_mg_h: float, model: int, gauge: float, point: Array) -> None:
        self.ceiling_mg_h = ceiling_mg_h
        # The model nearest its boundary; its state after a drug-free hold; and that state's
        # gauge, which is 0 with no drug and 1 on the boundary.
        self.model = model
        self.gauge = gauge
        self.point = point


class Guard:
    def __init__(self, bundle: Bundle, worst_case_feedback: bool) -> None:
        settings = bundle.settings
        self.rate_max_mg_h = settings["rate_max_ml_h"] * settings["drug_mg_ml"]
        self.worst_case_feedback = worst_case_feedback
        self._ce_limit_mg_l = vector(bundle._models["ce_limit_mg_l"])
        self._hold = Transition(bundle._dynamics["hold"])
        self._shape = (len(bundle._facets), max(len(raw) for raw in bundle._facets) // 16)
        self._rows = _stack(bundle._facets, self._shape[1])
        self._ce_weights = self._rows[:, 3].copy().reshape(self._shape)
        per_mg_h = self._hold.from_mg * ((settings["sample_s"] + settings["pump_timeout_s"]) / 3600)
        self._ce_per_mg_h = per_mg_h[3:]
        self._load_per_mg_h = self._loads(per_mg_h[:3], per_mg_h[3:])

    def headroom(self, state: Array, scales: Array) -> Headroom:
        """Each model is held to its kernel and Ce limit times its scale, which is 1 while it stands."""
        if not (all_finite(state) and all_finite(scales)):
            return Headroom(0.0, 0, UNKNOWN, zeros(4))
        if self.worst_case_feedback:
            state = self._worst_case(state, scales)
        usable = scales * USABLE
        coasted = state + self._hold.increment(state, 0.0)
        loads = self._loads(coasted[:3], coasted[3:])
        at_end_mg_h = np.min((column(usable) - loads) / self._load_per_mg_h)
        on_the_way_mg_h = np.min(
            (self._ce_limit_mg_l * usable - self._peak_ce_mg_l(state)) / self._ce_per_mg_h
        )
        ceiling_mg_h = limit(limit(at_end_mg_h, on_the_way_mg_h), self.rate_max_mg_h)

        gauges = np.max(loads, axis=1) / scales
        nearest = int(np.argmax(gauges))
        point = vector([coasted[0], coasted[1], coasted[2], coasted[3 + nearest]]) / scales[nearest]
        return Headroom(ceiling_mg_h, nearest, float(gauges[nearest]), point)

    def facets(self, model: int) -> Array:
        """The rows H of one model's kernel, {x >= 0 : Hx <= 1}."""
        return self._rows[model * self._shape[1] : (model + 1) * self._shape[1]]

    def _loads(self, pk: Array, ce: Array) -> Array:
        """Hx for every model (down) and half-space (across)."""
        from_pk = np.dot(self._rows[:, :3], pk).reshape(self._shape)
        loads: Array = from_pk + self._ce_weights * column(ce)
        return loads

    def _peak_ce_mg_l(self, state: Array) -> Array:
        """Without drug Cp cannot pass the fullest compartment, so that bounds Ce's rise during the hold."""
        ce = state[3:]
        peak_mg_l: Array = ce + self._hold.from_self[3:] * np.minimum(ce - np.max(state[:3]), 0.0)
        return peak_mg_l

    def _worst_case(self, state: Array, scales: Array) -> Array:
        """The paper's feedback: every standing kernel sees the largest standing share of a Ce limit."""
        standing_limit_mg_l = self._ce_limit_mg_l * (scales <= 1)
        share = np.max(state[3:] / self._ce_limit_mg_l * (scales <= 1))
        fed = state.copy()
        fed[3:] = np.maximum(state[3:], standing_limit_mg_l * share)
        return fed


def limit(rate_mg_h: float, ceiling_mg_h: float) -> float:
    """The rate, held within 0 and the ceiling. A NaN in either gives 0."""
    if rate_mg_h > 0 and ceiling_mg_h > 0:
        return float(min(rate_mg_h, ceiling_mg_h))
    return 0.0


def _stack(kernels: list[bytes], width: int) -> Array:
    """All kernels in one matrix, for one product a sample. Short ones repeat their first row."""
    rows = zeros((len(kernels) * width, 4))
    for model, raw in enumerate(kernels):
        rows[model * width : (model + 1) * width] = unpack(raw + raw[:16] * (width - len(raw) // 16), 4)
    return rows
