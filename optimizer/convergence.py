"""Any method run to its end in this process. No clock decides anything, so a seed fixes the result."""

import math
from dataclasses import dataclass, replace

from ..errors import InputError
from ..model import Estimate, Pattern, Plan, Service, Stack
from .methods import METHODS, PaperMethod, method_named
from .paper.start import MAX_ITERATIONS
from .realtime import RealtimeSolver

_AMPLE_MS = 60e3


@dataclass(frozen=True)
class Converged:
    """plan: the best covert plan, if any. history: certified dB by iteration, NaN while there is none."""

    plan: Plan | None
    history: tuple[float, ...]


def converge(
    method: str,
    estimate: Estimate,
    stack: Stack,
    service: Service,
    seed: int = 0,
    iterations: int = MAX_ITERATIONS,
    fixed: Pattern | None = None,
) -> Converged:
    """Optimise from one seeded start with continuous phases, or only the beams for a `fixed` pattern."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose one of {', '.join(METHODS)}")
    chosen = method_named(method)
    chosen.check_size(stack, estimate.users, estimate.wardens)
    stack = replace(stack, table=None, codes=None)
    if isinstance(chosen, PaperMethod):
        from .paper.algorithm import optimize

        run = optimize(
            method, estimate, stack, service, fixed, seed=seed, iterations=iterations, move_phases=not fixed
        )
        return Converged(run.solution.plan if run.solution.plan.covert else None, run.history)
    solver = RealtimeSolver(stack, service, seed)
    plans = (
        [solver.beams(estimate, fixed, _AMPLE_MS).plan] if fixed else solver.iterations(estimate, iterations)
    )
    best, history = None, []
    for plan in plans:
        if plan and plan.covert and not (best and _db(best) >= _db(plan)):
            best = plan
        history.append(_db(best) if best else math.nan)
    return Converged(best, tuple(history))


def _db(plan: Plan) -> float:
    return plan.certificate.worst_sinr_db
