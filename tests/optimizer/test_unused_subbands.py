"""Subbands that the radio sends as zeros, such as guard bands, get no power. The others get all of it."""

from dataclasses import replace

import numpy as np
import pytest
from measured_scene import STREET, true_pattern, true_stack

from isaccd import solve_measured
from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.drivers.radio.fields import plan_fields
from isaccd.model import Service
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.sdr.precoding import read_precoding
from isaccd.simulation.hardware.pilots import Pilots

FIELDS = Pilots(2e6, 16).measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))
WHOLE = snapshot_band(make_measured(**FIELDS), true_pattern(), 0.999, 2e6)
GUARD = np.isin(np.arange(16), [0, 1, 8, 15])
SCHEMES = pytest.mark.parametrize("scheme", ["additive", "embedded"])


@pytest.fixture(scope="module", autouse=True)
def compiled():
    warm_up()


def zeroed(users=GUARD, echoes=GUARD):
    h, left = WHOLE.h.copy(), WHOLE.left.copy()
    h[users], left[echoes] = 0, 0
    return replace(WHOLE, h=h, left=left)


def without_targets(band):
    arrays = {name: getattr(band, name)[:, :0] for name in ("a", "left", "a_radius", "echo_radius")}
    return replace(band, **arrays, alpha=band.alpha[:0])


def row_powers_w(plan):
    return plan.beams.R0.trace(axis1=1, axis2=2).real + (np.abs(plan.beams.w) ** 2).sum(axis=(1, 2))


def solved(band, **keys):
    return solve_measured(band, true_stack(), Service(**keys)).plan


@SCHEMES
@pytest.mark.parametrize("keys", [{}, {"max_antenna_power_w": 0.2}, {"wardens_pool": True}])
def test_the_subbands_in_use_get_all_the_power(scheme, keys):
    plan, whole = (solved(band, scheme=scheme, **keys) for band in (zeroed(), WHOLE))
    assert plan.covert and not plan.shortfall, plan.reason
    assert not row_powers_w(plan)[GUARD].any() and row_powers_w(plan)[~GUARD].all()
    assert plan.certificate.power_w == pytest.approx(whole.certificate.power_w, rel=0.05)
    assert not row_powers_w(plan.held("a test"))[GUARD].any()
    sent = read_precoding(plan_fields(plan), None, can_embed=True).signal(np.ones((16, 3, 4)), on=True)
    assert not sent[GUARD].any() and sent[~GUARD].all()


@pytest.mark.parametrize("band", [zeroed(), without_targets(zeroed())], ids=["targets", "none"])
def test_a_hold_leaves_them_dark(band):
    hold = RealtimeSolver(true_stack(), Service()).hold(band, true_pattern(), "a test")
    assert row_powers_w(hold) == pytest.approx(~GUARD * 16 / 12, rel=1e-3)


def test_a_kept_R0_goes_dark_there_and_is_unchanged_elsewhere():
    R0 = solved(WHOLE).beams.R0
    hold = RealtimeSolver(true_stack(), Service()).hold(zeroed(), true_pattern(), "a test", R0)
    assert not hold.beams.R0[GUARD].any() and np.array_equal(hold.beams.R0[~GUARD], R0[~GUARD])


def test_the_search_for_targets_leaves_them_dark():
    plan = solved(without_targets(zeroed()))
    assert plan.covert and plan.beams.R0.any() and not row_powers_w(plan)[GUARD].any()


def test_subbands_may_fall_out_of_use_and_come_back():
    solver = RealtimeSolver(true_stack(), Service())
    for band in (zeroed(), WHOLE, zeroed(GUARD[::-1], GUARD[::-1])):
        plan = solver.beams(band, true_pattern(), 10_000).plan
        assert plan.covert and np.array_equal(row_powers_w(plan) > 0, band.h.any(axis=(1, 2)))
        assert plan.certificate.power_w == pytest.approx(1, rel=0.01)


def test_embedded_streams_go_by_the_echoes_alone():
    none = np.zeros(16, bool)
    R = solved(zeroed(), scheme="embedded").beams.R
    assert np.array_equal(solved(zeroed(users=none), scheme="embedded").beams.R, R)
    assert row_powers_w(solved(zeroed(echoes=none), scheme="embedded")).all()


@SCHEMES
def test_a_radar_that_hears_nothing_in_any_subband_goes_on_searching(scheme):
    everywhere = np.ones(16, bool)
    plan = solved(without_targets(zeroed(everywhere, everywhere)), scheme=scheme)
    assert row_powers_w(plan) == pytest.approx(np.ones(16))


@SCHEMES
def test_a_measurement_with_guard_bands(scheme):
    fields = {name: FIELDS[name].copy() for name in ("users", "echoes")}
    for array in fields.values():
        array[GUARD] = 0
    band = snapshot_band(make_measured(**FIELDS | fields), true_pattern(), 0.999, 2e6)
    plan = solved(band, scheme=scheme, min_rate=0.02)
    assert plan.covert and not row_powers_w(plan)[GUARD].any(), plan.reason
