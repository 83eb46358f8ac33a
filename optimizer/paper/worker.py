"""The paper's methods in a process of their own, since only a kill bounds an SDP solver's time.

Only patterns and beams come back. Each is certified again here, so nothing rests on that process.
Importing this module does not import cvxpy.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...model import Beams, Estimate, InputError, Pattern, Plan, Service, Stack
from ..solution import Solution, Stop
from ..worker.runner import Runner, Unfinished
from .size import check_memory, memory_limit_bytes, transmit_bytes
from .start import matched_plan, random_pattern
from .verdict import Feasibility

__all__ = ["Feasibility", "Worker"]

_LOWEST_PRIORITY = 19


class Worker(Runner):
    """`search` and `transmit` block, and are for one thread.

    failure: why the last call failed, or empty. A failed call costs nothing but its own result.
    """

    def __init__(self, low_priority: bool = True) -> None:
        super().__init__(_LOWEST_PRIORITY if low_priority else 0)
        self.failure = ""

    def search(
        self,
        method: str,
        estimate: Estimate,
        stack: Stack,
        service: Service,
        budget_s: float,
        start: Plan | None = None,
        on_plan: Callable[[Plan], None] = lambda plan: None,
    ) -> Solution:
        """Run Algorithm 1 from the pattern of `start`, or cold. `on_plan` gets each certified improvement.

        The result is the best plan so far, however the search ends; with none, a hold that says why.
        """
        first = (
            random_pattern(stack, np.random.default_rng(0)) if start is None else _on(stack, start.pattern)
        )
        hold = matched_plan(estimate, first, service)
        try:
            check_memory(method, stack, estimate.users, estimate.wardens)
        except InputError as error:
            self.failure = str(error)
            return Solution(hold.held(self.failure), Stop.FAILED, 0.0)

        began, self.failure = time.monotonic(), ""
        plans: list[Plan] = []
        trace: list[tuple[float, float]] = []

        def improved(found: tuple[Pattern, Beams]) -> None:
            if (plan := Plan(estimate, _on(stack, found[0]), found[1], service)).covert:
                plans[:] = [plan]
                trace.append(((time.monotonic() - began) * 1e3, plan.certificate.worst_sinr_db))
                on_plan(plan)

        try:
            job = partial(_search, method, estimate, stack, service, start and first)
            stop, reason = self.run(job, budget_s, on_part=improved)
        except Unfinished as unfinished:
            self.failure = str(unfinished)
            stop = Stop.FAILED if self.failure else Stop.BUDGET
            reason = {
                "late": f"{method} found no plan within its budget of {budget_s:g} s: "
                "it needs seconds to minutes",
                "cancelled": f"the search by {method} was cancelled",
                "failed": f"{method} failed: {self.failure}",
            }[unfinished.why]
        best = plans[0] if plans else hold.held(reason or f"no plan of {method} passed the certificate")
        return Solution(best, stop, (time.monotonic() - began) * 1e3, tuple(trace))

    def transmit(
        self, estimate: Estimate, pattern: Pattern, service: Service, budget_s: float
    ) -> Feasibility:
        """Find covert beams for this pattern by the transmit SDP, or prove that there are none."""
        self.failure = ""
        needed = transmit_bytes(len(pattern.G), pattern.G.shape[1], estimate.users, estimate.wardens)
        if needed > memory_limit_bytes():
            self.failure = f"the transmit SDP would need about {needed / 1e9:,.1f} GB"
            return Feasibility("unknown", None, self.failure)
        try:
            outcome, beams, detail = self.run(partial(_transmit, estimate, pattern, service), budget_s)
        except Unfinished as unfinished:
            self.failure = str(unfinished)
            cause = {
                "late": f"did not end within {budget_s:g} s",
                "cancelled": "was cancelled",
                "failed": f"failed: {self.failure}",
            }[unfinished.why]
            return Feasibility("unknown", None, f"the transmit SDP {cause}")
        plan = beams and Plan(estimate, pattern, beams, service)
        return (
            Feasibility("unknown", None, plan.reason)
            if plan and not plan.covert
            else Feasibility(outcome, plan, detail)
        )


# The two jobs import cvxpy in the worker's process, where a broken installation is a failure like any other.


def _search(
    method: str,
    estimate: Estimate,
    stack: Stack,
    service: Service,
    start: Pattern | None,
    send: Callable[[Any], None],
) -> tuple[Stop, str]:
    from .algorithm import optimize

    def improved(plan: Plan) -> None:
        send((plan.pattern, plan.beams))

    solution = optimize(method, estimate, stack, service, start, on_plan=improved).solution
    return solution.stop, solution.plan.reason


def _transmit(estimate: Estimate, pattern: Pattern, service: Service, _send: object) -> tuple[Any, ...]:
    from .feasibility import find_beams

    verdict = find_beams(estimate, pattern, service)
    return verdict.outcome, verdict.plan and verdict.plan.beams, verdict.detail


def _on(stack: Stack, pattern: Pattern) -> Pattern:
    """The same setting of the atoms, with transfer matrices from our own stack."""
    if stack.table is None or pattern.states is None:
        return stack.continuous(pattern.coefficients)
    return stack.pattern(pattern.states)
