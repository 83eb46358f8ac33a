"""How far apart two measured channels are, once their common phase and their noise are taken out."""

import math
from typing import NamedTuple

from ..kernels.lanes import Lanes, each, largest, maximum, minimum, sqrt, squared, total, where
from ..kernels.vectors import TINY, inner
from .compiled import IN_PLACE
from .links import MEASURED, POWER, VARIANCE, LinkSample

# Pooled, a subband weighs 1/(its variance + this many times the least variance)².
_EVEN_WEIGHT = 4.0


class Distance(NamedTuple):
    """Between two noisy vectors, at their best common phase: ‖δ + noise‖², in the mean over the subbands.

    variance: of that noise in each of the `dimensions`. samples: for how many subbands that mean stands.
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
def noisy_dimensions(link: LinkSample) -> float:
    """Of a difference. The common phase takes half of one."""
    return link.dimensions - (0.0 if link.scale_free else 0.5)


@IN_PLACE.step
def noise_between(one: LinkSample, other: LinkSample, b: int) -> Lanes:
    """The variance of their difference in one dimension. A scale-free pair is taken at the weaker's size."""
    ours, theirs = one.figures[b], other.figures[b]
    if not one.scale_free:
        return ours[VARIANCE] + theirs[VARIANCE]
    weaker = minimum(ours[POWER], theirs[POWER]) + TINY
    return (ours[VARIANCE] * theirs[POWER] + theirs[VARIANCE] * ours[POWER]) / weaker


@IN_PLACE.step
def in_subbands(one: LinkSample, other: LinkSample, b: int) -> Lanes:
    """min ‖one − e^jφ·other‖². Between directions it is the sine of their angle, times the larger norm."""
    ours, theirs = one.figures[b, POWER], other.figures[b, POWER]
    shared = squared(inner(other.vectors[b], one.vectors[b]))
    if one.scale_free:
        return maximum((ours * theirs - shared) / (minimum(ours, theirs) + TINY), 0.0)
    return maximum(ours + theirs - 2 * sqrt(shared), 0.0)


@IN_PLACE.step
def pooled(one: LinkSample, other: LinkSample) -> Distance:
    """The mean over the subbands that both have measured. One that has faded into noise counts for little.

    With no such subband, a link that has appeared is unrelated to what was before.
    """
    least, appeared = math.inf, 0.0
    for b in range(len(one.figures)):
        both = one.figures[b, MEASURED] * other.figures[b, MEASURED]
        least = min(least, -largest(where(both, -noise_between(one, other, b), -math.inf)))
        appeared = max(appeared, largest(one.figures[b, MEASURED]))
    if least == math.inf:
        return Distance(2 * appeared, 0.0, 1.0, 1.0)
    squares, variances, weights, squared_weights = each(0.0), each(0.0), each(0.0), each(0.0)
    for b in range(len(one.figures)):
        both, variance = one.figures[b, MEASURED] * other.figures[b, MEASURED], noise_between(one, other, b)
        weight = both * squared(
            ((1 + _EVEN_WEIGHT) * least + TINY) / (variance + (_EVEN_WEIGHT * least + TINY))
        )
        squares += where(both, weight * in_subbands(one, other, b), 0.0)
        variances += where(both, weight * variance, 0.0)
        weights += where(both, weight, 0.0)
        squared_weights += where(both, weight * weight, 0.0)
    count = total(weights)
    return Distance(
        total(squares) / count,
        total(variances) / count,
        noisy_dimensions(one),
        count**2 / total(squared_weights),
    )
