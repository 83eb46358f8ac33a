"""Wardens who share their samples: cases to work out on paper, and the judge's exact divergence."""

import math
from dataclasses import replace

import numpy as np
import pytest

from isaccd.csi.post_hoc_check import post_hoc_check
from isaccd.model import Band, Beams, Geometry, Plan, Service, ideal_stack
from isaccd.model.scenes import complex_normal
from isaccd.simulation.judge.hypotheses import Hypotheses, dep_bound

PATTERN = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))
POOL = Service(max_power_w=1e3, min_rate=0, warden_noise_w=1e-30, wardens_pool=True)
# Each warden hears one of the first two antennas, and nobody the third.
APART = np.eye(2, 3)
INDEPENDENT = np.diag([1.0, 1, 0])
COMMON = np.outer([1.0, 1, 0], [1, 1, 0])


def band_of(a, radius=0.0, tx=None):
    a = np.array(a, complex, ndmin=3)
    rows, wardens, n = a.shape
    radii = np.broadcast_to(radius, (rows, wardens))
    echoes = np.ones((rows, wardens, 1, 1)), None, np.ones(wardens)
    tx = np.eye(n) if tx is None else tx
    return Band(
        tx, np.eye(1), np.ones((rows, 2, n)), a, *echoes, np.zeros((rows, 2)), radii, 0 * radii, PATTERN
    )


def plan_of(band, w, R0, **keys):
    """One stream or two, alike in all rows unless they have an axis of rows."""
    w = np.array(w, complex, ndmin=3)
    streams = np.zeros((band.rows, 2, w.shape[2]), complex)
    streams[:, : w.shape[1]] = w
    R0 = np.broadcast_to(R0, (band.rows, *np.shape(R0)[-2:]))
    return Plan(
        band, PATTERN, Beams(streams, R0, np.ones((band.rows, band.wardens, 1))), replace(POOL, **keys)
    )


def dep(*ratios, samples=1000):
    return 1 - math.sqrt(samples / 2 * sum(x - math.log1p(x) for x in ratios))


def exact(plan, a):
    sent = Hypotheses.at_the_antennas(plan.beams.w, plan.beams.R0, plan.beams.R0)
    heard = sent.through(a.conj() @ plan.band.tx, plan.service.warden_noise_w)
    return float(dep_bound(heard.excess(), plan.service.warden_samples))


def test_an_R0_that_both_wardens_hear_alike_hides_nothing_from_the_two():
    alone = plan_of(band_of(APART), [0.05, 0, 0], COMMON, wardens_pool=False)
    assert alone.covert and alone.certificate.dep_pooled is None and alone.dep_pooled == 0
    pooled = replace(alone, service=POOL)
    assert pooled.certificate.dep.tolist() == alone.certificate.dep.tolist()
    assert pooled.reason == "the pool of all wardens has a DEP of 0.0000, under 1 - covertness = 0.9"
    assert math.isfinite(pooled.certificate.pooled_ratio)
    assert pooled.held("a test").dep_pooled == 1


def test_the_ratios_of_one_stream_add_up():
    covert = plan_of(band_of(APART), [0.05, 0.05, 1], INDEPENDENT)
    assert covert.covert and covert.dep_pooled == covert.certificate.dep_pooled == pytest.approx(dep(0.005))
    assert covert.certificate.pooled_ratio == pytest.approx(0.005)
    exposed = plan_of(band_of(APART), [0.06, 0.06, 1], INDEPENDENT)
    assert exposed.certificate.dep.min() > 0.9 and not exposed.covert
    assert exposed.dep_pooled == pytest.approx(dep(0.0072))


def test_the_divergences_of_two_streams_add_up():
    plan = plan_of(band_of(APART), [[0.06, 0, 1], [0, 0.06, 1]], INDEPENDENT)
    assert plan.covert and plan.dep_pooled == pytest.approx(1 - math.sqrt(500 * 0.0036**2))
    assert plan.dep_pooled < dep(0.0036, 0.0036)


@pytest.mark.parametrize("gains", [(1, 1), (1e6, 1e-6)])
def test_the_errors_of_both_wardens_count_whatever_their_gains(gains):
    band = band_of(APART * np.array(gains)[:, None], 0.03 * np.array(gains))
    rho = gamma = 0.03 * math.sqrt(2)
    assert plan_of(band, [0, 0, 1], INDEPENDENT).dep_pooled == pytest.approx(dep(rho**2 / (1 - gamma**2)))


def test_an_error_that_lets_a_stream_in_can_also_take_R0_away():
    # The first warden's artificial noise also leaves the third antenna, as the stream does. Its error is the
    # only one.
    mask = np.outer([1.0, 0, 1], [1, 0, 1]) + np.diag([0, 1, 0])
    plan = plan_of(band_of(APART, [0.05, 0]), [0, 0, 1], mask)
    errors = 0.05 * np.exp(2j * np.pi * np.arange(10_000) / 10_000)
    worst = ((errors.real / (1 + errors.real + errors.imag)) ** 2).max()
    assert plan.dep_pooled == pytest.approx(dep(worst), abs=1e-7)


