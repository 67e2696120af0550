"""Decides which models could still be this patient: the shared bookkeeping, and the paper's rule."""

from tivaguard_device._arrays import Array, vector
from tivaguard_device._bundle import Bundle

# A kernel scaled by this restricts nothing.
GONE = 1e6
# Rounding must not reject a model whose error is exactly the noise bound.
_SLACK_PCT = 0.05


class Falsifier:
    """The policy `none`: every model always stands.

    The guard scales each kernel by `scales`, which is exactly 1 for a model that stands and more for any other.
    """

    def __init__(self, bundle: Bundle) -> None:
        self._ids = bundle.model_ids
        self.standing = [True] * len(self._ids)
        self.scales = vector([1.0] * len(self._ids))
        self.changes: list[tuple[str, bool, str]] = []
        self.exhausted = False
        self.configure(bundle)

    def configure(self, bundle: Bundle) -> None:
        """Take in the settings, which may change during a case."""

    def update(
        self, predicted_pct: Array, measured_pct: float | None, scatter_pct: float, marked: bool
    ) -> None:
        """Take in one sample. While `marked`, the operator has said that pressure is raised: no model may fall."""
        self.changes = []
        self.exhausted = False

    def _set(self, model: int, stands: bool, reason: str) -> None:
        if self.standing[model] != stands:
            self.standing[model] = stands
            self.changes.append((self._ids[model], stands, reason))


class PaperFalsifier(Falsifier):
    """Yousefi et al.: one reading further from a model than the noise bound rejects it for good."""

    def configure(self, bundle: Bundle) -> None:
        self._bound_pct = bundle.settings["noise_bound_pct"] + _SLACK_PCT

    def update(
        self, predicted_pct: Array, measured_pct: float | None, scatter_pct: float, marked: bool
    ) -> None:
        super().update(predicted_pct, measured_pct, scatter_pct, marked)
        if measured_pct is None or marked:
            return
        errors_pct = (predicted_pct - measured_pct).tolist()
        fits = [stands and abs(error) <= self._bound_pct for stands, error in zip(self.standing, errors_pct)]
        self.exhausted = not any(fits)
        for model, error_pct in enumerate(errors_pct):
            if self.exhausted:
                self._set(model, True, "no-model-fits")
            elif not fits[model]:
                self._set(model, False, "over-predicts" if error_pct > 0 else "under-predicts")
        if self.changes:
            self.scales = vector([1.0 if stands else GONE for stands in self.standing])
