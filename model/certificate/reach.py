"""How much of a few beams a receiver can hear, whatever its channel is within a ball.

The beams are the columns of X, with the Gram matrix P = XᴴX. A channel v hears the amplitudes z = Xᴴ·v, and
an error ‖e‖ ≤ r adds Xᴴ·e. With λ at least the largest eigenvalue of P, the amplitude ‖z + Xᴴ·e‖ lies between

    ‖z‖ − r·‖X·z‖/‖z‖    and    √(‖z‖² + 2·r·‖X·z‖ + r²·λ).

The first is the tangent under a norm, and the second the square multiplied out. For one beam both are exact.
"""

from typing import NamedTuple

from ...kernels.lanes import Block, Lanes, each, log1p, maximum, minimum, sqrt, squared
from ...kernels.vectors import TINY, inner
from .compiled import IN_PLACE
from .detection import OBVIOUS_RATIO


class Group(NamedTuple):
    """The beams first … last − 1, and λ for them."""

    first: int
    last: int
    strongest: Lanes


@IN_PLACE.step
def group_of(gram: Block, first: int, last: int) -> Group:
    """λ is the eigenvalues' mean plus √(count − 1) times their deviation (Wolkowicz and Styan, 1980).

    That is exact for two beams, and for one that stands out of any number of equal ones.
    """
    count, mean, squares = max(last - first, 1), each(0.0), each(0.0)
    for i in range(first, last):
        mean += gram[i, i].real * (1 / count)
    for i in range(first, last):
        squares += squared(gram[i, i].real - mean)
        for j in range(first, i):
            squares += 2 * squared(gram[i, j])
    return Group(first, last, mean + sqrt(squares * ((count - 1) / count)))


@IN_PLACE.step
def hear(z: Block, beams: Block, channel: Block) -> None:
    """z = Xᴴ·v."""
    for c in range(len(beams)):
        z[c] = inner(beams[c], channel)


@IN_PLACE.step
def heard_and_reach(z: Block, gram: Block, group: Group) -> tuple[Lanes, Lanes]:
    """‖z‖² and ‖X·z‖."""
    heard, reach = each(0.0), each(0.0)
    for i in range(group.first, group.last):
        heard += squared(z[i])
        reach += squared(z[i]) * gram[i, i].real
        for j in range(group.first, i):
            reach += 2 * (z[i].conjugate() * gram[i, j] * z[j]).real
    return heard, sqrt(maximum(reach, 0.0))


@IN_PLACE.step
def least(z: Block, gram: Block, group: Group, radius: Lanes) -> Lanes:
    """The least power. The next three give powers too."""
    heard, reach = heard_and_reach(z, gram, group)
    return squared(maximum(heard - radius * reach, 0.0) / sqrt(heard + TINY))


@IN_PLACE.step
def most(z: Block, gram: Block, group: Group, radius: Lanes) -> Lanes:
    """An upper bound on the group's power: ‖z‖² + 2·r·‖X·z‖ + r²·λ."""
    heard, reach = heard_and_reach(z, gram, group)
    return heard + 2 * radius * reach + radius * radius * group.strongest


@IN_PLACE.step
def least_of_one(z: Block, gram: Block, c: int, radius: Lanes) -> Lanes:
    """The least power of the beam x_c: max(|z_c| − r·‖x_c‖, 0)²."""
    return squared(maximum(sqrt(squared(z[c])) - radius * sqrt(gram[c, c].real), 0.0))


@IN_PLACE.step
def most_of_one(z: Block, gram: Block, c: int, radius: Lanes) -> Lanes:
    """The most power of the beam x_c: (|z_c| + r·‖x_c‖)²."""
    return squared(sqrt(squared(z[c])) + radius * sqrt(gram[c, c].real))


@IN_PLACE.step
def divergence_of(excess_ratio: Lanes) -> Lanes:
    """`detection.divergence` for a block of subbands."""
    x = minimum(excess_ratio, OBVIOUS_RATIO)
    return maximum(x - log1p(x), 0.0)
