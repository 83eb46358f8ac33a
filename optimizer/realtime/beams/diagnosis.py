"""Saying who is in the way when no covert beams were found."""

import numpy as np

from ....model import Plan, Real
from ..descent.problem import served_users

# A constraint is in the way if its multiplier is at least this share of the largest.
_BLAMED_SHARE = 0.2
# A reason names no more parties, and no more violations, than this.
_MOST_NAMED = 3


def obstacle(closest: Plan, multipliers: Real, out_of_time: bool) -> str:
    """The reason for a hold, given the attempt that came closest.

    multipliers: those that it ended with, for each served user and then for each warden.
    """
    cause = "within the time budget" if out_of_time else "for this pattern"
    names = _out_of_reach(closest) or _in_conflict(closest, multipliers)
    violations = "; ".join(closest.certificate.violations[:_MOST_NAMED])
    parties = ", ".join(names[:_MOST_NAMED])
    return f"no covert beams found {cause}; in the way: {parties}; at the closest, {violations}"


def _out_of_reach(plan: Plan) -> list[str]:
    """Users whom all the power could not serve, or whose error could cancel their whole channel."""
    band, service = plan.band, plan.service
    best_snr = (
        np.linalg.norm(band.h.conj() @ band.tx, axis=2) ** 2 * service.max_power_w / service.user_noise_w
    )
    cancelled = np.linalg.norm(band.h, axis=2) <= band.h_radius
    best_rate = np.log2(1 + np.where(cancelled, 0.0, best_snr)).mean(axis=0)
    lost = best_rate < service.min_rates(band.users)
    return [f"user {k + 1}" for k in served_users(band, service) if lost[k]]


def _in_conflict(plan: Plan, multipliers: Real) -> list[str]:
    """Constraints that contradict each other are the ones whose multipliers keep rising."""
    users = served_users(plan.estimate, plan.service)
    return [
        f"user {users[i] + 1}" if i < len(users) else f"warden {i - len(users) + 1}"
        for i in np.argsort(-multipliers)
        if not multipliers[i] < _BLAMED_SHARE * multipliers.max()
    ]
