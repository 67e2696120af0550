import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import SMALL_MODELS, slopes_per_s, small_bundle
from tivaguard_device.control._predictor import Predictor


def expected_drop_pct(model, ce_mg_l):
    odds = (max(ce_mg_l, 0) / model.ec50_mg_l) ** model.hill
    return model.emax_pct * odds / (1 + odds) + model.gain_pct_l_mg * ce_mg_l


@pytest.mark.parametrize("sample_s", [1, 5, 7, 60])
def test_predictions_match_an_ode_solver(sample_s):
    predictor = Predictor(small_bundle(sample_s=sample_s))
    ke0_per_min = [model.ke0_per_min for model in SMALL_MODELS]
    rng = np.random.default_rng(sample_s)
    state, pieces = np.zeros(7), []
    for sample, rate_mg_h in enumerate(rng.uniform(0, 3000, 60) * rng.integers(0, 2, 60)):
        now_s = (sample + 1) * sample_s
        solved = solve_ivp(
            lambda _, x, rate_mg_h=rate_mg_h: slopes_per_s(x, rate_mg_h, ke0_per_min),
            (now_s - sample_s, now_s),
            state,
            rtol=1e-10,
            atol=1e-12,
            dense_output=True,
        )
        state = solved.y[:, -1]
        pieces.append(solved.sol)
        predictor.advance(rate_mg_h * sample_s / 3600)

        expected_pct = []
        for index, model in enumerate(SMALL_MODELS):
            then_s = max(0, now_s - model.delay_s)
            piece = pieces[min(sample, int(then_s // sample_s))]
            expected_pct.append(expected_drop_pct(model, piece(then_s)[3 + index]))
        np.testing.assert_allclose(predictor.state, state, rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(predictor.drops_pct(), expected_pct, rtol=1e-5, atol=1e-7)
    assert min(expected_pct) > 0


def test_no_drug_predicts_no_drop():
    predictor = Predictor(small_bundle())
    predictor.advance(0.0)
    assert predictor.drops_pct().tolist() == [0, 0, 0, 0]
