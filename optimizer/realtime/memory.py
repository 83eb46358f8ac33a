"""L-BFGS: what the last few steps taught about the curvature."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Real
from .compiled import inlined, step
from .metric import Metric, precondition

_PAIRS = 8
_FIRST_SCALE = 0.4


class Memory(NamedTuple):
    """A ring of steps, of the changes that they made to the gradient, and of 1/(step·change).

    stored: (1,), how many pairs there have been. scale: (1,), the factor on the metric.
    """

    steps: Real
    changes: Real
    flatness: Real
    shares: Real
    stored: NDArray[np.intp]
    scale: Real


def make_memory(size: int) -> Memory:
    pairs, numbers = np.empty((2, _PAIRS, size)), np.empty((3, _PAIRS))
    return Memory(pairs[0], pairs[1], numbers[0], numbers[1], np.zeros(1, np.intp), numbers[2, :1])


@step
def dot(a: Real, b: Real) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@step
def add(out: Real, factor: float, b: Real) -> None:
    for i in range(len(out)):
        out[i] += factor * b[i]


@step
def assign(out: Real, factor: float, b: Real) -> None:
    for i in range(len(out)):
        out[i] = factor * b[i]


@step
def forget(memory: Memory) -> None:
    memory.stored[0], memory.scale[0] = 0, _FIRST_SCALE


@inlined
def learn(memory: Memory, metric: Metric, length: float, direction: Real, before: Real, after: Real) -> None:
    """Note the gradients around a step of −length·direction, if the function was convex along it."""
    fall = length * dot(direction, before)
    curvature = fall - length * dot(direction, after)
    if not curvature > 1e-3 * fall:
        memory.scale[0] *= 2
        return
    i, change = memory.stored[0] % _PAIRS, metric.slope.vector
    assign(change, 1.0, after)
    add(change, -1.0, before)
    assign(memory.changes[i], 1.0, change)
    assign(memory.steps[i], -length, direction)
    precondition(metric)
    memory.flatness[i], memory.scale[0] = 1 / curvature, curvature / dot(change, metric.move.vector)
    memory.stored[0] += 1


@inlined
def direct(memory: Memory, metric: Metric, gradient: Real, direction: Real) -> float:
    """Set `direction` to the inverse Hessian times the gradient, and return their product."""
    stored, rest = memory.stored[0], metric.slope.vector
    oldest = max(stored - _PAIRS, 0)
    assign(rest, 1.0, gradient)
    for pair in range(stored - 1, oldest - 1, -1):
        i = pair % _PAIRS
        memory.shares[i] = memory.flatness[i] * dot(memory.steps[i], rest)
        add(rest, -memory.shares[i], memory.changes[i])
    precondition(metric)
    assign(direction, memory.scale[0], metric.move.vector)
    for pair in range(oldest, stored):
        i = pair % _PAIRS
        add(
            direction,
            memory.shares[i] - memory.flatness[i] * dot(memory.changes[i], direction),
            memory.steps[i],
        )
    return dot(direction, gradient)
