"""Exact minima of quadratic forms, and of their ratios, over a ball.

Every value returned comes from the Lagrange dual, which is a lower bound for any admissible
multiplier and is tight at the best one. An iteration that ends early therefore errs towards safety.

The calls are too short to be worth releasing the interpreter's lock, which takes longer to get back.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from .arrays import Complex, Real
from .kernel_cache import cached, digest_of

_TINY = 1e-60


def _compiled(function: Callable[..., Any]) -> Any:
    return cached(njit(function), digest_of([Path(__file__)]))


@_compiled
def ball_minimum(eigenvalues: Real, centre: Complex, radius: float, point: Complex) -> float:
    """Return min Σ λ_i·|y_i|² over ‖y − centre‖ ≤ radius, and write the minimiser into `point`.

    The dual is Σ λ_i·μ/(λ_i + μ)·|c_i|² − μ·radius² for μ ≥ max(0, −min λ). Newton's method on
    1/‖y − c‖ − 1/radius reaches the best μ from below. It runs on the excess of μ over its floor,
    which keeps its precision near the hard case.
    """
    n = len(centre)
    gain, size, lowest, nominal = 0.0, radius**2, 0, 0.0
    for i in range(n):
        point[i] = centre[i]
        gain = max(gain, abs(eigenvalues[i]))
        size += abs(centre[i]) ** 2
        nominal += eigenvalues[i] * abs(centre[i]) ** 2
        if eigenvalues[i] < eigenvalues[lowest]:
            lowest = i
    if gain == 0 or radius**2 <= 1e-36 * size:
        return nominal

    # From here on the eigenvalues are relative to `gain` and the lengths to `radius`.
    floor = max(0.0, -eigenvalues[lowest] / gain)
    shifted, pull = np.empty(n), np.empty(n)
    excess = _TINY
    for i in range(n):
        shifted[i] = eigenvalues[i] / gain + floor
        pull[i] = abs(eigenvalues[i] / gain * centre[i]) / radius
        excess = max(excess, pull[i] - shifted[i])
    reach = 0.0
    for _ in range(100):
        reach, slope = 0.0, 0.0
        for i in range(n):
            move = (pull[i] / (shifted[i] + excess)) ** 2
            reach += move
            slope += move / (shifted[i] + excess)
        if reach <= 1 + 1e-14:
            break
        excess += (math.sqrt(reach) - 1) * reach / slope

    multiplier = floor + excess
    dual = -multiplier * gain * radius**2
    for i in range(n):
        kept = multiplier / (shifted[i] + excess)
        point[i] = centre[i] * kept
        dual += eigenvalues[i] * kept * abs(centre[i]) ** 2
    if floor > 0 and excess == _TINY:  # the hard case: the rest of the radius goes along the lowest axis
        point[lowest] += radius * math.sqrt(max(0.0, 1 - reach))
    return dual


@_compiled
def _form(matrix: Complex, y: Complex) -> float:
    total = 0.0
    for i in range(len(y)):
        for j in range(len(y)):
            total += (y[i].conjugate() * matrix[i, j] * y[j]).real
    return total


@_compiled
def ratio_minimum(top: Complex, bottom: Complex, noise: float, centre: Complex, radius: float) -> float:
    """Return min yᴴ·top·y / (yᴴ·bottom·y + noise) over ‖y − centre‖ ≤ radius, to about 1e-9 from below.

    `top` is Hermitian, `bottom` positive semidefinite. Dinkelbach's iteration proposes a level just
    under the ratio at the worst point so far, and the level is returned once the dual proves
    yᴴ·(top − level·bottom)·y ≥ level·noise on the whole ball. With no proof the result is −∞.
    """
    n = len(centre)
    y, rotated, point = centre.copy(), np.empty(n, np.complex128), np.empty(n, np.complex128)
    difference = np.empty((n, n), np.complex128)
    level, slack = math.inf, 1e-9
    for _ in range(200):
        ratio = _form(top, y) / (max(_form(bottom, y), 0.0) + noise)
        if not ratio < level:  # only rounding stands in the way of the proof
            ratio, slack = level, 4 * slack
        level = ratio - slack * abs(ratio)
        if not abs(level) < 1e150:
            break
        for i in range(n):
            for j in range(n):
                difference[i, j] = top[i, j] - level * bottom[i, j]
        eigenvalues, axes = np.linalg.eigh(difference)
        for i in range(n):
            rotated[i] = 0
            for j in range(n):
                rotated[i] += axes[j, i].conjugate() * centre[j]
        if ball_minimum(eigenvalues, rotated, radius, point) >= level * noise:
            return level
        for j in range(n):
            y[j] = 0
            for i in range(n):
                y[j] += axes[j, i] * point[i]
    return -math.inf


@_compiled
def ratio_minima(tops: Complex, bottoms: Complex, noise: float, centres: Complex, radii: Real) -> Real:
    """`ratio_minimum` along the first axis. Where a top is zero, so is its ratio."""
    minima = np.zeros(len(radii))
    for i in range(len(radii)):
        if np.count_nonzero(tops[i]):
            minima[i] = ratio_minimum(tops[i], bottoms[i], noise, centres[i], radii[i])
    return minima


@_compiled
def ball_minima(eigenvalues: Real, centres: Complex, radii: Real) -> Real:
    """`ball_minimum` along the first axis."""
    minima, point = np.empty(len(radii)), np.empty(centres.shape[1], np.complex128)
    for i in range(len(radii)):
        minima[i] = ball_minimum(eigenvalues[i], centres[i], radii[i], point)
    return minima
