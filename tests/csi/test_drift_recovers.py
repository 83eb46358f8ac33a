"""What widens the balls of measured channels must not keep itself going."""

import numpy as np
import pytest

from isaccd.csi.balls import snapshot_band
from isaccd.csi.drift import Drift, DriftSettings
from isaccd.csi.measured import make_measured
from isaccd.model import Geometry, ideal_stack
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.hardware.pilots import Pilots

STACK = ideal_stack(Geometry())
PATTERN = STACK.pattern(np.random.default_rng(0).integers(8, size=STACK.shape))
WORLD = make_multipath_world(Geometry(), seed=1).walking(0.02)
INTERVAL_S, LEASE_S = 0.04, 0.5
TERMS = DriftSettings(LEASE_S, STACK.geometry.wavelength_m, 0.999, 2e6)


def measure(turn, world=WORLD):
    return Pilots(2e6, 8).measure(world, PATTERN, turn * INTERVAL_S, np.random.default_rng(turn))


def follow(drift, turn, fields=None):
    return drift.follow(make_measured(**fields or measure(turn)), turn * INTERVAL_S, TERMS)


def test_solves_that_fail_slowly_do_not_lengthen_the_life():
    drift = Drift()
    for turn in range(10):
        healthy = follow(drift, turn)
        drift.pace.answered(0.005)
    for turn in range(10, 70, 4):
        prediction = follow(drift, turn)
        assert not prediction.behind
        assert prediction.validity_s == pytest.approx(healthy.validity_s, rel=0.2)
        drift.pace.answered(0.125, failed_s=0.12)
        assert follow(drift, turn + 3).behind
    assert drift.pace.interval_s == pytest.approx(INTERVAL_S)


def test_solves_that_succeed_slowly_do():
    drift = Drift()
    for turn in range(0, 30, 3):
        prediction = follow(drift, turn)
        drift.pace.answered(0.12)
    assert not prediction.behind
    assert prediction.validity_s > 3 * INTERVAL_S + 0.12


def test_a_wild_sample_is_forgotten_as_soon_as_any_other_jump():
    standing = WORLD.walking(0.0)
    drifts = []
    for factor in (1e3, 1e12):
        drift, wild = Drift(), measure(1, standing)
        wild["users"] *= factor
        follow(drift, 0, measure(0, standing))
        follow(drift, 1, wild)
        drifts.append([follow(drift, turn, measure(turn, standing)).drift for turn in range(2, 150)])
    assert drifts[0][-1] == pytest.approx(drifts[1][-1], rel=0.01)
    assert drifts[1][-1] < 0.1


@pytest.mark.filterwarnings("error")
def test_a_wild_subband_between_two_equal_ones_does_not_overflow():
    users = np.full((3, 1, 2), 1e-3j)
    users[1, 0, 1] = 1e10
    parties = make_measured(users, [1e-10], np.zeros((3, 0, 2, 2)), [])
    assert np.isfinite(snapshot_band(parties, PATTERN, 0.999, 1e6).h_radius).all()


@pytest.mark.filterwarnings("error")
def test_measurements_of_one_instant_show_no_speed_and_spoil_nothing():
    drift, undisturbed = Drift(), Drift()
    for seed, jitter_s in enumerate((0.0, 2e-7, 0.0)):
        fields = Pilots(2e6, 8).measure(WORLD, PATTERN, 0.0, np.random.default_rng(100 + seed))
        prediction = drift.follow(make_measured(**fields), jitter_s, TERMS)
        assert not prediction.known or prediction.validity_s <= 2e-7
    follow(undisturbed, 0)
    for turn in range(1, 12):
        prediction, expected = follow(drift, turn), follow(undisturbed, turn)
    assert prediction.known and prediction.speed == pytest.approx(expected.speed, rel=0.15)
    assert drift.travel == pytest.approx(undisturbed.travel, rel=0.2) and drift.travel > 0


def test_a_few_slow_answers_are_forgotten_while_none_is_tried():
    drift = Drift()
    for turn in range(12):
        slow = follow(drift, turn)
        drift.pace.answered(0.3)
    later = [follow(drift, turn) for turn in range(12, 58)][-1]
    assert slow.validity_s > 0.3 and drift.pace.latency_s < 0.01
    assert later.drift < slow.drift / 2
