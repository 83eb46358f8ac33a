"""Beams for a given pattern, solved in as few dimensions as there are antennas."""

import math
from dataclasses import dataclass

import numpy as np

from ...model import Beams, Complex, Estimate, Pattern, Plan, Real, Service
from ..solution import Stop
from .design import Design
from .optics import fixed_optics
from .problem import Problem, make_problem, mask_rank, served_users

# What may be left to gain when a solve ends, in ln SINR: 0.009 dB.
TOLERANCE = 2e-3
FIRST_PRICE = 0.03
_NOBODY = np.empty(0, np.intp)
_HOLD_ROUNDS = 6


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

    def attempt(
        self,
        estimate: Estimate,
        pattern: Pattern,
        allowed_s: float,
        start: Beams | None = None,
        multipliers: Real | None = None,
        u: Complex | None = None,
    ) -> Attempt:
        """Solve from `start`, and from scratch if there is none or it leads nowhere. A given u stays fixed."""
        users, rank = served_users(estimate, self._service), mask_rank(estimate, pattern.G.shape[1])
        design = self._design(estimate, pattern, users, rank, None if u is None else range(len(users) + rank))
        stop = Stop.STALLED
        if start is not None and _fits(start, estimate, pattern, users):
            design.start_from(
                start.w[users], start.R0, start.u if u is None else u, self._service.max_power_w
            )
            if multipliers is not None and multipliers.shape == design.multipliers.shape:
                design.multipliers[:] = multipliers
            else:
                design.set_prices(FIRST_PRICE)
            stop = design.run(allowed_s, TOLERANCE)
        if not (design.feasible or stop is Stop.BUDGET):
            design.start_cold(design.lagrangian.optics.feed, FIRST_PRICE)
            if u is not None:
                design.receivers[:] = u
            stop = design.run(allowed_s, TOLERANCE)
        plan = Plan(
            estimate, pattern, design.beams(users, estimate.users, self._service.max_power_w), self._service
        )
        # The bounds are a little stricter than the certificate, which has the last word.
        stop = Stop.STALLED if plan.covert and stop is Stop.INFEASIBLE else stop
        return Attempt(plan, stop, design.multipliers.copy(), design.busy_s)

    def hold(
        self, estimate: Estimate, pattern: Pattern, reason: str, R0: Complex | None, allowed_s: float
    ) -> Plan:
        """No covert streams. A given R0 is kept as it is, and only the receive beams are designed."""
        tx_antennas, power_w = pattern.G.shape[1], self._service.max_power_w
        rank = mask_rank(estimate, tx_antennas) if R0 is None else tx_antennas
        free = None if R0 is None else range(rank, rank + estimate.wardens)
        design = self._design(estimate, pattern, _NOBODY, rank, free)
        design.start_cold(design.lagrangian.optics.feed, FIRST_PRICE)
        if R0 is not None:
            design.set_mask(R0 / power_w, 0.0)
            design.set_unused_power(max(1 - R0.trace().real / power_w, 0.0))
        design.run(allowed_s, TOLERANCE, _HOLD_ROUNDS)
        beams = design.beams(_NOBODY, estimate.users, power_w)
        return Plan(
            estimate, pattern, beams if R0 is None else Beams(beams.w, R0, beams.u), self._service, reason
        )

    def give_up(self, failed: Attempt, allowed_s: float) -> Plan:
        """The hold that takes the place of a failed attempt."""
        return self.hold(failed.plan.estimate, failed.plan.pattern, _obstacle(failed), None, allowed_s)

    def _design(
        self, estimate: Estimate, pattern: Pattern, users: np.ndarray, rank: int, free: range | None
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


def _fits(start: Beams, estimate: Estimate, pattern: Pattern, users: np.ndarray) -> bool:
    """Whether `start` has every beam that this problem needs."""
    return bool(
        start.w.shape == (estimate.users, pattern.G.shape[1])
        and start.u.shape == (estimate.wardens, pattern.B.shape[1])
        and start.w[users].any(axis=1).all()
        and start.u.any(axis=1).all()
        and start.R0.any()
    )


def _obstacle(failed: Attempt) -> str:
    """Name who is in the way: those whose limits had the highest prices in the end."""
    estimate = failed.plan.estimate
    users = served_users(estimate, failed.plan.service)
    prices = failed.multipliers[: len(failed.multipliers) - estimate.wardens]
    names = [
        f"user {users[i] + 1}" if i < len(users) else f"warden {i - len(users) + 1}"
        for i in np.argsort(-prices)[:3]
        if not prices[i] < 0.2 * prices.max(initial=-math.inf)
    ]
    cause = "within the time budget" if failed.stop is Stop.BUDGET else "for this pattern"
    closest = "; ".join(failed.plan.certificate.violations[:3])
    return f"no covert beams found {cause}; in the way: {', '.join(names)}; at the closest, {closest}"
