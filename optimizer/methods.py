"""The methods that search for a pattern, one object for each, and a cold solve with any of them.

Importing this imports neither cvxpy nor the real-time solver's kernels.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from ..model import Band, Estimate, InputError, Plan, RunError, Service, Stack, States
from ..plug_ins import find_plug_in
from .paper.size import check_memory
from .paper.worker import Worker
from .schemes import scheme_of
from .solution import Solution, Stop

REALTIME = "realtime"
METHODS = (REALTIME, "paper-lc", "paper-lmi")
PLUG_IN_GROUP = "isaccd.optimizers"
# For the beams under a plug-in's pattern, and at most for a search in its place.
_FALLBACK_BUDGET_MS = 200.0


class SearchReport(NamedTuple):
    """How a search ended. With no `stop` it was refused, as the method would not fit into memory."""

    method: str
    stop: Stop | None
    solve_ms: float = 0.0
    worst_sinr_db: float = 0.0
    detail: str = ""

    @staticmethod
    def of(method: str, found: Solution, failure: str = "") -> "SearchReport":
        sinr_db = found.plan.certificate.worst_sinr_db
        return SearchReport(method, found.stop, found.solve_ms, sinr_db, failure or found.plan.reason)


@dataclass(frozen=True)
class Method(ABC):
    """A method with its budget for one search.

    slow: whether a search takes seconds to minutes. own_process: whether it runs in a further process.
    """

    name: str
    budget_ms: float
    slow: ClassVar[bool]
    own_process: ClassVar[bool]

    @property
    def source_file(self) -> Path | None:
        """The file that it is written in, unless it is one of ours."""
        return None

    def check_loads(self) -> None:  # noqa: B027
        """Raise an InputError if it cannot be imported, which takes a process to find out."""

    @abstractmethod
    def check_size(self, stack: Stack, users: int, wardens: int) -> None:
        """Raise an InputError if a search would exhaust memory at this size."""

    @abstractmethod
    def solve(self, estimate: Estimate, stack: Stack, service: Service) -> Solution:
        """Search from scratch, for a caller who waits."""

    @abstractmethod
    def first_plan(
        self, estimate: Estimate, stack: Stack, service: Service, beams_budget_ms: float
    ) -> tuple[Plan, SearchReport | None]:
        """Something to put on air at once, with a report if it took a search."""

    @abstractmethod
    def propose(
        self, estimate: Estimate, stack: Stack, present: Plan, seed: int
    ) -> tuple[Plan | None, SearchReport]:
        """A pattern to try, for a scene and a stack that were learnt from measurements."""


class RealtimeMethod(Method):
    slow = own_process = False

    def check_size(self, stack: Stack, users: int, wardens: int) -> None:
        """Every size that the config allows fits."""

    def solve(self, estimate: Estimate, stack: Stack, service: Service) -> Solution:
        from .realtime import warm_up

        warm_up()
        return self._search(estimate, stack, service)

    def first_plan(
        self, estimate: Estimate, stack: Stack, service: Service, beams_budget_ms: float
    ) -> tuple[Plan, SearchReport]:
        found = self._search(estimate, stack, service)
        return found.plan, SearchReport.of(self.name, found)

    def propose(
        self, estimate: Estimate, stack: Stack, present: Plan, seed: int
    ) -> tuple[Plan | None, SearchReport]:
        found = self._search(estimate, stack, present.service, seed)
        return found.plan, SearchReport.of(self.name, found)

    def _search(self, estimate: Estimate, stack: Stack, service: Service, seed: int = 0) -> Solution:
        from .realtime import RealtimeSolver

        return RealtimeSolver(stack, service, seed).solve(estimate, self.budget_ms)


@dataclass(frozen=True)
class PlugInMethod(RealtimeMethod):
    """Another package's function, named by `target`. It proposes a pattern, whose beams are solved here.

    The real-time method finds the first pattern, and takes the place of a plug-in that fails.
    """

    target: str
    own_process = True

    @property
    def source_file(self) -> Path | None:
        from importlib.util import find_spec

        spec = find_spec(self.target.partition(":")[0].partition(".")[0].strip())
        return Path(spec.origin) if spec and spec.origin else None

    def check_loads(self) -> None:
        from .plugin import host_of

        try:
            host_of(self.target).load()
        except RunError as error:
            raise InputError(
                f"the method {self.name} is {self.target}, which cannot be loaded: {error}"
            ) from error

    def solve(self, estimate: Estimate, stack: Stack, service: Service) -> Solution:
        from .realtime import warm_up

        if stack.table is None:
            raise InputError(f"the method {self.name} picks states, so it needs phase_bits above 0")
        self.check_loads()
        warm_up()
        try:
            return self._ask(estimate, stack, service, None, 0)
        except RunError as error:
            raise RunError(f"the method {self.name} failed: {error}") from error

    def first_plan(
        self, estimate: Estimate, stack: Stack, service: Service, beams_budget_ms: float
    ) -> tuple[Plan, SearchReport]:
        return self._fallback.first_plan(estimate, stack, service, beams_budget_ms)

    def propose(
        self, estimate: Estimate, stack: Stack, present: Plan, seed: int
    ) -> tuple[Plan | None, SearchReport]:
        from .plugin import host_of

        if host_of(self.target).is_resting(urgent=not present.covert):
            return self._fallback.propose(estimate, stack, present, seed)
        try:
            found = self._ask(estimate, stack, present.service, present.pattern.states, seed)
        except RunError as error:
            plan, report = self._fallback.propose(estimate, stack, present, seed)
            detail = f"{error}; {REALTIME} searched in its place"
            return plan, report._replace(method=self.name, stop=Stop.FAILED, detail=detail)
        return found.plan, SearchReport.of(self.name, found)

    @property
    def _fallback(self) -> RealtimeMethod:
        return RealtimeMethod(REALTIME, min(self.budget_ms, _FALLBACK_BUDGET_MS))

    def _ask(
        self, estimate: Estimate, stack: Stack, service: Service, start: States | None, seed: int
    ) -> Solution:
        from .plugin import Problem, host_of
        from .realtime import RealtimeSolver

        began = time.perf_counter()
        pattern = host_of(self.target).ask(Problem(estimate, stack, service, start, self.budget_ms, seed))
        found = RealtimeSolver(stack, service).beams(estimate, pattern, _FALLBACK_BUDGET_MS)
        return Solution(found.plan, found.stop, (time.perf_counter() - began) * 1e3)


class PaperMethod(Method):
    """Only a kill bounds an SDP, so these run in a `Worker`'s process."""

    slow = own_process = True

    def check_size(self, stack: Stack, users: int, wardens: int) -> None:
        check_memory(self.name, stack, users, wardens)

    def solve(self, estimate: Estimate, stack: Stack, service: Service) -> Solution:
        with closing(Worker(low_priority=False)) as worker:
            return worker.search(self.name, estimate, stack, service, self.budget_ms / 1e3)

    def first_plan(
        self, estimate: Estimate, stack: Stack, service: Service, beams_budget_ms: float
    ) -> tuple[Plan, None]:
        """A search takes minutes, so the fast path serves on random phases meanwhile."""
        from .realtime import RealtimeSolver

        assert stack.table is not None
        pattern = stack.pattern(np.random.default_rng(0).integers(stack.table.shape[2], size=stack.shape))
        return RealtimeSolver(stack, service).beams(estimate, pattern, beams_budget_ms).plan, None

    def propose(
        self, estimate: Estimate, stack: Stack, present: Plan, seed: int
    ) -> tuple[Plan | None, SearchReport]:
        return self.improve(_own_worker(), estimate, stack, present)

    def improve(
        self,
        worker: Worker,
        estimate: Estimate,
        stack: Stack,
        start: Plan,
        improved: Callable[[Plan], None] = lambda _: None,
    ) -> tuple[Plan | None, SearchReport]:
        """No plan if the search was refused or failed before it had one."""
        try:
            self.check_size(stack, estimate.users, estimate.wardens)
        except InputError as error:
            return None, SearchReport(self.name, None, detail=str(error))
        found = worker.search(
            self.name, estimate, stack, start.service, self.budget_ms / 1e3, start, improved
        )
        failed = found.stop is Stop.FAILED and not found.plan.covert
        return None if failed else found.plan, SearchReport.of(self.name, found, worker.failure)


