"""The two kinds of estimate: how each gets its radii, and how a pattern is found with it.

A channel for each atom holds under any pattern, so a search can compare patterns before one is latched.
Measured channels hold only under the latch that they name, so patterns are tried on air.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...calibration.sounding.monitor import ModelCheck, check_report
from ...csi.measured import Measured
from ...drivers.radio.link import Measurement
from ...model import Estimate, InputError, Plan, States
from ...optimizer.learning.follower import INHERITED, Decision
from ...optimizer.learning.learnt import Learnt
from ..reporting.monitor import Monitor
from .host import Host
from .intake import Accepted
from .measuring import AdditiveMeasuring, EmbeddedMeasuring
from .planner import Planner
from .safety import AWAITING_MEASUREMENTS, OUTLIVED, Cause, Hold, Safety
from .search import PatternSearch, SecondOpinion
from .setup import Setup
from .surface import Surface
from .trials import Trials

# Most infeasible spells are ended sooner by a new pattern, and are not worth a second process.
_SECOND_OPINION_AFTER_S = 0.3


class LoopParts(NamedTuple):
    """What a source works with. post: has the loop make a call for another thread.

    inherited: the pattern that an earlier daemon left, which is only a candidate for the first one.
    """

    safety: Safety
    surface: Surface
    planner: Planner
    monitor: Monitor
    post: Callable[[Callable[[], object]], None]
    host: Host
    inherited: Learnt | None = None


class Source(ABC):
    """search: the thread and the process that work beside the loop."""

    search: PatternSearch

    def __init__(self, setup: Setup, parts: LoopParts) -> None:
        self._setup = setup
        self._safety, self._surface, self._planner, self._monitor, self._post, host, _ = parts
        self._clock = host.clock

    @property
    @abstractmethod
    def learnt(self) -> Learnt | None:
        """What the next daemon could start from. It is the same object until there is news."""

    @property
    def latch(self) -> dict[str, int | States | None]:
        """What every message to the radio must say of the pattern."""
        return {}

    @property
    def pattern_phase(self) -> str | None:
        return None

    def use(self, setup: Setup) -> None:
        self._setup = setup
        self.search.cancel()

    @abstractmethod
    def accept(self, message: Measurement) -> Accepted:
        """Give the channels their radii, or raise an InputError."""

    @abstractmethod
    def accept_again(self, previous: Accepted) -> Accepted:
        """The same after a reload that left the keys for its radii alone."""

    @abstractmethod
    def arrived(self, newest: Accepted) -> Hold | None:
        """Tell the safety rule. Returns why the plan on air must go off at once, if it must."""

    @abstractmethod
    def answered(self, newest: Accepted, plan: Plan, solve_s: float, now: float) -> None:
        """A solve for this estimate has ended."""

    @abstractmethod
    def promised(self, plan: Plan, until: float) -> None:
        """A covert plan went on air."""

    @abstractmethod
    def find_patterns(self, newest: Accepted | None) -> None:
        """Start whatever work beside the loop is due."""

    def close(self) -> None:
        self.search.close()


class PerAtomSource(Source):
    def __init__(self, setup: Setup, parts: LoopParts) -> None:
        super().__init__(setup, parts)
        self.search = PatternSearch(lambda *found: self._post(partial(self._consider, *found)), parts.host)
        self._second_opinion = SecondOpinion(
            lambda plan: self._post(partial(self._planner.try_beams, plan)), parts.host
        )
        self._learnt: Learnt | None = None
        self._inherited = parts.inherited and setup.stack.pattern(parts.inherited.states)
        self.search.inherited = self._inherited and (setup.stack, self._inherited)

    @property
    def learnt(self) -> Learnt | None:
        return self._learnt

    def accept(self, message: Measurement) -> Accepted:
        screened, objection = self._planner.screen(message)
        assert isinstance(screened.estimate, Estimate)
        setup, latched = self._setup, self._safety.latched
        estimate = setup.config.widen(screened.estimate, setup.stack)
        if objection is not None or latched is None:
            return Accepted(message, estimate, objection)
        return Accepted(message, estimate, None, check_report(message.fields, estimate, latched))

    def accept_again(self, previous: Accepted) -> Accepted:
        return self.accept(previous.measurement)

    def arrived(self, newest: Accepted) -> None:
        assert isinstance(newest.estimate, Estimate)
        message = newest.measurement
        self.search.newest = self._setup.scheme.searched(newest.estimate)
        self._safety.estimate_arrived(message.measured_at, newest.estimate.wardens, doubt=newest.objection)
        if newest.model_check is not None:
            self._note_model_check(newest.model_check)

    def answered(self, newest: Accepted, plan: Plan, solve_s: float, now: float) -> None:
        """The radii are the config's, however long a solve takes."""

    def promised(self, plan: Plan, until: float) -> None:
        self._second_opinion.settled(self._clock.monotonic())

    def find_patterns(self, newest: Accepted | None) -> None:
        now, setup, incumbent = self._clock.monotonic(), self._setup, self._incumbent()
        if self._safety.wanted is None:
            self.search.start_if_due(setup, None, True, now)
        elif incumbent is not None:
            infeasible_s = self._planner.infeasible_for_s(now)
            hurry = not incumbent.covert and infeasible_s < setup.config.control.sensing_only_after_s
            self.search.start_if_due(setup, incumbent, hurry, now)
            if not incumbent.covert and infeasible_s >= _SECOND_OPINION_AFTER_S:
                self._second_opinion.ask_if_due(incumbent, now)

    def close(self) -> None:
        super().close()
        self._second_opinion.close()

    def _note_model_check(self, check: ModelCheck) -> None:
        """A failed comparison holds until one passes: an estimate that allows none proves nothing."""
        self._monitor.report = check
        if check.passed:
            self._safety.lift(Cause.MODEL)
        elif Cause.MODEL not in self._safety.vetoes:
            self._safety.impose(Hold(Cause.MODEL, check.reason))

    def _incumbent(self) -> Plan | None:
        """The plan that another pattern has to beat. There is none during a handover."""
        plan = self._planner.incumbent(self.search.newest, self._surface.pattern)
        return plan if plan is not None and plan.pattern is self._safety.wanted else None

    def _consider(self, setup: Setup, found: Plan) -> None:
        """Hand over to a pattern that the search found, if that is worth a hold."""
        if setup is not self._setup:
            return
        incumbent = self._incumbent()
        if self._safety.wanted is None:
            why = INHERITED if found.pattern is self._inherited else "first pattern"
            gain_db = None
        elif incumbent is None:
            return
        elif np.array_equal(found.pattern.coefficients, incumbent.pattern.coefficients):
            if found.covert and not incumbent.covert:
                self._planner.try_beams(Plan(found.estimate, incumbent.pattern, found.beams, setup.service))
            return
        elif found.covert and not incumbent.covert:
            why = "restores covert service"
            gain_db = None
        else:
            why = "better sensing"
            gain_db = found.certificate.worst_sinr_db - incumbent.certificate.worst_sinr_db
            comparable = found.covert or (not incumbent.covert and self._planner.sensing_only)
            if not comparable or gain_db < setup.config.control.min_gain_db:
                return
            if not self.search.may_hand_over(setup, self._clock.monotonic()):
                return
            if better := self._planner.refined(None):  # the search's beams have had the descent too
                gain_db = found.certificate.worst_sinr_db - better.certificate.worst_sinr_db
                if gain_db < setup.config.control.min_gain_db:
                    return
        self._safety.want(found.pattern)
        if found.pattern.states is not None:
            self._learnt = Learnt(found.pattern.states)
        self._planner.hint = found if found.covert else None
        self.search.handed_over(self._clock.monotonic())
        self._monitor.handover(why, gain_db)


