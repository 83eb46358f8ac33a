"""The test for new phases on the chains. benchmarks/chains.py counts its verdicts over more scenes."""

import copy

import numpy as np
import pytest
from measured_scene import GEOMETRY, STREET, true_pattern

from isaccd.optimizer.learning.chains import SLOW_DRIFT, ChainWatch, NoisyChannels, turn_between
from isaccd.optimizer.learning.observations import Observation, chain_turns
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.hardware.pilots import Pilots

CONFIDENCE, INTERVAL_S = 0.999, 0.04
TEN_DEGREES = np.radians(10) * np.eye(6)


def users(rng, angles=0.0, world=STREET, at=0.0, snr_db=35):
    fields = Pilots(1e6, 4, snr_db, "tracks").measure(world, true_pattern(), at, rng)
    return NoisyChannels(fields["users"] * np.exp(1j * angles), fields["user_noise"])


def half_spread(angles):
    return np.ptp(np.angle(np.exp(1j * angles) * np.exp(1j * angles).sum().conj())) / 2


@pytest.mark.parametrize("speed_m_s", [0.0, 0.01])
@pytest.mark.parametrize("confidence", [0.9, 0.99])
def test_the_bound_on_a_turn_holds_as_often_as_it_says(confidence, speed_m_s):
    rng, outside, larger, count = np.random.default_rng(0), 0, 0, 200
    for seed in range(count):
        world, angles = make_multipath_world(GEOMETRY, seed).walking(speed_m_s), 0.1 * rng.normal(size=6)
        turn = turn_between(users(rng, 0.0, world), users(rng, angles, world, INTERVAL_S), confidence)
        error = turn.angles - angles
        outside += (np.abs(error - error.mean()) > turn.margins).any()
        larger += half_spread(angles) > turn.at_most
    assert larger <= (1 - confidence) * count
    # A stack correlates the chains' shares of a movement, so among walkers single intervals are too narrow.
    assert speed_m_s or outside <= (1 - confidence) * count


@pytest.mark.parametrize(("speed_m_s", "always_noticed"), [(0.0, True), (0.01, False), (0.05, False)])
def test_a_jump_of_one_chain_is_noticed_or_allowed_for_and_nothing_else_is(speed_m_s, always_noticed):
    for seed in range(4):
        world, rng = make_multipath_world(GEOMETRY, seed).walking(speed_m_s), np.random.default_rng(seed)
        steady = ChainWatch()
        for count in range(10):
            at = count * INTERVAL_S
            steady.follow(true_pattern(), users(rng, 0.0, world, at), at, CONFIDENCE)
            assert not steady.turned
        for angles in TEN_DEGREES:
            watch, noticed = copy.copy(steady), False
            for at in INTERVAL_S * np.arange(10, 14):
                watch.follow(true_pattern(), users(rng, angles, world, at), at, CONFIDENCE)
                noticed |= watch.turned
                assert noticed or watch.unnoticed >= half_spread(angles)
            assert noticed or not always_noticed


def test_a_slow_drift_adds_up_until_it_is_noticed():
    watch, rng = ChainWatch(), np.random.default_rng(0)
    for count in range(16):
        angles = np.radians(0.25) * count * np.resize([1, -1], 6)
        watch.follow(true_pattern(), users(rng, angles), count * INTERVAL_S, CONFIDENCE)
        assert watch.unnoticed >= half_spread(angles)
        if watch.turned:
            break
    assert watch.turned and half_spread(angles) > SLOW_DRIFT


def spoilt(rows, how, rng):
    vectors, noise = rows.vectors.copy(), rows.noise
    match how:
        case "reordered":
            vectors, noise = vectors[:, ::-1], noise[::-1]
        case "one left":
            vectors, noise = vectors[:, 1:], noise[1:]
        case "one blocked":
            vectors[:, 0] = vectors[:, 0, rng.permutation(6)]
        case "gain step":
            vectors, noise = 2 * vectors, 4 * noise
        case "guard band":
            vectors[0] = 0
        case "noise understated":
            noise = 0 * noise
    return NoisyChannels(vectors, noise)


@pytest.mark.parametrize(
    "how", ["reordered", "one left", "one blocked", "gain step", "guard band", "noise understated"]
)
def test_other_changes_neither_hide_a_jump_nor_pass_for_one(how):
    rng = np.random.default_rng(0)
    old = users(rng)
    assert not turn_between(old, spoilt(users(rng), how, rng), CONFIDENCE).beyond_doubt
    turn = turn_between(old, spoilt(users(rng, TEN_DEGREES[2]), how, rng), CONFIDENCE)
    assert turn.beyond_doubt and turn.size == pytest.approx(np.radians(5), abs=0.02)


def test_what_cannot_be_compared_may_have_turned_by_anything():
    rows = users(np.random.default_rng(0))
    for vectors in (rows.vectors[:2], 0 * rows.vectors, rows.vectors * (np.arange(6) > 0)):
        turn = turn_between(rows, rows._replace(vectors=vectors), CONFIDENCE)
        assert (turn.beyond_doubt, turn.at_most) == (False, 2)


@pytest.mark.parametrize("angles", [TEN_DEGREES[4], np.random.default_rng(1).uniform(-np.pi, np.pi, 6)])
def test_the_learner_gets_the_turn_however_large(angles):
    rng = np.random.default_rng(0)
    before, after = (
        Observation(true_pattern().states, 0.0, 3, np.dstack([rows.vectors, 0 * rows.vectors]), rows.noise)
        for rows in (users(rng), users(rng, angles))
    )
    turns = chain_turns(before, after, 6)
    assert half_spread(np.angle(turns[:6]) - angles) < 0.02 and (turns[6:] == 1).all()
