"""Exact minima of quadratic forms, and of their ratios, over a ball.

Every value returned comes from the Lagrange dual, which is a lower bound for any admissible
multiplier and is tight at the best one. An iteration that ends early therefore errs towards safety.
"""

import math

import numpy as np

from ...kernels.arrays import Complex, Real
from ...kernels.hermitian import decompose, power, scaled
from .compiled import ALLOCATING

_TINY = 1e-60
# A ratio is proved to this relative distance.
_SLACK = 1e-9
_GUESSES = 6


@ALLOCATING.kernel
def ball_minimum(eigenvalues: Real, centre: Complex, radius: float, point: Complex) -> float:
    """Return min Σ λ_i·|y_i|² over ‖y − centre‖ ≤ radius, and write the minimiser into `point`.

    The dual is Σ λ_i·μ/(λ_i + μ)·|c_i|² − μ·radius² for μ ≥ max(0, −min λ). Newton's method on
    1/‖y − c‖ − 1/radius reaches the best μ from below. It runs on the excess of μ over its floor,
    which keeps its precision near the hard case.
    """
    n = len(centre)
    gain, size, lowest, nominal = 0.0, radius * radius, 0, 0.0
    for i in range(n):
        point[i] = centre[i]
        gain = max(gain, abs(eigenvalues[i]))
        size += power(centre[i])
        nominal += eigenvalues[i] * power(centre[i])
        if eigenvalues[i] < eigenvalues[lowest]:
            lowest = i
    if gain == 0 or radius * radius <= 1e-36 * size:
        return nominal

    # From here on the eigenvalues are relative to `gain` and the lengths to `radius`.
    floor = max(0.0, -eigenvalues[lowest] / gain)
    shifted, pull = np.empty(n), np.empty(n)
    excess = _TINY
    for i in range(n):
        shifted[i] = eigenvalues[i] / gain + floor
        pull[i] = abs(eigenvalues[i] / gain) * math.sqrt(power(centre[i])) / radius
        excess = max(excess, pull[i] - shifted[i])
    reach = 0.0
    for _ in range(100):
        reach, slope = 0.0, 0.0
        for i in range(n):
            inverse = 1 / (shifted[i] + excess)
            move = pull[i] * inverse
            reach += move * move
            slope += move * move * inverse
        if reach <= 1 + 1e-14:
            break
        excess += (math.sqrt(reach) - 1) * reach / slope

    multiplier = floor + excess
    dual = -multiplier * gain * radius * radius
    for i in range(n):
        kept = multiplier / (shifted[i] + excess)
        point[i] = scaled(kept, centre[i])
        dual += eigenvalues[i] * kept * power(centre[i])
    if floor > 0 and excess == _TINY:  # the hard case: the rest of the radius goes along the lowest axis
        point[lowest] += radius * math.sqrt(max(0.0, 1 - reach))
    return dual


@ALLOCATING.step
def _form(matrix: Complex, y: Complex) -> float:
    """yᴴ·matrix·y."""
    total = 0.0
    for i in range(len(y)):
        row = 0j
        for j in range(len(y)):
            row += matrix[i, j] * y[j]
        total += (y[i].conjugate() * row).real
    return total


@ALLOCATING.step
def along_axes(axes: Complex, y: Complex, parts: Complex) -> None:
    """parts[i] = axes[i]ᴴ·y."""
    for i in range(len(y)):
        total = 0j
        for j in range(len(y)):
            total += axes[i, j].conjugate() * y[j]
        parts[i] = total


@ALLOCATING.step
def _guess_worst(
    top: Complex, bottom: Complex, noise: float, centre: Complex, radius: float, y: Complex, slope: Complex
) -> None:
    """Put y at the ball's edge, against the ratio's gradient, again and again. That spares decompositions.

    Any point of the ball would do, since the proof does not rest on it.
    """
    n = len(y)
    for i in range(n):
        y[i] = centre[i]
    for _ in range(_GUESSES if radius else 0):
        ratio, length = _form(top, y) / (max(_form(bottom, y), 0.0) + noise), 0.0
        for i in range(n):
            slope[i] = 0
            for j in range(n):
                slope[i] += (top[i, j] - scaled(ratio, bottom[i, j])) * y[j]
            length += power(slope[i])
        if not 1e-200 < length < 1e200:
            return
        for i in range(n):
            y[i] = centre[i] - scaled(radius / math.sqrt(length), slope[i])


@ALLOCATING.kernel
def ratio_minimum(top: Complex, bottom: Complex, noise: float, centre: Complex, radius: float) -> float:
    """Return min yᴴ·top·y / (yᴴ·bottom·y + noise) over ‖y − centre‖ ≤ radius, to about 1e-9 from below.

    `top` is Hermitian, `bottom` positive semidefinite. Dinkelbach's iteration proposes a level just
    under the ratio at the worst point so far, and the level is returned once the dual proves
    yᴴ·(top − level·bottom)·y ≥ level·noise on the whole ball. With no proof the result is −∞.
    """
    n = len(centre)
    y, rotated, point = np.empty(n, np.complex128), np.empty(n, np.complex128), np.empty(n, np.complex128)
    difference, axes = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    eigenvalues, couplings = np.empty(n), np.empty(n)
    _guess_worst(top, bottom, noise, centre, radius, y, rotated)
    level, slack = math.inf, _SLACK
    for _ in range(200):
        ratio = _form(top, y) / (max(_form(bottom, y), 0.0) + noise)
        if not ratio < level:  # only rounding stands in the way of the proof
            ratio, slack = level, 4 * slack
        level = ratio - slack * abs(ratio)
        if not abs(level) < 1e150:
            break
        if radius == 0:
            return level
        for i in range(n):
            for j in range(n):
                difference[i, j] = top[i, j] - scaled(level, bottom[i, j])
        decompose(difference, eigenvalues, axes, couplings)
        along_axes(axes, centre, rotated)
        if ball_minimum(eigenvalues, rotated, radius, point) >= level * noise:
            return level
        for j in range(n):
            y[j] = 0
            for i in range(n):
                y[j] += axes[i, j] * point[i]
    return -math.inf
