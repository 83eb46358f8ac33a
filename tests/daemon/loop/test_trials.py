"""The loop's side of the trials, with a search whose jobs run when the test says."""

from types import SimpleNamespace

import numpy as np
import pytest
from following import INTERVAL_S, NOMINAL, PILOTS, settled_once
from measured_scene import STREET, Watcher, true_stack

from isaccd.csi.measured import make_measured
from isaccd.daemon.loop.intake import Accepted
from isaccd.daemon.loop.search import RETRY_S
from isaccd.daemon.loop.trials import Trials
from isaccd.drivers.radio.link import Measurement


class Rig:
    """It is also the search, the mailbox and the clock of its `trials`."""

    idle = True

    def __init__(self, inherited=None):
        self.watcher = Watcher(PILOTS, "[control]\nbudget_ms = 15")
        self.jobs, self.decisions, self.now, self.fails = [], [], 0.0, False
        self.submit = self.jobs.append
        clock = SimpleNamespace(monotonic=lambda: self.now)
        setup, measuring = self.watcher.setup, self.watcher.measuring
        self.trials = Trials(
            setup, self, measuring, lambda call: call(), self.decisions.append, clock, inherited
        )
        self.states = self.trials.follower.first_pattern().states

    def run(self, _setup, job):
        return None if self.fails else job(lambda _: None)

    def measure(self):
        self.now += INTERVAL_S
        fields = PILOTS.measure(STREET, true_stack().pattern(self.states), 0.0, self.watcher.rng)
        found = self.watcher.assess(fields, self.now, pattern=NOMINAL.pattern(self.states))
        message = Measurement(1, make_measured(**fields), self.now, self.now, {}, 1)
        self.newest = Accepted(message, found.band, None, None, found)
        self.offer()

    def offer(self):
        self.trials.look(self.newest, None, self.watcher.setup)


def test_there_is_one_job_at_a_time_and_one_for_each_measurement():
    rig = Rig()
    rig.measure()
    rig.measure()
    (job,) = rig.jobs
    job()
    assert [each.why for each in rig.decisions] == ["a random pattern to learn from"]
    rig.offer()
    rig.jobs[1]()
    rig.offer()
    assert len(rig.jobs) == 2 and rig.trials.learnt is None


def test_a_decision_for_a_model_that_was_replaced_meanwhile_is_dropped():
    rig = Rig()
    rig.measure()
    rig.trials.start_again(rig.watcher.setup)
    fresh = rig.trials.follower
    rig.jobs.pop()()
    assert rig.decisions == [] and rig.trials.follower is fresh
    rig.measure()
    assert rig.jobs


def test_a_job_that_fails_costs_what_was_inherited_and_is_not_repeated_at_once():
    rig = Rig(settled_once()[0].learnt)
    rig.fails = True
    rig.measure()
    rig.jobs.pop()()
    rig.fails = False
    rig.measure()
    assert not rig.jobs
    rig.now += RETRY_S
    rig.measure()
    rig.jobs.pop()()
    assert [each.why for each in rig.decisions] == ["a random pattern to learn from"]


def test_what_is_left_to_the_next_daemon_is_the_pattern_that_was_settled_on():
    inherited = settled_once()[0].learnt
    rig = Rig(inherited)
    assert rig.trials.learnt is None
    rig.measure()
    rig.jobs.pop()()
    assert np.array_equal(rig.trials.learnt.states, inherited.states)
    assert rig.trials.learnt.sensing_db == pytest.approx(inherited.sensing_db, abs=1)
    rig.measure()
    assert not rig.jobs  # a settled follower rests
