"""The objective: a soft maximum over the targets of −ln(sensing SINR), with its slopes.

An echo's amplitude is taken to be off by the radius times ‖B·u‖·√‖P‖_F, which is the paper's norm bound.
"""

import math

from ...model import Complex, Real
from .bounds import ROUNDING, STEEPNESS, TINY, Readings
from .compiled import inlined, step
from .problem import Problem
from .products import power, scaled

# Where the error could cancel more of an echo than this, ln(1 − share) goes on as a logarithm that
# stays finite, so that a target that is lost in its error still pulls the beams towards it.
_MOST_CANCELLED = 0.9


@step
def _heard(problem: Problem, Z: Complex, probe: int, column: int) -> complex:
    return Z[probe, column] if problem.reciprocal else Z[probe, column].conjugate()


@step
def _echo(problem: Problem, Z: Complex, j: int, column: int, amplitudes: Complex) -> float:
    """The power of target j's echo in a receive beam; its amplitude for each sent column is left behind."""
    target, total = problem.targets[j], 0.0
    for c in range(problem.sent):
        amplitude = 0j
        for s in range(problem.rank):
            amplitude += _heard(problem, Z, target.left + s, column) * Z[target.right + s, c]
        amplitudes[c] = amplitude
        total += power(amplitude)
    return total


@step
def _add_echo_slope(problem: Problem, readings: Readings, j: int, column: int, slope: float) -> None:
    """Pass on the slope in the power of target j's echo."""
    Z, amplitudes, target = readings.Z, readings.scratch[2], problem.targets[j]
    _echo(problem, Z, j, column, amplitudes)
    for s in range(problem.rank):
        left, right = target.left + s, target.right + s
        heard, back, lit = _heard(problem, Z, left, column), 0j, 0.0
        for c in range(problem.sent):
            readings.dZ[right, c] += scaled(2 * slope, amplitudes[c] * heard.conjugate())
            back += amplitudes[c] * Z[right, c].conjugate()
            lit += power(Z[right, c])
        readings.dZ[left, column] += scaled(2 * slope, back if problem.reciprocal else back.conjugate())
        readings.stiffness[left, column] += max(slope, 0.0) * lit


@step
def _loss(problem: Problem, readings: Readings, q: int, spread: float) -> float:
    """−ln SINR of target q. Its slopes in each echo's power, ln(exposure) and ln(noise) go to `echoes`."""
    column, slopes, count = problem.sent + q, readings.echoes[q], len(problem.targets)
    exposure = math.sqrt(readings.P[column, column].real * spread)
    noise = readings.norms[0] * readings.norms[column] + TINY
    disturbance, d_exposure = noise, 0.0
    for j in range(count):
        if j != q:
            strength, error = problem.targets[j].strength, problem.targets[j].radius * exposure
            echo = _echo(problem, readings.Z, j, column, readings.scratch[2])
            amplitude = math.sqrt(echo + (ROUNDING * error) ** 2 + TINY)
            disturbance += strength * (amplitude + error) ** 2
            slopes[j] = strength * (1 + error / amplitude)
            d_exposure += 2 * slopes[j] * error * (amplitude + ROUNDING**2 * error)
    for j in range(count):
        slopes[j] /= disturbance

    echo = _echo(problem, readings.Z, q, column, readings.scratch[2]) + TINY
    share = problem.targets[q].radius * exposure / math.sqrt(echo)
    met = min(share, _MOST_CANCELLED)
    d_share = 2 * met / (1 - met)
    beyond = d_share * math.log(share / met) if share > met else 0.0
    slopes[q] = -(1 + d_share / 2) / echo
    slopes[count], slopes[count + 1] = d_exposure / disturbance + d_share, noise / disturbance
    return math.log(disturbance / (problem.targets[q].strength * echo * (1 - met) ** 2)) + beyond


@inlined
def sensing_penalty(problem: Problem, multipliers: Real, readings: Readings) -> float:
    """Return the objective and add its slopes to the readings. A target with no echo at all is left out."""
    P, sent, count, first = readings.P, problem.sent, len(problem.targets), len(problem.limits)
    spread = TINY
    for i in range(sent):
        for j in range(sent):
            spread += power(P[i, j])
    spread = math.sqrt(spread)
    worst, total = -math.inf, 0.0
    for q in range(count):
        readings.values[first + q] = (
            _loss(problem, readings, q, spread) if problem.targets[q].strength else -math.inf
        )
        worst = max(worst, readings.values[first + q])
    if worst == -math.inf:
        return 0.0
    for i in range(first, first + count):
        readings.weights[i] = multipliers[i] * math.exp(STEEPNESS * (readings.values[i] - worst))
        total += readings.weights[i]

    d_spread = 0.0
    for q in range(count):
        readings.weights[first + q] /= total
        weight, column, slopes = readings.weights[first + q], sent + q, readings.echoes[q]
        for j in range(count):
            _add_echo_slope(problem, readings, j, column, weight * slopes[j])
        d_spread += weight * slopes[count] / (spread * spread)
        readings.dP[column, column] += weight * slopes[count] / (P[column, column].real + TINY)
        readings.d_norms[0] += weight * slopes[count + 1] / readings.norms[0]
        readings.d_norms[column] += weight * slopes[count + 1] / readings.norms[column]
    for i in range(sent):
        for j in range(sent):
            readings.dP[i, j] += scaled(d_spread, P[i, j])
    return worst + math.log(total) / STEEPNESS
