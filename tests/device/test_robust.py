"""The robust policy against docs/falsification.md. Model 0 is the patient's own; the rise is what hides it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import small_bundle
from tivaguard_device.control._robust import CONFIRM_S, CREEP_PCT_S, MARGIN_PCT, QUIET_PCT, RobustFalsifier

BUNDLE = small_bundle(limit_pct=40)
TIMES_S = np.arange(480) * 5.0
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def watch(true_pct, rise_pct, scatter_pct=0.0):
    """Each model's scale at each sample. The others predict 1.6, 1.25 and 0.2 times the true drop."""
    policy, scales = RobustFalsifier(BUNDLE), []
    for drop, rise in zip(true_pct, rise_pct, strict=True):
        policy.update(
            drop * np.array([1, 1.6, 1.25, 0.2]), None if np.isnan(rise) else drop - rise, scatter_pct, False
        )
        assert policy.standing == [scale == 1 for scale in policy.scales]
        assert all(reason for _, _, reason in policy.changes)
        scales.append(policy.scales.copy())
    return np.array(scales)


def induction(peak_pct=30, lag_s=90):
    return peak_pct * -np.expm1(-TIMES_S / lag_s)


def surge(start_s, size_pct, decay_s, plateau_s=0):
    return size_pct * (start_s <= TIMES_S) * np.exp(-np.maximum(TIMES_S - start_s - plateau_s, 0) / decay_s)


def unseen_s(true_pct, rise_pct):
    """The documented condition, coded apart: the most time that the rise spends hidden since it was last small."""
    drop = envelope = rise = earlier = total = most = 0.0
    for true, now in zip(true_pct, rise_pct, strict=True):
        rise += (now - rise) * -np.expm1(-5 / 20)
        drop += (true - drop) * -np.expm1(-5 / 20)
        earlier += (rise - earlier) * -np.expm1(-5 / 60)
        envelope = max(drop - rise, envelope - CREEP_PCT_S * 5)
        under_envelope = drop - envelope
        hidden = (
            rise - under_envelope < QUIET_PCT and under_envelope - 5 * max(0, earlier - rise) > MARGIN_PCT
        )
        total = total + 5 * hidden if under_envelope > MARGIN_PCT else 0
        most = max(most, total)
    return most


@seeded
@given(seed=st.integers(0, 2**32), peak_pct=st.floats(5, 50), lag_s=st.floats(30, 900))
def test_the_own_model_falls_exactly_when_the_rise_stays_hidden(seed, peak_pct, lag_s):
    rng = np.random.default_rng(seed)
    rise_pct = sum(surge(rng.uniform(0, 2000), rng.uniform(0, 14), rng.uniform(30, 3000)) for _ in range(2))
    true_pct = induction(peak_pct, lag_s)
    assert (watch(true_pct, rise_pct)[:, 0] > 1).any() == (unseen_s(true_pct, rise_pct) >= CONFIRM_S)


@seeded
@given(seed=st.integers(0, 2**32), missing=st.floats(0, 0.98), scatter_pct=st.floats(0, 17))
def test_it_stays_while_pressure_is_never_above_it_by_more_than_the_margin(seed, missing, scatter_pct):
    rng = np.random.default_rng(seed)
    rise_pct = np.repeat(rng.choice([MARGIN_PCT - 1e-6, 0, -20], 48), 10)
    rise_pct[rng.random(480) < missing] = np.nan
    assert (watch(induction(), rise_pct, scatter_pct)[:, 0] == 1).all()


@seeded
@given(
    size_pct=st.floats(17, 80),
    plateau_s=st.floats(0, 240),
    decay_s=st.floats(20, 300),
    start_s=st.floats(400, 900),
)
def test_it_stays_through_a_surge_of_any_size_once_the_drop_has_been_seen(
    size_pct, plateau_s, decay_s, start_s
):
    assert (watch(induction(), surge(start_s, size_pct, decay_s, plateau_s))[:, 0] == 1).all()


def test_a_lasting_rise_defeats_it_by_no_more_than_the_rise_and_only_while_it_lasts():
    scales = watch(induction(), 12.0 * (TIMES_S < 1500))[:, 0]
    # This model's Ce limit at 40 % and at 40 + 12 - 5.5 %, from its Hill curve.
    assert 1.15 < scales.max() <= ((46.5 / 53.5) / (40 / 60)) ** (1 / 1.4) * 1.001
    assert (scales[TIMES_S > 1520] == 1).all()


@pytest.mark.parametrize("every", [1, 36])
def test_models_are_released_by_as_much_as_they_over_predict(every):
    rise_pct = np.where(np.arange(480) % every == every - 1, 0.0, np.nan)
    own, far, near, under = watch(induction(), rise_pct)[-1]
    assert own == under == 1
    assert far == pytest.approx(1 + (18 - MARGIN_PCT) / 40)
    assert 1 < near < far


def test_readings_after_long_silences_count_for_one_sample_each():
    rise_pct = np.where(np.arange(480) % 60 == 59, 0.0, np.nan)
    assert (watch(induction(), rise_pct)[:240] == 1).all()


@pytest.mark.parametrize("artifact_pct", [120, -45])
def test_a_flush_or_a_zeroing_changes_nothing(artifact_pct):
    rise_pct = artifact_pct * ((TIMES_S >= 1000) & (TIMES_S < 1025))
    assert np.allclose(watch(induction(), rise_pct), watch(induction(), np.zeros(480)), atol=1e-3)


def test_the_closest_model_stands_when_all_over_predict():
    policy = RobustFalsifier(BUNDLE)
    changes = []
    for sample in range(200):
        policy.update(np.array([40, 30, 20, 25.0] if sample < 100 else [40, 30, 28, 25.0]), 0.0, 0.0, False)
        changes += policy.changes
    assert policy.standing == [False, False, False, True]
    assert ("tolerant", True, "closest-model") in changes
