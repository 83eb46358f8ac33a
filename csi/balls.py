"""From measured links and their radii to the `Band` of balls that the certificate judges."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..kernels.arrays import Complex, Real
from ..kernels.hermitian import scaled
from ..model.band import Band, BandArrays
from ..model.estimate import Estimate
from ..model.stack.cascade import Pattern
from .compiled import IN_PLACE
from .gates import ANYTHING
from .links import Layout, Links, Parties
from .radii import Spread, radii_of

# An echo shows only the direction of a warden's channel. It is given this norm, at which the warden's own
# noise hides nothing: the cautious side.
UNKNOWN_GAIN = 1e6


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
    radii = radii_of(links, spread, confidence, bandwidth_hz)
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
