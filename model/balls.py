"""The ball around each measured channel. Its radius has three parts: noise, change within the row, drift."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, ndtri

from .arrays import Complex, Real, frozen
from .band import Band
from .compiled import IN_PLACE
from .distances import both_shifts, bound, in_row, pooled
from .estimate import Estimate
from .limits import MAX_ANTENNAS, MAX_WARDENS
from .links import Layout, Links, Parties
from .stack import Pattern

# An echo shows only the direction of a warden's channel. It is given this norm, at which the warden's own
# noise hides nothing: the cautious side.
UNKNOWN_GAIN = 1e6
# With two rows nothing shows how a channel curves between them.
_EDGE_OF_TWO_ROWS = 0.7
# A path that is a delay τ late has come far, and is taken to have at most this time over τ of the channel's
# amplitude, and never more than this share.
_LATE_PATH_S = 60e-9
_STRONGEST_LATE_PATH = 0.025
# One row shows nothing of its edges. They lie about π·width·(rms delay spread) from its middle, and are
# allowed for with this spread, a street's, up to what a late path could do.
_DELAY_SPREAD_S = 100e-9
_ONES = frozen(np.ones(MAX_WARDENS), np.complex128)


class Balls(NamedTuple):
    """centres: (F, P, n). power, radii: (F, P)."""

    centres: Complex
    power: Real
    radii: Real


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
        d1 = bound(pooled(links, links, p, np.intp(1)), 0.0)
        d2 = bound(pooled(links, links, p, np.intp(2)), 0.0)
        share = max(d1 / (max(d1, d2) + 1e-300), 0.5)
    reflections = bound(pooled(links, links, p, (rows + 2) // 3), 0.0)
    late_path = min(_LATE_PATH_S * bandwidth_hz / rows, _STRONGEST_LATE_PATH) * links.norm[p]

    below = 0.0
    for f in range(rows):
        above = bound(in_row(links, f + 1, links, f, p), 0.0) if f + 1 < rows else 0.0
        edges[f, p] = math.sqrt((share * max(below, above)) ** 2 + min(2 * late_path, reflections) ** 2)
        below = above


@IN_PLACE.kernel
def _find_radii(
    links: Links, drifts: Real, gamma_tails: Real, normal_tail: float, bandwidth_hz: float, radii: Real
) -> None:
    rows, count = radii.shape
    for p in range(count):
        if rows > 1:
            _within_rows(links, p, bandwidth_hz, radii)
        else:
            turn = min(math.pi * bandwidth_hz * _DELAY_SPREAD_S, 2 * _STRONGEST_LATE_PATH)
            radii[0, p] = turn * links.norm[p]
        for f in range(rows):
            variance = links.variance[f, p]
            shift_squared = both_shifts(radii[f, p], drifts[f, p]) ** 2
            of_noise = gamma_tails[int(links.dimensions[p])] * variance
            spread = math.sqrt(of_noise**2 + normal_tail**2 * 2 * shift_squared * variance)
            radii[f, p] = (
                math.sqrt(shift_squared + links.dimensions[p] * variance + spread) + links.floor[f, p]
            )


def balls_around(links: Links, confidence: float, bandwidth_hz: float, drifts: Real) -> Balls:
    """Each holds the true channel with this probability, anywhere in the row and after its drift (F, P).

    For a shift s and noise of σ² in each of n dimensions, ‖s + noise‖² has the mean s² + n·σ². Around it
    the noise's own energy spreads as a Gamma variable, and the cross term as a normal one of 2·s²·σ².
    """
    assert drifts.shape == links.power.shape
    radii = np.zeros(drifts.shape)
    _find_radii(links, drifts, *_tails(confidence), float(bandwidth_hz), radii)
    return Balls(links.vectors, links.power, radii)


@lru_cache
def _tails(confidence: float) -> tuple[Real, float]:
    """How far the quantiles of Gamma(n), for each n, and of a standard normal lie above their means."""
    dimensions = np.arange(1, MAX_ANTENNAS + 1)
    return np.append(0.0, gammainccinv(dimensions, 1 - confidence) - dimensions), float(ndtri(confidence))


def party_channels(centres: Complex, power: Real, layout: Layout) -> tuple[Complex, Complex, Real]:
    """A `Band`'s h, and its a as the echoes show it, with the factors (F, Q) that make the latter."""
    channels = centres[:, :, : layout.tx_antennas].conj()
    scale = UNKNOWN_GAIN / np.sqrt(power[:, layout.outward])
    return channels[:, layout.users], channels[:, layout.outward] * scale[:, :, None], scale


