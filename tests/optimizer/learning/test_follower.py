"""The follower's decisions, on measurements of a flawed stack and with no daemon around it."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest
from following import GEOMETRY, NOMINAL, STREET, TERMS, Following, settled_once, true_stack

from isaccd import InputError
from isaccd.optimizer.learning.follower import INHERITED
from isaccd.optimizer.learning.learner import SURVEYED
from isaccd.optimizer.learning.learnt import Learnt
from isaccd.simulation.channel.multipath import make_multipath_world

NEW_CHAINS = np.exp(2j * np.pi * np.random.default_rng(0).random(12))


@pytest.fixture
def run():
    return copy.deepcopy(settled_once()[0])


def propose_at_random(run):
    """Proposals that promise much, and then measure far worse than the pattern that was learnt."""

    def search(_estimate, _stack, present):
        promise = type("Certificate", (), {"worst_sinr_db": present.certificate.worst_sinr_db + 10})
        return type(
            "Plan", (), {"pattern": NOMINAL.pattern(run.follower.random_states()), "certificate": promise}
        )

    run.terms = TERMS._replace(search=search)


def rest_s(run, **verdict):
    """Move the clock on until the follower has something to do."""
    look, began = run.look(**verdict), run.at
    while not run.follower.due(look._replace(at=run.at), run.terms):
        run.at += 0.01
    return run.at - began


def test_a_survey_and_a_burst_end_on_the_best_pattern_tried():
    run, decisions = settled_once()
    survey, burst = decisions[: SURVEYED - 1], decisions[SURVEYED - 1 :]
    assert {each.why for each in survey} == {"a random pattern to learn from"}
    assert {each.why for each in burst[:-1]} == {"a trial"} and len(burst) <= 17
    kept = [tried.states for tried, verdict in itertools.pairwise(burst) if verdict.kept]
    assert np.array_equal(run.states, kept[-1]) and run.follower.phase == "settled"
    assert sum(each.gain_db for each in burst if each.kept) > 3


def test_a_trial_that_fails_is_undone_and_the_next_waits_twice_as_long(run):
    propose_at_random(run)
    best, rests = run.states, []
    for _ in range(3):
        rests.append(rest_s(run, covert=True, sensing_db=0.0))
        assert run.step(covert=True).why == "a trial"
        verdict = run.step(covert=True)
        assert (verdict.kept, verdict.settled) == (False, True) and np.array_equal(run.states, best)
    assert rests == pytest.approx([5, 10, 20], abs=0.02)  # 0.2 s for a trial is 4% of the first

    assert not run.follower.due(run.look(covert=True, sensing_db=0.0), run.terms)
    assert rest_s(run, covert=True, sensing_db=-2.1) == pytest.approx(5, abs=0.02)


def test_no_trial_is_made_for_less_than_min_gain_db(run):
    run.terms = TERMS._replace(min_gain_db=100, least_rest_s=30)
    assert rest_s(run, covert=True) == pytest.approx(30, abs=0.02)
    decision = run.step(covert=True)
    assert decision.settled and decision.states is None


def test_lost_service_starts_bursts_that_grow_and_come_ever_more_seldom(run):
    propose_at_random(run)
    run.terms = run.terms._replace(service=replace(TERMS.service, min_rate=30.0))
    rests, trials = [], []
    for _ in range(3):
        rests.append(rest_s(run, covert=False))
        decisions = [run.step(covert=False), *run.settle()]
        trials.append(sum(each.why == "a trial" for each in decisions))
    assert rests == pytest.approx([0.3, 1, 2], abs=0.02)
    assert trials[:2] == [3, 6] and trials[2] > 6


@pytest.mark.parametrize("chains", [np.ones(12), NEW_CHAINS], ids=["same radio", "restarted radio"])
def test_one_measurement_restores_the_pattern_and_what_was_learnt(run, chains):
    learnt = Learnt.from_arrays({k: np.asarray(v) for k, v in run.learnt.to_arrays().items()}, NOMINAL)
    heir = Following(learnt, true=true_stack().with_chains(chains), seed=1)
    assert heir.follower.first_pattern().why == INHERITED and np.array_equal(heir.states, run.states)
    (verdict,) = heir.settle()
    assert verdict.kept and verdict.states is None and abs(verdict.gain_db) < 1

    # It predicts a pattern that neither has seen as well as the first daemon did.
    states = run.follower.random_states()

    def likeness(each):
        estimate, stack = each.follower.learner.scene(None, echoes=True)
        predicted = estimate.h.conj() @ stack.pattern(states).G
        each.states = states
        measured = each.look().parties.to_users[0]
        norms = np.linalg.norm(predicted, axis=1) * np.linalg.norm(measured, axis=1)
        return np.mean(np.abs(np.vecdot(predicted, measured)) / norms)

    assert likeness(heir) > likeness(run) - 0.1 > 0.6


def test_a_pattern_for_people_who_have_gone_costs_one_measurement_of_the_survey(run):
    heir = Following(run.learnt, world=make_multipath_world(GEOMETRY, seed=2), seed=1)
    decisions = [heir.step() for _ in range(SURVEYED)]
    assert "no longer serves" in decisions[0].why and decisions[-1].why == "a trial"
    assert len(heir.learnt.observations) == SURVEYED


def test_another_number_of_users_is_no_obstacle(run):
    heir = Following(run.learnt, world=replace(STREET, links=STREET.links[1:], users=2), seed=1)
    assert heir.step().kept
    assert heir.follower.learner.scene(None, echoes=True)[0].users == 2


@pytest.mark.parametrize("resumed", [False, True])
def test_no_model_is_checked_on_what_was_inherited(run, resumed):
    heir = Following(run.learnt)
    assert not resumed or heir.step().kept
    assert heir.follower.check(heir.look(), 0.999) is None
    assert len(heir.learnt.observations) == 1


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("states", lambda states: states + np.uint16(8)),
        ("states", np.transpose),
        ("observed_channels", lambda channels: channels * np.nan),
        ("observed_channels", np.ravel),
        ("observed_noise", np.negative),
        ("observed_users", lambda users: users + 99),
        ("fitted_model", lambda model: model + 4),
        ("fitted_errors", lambda errors: errors.astype(str)),
    ],
)
def test_arrays_that_do_not_fit_are_refused(name, change):
    arrays = {key: np.asarray(value) for key, value in settled_once()[0].learnt.to_arrays().items()}
    with pytest.raises(InputError, match=name.partition("_")[0]):
        Learnt.from_arrays(arrays | {name: change(arrays[name])}, NOMINAL)
