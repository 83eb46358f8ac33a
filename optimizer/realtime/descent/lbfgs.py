"""L-BFGS: an inverse Hessian from the last few steps s and the changes y that they made to the gradient.

It starts from γ·H₀, where H₀ is the preconditioner and γ = sᵀy/(yᵀ·H₀·y) for the newest pair.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model import Real
from ..compiled import inlined, step
from .preconditioner import Preconditioner, precondition

# The length of the history, which is within the usual 3 to 20 (Nocedal and Wright, section 7.2).
_PAIRS = 8
# A pair is kept only if sᵀy is at least this share of the fall −sᵀ∇f, so the inverse stays positive definite.
_LEAST_CURVATURE = 1e-3


class History(NamedTuple):
    """A ring of the newest pairs.

    steps, changes: (pairs, n), s and y. rho: (pairs,), 1/sᵀy. alpha: (pairs,), room for the two loops.
    stored: (1,), how many pairs there have been. scale: (1,), γ.
    """

    steps: Real
    changes: Real
    rho: Real
    alpha: Real
    stored: NDArray[np.intp]
    scale: Real


def make_history(size: int) -> History:
    steps, changes = np.empty((2, _PAIRS, size))
    rho, alpha = np.empty((2, _PAIRS))
    return History(steps, changes, rho, alpha, stored=np.zeros(1, np.intp), scale=np.empty(1))


@step
def dot(a: Real, b: Real) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@step
def add(out: Real, factor: float, b: Real) -> None:
    """out += factor·b."""
    for i in range(len(out)):
        out[i] += factor * b[i]


@step
def assign(out: Real, factor: float, b: Real) -> None:
    """out = factor·b."""
    for i in range(len(out)):
        out[i] = factor * b[i]


@step
def clear(history: History) -> None:
    """Forget all pairs, so that the next direction is the preconditioned gradient."""
    history.stored[0] = 0
    history.scale[0] = 1.0


@inlined
def add_pair(
    history: History,
    preconditioner: Preconditioner,
    length: float,
    direction: Real,
    before: Real,
    after: Real,
) -> None:
    """Note the step s = −length·direction, with the gradients `before` and `after` it."""
    fall = length * dot(direction, before)
    curvature = fall - length * dot(direction, after)  # sᵀy
    if not curvature > _LEAST_CURVATURE * fall:  # f is straight or concave here, so step further
        history.scale[0] *= 2
        return
    i = history.stored[0] % _PAIRS
    y = preconditioner.argument.vector
    assign(y, 1.0, after)
    add(y, -1.0, before)
    assign(history.changes[i], 1.0, y)
    assign(history.steps[i], -length, direction)
    precondition(preconditioner)
    history.rho[i] = 1 / curvature
    history.scale[0] = curvature / dot(y, preconditioner.result.vector)
    history.stored[0] += 1


@inlined
def two_loop(history: History, preconditioner: Preconditioner, gradient: Real, direction: Real) -> float:
    """Set `direction` to the inverse Hessian times the gradient, and return directionᵀ·gradient."""
    stored = history.stored[0]
    oldest = max(stored - _PAIRS, 0)

    # From the newest pair to the oldest: α = ρ·sᵀq, and q −= α·y.
    q = preconditioner.argument.vector
    assign(q, 1.0, gradient)
    for pair in range(stored - 1, oldest - 1, -1):
        i = pair % _PAIRS
        history.alpha[i] = history.rho[i] * dot(history.steps[i], q)
        add(q, -history.alpha[i], history.changes[i])

    # d = γ·H₀·q. Then from the oldest pair to the newest: d += (α − ρ·yᵀd)·s.
    precondition(preconditioner)
    assign(direction, history.scale[0], preconditioner.result.vector)
    for pair in range(oldest, stored):
        i = pair % _PAIRS
        beta = history.rho[i] * dot(history.changes[i], direction)
        add(direction, history.alpha[i] - beta, history.steps[i])
    return dot(direction, gradient)
