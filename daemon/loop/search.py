"""The work beside the fast path: the search for a better pattern, and the SDP's second opinion."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import TypeVar

import structlog

from ...model import Estimate, Pattern, Plan, Stack
from ...optimizer.jobs import get_ready, propose_per_atom, search_per_atom
from ...optimizer.methods import METHODS, PaperMethod, PlugInMethod, SearchReport, method_named
from ...optimizer.paper.worker import Worker
from ...optimizer.realtime import RealtimeSolver
from ...optimizer.solution import Stop
from ...optimizer.worker.runner import Job, Unfinished
from .host import Host
from .setup import Setup

T = TypeVar("T")
log = structlog.get_logger()

# After a failure, so that a solver that cannot start is not started again in a tight loop.
RETRY_S = 2.0
_POLL_S = 0.02
# The search yields to the loop, and yet gets a fair part of a core that other programs want too.
NICENESS = 5
# A worker that takes this much longer than its search's budget has hung.
_PATIENCE_S = 120.0
# A pattern that gains less than this share of `min_gain_db` on its own estimate is not tried on the newest.
_PROMISING = 0.5
_SECOND_OPINION_INTERVAL_S = 5.0
_SECOND_OPINION_BUDGET_S = 60.0


class PatternSearch:
    """Searches for a pattern in a worker's process. A thread waits for that, so the loop does not.

    propose: gets each result, solved again for the newest estimate.
    newest: the estimate that the loop last accepted. last: how the last search ended.
    inherited: an earlier daemon's pattern on its stack, which competes with the first search.
    """

    def __init__(self, propose: Callable[[Setup, Plan], None], host: Host) -> None:
        self._clock = host.clock
        self.newest: Estimate | None = None
        self.last: SearchReport | None = None
        self.inherited: tuple[Stack, Pattern] | None = None
        self._propose = propose
        self._background = host.background("search")
        self._runner = host.runner(NICENESS)
        self._worker = Worker()
        self._solver: tuple[Setup, RealtimeSolver] | None = None
        self._searched: Estimate | None = None
        self._ended_at = self._retry_at = self._handed_over_at = -math.inf
        self._service_up = self._began_with_service = self._cancelled = False
        self._refusal = ""
        self._seeds = count(1)

    def handed_over(self, now: float) -> None:
        self._handed_over_at = now

    def may_hand_over(self, setup: Setup, now: float) -> bool:
        """For better sensing. A pattern that restores covert service never waits."""
        return now >= self._handed_over_at + setup.config.control.handover_interval_s

    def start_if_due(self, setup: Setup, incumbent: Plan | None, hurry: bool, now: float) -> None:
        """With `hurry`, covert service has only just gone down, and the search does not even pause."""
        estimate = self.newest
        self._service_up = incumbent is not None and incumbent.covert
        if not self._background.idle:
            if self._began_with_service and not self._service_up and not hurry:
                self.cancel()  # a paper method would spend minutes more on a scene that is gone
            return
        if estimate is None or estimate is self._searched or now < self._retry_at:
            return
        if self._service_up and not self.may_hand_over(setup, now):
            return
        if hurry or now >= self._ended_at + setup.config.control.search_interval_ms / 1000:
            self._searched = estimate
            self._began_with_service = self._service_up
            self._cancelled = False
            self._background.submit(partial(self._search, setup, estimate, incumbent))

    @property
    def idle(self) -> bool:
        return self._background.idle

    def submit(self, job: Callable[[], object]) -> None:
        """Run other work on the search's thread."""
        self._background.submit(job)

    def run(self, setup: Setup, job: Job[T], shared: Sequence[object] = ()) -> T | None:
        """On that thread: the result of a job in the worker's process, whose parts are reports."""
        method = setup.config.method()
        patience_s = method.budget_ms / 1000 + _PATIENCE_S
        try:
            return self._runner.run(job, patience_s, (setup.stack, *shared), self._note)
        except Unfinished as unfinished:
            if unfinished.why != "cancelled":
                detail = str(unfinished) or f"it had not ended {_PATIENCE_S:g} s after its budget"
                log.warning("search", method=method.name, stop=str(Stop.FAILED), detail=detail)
            return None

    def prepare(self, setup: Setup) -> None:
        """Have the worker's process ready for the first job."""
        self.submit(partial(self.run, setup, get_ready))

    def cancel(self) -> None:
        """End the search that runs, and let the next one take the same estimate again."""
        self._searched = None
        self._began_with_service = False
        self._cancelled = True
        self._worker.cancel()

    def close(self) -> None:
        self._retry_at = math.inf
        self._runner.close()
        self._worker.close()

    def _search(self, setup: Setup, estimate: Estimate, incumbent: Plan | None) -> None:
        method = setup.config.method()
        failed = True
        try:
            if incumbent is None:
                self._offer_first_plan(setup, estimate)
                failed = False
            elif isinstance(method, PaperMethod):
                failed = not self._search_by_paper(method, setup, estimate, incumbent)
            elif isinstance(method, PlugInMethod):
                failed = not self._search_by_plug_in(method, setup, estimate, incumbent)
            else:
                failed = not self._search_in_real_time(setup, estimate, incumbent)
        finally:
            self._ended_at = self._clock.monotonic()
            if failed:
                self._retry_at = max(self._retry_at, self._ended_at + RETRY_S)

    def _offer_first_plan(self, setup: Setup, estimate: Estimate) -> None:
        """Nothing is on air yet, so this one search does not wait for a process to start."""
        method = setup.config.method()
        plan, report = method.first_plan(
            estimate, setup.stack, setup.scheme.search_service, setup.fast_budget_ms()
        )
        if report is not None:
            self._note(report)
        if self.inherited is not None and self.inherited[0] is setup.stack:
            kept = self._realtime(setup).beams(estimate, self.inherited[1], setup.fast_budget_ms()).plan
            gain_db = plan.certificate.worst_sinr_db - kept.certificate.worst_sinr_db
            if kept.covert and not (plan.covert and gain_db >= setup.config.control.min_gain_db):
                plan = kept
        self._offer(setup, plan)

    def _search_in_real_time(self, setup: Setup, estimate: Estimate, incumbent: Plan) -> bool:
        control = setup.config.control
        terms = control.budget_ms, incumbent, _PROMISING * control.min_gain_db
        job = partial(search_per_atom, setup.stack, setup.scheme.search_service, estimate, *terms)
        if (found := self.run(setup, job, (estimate, incumbent.pattern))) is None:
            return False
        plan, self.last = found
        if plan is not None:
            self._offer(setup, plan)
        return True

    def _search_by_plug_in(
        self, method: PlugInMethod, setup: Setup, estimate: Estimate, incumbent: Plan
    ) -> bool:
        job = partial(propose_per_atom, method, setup.stack, estimate, incumbent, next(self._seeds))
        if (found := self.run(setup, job, (estimate, incumbent.pattern))) is None:
            return False
        plan, report = found
        self._note(report)
        if plan is not None:
            self._offer(setup, plan)
        return True

    def _search_by_paper(
        self, method: PaperMethod, setup: Setup, estimate: Estimate, incumbent: Plan
    ) -> bool:
        def improved(plan: Plan) -> None:
            if self._wanted_now(setup):
                self._offer(setup, plan)

        plan, report = method.improve(self._worker, estimate, setup.stack, incumbent, improved)
        self._note(report)
        if plan is not None and plan.covert:
            while not (self._cancelled or self._wanted_now(setup)):
                self._clock.sleep(_POLL_S)
            self._offer(setup, plan)
        return report.stop not in (None, Stop.FAILED)

    def _note(self, report: SearchReport) -> None:
        if report.stop is None:
            if report.detail != self._refusal:
                self._refusal = report.detail
                log.error("search_refused", method=report.method, detail=report.detail)
            return
        self.last = report
        if method_named(report.method).slow or (report.method not in METHODS and report.stop is Stop.FAILED):
            (log.warning if report.stop is Stop.FAILED else log.info)(
                "search",
                method=report.method,
                stop=str(report.stop),
                search_s=report.solve_ms / 1000,
                worst_sinr_db=report.worst_sinr_db,
                detail=report.detail,
            )

    def _wanted_now(self, setup: Setup) -> bool:
        return not self._service_up or self.may_hand_over(setup, self._clock.monotonic())

    def _offer(self, setup: Setup, found: Plan) -> None:
        estimate = self.newest
        if estimate is None or found.pattern.states is None:
            return
        if found.estimate is not estimate:
            found = self._realtime(setup).beams(estimate, found.pattern, setup.fast_budget_ms(), found).plan
        self._propose(setup, found)

    def _realtime(self, setup: Setup) -> RealtimeSolver:
        if self._solver is None or self._solver[0] is not setup:
            self._solver = setup, RealtimeSolver(setup.stack, setup.scheme.search_service)
        return self._solver[1]


