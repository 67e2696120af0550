"""Print the tables of docs/results.md: `cohort`, `targets`, `generated` or `pid`. Each takes a few minutes."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tivaguard import Scenario, Settings, load_models, load_patients, simulate
from tivaguard._parallel import run_all
from tivaguard.simulation._run import cohort_summary
from tivaguard.simulation._signals import random_stream, read_disturbances
from tivaguard.simulation._surgery import draw_surgery

DISTURBANCES = Path(__file__).parents[1] / "tests/data/disturbances.csv"
SYSTEMS = {
    "off": {"safety": "off"},
    "individual": {"safety": "individual"},
    "invariant": {"safety": "invariant"},
    "paper": {"policy": "paper"},
    "robust": {"policy": "robust"},
}


@dataclass(frozen=True)
class Condition:
    """`pressure` is a noise bound in %, or "file", "surgery" or "cuff"."""

    pressure: float | str
    limit_pct: float = 40
    patients: str = "adults-30"
    left_out: bool = False
    doh_noise_points: float = 0
    stimulated: bool = False
    seeds: int = 1


def run_patient(job: tuple[Condition, tuple[str, ...], str]) -> list[list[dict[str, Any]]]:
    """One patient's summaries, by system and seed. They share a bundle."""
    condition, systems, name = job
    patient, models = load_patients(condition.patients)[name], load_models(condition.patients)
    if condition.left_out:
        models = replace(models, models=tuple(model for model in models.models if model.id != name))
    base = Scenario(
        models=models,
        settings=Settings(limit_pct=condition.limit_pct),
        map_noise_pct=0 if isinstance(condition.pressure, str) else condition.pressure,
        doh_noise_points=condition.doh_noise_points,
    )

    def run(system: str, seed: int) -> dict[str, Any]:
        cuff_s = 180 if condition.pressure == "cuff" else None
        surgery = draw_surgery(random_stream(seed, name, "surgery"), 360, 5, cuff_s=cuff_s)
        map_pct = surgery.map_pct if isinstance(condition.pressure, str) else None
        if condition.pressure == "file":
            map_pct = read_disturbances(DISTURBANCES, [name], base)[name]
        options: dict[str, Any] = {"seed": seed, **SYSTEMS[system]}
        doh_points = surgery.doh_points if condition.stimulated else None
        scenario = replace(base, **options)
        return simulate(
            patient, scenario, map_disturbance_pct=map_pct, doh_disturbance_points=doh_points
        ).summary()

    return [[run(system, seed) for seed in range(condition.seeds)] for system in systems]


def summaries(condition: Condition, systems: tuple[str, ...]) -> list[list[dict[str, Any]]]:
    jobs = [(condition, systems, name) for name in load_patients(condition.patients)]
    results = list(run_all(run_patient, jobs, label="Patients"))
    return [[entry for result in results for entry in result[index]] for index in range(len(systems))]


def print_rows(rows: dict[str, Condition], systems: tuple[str, ...]) -> None:
    for label, condition in rows.items():
        cells = []
        for entries in summaries(condition, systems):
            cohort = cohort_summary(entries)
            over = (
                f", **{cohort['over_limit'] / condition.seeds:g} over, worst {cohort['peak_drop_pct']:.1f}**"
            )
            cell = f"{cohort['induced'] / condition.seeds:g} / {cohort['in_range_pct']:.1f}"
            cells.append(cell + over * bool(cohort["over_limit"]))
            if condition.seeds > 1:
                far = np.sum([entry["peak_drop_pct"] > condition.limit_pct + 2 for entry in entries])
                cells[-1] += f" ({far / condition.seeds:g} by over 2)" * bool(far)
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def print_pid() -> None:
    noisy = Condition(0, doh_noise_points=3, seeds=5)
    for label, condition in (
        ("None", Condition(0)),
        ("Noise", noisy),
        ("Both", replace(noisy, stimulated=True)),
    ):
        cohort = cohort_summary(summaries(condition, ("off",))[0])
        figures = cohort["median_induction_s"] / 60, cohort["in_range_pct"], cohort["lowest_doh"]
        print(f"| {label} | {' | '.join(f'{figure:.1f}' for figure in figures)} |", flush=True)


TABLES = {
    "cohort": lambda: print_rows(
        {"oldest-10, 30": Condition(5, 30, "oldest-10")}
        | {f"adults-30, {limit}": Condition(5, limit) for limit in (50, 40, 30)},
        tuple(SYSTEMS),
    ),
    "targets": lambda: print_rows(
        {
            "The file": Condition("file"),
            "The file, own model left out": Condition("file", left_out=True),
            "Noise 5 %": Condition(5),
            "Noise 15 %": Condition(15),
        },
        ("paper", "robust"),
    ),
    "generated": lambda: print_rows(
        {"Arterial line": Condition("surgery", seeds=10), "Cuff every 3 min": Condition("cuff", seeds=10)},
        ("paper", "robust"),
    ),
    "pid": print_pid,
}

if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in TABLES:
        sys.exit(__doc__)
    TABLES[sys.argv[1]]()
