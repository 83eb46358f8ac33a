from dataclasses import replace

import numpy as np
import pytest

from isaccd.model import Geometry, Stack
from isaccd.model.stack.network import Scattering
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.hardware.imperfect import Flaws
from isaccd.simulation.hardware.multiport import NetworkFlaws, flawed_stack

GEOMETRY = Geometry(convention="physical")
STATES = np.random.default_rng(0).integers(8, size=(3, 25))
FORWARD_ONLY = NetworkFlaws(reflection_db=None, coupling_db=None, leakage_db=None)


def off_the_cascade(stack):
    pattern = stack.pattern(STATES)
    cascade, _ = Stack.transfer(stack, pattern.coefficients)
    return np.linalg.norm(pattern.G - cascade) / np.linalg.norm(cascade)


def test_a_network_with_no_way_back_is_the_cascade():
    assert off_the_cascade(flawed_stack(GEOMETRY, flaws=FORWARD_ONLY)) < 1e-12


@pytest.mark.parametrize("flaw", [{"reflection_db": -15}, {"leakage_db": -30}])
def test_each_flaw_leads_away_from_the_cascade(flaw):
    assert 0.01 < off_the_cascade(flawed_stack(GEOMETRY, flaws=replace(FORWARD_ONLY, **flaw))) < 0.1


def test_one_layer_with_coupling_sums_its_bounces():
    stack = flawed_stack(
        replace(GEOMETRY, layers=1), flaws=NetworkFlaws(Flaws(stuck_atoms=0), leakage_db=None)
    )
    pattern = stack.pattern(STATES[:1])
    through = pattern.coefficients[0][:, None]
    inner, outer = stack.reflections[:, 0, range(25), STATES[0], None]
    inwards = outwards = np.zeros_like(stack.feed_tx)
    for _ in range(100):
        back, front = stack.feed_tx + stack.coupling @ inwards, stack.coupling @ outwards
        inwards, outwards = inner * back + through * front, through * back + outer * front
    assert pytest.approx(outwards) == pattern.G


def test_a_walker_who_changes_speed_does_not_jump():
    world, offsets = make_multipath_world(GEOMETRY).walking(0.1), np.array([-5e6, 5e6])
    faster = world.walking(1.0, since=7.0)
    assert faster.band_channels(7.0, offsets) == pytest.approx(world.band_channels(7.0, offsets), abs=1e-13)
    assert faster.band_channels(7.1, offsets) == pytest.approx(world.band_channels(8.0, offsets), abs=1e-13)
    assert world.separation_deg >= 12


@pytest.mark.parametrize("coupling_db", [-20, -6])
def test_the_products_network_agrees_with_the_simulators_even_where_sweeps_diverge(coupling_db):
    truth = flawed_stack(GEOMETRY, flaws=NetworkFlaws(Flaws(stuck_atoms=0), coupling_db=coupling_db))
    coupling = np.broadcast_to(truth.coupling, (2, 3, 25, 25))
    scattering = Scattering(truth.reflections, coupling, truth.leakage)
    model = Stack(GEOMETRY, truth.feed_tx, truth.feed_rx, truth.between, truth.table, scattering=scattering)
    states = np.stack([STATES, STATES[::-1]])
    for each, both in zip(states, model.transfers(states), strict=True):
        pattern = truth.pattern(each)
        np.testing.assert_allclose(both, np.hstack([pattern.G, pattern.B]), atol=1e-6)
        np.testing.assert_allclose(model.pattern(each).G, pattern.G, atol=1e-6)
