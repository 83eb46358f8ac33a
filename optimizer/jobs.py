"""The searches for a pattern, as jobs for a worker's process. Each takes all that it needs with it."""

import time
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

from ..csi.measured import Measured
from ..model import Estimate, Plan, Service, Stack
from .learning.follower import Decision, PatternFollower, PatternReading, TrialTerms
from .methods import REALTIME, Method, SearchReport
from .realtime import RealtimeSolver, warm_up
from .solution import Solution

# A search that had less than this share of a core is made again, with at most this many times its budget.
_STARVED_SHARE = 0.5
_LONGEST_STRETCH = 30.0


def get_ready(_send: object) -> None:
    """Load the kernels, so that no search spends its budget on that."""
    _warm_up_once()


@cache
def _warm_up_once() -> None:
    warm_up()


@lru_cache(maxsize=1)
def _solver(stack: Stack, service: Service) -> RealtimeSolver:
    """The same one from job to job, so that short budgets add up."""
    return RealtimeSolver(stack, service)


def search_per_atom(
    stack: Stack,
    service: Service,
    estimate: Estimate,
    budget_ms: float,
    start: Plan | None,
    least_gain_db: float,
    _send: object,
) -> tuple[Plan | None, SearchReport]:
    """No plan if it gains less than this over a covert `start`, which spares the caller's interpreter."""
    _warm_up_once()
    solver, gain_db = _solver(stack, service), least_gain_db
    found = _solve_despite_load(solver, estimate, budget_ms, start)
    if start is not None and start.covert and start.estimate is estimate:
        gain_db = found.plan.certificate.worst_sinr_db - start.certificate.worst_sinr_db
    return found.plan if gain_db >= least_gain_db else None, SearchReport.of(REALTIME, found)


def propose_per_atom(
    method: Method, stack: Stack, estimate: Estimate, start: Plan, seed: int, _send: object
) -> tuple[Plan | None, SearchReport]:
    """One turn of any method: a better plan than `start` if it finds one, and its report."""
    _warm_up_once()
    return method.propose(estimate, stack, start, seed)


def _solve_despite_load(
    solver: RealtimeSolver, estimate: Estimate, budget_ms: float, start: Plan | None
) -> Solution:
    """The budget runs on the clock, but on a busy host a worker of low priority gets a few percent of that
    time. No search would then get anywhere, not even one that has to restore service.
    """
    began_s = time.thread_time()
    found = solver.solve(estimate, budget_ms, start)
    share = 1e3 * (time.thread_time() - began_s) / found.solve_ms
    if share >= _STARVED_SHARE:
        return found
    return solver.solve(estimate, budget_ms / max(share, 1 / _LONGEST_STRETCH), start)


class Turn(NamedTuple):
    """What a follower is to do next. changes: pairs of measurements in a row that differed suddenly.

    With a `look` it checks the model at any confidence in `check_at`, and decides if there are `terms`.
    """

    changes: list[tuple[Measured, Measured]]
    look: PatternReading | None = None
    check_at: float | None = None
    terms: TrialTerms | None = None


class JobResult(NamedTuple):
    """follower: the one to go on with. model: what `PatternFollower.check` gave, if it was asked."""

    follower: PatternFollower
    decision: Decision
    model: Stack | str | None


def follow(
    follower: PatternFollower, turn: Turn, method: Method, seed: int, send: Callable[[Any], None]
) -> JobResult:
    """Sends a `SearchReport` of each search that it makes."""
    _warm_up_once()
    decision, model = Decision(), None
    for before, after in turn.changes:
        follower.learner.changed(before, after)
    if turn.look is not None and turn.check_at is not None:
        model = follower.check(turn.look, turn.check_at)
    if turn.look is not None and turn.terms is not None:
        terms = turn.terms._replace(search=partial(_search_scene, method, seed, send))
        decision = follower.decide(turn.look, terms)
    return JobResult(follower, decision, model)


def _search_scene(
    method: Method, seed: int, send: Callable[[Any], None], estimate: Estimate, stack: Stack, present: Plan
) -> Plan | None:
    plan, report = method.propose(estimate, stack, present, seed)
    send(report)
    return plan
