from collections import deque
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from isaccd.drivers.radio.fields import plan_fields
from isaccd.drivers.simulated.board import Change
from isaccd.model import Geometry, Service, ideal_stack, make_estimate
from isaccd.model.certificate.detection import dep_exact
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.simulation.channel.world import make_world
from isaccd.simulation.hardware.airing import Airing, Sent
from isaccd.simulation.judge.airings import Judge, Switch
from isaccd.simulation.judge.radiometer import error_rates

STACK, WORLD = ideal_stack(Geometry()), make_world(Geometry(), speed_m_s=0)


@pytest.fixture(scope="module")
def plan():
    exact = make_estimate(*WORLD.channels(0), csi_error=0)
    return plan_fields(RealtimeSolver(STACK, Service()).solve(exact, 300).plan) | {"seq": 1}


def judged(plan, changes=(), stack=STACK, **limits):
    """An airing from 1 s to 2 s, with more changes on the second board."""
    boards = [SimpleNamespace(history=deque([Change(0, row, "latch")])) for row in plan["states"]]
    boards[1].history += changes
    judge = Judge(stack, boards, Service(**limits))
    judge.judge(Airing(1, 2, plan, Sent(0, 0, {}, WORLD)))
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


@pytest.mark.parametrize(("certified", "broken"), [(0.0, set()), (0.05, {("rate", "")})])
def test_embedded_streams_promise_no_more_than_their_certified_rate(plan, certified, broken):
    assert found(judged(embedded(plan | {"w": plan["w"] / 1e4}, certified))) == broken


@pytest.mark.parametrize(
    ("leak", "mask_after"), [(0.05, 1.0), (0.0, 1.05)], ids=["a leak", "a rescaled mask"]
)
def test_the_detector_does_as_well_as_theory_allows(leak, mask_after):
    one = np.ones((4, 1, 1))
    switch = Switch(one, np.sqrt(leak) * one, one, mask_after * one)
    errors = error_rates([switch], Service(), 500, np.random.default_rng(0))
    assert errors == pytest.approx(dep_exact(np.array([0.05]), 1000), abs=0.08)
