"""The objective: a soft maximum over the targets of −ln(sensing SINR), with its slopes.

Through the receive beam b = B·u, a target's error is a ball of radius r·‖b‖ around its channel. Its own
echo loses what the tangent says. Another target's gains r·‖b‖·√‖P‖_F, which is the paper's norm bound.
"""

import math

from ...model import Real
from ...model.hermitian import power, scaled
from .bounds import ROUNDING, STEEPNESS, TINY, Readings
from .compiled import inlined, step
from .problem import Problem

# Where the error could cancel more of an echo than this, ln(1 − share) goes on as a logarithm that
# stays finite, so that a target that is lost in its error still pulls the beams towards it.
_MOST_CANCELLED = 0.9
# What each row of `readings.echoes` holds after the slopes in the power of each target's echo.
_ALIGNMENT, _OWN_ERROR, _OTHER_ERRORS, _NOISE = range(-4, 0)


@step
def _echo(problem: Problem, readings: Readings, j: int, q: int) -> tuple[float, float]:
    """Target j's echo z in beam q: ‖z‖² and, if j is q, its alignment with the error, zᵀ·P·conj(z).

    Leaves z and P·conj(z) in `scratch`.
    """
    Z, P, scratch, target, sent = readings.Z, readings.P, readings.scratch, problem.targets[j], problem.sent
    total = alignment = TINY
    for c in range(sent):
        amplitude = 0j
        for s in range(problem.rank):
            heard = Z[target.left + s, sent + q]
            amplitude += (heard if problem.reciprocal else heard.conjugate()) * Z[target.right + s, c]
        scratch[0, c], scratch[1, c] = amplitude, 0j
        total += power(amplitude)
    for c in range(sent if j == q else 0):
        for other in range(sent):
            scratch[1, c] += P[c, other] * scratch[0, other].conjugate()
        alignment += (scratch[0, c] * scratch[1, c]).real
    return total, max(alignment, TINY)


@step
def _add_echo_slope(problem: Problem, readings: Readings, j: int, q: int, weight: float) -> None:
    """Pass on the slopes in what `_echo` returns."""
    Z, dZ, scratch, target, sent = readings.Z, readings.dZ, readings.scratch, problem.targets[j], problem.sent
    d_echo, d_alignment = 2 * weight * readings.echoes[q, j], 2 * weight * readings.echoes[q, _ALIGNMENT]
    _echo(problem, readings, j, q)
    for c in range(sent):
        scratch[1, c] = scaled(d_echo, scratch[0, c]) + scaled(d_alignment, scratch[1, c].conjugate())
        for other in range(sent if j == q else 0):
            readings.dP[c, other] += scaled(d_alignment, scratch[0, c].conjugate() * scratch[0, other])
    for s in range(problem.rank):
        left, right, back, lit = target.left + s, target.right + s, 0j, 0.0
        heard = Z[left, sent + q].conjugate() if problem.reciprocal else Z[left, sent + q]
        for c in range(sent):
            dZ[right, c] += scratch[1, c] * heard
            back += scratch[1, c] * Z[right, c].conjugate()
            lit += power(Z[right, c])
        dZ[left, sent + q] += back if problem.reciprocal else back.conjugate()
        readings.stiffness[left, sent + q] += max(d_echo, 0.0) * lit / 2


@step
def _loss(problem: Problem, readings: Readings, q: int, spread: float) -> float:
    """−ln SINR of target q. Its slopes go to `echoes`; those in errors and noise are per logarithm."""
    column, slopes, count = problem.sent + q, readings.echoes[q], len(problem.targets)
    beam = math.sqrt(readings.P[column, column].real)
    noise = readings.norms[0] * readings.norms[column] + TINY
    disturbance, d_errors, own, alignment = noise, 0.0, 0.0, 0.0
    for j in range(count):
        echo, aligned = _echo(problem, readings, j, q)
        if j == q:
            own, alignment = echo, aligned
            continue
        strength, error = problem.targets[j].strength, problem.targets[j].radius * beam * math.sqrt(spread)
        amplitude = math.sqrt(echo + ROUNDING * error * ROUNDING * error)
        disturbance += strength * (amplitude + error) * (amplitude + error)
        slopes[j] = strength * (1 + error / amplitude)
        d_errors += 2 * slopes[j] * error * (amplitude + ROUNDING * ROUNDING * error)
    for j in range(count):
        slopes[j] /= disturbance

    share = problem.targets[q].radius * beam * math.sqrt(alignment) / own
    met = min(share, _MOST_CANCELLED)
    d_share = 2 * met / (1 - met)
    beyond = d_share * math.log(share / met) if share > met else 0.0
    slopes[q], slopes[_ALIGNMENT], slopes[_OWN_ERROR] = (
        -(1 + d_share) / own,
        d_share / (2 * alignment),
        d_share,
    )
    slopes[_OTHER_ERRORS], slopes[_NOISE] = d_errors / disturbance, noise / disturbance
    return math.log(disturbance / (problem.targets[q].strength * own * (1 - met) * (1 - met))) + beyond


@inlined
def sensing_penalty(problem: Problem, multipliers: Real, readings: Readings) -> float:
    """Return the objective and add its slopes to the readings. A target with no echo at all is left out."""
    P, sent, count, first = readings.P, problem.sent, len(problem.targets), len(problem.limits)
    losses, weights = readings.values[first:], readings.weights[first:]
    spread = TINY
    for i in range(sent):
        for j in range(sent):
            spread += power(P[i, j])
    worst, total, d_spread = -math.inf, 0.0, 0.0
    for q in range(count):
        losses[q] = (
            _loss(problem, readings, q, math.sqrt(spread)) if problem.targets[q].strength else -math.inf
        )
        worst = max(worst, losses[q])
    if worst == -math.inf:
        return 0.0
    for q in range(count):
        weights[q] = multipliers[first + q] * math.exp(STEEPNESS * (losses[q] - worst))
        total += weights[q]

    for q in range(count):
        weights[q] /= total
        weight, column, slopes = weights[q], sent + q, readings.echoes[q]
        for j in range(count if weight else 0):
            _add_echo_slope(problem, readings, j, q, weight)
        d_spread += weight * slopes[_OTHER_ERRORS] / spread
        d_beam = weight * (slopes[_OWN_ERROR] + slopes[_OTHER_ERRORS])
        readings.dP[column, column] += d_beam / (P[column, column].real + TINY)
        readings.d_norms[0] += weight * slopes[_NOISE] / readings.norms[0]
        readings.d_norms[column] += weight * slopes[_NOISE] / readings.norms[column]
    for i in range(sent):
        for j in range(sent):
            readings.dP[i, j] += scaled(d_spread, P[i, j])
    return worst + math.log(total) / STEEPNESS
