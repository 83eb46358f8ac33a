"""The real-time solver's public face."""

import math

import numpy as np

from ...model import Complex, Estimate, Geometry, Pattern, Plan, Real, Service, Stack, ideal_stack
from ...model.scenes import random_scene
from ..solution import Solution, Stop
from .compiled import now
from .design import Design
from .optics import stack_optics
from .problem import make_problem, served_users
from .transmit import design_beams, fits, mask_rank, obstacle, plan_of, sensing_beams


class RealtimeSolver:
    """Solves on a time budget. Use one per thread; the kernels release the interpreter's lock."""

    def __init__(self, stack: Stack, service: Service, seed: int = 0) -> None:
        self.stack, self.service = stack, service
        self._rng = np.random.default_rng(seed)
        self._multipliers: Real | None = None
        self._optics = stack_optics(stack)

    def beams(
        self,
        estimate: Estimate,
        pattern: Pattern,
        budget_ms: float,
        start: Plan | None = None,
        u: Complex | None = None,
    ) -> Solution:
        """The best beams for this pattern. If `u` is given, the receive beams stay as they are."""
        began, service = now(), self.service
        deadline = began + 0.8 * budget_ms / 1e3 - 1e-3 * (budget_ms > 3)
        warm = start.beams if start and fits(start, estimate, pattern, service) else None
        design, stop = design_beams(estimate, pattern, service, deadline, warm, self._multipliers, u)
        plan = plan_of(design, estimate, pattern, service)
        self._multipliers = design.lagrangian.multipliers if design.feasible else None
        if not plan.covert:
            plan = self.hold(estimate, pattern, obstacle(design, plan, stop))
        elapsed_ms = (now() - began) * 1e3
        return Solution(plan, stop, elapsed_ms, ((elapsed_ms, plan.certificate.worst_sinr_db),) * plan.covert)

    def hold(self, estimate: Estimate, pattern: Pattern, reason: str, R0: Complex | None = None) -> Plan:
        """A plan with no covert streams. A given R0 is kept; otherwise it is designed for sensing alone."""
        beams = sensing_beams(estimate, pattern, self.service, R0, math.inf)
        return Plan(estimate, pattern, beams, self.service, reason)

    def solve(
        self, estimate: Estimate, budget_ms: float, start: Plan | None = None, threads: int = 1
    ) -> Solution:
        """The best pattern and beams found within the budget."""
        began, stack = now(), self.stack
        users, rank = served_users(estimate, self.service), mask_rank(estimate, stack.feed_tx.shape[1])
        problem = make_problem(estimate, self.service, users, rank, None)
        best, trace = None, []
        while best is None or now() < began + 0.6 * budget_ms / 1e3:
            design = Design(self._optics, problem, np.zeros(stack.shape, complex), np.ones(stack.shape))
            warm = start is not None and best is None
            design.phases[:] = (
                np.angle(start.pattern.coefficients)
                if start and warm
                else self._rng.uniform(0, 7, stack.shape)
            )
            design.start_cold(np.hstack(stack.transfer(np.exp(1j * design.phases))))
            design.run(began + 0.7 * budget_ms / 1e3, 2e-3, 20)
            wanted = np.exp(1j * design.phases)
            if stack.table is None:
                pattern = stack.continuous(wanted)
            else:
                pattern = stack.pattern((stack.table * wanted.conj()[..., None]).real.argmax(axis=2))
            plan = self.beams(estimate, pattern, 0.2 * budget_ms).plan
            if best is None or (plan.covert, plan.certificate.worst_sinr_db) > (
                best.covert,
                best.certificate.worst_sinr_db,
            ):
                best = plan
                trace += [((now() - began) * 1e3, plan.certificate.worst_sinr_db)] * plan.covert
        return Solution(
            best, Stop.BUDGET if best.covert else Stop.INFEASIBLE, (now() - began) * 1e3, tuple(trace)
        )


def warm_up() -> None:
    """Compile or load every kernel, the certificate's too, so that no later call has to."""
    geometry = Geometry(layers=2, atoms=(3, 3))
    RealtimeSolver(ideal_stack(geometry), Service()).solve(random_scene(geometry, 0, 1, 2), 5.0)
