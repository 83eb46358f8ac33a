"""The transmit block: beams and artificial noise for fixed phases and receive beams."""

import numpy as np

from ...model import Complex, Plan, Real
from .bisection import PENALTY, PENALTY_GROWTH, Trial, better, bisect, ceiling, disturbances, objective
from .cuts import SLACK
from .lmis import TransmitProgram, recover_beams, sensing_constraints, service_constraints

_SCA_STEPS = 4


def transmit_step(
    plan: Plan, penalty: float = PENALTY, tolerance_db: float = 0.02, slack: float = SLACK
) -> Plan:
    """The best certified plan of a bisection, which is `plan` itself if none is better.

    `plan` need not be covert: it then only sets the scales, and no penalty draws towards its beams.
    """
    best = plan

    def attempt(level: float) -> Trial | None:
        nonlocal best
        around, weight = best, penalty * best.covert
        for _ in range(_SCA_STEPS):
            solved = solve_transmit(around, level, weight, slack)
            if solved is None:
                return None
            top = ceiling(level, solved[1], disturbances(around).max() / plan.service.echo_noise_w)
            around = recover_beams(solved[0], plan)
            if around.covert:
                best = better(best, around)
                return Trial(objective(around), top)
            weight = max(weight * PENALTY_GROWTH**2, PENALTY)
        return None

    if plan.estimate.wardens:
        bisect(attempt, plan.certificate.sensing_sinr.min(), tolerance_db, trials=10)
    return best


def solve_transmit(
    plan: Plan, level: float, penalty: float, slack: float = SLACK
) -> tuple[Complex, float] | None:
    """One SDP around the beams of `plan`. Return W_1 … W_K, R0 and the sensing margin at `level`."""
    estimate, service, w = plan.estimate, plan.service, plan.beams.w
    antennas, power_w = w.shape[1], service.max_power_w
    stream_powers = (np.abs(w) ** 2).sum(axis=1)
    sizes = np.append(np.maximum(stream_powers, 1e-4 * power_w), power_w)
    constraints = service_constraints(estimate, plan.pattern, service, slack, _scales(plan, sizes), False)
    constraints += sensing_constraints(plan, level)
    program = TransmitProgram(constraints, plan.pattern, power_w, np.eye(antennas, dtype=complex), sizes)
    v = w / np.sqrt(np.maximum(stream_powers, 1e-300))[:, None]
    off_axis = np.eye(antennas) - v[:, :, None] * v[:, None, :].conj()
    cost = program.on_matrices(penalty * sizes[:-1, None, None] / power_w * off_axis)
    point = program.solve(cost, program.column(program.noise_column))
    return None if point is None else (program.covariances(point), float(point.x[program.margin_column]))


def _scales(plan: Plan, sizes: Real) -> Real:
    """The most that each user can get of its stream, and each warden of what it may get."""
    estimate, service = plan.estimate, plan.service
    users, wardens = (
        (np.abs(rows.conj() @ plan.pattern.G) ** 2).sum(axis=1) for rows in (estimate.h, estimate.a)
    )
    allowed = service.max_excess_ratio * (wardens * sizes[-1] + service.warden_noise_w)
    return np.concatenate([users * sizes[:-1] + service.user_noise_w, allowed])
