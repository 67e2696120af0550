"""Draw patients from a seed, and see how the guarantee degrades when its assumptions fail.

  tivaguard trial --patients 1000 --limit 40 --out trial

Patients are dealt in turn to these arms:
  ideal               in the model set, with population PK and bounded noise
  surgery             the same, with stimulation and gaps in the pressure line
  outside             a pressure model that is not in the set
  pk25, pk50, pk100   PK off by that percentage of the published spread
  combined            surgery, outside and pk100 at once

Writes report.html, summary.json and patients.csv. The result does not depend on --jobs or --scheduler.
"""

import argparse
from pathlib import Path

from tivaguard.cli._options import add_safety, add_settings, case_values, number, path
from tivaguard.cli._terminal import say
from tivaguard.export._case import case_settings
from tivaguard.files._output import check_destination, write_files
from tivaguard.models._sets import load_models, load_patients
from tivaguard.reports._trial import FILES, arm_lines, trial_files
from tivaguard.simulation._scenario import Scenario
from tivaguard.trial._design import ARMS, Trial
from tivaguard.trial._tally import run_trial

_SCENARIO = ("minutes", "seed", "safety", "policy", "feedback", "map_noise_pct", "doh_noise_points")


def _count(text: str) -> float:
    """Every other command takes a set here."""
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError("give how many to draw; a set goes to --population") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=path,
        default="tivaguard-trial",
        metavar="DIR",
        help="for the results (default %(default)s)",
    )
    add("--patients", type=_count, default=1000, metavar="N", help="how many, in all arms (default 1000)")
    add("--arm", action="append", choices=ARMS, metavar="ARM", help="only this arm; may be repeated")
    add(
        "--population", default="adults-30", metavar="SET", help="patients to draw around (default adults-30)"
    )
    add("--seed", type=number, metavar="N", help="decides every draw (default 0)")
    add("--case", type=path, metavar="CASE.toml", help="take settings and PID tuning from a case file")
    add("--minutes", type=number, metavar="N", help="length of each case (default 30)")
    add_safety(parser)
    add = parser.add_argument_group("monitors").add_argument
    noise = "uniform, in %% of baseline, in arms without surgery (default 5)"
    add("--map-noise", dest="map_noise_pct", type=number, default=5, metavar="PCT", help=noise)
    add(
        "--doh-noise",
        dest="doh_noise_points",
        type=number,
        default=3,
        metavar="POINTS",
        help="SD (default 3)",
    )
    add = parser.add_argument_group("where to run").add_mutually_exclusive_group().add_argument
    add("--jobs", type=number, metavar="N", help="processes (default one a core)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, like tcp://HOST:8786")
    add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    values = case_values(arguments)
    options = {key: value for key in _SCENARIO if (value := getattr(arguments, key)) is not None}
    scenario = Scenario(models=load_models(values["models"]), settings=case_settings(values), **options)
    population = tuple(load_patients(arguments.population).values())
    trial = Trial(scenario, population, arguments.patients, tuple(arguments.arm or ARMS))
    inputs = [arguments.population, values["models"], arguments.case]
    check_destination(arguments.out, folder=True)
    for name in FILES:
        check_destination(arguments.out / name, folder=False, inputs=inputs)

    tally = run_trial(trial, jobs=arguments.jobs, scheduler=arguments.scheduler)
    files = trial_files(trial, tally, Path(arguments.population).name)
    write_files({arguments.out / name: content for name, content in files.items()}, inputs)
    for line in (*arm_lines(tally), f"Report: {arguments.out / 'report.html'}"):
        say(line)
    return 0
