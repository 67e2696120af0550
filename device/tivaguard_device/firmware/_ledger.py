"""The one count of delivered drug. When unsure, it counts the larger amount.

It integrates the most that the pump could be giving, and adds whatever the pump's own total shows beyond that.
It never subtracts.
"""

from tivaguard_device.drivers._interface import Pump

_MS_PER_H = 3600000
# More than this beyond the commands is not rounding: the pump was run from its keypad, or has run away.
_RUNAWAY_ML = 0.2
# The pump's total is this much older than the count that it is compared with, at most.
_LAG_MS = 500
# A pump that moves less than this share of its confirmed rate has stalled.
_LEAST_SHARE = 0.5


class Ledger:
    def __init__(self, pump: Pump, drug_mg_ml: float, now_ms: int) -> None:
        self.total_mg = 0.0
        self.volume_ml = 0.0
        self.pumped_mg = 0.0
        self.by_hand_mg = 0.0
        # Whether any drug has been counted, other than what `assume_running` allows for.
        self.dosed = False
        self._pump = pump
        self._drug_mg_ml = drug_mg_ml
        self._last_ms = self._assumed_until_ms = now_ms
        self._ceiling_ml_h = self._assumed_ml_h = 0.0
        self._moved_ml = pump.moved_ml
        self._surplus_ml = self._shortfall_ml = 0.0

    def assume_running(self, rate_mg_h: float, until_ms: int) -> None:
        """After a reset the pump may still be at its old rate, until it is set up again or times out."""
        self._assumed_ml_h = rate_mg_h / self._drug_mg_ml
        self._assumed_until_ms = until_ms

    def tick(self, now_ms: int) -> None:
        """Call after each call to the pump."""
        hours = (now_ms - self._last_ms) / _MS_PER_H
        self._count(max(self._ceiling_ml_h, self._pump.ceiling_ml_h, self._assumed_ml_h) * hours)
        self._shortfall_ml += _LEAST_SHARE * self._pump.rate_ml_h * hours
        self._last_ms, self._ceiling_ml_h = now_ms, self._pump.ceiling_ml_h
        if self._pump.ready or now_ms >= self._assumed_until_ms:
            self._assumed_ml_h = 0.0

    def add_bolus(self, dose_mg: float) -> None:
        self.by_hand_mg += dose_mg
        self.dosed = True

    def reconcile(self) -> str | None:
        """Compare with the pump's total, just after an exchange. Returns the name of a fault, if there is one."""
        moved_ml, self._moved_ml = self._pump.moved_ml - self._moved_ml, self._pump.moved_ml
        step_ml = self._pump.resolution_ml
        lag_ml = self._ceiling_ml_h * _LAG_MS / _MS_PER_H
        self._surplus_ml -= moved_ml
        missed_ml = -self._surplus_ml
        if missed_ml > 0:
            self._count(missed_ml + step_ml)
        if self._pump.ready:
            # What was over-counted long ago must not hide drug that comes now.
            self._surplus_ml = min(self._surplus_ml, 2 * step_ml + lag_ml)
        self._shortfall_ml = max(0.0, self._shortfall_ml - moved_ml) if self._pump.ready else 0.0
        if self._shortfall_ml > 2 * step_ml + lag_ml:
            self._shortfall_ml = 0.0
            return "pump-stall"
        return "pump-fault" if missed_ml > _RUNAWAY_ML + step_ml else None

    def take(self) -> tuple[float, float]:
        """The mg pumped and the mg given by hand since the last call."""
        taken = self.pumped_mg, self.by_hand_mg
        self.total_mg += self.pumped_mg + self.by_hand_mg
        # Here and not at each tick, whose share float32 would round away.
        self.volume_ml -= self.pumped_mg / self._drug_mg_ml
        self.pumped_mg = self.by_hand_mg = 0.0
        return taken

    def _count(self, volume_ml: float) -> None:
        self.pumped_mg += volume_ml * self._drug_mg_ml
        self.dosed = self.dosed or (volume_ml > 0 and not self._assumed_ml_h)
        self._surplus_ml += volume_ml
