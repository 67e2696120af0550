"""How near `tivaguard fit` comes to the true largest fall, on synthetic recordings with artifacts.

python tools/benchmark_fit.py [--patients N] [--seed N] [--restless] [--without COLUMN]...
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from synthetic_recordings import draw_cohort, save

from tivaguard import load_patients


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=300)
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--without", action="append", default=[], help="leave this column out of the files")
    parser.add_argument("--restless", action="store_true", help="pressure wanders and surges throughout")
    given = parser.parse_args()
    cohort = draw_cohort(given.patients, given.seed, restless=given.restless)
    for case in cohort:
        for column in given.without:
            del case.columns[column]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        words = [*save(cohort, folder), "--subjects", folder / "subjects.csv", "-o", folder / "models.csv"]
        started = time.perf_counter()
        command = [sys.executable, "-m", "tivaguard", "fit", *map(str, words)]
        warnings = subprocess.run(command, check=True, capture_output=True, text=True).stderr
        print(f"{(time.perf_counter() - started) / len(cohort):.2f} s a recording, with the report")
        fitted = load_patients(folder / "models.csv")
    cohort = [case for case in cohort if case.patient.id in fitted]
    errors = np.array(
        [case.peak_drop_pct(fitted[case.patient.id]) - case.peak_drop_pct(case.patient) for case in cohort]
    )
    missed = np.abs(errors) > 5
    warned = np.array([f" {case.patient.id}:" in warnings for case in cohort])
    print(f"{np.sum(~missed)} of {given.patients} within 5 points; {len(cohort)} were fitted")
    print(
        f"fitted less true: median {np.median(errors):+.1f}, from {errors.min():+.1f} to {errors.max():+.1f}"
    )
    print(
        f"warned: {np.sum(warned & missed)} of the {missed.sum()} misses, {np.sum(warned & ~missed)} of the rest"
    )


if __name__ == "__main__":
    main()
