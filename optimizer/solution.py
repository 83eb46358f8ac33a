"""What every method returns."""

from dataclasses import dataclass
from enum import StrEnum

from ..model import Plan


class Stop(StrEnum):
    """Why a solver stopped."""

    CONVERGED = "converged"
    BUDGET = "budget"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


@dataclass(frozen=True)
class Solution:
    """The best certified plan of a solve, or a hold that names who is in the way.

    `trace` holds (milliseconds, worst certified sensing SINR in dB) for each improvement.
    """

    plan: Plan
    stop: Stop
    solve_ms: float
    trace: tuple[tuple[float, float], ...] = ()
