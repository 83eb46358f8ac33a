"""The work beside the fast path: the search for a better pattern, and the SDP's second opinion."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import structlog

from ..errors import InputError
from ..model import Estimate, Plan, Stack
from ..optimizer.methods import check_size
from ..optimizer.paper.worker import Worker
from ..optimizer.realtime import RealtimeSolver
from ..optimizer.solution import Solution, Stop
from .mailbox import Background
from .right_of_way import RightOfWay
from .setup import Setup

log = structlog.get_logger()

# After a failure, so that a solver that cannot start is not started again in a tight loop.
_RETRY_S = 2.0
_POLL_S = 0.02
_SECOND_OPINION_INTERVAL_S = 5.0
_SECOND_OPINION_BUDGET_S = 60.0


class PatternSearch:
    """Searches in a thread and passes each result to `propose`, solved again for the newest estimate.

    newest: the estimate that the loop last accepted.
    """

    def __init__(self, propose: Callable[[Setup, Plan], None], right_of_way: RightOfWay) -> None:
        self.newest: Estimate | None = None
        self.last: Solution | None = None
        self._propose = propose
        self._background = Background("search")
        self._background.submit(right_of_way.give_way)
        self._worker = Worker()
        self._solver: tuple[Setup, RealtimeSolver] | None = None
        self._searched: Estimate | None = None
        self._ended_at = self._retry_at = self._handed_over_at = -math.inf
        self._service_up = self._began_with_service = self._cancelled = False
        self._refusal = ""
        self._seed = 0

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

    def for_scene(self, setup: Setup, estimate: Estimate, stack: Stack, present: Plan) -> Plan | None:
        """On that thread: the config's method, for a scene and a stack that were learnt from measurements."""
        control = setup.config.control
        if control.method == "realtime":
            self._seed += 1
            self.last = RealtimeSolver(stack, setup.service, self._seed).solve(estimate, control.budget_ms)
            return self.last.plan
        found = self._by_paper(setup, estimate, stack, present, lambda _: None)
        return None if found is None or found.stop is Stop.FAILED else found.plan

    def cancel(self) -> None:
        """End the search that runs, and let the next one take the same estimate again."""
        self._searched = None
        self._began_with_service = False
        self._cancelled = True
        self._worker.cancel()

    def close(self) -> None:
        self._retry_at = math.inf
        self._worker.close()

    def _search(self, setup: Setup, estimate: Estimate, incumbent: Plan | None) -> None:
        control = setup.config.control
        failed = True
        try:
            if control.method == "realtime":
                self.last = self._realtime(setup).solve(estimate, control.budget_ms, incumbent)
                self._offer(setup, self.last.plan)
            elif incumbent is None:
                self._offer(setup, self._first_plan(setup, estimate))
            elif not self._search_by_paper(setup, estimate, incumbent):
                return
            failed = False
        finally:
            self._ended_at = time.monotonic()
            if failed:
                self._retry_at = max(self._retry_at, self._ended_at + _RETRY_S)

    def _first_plan(self, setup: Setup, estimate: Estimate) -> Plan:
        """Random phases, so that the fast path can serve while a paper method takes its minutes."""
        assert setup.stack.table is not None
        states = np.random.default_rng(0).integers(setup.stack.table.shape[2], size=setup.stack.shape)
        return self._realtime(setup).beams(estimate, setup.stack.pattern(states), setup.fast_budget_ms()).plan

    def _search_by_paper(self, setup: Setup, estimate: Estimate, incumbent: Plan) -> bool:
        def improved(plan: Plan) -> None:
            if self._wanted_now(setup):
                self._offer(setup, plan)

        found = self._by_paper(setup, estimate, setup.stack, incumbent, improved)
        if found is not None and found.plan.covert:
            while not (self._cancelled or self._wanted_now(setup)):
                time.sleep(_POLL_S)
            self._offer(setup, found.plan)
        return found is not None and found.stop is not Stop.FAILED

    def _by_paper(
        self, setup: Setup, estimate: Estimate, stack: Stack, start: Plan, improved: Callable[[Plan], None]
    ) -> Solution | None:
        """None if the method would not fit into memory."""
        control = setup.config.control
        try:
            check_size(control.method, stack, estimate.users, estimate.wardens)
        except InputError as error:
            if str(error) != self._refusal:
                self._refusal = str(error)
                log.error("search_refused", method=control.method, detail=self._refusal)
            return None
        found = self.last = self._worker.search(
            control.method, estimate, stack, setup.service, control.search_budget_s, start, improved
        )
        (log.warning if found.stop is Stop.FAILED else log.info)(
            "search",
            method=control.method,
            stop=str(found.stop),
            search_s=found.solve_ms / 1000,
            worst_sinr_db=found.plan.certificate.worst_sinr_db,
            detail=self._worker.failure or found.plan.reason,
        )
        return found

    def _wanted_now(self, setup: Setup) -> bool:
        return not self._service_up or self.may_hand_over(setup, time.monotonic())

    def _offer(self, setup: Setup, found: Plan) -> None:
        estimate = self.newest
        if estimate is None or found.pattern.states is None:
            return
        if found.estimate is not estimate:
            found = self._realtime(setup).beams(estimate, found.pattern, setup.fast_budget_ms(), found).plan
        self._propose(setup, found)

    def _realtime(self, setup: Setup) -> RealtimeSolver:
        if self._solver is None or self._solver[0] is not setup:
            self._solver = setup, RealtimeSolver(setup.stack, setup.service)
        return self._solver[1]


class SecondOpinion:
    """When the real-time solver finds no covert beams, the transmit SDP finds them or rules them out."""

    def __init__(self, found: Callable[[Plan], None]) -> None:
        self._found = found
        self._background = Background("second opinion")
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
