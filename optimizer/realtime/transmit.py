"""Beams for a given pattern, solved in as few dimensions as there are antennas."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...model import Beams, Complex, Estimate, Pattern, Plan, Real, Service
from ..solution import Stop
from .compiled import now
from .design import TOLERANCE, Design
from .obstacle import obstacle
from .optics import fixed_optics
from .problem import Problem, make_problem, mask_rank, served_users

_FIRST_PRICE = 0.03
_NOBODY = np.empty(0, np.intp)
_HOLD_ROUNDS = 6
_CORRECTIONS = 5
# Every so often R0 is factored anew, which revives a column of the mask that has faded to nothing.
_REFACTORING_PERIOD = 8
# The bounds are corrected if the limits' total price is dear and that would gain this much in ln SINR,
# or if the limits are broken by less than what is hopeless. The corrected bounds keep some caution.
_DEAR, _WORTH_IT, _HOPELESS, _CAUTION = 1.0, 0.1, 0.4, 0.004


@dataclass(frozen=True)
class Attempt:
    """A certified plan, which may have failed, with its multipliers and the processor time of its descent."""

    plan: Plan
    stop: Stop
    multipliers: Real
    descent_s: float


class Transmitter:
    """Keeps what the next solve is likely to need again: the pattern's coordinates and the working arrays."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._reduced: tuple[Pattern, tuple[Complex, Complex], Complex] | None = None
        self._kept: tuple[tuple[object, ...], Design] | None = None
        self._left_at: tuple[Design, Beams] | None = None
        self._starts = 0

    def attempt(
        self,
        estimate: Estimate,
        pattern: Pattern,
        deadline: float,
        start: Beams | None = None,
        multipliers: Real | None = None,
        u: Complex | None = None,
    ) -> Attempt:
        """Solve from `start`, and from scratch if that leads nowhere. A given u stays fixed."""
        users, rank = served_users(estimate, self._service), mask_rank(estimate, pattern.G.shape[1])
        design = self._design(estimate, pattern, users, rank, None if u is None else range(len(users) + rank))
        warm = start is not None and self._start(design, start, estimate, pattern, multipliers)
        if not warm:
            design.start_cold(design.lagrangian.optics.feed, _FIRST_PRICE)
        stop = _run(design, u, deadline)
        if warm and not design.feasible and stop is not Stop.BUDGET:
            design.start_cold(design.lagrangian.optics.feed, _FIRST_PRICE)
            stop = _run(design, u, deadline)

        best = last = self._certified(design, estimate, pattern, stop)
        for _ in range(_CORRECTIONS):
            if now() > deadline or not _correct(design, last.plan):
                break
            last = self._certified(design, estimate, pattern, design.run(deadline, TOLERANCE))
            if not best.plan.covert or rank_of(last.plan) > rank_of(best.plan):
                best = last
        self._left_at = (design, last.plan.beams) if last.plan.covert else None
        return best

    def _start(
        self, design: Design, start: Beams, estimate: Estimate, pattern: Pattern, multipliers: Real | None
    ) -> bool:
        """Move the design to `start`, unless it is still there. False if `start` does not fit."""
        self._starts += 1
        if self._left_at == (design, start) and self._starts % _REFACTORING_PERIOD:
            return True
        users = served_users(estimate, self._service)
        if not _fits(start, estimate, pattern, users):
            return False
        design.start_from(start.w[users], start.R0, start.u, self._service.max_power_w)
        if multipliers is not None and multipliers.shape == design.multipliers.shape:
            design.multipliers[:] = multipliers
        else:
            design.set_prices(_FIRST_PRICE)
        return True

    def _certified(self, design: Design, estimate: Estimate, pattern: Pattern, stop: Stop) -> Attempt:
        service = self._service
        beams = design.beams(served_users(estimate, service), estimate.users, service.max_power_w)
        plan = Plan(estimate, pattern, beams, service)
        overruled = stop is (Stop.INFEASIBLE if plan.covert else Stop.CONVERGED)
        return Attempt(plan, Stop.STALLED if overruled else stop, design.multipliers.copy(), design.busy_s)

    def hold(
        self, estimate: Estimate, pattern: Pattern, reason: str, R0: Complex | None, deadline: float
    ) -> Plan:
        """No covert streams. A given R0 is kept as it is, and only the receive beams are designed."""
        tx_antennas, power_w = pattern.G.shape[1], self._service.max_power_w
        rank = mask_rank(estimate, tx_antennas) if R0 is None else tx_antennas
        free = None if R0 is None else range(rank, rank + estimate.wardens)
        design = self._design(estimate, pattern, _NOBODY, rank, free)
        design.start_cold(design.lagrangian.optics.feed, _FIRST_PRICE)
        if R0 is not None:
            design.set_mask(R0 / power_w, 0.0)
            design.set_unused_power(max(1 - R0.trace().real / power_w, 0.0))
        design.run(deadline, TOLERANCE, _HOLD_ROUNDS)
        beams = design.beams(_NOBODY, estimate.users, power_w)
        return Plan(
            estimate, pattern, beams if R0 is None else Beams(beams.w, R0, beams.u), self._service, reason
        )

    def give_up(self, failed: Attempt, deadline: float) -> Plan:
        """The hold that takes the place of a failed attempt."""
        return self.hold(
            failed.plan.estimate,
            failed.plan.pattern,
            obstacle(failed.plan, failed.multipliers, failed.stop),
            None,
            deadline,
        )

    def _design(
        self, estimate: Estimate, pattern: Pattern, users: NDArray[np.intp], rank: int, free: range | None
    ) -> Design:
        if self._reduced is None or self._reduced[0] is not pattern:
            self._reduced = pattern, *_reduce(pattern)
        _, bases, feed = self._reduced
        problem, tx_antennas = make_problem(estimate, self._service, users, rank, bases), pattern.G.shape[1]
        shape = (*_shape(problem), feed.shape, tx_antennas, free)
        if self._kept is not None and self._kept[0] == shape:
            self._kept[1].reload(feed, problem)
        else:
            self._kept = shape, Design(fixed_optics(feed.copy(), tx_antennas), problem, free=free)
        return self._kept[1]