class MeasuredSource(Source):
    def __init__(self, setup: Setup, parts: LoopParts) -> None:
        super().__init__(setup, parts)
        self.search = PatternSearch(lambda *_: None, parts.host)  # only its thread and its process are used
        self._measuring = (EmbeddedMeasuring if setup.config.embedded else AdditiveMeasuring)()
        self._trials = Trials(
            setup, self.search, self._measuring, self._post, self._hand_over, self._clock, parts.inherited
        )
        self.search.prepare(setup)

    @property
    def learnt(self) -> Learnt | None:
        return self._trials.learnt

    @property
    def latch(self) -> dict[str, int | States | None]:
        latched = self._safety.latched
        return {"pattern_id": self._safety.pattern_id, "states": latched and latched.states}

    @property
    def pattern_phase(self) -> str:
        return self._trials.follower.phase if self._setup.fixed_pattern is None else "fixed"

    def use(self, setup: Setup) -> None:
        if setup.stack is not self._setup.stack or setup.fixed_pattern is not self._setup.fixed_pattern:
            self._trials.start_again(setup)
        super().use(setup)

    def accept(self, message: Measurement) -> Accepted:
        screened, objection = self._planner.screen(message)
        measured, pattern = screened.estimate, self._surface.pattern
        assert isinstance(measured, Measured) and pattern is not None
        self._trials.watch_chains(measured, pattern, message.measured_at, self._setup)
        found = self._measuring.assess(
            measured, message.pattern_id, message.measured_at, pattern, self._setup
        )
        validity_s, behind = found.prediction.validity_s, found.prediction.behind
        return Accepted(message, found.band, objection, None, found, validity_s, behind, found.too_fast)

    def accept_again(self, previous: Accepted) -> Accepted:
        assert previous.assessment is not None
        screened, objection = self._planner.screen(previous.measurement)
        if screened.estimate.users != previous.estimate.users:
            raise InputError("its balls are for another number of users")
        assessment = previous.assessment._replace(before=None, post_hoc_check=None, missed=False, recall=None)
        return replace(previous, objection=objection, assessment=assessment)

    def arrived(self, newest: Accepted) -> Hold | None:
        message, assessment = newest.measurement, newest.assessment
        assert assessment is not None
        doubt = self._trials.arrived(assessment, self._setup)
        doubt = newest.objection or doubt
        pattern_id = message.pattern_id if self._surface.latches else None
        when_over = AWAITING_MEASUREMENTS if assessment.prediction.provisional else OUTLIVED
        self._safety.estimate_arrived(
            message.measured_at, newest.estimate.wardens, newest.validity_s, pattern_id, doubt, when_over
        )
        return assessment.recall and (doubt or assessment.recall)

    def answered(self, newest: Accepted, plan: Plan, solve_s: float, now: float) -> None:
        self._measuring.drift.pace.answered(
            now - newest.measurement.measured_at, 0.0 if plan.covert else solve_s
        )

    def promised(self, plan: Plan, until: float) -> None:
        self._measuring.promised(plan, until)

    def find_patterns(self, newest: Accepted | None) -> None:
        safety = self._safety
        may_try = self._surface.latches and (self._planner.radar_leads or not safety.vetoes)
        if (fixed := self._setup.fixed_pattern) is not None:
            if safety.wanted is not fixed:
                safety.want(fixed)
                self._monitor.handover("the config's pattern", None)
        elif safety.wanted is None:
            self._hand_over(self._trials.follower.first_pattern())
        elif newest is not None and safety.latched is safety.wanted and may_try:
            self._trials.look(newest, self._planner.yardstick, self._setup)

    def _hand_over(self, decision: Decision) -> None:
        self._monitor.trial(decision)
        if decision.states is not None:
            self._safety.want(self._setup.stack.pattern(decision.states))
            self._monitor.handover(decision.why, None)
