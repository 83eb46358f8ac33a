"""How far apart two measured channels are, once their common phase and their noise are taken out."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.hermitian import power
from .compiled import IN_PLACE
from .links import Links

# Pooled, a row weighs 1/(its variance + this many times the least variance)².
_EVEN_WEIGHT = 4.0


class Distance(NamedTuple):
    """Between two noisy vectors, at their best common phase: ‖δ + noise‖².

    variance: of that noise in each of the `dimensions`. samples: how many such squares were averaged.
    """

    squared: float
    variance: float
    dimensions: float
    samples: float


@IN_PLACE.step
def without_noise(distance: Distance) -> float:
    """‖δ‖, with the noise's mean energy taken out."""
    return math.sqrt(max(distance.squared - distance.dimensions * distance.variance, 0.0))


@IN_PLACE.step
def both_shifts(one: float, other: float) -> float:
    """How far two shifts of unrelated causes lead. They are seldom parallel: this allows for 60°."""
    return math.sqrt(one**2 + other**2 + one * other)


@IN_PLACE.step
def _overlap(one: Links, f: int, other: Links, g: int, p: int) -> complex:
    """otherᴴ·one, for link p in the rows g and f."""
    total = 0j
    for n in range(one.vectors.shape[2]):
        total += other.vectors[g, p, n].conjugate() * one.vectors[f, p, n]
    return total


@IN_PLACE.step
def _variance(one: Links, f: int, other: Links, g: int, p: int) -> float:
    if not one.scale_free[p]:
        return one.variance[f, p] + other.variance[g, p]
    ours, theirs = one.power[f, p], other.power[g, p]
    return (one.variance[f, p] * theirs + other.variance[g, p] * ours) / min(ours, theirs)


@IN_PLACE.step
def in_row(one: Links, f: int, other: Links, g: int, p: int) -> Distance:
    """min ‖one − e^jφ·other‖. Between directions it is the sine of their angle, times the larger norm."""
    ours, theirs, shared = one.power[f, p], other.power[g, p], power(_overlap(one, f, other, g, p))
    if one.scale_free[p]:
        squared, dimensions = (ours * theirs - shared) / min(ours, theirs), one.dimensions[p]
    else:
        squared, dimensions = ours + theirs - 2 * math.sqrt(shared), one.dimensions[p] - 0.5
    return Distance(max(squared, 0.0), _variance(one, f, other, g, p), dimensions, 1.0)


@IN_PLACE.step
def pooled(one: Links, other: Links, p: int, apart: int | np.intp) -> Distance:
    """The mean over rows that are so far `apart`. One that has faded into noise counts for little.

    With no row that both have measured, a link that has appeared is unrelated to what was before.
    """
    apart = int(apart)  # callers pass numpy's integer, or numba would compile this once for each value
    pairs, least = len(one.power) - apart, math.inf
    for f in range(pairs):
        if one.measured[f + apart, p] and other.measured[f, p]:
            least = min(least, _variance(one, f + apart, other, f, p))
    squared = variance = dimensions = weights = squared_weights = 0.0
    appeared = False
    for f in range(pairs):
        appeared |= one.measured[f + apart, p]
        if not (one.measured[f + apart, p] and other.measured[f, p]):
            continue
        row = in_row(one, f + apart, other, f, p)
        weight = (((1 + _EVEN_WEIGHT) * least + 1e-300) / (row.variance + _EVEN_WEIGHT * least + 1e-300)) ** 2
        squared += weight * row.squared
        variance += weight * row.variance
        weights += weight
        squared_weights += weight**2
        dimensions = row.dimensions
    if not weights:
        return Distance(2 * one.norm[p] ** 2 * appeared, 0.0, 1.0, 1.0)
    return Distance(squared / weights, variance / weights, dimensions, weights**2 / squared_weights)
