"""The exponential method of multipliers, with L-BFGS for each of its rounds."""

import math
from typing import NamedTuple

import numpy as np

from ...model import Real
from .bounds import SLACK
from .compiled import kernel, kernel_now, step
from .lagrangian import Lagrangian, evaluate
from .metric import Metric, precondition, refresh

CONVERGED, OUT_OF_TIME, STALLED, INFEASIBLE = range(4)
MEMORY = 10
ROUND = 25
_LEAST_MULTIPLIER = 1e-7
# Multipliers are prices in ln SINR. Beyond this one, sensing no longer counts and only the limits do.
_HOPELESS_MULTIPLIER = 300.0


class Descent(NamedTuple):
    """x: the current point. best: the best one that met every limit, whose loss is `record[0]`.
    steps, changes, curvatures: L-BFGS's last steps, the changes of the gradient, and 1/(step·change).
    counts: evaluations so far, and pairs stored.
    """

    x: Real
    best: Real
    gradient: Real
    trial: Real
    trial_gradient: Real
    direction: Real
    steps: Real
    changes: Real
    curvatures: Real
    shares: Real
    record: Real
    counts: Real


def make_descent(size: int) -> Descent:
    return Descent(
        *np.zeros((6, size)),
        *np.empty((2, MEMORY, size)),
        *np.empty((2, MEMORY)),
        np.empty(2),
        np.zeros(2, np.intp),
    )


@step
def _dot(a: Real, b: Real) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@step
def _add(out: Real, factor: float, b: Real) -> None:
    for i in range(len(out)):
        out[i] += factor * b[i]


@step
def _copy(out: Real, source: Real) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@step
def _direct(descent: Descent, metric: Metric) -> float:
    """Set `direction` to the inverse Hessian times the gradient, and return its product with the gradient."""
    stored, rest, direction = descent.counts[1], descent.trial, descent.direction
    oldest = max(stored - MEMORY, 0)
    _copy(rest, descent.gradient)
    for pair in range(stored - 1, oldest - 1, -1):
        i = pair % MEMORY
        descent.shares[i] = descent.curvatures[i] * _dot(descent.steps[i], rest)
        _add(rest, -descent.shares[i], descent.changes[i])
    precondition(metric, rest, direction)
    for n in range(len(direction)):
        direction[n] *= descent.record[1]
    for pair in range(oldest, stored):
        i = pair % MEMORY
        _add(
            direction,
            descent.shares[i] - descent.curvatures[i] * _dot(descent.changes[i], direction),
            descent.steps[i],
        )
    return _dot(direction, descent.gradient)


@step
def _accept(descent: Descent, metric: Metric, length: float) -> None:
    """Move to the trial point, and learn from the step if the function was convex along it."""
    x, gradient, direction = descent.x, descent.gradient, descent.direction
    curvature = length * (_dot(direction, gradient) - _dot(direction, descent.trial_gradient))
    if curvature > 1e-3 * length * _dot(direction, gradient):
        i = descent.counts[1] % MEMORY
        for n in range(len(x)):
            descent.steps[i, n] = -length * direction[n]
            descent.changes[i, n] = descent.trial_gradient[n] - gradient[n]
        precondition(metric, descent.changes[i], direction)
        descent.curvatures[i] = 1 / curvature
        descent.record[1] = curvature / _dot(descent.changes[i], direction)
        descent.counts[1] += 1
    else:
        descent.record[1] *= 2
    _copy(x, descent.trial)
    _copy(gradient, descent.trial_gradient)


@step
def _note(descent: Descent, x: Real, values: Real, limits: int) -> None:
    """Keep x if it meets every limit and senses better than all before it."""
    descent.counts[0] += 1
    loss = -1e300
    for i in range(len(values)):
        if i >= limits:
            loss = max(loss, values[i])
        elif not values[i] < -1e-6:
            return
    if loss < descent.record[0]:
        descent.record[0] = loss
        _copy(descent.best, x)


@step
def _reprice(multipliers: Real, values: Real, weights: Real, limits: int) -> tuple[float, float, float]:
    """Update the multipliers. Returns the worst violation, the duality gap, and the limits' total price."""
    worst, gap, price, loss = -math.inf, 0.0, 0.0, -math.inf
    for i in range(limits, len(values)):
        loss = max(loss, values[i])
    for i in range(len(values)):
        if i < limits:
            multipliers[i] = max(min(weights[i], 4 * multipliers[i]), 0.1 * multipliers[i], _LEAST_MULTIPLIER)
            worst, price = max(worst, values[i]), price + multipliers[i]
            gap += weights[i] * abs(values[i] + SLACK)
        elif values[i] > -math.inf:
            multipliers[i] = max(weights[i], 1e-3)
            gap += weights[i] * (loss - values[i])
    return worst, gap, price


@kernel
def descend(
    descent: Descent, lagrangian: Lagrangian, metric: Metric, tolerance: float, rounds: int, deadline: float
) -> int:
    """Improve `descent.x` until about `tolerance` is left to gain in ln SINR, and say why it ended."""
    readings, limits = lagrangian.readings, len(lagrangian.problem.limits)
    descent.record[0], descent.record[1], descent.counts[1] = math.inf, 0.3, 0
    clock, hopeless, least = kernel_now(), 0, math.inf
    for _ in range(rounds):
        # A step of length 0 opens the round, so that `evaluate` is compiled in at one place only.
        value, start, expected, length, taken, calm = math.inf, math.inf, 0.0, 0.0, 0, 0
        descent.direction.fill(0)
        while taken <= ROUND and calm < 2:
            _copy(descent.trial, descent.x)
            _add(descent.trial, -length, descent.direction)
            reached = evaluate(lagrangian, descent.trial, descent.trial_gradient)
            _note(descent, descent.trial, readings.values, limits)
            before, clock = clock, kernel_now()
            if 2 * clock - before > deadline:
                return OUT_OF_TIME
            if taken == 0:
                if not math.isfinite(reached):
                    return STALLED
                refresh(metric, lagrangian)
                _copy(descent.gradient, descent.trial_gradient)
                start = reached
            elif reached <= value - 1e-4 * length * expected:
                _accept(descent, metric, length)
            elif length > 1e-9:
                parabola = length * expected / (2 * (reached - value + length * expected))
                length *= min(parabola, 0.5) if parabola > 0.1 else 0.1
                continue
            else:
                descent.counts[1], descent.record[1] = 0, 0.3
                break
            value, length, taken = reached, 1.0, taken + 1
            expected = _direct(descent, metric)
            calm = calm + 1 if not expected > 0.03 * tolerance else 0
        worst, gap, price = _reprice(lagrangian.multipliers, readings.values, readings.weights, limits)
        if worst < -1e-6 and (descent.record[0] == -1e300 or (gap < tolerance and start - value < tolerance)):
            return CONVERGED
        if price > _HOPELESS_MULTIPLIER and worst > 0:
            hopeless = hopeless + 1 if worst > 0.9 * least else 0
            least = min(least, worst)
            if hopeless >= 3:
                return INFEASIBLE if descent.record[0] == math.inf else STALLED
            for i in range(limits):
                lagrangian.multipliers[i] *= _HOPELESS_MULTIPLIER / price
    return STALLED
