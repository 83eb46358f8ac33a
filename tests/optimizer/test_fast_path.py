"""Beams in closed form beside the descent's, and when the loop's fast path turns to the descent."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from measured_scene import STREET, true_pattern, true_stack

from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.model import Band, Geometry, Service, ideal_stack
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.optimizer.closed_form import additive
from isaccd.optimizer.closed_form.additive import AdditiveDesigner
from isaccd.optimizer.closed_form.holds import hold
from isaccd.optimizer.fast_path import FastPath
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.simulation.hardware.pilots import Pilots

AMPLE_MS = 1e4


@cache
def band_of(rows=12, drift=0.0, seed=0, at=0.0):
    pilots = Pilots(4e5 * rows if rows > 1 else 30e3, rows)
    fields = pilots.measure(STREET.walking(0.1), true_pattern(), at, np.random.default_rng(seed))
    return snapshot_band(make_measured(**fields), true_pattern(), 0.999, pilots.bandwidth_hz, drift=drift)


def settled(band, service):
    designer = AdditiveDesigner(service)
    return [designer.attempt(band, band.pattern, math.inf).plan for _ in range(6)][-1]


def exact_db(plan):
    exact = replace(plan, exact=True)
    assert exact.covert
    return exact.certificate.worst_sinr_db


@pytest.fixture
def descents(monkeypatch):
    """The budget in ms of each call of the descent."""
    budgets, beams = [], RealtimeSolver.beams

    def counted(solver, estimate, pattern, budget_ms, *rest, **named):
        budgets.append(budget_ms)
        return beams(solver, estimate, pattern, budget_ms, *rest, **named)

    monkeypatch.setattr(RealtimeSolver, "beams", counted)
    return budgets


@pytest.mark.parametrize(
    ("keys", "loss_db"),
    [
        ({}, 0.5),
        ({"min_rate": (0.4, 0.0, 0.1)}, 0.5),
        ({"tx_evm": 0.02}, 0.5),
        ({"warden_samples": 20_000}, 0.5),
        ({"max_antenna_power_w": 0.2}, 0.5),
        ({"echo_noise_w": 1e-24}, 1.0),
        ({"wardens_pool": True}, 1.0),
    ],
    ids=str,
)
def test_a_band_is_served_about_as_well_as_by_the_descent(keys, loss_db):
    band, service = band_of(), Service(**keys)
    plan, descended = (
        settled(band, service),
        RealtimeSolver(true_stack(), service).beams(band, band.pattern, AMPLE_MS).plan,
    )
    assert plan.covert and descended.covert and not plan.certificate.exact
    assert exact_db(plan) > exact_db(descended) - loss_db
    assert (plan.certificate.rate <= 1.2 * service.min_rates(3)).all()


@pytest.mark.parametrize("seed", range(3))
def test_an_estimate_per_atom_gets_the_exact_certificate_and_loses_little(seed):
    stack, estimate = ideal_stack(Geometry(), 3), random_scene(Geometry(), seed)
    pattern = stack.pattern(np.random.default_rng(seed).integers(8, size=stack.shape))
    plan = AdditiveDesigner(Service()).attempt(estimate, pattern, math.inf).plan
    descended = RealtimeSolver(stack, Service()).beams(estimate, pattern, AMPLE_MS).plan
    assert plan.covert and plan.certificate.exact and plan.beams.w.shape == (3, 6)
    assert exact_db(plan) > exact_db(descended) - 0.5


def test_the_last_plans_prices_serve_the_next_estimate_in_one_call(monkeypatch):
    calls, design, designer = [], additive.design, AdditiveDesigner(Service())
    monkeypatch.setattr(additive, "design", lambda *arguments: calls.append(1) or design(*arguments))
    designer.attempt(band_of(), true_pattern(), math.inf)
    calls.clear()
    bands = [band_of(seed=step, at=step / 200) for step in range(1, 21)]
    assert all(designer.attempt(band, band.pattern, math.inf).plan.covert for band in bands)
    assert len(calls) == len(bands)


def test_subbands_in_which_a_warden_could_be_anywhere_carry_nothing_and_the_others_make_up_the_rate():
    radii = band_of().a_radius.copy()
    radii[::2, 1] = 2 * np.linalg.norm(band_of().a[::2, 1], axis=1)
    plan = settled(replace(band_of(), a_radius=radii), Service())
    assert plan.covert and not plan.beams.w[::2].any() and plan.beams.w[1::2].any(axis=2).all()
    assert plan.beams.R0.any(axis=(1, 2)).all()


def test_with_no_warden_the_users_are_served_and_the_rest_goes_in_all_directions(descents):
    band = band_of()
    none = {name: getattr(band, name)[:, :0] for name in ("a", "left", "a_radius", "echo_radius")}
    plan = FastPath(true_stack(), Service()).beams(
        replace(band, alpha=np.zeros(0), **none), band.pattern, AMPLE_MS
    )
    assert plan.covert and not descents
    assert np.linalg.matrix_rank(plan.beams.R0[0]) == 3 and plan.certificate.power_w == pytest.approx(1)


def random_band(rows, antennas, users, wardens, echo_radius=0.0):
    rng = np.random.default_rng(antennas)
    h, a, left = (complex_normal(rng, rows, count, antennas) for count in (users, wardens, wardens))
    radii = (
        np.full((rows, count), r) for count, r in ((users, 0.02), (wardens, 0.02), (wardens, echo_radius))
    )
    feed = np.eye(antennas)
    return Band(feed, feed, h, a, left[:, :, None], None, np.ones(wardens), *radii, true_pattern())


@pytest.mark.parametrize("keys", [{}, {"wardens_pool": True, "tx_evm": 1e-3}], ids=str)
def test_the_largest_problem_that_is_accepted_is_served(keys):
    band = random_band(2, 64, 32, 20)
    assert AdditiveDesigner(Service(min_rate=0.02, **keys)).attempt(band, band.pattern, math.inf).plan.covert


def test_where_the_echoes_errors_limit_the_radar_its_power_is_spread():
    clean, blurred = (
        hold(random_band(3, 8, 0, 2, r), true_pattern(), Service(), "a test", None) for r in (0, 1.0)
    )
    assert np.linalg.matrix_rank(clean.beams.R0, 1e-9).tolist() == [1, 1, 1]
    assert np.linalg.matrix_rank(blurred.beams.R0, 1e-9).tolist() == [2, 2, 2]
    as_if_clean = replace(blurred, beams=clean.beams)
    assert blurred.certificate.worst_sinr_db > as_if_clean.certificate.worst_sinr_db + 0.5


@cache
def drift_at_the_edge():
    """The least at which the closed form finds nothing for one row."""
    return next(
        drift for drift in np.arange(0.02, 0.4, 0.002) if not settled(band_of(1, drift), Service()).covert
    )


def test_the_descent_serves_a_subband_that_the_closed_form_cannot(descents):
    band, path = band_of(1, drift_at_the_edge() + 0.004), FastPath(true_stack(), Service())
    assert path.beams(band_of(1), band.pattern, AMPLE_MS).covert and not descents
    plan = path.beams(band, band.pattern, AMPLE_MS)
    assert plan.covert and len(descents) == 1 and path.refined(plan, AMPLE_MS) is None


def test_the_descent_betters_a_subband_near_the_edge_and_then_rests(descents):
    band, path = band_of(1, drift_at_the_edge() - 0.02), FastPath(true_stack(), Service())
    first = path.beams(band, band.pattern, AMPLE_MS)
    assert first.covert and not descents
    assert exact_db(path.refined(first, AMPLE_MS, now=0.0)) > first.certificate.worst_sinr_db + 0.25
    assert path.refined(first, AMPLE_MS, now=1e3) is None
    second = path.beams(band, band.pattern, AMPLE_MS)
    assert path.refined(second, AMPLE_MS, now=0.0) is None and len(descents) == 1
    assert path.refined(second, AMPLE_MS, now=1e3).covert


def test_a_band_is_not_refined(descents):
    path = FastPath(true_stack(), Service())
    assert path.refined(path.beams(band_of(), true_pattern(), AMPLE_MS), AMPLE_MS) is None and not descents


@pytest.mark.parametrize("rows", [1, 12])
def test_a_failure_keeps_the_budget_names_who_is_in_the_way_and_is_not_paid_for_again_at_once(rows, descents):
    band, path, artificial_noise = (
        band_of(rows),
        FastPath(true_stack(), Service()),
        settled(band_of(rows), Service()).beams.R0,
    )
    in_line = replace(
        band, h=np.concatenate([band.h[:, :2], band.a[:, 1:] * 1e-6 * abs(band.h).max()], axis=1)
    )
    plans = [
        path.beams(in_line, band.pattern, 2000.0, now, held_R0=artificial_noise) for now in (0.0, 0.0, 1e3)
    ]
    assert len(descents) == 2 and max(descents) < 2000
    for plan in plans:
        parties = plan.reason.partition("in the way: ")[2].partition(";")[0]
        assert not plan.covert and "user 3" in parties and np.array_equal(plan.beams.R0, artificial_noise)


def test_no_descent_is_begun_over_more_subbands_than_the_budget_could_certify(descents):
    plan = FastPath(true_stack(), Service(min_rate=8.0)).beams(band_of(), true_pattern(), 1.0)
    assert "no covert beams found" in plan.reason and not descents
