"""The ledger against hand sums. The drug is 20 mg/mL, and 3,600 mL/h is 1 mL a second."""

import pytest

from tivaguard_device.drivers._interface import Pump
from tivaguard_device.firmware._ledger import Ledger

START_MS = 7000
# Exact in binary, so that a test can sit on a threshold.
STEP_ML = 1 / 64


class Rig:
    """A pump whose every field is set by hand. Its total does not start at zero."""

    def __init__(self, ready=True, step_ml=STEP_ML):
        self.pump = Pump(None, {}, 10)
        self.pump.ready, self.pump.moved_ml, self.pump.resolution_ml = ready, 8.0, step_ml
        self.now_ms = START_MS
        self.ledger = Ledger(self.pump, 20, START_MS)

    def run(self, seconds, **pump):
        """Returns the mL counted meanwhile."""
        vars(self.pump).update(pump)
        before_mg = self.ledger.pumped_mg
        self.now_ms += 1000 * seconds
        self.ledger.tick(self.now_ms)
        return (self.ledger.pumped_mg - before_mg) / 20

    def moved(self, volume_ml):
        """Returns the mL added to the count, and the fault."""
        before_mg = self.ledger.pumped_mg
        self.pump.moved_ml += volume_ml
        fault = self.ledger.reconcile()
        return pytest.approx((self.ledger.pumped_mg - before_mg) / 20), fault


def test_an_idle_pump_gives_nothing():
    rig = Rig(ready=False)
    assert (rig.run(60), rig.moved(0), rig.ledger.take()) == (0, (0, None), (0, 0))
    assert (rig.ledger.total_mg, rig.ledger.volume_ml, rig.ledger.dosed) == (0, 0, False)


def test_each_stretch_counts_at_the_higher_of_the_ceilings_at_its_ends():
    rig = Rig()
    counted_ml = [rig.run(2, ceiling_ml_h=ml_s * 3600) for ml_s in (1, 3, 2, 0, 0)]
    assert counted_ml == pytest.approx([2, 6, 6, 4, 0])


def test_the_least_drug_ends_the_drug_free_state_for_good():
    rig = Rig()
    rig.run(1, ceiling_ml_h=0.1)
    for _ in range(3):
        assert rig.ledger.dosed
        rig.run(1, ceiling_ml_h=0)


def test_drug_is_handed_over_once_and_only_pumped_drug_leaves_the_syringe():
    rig = Rig()
    rig.ledger.volume_ml = 50
    for cycle in (1, 2):
        rig.ledger.add_bolus(30)
        assert rig.ledger.dosed
        rig.ledger.add_bolus(5)
        rig.run(3, ceiling_ml_h=3600)
        assert rig.ledger.take() == pytest.approx((60, 35))
        assert rig.ledger.take() == (0, 0)
        assert (rig.ledger.total_mg, rig.ledger.volume_ml) == pytest.approx((95 * cycle, 50 - 3 * cycle))


@pytest.mark.parametrize(("ready_at_s", "counted_s"), [(99, 10), (4, 4)])
def test_an_old_rate_counts_until_the_pump_times_out_or_is_set_up(ready_at_s, counted_s):
    rig = Rig(ready=False)
    rig.ledger.assume_running(20 * 3600, START_MS + 10_000)
    counted_ml = [rig.run(1, ready=second >= ready_at_s) for second in range(1, 16)]
    assert counted_ml == pytest.approx([1] * counted_s + [0] * (15 - counted_s))
    assert not rig.ledger.dosed


@pytest.mark.parametrize(("moved_ml", "added_ml"), [(0, 0), (1, 0), (1.125, 0.125 + STEP_ML)])
def test_a_total_beyond_the_count_is_added_once_with_a_step_for_rounding(moved_ml, added_ml):
    rig = Rig()
    rig.run(1, ceiling_ml_h=3600)
    assert rig.moved(moved_ml) == (added_ml, None)
    assert rig.moved(0) == (0, None)


@pytest.mark.parametrize(
    ("moved_ml", "fault"), [(0.2, None), (0.21, None), (0.22, "pump-fault"), (5, "pump-fault")]
)
def test_over_a_fifth_of_a_millilitre_and_a_step_is_a_runaway(moved_ml, fault):
    assert Rig().moved(moved_ml) == (moved_ml + STEP_ML, fault)


def test_exactly_the_allowance_is_no_runaway():
    # 0.2 + 0.05 is exactly 0.25 in floating point.
    assert Rig(step_ml=0.05).moved(0.25) == (0.3, None)


def test_an_old_overcount_hides_only_two_steps_and_half_a_second_of_flow():
    rig = Rig()
    rig.run(100, ceiling_ml_h=3600)
    rig.moved(0)
    assert rig.moved(0.5 + 2 * STEP_ML + 0.125) == (0.125 + STEP_ML, None)


def test_drug_counted_during_an_outage_is_not_counted_again_when_the_total_returns():
    rig = Rig(ready=False)
    rig.run(10, ceiling_ml_h=3600)
    rig.moved(0)
    rig.pump.ready = True
    assert rig.moved(10) == (0, None)


@pytest.mark.parametrize(("less_ml", "fault"), [(0, None), (0.001, "pump-stall")])
def test_a_stall_is_under_half_the_flow_less_two_steps_and_half_a_second(less_ml, fault):
    rig = Rig()
    rig.run(3600 / 512, ceiling_ml_h=3600, rate_ml_h=3600)
    assert rig.moved(3600 / 1024 - 2 * STEP_ML - 0.5 - less_ml) == (0, fault)


def test_a_slow_stall_adds_up_despite_earlier_flow_and_each_report_starts_afresh():
    rig = Rig()
    rig.run(100, ceiling_ml_h=36, rate_ml_h=36)
    assert rig.moved(1) == (0, None)
    stalls = []
    for _ in range(16):
        rig.run(1)
        stalls.append(rig.moved(0)[1])
    # Each second falls 0.005 mL short, against an allowance of 0.036.
    assert stalls == ([None] * 7 + ["pump-stall"]) * 2


def test_a_pump_that_is_not_answering_is_not_taken_to_have_stalled():
    rig = Rig()
    rig.run(10, ceiling_ml_h=36, rate_ml_h=36, ready=False)
    assert rig.moved(0) == (0, None)
    rig.pump.ready = True
    assert rig.moved(0) == (0, None)


def test_a_pump_that_agreed_with_the_count_earns_no_allowance():
    rig = Rig()
    rig.run(1, ceiling_ml_h=3600)
    assert rig.moved(1) == (0, None)
    assert rig.moved(0.125) == (0.125 + STEP_ML, None)
