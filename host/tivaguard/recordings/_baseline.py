"""The patient's own pressure, from before the first drug."""

import numpy as np
from numpy.typing import NDArray

from tivaguard.recordings._recording import Recording, Series
from tivaguard_shared._bundle_schema import BASELINE_MMHG

_LINE_WINDOW_S = 300
_CUFF_WINDOW_S = 900
_ENOUGH_LINE_S = 30


def find_baseline(recording: Recording) -> float | None:
    """The median of the last readings before the first drug: the line's if it has enough, else the cuff's.

    A reading in the row where the drug starts counts, since that drug has had no time to act. In the first
    row of a file it does not: nothing shows that the drug was not already running. A held cuff value counts
    once, at the time it appeared.
    """
    drug_s = _first_drug_s(recording)
    if drug_s <= recording.start_s:
        return None
    line_s, line_mmhg = _last_before(recording.line, drug_s, _LINE_WINDOW_S)
    _, cuff_mmhg = _last_before(recording.cuff, drug_s, _CUFF_WINDOW_S)
    enough_line = len(line_s) > 0 and np.ptp(line_s) >= _ENOUGH_LINE_S
    values = line_mmhg if enough_line or not len(cuff_mmhg) else cuff_mmhg
    return float(np.median(values)) if len(values) else None


def _first_drug_s(recording: Recording) -> float:
    infused = recording.infused
    starts_s = [*infused.times_s[:-1][np.diff(infused.values) > 0][:1], *recording.boluses.times_s[:1]]
    return float(min(starts_s, default=recording.end_s))


def _last_before(
    series: Series, time_s: float, window_s: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    usable = (
        (series.times_s <= time_s) & (series.values >= BASELINE_MMHG[0]) & (series.values <= BASELINE_MMHG[1])
    )
    usable &= series.times_s >= series.times_s[usable].max(initial=-np.inf) - window_s
    return series.times_s[usable], series.values[usable]
