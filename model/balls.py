"""The ball around each measured channel. Its radius has three parts: noise, change within the row, drift."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, ndtri

from .arrays import Complex, Real, frozen
from .band import Band
from .estimate import Estimate
from .links import Links, Parties, distance
from .stack import Pattern

# An echo shows only the direction of a warden's channel. It is given this norm, at which the warden's own
# noise hides nothing: the cautious side.
UNKNOWN_GAIN = 1e6
# With two rows nothing shows how a channel curves between them.
_EDGE_OF_TWO_ROWS = 0.7
# A path that is a delay τ late has come far, and is taken to have at most this time over τ of the channel's
# amplitude, and never more than this share.
_LATE_PATH_S, _STRONGEST_LATE_PATH = 60e-9, 0.025


def within_row(links: Links, bandwidth_hz: float) -> Real:
    """(F, P): how far a row's edges lie from its middle, judged by the distance to its neighbours.

    That is half the distance d₁ where the channel changes linearly, and all of it where neighbours are
    unrelated. The ratio d₁/d₂ to the distance of rows that are two apart goes from ½ to 1 between the two.

    A path that is 1/(row width) late looks alike in the middle of every row, and has the opposite sign at
    the edges. Nothing can show it, so it is allowed for, as far as the band shows reflections at all.
    """
    rows = len(links.power)
    if rows == 1:
        return np.zeros_like(links.power)
    near = distance(links.of_rows(np.s_[1:]), links.of_rows(np.s_[:-1]))
    share = _EDGE_OF_TWO_ROWS
    if rows > 2:
        far = distance(links.of_rows(np.s_[2:]), links.of_rows(np.s_[:-2]))
        d1, d2 = near.pooled().bound(0), far.pooled().bound(0)
        share = np.maximum(d1 / (np.maximum(d1, d2) + 1e-300), 0.5)
    steps = near.bound(0)
    padded = np.concatenate([steps[:1], steps, steps[-1:]])

    apart = (rows + 2) // 3
    reflections = distance(links.of_rows(np.s_[apart:]), links.of_rows(np.s_[:-apart])).pooled().bound(0)
    late_path = min(_LATE_PATH_S * bandwidth_hz / rows, _STRONGEST_LATE_PATH) * np.sqrt(
        links.power.mean(axis=0)
    )
    return np.hypot(share * np.maximum(padded[1:], padded[:-1]), np.minimum(2 * late_path, reflections))


def radius(links: Links, confidence: float, bandwidth_hz: float, drift: Real | float = 0.0) -> Real:
    """(F, P): holds the true channel with this probability, anywhere in the row and after this drift.

    For a shift s and noise of σ² in each of n dimensions, ‖s + noise‖² has the mean s² + n·σ². Around it
    the noise's own energy spreads as a Gamma variable, and the cross term as a normal one of 2·s²·σ².
    """
    edge = within_row(links, bandwidth_hz)
    # The two shifts are seldom parallel. This allows for 60° between them.
    shift_squared = edge**2 + drift**2 + edge * drift
    gamma_tail, normal_tail = _tails(links.dimensions, confidence)
    variance = links.variance
    spread = np.hypot(gamma_tail * variance, normal_tail * np.sqrt(2 * shift_squared * variance))
    return np.sqrt(shift_squared + links.dimensions * variance + spread) + links.floor


@lru_cache
def _tails(dimensions: int, confidence: float) -> tuple[float, float]:
    """How far the quantiles of a Gamma(n) and of a standard normal variable lie above their means."""
    gamma = float(gammainccinv(dimensions, 1 - confidence)) - dimensions if dimensions else 0.0
    return gamma, float(ndtri(confidence))


def measured_band(
    parties: Parties, radii: Sequence[Real], pattern: Pattern, tracked: Band | None = None
) -> Band:
    """The channels that the certificate judges. `radii` are for the four kinds of links, in their order.

    `tracked` holds the targets that follow those with echoes.
    """
    users, stand_ins, outward, inward = parties
    user_radius, stand_in_radius, outward_radius, inward_radius = radii
    rows, _, tx_antennas = users.vectors.shape
    rx_antennas = inward.vectors.shape[2]

    scale = UNKNOWN_GAIN / np.sqrt(outward.power)
    a, a_radius = outward.vectors.conj() * scale[..., None], outward_radius * scale
    left = inward.vectors / UNKNOWN_GAIN
    # E = inward·vᴴ changes through its left factor and through the angle of v, at right angles.
    echo_radius = np.hypot(inward_radius, outward_radius * np.sqrt(outward.power))
    alpha = np.ones(a.shape[1], np.complex128)
    if tracked is not None:
        a = _beside(a, tracked.a)
        a_radius = _beside(a_radius, tracked.a_radius)
        left = _beside(left, tracked.left[:, :, 0])
        echo_radius = _beside(echo_radius, tracked.echo_radius)
        alpha = np.concatenate([alpha, tracked.alpha])

    right = None
    if count := stand_ins.vectors.shape[1]:
        right, a, a_radius = a[:, :, None], stand_ins.vectors.conj(), stand_in_radius
        if not len(alpha):  # nothing to sense
            right, alpha = None, np.zeros(count, np.complex128)
            left, echo_radius = np.zeros((rows, count, rx_antennas), np.complex128), np.zeros((rows, count))
    return Band(
        tx=np.eye(tx_antennas, dtype=np.complex128),
        rx=np.eye(rx_antennas, dtype=np.complex128),
        h=frozen(users.vectors.conj(), np.complex128),
        a=frozen(a, np.complex128),
        left=left[:, :, None],
        right=right,
        alpha=alpha,
        h_radius=frozen(user_radius, np.float64),
        a_radius=frozen(a_radius, np.float64),
        echo_radius=echo_radius,
        pattern=pattern,
    )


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
    parties: Parties, pattern: Pattern, confidence: float, bandwidth_hz: float, tracked: Band | None = None
) -> Band:
    """The balls of one measurement alone, which cannot show any drift."""
    radii = [radius(links, confidence, bandwidth_hz) for links in parties]
    return measured_band(parties, radii, pattern, tracked)
