"""The methods by name, and one cold solve with any of them. Importing this does not import cvxpy."""

from contextlib import closing

from ..model import Band, Estimate, InputError, Service, Stack
from .paper.size import check_memory
from .paper.worker import Worker
from .solution import Solution

METHODS = ("realtime", "paper-lc", "paper-lmi")
# Beams for a band converge in far less. This only bounds a hopeless one.
_MEASURED_BUDGET_MS = 10_000.0


def check_size(method: str, stack: Stack, users: int, wardens: int) -> None:
    """Raise an InputError for an unknown method, or for one that would exhaust memory at this size."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose one of {', '.join(METHODS)}")
    if method != "realtime":
        check_memory(method, stack, users, wardens)


def solve(
    estimate: Estimate, stack: Stack, service: Service, method: str = "realtime", budget_ms: float = 100.0
) -> Solution:
    """The best certified plan that the method finds within the budget, or a hold that says why not.

    The paper's methods run in a process that is killed at the budget. They need some seconds for their
    first plan, and up to a minute to converge at the paper's size.
    """
    check_size(method, stack, estimate.users, estimate.wardens)
    estimate.check_convention(stack.geometry.convention)
    if not budget_ms > 0:
        raise InputError(f"budget_ms is {budget_ms:g}, but must be above 0")
    if method == "realtime":
        from .realtime import RealtimeSolver, warm_up

        warm_up()
        return RealtimeSolver(stack, service).solve(estimate, budget_ms)
    with closing(Worker(low_priority=False)) as worker:
        return worker.search(method, estimate, stack, service, budget_ms / 1e3)


def solve_measured(band: Band, stack: Stack, service: Service) -> Solution:
    """Beams for measured channels. They hold for one pattern only, so there is nothing to search for."""
    from .realtime import RealtimeSolver, warm_up

    warm_up()
    return RealtimeSolver(stack, service).beams(band, band.pattern, _MEASURED_BUDGET_MS)
