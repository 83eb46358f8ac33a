"""Which pattern to try next, and when. It has no I/O, no thread and no clock of its own.

A survey of random patterns comes first, to learn from. A burst of trials follows, and the best pattern is
kept. After that there are single trials, with exponential back-off while they fail. The back-off ends when
sensing has fallen, and lost service starts a short burst.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...csi.balls import snapshot_band, tracks_at_the_antennas
from ...csi.measured import Measured
from ...model import Estimate, Pattern, Plan, Service, Stack, States
from ..fast_path import best_beams
from ..realtime import RealtimeSolver
from .learner import Learner
from .learnt import Learnt
from .observations import observation_of

# Each trial teaches the fit something, so one that gains nothing does not end the first burst: so many in a
# row do. The limit keeps the burst, during which streams come and go, to a few seconds.
_OPENING_TRIALS = 16
_PATIENCE = 8
# Service counts as lost after this long, so that a sudden change, which passes by itself, starts no burst.
_LOST_AFTER_S = 0.3
# A burst for lost service begins short, since people may simply stand where no pattern serves. After each
# that fails the next is twice as long, and comes after twice the rest, up to these limits.
_RESTORING_TRIALS = 3
_RESTORING_REST_S = 0.5
_LONGEST_RESTORING_REST_S = 16.0
# A trial that fails takes two handovers, and two measurements after each before streams are on again.
_MEASUREMENTS_PER_TRIAL = 4
_HANDOVERS_S = 0.04
# The share of the time that single trials may take from covert service.
_AIR_TIME_SHARE = 0.04
# Every back-off ends at 64 times its first rest, which is some minutes, so that a slow change is still found.
_MOST_DOUBLINGS = 6
# A refuted model is checked again at once, since new chain phases look the same. From then on the checks,
# each of which takes a survey, back off from this rest.
_REFUTED_REST_S = 2.0
# People have moved if sensing has fallen by this much. Noise and drift alone move it by less.
_FALL_DB = 2.0
# A limit for a scene that is hard or very wide. It runs beside the loop, and usually takes milliseconds.
_SCORING_BUDGET_MS = 200.0

INHERITED = "the pattern from before the restart"


class PatternReading(NamedTuple):
    """A measurement under the latched pattern, and what the daemon made of it.

    parties: those from whom patterns are learnt. tracks: further targets, known only through the model.
    drift: the share of its norm by which a channel moves while a plan is valid.
    travel: as in `Observation`. interval_s: between two measurements.
    covert: whether there were covert beams; None if that was not asked, or no pattern could help.
    """

    pattern: Pattern
    at: float
    parties: Measured
    tracks: Estimate | None
    drift: float
    travel: float
    interval_s: float
    covert: bool | None = None
    sensing_db: float | None = None


class PatternScore(NamedTuple):
    """Higher is better: covert service first."""

    covert: bool
    sensing_db: float


class Decision(NamedTuple):
    """states, why: the pattern to latch next, if any.

    gain_db, kept: the verdict on a trial that has ended. settled: no further trial follows at once.
    """

    states: States | None = None
    why: str = ""
    gain_db: float | None = None
    kept: bool | None = None
    settled: bool = False


class TrialTerms(NamedTuple):
    """What the config says. `search` returns the best plan that it finds for a scene, or None.

    `track_drift` is the share of its norm by which a track's channel may move in a lease.
    """

    service: Service
    confidence: float
    bandwidth_hz: float
    min_gain_db: float
    least_rest_s: float
    track_drift: float
    search: Callable[[Estimate, Stack, Plan], Plan | None] | None = None


class PatternFollower:
    """Learns from each measurement, and decides what to latch. phase: "surveying", "trying" or "settled".

    as_stated: as for `Learner`. inherited: from an earlier daemon, whose pattern is then the first on trial.
    """

    def __init__(self, stack: Stack, as_stated: bool, seed: int = 0, inherited: Learnt | None = None) -> None:
        self.learner = Learner(stack, as_stated)
        self.phase = "surveying" if inherited is None else "trying"
        self._inherited = inherited
        self._resumed = False
        self._stack = stack
        self._rng = np.random.default_rng(seed)
        self._best: tuple[States, PatternScore] | None = None
        self._on_trial = self._opening = False
        self._trials_left = self._idle_trials = self._failures = self._failed_restorings = 0
        self._rested_from = self._down_since = math.inf
        self._peak_db = -math.inf  # the best sensing since it settled
        self._checked: Stack | None = None
        self._refutations = 0
        self._idle_until = -math.inf

    def first_pattern(self) -> Decision:
        """A radio can measure only under a pattern, so one is needed before anything is known."""
        if self._inherited is None:
            return Decision(self.random_states(), "first pattern")
        return Decision(self._inherited.states, INHERITED)

    def learnt(self, latched: States) -> Learnt:
        """What to leave to the next daemon, once it has settled on this pattern."""
        score = self._best and self._best[1]
        return self.learner.learnt(latched, score.sensing_db if score and score.covert else None)

    def forget(self) -> None:
        """Drop all that was measured or inherited, so that the next decision begins a survey."""
        self.learner.forget()
        self._inherited = None
        self._resumed = False

    def random_states(self) -> States:
        """A pattern with each atom in a uniformly random state."""
        assert self._stack.table is not None
        return self._rng.integers(self._stack.table.shape[2], size=self._stack.shape).astype(np.uint16)

    def due(self, look: PatternReading, terms: TrialTerms) -> bool:
        """Whether `decide` has anything to do. This is cheap, and is asked of every measurement."""
        if self._idle(look):
            return False
        if self.phase != "settled":
            return True
        rested_s = look.at - self._rested_from
        if look.covert is False:
            self._down_since = min(self._down_since, look.at)
            rest_s = _RESTORING_REST_S * 2**self._failed_restorings if self._failed_restorings else 0.0
            lost = look.at - self._down_since >= _LOST_AFTER_S
            return lost and rested_s >= min(rest_s, _LONGEST_RESTORING_REST_S)
        if look.covert:
            self._down_since = math.inf
            self._failed_restorings = 0
        if look.sensing_db is not None:
            self._peak_db = max(look.sensing_db, self._peak_db)
            if look.sensing_db < self._peak_db - _FALL_DB:
                self._failures = 0
        cost_s = _MEASUREMENTS_PER_TRIAL * look.interval_s + _HANDOVERS_S
        return rested_s >= max(cost_s / _AIR_TIME_SHARE * 2**self._failures, terms.least_rest_s)

    def check(self, look: PatternReading, confidence: float) -> Stack | str | None:
        """The learner's `checked_model` with this measurement, or None until there are enough.

        A certificate rests on the result, so nothing that was inherited may be part of it.
        """
        if self._inherited is not None or self._resumed:
            self.forget()
        assert look.pattern.states is not None
        if not _shows_anyone(look):
            return "tracked wardens need the chains' phases, and no user is measured who could show them"
        self.learner.add(observation_of(look.parties, look.pattern.states, look.travel))
        if not self.learner.surveyed:
            self.phase = "surveying"
            return None
        model = self.learner.checked_model(confidence)
        if isinstance(model, Stack):
            self._checked = model
            self._refutations = 0
            return model
        # Chains that turned, or people who moved, among the patterns so far look like a wrong model.
        self.forget()
        if self._refutations:
            self._idle_until = look.at + _REFUTED_REST_S * 2 ** (self._refutations - 1)
        self._refutations = min(self._refutations + 1, _MOST_DOUBLINGS)
        self.phase = "surveying"
        self._best = None
        self._on_trial = False
        self._checked = None
        return model

    def decide(self, look: PatternReading, terms: TrialTerms) -> Decision:
        """Learn from the measurement, judge a trial that was on, and search for the next pattern."""
        states = look.pattern.states
        assert states is not None
        if self._idle(look):
            return Decision()
        inherited, self._inherited = self._inherited, None
        if look.tracks is not None:
            stack = self._checked or self._stack
            tracks = look.tracks.widened(terms.track_drift, stack.model_error_tx, stack.model_error_rx)
            look = look._replace(tracks=tracks)
        if not _shows_anyone(look):
            return self._aim_by_model(look, terms)
        if inherited is not None:
            return self._judge_inherited(inherited, look, terms)
        self.learner.add(observation_of(look.parties, states, look.travel))
        if not self.learner.surveyed:
            return self._survey()

        score = self._score(look, terms)
        if self._on_trial:
            decision = self._judge(states, score, terms)
        else:
            decision = Decision()
            self._begin(states, score._replace(covert=score.covert and look.covert is not False), look)
        if self._trials_left > 0 and (proposal := self._propose(look, terms)) is not None:
            self.phase = "trying"
            self._on_trial = True
            return decision._replace(states=proposal, why="a trial")
        return self._settle(decision, states, look.at)

    def _survey(self) -> Decision:
        self.phase = "surveying"
        self._best = None
        self._on_trial = False
        return Decision(self.random_states(), "a random pattern to learn from")

    def _judge_inherited(self, inherited: Learnt, look: PatternReading, terms: TrialTerms) -> Decision:
        """Keep the pattern if it still serves about as it did. If not, start as if nothing were known."""
        assert look.pattern.states is not None
        observation = observation_of(look.parties, look.pattern.states, look.travel)
        self.learner.resume(inherited, observation)
        self.learner.add(observation)
        if inherited.sensing_db is not None and self.learner.surveyed:
            score = self._score(look, terms)
            gain_db = score.sensing_db - inherited.sensing_db
            if score.covert and gain_db > -_FALL_DB:
                self._best, self._resumed = (observation.states, score), True
                return self._settle(Decision(gain_db=gain_db, kept=True), observation.states, look.at)
        self.learner.forget()
        self.learner.add(observation)
        return self._survey()._replace(why=f"a random pattern, since {INHERITED} no longer serves")

    def _idle(self, look: PatternReading) -> bool:
        return look.at < self._idle_until or not (_shows_anyone(look) or look.tracks)

    def _aim_by_model(self, look: PatternReading, terms: TrialTerms) -> Decision:
        """With nothing but tracks there is nothing to learn from, so the stack is taken to be as stated."""
        assert look.tracks is not None and look.pattern.states is not None and terms.search is not None
        stack, tracks = self._stack, look.tracks
        solver = RealtimeSolver(stack, terms.service)
        present = solver.beams(tracks, stack.pattern(look.pattern.states), _SCORING_BUDGET_MS).plan
        found = terms.search(tracks, stack, present)
        self.phase = "settled"
        self._rested_from = look.at
        if (
            found is None
            or found.certificate.worst_sinr_db < present.certificate.worst_sinr_db + terms.min_gain_db
        ):
            return Decision(settled=True)
        return Decision(found.pattern.states, "better sensing of the tracks", settled=True)

    def _begin(self, states: States, score: PatternScore, look: PatternReading) -> None:
        """Make the latched pattern the one to beat, and decide how many trials it faces."""
        self._opening = self._best is None
        self._idle_trials = 0
        self._best = states, score
        if self._opening:
            self._trials_left = _OPENING_TRIALS
        elif look.covert is False:
            self._trials_left = min(_RESTORING_TRIALS * 2**self._failed_restorings, _OPENING_TRIALS)
        else:
            self._trials_left = 1

    def _judge(self, states: States, score: PatternScore, terms: TrialTerms) -> Decision:
        assert self._best is not None
        best = self._best[1]
        gain_db = score.sensing_db - best.sensing_db
        clearly = score > best._replace(sensing_db=best.sensing_db + terms.min_gain_db)
        kept = clearly or (self._opening and score > best)
        if kept:
            self._best = states, score
        self._idle_trials = 0 if clearly else self._idle_trials + 1
        self._trials_left -= 1
        if self._idle_trials >= _PATIENCE or (score.covert and not self._opening):
            self._trials_left = 0
        return Decision(gain_db=gain_db, kept=kept)

    def _settle(self, decision: Decision, latched: States, now: float) -> Decision:
        assert self._best is not None
        states, score = self._best
        gained = self._opening or bool(decision.kept)
        self._failures = 0 if gained else min(self._failures + 1, _MOST_DOUBLINGS)
        if not score.covert:
            self._failed_restorings = min(self._failed_restorings + 1, _MOST_DOUBLINGS)
        self.phase = "settled"
        self._on_trial = False
        self._opening = False
        self._rested_from = now
        self._down_since = math.inf
        self._peak_db = -math.inf
        if np.array_equal(states, latched):
            return decision._replace(settled=True)
        return decision._replace(states=states, why="back to the best pattern", settled=True)

    def _propose(self, look: PatternReading, terms: TrialTerms) -> States | None:
        """A pattern that the learnt model expects to gain `min_gain_db`, or any other one in a burst."""
        assert self._best is not None and terms.search is not None
        if not (look.parties.users or look.parties.echoes.size or look.tracks):
            return None
        states, score = self._best
        estimate, stack = self.learner.scene(look.tracks, echoes=bool(look.parties.echoes.size))
        present = RealtimeSolver(stack, terms.service).beams(
            estimate, stack.pattern(states), _SCORING_BUDGET_MS
        )
        found = terms.search(estimate, stack, present.plan)
        if found is None or found.pattern.states is None:
            return None
        if self._opening or not score.covert:
            return found.pattern.states
        gain_db = found.certificate.worst_sinr_db - present.plan.certificate.worst_sinr_db
        return found.pattern.states if gain_db >= terms.min_gain_db else None

    def _score(self, look: PatternReading, terms: TrialTerms) -> PatternScore:
        """What a plan on this one measurement would achieve, with the drift that was seen of late."""
        pattern, tracked = look.pattern, None
        if look.tracks is not None and pattern.states is not None:
            pattern = (self._checked or self.learner.scene(look.tracks, False)[1]).pattern(pattern.states)
            tracked = tracks_at_the_antennas(look.tracks, pattern)
        band = snapshot_band(look.parties, pattern, terms.confidence, terms.bandwidth_hz, tracked, look.drift)
        plan = best_beams(band, self._stack, terms.service, _SCORING_BUDGET_MS)
        return PatternScore(plan.covert, plan.certificate.worst_sinr_db)


def _shows_anyone(look: PatternReading) -> bool:
    return any(look.parties.sizes[1:4])
