"""The two schemes, as a search for a pattern meets them.

Every method searches for the paper's additive design. For embedded streams it is given that problem with
no users, so the pattern serves the radar alone, and the streams are put into the result afterwards.
"""

import time
from abc import ABC, abstractmethod
from dataclasses import replace

from ..model import Band, Estimate, Pattern, Service, Stack
from ..model.service import ADDITIVE, EMBEDDED
from .solution import Solution, Stop

# Beams for a band converge in far less. This only bounds a hopeless one.
_MEASURED_BUDGET_MS = 10_000.0


class Scheme(ABC):
    """search_service: the promises that a search is to keep."""

    search_service: Service

    def __init__(self, service: Service) -> None:
        self._service = service

    @abstractmethod
    def searched(self, estimate: Estimate) -> Estimate:
        """What a search may know of an estimate."""

    @abstractmethod
    def completed(self, found: Solution, estimate: Estimate) -> Solution:
        """This scheme's plan on the pattern that a search found."""

    @abstractmethod
    def solve_measured(self, band: Band, stack: Stack) -> Solution:
        """This scheme's plan for measured channels."""


class Additive(Scheme):
    def __init__(self, service: Service) -> None:
        super().__init__(service)
        self.search_service = service

    def searched(self, estimate: Estimate) -> Estimate:
        return estimate

    def completed(self, found: Solution, estimate: Estimate) -> Solution:
        return found

    def solve_measured(self, band: Band, stack: Stack) -> Solution:
        from .fast_path import best_beams
        from .realtime import warm_up

        warm_up()
        began = time.perf_counter()
        plan = replace(best_beams(band, stack, self._service, _MEASURED_BUDGET_MS), exact=True)
        stop = Stop.CONVERGED if plan.covert else Stop.INFEASIBLE
        return Solution(plan, stop, (time.perf_counter() - began) * 1e3)


class Embedded(Scheme):
    def __init__(self, service: Service) -> None:
        super().__init__(service)
        self.search_service = replace(service, scheme=ADDITIVE, min_rate=0.0)

    def searched(self, estimate: Estimate) -> Estimate:
        return estimate.of_targets()

    def completed(self, found: Solution, estimate: Estimate) -> Solution:
        embedded = self._solve(estimate, found.plan.pattern)
        return replace(found, plan=embedded.plan, solve_ms=found.solve_ms + embedded.solve_ms)

    def solve_measured(self, band: Band, stack: Stack) -> Solution:
        return self._solve(band, band.pattern)

    def _solve(self, estimate: Estimate | Band, pattern: Pattern) -> Solution:
        from .embedded.solver import EmbeddedSolver
        from .realtime import warm_up

        warm_up()
        began = time.perf_counter()
        plan = EmbeddedSolver(self._service).plan(estimate, pattern)
        return Solution(plan, Stop.CONVERGED, (time.perf_counter() - began) * 1e3)


def scheme_of(service: Service) -> Scheme:
    return {ADDITIVE: Additive, EMBEDDED: Embedded}[service.scheme](service)
