"""A pattern's follower with no daemon around it: each step latches, measures once, and lets it decide."""

from functools import cache

import numpy as np
from measured_scene import GEOMETRY, STREET, measured_config, true_stack

from isaccd.csi.measured import make_measured
from isaccd.model import ideal_stack
from isaccd.optimizer.learning.follower import PatternFollower, PatternReading, TrialTerms
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.simulation.hardware.pilots import Pilots

PILOTS = Pilots(1e6, 4)
INTERVAL_S = 0.04
NOMINAL = ideal_stack(GEOMETRY)


def search(estimate, stack, present):
    return RealtimeSolver(stack, present.service).solve(estimate, 15).plan


TERMS = TrialTerms(measured_config(PILOTS).make_service(), 0.999, PILOTS.bandwidth_hz, 0.5, 0.0, 0.0, search)


class Following:
    def __init__(self, inherited=None, world=STREET, true=None, seed=0):
        warm_up()
        self.follower = PatternFollower(NOMINAL, False, seed, inherited)
        self.world, self.true, self.terms = world, true or true_stack(), TERMS
        self.states, self.at = self.follower.first_pattern().states, 0.0
        self._rng = np.random.default_rng(seed)

    def look(self, **verdict):
        fields = PILOTS.measure(self.world, self.true.pattern(self.states), 0.0, self._rng)
        pattern = NOMINAL.pattern(self.states)
        return PatternReading(
            pattern, self.at, make_measured(**fields), None, 0.0, 0.0, INTERVAL_S, **verdict
        )

    def step(self, **verdict):
        self.at += INTERVAL_S
        decision = self.follower.decide(self.look(**verdict), self.terms)
        self.states = self.states if decision.states is None else decision.states
        return decision

    def settle(self):
        """The decisions up to the one that settles."""
        decisions = [self.step()]
        while not decisions[-1].settled:
            decisions.append(self.step())
        return decisions

    @property
    def learnt(self):
        return self.follower.learnt(self.states)


@cache
def settled_once():
    """A run that has settled, with its decisions. Copy it before going on."""
    run = Following()
    return run, run.settle()
