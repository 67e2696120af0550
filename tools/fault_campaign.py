"""Run the whole firmware through many cases with random faults and pumps: the long form of tests/test_faults.py.

    python tools/fault_campaign.py --cases 300

Exits with 1 if any case breaks a promise. `--first N --cases 1` repeats case N.
"""

import argparse
import random
import sys

from tivaguard import Settings, compile_bundle, load_models, load_patients
from tivaguard._parallel import run_all
from tivaguard.emulation._campaign import Audit, audit_case, draw_faults
from tivaguard.emulation._faults import KINDS
from tivaguard.emulation._pump import Quirks
from tivaguard.emulation._rig import Rig
from tivaguard.models._effects import ModelSet

SECONDS = 600
FULL_RATE_MG_H = 6000


def bundle_for(name: str, limit_pct: int, alone: bool) -> tuple[bytes, int]:
    """With only the patient's own model, the guard has no slack from the others to hide a mistake in."""
    patient = load_patients()[name]
    models = ModelSet(name, patient.pk, (patient.pressure,)) if alone else load_models()
    own_model = [model.id for model in models.models].index(name)
    return compile_bundle(patient.patient, models, Settings(limit_pct=limit_pct)), own_model


def run_one(seed: int) -> Audit:
    rng = random.Random(seed)
    patient = rng.choice(list(load_patients().values()))
    bundle, own_model = bundle_for(patient.id, rng.choice((20, 30)), alone=rng.random() < 0.8)
    config = {"policy": rng.choice(("robust", "paper"))}
    if rng.random() < 0.2:
        config |= {"doh_source": "forwarded", "map_source": "forwarded"}
    faults = draw_faults(rng, SECONDS, KINDS[seed % len(KINDS)])
    with Rig(patient, bundle, config, seed=seed, quirks=Quirks.draw(rng)) as rig:
        return audit_case(rig, SECONDS, faults, own_model, rng.choice((None, FULL_RATE_MG_H)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.cases)
    audits = list(run_all(run_one, seeds, label="cases", jobs=arguments.jobs))
    for seed, audit in zip(seeds, audits, strict=True):
        for breach in audit.breaches:
            print(f"case {seed}: {breach}")
    summaries = [audit.outcome.summary for audit in audits]
    margins_pct = [summary["limit_pct"] - summary["peak_drop_pct"] for summary in summaries]
    failed = sum(bool(audit.breaches) for audit in audits)
    print(
        f"{len(audits)} cases, {sum(len(summary['faults']) for summary in summaries)} faults, {failed} failed"
    )
    print(f"{sum(summary['reboots'] for summary in summaries)} reboots")
    print(f"{sum(audit.states_checked for audit in audits)} states after a reset compared with the truth")
    print(f"{sum(margin < 2 for margin in margins_pct)} came within 2 points of the limit")
    print(f"least margin: {min(margins_pct):.2f} points")
    for kind in KINDS:
        if delays_s := [delay for audit in audits for name, delay in audit.delays_s if name == kind]:
            print(f"{kind}: {len(delays_s)} announced, within {max(delays_s):.1f} s")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
