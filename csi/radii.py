"""The radius around each measured channel, from three parts: scatter, drift and the row's edges."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, ndtri

from ..kernels.arrays import Real
from .compiled import IN_PLACE
from .distances import both_shifts, in_row, pooled, without_noise
from .gates import ANYTHING, unknown_shares
from .links import Links, Parties

# With two rows nothing shows how a channel curves between them.
_EDGE_OF_TWO_ROWS = 0.7
# A path that is a delay τ late has come far, and is taken to have at most this time over τ of the channel's
# amplitude, and never more than this share.
_LATE_PATH_S = 60e-9
_STRONGEST_LATE_PATH = 0.025
# One row shows nothing of its edges. They lie about π·width·(rms delay spread) from its middle, and are
# allowed for with this spread, a street's, up to what a late path could do.
_DELAY_SPREAD_S = 100e-9


class Spread(NamedTuple):
    """How far the true channels may be from the centres, for P links in F rows.

    variance: (F, P), of the scatter in each dimension. drift: (F, P), a bound on the movement.
    unknown: (F, P), as `unknown_shares` gives it. gains: (P,), factors on the centres and the radii.
    """

    variance: Real
    drift: Real
    unknown: Real
    gains: Real

    @staticmethod
    def of_one(parties: Parties, drift: float = 0.0) -> "Spread":
        """For one measurement alone. It cannot show any `drift`, which is a share of each norm."""
        links = parties.links
        drifts = np.tile(drift * links.norm, (len(links.power), 1))
        return Spread(links.variance, drifts, unknown_shares(parties), np.ones(len(links.norm)))


class Quantiles(NamedTuple):
    """gamma: (P,), of the energy of Gaussian noise in each link's dimensions, over its mean.
    normal: of a standard normal variable.
    """

    gamma: Real
    normal: float


def quantiles_for(confidence: float, dimensions: Real) -> Quantiles:
    return _quantiles(confidence, tuple(dimensions.tolist()))


@lru_cache
def _quantiles(confidence: float, dimensions: tuple[float, ...]) -> Quantiles:
    shapes = np.maximum(np.array(dimensions, float), 1)
    return Quantiles(gammainccinv(shapes, 1 - confidence) / shapes, float(ndtri(confidence)))


@IN_PLACE.step
def _within_rows(links: Links, p: int, bandwidth_hz: float, edges: Real) -> None:
    """edges[:, p]: how far a row's edges lie from its middle, judged by the distance to its neighbours.

    That is half the distance d₁ where the channel changes linearly, and all of it where neighbours are
    unrelated. The ratio d₁/d₂ to the distance of rows that are two apart goes from ½ to 1 between the two.

    A path that is 1/(row width) late looks alike in the middle of every row, and has the opposite sign at
    the edges. Nothing can show it, so it is allowed for, as far as the band shows reflections at all.
    """
    rows = len(links.power)
    share = _EDGE_OF_TWO_ROWS
    if rows > 2:
        d1 = without_noise(pooled(links, links, p, np.intp(1)))
        d2 = without_noise(pooled(links, links, p, np.intp(2)))
        share = max(d1 / (max(d1, d2) + 1e-300), 0.5)
    reflections = without_noise(pooled(links, links, p, (rows + 2) // 3))
    late_path = min(_LATE_PATH_S * bandwidth_hz / rows, _STRONGEST_LATE_PATH) * links.norm[p]

    below = 0.0
    for f in range(rows):
        paired = f + 1 < rows and links.measured[f, p] and links.measured[f + 1, p]
        alone = not (paired or (f and links.measured[f - 1, p]))
        above = (
            without_noise(in_row(links, f + 1, links, f, p)) if paired else ANYTHING * links.norm[p] * alone
        )
        edges[f, p] = math.sqrt((share * max(below, above)) ** 2 + min(2 * late_path, reflections) ** 2)
        below = above * paired


@IN_PLACE.kernel
def _find_radii(links: Links, spread: Spread, quantiles: Quantiles, bandwidth_hz: float, radii: Real) -> None:
    """Each ball holds the true channel with the confidence, anywhere in the row and after its drift.

    For a shift s and noise of σ² in each of n dimensions, ‖s + noise‖² has the mean s² + n·σ². Around it
    the noise's own energy spreads as a Gamma variable, and the cross term as a normal one of 2·s²·σ².
    """
    rows, count = radii.shape
    for p in range(count):
        if rows > 1:
            _within_rows(links, p, bandwidth_hz, radii)
        else:
            turn = min(math.pi * bandwidth_hz * _DELAY_SPREAD_S, 2 * _STRONGEST_LATE_PATH)
            radii[0, p] = turn * links.norm[p]
        for f in range(rows):
            variance = spread.variance[f, p]
            shift_squared = both_shifts(radii[f, p], spread.drift[f, p]) ** 2
            energy = links.dimensions[p] * variance
            cross_squared = quantiles.normal**2 * 2 * shift_squared * variance
            tail = math.sqrt(((quantiles.gamma[p] - 1) * energy) ** 2 + cross_squared)
            size = math.sqrt(links.power[f, p]) if links.measured[f, p] else links.norm[p]
            radii[f, p] = math.sqrt(shift_squared + energy + tail) + spread.unknown[f, p] * size


def radii_of(links: Links, spread: Spread, confidence: float, bandwidth_hz: float) -> Real:
    """(F, P), in the units of `links`."""
    assert spread.drift.shape == links.power.shape  # the kernel checks no index
    radii = np.zeros(links.power.shape)
    _find_radii(links, spread, quantiles_for(confidence, links.dimensions), float(bandwidth_hz), radii)
    return radii
