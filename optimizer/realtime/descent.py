"""The exponential method of multipliers, with a few quasi-Newton steps in each of its rounds."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Real
from .bounds import SLACK
from .compiled import inlined, kernel, kernel_now, step
from .lagrangian import Lagrangian, evaluate
from .memory import Memory, add, assign, direct, forget, learn, make_memory
from .metric import Metric, refresh
from .reference import refer

CONVERGED, OUT_OF_TIME, STALLED, INFEASIBLE = range(4)
NOTHING_TO_SENSE = -1e300
_STEPS_PER_ROUND = 10
_MET = -1e-6
# A multiplier is a price in ln SINR. One that rises too fast drives the beams into a poor corner.
_FASTEST_RISE, _FASTEST_FALL, _LEAST_PRICE = 3.0, 0.1, 1e-7
# Beyond this price sensing no longer counts, and only the limits do.
_HOPELESS_PRICE = 100.0


class Descent(NamedTuple):
    """x: the current point. best: the best one that met every limit. loss: (1,), its −ln SINR."""

    x: Real
    gradient: Real
    direction: Real
    best: Real
    loss: Real
    evaluations: NDArray[np.intp]
    memory: Memory


def make_descent(size: int) -> Descent:
    x, gradient, direction, best = np.zeros((4, size))
    return Descent(
        x, gradient, direction, best, np.full(1, math.inf), np.zeros(1, np.intp), make_memory(size)
    )


@step
def _extremes(values: Real, limits: int) -> tuple[float, float]:
    """The worst violation, which is infinite if one is not a number, and the worst target's loss."""
    violation, loss = -math.inf, NOTHING_TO_SENSE
    for i in range(len(values)):
        if i >= limits:
            loss = max(loss, values[i])
        elif not values[i] <= violation:
            violation = values[i] if values[i] < math.inf else math.inf
    return violation, loss


@step
def _reprice(multipliers: Real, values: Real, weights: Real, limits: int, loss: float) -> tuple[float, float]:
    """Update the multipliers. Returns the duality gap and the limits' total price."""
    gap = price = 0.0
    for i in range(len(values)):
        if i < limits:
            wanted = min(weights[i], _FASTEST_RISE * multipliers[i])
            multipliers[i] = max(wanted, _FASTEST_FALL * multipliers[i], _LEAST_PRICE)
            price += multipliers[i]
            gap += weights[i] * abs(values[i] + SLACK)
        elif values[i] > -math.inf:
            multipliers[i] = max(weights[i], 1e-3)
            gap += weights[i] * (loss - values[i])
    for i in range(limits if price > _HOPELESS_PRICE else 0):
        multipliers[i] *= _HOPELESS_PRICE / price
    return gap, price


@inlined
def _round(
    descent: Descent, lagrangian: Lagrangian, metric: Metric, tolerance: float, deadline: float
) -> float:
    """Step at fixed multipliers. Returns how far the value fell: −1 if time is up, NaN if it has none."""
    point, slope, values = lagrangian.point.vector, lagrangian.slope.vector, lagrangian.readings.values
    start = value = expected = length = 0.0
    taken, calm, clock = 0, 0, kernel_now()
    # A step of length 0 opens the round, so that `evaluate` is compiled in at one place only.
    while taken <= _STEPS_PER_ROUND and calm < 2:
        assign(point, 1.0, descent.x)
        if taken:
            add(point, -length, descent.direction)
        reached = evaluate(lagrangian)
        descent.evaluations[0] += 1
        violation, loss = _extremes(values, len(lagrangian.problem.limits))
        if violation < _MET and loss < descent.loss[0] and math.isfinite(reached):
            descent.loss[0] = loss
            assign(descent.best, 1.0, point)
        if not taken:
            start = reached
            refresh(metric, lagrangian)
        before, clock = clock, kernel_now()
        if 2 * clock - before > deadline:
            return -1.0
        if taken and not reached <= value - 1e-4 * length * expected:
            parabola = length * expected / (2 * (reached - value + length * expected))
            length *= min(parabola, 0.5) if parabola > 0.1 else 0.1
            if length > 1e-12:
                continue
            forget(descent.memory)
            break
        if taken:
            learn(descent.memory, metric, length, descent.direction, descent.gradient, slope)
        assign(descent.x, 1.0, point)
        assign(descent.gradient, 1.0, slope)
        value, length, taken = reached, 1.0, taken + 1
        expected = direct(descent.memory, metric, descent.gradient, descent.direction)
        if not 0 < expected < math.inf:
            forget(descent.memory)
            break
        calm = calm + 1 if expected < 0.03 * tolerance else 0
    return start - value


@kernel
def descend(
    descent: Descent, lagrangian: Lagrangian, metric: Metric, tolerance: float, rounds: int, deadline: float
) -> int:
    """Improve `descent.x` until about `tolerance` is left to gain in ln SINR, and say why it ended."""
    return _descend(refer(descent), refer(lagrangian), refer(metric), tolerance, rounds, deadline)


@inlined
def _descend(
    descent: Descent, lagrangian: Lagrangian, metric: Metric, tolerance: float, rounds: int, deadline: float
) -> int:
    values, limits = lagrangian.readings.values, len(lagrangian.problem.limits)
    descent.loss[0], least, hopeless = math.inf, math.inf, 0
    forget(descent.memory)
    for _ in range(rounds):
        fall = _round(descent, lagrangian, metric, tolerance, deadline)
        if not fall >= 0:
            return OUT_OF_TIME if fall < 0 else STALLED
        violation, loss = _extremes(values, limits)
        gap, price = _reprice(lagrangian.multipliers, values, lagrangian.readings.weights, limits, loss)
        if violation < _MET and (loss == NOTHING_TO_SENSE or max(gap, fall) < tolerance):
            return CONVERGED
        if price > _HOPELESS_PRICE and violation > 0:
            hopeless = hopeless + 1 if violation > 0.9 * least else 0
            least = min(least, violation)
            if hopeless >= 4:
                return INFEASIBLE if descent.loss[0] == math.inf else STALLED
    return STALLED
