"""How far apart two measured channels are, once their common phase and their noise are taken out."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from ..kernels.hermitian import power
from .compiled import IN_PLACE
from .links import Links

# In standard deviations of the noise: a change that is beyond doubt.
BEYOND_DOUBT = -4.0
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
def bound(distance: Distance, deviations: float) -> float:
    """‖δ‖ with the noise taken out: from above, or from below for negative `deviations`."""
    norm = math.sqrt(distance.squared) + deviations * math.sqrt(distance.variance / (2 * distance.samples))
    return math.sqrt(max(max(norm, 0.0) ** 2 - distance.dimensions * distance.variance, 0.0))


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


@IN_PLACE.kernel
def _changes(one: Links, other: Links, deviations: float, changes: Real) -> None:
    for p in range(len(changes)):
        changes[p] = bound(pooled(one, other, p, np.intp(0)), deviations)


def change_between(one: Links, other: Links, deviations: float = 0.0) -> Real:
    """(P,): the `bound` of each link's distance, over the whole band."""
    if one.vectors.shape != other.vectors.shape:  # the kernels check no index
        raise ValueError("the links are of other parties or rows")
    changes = np.empty(len(one.norm))
    _changes(one, other, deviations, changes)
    return changes
