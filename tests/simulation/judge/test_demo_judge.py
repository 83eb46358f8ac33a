from collections import deque
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from isaccd.drivers.radio.fields import plan_fields
from isaccd.drivers.simulated.board import Change
from isaccd.model import Geometry, Service, ideal_stack, make_estimate
from isaccd.model.certificate.detection import dep_exact
from isaccd.model.scenes import complex_normal
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.simulation.channel.listeners import TWO_ANTENNAS
from isaccd.simulation.channel.paper import make_world
from isaccd.simulation.hardware.airing import Airing, Sent
from isaccd.simulation.judge.airings import Judge
from isaccd.simulation.judge.hypotheses import Hypotheses, dep_bound, error_rate
from isaccd.simulation.judge.switches import ANY_RECEIVER, Switch, error_rates

STACK, WORLD = ideal_stack(Geometry()), make_world(Geometry(), speed_m_s=0)


@pytest.fixture(scope="module")
def plan():
    exact = make_estimate(*WORLD.channels(0), csi_error=0)
    return plan_fields(RealtimeSolver(STACK, Service()).solve(exact, 300).plan) | {"seq": 1}


def judged(plan, changes=(), stack=STACK, covariance_after=None, **limits):
    """An airing from 1 s to 2 s, with more changes on the second board."""
    boards = [SimpleNamespace(history=deque([Change(0, row, "latch")])) for row in plan["states"]]
    boards[1].history += changes
    judge = Judge(stack, boards, Service(**limits))
    judge.judge(Airing(1, 2, plan, Sent(0, 0, {}, WORLD), covariance_after))
    return judge


def found(judge):
    return {(violation.kind, violation.cause) for violation in judge.violations}


def test_with_exact_channels_the_truth_is_the_certificate(plan):
    judge = judged(plan, [Change(2.5, np.zeros(25, np.uint16), "latch")])
    assert (judge.violations, judge.covert_s) == ([], 1)
    assert judge.rate.true == pytest.approx(judge.rate.certified, rel=1e-4)
    assert judge.dep_margin.true == pytest.approx(judge.dep_margin.certified, abs=1e-6)


@pytest.mark.parametrize("cause", ["latch", "reset"])
def test_a_passing_change_of_pattern_under_covert_streams_is_seen(plan, cause):
    changes = [Change(1.4, np.zeros(25, np.uint16), cause), Change(1.5, plan["states"][1], "latch")]
    assert {("pattern", cause), ("rate", cause)} <= found(judged(plan, changes))


def test_each_broken_promise_is_seen(plan):
    assert found(judged(plan | {"w": plan["w"] / 1e4})) == {("rate", "")}
    assert ("dep", "") in found(judged(plan | {"R0": plan["R0"] * 0}))
    assert ("power", "") in found(judged(plan | {"R0": plan["R0"] + np.eye(6)}))


def test_one_antenna_over_its_limit_is_seen_within_the_total(plan):
    strongest_w = (np.sum(np.abs(plan["w"]) ** 2, axis=0) + plan["R0"].diagonal().real).max()
    assert found(judged(plan, max_antenna_power_w=1.01 * strongest_w)) == set()
    assert found(judged(plan, max_antenna_power_w=0.99 * strongest_w)) == {("power", "")}


def test_the_truth_comes_from_the_true_stack(plan):
    errors = np.exp(0.3j * np.random.default_rng(0).standard_normal((3, 25, 1)))
    assert ("rate", "") in found(judged(plan, stack=replace(STACK, table=STACK.table * errors)))


def embedded(plan, rate=0.0):
    """The same signal as an embedded plan, whose certificate promises this rate."""
    R = plan["R0"] + plan["w"].T @ plan["w"].conj()
    return plan | {"scheme": "embedded", "R": R, "certificate": plan["certificate"] | {"rate": [rate] * 3}}


def test_embedded_streams_are_compared_with_all_of_r(plan):
    loud = embedded(plan | {"R0": plan["R0"] * 0})
    judge = judged(loud)
    assert found(judge) == set() and judge.dep_margin.true == pytest.approx(0.1, abs=1e-6)
    assert found(judged(loud | {"R": 1.02 * loud["R"]})) == {("dep", "")}


