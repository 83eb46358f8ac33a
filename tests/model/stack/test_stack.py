from dataclasses import replace

import numpy as np
import pytest

from isaccd.model import Geometry, InputError, Service, ideal_stack, make_estimate
from isaccd.model.certificate.detection import dep_bound, dep_exact
from isaccd.model.scenes import PAPER_SITE, random_scene, scattering


def test_known_values_of_the_papers_system():
    stack = ideal_stack(Geometry())
    found = [stack.between[0][0, 0], stack.between[0][0, 1], stack.feed_tx[12, 2]]
    np.testing.assert_allclose(found, [1 + 0.636620j, -0.125546 + 0.165772j, 0.261516 + 0.481944j], atol=1e-6)
    excess = np.array([Service().max_excess_ratio])
    assert excess == pytest.approx(0.00633790, abs=1e-8)
    assert dep_bound(excess, 1000) == pytest.approx(0.9)
    assert dep_exact(excess, 1000) == pytest.approx(0.920435, abs=1e-6)


def test_atoms_run_along_x_first():
    wave = Geometry(atoms=(3, 2)).steering(0.5, 0.25)
    np.testing.assert_allclose(np.angle(wave[[1, 3]] / wave[0]), [np.pi / 2, np.pi / 4])


def test_a_pattern_is_the_product_of_its_layers():
    stack = ideal_stack(Geometry(layers=2, atoms=(3, 2), tx_antennas=2, rx_antennas=4), phase_bits=[1, 2])
    pattern = stack.pattern([[0, 1, 2, 3, 0, 1], [0, 1, 2, 3, 0, 1]])
    chain = np.diag([1, 1j, -1, -1j, 1, 1j]) @ stack.between[0] @ np.diag([1, -1, 1, -1, 1, -1])
    np.testing.assert_allclose(pattern.G, chain @ stack.feed_tx, atol=1e-12)
    np.testing.assert_allclose(pattern.B, chain @ stack.feed_rx, atol=1e-12)
    np.testing.assert_array_equal(stack.board_codes(pattern.states), [[0, 1, 0, 1, 0, 1], [0, 1, 2, 3, 0, 1]])
    with pytest.raises(InputError, match="from 0 to 3"):
        stack.pattern(np.full((2, 6), -1))


def test_scenes_follow_the_papers_channel_model():
    geometry = Geometry(atoms=(2, 2))
    fading = scattering(geometry, np.random.default_rng(0), 40_000)
    np.testing.assert_allclose(
        fading[:, 0].conj() @ fading / len(fading), [1, 0, 0, np.sinc(2**0.5)], atol=0.02
    )
    gain = abs(PAPER_SITE.line_of_sight(geometry, np.array([[0.0, 20.0]]))) ** 2
    np.testing.assert_allclose(gain, (0.0299792458 / (4 * np.pi)) ** 2 * 25**-2.5)
    np.testing.assert_allclose(random_scene(geometry, 3, users=5).h[:3], random_scene(geometry, 3).h)


def test_radii_default_and_widen():
    estimate = make_estimate([[3, 4]], [[0, 2]], csi_error=0.1)
    np.testing.assert_allclose(
        [estimate.h_radius, estimate.a_radius, estimate.A_radius], [[0.5], [0.2], [0.84]]
    )
    moved, skewed = estimate.widened(drift=0.1), estimate.widened(0, 0.1, 0.1)
    np.testing.assert_allclose([moved.h_radius, moved.A_radius], [[1.0], [1.64]])
    np.testing.assert_allclose([skewed.h_radius, skewed.A_radius], [[1.05], [0.84 + 0.21 * 4.84]])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"h": [[np.inf, 1]]}, "h has non-finite"),
        ({"h": [1, 1]}, "h has shape"),
        ({"a": [[0, 0]]}, "a is zero for warden 1"),
        ({"a_radius": [-1]}, "a_radius must be real and not negative"),
        ({"alpha": [1, 2]}, "alpha has shape"),
        ({"h": np.ones((33, 2))}, "over the limit of 32"),
    ],
)
def test_a_bad_estimate_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        make_estimate(**{"h": [[1, 1]], "a": [[1, 2]]} | change)


@pytest.mark.parametrize(("gap_wl", "difference"), [(0.25, 0.35), (0.5, 0.27), (1.5, 0.15), (2.5, 0.10)])
def test_passive_propagation_creates_no_power_and_nears_the_point_formula(gap_wl, difference):
    point, passive = (
        ideal_stack(Geometry(layer_gap_wl=gap_wl, feed_gap_wl=gap_wl, propagation_model=model))
        for model in ("paper", "passive")
    )
    assert np.linalg.norm(passive.between[0], 2) <= 1 and np.linalg.norm(passive.feed_tx, 2) <= 1
    one, other = point.between[0], passive.between[0]
    alike = abs(np.vdot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other)
    assert np.sqrt(1 - alike**2) == pytest.approx(difference, abs=0.01)


def test_passive_propagation_is_the_mean_over_both_cells():
    geometry = Geometry(atom_spacing_wl=(0.5, 0.8), atom_area_wl2=0.1, convention="physical")
    sides, grid = np.array([0.25, 0.4]), (np.arange(24) + 0.5) / 24 - 0.5
    cell = sides * np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    place = np.array([[0.3, -0.1]])
    expected = geometry.propagation(place + cell, cell, 0.2).mean()
    passive = replace(geometry, propagation_model="passive").propagation(place, np.zeros((1, 2)), 0.2)
    assert passive.item() == pytest.approx(expected, rel=1e-3)
