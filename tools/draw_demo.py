"""Redraw the README's picture from the demo."""

from pathlib import Path

from tivaguard import load_patients, simulate
from tivaguard.cli._demo import PATIENT_ID, demo_scenario
from tivaguard.reports._case import draw_case
from tivaguard.reports._page import drawing
from tivaguard.reports._simulation import case_view

if __name__ == "__main__":
    run = simulate(load_patients()[PATIENT_ID], demo_scenario())
    with drawing(10, 6) as figure:
        draw_case(figure, case_view(run))
        figure.savefig(Path(__file__).parents[1] / "docs/demo.png", dpi=90, bbox_inches="tight")
