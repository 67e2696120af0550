"""Synthetic surgery: stimulation that raises pressure and lightens hypnosis, and a pressure line with gaps.

The sizes and lengths of the rises follow figures reported for 45 real inductions (docs/falsification.md).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

# A stimulus that raises pressure by 40 % of baseline lightens DoH by 10 points.
_DOH_POINTS_PER_PCT = 0.25
_MAX_RISE_PCT = 80


@dataclass(frozen=True)
class Surgery:
    """A value a sample. `map_pct` is the pressure above the drug's effect, and NaN where there is no reading."""

    map_pct: _Array
    doh_points: _Array


def draw_surgery(
    rng: np.random.Generator, count: int, sample_s: float, *, cuff_s: float | None = None
) -> Surgery:
    """With `cuff_s`, pressure is read only that often. Otherwise a cuff serves until the arterial line is in."""
    times_s = np.arange(count, dtype=np.float64) * sample_s
    rise_pct = _stimulation_pct(rng, times_s)
    map_pct = rise_pct + _wander_pct(rng, count, sample_s) + rng.uniform(-2.5, 2.5, count)
    seen = _cuff_reads(rng, times_s, cuff_s) if cuff_s else _line_is_working(rng, times_s)
    return Surgery(np.where(seen, map_pct, np.nan), _DOH_POINTS_PER_PCT * rise_pct)


def _stimulation_pct(rng: np.random.Generator, times_s: _Array) -> _Array:
    """Intubation a few minutes in, then handling or a vasopressor about every ten minutes."""
    rise_pct = np.zeros(len(times_s))
    start_s, typical_pct = rng.lognormal(np.log(265), 0.27), 43
    while start_s < times_s[-1]:
        onset_s, plateau_s = rng.uniform(12, 40), rng.uniform(30, 110)
        decay_s = min(rng.lognormal(np.log(115), 0.7), 660)
        since_s = np.maximum(times_s - start_s, 0)
        shape = -np.expm1(-since_s / onset_s) * np.exp(-np.maximum(since_s - plateau_s, 0) / decay_s)
        rise_pct += rng.lognormal(np.log(typical_pct), 0.36) * shape
        start_s, typical_pct = start_s + 90 + rng.exponential(520), 23
    return np.minimum(rise_pct, _MAX_RISE_PCT)


def _wander_pct(rng: np.random.Generator, count: int, sample_s: float) -> _Array:
    """A slow drift either way, of SD 3, from a baseline that was right at the start."""
    memory = np.exp(-sample_s / 400)
    drift_pct = rng.normal(0, 3 * np.sqrt(1 - memory**2), count)
    for sample in range(1, count):
        drift_pct[sample] += memory * drift_pct[sample - 1]
    return drift_pct


def _cuff_reads(rng: np.random.Generator, times_s: _Array, cuff_s: float) -> NDArray[np.bool_]:
    return np.diff((times_s + rng.uniform(0, cuff_s)) // cuff_s, prepend=0) > 0


def _line_is_working(rng: np.random.Generator, times_s: _Array) -> NDArray[np.bool_]:
    line_in_s = 0 if rng.random() < 0.15 else rng.normal(320, 90)
    seen: NDArray[np.bool_] = (times_s >= line_in_s) | _cuff_reads(rng, times_s, 120)
    for start_s in rng.uniform(0, times_s[-1], rng.poisson(times_s[-1] / 1000)):
        seen &= (times_s < start_s) | (times_s > start_s + rng.uniform(20, 90))
    return seen
