"""The files and the lines of text that describe a virtual trial."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from tivaguard.files._output import json_text
from tivaguard.models._sets import BUILT_IN, CREDIT
from tivaguard.reports._page import Cell, Page, shown
from tivaguard.reports._trial_figures import add_breaches, add_performance
from tivaguard.trial._design import Trial
from tivaguard.trial._measures import VARVEL
from tivaguard.trial._tally import Tally

FILES = ("patients.csv", "summary.json", "report.html")
_Figures = Mapping[str, Any]
_SAFETY = {
    "off": "Safety was off",
    "individual": "The guard used each patient's own model alone",
    "invariant": "The guard used all models of {name} throughout",
    "falsified": "The guard used the models of {name}, less those ruled out by the {policy} policy",
}
_ARMS = {
    "ideal": "The pressure model is one of the set, the PK is the population's, and noise is bounded.",
    "surgery": "Stimulation raises pressure and lightens DoH. The baseline drifts and the line has gaps.",
    "outside": "The pressure model is scattered around one of the set, so it can be more sensitive than all.",
    "pk25": "Volumes and clearances are scattered by a quarter of the published spread between people.",
    "pk50": "Volumes and clearances are scattered by half the published spread between people.",
    "pk100": "Volumes and clearances are scattered by the whole published spread between people.",
    "combined": "Surgery, a pressure model outside the set, and the whole spread of PK.",
}


def trial_files(trial: Trial, tally: Tally, population_name: str) -> dict[str, bytes | str]:
    scenario = trial.scenario
    options = {field.name: getattr(scenario, field.name) for field in fields(scenario)}
    options |= {"models": scenario.models.name, "settings": asdict(scenario.settings)}
    document = {"patients": trial.patients, "population": population_name, "scenario": options}
    contents: list[bytes | str] = [
        bytes(tally.csv),
        json_text(document | {"arms": tally.summary()}),
        _report(trial, tally, population_name).html(),
    ]
    return dict(zip(FILES, contents, strict=True))


def arm_lines(tally: Tally) -> list[str]:
    return [
        f"{name}: {arm['over_limit']['count']} of {arm['patients']} over the limit "
        f"(95 % CI {_interval(arm['over_limit'])} %), largest fall {arm['worst_drop_pct']:.1f} %, "
        f"{arm['induced']['count']} induced" + shown(arm["mean_in_range_pct"], ", {:.0f} % in range", "")
        for name, arm in tally.summary().items()
    ]


def _report(trial: Trial, tally: Tally, population_name: str) -> Page:
    arms, limit_pct = tally.summary(), trial.scenario.settings.limit_pct
    page = Page(f"Virtual trial with a pressure limit of {limit_pct:g} %")
    page.paragraph(_conditions(trial, population_name))
    page.facts(
        {f"Over the limit: {arms[name]['label'].lower()}": _over(arms[name]) for name in _headline(arms)}
    )

    page.heading("How the guarantee degrades")
    page.paragraph(
        "A breach is a drug-induced fall past the limit at any second. Intervals are exact (Clopper-Pearson), "
        "two-sided, at 95 %. They cover the chance of the draw, not how well these patients stand for real ones."
    )
    add_breaches(page, tally, limit_pct)
    header = ["Arm", "Breaches", "% (95 % CI)", "Median excess", "Worst excess"]
    header += ["Minutes over", "Own model fell", "Cp over"]
    page.table(header, map(_safety_row, arms.values()))
    page.paragraph(
        "Excess, in points past the limit, and the median minutes over it are of the patients who breached. The "
        "last columns count patients whose own model was ever ruled out, and whose Cp passed its bound."
    )

    page.heading("Anesthesia")
    page.paragraph(
        "Medians over patients, with quartiles. Induction is DoH under 60 for 30 s, and a patient who is never "
        "induced counts as the slowest. Time in range is the share of the time from 10 min with DoH in 40-60."
    )
    add_performance(page, tally)
    header = ["Arm", "Induced by 20 min", "Induction, min", "In range, %", "Mean in range, %", "Lowest DoH"]
    page.table(header, map(_anesthesia_row, arms.values()))

    page.heading("Varvel measures")
    page.paragraph(
        f"Of the true DoH from 10 min, as a percentage of the target of {trial.scenario.settings.pid.target_doh:g}. "
        "A positive MDPE is too light. A negative divergence means that the error shrinks."
    )
    page.table(
        ["Arm", "MDPE (bias), %", "MDAPE (inaccuracy), %", "Wobble, %", "Divergence, %/h"],
        ([arm["label"], *(_spread(arm[key]) for key in VARVEL)] for arm in arms.values()),
    )

    page.heading("The arms")
    page.table(
        ["Arm", "Name", "What differs", "Impossible draws replaced"],
        ([arm["label"], name, _ARMS[name], str(arm["redraws"])] for name, arm in arms.items()),
    )
    if {population_name.casefold(), trial.scenario.models.name.casefold()} & BUILT_IN.keys():
        page.paragraph(CREDIT)
    return page


def _conditions(trial: Trial, population_name: str) -> str:
    scenario = trial.scenario
    safety = _SAFETY[scenario.safety].format(name=scenario.models.name, policy=scenario.policy)
    return (
        f"Patients: {trial.patients:,}, drawn around {population_name} with seed {scenario.seed}, each run for "
        f"{scenario.minutes:g} min. {safety}. DoH had noise of SD {scenario.doh_noise_points:g}; without surgery, "
        f"pressure had uniform noise within {scenario.map_noise_pct:g} % of baseline. The figures are of the "
        "noise-free patient. These are plausible virtual patients, not validated clinical models."
    )


def _headline(arms: Mapping[str, _Figures]) -> list[str]:
    return [name for name in ("ideal", "surgery", "outside", "combined") if name in arms]


def _over(arm: _Figures) -> Cell:
    count = arm["over_limit"]["count"]
    return Cell(f"{count:,} of {arm['patients']:,}", bad=count > 0)


def _safety_row(arm: _Figures) -> list[str | Cell]:
    over, over_s = arm["over_limit"], arm["over_limit_s"]["median"]
    return [
        arm["label"],
        _over(arm),
        f"{over['pct']:.1f} ({_interval(over)})",
        shown(arm["excess_points"]["median"]),
        shown(arm["worst_excess_points"] or None),
        shown(over_s and over_s / 60),
        shown(arm["own_model_fell"] and arm["own_model_fell"]["count"], "{:,}"),
        f"{arm['over_concentration']['count']:,}",
    ]


def _anesthesia_row(arm: _Figures) -> list[str]:
    return [
        arm["label"],
        f"{arm['induced']['count']:,} of {arm['patients']:,}",
        _spread(
            {name: time_s and time_s / 60 for name, time_s in arm["induction_s"].items()}, missing="never"
        ),
        _spread(arm["in_range_pct"], "{:.0f}"),
        shown(arm["mean_in_range_pct"], "{:.0f}"),
        _spread(arm["lowest_doh"], "{:.0f}"),
    ]


def _interval(share: _Figures) -> str:
    return f"{share['low_pct']:.1f} to {share['high_pct']:.{2 if share['high_pct'] < 1 else 1}f}"


def _spread(cuts: _Figures, pattern: str = "{:z.1f}", missing: str = "n/a") -> str:
    low, middle, high = (shown(cuts[name], pattern, missing) for name in ("q1", "median", "q3"))
    return missing if cuts["q1"] is None else f"{middle} ({low} to {high})"