def test_an_embedded_plan_that_only_a_stronger_warden_could_detect_is_a_violation(plan):
    judge = judged(embedded(plan) | {"R": 1.001 * embedded(plan)["R"]})
    assert judge.dep_margin.true > 0 and found(judge) == {("dep", "")} and judge.any_receiver < 0.5


def test_an_embedded_R0_with_a_negative_power_is_a_violation(plan):
    too_loud = embedded(plan) | {"w": 2 * plan["w"]}
    too_loud["R0"] = too_loud["R"] - too_loud["w"].T @ too_loud["w"].conj()
    assert found(judged(too_loud)) == {("dep", "")}


@pytest.mark.parametrize(("certified", "broken"), [(0.0, set()), (0.05, {("rate", "")})])
def test_embedded_streams_promise_no_more_than_their_certified_rate(plan, certified, broken):
    assert found(judged(embedded(plan | {"w": plan["w"] / 1e4}, certified))) == broken


@pytest.mark.parametrize(
    ("leak", "covariance_after"), [(0.05, 1.0), (0.0, 1.05)], ids=["a leak", "a rescaled artificial noise"]
)
def test_the_detector_does_as_well_as_theory_allows(leak, covariance_after):
    one = np.ones((4, 1, 1))
    switch = Switch(Hypotheses.at_the_antennas(np.sqrt(leak) * one, one, covariance_after * one), one, {})
    errors = error_rates([switch], Service(), 5000, np.random.default_rng(0))["warden 1"]
    assert errors.brief == pytest.approx(dep_exact(np.array(0.05), 1000), abs=0.03) and errors.long == 0


def test_the_error_rate_of_several_antennas_is_that_of_the_likelihood_ratio_on_real_samples():
    rng, blocks, samples = np.random.default_rng(0), 4000, 20
    mask_root, w, channel = (
        complex_normal(rng, 3, 3),
        0.3 * complex_normal(rng, 1, 3),
        complex_normal(rng, 2, 3),
    )
    mask = (mask_root @ mask_root.conj().T)[None]
    sent = Hypotheses.at_the_antennas(w[None], mask, mask)
    heard = sent.through(channel[None], 0.1)

    def says_on(root):
        x = root @ complex_normal(rng, blocks, root.shape[1], samples)
        y = channel @ x + 0.1**0.5 * complex_normal(rng, blocks, 2, samples)
        on, off = (
            -np.sum(y.conj() * np.linalg.solve(C, y), axis=(1, 2)).real - samples * np.linalg.slogdet(C)[1]
            for C in (heard.on, heard.off)
        )
        return np.mean(on > off)

    errors = says_on(mask_root) + 1 - says_on(np.hstack([mask_root, w.T]))
    assert 0.2 < errors < 0.9
    assert error_rate(heard.excess(), samples, blocks, rng) == pytest.approx(errors, abs=0.04)
    best = sent.at_the_best_receiver()
    assert dep_bound(best.excess(), samples) < dep_bound(heard.excess(), samples) < errors


def stronger_wardens(plan, covariance_after):
    return error_rates(
        judged(plan, covariance_after=covariance_after).switches, Service(), 500, np.random.default_rng(0)
    )


def test_stronger_wardens_detect_additive_streams_and_that_is_no_violation(plan):
    errors = stronger_wardens(plan, plan["R0"])
    assert errors["warden 1"].brief > 0.85 and errors["warden 1"].long < 0.1
    assert errors[TWO_ANTENNAS].brief == errors[ANY_RECEIVER].brief == 0
    assert judged(plan, covariance_after=plan["R0"]).violations == []


def test_no_warden_detects_embedded_streams_even_if_the_hold_has_planned_r_anew(plan):
    errors = stronger_wardens(embedded(plan), 1.1 * embedded(plan)["R"])
    assert len(errors) == 8 and np.array(list(errors.values())) == pytest.approx(1, abs=0.01)
