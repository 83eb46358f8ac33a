"""The ball around each measured channel. Its radius has three parts: scatter, drift and the row's edges."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, ndtri

from ..kernels.arrays import Complex, Real
from ..kernels.hermitian import scaled
from ..model.band import Band, BandArrays
from ..model.estimate import Estimate
from ..model.stack.cascade import Pattern
from .compiled import IN_PLACE
from .distances import both_shifts, bound, in_row, pooled
from .gates import ANYTHING, unknown_shares
from .links import Layout, Links, Parties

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
        d1 = bound(pooled(links, links, p, np.intp(1)), 0.0)
        d2 = bound(pooled(links, links, p, np.intp(2)), 0.0)
        share = max(d1 / (max(d1, d2) + 1e-300), 0.5)
    reflections = bound(pooled(links, links, p, (rows + 2) // 3), 0.0)
    late_path = min(_LATE_PATH_S * bandwidth_hz / rows, _STRONGEST_LATE_PATH) * links.norm[p]

    below = 0.0
    for f in range(rows):
        paired = f + 1 < rows and links.measured[f, p] and links.measured[f + 1, p]
        alone = not (paired or (f and links.measured[f - 1, p]))
        above = bound(in_row(links, f + 1, links, f, p), 0.0) if paired else ANYTHING * links.norm[p] * alone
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


@IN_PLACE.kernel
def _fill_band(links: Links, radii: Real, gains: Real, band: BandArrays) -> None:
    """Write the users and the echoes into the band."""
    rows, echoes, _, rx_antennas = band.left.shape
    tx_antennas = band.h.shape[2]
    for f in range(rows):
        for k in range(band.h.shape[1]):
            band.h_radius[f, k] = gains[k] * radii[f, k]
            for n in range(tx_antennas):
                band.h[f, k, n] = scaled(gains[k], links.vectors[f, k, n].conjugate())
        for q in range(echoes):
            back = radii.shape[1] - echoes + q
            out = back - echoes
            size = math.sqrt(links.power[f, out])
            angle = min(radii[f, out] / size, ANYTHING)
            # One receive antenna sees two targets in a gate as one, whose channel is neither's.
            band.a_radius[f, q] = UNKNOWN_GAIN * (angle if rx_antennas > 1 or not angle else ANYTHING)
            for n in range(tx_antennas):
                band.a[f, q, n] = scaled(UNKNOWN_GAIN / size, links.vectors[f, out, n].conjugate())
            # E = inward·vᴴ changes through its left factor and through the angle of v, at right angles.
            band.echo_radius[f, q] = gains[back] * math.sqrt(
                radii[f, back] ** 2 + angle**2 * links.power[f, back]
            )
            for m in range(rx_antennas):
                band.left[f, q, 0, m] = scaled(float(gains[back]) / UNKNOWN_GAIN, links.vectors[f, back, m])


def measured_band(
    links: Links,
    layout: Layout,
    spread: Spread,
    confidence: float,
    bandwidth_hz: float,
    pattern: Pattern,
    tracked: Band | None = None,
) -> Band:
    """The channels that the certificate judges. `tracked` holds the targets that follow those with echoes."""
    assert spread.drift.shape == links.power.shape  # the kernel checks no index
    radii = np.zeros(links.power.shape)
    _find_radii(links, spread, quantiles_for(confidence, links.dimensions), float(bandwidth_hz), radii)
    return _band_of(links, layout, radii, spread.gains, pattern, tracked)


def exact_band(parties: Parties, pattern: Pattern, tracked: Band | None) -> Band:
    """A measurement as if it were exact, with no radii."""
    if tracked is not None:
        tracked = replace(tracked, a_radius=np.zeros_like(tracked.a_radius))
    links = parties.links
    return _band_of(
        links, parties.layout, np.zeros(links.power.shape), np.ones(len(links.norm)), pattern, tracked
    )


def _band_of(
    links: Links, layout: Layout, radii: Real, gains: Real, pattern: Pattern, tracked: Band | None
) -> Band:
    arrays = _empty_band(len(radii), layout)
    _fill_band(links, radii, gains, arrays)
    band = Band.of(arrays, pattern)
    if tracked is not None:
        band = replace(
            band,
            a=_beside(band.a, tracked.a),
            a_radius=_beside(band.a_radius, tracked.a_radius),
            left=_beside(band.left, tracked.left[:, :, :1]) * band.rows_in_use[:, None, None, None],
            echo_radius=_beside(band.echo_radius, tracked.echo_radius),
            alpha=np.concatenate([band.alpha, tracked.alpha]),
        )
    if layout.stand_ins.start < layout.stand_ins.stop:
        gains = gains[layout.stand_ins]
        stand_ins = gains[:, None] * links.vectors[:, layout.stand_ins, : layout.tx_antennas].conj()
        band = _with_stand_ins(band, stand_ins, gains * radii[:, layout.stand_ins])
    return band


def _empty_band(rows: int, layout: Layout) -> BandArrays:
    users = layout.users.stop
    echoes = layout.outward.stop - layout.outward.start
    tx, rx, alpha = _constants(layout.tx_antennas, layout.rx_antennas, echoes)
    h = np.empty((rows, users, layout.tx_antennas), np.complex128)
    a = np.empty((rows, echoes, layout.tx_antennas), np.complex128)
    left = np.empty((rows, echoes, 1, layout.rx_antennas), np.complex128)
    radii = np.empty((rows, users)), np.empty((rows, echoes)), np.empty((rows, echoes))
    return BandArrays(tx, rx, h, a, left, a[:, :, None], alpha, *radii, False)


@lru_cache
def _constants(tx_antennas: int, rx_antennas: int, echoes: int) -> tuple[Complex, Complex, Complex]:
    """A measured band's tx, rx and alpha."""
    return (
        np.eye(tx_antennas, dtype=np.complex128),
        np.eye(rx_antennas, dtype=np.complex128),
        np.ones(echoes, np.complex128),
    )


def _with_stand_ins(band: Band, a: Complex, a_radius: Real) -> Band:
    """The wardens are these, and the band's own channels to the targets serve only for sensing."""
    if band.wardens:
        return replace(band, a=a, a_radius=a_radius, right=band.a[:, :, None])
    no_echoes = np.zeros((*a_radius.shape, 1, len(band.rx)), np.complex128)
    alpha = np.zeros(a.shape[1], np.complex128)
    return replace(band, a=a, a_radius=a_radius, left=no_echoes, echo_radius=0 * a_radius, alpha=alpha)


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
    spread = Spread.of_one(parties, drift)
    return measured_band(parties.links, parties.layout, spread, confidence, bandwidth_hz, pattern, tracked)
