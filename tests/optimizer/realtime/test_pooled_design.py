"""The real-time method against wardens who share their samples, judged on true channels."""

from dataclasses import replace

import numpy as np
import pytest
from measured_scene import STREET, true_pattern, true_stack

from isaccd import solve_measured
from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.drivers.radio.fields import plan_fields
from isaccd.model import Geometry, Service, ideal_stack
from isaccd.model.scenes import random_scene
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge import truth
from isaccd.simulation.judge.hypotheses import dep_bound

POOL = Service(wardens_pool=True)
STACK = ideal_stack(Geometry(), phase_bits=3)
PATTERN = STACK.pattern(np.random.default_rng(0).integers(8, size=STACK.shape))


@pytest.fixture(scope="module", autouse=True)
def compiled():
    warm_up()


def joint_dep(plan, wardens):
    """wardens: (F, Q, Nt), with y = wardens·x."""
    heard = truth.hypotheses(plan_fields(plan)).through(wardens, plan.service.warden_noise_w)
    return dep_bound(heard.excess(), plan.service.warden_samples)


@pytest.mark.parametrize("keys", [{}, {"tx_evm": 0.03}, {"max_antenna_power_w": 0.2}])
@pytest.mark.parametrize("rows", [1, 12])
def test_measured_channels(rows, keys):
    pilots = Pilots(rows * 1e5, rows)
    fields = pilots.measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))
    band = snapshot_band(make_measured(**fields), true_pattern(), 0.999, pilots.bandwidth_hz)
    pooled, alone = (
        solve_measured(band, true_stack(), Service(wardens_pool=pool, **keys)).plan for pool in (True, False)
    )
    assert pooled.covert and alone.covert, pooled.reason
    wardens = (pilots.true_channels(STREET, 0.0) @ true_pattern().G)[:, 0, STREET.users :]
    assert joint_dep(pooled, wardens) >= pooled.dep_pooled >= 0.9 > joint_dep(alone, wardens)
    assert joint_dep(alone, wardens) >= alone.dep_pooled
    assert rows > 1 or pooled.dep_pooled < 0.92  # the margin is spent on sensing


@pytest.mark.parametrize("tx_evm", [0.0, 0.001, 0.01, 0.03])
def test_a_subband_that_carries_no_user_still_hides_the_other_subbands_distortion(tx_evm):
    fields = Pilots(1.2e6, 12).measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))
    band = snapshot_band(make_measured(**fields), true_pattern(), 0.999, 1.2e6)
    faded = np.isin(np.arange(12), [3, 4])
    band = replace(band, h_radius=np.where(faded[:, None], np.linalg.norm(band.h, axis=2), band.h_radius))
    plan = solve_measured(band, true_stack(), replace(POOL, tx_evm=tx_evm)).plan
    assert plan.covert and not plan.beams.w[faded].any(), plan.reason


@pytest.mark.parametrize("targets", [1, 2, 3])
def test_per_atom_estimates(targets):
    estimate = random_scene(Geometry(), seed=0, users=2, targets=targets, csi_error=0.01)
    plan = RealtimeSolver(STACK, POOL).beams(estimate, PATTERN, 10_000).plan
    assert plan.covert, plan.reason
    assert joint_dep(plan, estimate.a.conj()[None] @ PATTERN.G) >= plan.dep_pooled >= 0.9


def test_a_search_finds_a_better_pattern_for_it():
    estimate = random_scene(Geometry(), seed=0, users=2, targets=2, csi_error=0.01)
    first, *_, last = filter(None, RealtimeSolver(STACK, POOL).iterations(estimate, 8))
    assert last.dep_pooled >= 0.9 and last.certificate.worst_sinr_db > first.certificate.worst_sinr_db + 3


def test_a_user_who_hears_what_the_wardens_can_add_up_is_not_served():
    estimate = random_scene(Geometry(), seed=0, users=1, targets=2)
    estimate = replace(estimate, h=(estimate.a[0] - estimate.a[1])[None])
    assert RealtimeSolver(STACK, Service()).beams(estimate, PATTERN, 10_000).plan.covert
    hold = RealtimeSolver(STACK, POOL).beams(estimate, PATTERN, 10_000).plan
    assert not hold.covert and "user 1" in hold.reason
