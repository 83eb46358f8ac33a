"""The real-time solver's public face."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...model import Band, Complex, Estimate, Pattern, Plan, Real, Service, Stack
from ..closed_form.holds import hold
from ..solution import Solution, Stop
from .beams.beam_solver import CERTIFICATES_KEPT, BeamSolver, certification_s, rank_of
from .compiled import now
from .descent.design import TOLERANCE
from .pattern.search import Search

# What `iterations` counts as one, for plots beside the paper's.
_ROUNDS_PER_ITERATION = 2
# The guess of a certificate's time is generous. It may not take more than this share of a budget away.
_MOST_KEPT_BACK = 0.5


class RealtimeSolver:
    """Solves on a time budget. Use one per thread; the kernels release the interpreter's lock.

    `pause` is called between the subbands of a band.
    """

    def __init__(
        self, stack: Stack, service: Service, seed: int = 0, pause: Callable[[], None] = lambda: None
    ) -> None:
        service.require_additive("RealtimeSolver")
        self.stack, self.service = stack, service
        self._search = Search(stack, service)
        self._rng = np.random.default_rng(seed)
        self._beam_solver = BeamSolver(service, pause)
        self._multipliers: Real | None = None
        self._missed: Plan | None = None

    def solve(
        self, estimate: Estimate, budget_ms: float, start: Plan | None = None, threads: int = 1
    ) -> Solution:
        """The best pattern and beams found within the budget. Each thread tries starts of its own.

        If `start` is a hold and the last solve found no covert plan either, this one goes on from where
        that one ended. So short budgets add up.
        """
        began = now()
        if start is not None and not start.covert:
            start = self._missed or start
        if start is not None and start.pattern.coefficients.shape != self.stack.shape:
            start = None

        def search(rng: np.random.Generator, start: Plan | None) -> Solution:
            plan, stop, trace = self._search.run(estimate, start, rng, began + budget_ms / 1e3)
            return Solution(plan, stop, 0.0, tuple(((at - began) * 1e3, db) for at, db in trace))

        with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
            others = [pool.submit(search, rng, None) for rng in self._rng.spawn(threads - 1)]
            found = [search(self._rng, start), *(other.result() for other in others)]
        best = max(found, key=lambda solution: rank_of(solution.plan))
        self._missed = None if best.plan.covert else best.plan
        trace: list[tuple[float, float]] = []
        for point in sorted(point for solution in found for point in solution.trace):
            if not trace or point[1] > trace[-1][1]:
                trace.append(point)
        return Solution(best.plan, best.stop, (now() - began) * 1e3, tuple(trace))

    def beams(
        self,
        estimate: Estimate | Band,
        pattern: Pattern,
        budget_ms: float,
        start: Plan | None = None,
        u: Complex | None = None,
        held_R0: Complex | None = None,
    ) -> Solution:
        """The best beams for this pattern. If `u` is given, the receive beams stay as they are.

        If there are none, the result is a hold, with `held_R0` as its artificial noise if that is given.
        """
        began = now()
        budget_s = budget_ms / 1e3
        certifying_s = certification_s(estimate, max(pattern.G.shape[1], pattern.B.shape[1]))
        deadline = began + budget_s - min(CERTIFICATES_KEPT * certifying_s, _MOST_KEPT_BACK * budget_s)
        attempt = self._beam_solver.attempt(
            estimate, pattern, deadline, start and start.beams, self._multipliers, u
        )
        if not attempt.plan.covert:
            self._multipliers = None
            return Solution(self._beam_solver.give_up(attempt, held_R0), attempt.stop, (now() - began) * 1e3)
        self._multipliers, solve_ms = attempt.multipliers, (now() - began) * 1e3
        return Solution(
            attempt.plan, attempt.stop, solve_ms, ((solve_ms, attempt.plan.certificate.worst_sinr_db),)
        )

    def hold(
        self, estimate: Estimate | Band, pattern: Pattern, reason: str, R0: Complex | None = None
    ) -> Plan:
        """A plan with no covert streams. A given R0 is kept; otherwise it is designed for sensing alone."""
        return hold(estimate, pattern, self.service, reason, R0)

    def iterations(self, estimate: Estimate, count: int) -> list[Plan | None]:
        """The best covert plan after each iteration from random continuous phases, until converged.

        This is for plots. It reads no clock, so the seed fixes the result.
        """
        relaxation = self._search.relaxation(estimate, None)
        relaxation.start_anywhere(self._rng)
        plans: list[Plan | None] = []
        best, settled = None, False
        for _ in range(count):
            plan = self._beam_solver.attempt(
                estimate, self.stack.continuous(relaxation.coefficients), math.inf
            ).plan
            if plan.covert and (best is None or rank_of(plan) > rank_of(best)):
                best = plan
            plans.append(best)
            if settled:
                break
            settled = relaxation.design.descend(math.inf, TOLERANCE, _ROUNDS_PER_ITERATION) is Stop.CONVERGED
        return plans
