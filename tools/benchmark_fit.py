"""How near `tivaguard fit` comes to the true largest fall, on synthetic recordings with artifacts.

python tools/benchmark_fit.py [--patients N] [--seed N] [--without COLUMN]...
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
    parser.add_argument("--patients", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--without", action="append", default=[], help="leave this column out of the files")
    given = parser.parse_args()
    cohort = draw_cohort(given.patients, given.seed)
    for case in cohort:
        for column in given.without:
            del case.columns[column]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        words = [*save(cohort, folder), "--subjects", folder / "subjects.csv", "-o", folder / "models.csv"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "tivaguard", "fit", *words], check=True)
        print(f"{(time.perf_counter() - started) / len(cohort):.2f} s a recording, with the report")
        fitted = load_patients(folder / "models.csv")
    for label, minutes in (("first 30 min", 30), ("whole recording", np.inf)):
        errors = np.array(
            [
                case.peak_drop_pct(fitted[case.patient.id], minutes)
                - case.peak_drop_pct(case.patient, minutes)
                for case in cohort
                if case.patient.id in fitted
            ]
        )
        print(
            f"{label}: {np.sum(np.abs(errors) <= 5)} of {len(cohort)} within 5 points; fitted less true: "
            f"median {np.median(errors):+.1f}, from {errors.min():+.1f} to {errors.max():+.1f}"
        )


if __name__ == "__main__":
    main()
