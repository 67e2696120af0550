"""The guarantee, judged by the simulated patient's true state at every second."""

import numpy as np
import pytest
from scipy.linalg import expm

from support import PATIENTS, hostile, slopes_per_s, small_bundle
from tivaguard import Scenario, Settings, simulate
from tivaguard_device import Controller

LIMITS_PCT = (30, 40, 50)
HOSTILE = ("full-rate", "bang-bang", "random")


def noisy(limit_pct, **options):
    return Scenario(settings=Settings(limit_pct=limit_pct), policy="paper", map_noise_pct=17, **options)


def run_blind(name, limit_pct, kind, minutes=30):
    """Only the guard protects this patient: no pressure readings, no blend, no more sensitive model."""
    scenario = Scenario(
        settings=Settings(limit_pct=limit_pct), safety="individual", blend=False, minutes=minutes
    )
    no_readings = np.full(minutes * 12, np.nan)
    return simulate(PATIENTS[name], scenario, map_disturbance_pct=no_readings, performance=hostile(kind))


def assert_safe(run):
    assert run.truth["drop_pct"].max() <= run.scenario.settings.limit_pct
    assert run.truth["cp_mg_l"].max() <= 10
    own = run.model_ids.index(run.patient.id)
    assert all(decision.standing[own] for decision in run.decisions)


def assert_near_a_bound(run):
    """Giving no drug would pass `assert_safe` too."""
    drop_share = run.truth["drop_pct"].max() / run.scenario.settings.limit_pct
    assert max(drop_share, run.truth["cp_mg_l"].max() / 10) > 0.95


@pytest.mark.parametrize("limit_pct", LIMITS_PCT)
@pytest.mark.parametrize("name", PATIENTS)
def test_no_controller_breaks_a_bound_under_noise(name, limit_pct):
    # One test for all four, so that a parallel run compiles each bundle once.
    runs = [simulate(PATIENTS[name], noisy(limit_pct))]
    for seed, kind in enumerate(HOSTILE, 1):
        scenario = noisy(limit_pct, seed=seed, blend=kind == "random")
        runs.append(simulate(PATIENTS[name], scenario, performance=hostile(kind)))
    for run in runs:
        assert_safe(run)
        assert run.truth["cp_mg_l"].max() > 1


@pytest.mark.parametrize("limit_pct", LIMITS_PCT)
@pytest.mark.parametrize("index", range(len(PATIENTS)))
def test_the_guard_alone_holds_the_limit_without_pressure_readings(index, limit_pct):
    run = run_blind(list(PATIENTS)[index], limit_pct, HOSTILE[(index + limit_pct // 10) % 3])
    assert not any("pressure-low" in decision.alarms for decision in run.decisions)
    assert_safe(run)
    assert_near_a_bound(run)


@pytest.mark.parametrize("name", ["p01", "p05", "p22"])
def test_worst_case_feedback_is_safe(name):
    scenario = noisy(30, feedback="worst-case", blend=False)
    assert_safe(simulate(PATIENTS[name], scenario, performance=hostile("full-rate")))


def test_the_float32_fixture_reaches_every_array(float32):
    controller = Controller(small_bundle(), 100)
    for _ in range(5):
        controller.step(2.0, 90, 95)
    predictor, guard = controller._predictor, controller._guard
    arrays = [
        *predictor._queue,
        guard.loads(predictor.state),
        guard._peak_ce_mg_l(predictor.state),
    ]
    for part in (predictor, predictor._sample, guard):
        arrays += [value for value in vars(part).values() if isinstance(value, np.ndarray)]
    assert {array.dtype for array in arrays} == {np.dtype("float32")}


@pytest.mark.parametrize(("name", "limit_pct", "kind"), [("p01", 30, None), ("p05", 40, "random")])
def test_twelve_hours_on_float32(float32, name, limit_pct, kind):
    run = simulate(PATIENTS[name], noisy(limit_pct, minutes=720), performance=kind and hostile(kind))
    assert_safe(run)
    assert_near_a_bound(run)
    own = run.model_ids.index(name)
    predicted_pct = [decision.predicted_drop_pct[own] for decision in run.decisions]
    np.testing.assert_allclose(predicted_pct, run.trace["true_drop_pct"], atol=0.01)


@pytest.mark.parametrize(
    ("name", "limit_pct", "kind"),
    [("p01", 50, "full-rate"), ("p19", 30, "bang-bang"), ("p30", 50, "full-rate")],
)
def test_twelve_hours_on_float32_without_pressure_readings(float32, name, limit_pct, kind):
    run = run_blind(name, limit_pct, kind, minutes=720)
    assert_safe(run)
    assert_near_a_bound(run)


@pytest.mark.parametrize("kind", HOSTILE)
@pytest.mark.parametrize("name", ["p01", "p05", "p19", "p30"])
def test_the_board_may_die_at_any_sample(name, kind):
    run = run_blind(name, 30, kind, minutes=15)
    patient, settings = run.patient, run.scenario.settings
    flows = np.zeros((5, 5))  # Cp, C2, C3, Ce, rate
    for column, unit in enumerate(np.eye(5)):
        flows[:4, column] = slopes_per_s(unit[:4], unit[4], [patient.pressure.ke0_per_min], patient.patient)
    second, sample = expm(flows), expm(flows * settings.sample_s)

    state, deaths = np.zeros(5), []
    for rate_mg_h in run.trace["propofol_mg_h"]:
        deaths.append(np.append(state[:4], rate_mg_h))
        state = sample @ deaths[-1]
    states, peaks = np.array(deaths).T, np.zeros(5)
    for elapsed_s in range(1800):
        if elapsed_s == settings.sample_s + settings.pump_timeout_s:
            states[4] = 0
        states = second @ states
        peaks = np.maximum(peaks, states.max(axis=1))
    assert peaks[0] <= 10
    assert patient.pressure.drop_pct(peaks[3]) <= 30


@pytest.mark.parametrize("limit_pct", LIMITS_PCT)
def test_with_safety_off_the_pid_breaks_the_limit(limit_pct):
    settings = Settings(limit_pct=limit_pct)
    off, on = (simulate(PATIENTS["p03"], Scenario(settings=settings, safety=s)) for s in ("off", "invariant"))
    assert off.truth["drop_pct"].max() > limit_pct + 1
    assert off.summary()["over_limit"]
    assert_safe(on)


@pytest.mark.parametrize("limit_pct", LIMITS_PCT)
def test_the_blend_costs_at_most_one_point_of_mean_doh(limit_pct):
    def cost_points(name, safety):
        options = {"settings": Settings(limit_pct=limit_pct), "safety": safety}
        blended, alone = (simulate(PATIENTS[name], Scenario(blend=on, **options)) for on in (True, False))
        assert not alone.trace["blend"].any()
        return blended.truth["doh"].mean() - alone.truth["doh"].mean()

    names = list(PATIENTS)[::6]
    assert 0 < max(cost_points(name, "invariant") for name in names) <= 1
    # A little less drug can delay a model's fall, so with falsification one patient may lose more.
    assert 0 < np.mean([cost_points(name, "falsified") for name in names]) <= 1
