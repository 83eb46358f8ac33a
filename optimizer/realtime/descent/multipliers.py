"""The exponential method of multipliers.

Each round takes a few L-BFGS steps on the Lagrangian f at fixed multipliers, with Armijo's backtracking.
Then each multiplier becomes the derivative of f in its term: λ_i ← ∂f/∂g_i and μ_q ← ∂f/∂ℓ_q. At a solution,
λ_i is what the weakest target would gain in ln SINR for each unit by which constraint i were relaxed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model import Real
from ..compiled import inlined, kernel, kernel_now, step
from .constraints import SLACK
from .lagrangian import Lagrangian, evaluate
from .lbfgs import History, add, add_pair, assign, clear, make_history, two_loop
from .preconditioner import Preconditioner, refresh
from .reference import refer

CONVERGED, OUT_OF_TIME, STALLED, INFEASIBLE = range(4)
# The worst loss where no target has an echo. It is finite, so that the point still counts as feasible.
_NOTHING_TO_SENSE = -1e300
# A constraint counts as met below this violation, which leaves room for the certificate's rounding.
_MET = -1e-6

# The multipliers and the preconditioner are renewed after this many steps, which about fill the history.
_STEPS_PER_ROUND = 10
# A step is negligible if it promises less than this share of the tolerance. Two in a row end a round.
_NEGLIGIBLE_FALL = 0.03
# Armijo's condition, with the textbook's values: f must fall by this share of what its gradient promises.
_SUFFICIENT_DECREASE = 1e-4
# A step that fails it is cut to the minimum of a parabola, but to no less than this share of its length,
_LEAST_BACKTRACK = 0.1
# and to no more than this.
_MOST_BACKTRACK = 0.5
# The line search gives up at this length. The full quasi-Newton step has the length 1.
_SHORTEST_STEP = 1e-12

# The most that a round may raise a λ. One that rises too fast drives the beams into a poor local optimum.
_FASTEST_RISE = 3.0
# The most that a round may lower it, so that a constraint with room for the moment is not forgotten.
_FASTEST_FALL = 0.1
# The update multiplies, so a λ of 0 could never rise again.
_LEAST_MULTIPLIER = 1e-7
# The same for μ, whose sum is 1. It is higher, since among many targets the weakest one changes often.
_LEAST_TARGET_MULTIPLIER = 1e-3
# The cap on Σλ. There sensing no longer counts, and only the constraints do.
_MOST_MULTIPLIERS = 100.0
# At that cap, a round is stuck unless it cuts the least violation so far to this share.
_PROGRESS = 0.9
# After this many stuck rounds in a row, the constraints are taken to contradict each other.
_STUCK_ROUNDS = 4


class Descent(NamedTuple):
    """The state of a minimisation. The vectors are laid out as `Point.vector`.

    x, gradient, direction: the current point, ∇f there, and the inverse Hessian times that.
    best: the best point that met every constraint. loss: (1,), its −ln SINR, or infinity if there is none.
    evaluations: (1,), how often f has been evaluated.
    """

    x: Real
    gradient: Real
    direction: Real
    best: Real
    loss: Real
    evaluations: NDArray[np.intp]
    history: History


def make_descent(size: int) -> Descent:
    x, gradient, direction, best = np.zeros((4, size))
    return Descent(
        x, gradient, direction, best, np.full(1, math.inf), np.zeros(1, np.intp), make_history(size)
    )


@step
def _worst(values: Real, constraints: int) -> tuple[float, float]:
    """The worst violation, which is infinite if one is not a number, and the worst target's loss."""
    violation = -math.inf
    loss = _NOTHING_TO_SENSE
    for i in range(len(values)):
        if i >= constraints:
            loss = max(loss, values[i])
        elif not values[i] <= violation:
            violation = values[i] if values[i] < math.inf else math.inf
    return violation, loss


@step
def _update_multipliers(
    multipliers: Real, values: Real, weights: Real, constraints: int, loss: float
) -> tuple[float, float]:
    """Returns the duality gap Σ λ_i·|g_i + SLACK| + Σ μ_q·(loss − ℓ_q), and Σλ before its cap."""
    gap = total = 0.0
    for i in range(len(values)):
        if i < constraints:
            wanted = min(weights[i], _FASTEST_RISE * multipliers[i])
            multipliers[i] = max(wanted, _FASTEST_FALL * multipliers[i], _LEAST_MULTIPLIER)
            total += multipliers[i]
            gap += weights[i] * abs(values[i] + SLACK)
        elif values[i] > -math.inf:
            multipliers[i] = max(weights[i], _LEAST_TARGET_MULTIPLIER)
            gap += weights[i] * (loss - values[i])
    for i in range(constraints if total > _MOST_MULTIPLIERS else 0):
        multipliers[i] *= _MOST_MULTIPLIERS / total
    return gap, total


