"""Distortion and a limit on each antenna, in the certificate and the solver, for one row and for a band."""

import math
from dataclasses import replace

import numpy as np
import pytest

from isaccd.daemon.config import load_config
from isaccd.model import Band, Beams, Geometry, Plan, Service, certify, ideal_stack
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.optimizer.realtime import RealtimeSolver

STACK = ideal_stack(Geometry(), 3)
PATTERN = STACK.pattern(np.random.default_rng(0).integers(8, size=STACK.shape))
KINDS = pytest.mark.parametrize("kind", ["per-atom", "measured"])


def channels(kind, error):
    if kind == "per-atom":
        return random_scene(Geometry(), seed=1, csi_error=error)
    rng, rows = np.random.default_rng(1), 6
    h, a, left = (1e-4 * complex_normal(rng, rows, count, 6) for count in (3, 2, 2))
    h_radius, a_radius = (error * np.linalg.norm(each, axis=2) for each in (h, a))
    eye = np.eye(6, dtype=complex)
    return Band(
        eye, eye, h, a, left[:, :, None], None, np.ones(2, complex), h_radius, a_radius, 0 * a_radius, PATTERN
    )


def solved(estimate, service):
    return RealtimeSolver(STACK, service).beams(estimate, PATTERN, budget_ms=20_000).plan


@KINDS
def test_with_no_error_the_figures_are_those_of_the_distortion_model(kind):
    estimate, service, rng = channels(kind, 0.0), Service(tx_evm=0.2), np.random.default_rng(2)
    band, axis = estimate.through(PATTERN), estimate.row_axis
    root = 0.1 * complex_normal(rng, *axis, 6, 2)
    beams = Beams(
        0.01 * complex_normal(rng, *axis, 3, 6), root @ root.conj().mT, complex_normal(rng, *axis, 2, 6)
    )
    w, R0, u = beams.by_row()
    of_streams = 0.04 * np.sum(np.abs(w) ** 2, axis=(0, 1)) / len(w)
    of_all = of_streams + 0.04 * np.einsum("fnn->n", R0).real / len(w)

    def received(c):
        return np.abs(c @ w.mT) ** 2, np.einsum("fpm,fmn,fpn->fp", c, R0, c.conj()).real, np.abs(c) ** 2

    streams, mask, gains = received(band.h.conj() @ band.tx)
    own = np.einsum("fkk->fk", streams)
    sinr = own / (streams.sum(axis=2) - own + mask + gains @ of_all + service.user_noise_w)
    streams, mask, gains = received(band.a.conj() @ band.tx)
    x = (streams.sum(axis=2) + gains @ of_streams) / (mask + service.warden_noise_w)
    certificate = certify(estimate, PATTERN, beams, service)
    assert certificate.rate == pytest.approx(np.log2(1 + sinr).mean(axis=0), rel=1e-6)
    ratio = certificate.excess_ratio
    assert ratio - np.log1p(ratio) == pytest.approx((x - np.log1p(x)).mean(axis=0), rel=1e-5)

    loud = replace(service, echo_noise_w=1e-60)
    for q in range(2):
        heard = np.abs(np.einsum("fjm,fm->fj", band.left[:, :, 0].conj(), u[:, q] @ band.rx.T)) ** 2
        echoes = heard * (streams.sum(axis=2) + mask)
        expected = echoes[:, q] / (echoes[:, 1 - q] + np.sum(heard * (gains @ of_all), axis=1))
        assert certify(estimate, PATTERN, beams, loud).sensing_sinr[q] == pytest.approx(expected.mean(), 1e-6)


@KINDS
def test_distortion_breaks_a_plan_that_ignores_it_and_the_solver_finds_another(kind):
    estimate, ideal = channels(kind, 1e-3), Service(warden_samples=2_000_000)
    real = replace(ideal, tx_evm=0.03)
    naive = solved(estimate, ideal)
    assert naive.covert and not Plan(estimate, PATTERN, naive.beams, real).covert
    assert solved(estimate, real).covert


@KINDS
def test_each_antenna_keeps_its_limit_at_less_cost_than_scaling_down(kind):
    estimate, service = channels(kind, 1e-3), Service(max_antenna_power_w=1 / 6)
    free = solved(estimate, Service())
    assert "over its limit of 0.166667 W" in Plan(estimate, PATTERN, free.beams, service).reason
    plan = solved(estimate, service)
    w, R0, _ = plan.beams.by_row()
    powers_w = np.mean(np.sum(np.abs(w) ** 2, axis=1) + np.einsum("fnn->fn", R0).real, axis=0)
    assert plan.covert and 0.9 / 6 < powers_w.max() <= 1 / 6 + 1e-12
    scaled = certify(estimate, PATTERN, free.beams.within(service), service)
    assert plan.certificate.worst_sinr_db > scaled.worst_sinr_db


@pytest.mark.parametrize("targets", [0, 2])
def test_holds_and_the_floodlight_keep_the_limit_too(targets):
    estimate, service = random_scene(Geometry(), seed=1, targets=targets), Service(max_antenna_power_w=0.02)
    solver = RealtimeSolver(STACK, service)
    for plan in (solver.hold(estimate, PATTERN, "a test"), solved(estimate, service)):
        assert plan.beams.R0.any() and np.add(*plan.beams.antenna_powers_w()).max() <= 0.02 + 1e-12


def test_the_keys_are_in_decibels_and_absent_by_default(tmp_path):
    (tmp_path / "a.toml").write_text("[radio]\ntx_evm_db = -40\nmax_antenna_power_dbm = 20\n")
    service = load_config(tmp_path / "a.toml").make_service()
    assert (service.tx_evm, service.max_antenna_power_w) == pytest.approx((0.01, 0.1))
    service = load_config(None).make_service()
    assert (service.tx_evm, service.max_antenna_power_w) == (0.0, math.inf)
