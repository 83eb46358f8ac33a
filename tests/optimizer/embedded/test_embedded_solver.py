"""Embedded plans: the radar leads, and the users share what is there."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measured_scene import STREET, true_pattern, true_stack

import isaccd
from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.drivers.radio.fields import plan_fields
from isaccd.model import Geometry, InputError, Service, ideal_stack, make_estimate
from isaccd.optimizer.embedded.assignment import assign_subbands
from isaccd.optimizer.embedded.solver import EmbeddedSolver
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge import truth

EMBEDDED = Service(scheme="embedded")
PILOTS = Pilots(5e6, 12)
FIELDS = PILOTS.measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))


@pytest.fixture(scope="module", autouse=True)
def compiled():
    warm_up()


def band_of(**changes):
    return snapshot_band(make_measured(**FIELDS | changes), true_pattern(), 0.999, 5e6)


def plan_for(band, **keys):
    return isaccd.solve_measured(band, true_stack(), replace(EMBEDDED, **keys)).plan


def test_the_users_get_equal_rates_far_above_those_of_additive_streams():
    plan = plan_for(band_of())
    rates = truth.rates(
        PILOTS.true_channels(STREET, 0.0)[:, :, :3] @ true_pattern().G, plan_fields(plan), EMBEDDED
    )
    assert plan.covert and (rates > plan.certificate.rate).all() and plan.certificate.rate.min() > 1.5
    assert rates.max() < 1.3 * rates.min()
    assert plan.certificate.power_w == pytest.approx(EMBEDDED.max_power_w, rel=1e-3)


def test_R_is_the_same_to_the_last_bit_for_any_users():
    solver = EmbeddedSolver(EMBEDDED)
    users, noise = FIELDS["users"], FIELDS["user_noise"]
    others = [(users[:, :0], noise[:0]), (users[::-1, :1] * 30, noise[:1]), (0 * users, noise)]
    plans = [solver.plan(band_of(users=h, user_noise=n), true_pattern()) for h, n in others]
    first = plan_for(band_of()).beams
    assert all(
        np.array_equal(plan.beams.R, first.R) and np.array_equal(plan.beams.u, first.u) for plan in plans
    )


def test_the_search_beam_costs_the_radar_no_more_than_its_share():
    alone = RealtimeSolver(true_stack(), Service()).hold(band_of(), true_pattern(), "the radar alone")
    losses_db = [
        alone.certificate.worst_sinr_db - plan_for(band_of(), search_share=share).certificate.worst_sinr_db
        for share in (0.0, 0.1, 1.0)
    ]
    assert abs(losses_db[0]) < 0.01 and 0 < losses_db[1] < -10 * np.log10(0.9) and losses_db[2] > 2


def test_with_no_search_beam_a_warden_may_still_listen_for_a_minute():
    assert plan_for(band_of(), search_share=0.0, warden_samples=10**9).dep_any_receiver > 0.999


@pytest.mark.parametrize(("limit_w", "each_w"), [(np.inf, 1 / 6), (0.1, 0.1)])
def test_with_no_target_R_is_isotropic(limit_w, each_w):
    plan = plan_for(band_of(echoes=FIELDS["echoes"][:, :0], echo_noise=[]), max_antenna_power_w=limit_w)
    assert plan.covert and plan.certificate.rate.min() > 1
    np.testing.assert_allclose(plan.beams.R, np.broadcast_to(each_w * np.eye(6), (12, 6, 6)))


def test_a_limit_for_each_antenna_is_kept_and_costs_less_than_scaling_down():
    free, limited = plan_for(band_of()), plan_for(band_of(), max_antenna_power_w=0.18)
    scaled_db = 10 * np.log10(0.18 / np.add(*free.beams.antenna_powers_w()).max())
    assert limited.covert and np.add(*limited.beams.antenna_powers_w()).max() <= 0.18 * (1 + 1e-12)
    assert limited.certificate.worst_sinr_db > free.certificate.worst_sinr_db + scaled_db + 0.5


def test_users_in_line_with_a_warden_and_with_each_other_are_served():
    warden = (STREET.band_channels(0.0, PILOTS.middles_hz) @ true_pattern().G)[:, [3, 3, 3]]
    assert plan_for(band_of(users=warden)).certificate.rate.min() > 1.5


def test_users_share_every_subband_where_they_are_apart():
    apart = np.broadcast_to(1e-4 * np.eye(3, 6), (12, 3, 6))
    plan = plan_for(band_of(users=apart, echoes=FIELDS["echoes"][:, :0], echo_noise=[]))
    assert plan.beams.w.any(axis=2).all() and plan.certificate.rate.min() > 5


def test_three_users_in_line_get_a_third_of_a_single_subband_each():
    geometry = Geometry()
    scene = isaccd.random_scene(geometry, 1)
    estimate = make_estimate(100 * scene.h[[0, 0, 0]], scene.a, csi_error=0)
    plan = isaccd.solve(estimate, ideal_stack(geometry), EMBEDDED, budget_ms=20).plan
    assert plan.certificate.rate == pytest.approx([np.log2(1.5)] * 3, rel=1e-3)


def test_a_higher_min_rate_for_one_user_is_met_at_the_others_cost():
    even = plan_for(band_of()).certificate.rate
    plan = plan_for(band_of(), min_rate=(0.1, 1.7 * even[1], 0.0))
    assert not plan.shortfall and plan.certificate.rate.min() > 0.4 * even.min()


@pytest.mark.parametrize("gain", [0.0, 1e-6])
def test_a_user_out_of_reach_is_named_and_does_not_take_the_band(gain):
    plan = plan_for(band_of(users=FIELDS["users"] * [[1], [gain], [1]], user_noise=[1e-30] * 3))
    assert plan.covert and plan.shortfall.startswith("user 2 gets")
    assert plan.certificate.rate[[0, 2]].min() > 1.5


def test_the_subbands_are_assigned_nearly_as_well_as_by_trying_everything():
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(20):
        rates = rng.uniform(2, 8, (8, 3, 1)) * np.eye(3)
        every = np.array(list(itertools.product(range(3), repeat=8)))
        best = rates[np.arange(8), every].sum(axis=1).min(axis=1).max()
        shares.append(rates[np.arange(8), assign_subbands(rates)].sum(axis=0).min() / best)
    assert np.mean(shares) > 0.93


@settings(max_examples=40)
@given(
    sizes=st.tuples(*(st.integers(low, high) for low, high in ((1, 5), (0, 7), (0, 3), (1, 4), (1, 3)))),
    level=st.sampled_from([1e-12, 1e-4, 1e3]),
    share=st.sampled_from([0.0, 0.1, 1.0]),
    limit_w=st.sampled_from([np.inf, 0.3]),
    seed=st.integers(0, 99),
)
def test_every_size_and_scale_gives_a_covert_plan(sizes, level, share, limit_w, seed):
    rows, users, targets, tx, rx = sizes
    rng = np.random.default_rng(seed)
    h, echoes = (
        level * rng.normal(size=(rows, *shape, 2)) @ [1, 1j] for shape in ((users, tx), (targets, rx, tx))
    )
    h[: rows - 1 : 2] = echoes[: rows - 1 : 2] = 0  # null subcarriers
    measured = make_measured(h, [1e-4 * level**2] * users, echoes, [1e-4 * level**2] * targets)
    band = snapshot_band(measured, true_pattern(), 0.999, 1e6)
    plan = plan_for(band, search_share=share, max_antenna_power_w=limit_w, tx_evm=0.01)
    assert plan.covert and plan.dep_any_receiver > 0.9999, plan.reason


@pytest.mark.parametrize("method", ["realtime", "paper-lc"])
def test_each_method_finds_a_pattern_for_the_radar_alone(method):
    geometry = Geometry(atoms=(3, 3), layers=2, tx_antennas=3, rx_antennas=3)
    estimate, stack = isaccd.random_scene(geometry, 1), ideal_stack(geometry)
    plan = isaccd.solve(estimate, stack, EMBEDDED, method, 100 if method == "realtime" else 20_000).plan
    blind = EmbeddedSolver(EMBEDDED).plan(estimate, stack.pattern(np.zeros(stack.shape, int)))
    assert plan.covert and plan.estimate is estimate and plan.beams.R.shape == (3, 3)
    assert plan.certificate.worst_sinr_db > blind.certificate.worst_sinr_db + 3


def test_the_additive_solvers_say_that_they_are():
    geometry = Geometry()
    with pytest.raises(InputError, match="RealtimeSolver designs only additive"):
        RealtimeSolver(ideal_stack(geometry), EMBEDDED)
    with pytest.raises(InputError, match="solve_baseline designs only additive"):
        isaccd.solve_baseline(
            "random-phases", isaccd.random_scene(geometry, 0), ideal_stack(geometry), EMBEDDED
        )