@cache
def _own_worker() -> Worker:
    """Its process ends with ours."""
    return Worker()


@cache
def _target_of(name: str) -> str:
    return find_plug_in(PLUG_IN_GROUP, "method", name, METHODS).value


def method_named(name: str, budget_ms: float = 100.0, paper_budget_ms: float | None = None) -> Method:
    """A method of the paper gets `paper_budget_ms`, if that is given."""
    if name not in METHODS:
        return PlugInMethod(name, budget_ms, _target_of(name))
    if name == REALTIME:
        return RealtimeMethod(name, budget_ms)
    return PaperMethod(name, paper_budget_ms or budget_ms)


def solve(
    estimate: Estimate, stack: Stack, service: Service, method: str = REALTIME, budget_ms: float = 100.0
) -> Solution:
    """The best certified plan that the method finds within the budget, or a hold that says why not.

    The paper's methods run in a process that is killed at the budget. They need some seconds for their
    first plan, and up to a minute to converge at the paper's size.
    """
    chosen = method_named(method, budget_ms)
    scheme = scheme_of(service)
    searched = scheme.searched(estimate)
    chosen.check_size(stack, searched.users, searched.wardens)
    estimate.check_convention(stack.geometry.convention)
    if not budget_ms > 0:
        raise InputError(f"budget_ms is {budget_ms:g}, but must be above 0")
    return scheme.completed(chosen.solve(searched, stack, scheme.search_service), estimate)


def solve_measured(band: Band, stack: Stack, service: Service) -> Solution:
    """Beams for measured channels. They hold for one pattern only, so there is nothing to search for."""
    return scheme_of(service).solve_measured(band, stack)
