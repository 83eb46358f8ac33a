"""Wardens that are only tracks, on measured channels: they rest on the calibration and on today's chains."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from measured_scene import GEOMETRY, STREET, measured_config, true_pattern, true_stack

from isaccd.calibration.fit.corrections import Corrections, LearnedStack, StackFit
from isaccd.calibration.store.file import Calibration
from isaccd.csi.measured import make_measured
from isaccd.model import ideal_stack
from isaccd.model.stack.network import Scattering
from isaccd.optimizer.learning.follower import PatternFollower, PatternReading
from isaccd.optimizer.learning.learner import SURVEYED
from isaccd.simulation.hardware.imperfect import true_errors
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.rehearsal import Rehearsal

PILOTS = Pilots(1e6, 4)
TURNS = np.exp(2j * np.pi * np.random.default_rng(0).random(12))
WARDEN_REFLECTIONS_DB = -35
INTERVAL_S = 0.04


def exact_calibration():
    """As a faultless fit of the true stack would be. A real one takes half a minute."""
    truth = true_stack()
    coupling = np.broadcast_to(truth.coupling, (2, GEOMETRY.layers, *truth.coupling.shape))
    scattering = Scattering(truth.reflections, coupling, truth.leakage)
    learned = LearnedStack(("bounces",), truth.feed, np.array(truth.between), truth.table, scattering)
    figures = 0.02, 0.02, 0.02, np.zeros(30), 0.01, 0.0, np.zeros((1, 3))
    floor = np.linalg.norm(np.hstack([true_pattern().G, true_pattern().B]), axis=0) / 2
    fit = StackFit(Corrections.none(GEOMETRY), *figures, error_floor=floor, learned=learned)
    return Calibration(GEOMETRY.carrier_hz, geometry=GEOMETRY, fit=fit, phase_bits=(3,) * GEOMETRY.layers)


def measured(pattern, rng, world=STREET, at=0.0):
    fields = PILOTS.measure(world, pattern, at, rng)
    return make_measured(fields["users"], fields["user_noise"], np.zeros((PILOTS.rows, 0, 6, 6)), [])


def checks(follower, true, count=SURVEYED):
    rng = np.random.default_rng(0)
    for _ in range(count):
        pattern = true.pattern(follower.random_states())
        found = follower.check(
            PatternReading(pattern, 0.0, measured(pattern, rng), None, 0.0, 0.0, INTERVAL_S), 0.999
        )
    return found


def test_new_phases_are_fitted_within_the_error_that_is_then_stated():
    follower, true = (
        PatternFollower(exact_calibration().stack(GEOMETRY, 3), True),
        true_stack().with_chains(TURNS),
    )
    assert checks(follower, true, SURVEYED - 1) is None
    follower = pickle.loads(pickle.dumps(follower))
    model, states = checks(follower, true, 1), true_pattern().states
    assert true_errors(true.pattern(states), model.pattern(states))[0] < model.model_error_tx < 0.15
    assert "contradict" in checks(follower, true_stack(), 1)


def test_the_users_refute_a_model_that_is_not_of_this_stack():
    assert "calibrate the stack" in checks(PatternFollower(ideal_stack(GEOMETRY), True), true_stack())


def test_a_radio_that_repeats_its_numbers_does_not_keep_the_survey_going():
    follower = PatternFollower(exact_calibration().stack(GEOMETRY, 3), True)
    frozen = measured(true_pattern(), np.random.default_rng(0))
    for _ in range(SURVEYED):
        pattern = true_stack().pattern(follower.random_states())
        found = follower.check(PatternReading(pattern, 0.0, frozen, None, 0.0, 0.0, INTERVAL_S), 0.999)
    assert "differ from the model" in found


@pytest.mark.parametrize("degrees", [10, 20])
def test_a_jump_between_two_patterns_is_refuted_or_within_the_error(degrees):
    surveyed = PatternFollower(exact_calibration().stack(GEOMETRY, 3), True)
    checks(surveyed, true_stack())
    for chain in range(6):
        follower, rng = pickle.loads(pickle.dumps(surveyed)), np.random.default_rng(chain)
        turns = np.exp(1j * np.radians(degrees) * (np.arange(12) == chain))
        true = true_stack().with_chains(turns).pattern(follower.random_states())
        model = follower.check(
            PatternReading(true, 0.0, measured(true, rng), None, 0.0, 0.0, INTERVAL_S), 0.999
        )
        if isinstance(model, str):
            continue
        G = model.pattern(true.states).G
        error = true.G * np.exp(1j * np.angle(np.vdot(true.G, G))) - G
        assert np.linalg.norm(error, 2) < model.model_error_tx * np.linalg.norm(G, 2)


@pytest.mark.parametrize("jump", [TURNS.conj(), np.exp(1j * np.radians(10) * (np.arange(12) == 2))])
def test_tracks_are_served_again_after_the_chains_have_jumped(jump):
    world = STREET
    for index in range(world.users, len(world.links)):
        world = world.with_link(index, world.links[index].with_reflections(WARDEN_REFLECTIONS_DB))
    pilots = replace(PILOTS, wardens="tracks")
    keys = (
        'channel_convention = "physical"\n[control]\nbudget_ms = 15\nlease_ms = 200\n'
        f"[uncertainty]\ntrack_multipath_db = {WARDEN_REFLECTIONS_DB}\n"
    )
    config = replace(measured_config(pilots, keys), calibration=exact_calibration())
    rehearsal = Rehearsal(config, world, true_stack().with_chains(TURNS), pilots, 1 / INTERVAL_S)
    at, end = 2.5 + 0.5 * INTERVAL_S, 5
    rehearsal.run(end, {at: lambda each: setattr(each, "true_stack", each.true_stack.with_chains(jump))})

    before, after = verdict_on(rehearsal, 0, at - 1e-3), verdict_on(rehearsal, at + 1.5 * INTERVAL_S, end)
    assert before.uptime and after.uptime
    assert not before.broken and not after.broken
    assert before.outside + after.outside < 0.003 * (before.balls + after.balls)
