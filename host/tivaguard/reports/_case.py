"""The picture and event list of one case, whether it was simulated, replayed or logged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tivaguard.reports._page import BLUE, GREEN, GREY, ORANGE, RED, Page, drawing
from tivaguard.simulation._run import DOH_RANGE

_Array = NDArray[np.float64]

FIGURE_IN = (10, 7.6)
# Past this, a linear scale would flatten every rate but the bursts.
_BURST_MG_H = 7000
_MAX_DOTS = 720
_MAX_EVENTS = 300


@dataclass(frozen=True)
class CaseView:
    """`trace` has the columns of a trace file. `standing` has a row a sample and a column a model."""

    trace: Mapping[str, _Array]
    standing: NDArray[np.bool_]
    model_ids: Sequence[str]
    baseline_map_mmhg: float
    limit_pct: float
    own_id: str | None = None


def add_case(page: Page, case: CaseView, summary: Mapping[str, Any]) -> None:
    """`summary` lists the case's `alarms` and its `changes` of standing."""
    with drawing(*FIGURE_IN) as figure:
        draw_case(figure, case)
        page.figure(figure, "Depth of hypnosis, pressure, propofol rate and standing models over time")
    events = [(alarm["time_s"], f"Alarm: {alarm['name']}", "") for alarm in summary["alarms"]]
    for change in summary["changes"]:
        verb = "returned" if change["standing"] else "fell"
        events.append((change["time_s"], f"Model {change['model']} {verb}", change["reason"]))
    rows = [(f"{time_s / 60:.1f}", what, why) for time_s, what, why in sorted(events)[:_MAX_EVENTS]]
    label = f"Alarms ({len(summary['alarms'])}) and changes of standing ({len(summary['changes'])})"
    if len(events) > _MAX_EVENTS:
        label += f": the first {_MAX_EVENTS}; summary.json has them all"
    if rows:
        page.table(("Minute", "Event", "Reason"), rows, folded_as=label)


def draw_case(figure: Figure, case: CaseView) -> None:
    panels = figure.subplots(4, sharex=True, height_ratios=(3, 3.4, 2.6, 3.2))
    figure.subplots_adjust(left=0.075, right=0.8, top=0.965, bottom=0.06, hspace=0.28)
    minutes = case.trace["time_s"] / 60
    for panel, draw in zip(panels, (_hypnosis, draw_pressure, _rate, _standing), strict=True):
        draw(panel, minutes, case)
        panel.legend(loc="upper left", bbox_to_anchor=(1.005, 1.02))
    panels[-1].set(xlabel="minutes", xlim=(minutes[0], max(minutes[-1], minutes[0] + 0.1)))


def draw_pressure(panel: Axes, minutes: _Array, case: CaseView) -> None:
    def mmhg(drop_pct: Any) -> Any:
        return case.baseline_map_mmhg * (1 - drop_pct / 100)

    draw_readings(panel, minutes, case.trace["map_mmhg"])
    panel.plot(minutes, mmhg(case.trace["worst_case_drop_pct"]), color=ORANGE, label="predicted, worst case")
    if "true_drop_pct" in case.trace:
        panel.plot(minutes, mmhg(case.trace["true_drop_pct"]), color=BLUE, label="the drug's true effect")
    panel.axhline(
        mmhg(case.limit_pct), color=RED, linestyle="--", label=f"limit: a fall of {case.limit_pct:g} %"
    )
    panel.set(title="Mean arterial pressure", ylabel="mmHg")


def _hypnosis(panel: Axes, minutes: _Array, case: CaseView) -> None:
    draw_readings(panel, minutes, case.trace["doh"])
    if "true_doh" in case.trace:
        panel.plot(minutes, case.trace["true_doh"], color=BLUE, label="true")
    panel.axhspan(*DOH_RANGE, color=GREEN, alpha=0.14, linewidth=0, label="target band")
    panel.set(title="Depth of hypnosis", ylabel="DoH", ylim=(0, 102))


def _rate(panel: Axes, minutes: _Array, case: CaseView) -> None:
    given = case.trace["propofol_mg_h"]
    wanted = case.trace.get("wanted_mg_h", given)
    if "wanted_mg_h" in case.trace:
        panel.step(minutes, wanted, where="post", color=GREY, linewidth=0.9, label="wanted")
    allowed = case.trace["safe_max_mg_h"]
    panel.step(minutes, allowed, where="post", color=ORANGE, linewidth=0.9, label="allowed at most")
    panel.step(minutes, given, where="post", color=BLUE, label="given")
    top_mg_h = 1.1 * float(np.nanmax([given, wanted], initial=10))
    if top_mg_h > _BURST_MG_H:
        panel.set_yscale("asinh", linear_width=500)
        panel.set_yticks([0, 500, 2000, 6000, 24000], ["0", "500", "2000", "6000", "24000"])
        panel.set_yticks([], minor=True)
    panel.set(title="Propofol", ylabel="mg/h", ylim=(-0.02 * min(top_mg_h, 3000), top_mg_h))


def _standing(panel: Axes, minutes: _Array, case: CaseView) -> None:
    count = len(case.model_ids)
    edges = np.diff(np.pad(case.standing.astype(int), ((1, 1), (0, 0))), axis=0)
    times = np.append(minutes, minutes[-1])
    spans: dict[bool, list[list[tuple[float, int]]]] = {False: [], True: []}
    for model, name in enumerate(case.model_ids):
        for start, end in times[np.flatnonzero(edges[:, model])].reshape(-1, 2):
            spans[name == case.own_id].append([(start, model), (end, model)])
    for own, colour, label in ((False, GREY, "standing"), (True, BLUE, "the patient's own")):
        if spans[own] or not own:
            panel.add_collection(LineCollection(spans[own], color=colour, lw=min(6, 75 / count), label=label))
    ticks = range(0, count, -(-count // 10))
    panel.set_yticks(ticks, [_tick_label(case.model_ids[tick]) for tick in ticks], fontsize=7)
    panel.set(title="When each model stood", ylim=(count, -1))


def _tick_label(name: str) -> str:
    # Ids in a set tend to share their start, and differ at the end.
    return name if len(name) <= 9 else f"{name[:3]}\N{HORIZONTAL ELLIPSIS}{name[-5:]}"


def draw_readings(panel: Axes, minutes: _Array, values: _Array, color: str = GREY) -> None:
    seen = np.flatnonzero(np.isfinite(values))
    if len(seen) > _MAX_DOTS:
        # Each stretch keeps its lowest and highest reading, so that thinning hides no extreme.
        stretches = np.array_split(seen, _MAX_DOTS // 2)
        seen = np.array([part[pick(values[part])] for part in stretches for pick in (np.argmin, np.argmax)])
    panel.plot(minutes[seen], values[seen], ".", color=color, markersize=2.5, label="measured")