def rank_of(plan: Plan) -> tuple[bool, float]:
    """Higher is better. A target with no echo at all must not hide what the others gain."""
    sinr = plan.certificate.sensing_sinr[plan.estimate.alpha != 0]
    return plan.covert, float(sinr.min(initial=math.inf))


def _run(design: Design, u: Complex | None, deadline: float) -> Stop:
    if u is not None:
        design.receivers[:] = u
    return design.run(deadline, TOLERANCE)


def _correct(design: Design, plan: Plan) -> bool:
    """Near the edge of what is feasible the bounds are notably stricter than the certificate.

    Move them by the difference, if solving again promises something.
    """
    prices = design.multipliers[: len(design.problem.limits)]
    if plan.covert and prices.sum() < _DEAR:
        return False
    violations = _violations(plan, served_users(plan.estimate, plan.service))[: len(prices)]
    promising = prices @ violations < (-_WORTH_IT if plan.covert else _HOPELESS * prices.sum())
    if promising:
        design.correct_limits(violations + _CAUTION)
    return bool(promising)


def _violations(plan: Plan, users: NDArray[np.intp]) -> Real:
    """By how much each served user's limit is broken, and then each warden's, as a logarithm of power."""
    certificate, service = plan.certificate, plan.service
    needed = service.min_sinrs(plan.estimate.users) / (np.expm1(certificate.rate * math.log(2)) + 1e-200)
    return np.log(
        np.concatenate([needed[users], certificate.excess_ratio / service.max_excess_ratio]) + 1e-200
    )


def certification_s(estimate: Estimate, antennas: int) -> float:
    """A generous guess of the time to set up and certify one plan, which is mostly eigendecompositions."""
    decompositions = 4 * (estimate.users + estimate.wardens + 1)
    echoes = 0 if estimate.A is None else estimate.A.size * antennas
    return 4e-4 + 4e-7 * decompositions * antennas**2 + 1e-5 * estimate.wardens**2 + 1e-9 * echoes


def _shape(problem: Problem) -> tuple[object, ...]:
    return tuple(part.shape if isinstance(part, np.ndarray) else part for part in problem)


def _reduce(pattern: Pattern) -> tuple[tuple[Complex, Complex], Complex]:
    """Orthonormal bases of G and of B, padded to one size, and both matrices in those coordinates."""
    factors = [(pattern.basis, pattern.triangle), np.linalg.qr(pattern.B)]
    size = max(len(triangle) for _, triangle in factors)
    bases = [basis @ np.eye(len(triangle), size) for basis, triangle in factors]
    return (bases[0], bases[1]), np.hstack(
        [np.eye(size, len(triangle)) @ triangle for _, triangle in factors]
    )


def _fits(start: Beams, estimate: Estimate, pattern: Pattern, users: NDArray[np.intp]) -> bool:
    """Whether `start` has every beam that this problem needs."""
    return bool(
        start.w.shape == (estimate.users, pattern.G.shape[1])
        and start.u.shape == (estimate.wardens, pattern.B.shape[1])
        and start.w[users].any(axis=1).all()
        and start.u.any(axis=1).all()
        and start.R0.any()
    )
