"""Print the cohort table of docs/results.md. Takes a few minutes."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tivaguard import Scenario, Settings, load_models, load_patients, simulate
from tivaguard.simulation._run import cohort_summary
from tivaguard.simulation._signals import read_disturbances

DISTURBANCES = Path(__file__).parents[1] / "tests/data/disturbances.csv"
# The set, the MAP noise (None for the disturbance file) and the limit.
ROWS = [("oldest-10", 5, 30), *(("adults-30", 5, limit) for limit in (50, 40, 30))]
COLUMNS = [
    ("off", "paper"),
    ("individual", "paper"),
    ("invariant", "paper"),
    ("falsified", "paper"),
    ("falsified", "robust"),
]


def table_row(name: str, noise_pct: float | None, limit_pct: float) -> str:
    patients = load_patients(name)
    cells = [name, "disturbances" if noise_pct is None else f"noise {noise_pct} %", str(limit_pct)]
    for safety, policy in COLUMNS:
        scenario = Scenario(
            models=load_models(name),
            settings=Settings(limit_pct=limit_pct),
            safety=safety,
            policy=policy,
            map_noise_pct=noise_pct or 0,
        )
        errors = read_disturbances(DISTURBANCES, patients, scenario) if noise_pct is None else {}
        runs = [simulate(one, scenario, map_disturbance_pct=errors.get(one.id)) for one in patients.values()]
        cohort = cohort_summary([run.summary() for run in runs])
        over = f", **{cohort['over_limit']} over, worst {cohort['peak_drop_pct']:.1f}**"
        cells.append(
            f"{cohort['induced']} / {cohort['in_range_pct']:.0f}" + over * bool(cohort["over_limit"])
        )
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = [*ROWS, ("adults-30", 15, 40), ("adults-30", None, 40)]
        for line in pool.map(table_row, *zip(*rows, strict=True)):
            print(line, flush=True)
