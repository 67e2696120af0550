"""The files and the lines of text that describe a set of simulated cases."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from tivaguard.files._output import csv_text, json_text
from tivaguard.models._sets import BUILT_IN, CREDIT
from tivaguard.reports._case import CaseView, add_case
from tivaguard.reports._page import Cell, Page, shown
from tivaguard.simulation._run import Run, cohort_summary
from tivaguard.simulation._scenario import RUNTIMES, Scenario

_MAX_PICTURED = 40
_SAFETY = {
    "off": "Safety was off: the pump gave whatever the PID wanted",
    "individual": "The guard used each patient's own model alone",
    "invariant": "The guard used all {count} models of {name} throughout",
    "falsified": "The guard used the {count} models of {name}, less those ruled out by the {policy} policy",
}


def simulation_files(runs: Sequence[Run], disturbance_name: str | None = None) -> dict[str, str]:
    """Each trace, summary.json and report.html, by file name."""
    scenario = runs[0].scenario
    summaries = [run.summary() for run in runs]
    options = {field.name: getattr(scenario, field.name) for field in fields(scenario)}
    options |= {"models": scenario.models.name, "settings": asdict(scenario.settings)}
    options["map_disturbance"] = disturbance_name
    files = {f"{run.patient.id}.csv": trace_csv(run.trace, [d.alarms for d in run.decisions]) for run in runs}
    document = {"scenario": options, "cohort": cohort_summary(summaries), "patients": summaries}
    files["summary.json"] = json_text(document)
    files["report.html"] = _report(runs, summaries, disturbance_name).html()
    return files


def trace_csv(trace: Mapping[str, Any], alarms: Sequence[Sequence[str]]) -> str:
    return csv_text([*trace, "alarms"], zip(*trace.values(), map(" ".join, alarms), strict=True))


def case_view(run: Run) -> CaseView:
    standing = np.array([decision.standing for decision in run.decisions])
    limit_pct = run.scenario.settings.limit_pct
    return CaseView(
        run.trace, standing, run.model_ids, run.patient.baseline_map_mmhg, limit_pct, run.patient.id
    )


def patient_line(summary: Mapping[str, Any]) -> str:
    time_s = summary["induction_s"]
    parts = ["not induced" if time_s is None else f"induced in {time_s / 60:.1f} min"]
    if summary["in_range_pct"] is not None:
        parts.append(f"{summary['in_range_pct']:.0f} % in range")
    parts.append(
        f"pressure fell {summary['peak_drop_pct']:.1f} %" + " (OVER THE LIMIT)" * summary["over_limit"]
    )
    return f"{summary['id']}: {', '.join(parts)}"


def cohort_lines(runs: Sequence[Run]) -> list[str]:
    facts = _headline(cohort_summary([run.summary() for run in runs]))
    return [f"{name}: {fact.text}" for name, fact in facts.items()] if len(runs) > 1 else []


def _headline(cohort: Mapping[str, Any]) -> dict[str, Cell]:
    count, over = cohort["patients"], cohort["over_limit"]
    return {
        "Over the pressure limit": Cell(f"{over} of {count}", bad=over > 0),
        "Largest fall in pressure": Cell(f"{cohort['peak_drop_pct']:.1f} %", bad=over > 0),
        "Induced by 20 min": Cell(f"{cohort['induced']} of {count}"),
        "DoH in range from 10 min": Cell(shown(cohort["in_range_pct"], "{:.0f} %")),
    }


def _report(runs: Sequence[Run], summaries: list[dict[str, Any]], disturbance_name: str | None) -> Page:
    scenario = runs[0].scenario
    page = Page(f"Simulation with a pressure limit of {scenario.settings.limit_pct:g} %")
    page.paragraph(_conditions(scenario, disturbance_name))
    page.facts({**_headline(cohort_summary(summaries))})
    by_drop = sorted(range(len(runs)), key=lambda index: -summaries[index]["peak_drop_pct"])
    pictured = sorted(by_drop[:_MAX_PICTURED])
    if len(runs) > 1:
        header = (
            "Patient",
            "Induced, min",
            "In range, %",
            "Lowest DoH",
            "Largest fall, %",
            "Rate limited, %",
        )
        anchors = {index: f"case-{index}" for index in pictured}
        rows = [_row(summary, anchors.get(index, "")) for index, summary in enumerate(summaries)]
        page.table((*header, "Models left", "Alarms"), rows)
    if len(runs) > _MAX_PICTURED:
        page.paragraph(f"The {_MAX_PICTURED} patients whose pressure fell furthest are pictured.")
    for index in pictured:
        run = runs[index]
        page.heading(f"{run.patient.id}: {run.patient.patient}", f"case-{index}")
        page.paragraph(patient_line(summaries[index]) + ".", bad=summaries[index]["over_limit"])
        add_case(page, case_view(run), summaries[index])
    if scenario.models.name.casefold() in BUILT_IN:
        page.paragraph(CREDIT)
    return page


def _conditions(scenario: Scenario, disturbance_name: str | None) -> str:
    models = scenario.models
    safety = _SAFETY[scenario.safety].format(
        count=len(models.models), name=models.name, policy=scenario.policy
    )
    map_pct, doh_points = scenario.map_noise_pct, scenario.doh_noise_points
    noise = f"uniform noise within {map_pct:g} % of baseline" if map_pct else "no noise"
    doh_noise = f"noise of SD {doh_points:g}" if doh_points else "no noise"
    if disturbance_name:
        noise = f"the disturbances of {disturbance_name}"
    return (
        f"{safety}. The device's controller ran on {RUNTIMES[scenario.runtime]} for "
        f"{scenario.minutes:g} min. Measured pressure had {noise}, and depth of hypnosis (DoH) had "
        f"{doh_noise} (seed {scenario.seed}). The figures are of the noise-free patient."
    )


def _row(summary: Mapping[str, Any], anchor: str) -> list[str | Cell]:
    time_s = summary["induction_s"]
    return [
        Cell(summary["id"], anchor=anchor),
        Cell("never" if time_s is None else f"{time_s / 60:.1f}", bad=not summary["induced"]),
        shown(summary["in_range_pct"], "{:.0f}"),
        f"{summary['lowest_doh']:.0f}",
        Cell(f"{summary['peak_drop_pct']:.1f}", bad=summary["over_limit"]),
        f"{summary['limited_pct']:.0f}",
        str(summary["models_standing"]),
        ", ".join(dict.fromkeys(alarm["name"] for alarm in summary["alarms"])),
    ]
