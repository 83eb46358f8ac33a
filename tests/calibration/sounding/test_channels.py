from dataclasses import replace

import numpy as np
import pytest

from isaccd.calibration.sounding.channels import estimate_channels, least_patterns, sounding_states
from isaccd.model import Geometry, InputError, ideal_stack
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.simulation.hardware.imperfect import Flaws, imperfect_stack, true_errors

STACK = ideal_stack(Geometry())


def sound(h, states, snr_db, coherent, truth=STACK, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.array([h.conj() @ truth.pattern(each).G for each in states])[:, None]
    noise = np.sqrt(np.mean(np.abs(rows) ** 2, axis=(0, 1, 3), keepdims=True) * 10 ** (-snr_db / 10))
    turns = 1 if coherent else np.exp(2j * np.pi * rng.random((len(states), 4, len(h), 1)))
    return turns * rows + noise * complex_normal(rng, len(states), 4, len(h), 6)


def shares_of_radius(found, h):
    turn = np.exp(1j * np.angle((h.conj() * found.h).sum(axis=1, keepdims=True)))
    return np.linalg.norm(turn * h - found.h, axis=1) / found.radius


@pytest.mark.parametrize(
    ("coherent", "patterns", "snr_db"), [(True, 5, 40), (True, 20, 10), (False, 6, 45), (False, 20, 15)]
)
def test_the_radius_holds_the_channel_at_its_confidence(coherent, patterns, snr_db):
    states, shares = sounding_states(STACK, patterns, coherent), []
    for seed in range(3):
        h = random_scene(Geometry(), seed, users=20).h
        found = estimate_channels(
            STACK, states, sound(h, states, snr_db, coherent, seed=seed), 0.99, coherent
        )
        shares += shares_of_radius(found, h).tolist()
    assert np.mean(np.array(shares) <= 1) >= 0.99
    assert np.median(shares) > 0.2  # and is not far larger than it need be


def test_the_radius_covers_the_stacks_own_error():
    flaws = Flaws(0.3, 0.02, gap=0, offset_wl=0, stuck_atoms=0, chain_phase_deg=0.05, chain_gain_db=0)
    truth, states = imperfect_stack(STACK, flaws, 0), sounding_states(STACK, 20, False)
    error = max(true_errors(truth.pattern(each), STACK.pattern(each))[0] for each in states)
    h = random_scene(Geometry(), 0, users=20).h
    samples = sound(h, states, 70, False, truth)
    found = estimate_channels(replace(STACK, model_error_tx=error), states, samples)
    assert shares_of_radius(found, h).max() <= 1
    with pytest.raises(InputError, match=r"user 1: .* calibrate the stack"):
        estimate_channels(STACK, states, samples)


def test_fewer_patterns_than_atoms_over_chains_are_refused():
    assert least_patterns(STACK, coherent=True) == 5
    with pytest.raises(InputError, match="at least 5"):
        sounding_states(STACK, 4, coherent=True)


def test_patterns_that_are_all_alike_are_refused():
    states = np.repeat(sounding_states(STACK, 5, True)[:1], 20, axis=0)
    with pytest.raises(InputError, match="do not show every atom"):
        estimate_channels(STACK, states, sound(random_scene(Geometry(), 0).h, states, 30, False))


def test_a_user_who_moved_and_a_radio_that_is_not_coherent_are_refused():
    states = sounding_states(STACK, 20, False)
    here, there = (sound(random_scene(Geometry(), seed).h, states, 30, False) for seed in (0, 1))
    with pytest.raises(InputError, match="keep the user still"):
        estimate_channels(STACK, states, np.concatenate([here[:10], there[10:]]))
    drifting = (
        sound(random_scene(Geometry(), 0).h, states, 30, True)
        * np.exp(1j * np.arange(20))[:, None, None, None]
    )
    with pytest.raises(InputError, match="leave out --coherent"):
        estimate_channels(STACK, states, drifting, coherent=True)


def test_a_radius_as_large_as_the_channel_is_refused():
    states = sounding_states(STACK, 6, False)
    with pytest.raises(InputError, match="raise --patterns, --samples"):
        estimate_channels(STACK, states, sound(random_scene(Geometry(), 0).h, states, 13, False))
