"""The search over the sensing level ϱ, which each of the three blocks runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model import Estimate, Plan, Real

# ζ1 = ζ2 = ζ3 of the paper, and the factor by which it grows while no rank-one point is accepted.
PENALTY = 1e-2
PENALTY_GROWTH = 4.0


@dataclass(frozen=True)
class Trial:
    """What one SDP at a trial level gave.

    reached: the certified SINR of the recovered vectors, or 0 if they were refused.
    ceiling: the level above which the SDP's margin rules out any solution.
    """

    reached: float
    ceiling: float


def ceiling(level: float, margin: float, disturbance_over_noise: float) -> float:
    """From echo/level − disturbance ≤ margin·D, and since no disturbance is under the noise."""
    return level * (1 + max(margin, 0.0) * disturbance_over_noise)


def bisect(attempt: Callable[[float], Trial | None], start: float, tolerance_db: float, trials: int) -> None:
    """Each SDP maximises its margin, so one trial can move both ends of the bracket.

    Its solution is often the optimum already. Every other trial therefore probes just above the lower
    end, and the rest halve the bracket in dB.
    """
    low, high, level, tolerance = 0.0, math.inf, start, 10 ** (tolerance_db / 10)
    if not start > 0:  # an echo may vanish within its ball, and no level has a solution nearby
        return
    for count in range(trials):
        trial = attempt(level)
        if trial is None or trial.reached <= 0:
            return
        low, high = max(low, trial.reached), min(high, trial.ceiling)
        if trial.ceiling > level:
            low = max(low, level)
        if high <= low * tolerance:
            return
        level = math.sqrt(low * high) if count % 2 else low * tolerance


def objective(plan: Plan) -> float:
    """The weakest target's certified SINR, linear; 0 for a plan that is not covert."""
    return 10 ** (plan.certificate.worst_sinr_db / 10) if plan.covert else 0.0


def better(plan: Plan, candidate: Plan) -> Plan:
    """The one with the higher `objective`; in a tie, `plan`."""
    return candidate if objective(candidate) > objective(plan) else plan


def joint_radius(estimate: Estimate) -> float:
    """The radius of the one ball that holds the errors of all round-trip channels."""
    return float(np.linalg.norm(estimate.A_radius))


def echo_weights(estimate: Estimate, target: int, level: float) -> Real:
    """(Q,): the sensing constraint is Σ weight_j·(power of echo j) ≥ noise. These are −X_q's factors."""
    return np.abs(estimate.alpha) ** 2 * np.where(np.arange(estimate.wardens) == target, 1 / level, -1.0)


def disturbances(plan: Plan) -> Real:
    """(Q,): D, nominal interference plus noise for unit receive beams. It scales the sensing constraints."""
    u, w = plan.beams.u / np.linalg.norm(plan.beams.u, axis=1, keepdims=True), plan.beams.w
    channels = (
        plan.estimate.echo_channels(plan.pattern.mirrored(u) @ plan.pattern.B.T).conj() @ plan.pattern.G
    )
    powers = ((channels @ (w.T @ w.conj() + plan.beams.R0)) * channels.conj()).real.sum(axis=-1)
    others = 1 - np.eye(len(u))
    return np.abs(plan.estimate.alpha) ** 2 @ (powers * others) + plan.service.echo_noise_w