def measured_band(balls: Balls, layout: Layout, pattern: Pattern, tracked: Band | None = None) -> Band:
    """The channels that the certificate judges. `tracked` holds the targets that follow those with echoes."""
    centres, power, radii = balls
    h, a, scale = party_channels(centres, power, layout)
    outward_radius = radii[:, layout.outward]
    a_radius = outward_radius * scale
    left = centres[:, layout.inward, : layout.rx_antennas] / UNKNOWN_GAIN
    # E = inward·vᴴ changes through its left factor and through the angle of v, at right angles.
    echo_radius = np.hypot(radii[:, layout.inward], outward_radius * np.sqrt(power[:, layout.outward]))
    alpha = _ONES[: a.shape[1]]
    if tracked is not None:
        a = _beside(a, tracked.a)
        a_radius = _beside(a_radius, tracked.a_radius)
        left = _beside(left, tracked.left[:, :, 0])
        echo_radius = _beside(echo_radius, tracked.echo_radius)
        alpha = np.concatenate([alpha, tracked.alpha])

    right = None
    if count := layout.stand_ins.stop - layout.stand_ins.start:
        right = a[:, :, None]
        a, a_radius = centres[:, layout.stand_ins, : layout.tx_antennas].conj(), radii[:, layout.stand_ins]
        if not len(alpha):  # nothing to sense
            right, alpha = None, np.zeros(count, np.complex128)
            left, echo_radius = np.zeros((len(h), count, layout.rx_antennas), np.complex128), 0 * a_radius
    return Band(
        tx=_identity(layout.tx_antennas),
        rx=_identity(layout.rx_antennas),
        h=h,
        a=a,
        left=left[:, :, None],
        right=right,
        alpha=alpha,
        h_radius=radii[:, layout.users],
        a_radius=a_radius,
        echo_radius=echo_radius,
        pattern=pattern,
    )


@lru_cache
def _identity(antennas: int) -> Complex:
    return frozen(np.eye(antennas), np.complex128)


def _beside(own: np.ndarray, one_row: np.ndarray) -> np.ndarray:
    return np.concatenate([own, one_row.repeat(len(own), axis=0)], axis=1)


def tracks_at_the_antennas(tracks: Estimate, pattern: Pattern) -> Band:
    """Tracked targets in the coordinates of a measurement, within round balls that hold the model's."""
    seen = tracks.through(pattern)
    tx_gain, rx_gain = np.linalg.norm(seen.tx, 2), np.linalg.norm(seen.rx, 2)
    left: Complex = (seen.left @ seen.rx).conj() if seen.reciprocal else seen.left @ seen.rx.conj()
    return Band(
        tx=np.eye(seen.tx.shape[1], dtype=np.complex128),
        rx=np.eye(seen.rx.shape[1], dtype=np.complex128),
        h=np.zeros((1, 0, seen.tx.shape[1]), np.complex128),
        a=seen.a @ seen.tx.conj(),
        left=left,
        right=None,
        alpha=seen.alpha,
        h_radius=seen.h_radius,
        a_radius=seen.a_radius * tx_gain,
        echo_radius=seen.echo_radius * tx_gain * rx_gain,
        pattern=pattern,
    )


def snapshot_band(
    parties: Parties,
    pattern: Pattern,
    confidence: float,
    bandwidth_hz: float,
    tracked: Band | None = None,
    drift: float = 0.0,
) -> Band:
    """The balls of one measurement alone. It cannot show any `drift`, which is a share of each norm."""
    links = parties.links
    balls = balls_around(links, confidence, bandwidth_hz, np.tile(drift * links.norm, (len(links.power), 1)))
    return measured_band(balls, parties.layout, pattern, tracked)
