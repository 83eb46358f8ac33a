"""Which pattern to try next, and when. No I/O, no thread and no clock of its own.

First come a few random patterns, to learn from. Then a burst of proposals, of which the best is kept. From
there on single trials, ever more seldom while they fail, and soon again once sensing or service has fallen.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...csi.balls import snapshot_band, tracks_at_the_antennas
from ...csi.measured import Measured
from ...model import Estimate, Pattern, Plan, Service, Stack, States
from ...model.band import spread_rows
from ..fast_path import best_beams
from ..realtime import RealtimeSolver
from .learner import Learner
from .sightings import sighting_of

# The first burst has at most this many trials, and ends after this many in a row that gain nothing.
_OPENING_TRIALS = 16
_PATIENCE = 8
# A burst for lost service has this many trials at first, and twice as many after each one that failed.
_RESTORING_TRIALS = 3
_MOST_RESTORING_TRIALS = 12
# Service counts as lost after this long, and a failed burst is followed by this rest, which also doubles.
_LOST_AFTER_S = 0.3
_RESTORING_REST_S = 0.5
_LONGEST_RESTORING_REST_S = 16.0
# A trial that fails costs about four measurements and two handovers. Trials may take this share of the time.
_MEASUREMENTS_PER_TRIAL = 4
_HANDOVERS_S = 0.04
_AIR_TIME_SHARE = 0.04
_MOST_DOUBLINGS = 6
# A refuted model is checked again at once, then after this long, and each time after twice as long.
_REFUTED_REST_S = 2.0
# People have moved if sensing has fallen by this much since the last trial.
_FALL_DB = 2.0
_SCORED_ROWS = 12
_SCORING_BUDGET_MS = 200.0


class Look(NamedTuple):
    """A measurement under the latched pattern, and what the daemon made of it.

    drift: the share of its norm by which a channel moves in a plan's life. travel: as in `Sighting`.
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


class Score(NamedTuple):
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


class Terms(NamedTuple):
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
    """Learns from each measurement, and decides what to latch. phase: "surveying", "trying" or "settled"."""

    def __init__(self, stack: Stack, as_stated: bool, seed: int = 0) -> None:
        self.learner = Learner(stack, as_stated)
        self.phase = "surveying"
        self._stack = stack
        self._rng = np.random.default_rng(seed)
        self._best: tuple[States, Score] | None = None
        self._on_trial = self._opening = False
        self._trials_left = self._idle_trials = self._failures = self._failed_restorings = 0
        self._rested_from = self._down_since = math.inf
        self._settled_db: float | None = None
        self._checked: Stack | None = None
        self._refutations = 0
        self._idle_until = -math.inf

    def random_states(self) -> States:
        assert self._stack.table is not None
        return self._rng.integers(self._stack.table.shape[2], size=self._stack.shape).astype(np.uint16)

    def due(self, look: Look, terms: Terms) -> bool:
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
            self._settled_db = max(look.sensing_db, self._settled_db or -math.inf)
            if look.sensing_db < self._settled_db - _FALL_DB:
                self._failures = 0
        cost_s = _MEASUREMENTS_PER_TRIAL * look.interval_s + _HANDOVERS_S
        return rested_s >= max(cost_s / _AIR_TIME_SHARE * 2**self._failures, terms.least_rest_s)

    def check(self, look: Look, confidence: float) -> Stack | str | None:
        """The learner's `checked_model` with this measurement, or None until there are enough."""
        assert look.pattern.states is not None
        if not _shows_anyone(look):
            return "tracked wardens need the chains' phases, and no user is measured who could show them"
        self.learner.add(sighting_of(look.parties, look.pattern.states, look.travel))
        if not self.learner.surveyed:
            self.phase = "surveying"
            return None
        model = self.learner.checked_model(confidence)
        if isinstance(model, Stack):
            self._checked = model
            self._refutations = 0
            return model
        # Chains that turned, or people who moved, among the patterns so far look like a wrong model.
        self.learner.forget()
        if self._refutations:
            self._idle_until = look.at + _REFUTED_REST_S * 2 ** (self._refutations - 1)
        self._refutations = min(self._refutations + 1, _MOST_DOUBLINGS)
        self.phase = "surveying"
        self._best = None
        self._on_trial = False
        self._checked = None
        return model

    def decide(self, look: Look, terms: Terms) -> Decision:
        """Learn from the measurement, judge a trial that was on, and search for the next pattern."""
        states = look.pattern.states
        assert states is not None
        if self._idle(look):
            return Decision()
        if not _shows_anyone(look):
            return self._aim_by_model(look, terms)
        self.learner.add(sighting_of(look.parties, states, look.travel))
        if not self.learner.surveyed:
            self.phase = "surveying"
            self._best = None
            self._on_trial = False
            return Decision(self.random_states(), "a random pattern to learn from")

        if look.tracks is not None:
            stack = self._checked or self._stack
            tracks = look.tracks.widened(terms.track_drift, stack.model_error_tx, stack.model_error_rx)
            look = look._replace(tracks=tracks)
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

    def _idle(self, look: Look) -> bool:
        return look.at < self._idle_until or not (_shows_anyone(look) or look.tracks)

    def _aim_by_model(self, look: Look, terms: Terms) -> Decision:
        """With nothing but tracks there is nothing to learn from, so the stack is taken to be as stated."""
        assert look.tracks is not None and look.pattern.states is not None and terms.search is not None
        stack = self._stack
        tracks = look.tracks.widened(terms.track_drift, stack.model_error_tx, stack.model_error_rx)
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

    def _begin(self, states: States, score: Score, look: Look) -> None:
        self._opening = self._best is None
        self._idle_trials = 0
        self._best = states, score
        if self._opening:
            self._trials_left = _OPENING_TRIALS
        elif look.covert is False:
            self._trials_left = min(_RESTORING_TRIALS * 2**self._failed_restorings, _MOST_RESTORING_TRIALS)
        else:
            self._trials_left = 1

    def _judge(self, states: States, score: Score, terms: Terms) -> Decision:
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
        self._settled_db = None
        if np.array_equal(states, latched):
            return decision._replace(settled=True)
        return decision._replace(states=states, why="back to the best pattern", settled=True)

    def _propose(self, look: Look, terms: Terms) -> States | None:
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

    def _score(self, look: Look, terms: Terms) -> Score:
        """What a plan on this one measurement would achieve, with the drift that was seen of late."""
        pattern, tracked = look.pattern, None
        if look.tracks is not None and pattern.states is not None:
            pattern = (self._checked or self.learner.scene(look.tracks, False)[1]).pattern(pattern.states)
            tracked = tracks_at_the_antennas(look.tracks, pattern)
        band = snapshot_band(look.parties, pattern, terms.confidence, terms.bandwidth_hz, tracked, look.drift)
        band = band.of_rows(spread_rows(band.rows, _SCORED_ROWS))
        plan = best_beams(band, self._stack, terms.service, _SCORING_BUDGET_MS)
        return Score(plan.covert, plan.certificate.worst_sinr_db)


def _shows_anyone(look: Look) -> bool:
    return any(look.parties.sizes[1:4])
