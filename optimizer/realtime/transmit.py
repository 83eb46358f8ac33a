"""Beams for a given pattern."""

import numpy as np

from ...model import Beams, Complex, Estimate, Pattern, Plan, Real, Service
from ..solution import Stop
from .design import Design
from .problem import served_users

# What may be left to gain when a solve ends, in ln SINR: 0.009 dB.
TOLERANCE = 2e-3
_NOBODY = np.empty(0, np.intp)
_HOLD_ROUNDS = 6


def mask_rank(estimate: Estimate, tx_antennas: int) -> int:
    """One column for each target is enough, and the best R0 often has rank 1."""
    return min(estimate.wardens, tx_antennas)


def fits(start: Plan | None, estimate: Estimate, pattern: Pattern, service: Service) -> bool:
    """Whether a plan has every beam that this problem needs."""
    if start is None:
        return False
    w, R0, u = start.beams.w, start.beams.R0, start.beams.u
    return bool(
        w.shape == (estimate.users, pattern.G.shape[1])
        and u.shape == (estimate.wardens, pattern.B.shape[1])
        and w[served_users(estimate, service)].any(axis=1).all()
        and u.any(axis=1).all()
        and R0.any()
    )


def design_beams(
    estimate: Estimate,
    pattern: Pattern,
    service: Service,
    deadline: float,
    start: Beams | None = None,
    multipliers: Real | None = None,
    u: Complex | None = None,
) -> tuple[Design, Stop]:
    """Solve from `start` and its multipliers, and from scratch if there is none or it leads nowhere."""
    users, rank = served_users(estimate, service), mask_rank(estimate, pattern.G.shape[1])
    free = None if u is None else range(len(users) + rank)
    design = Design.on_pattern(estimate, service, pattern, users, rank, free)
    prices = design.lagrangian.multipliers
    unpriced = prices.copy()

    def run() -> Stop:
        if u is not None:
            design.set_receivers(u)
        return design.run(deadline, TOLERANCE)

    if start is not None:
        design.start_from(start, users, service.max_power_w)
        if multipliers is not None and multipliers.shape == prices.shape:
            prices[:] = multipliers
        stop = run()
        if design.feasible or stop is Stop.BUDGET:
            return design, stop
        prices[:] = unpriced
    design.start_cold(design.lagrangian.optics.feed)
    return design, run()


def plan_of(design: Design, estimate: Estimate, pattern: Pattern, service: Service) -> Plan:
    """Certify the design's current beams."""
    beams = design.beams(served_users(estimate, service), estimate.users, service.max_power_w)
    return Plan(estimate, pattern, beams, service)


def obstacle(design: Design, failed: Plan, stop: Stop) -> str:
    """Name who is in the way: those whose limits had the highest prices when the search gave up."""
    users = served_users(failed.estimate, failed.service)
    prices = design.lagrangian.multipliers[: len(design.problem.limits)]
    names = [
        f"user {users[i] + 1}" if i < len(users) else f"warden {i - len(users) + 1}"
        for i in np.argsort(-prices)[:3]
        if prices[i] >= 0.2 * prices.max()
    ]
    cause = "within the time budget" if stop is Stop.BUDGET else "for this pattern"
    closest = "; ".join(failed.certificate.violations[:3])
    return f"no covert beams found {cause}; in the way: {', '.join(names)}; at the closest, {closest}"


def sensing_beams(
    estimate: Estimate, pattern: Pattern, service: Service, R0: Complex | None, deadline: float
) -> Beams:
    """No covert streams. A given R0 is kept as it is, and only the receive beams are designed."""
    tx_antennas, power_w = pattern.G.shape[1], service.max_power_w
    rank = mask_rank(estimate, tx_antennas) if R0 is None else tx_antennas
    free = None if R0 is None else range(rank, rank + estimate.wardens)
    design = Design.on_pattern(estimate, service, pattern, _NOBODY, rank, free)
    if estimate.wardens:
        design.start_cold(design.lagrangian.optics.feed)
        if R0 is not None:
            design.set_mask(R0 / power_w, 0.0)
            design.set_unused_power(max(1 - R0.trace().real / power_w, 0.0))
        design.run(deadline, TOLERANCE, _HOLD_ROUNDS)
    beams = design.beams(_NOBODY, estimate.users, power_w)
    return beams if R0 is None else Beams(beams.w, R0, beams.u)