@inlined
def _round(
    descent: Descent,
    lagrangian: Lagrangian,
    preconditioner: Preconditioner,
    tolerance: float,
    deadline: float,
) -> float:
    """Step at fixed multipliers. Returns how far f fell: −1 if time is up, NaN if f is not a number."""
    trial = lagrangian.point.vector
    trial_gradient = lagrangian.gradient.vector
    values = lagrangian.evaluation.values
    first_value = value = promised = length = 0.0
    steps = negligible = 0
    clock = kernel_now()
    # A step of length 0 opens the round, so that `evaluate` is compiled in at one place only.
    while steps <= _STEPS_PER_ROUND and negligible < 2:
        # Try x − length·direction, and keep it if it is the best feasible point so far.
        assign(trial, 1.0, descent.x)
        if steps:
            add(trial, -length, descent.direction)
        trial_value = evaluate(lagrangian)
        descent.evaluations[0] += 1
        violation, loss = _worst(values, len(lagrangian.problem.constraints))
        if violation < _MET and loss < descent.loss[0] and math.isfinite(trial_value):
            descent.loss[0] = loss
            assign(descent.best, 1.0, trial)
        if not steps:
            first_value = trial_value
            refresh(preconditioner, lagrangian)

        # Stop if another trial that takes as long as this one would pass the deadline.
        before = clock
        clock = kernel_now()
        if 2 * clock - before > deadline:
            return -1.0

        # Backtrack while Armijo's condition fails.
        if steps and not trial_value <= value - _SUFFICIENT_DECREASE * length * promised:
            parabola = length * promised / (2 * (trial_value - value + length * promised))
            length *= min(parabola, _MOST_BACKTRACK) if parabola > _LEAST_BACKTRACK else _LEAST_BACKTRACK
            if length > _SHORTEST_STEP:
                continue
            clear(descent.history)
            break

        # Accept the trial.
        if steps:
            add_pair(
                descent.history, preconditioner, length, descent.direction, descent.gradient, trial_gradient
            )
        assign(descent.x, 1.0, trial)
        assign(descent.gradient, 1.0, trial_gradient)
        value = trial_value
        steps += 1

        # The next direction, and the fall that it promises to first order.
        length = 1.0
        promised = two_loop(descent.history, preconditioner, descent.gradient, descent.direction)
        if not 0 < promised < math.inf:
            clear(descent.history)
            break
        negligible = negligible + 1 if promised < _NEGLIGIBLE_FALL * tolerance else 0
    return first_value - value


@kernel
def descend(
    descent: Descent,
    lagrangian: Lagrangian,
    preconditioner: Preconditioner,
    tolerance: float,
    rounds: int,
    deadline: float,
) -> int:
    """Improve `descent.x` until about `tolerance` is left to gain in ln SINR, and say why it ended."""
    return _descend(refer(descent), refer(lagrangian), refer(preconditioner), tolerance, rounds, deadline)


@inlined
def _descend(
    descent: Descent,
    lagrangian: Lagrangian,
    preconditioner: Preconditioner,
    tolerance: float,
    rounds: int,
    deadline: float,
) -> int:
    """The same on references."""
    values = lagrangian.evaluation.values
    weights = lagrangian.evaluation.weights
    constraints = len(lagrangian.problem.constraints)
    descent.loss[0] = math.inf
    least_violation = math.inf
    stuck = 0
    clear(descent.history)
    for _ in range(rounds):
        fall = _round(descent, lagrangian, preconditioner, tolerance, deadline)
        if not fall >= 0:
            return OUT_OF_TIME if fall < 0 else STALLED
        violation, loss = _worst(values, constraints)
        gap, total = _update_multipliers(lagrangian.multipliers, values, weights, constraints, loss)
        if violation < _MET and (loss == _NOTHING_TO_SENSE or max(gap, fall) < tolerance):
            return CONVERGED
        if total > _MOST_MULTIPLIERS and violation > 0:
            stuck = stuck + 1 if violation > _PROGRESS * least_violation else 0
            least_violation = min(least_violation, violation)
            if stuck >= _STUCK_ROUNDS:
                return INFEASIBLE if descent.loss[0] == math.inf else STALLED
    return STALLED