class SecondOpinion:
    """When the real-time solver finds no covert beams, the transmit SDP finds them or rules them out."""

    def __init__(self, found: Callable[[Plan], None], host: Host) -> None:
        self._found = found
        self._background = host.background("second opinion")
        self._worker = Worker()
        self._due_at = -math.inf
        self._said = ""

    def ask_if_due(self, hold: Plan, now: float) -> None:
        if now >= self._due_at and self._background.idle:
            self._due_at = now + _SECOND_OPINION_INTERVAL_S
            self._background.submit(partial(self._ask, self._worker, hold))

    def settled(self, now: float) -> None:
        """Covert service is up: the next verdict is news even if it is the same, and the process may go."""
        self._said = ""
        if self._worker.pid is not None and now >= self._due_at:
            retired, self._worker = self._worker, Worker()
            retired.cancel()
            self._background.submit(retired.close)

    def close(self) -> None:
        self._due_at = math.inf
        closing, self._worker = self._worker, Worker()  # what it was asked is no longer news
        closing.close()

    def _ask(self, worker: Worker, hold: Plan) -> None:
        verdict = worker.transmit(hold.estimate, hold.pattern, hold.service, _SECOND_OPINION_BUDGET_S)
        if worker is self._worker and verdict.outcome != self._said:
            self._said = verdict.outcome
            log.info("transmit_sdp", outcome=str(verdict.outcome), detail=verdict.detail)
        if verdict.plan is not None and verdict.plan.covert:
            self._found(Plan(hold.estimate, hold.pattern, verdict.plan.beams, hold.service))