def test_a_stream_within_R0_meets_the_same_error_as_R0():
    plan = plan_of(band_of(APART, 0.1), [0.05, 0, 0], INDEPENDENT, tx_evm=1e-9)
    assert plan.dep_pooled == pytest.approx(dep(0.0025))


def test_balls_in_which_the_wardens_could_cancel_R0_give_no_bound():
    assert plan_of(band_of(APART, 0.70), [0, 0, 1e-4], INDEPENDENT).covert
    assert plan_of(band_of(APART, 0.71), [0, 0, 1e-4], INDEPENDENT).dep_pooled == 0


def test_a_subband_with_no_streams_tells_nothing_however_wide_its_balls():
    band = band_of([APART, APART], [[0.0], [2.0]])
    plan = plan_of(band, [[[0.05, 0.05, 1]], [[0, 0, 0]]], [INDEPENDENT, 0 * INDEPENDENT])
    assert plan.dep_pooled == pytest.approx(dep(0.005, samples=500))


def test_no_pool_learns_more_than_a_receiver_of_every_antenna():
    plan = plan_of(band_of(APART, 2.0), [0.05, 0, 0], np.eye(3))
    assert plan.dep_pooled == plan.dep_any_receiver == pytest.approx(dep(0.0025))


def test_the_wardens_own_noise_hides_streams_where_their_gain_is_known():
    plan = plan_of(band_of(APART), [0.1, -0.1, 0], COMMON, warden_noise_w=4.0)
    assert plan.dep_pooled == pytest.approx(dep(0.02 / 4))


def test_rounding_in_a_null_of_R0_hides_nothing():
    assert plan_of(band_of(APART), [1e-9, -1e-9, 1], COMMON + 1e-14 * INDEPENDENT).dep_pooled == 0
    assert plan_of(band_of(APART), [1e-9, -1e-9, 1], COMMON).dep_pooled == 0


def test_the_distortion_of_the_streams_is_a_leak():
    a = [[1, 0, -1], [0, 1, 0]]
    plan = plan_of(band_of(a), [1, 0, 0.95], INDEPENDENT, tx_evm=0.05)
    assert plan.dep_pooled == pytest.approx(dep(0.05**2 + 0.05**2 * (1 + 0.95**2)))
    plan = plan_of(band_of(a), [0.05, 0, 0], np.eye(3), tx_evm=0.5)
    assert plan.dep_any_receiver == pytest.approx(dep(1.25 * 0.05**2))


@pytest.mark.parametrize("wardens", [0, 1])
def test_one_warden_is_its_own_pool(wardens):
    plan = plan_of(band_of(APART[:wardens], 0.05), [0.01, 0, 1], INDEPENDENT)
    assert plan.dep_pooled == pytest.approx(plan.certificate.dep.min(initial=1), abs=1e-12)


def test_embedded_streams_are_hidden_from_any_pool():
    w = np.array([[[1.0, 0, 0], [0, 0, 0]]])
    beams = Beams(w, [np.diag([0.0, 1, 1])], np.ones((1, 2, 1)), [np.eye(3)])
    plan = Plan(band_of(APART, 2.0), PATTERN, beams, replace(POOL, scheme="embedded"))
    assert plan.covert and plan.dep_pooled == plan.dep_any_receiver > 0.999999


def test_hindsight_judges_the_pool_if_that_was_promised():
    plan = plan_of(band_of(APART), [0, 0, 1], INDEPENDENT)
    later = band_of(APART + np.array([0, 0, 0.06])).arrays
    judged = post_hoc_check(plan, later)
    assert judged.violation == f"the pool of all wardens had a DEP of {dep(0.0072):.4f}"
    assert judged.dep_margin == pytest.approx([dep(0.0072) - 0.9] * 2)
    assert not post_hoc_check(replace(plan, service=replace(POOL, wardens_pool=False)), later).violation


@pytest.mark.parametrize("seed", range(12))
def test_no_channels_within_the_balls_beat_the_bound_and_some_come_near(seed):
    rng = np.random.default_rng(seed)
    wardens, rank, noise_w = 2 + seed % 2, 3 + seed % 3, [1e-30, 1.0][seed // 6]
    tx = np.eye(6) + 0.2 * complex_normal(rng, 6, 6)
    a, radii = complex_normal(rng, 1, wardens, 6), rng.uniform(0.02, 0.1, wardens)
    factor = complex_normal(rng, 6, rank) * rng.uniform(0.3, 1, rank)
    nulled = np.linalg.svd(a[0].conj() @ tx)[2][-2:].conj()
    w = 0.3 * nulled + 0.01 * (seed % 4) * complex_normal(rng, 2, 6)
    plan = plan_of(
        band_of(a, radii, tx), w, factor @ factor.conj().T, warden_noise_w=noise_w, warden_samples=10
    )

    # A random search for the worst errors, on the balls' surfaces.
    errors, least = complex_normal(rng, *a.shape), 1.0
    for step in np.geomspace(1, 0.05, 300):
        tried = errors + step * complex_normal(rng, *a.shape) / 2
        tried /= np.linalg.norm(tried, axis=2, keepdims=True)
        if (found := exact(plan, a + radii[:, None] * tried)) < least:
            errors, least = tried, found
    assert 1 - least <= 1 - plan.dep_pooled < 1.6 * (1 - least)
