"""`none` has to be a proof: it may never be said of a pattern that has covert beams."""

from dataclasses import replace

import numpy as np
import pytest
from small_system import CONTINUOUS, SERVICE, scene

from isaccd.model import Beams, Plan, make_estimate
from isaccd.optimizer.paper import feasibility
from isaccd.optimizer.paper.feasibility import find_beams
from isaccd.optimizer.paper.start import random_pattern

PATTERN = random_pattern(CONTINUOUS, np.random.default_rng(0))


@pytest.mark.parametrize(("share", "outcome"), [(0.9, "found"), (0.999, "found"), (1.01, "none")])
def test_the_verdict_turns_at_a_lone_users_capacity(share, outcome):
    e = scene(targets=0, csi_error=0.02)
    matched = PATTERN.G.conj().T @ e.h[0]
    # The best beam against the worst error is the one matched to the worst channel.
    for _ in range(50):
        field = PATTERN.G @ matched
        matched = PATTERN.G.conj().T @ (e.h[0] - e.h_radius[0] * field / np.linalg.norm(field))
    w = matched[None] * np.sqrt(SERVICE.max_power_w) / np.linalg.norm(matched)
    rate = Plan(e, PATTERN, Beams(w, np.zeros((3, 3)), np.zeros((0, 3))), SERVICE).certificate.rate[0]
    service = replace(SERVICE, min_rate=np.log2(1 + share * (2**rate - 1)))
    assert find_beams(e, PATTERN, service).outcome == outcome


@pytest.mark.parametrize(("share", "outcome"), [(0.9, "found"), (0.997, "found"), (1.01, "none")])
def test_a_user_beside_a_warden_gets_no_more_than_the_warden_may(share, outcome):
    a = scene().a
    e = make_estimate(a[:1], a, csi_error=0)
    service = replace(SERVICE, min_rate=np.log2(1 + share * SERVICE.max_excess_ratio))
    verdict = find_beams(e, PATTERN, service)
    assert verdict.outcome == outcome
    assert verdict.plan.covert if outcome == "found" else "user 1 and warden 1 are" in verdict.detail


@pytest.mark.parametrize("gain", [1e-6, 0.0])
def test_a_user_out_of_reach_is_named_alone(gain):
    e = scene(users=2, targets=1)
    verdict = find_beams(make_estimate(e.h * [[1], [gain]], e.a), PATTERN, SERVICE)
    assert verdict.outcome == "none"
    assert verdict.detail == "no covert beams exist for this pattern: user 2 is in the way"


def test_beams_that_only_wardens_who_pool_would_detect_are_not_found():
    a = scene().a
    e = make_estimate((a[0] - a[1])[None], a)
    assert find_beams(e, PATTERN, SERVICE).outcome == "found"
    verdict = find_beams(e, PATTERN, replace(SERVICE, wardens_pool=True))
    assert verdict.outcome == "unknown" and verdict.plan is None


def test_wider_radii_never_turn_none_into_found():
    outcomes = [
        find_beams(scene(csi_error=error), PATTERN, SERVICE).outcome for error in (0, 0.01, 0.1, 0.3, 1)
    ]
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {"found", "none"}


def test_wrong_multipliers_from_a_solver_prove_nothing(monkeypatch):
    solve, rng = feasibility._solve, np.random.default_rng(0)

    def lying(program, penalty):
        point = solve(program, penalty)
        point.x[program.margin_column] = -1
        return replace(point, lmi_multipliers=[Z * rng.uniform(0, 5) for Z in point.lmi_multipliers])

    monkeypatch.setattr(feasibility, "_solve", lying)
    assert [find_beams(scene(seed), PATTERN, SERVICE).outcome for seed in range(3)] == ["found"] * 3
