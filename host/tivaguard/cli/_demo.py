"""Compile kernels for a patient whose pressure limit binds, close the loop, and leave a report."""

import argparse
from dataclasses import replace

from tivaguard.cli._options import path
from tivaguard.cli._terminal import say
from tivaguard.export._bundle import compile_bundle
from tivaguard.export._settings import Settings
from tivaguard.files._output import check_destination, write_files
from tivaguard.models._sets import load_patients
from tivaguard.reports._simulation import simulation_files
from tivaguard.simulation._loop import simulate
from tivaguard.simulation._scenario import RUNTIMES, Scenario

PATIENT_ID = "p05"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=path,
        default="tivaguard-demo",
        metavar="DIR",
        help="folder for the results (default %(default)s)",
    )
    parser.add_argument(
        "--runtime",
        choices=RUNTIMES,
        default="cpython",
        help="what runs the device's files (default cpython); micropython needs Node.js and, once, npm",
    )


def demo_scenario(runtime: str = "cpython") -> Scenario:
    return Scenario(settings=Settings(limit_pct=35), map_noise_pct=5, doh_noise_points=1, runtime=runtime)


def run(arguments: argparse.Namespace) -> int:
    check_destination(arguments.out, folder=True)
    patient, scenario = load_patients()[PATIENT_ID], demo_scenario(arguments.runtime)
    limit_pct, count = scenario.settings.limit_pct, len(scenario.models.models)
    bundle = compile_bundle(patient.patient, scenario.models, scenario.settings)
    guarded = simulate(patient, scenario)
    free = simulate(patient, replace(scenario, safety="off", runtime="cpython")).summary()
    files: dict[str, bytes | str] = {"patient.cbor": bundle, **simulation_files([guarded])}
    write_files({arguments.out / name: content for name, content in files.items()})

    result = guarded.summary()
    runtime = RUNTIMES[arguments.runtime]
    say(f"Patient {patient.id}: {patient.patient}. Pressure may fall by {limit_pct:g} % at most.")
    say(f"Compiled {count} kernels and closed the loop for {scenario.minutes:g} min on {runtime}.")
    say(f"  PID alone:       pressure fell {free['peak_drop_pct']:.1f} %")
    say(f"  With tivaguard:  pressure fell {result['peak_drop_pct']:.1f} %")
    say(f"  Depth of hypnosis was within 40-60 for {result['in_range_pct']:.0f} % of minutes 10-30.")
    say(f"  {result['models_standing']} of {count} models still stood at the end.")
    say(f"Report: {arguments.out / 'report.html'}")
    say("A simulation. Not a medical device.")
    return int(result["over_limit"])
