"""Scalar cuts in place of large S-procedure LMIs.

By the S-lemma an LMI holds exactly when its inequality holds for every channel in the ball. The worst
channel for a given point is a trust-region problem, and the inequality for that channel is a cut.
"""

from collections.abc import Callable

import numpy as np

from ...model import Complex, Real
from ...model.certificate.worst_case import ball_minimum
from .conic import Cut, solve_cuts

# The SDPs ask for this share more than the service does, so that their inexact solutions still pass.
SLACK = 1e-2
_ROUNDS = 12


def worst_point(eigenvalues: Real, centre: Complex, radius: float) -> Complex:
    """The y within `radius` of `centre`, of any shape, that minimises Σ λ_i·|y_i|²."""
    point = np.empty(centre.size, np.complex128)
    ball_minimum(eigenvalues.flatten(), centre.flatten(), float(radius), point)
    return point.reshape(centre.shape)


def solve_with_cuts(
    separate: Callable[[Complex], list[Cut]],
    start: Complex,
    penalty: Complex,
    unit_diagonal: bool,
    tolerance: float,
) -> tuple[Complex, float] | None:
    """`solve_cuts` for robust constraints, of which `separate` gives the deepest cuts at a point."""
    cuts, solved = separate(start), None
    for _ in range(_ROUNDS):
        solved = solve_cuts(cuts, penalty, unit_diagonal)
        if solved is None:
            break
        point, margin = solved
        # What the solver left unmet on the cuts that it had, no further cut can mend.
        unmet = min(cut.excess(point, margin) for cut in cuts)
        broken = [cut for cut in separate(point) if cut.excess(point, margin) < unmet - tolerance]
        if not broken:
            break
        cuts += broken
    return solved
