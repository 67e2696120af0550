"""Decides which models could still be this patient."""

from tivaguard_device._bundle import Bundle

# Rounding must not reject a model whose error is exactly the noise bound.
_SLACK_PCT = 0.05
_OVER_PCT = 10
_OVER_S = 240


class Falsifier:
    """The policy `none`, and the bookkeeping that all policies share: every model always stands."""

    def __init__(self, bundle: Bundle) -> None:
        self._ids = bundle.model_ids
        self.standing = [True] * len(self._ids)
        self.changes: list[tuple[str, bool, str]] = []
        self.exhausted = False

    def update(self, predicted_pct: list[float], measured_pct: float | None) -> None:
        self.changes = []
        self.exhausted = False
        if measured_pct is not None:
            self._weigh([drop_pct - measured_pct for drop_pct in predicted_pct])

    def _weigh(self, errors_pct: list[float]) -> None:
        """Take in one reading. A positive error means that the model over-predicts the drop."""

    def _set(self, model: int, stands: bool, reason: str) -> None:
        if self.standing[model] != stands:
            self.standing[model] = stands
            self.changes.append((self._ids[model], stands, reason))


class PaperFalsifier(Falsifier):
    """Yousefi et al.: one reading further from a model than the noise bound rejects it for good."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._bound_pct = bundle.settings["noise_bound_pct"] + _SLACK_PCT

    def _weigh(self, errors_pct: list[float]) -> None:
        fits = [stands and abs(error) <= self._bound_pct for stands, error in zip(self.standing, errors_pct)]
        self.exhausted = not any(fits)
        for model, error_pct in enumerate(errors_pct):
            if self.exhausted:
                self._set(model, True, "no-model-fits")
            elif not fits[model]:
                self._set(model, False, "over-predicts" if error_pct > 0 else "under-predicts")


class RobustFalsifier(Falsifier):
    """Sets a model aside only while it has over-predicted the drop for minutes without a break."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._sample_s = bundle.settings["sample_s"]
        self._over_s = [0.0] * len(self._ids)

    def _weigh(self, errors_pct: list[float]) -> None:
        closest_pct = min(errors_pct)
        for model, error_pct in enumerate(errors_pct):
            self._over_s[model] = self._over_s[model] + self._sample_s if error_pct > _OVER_PCT else 0.0
            if self._over_s[model] < _OVER_S:
                self._set(model, True, "fits-again")
            elif error_pct > closest_pct:
                self._set(model, False, "over-predicts")
            else:
                self._set(model, True, "closest-model")


POLICIES = {"robust": RobustFalsifier, "paper": PaperFalsifier, "none": Falsifier}
