"""From measured links and their radii to the `Band` of balls that the certificate judges."""

from dataclasses import replace

import numpy as np

from ..kernels.arrays import Complex
from ..model.band import Band, BandArrays
from ..model.estimate import Estimate
from ..model.stack.cascade import Pattern
from .drift import Drift, DriftSettings
from .measured import Measured


def band_of(balls: BandArrays, references: bool, pattern: Pattern, tracked: Band | None = None) -> Band:
    """From a `Drift`'s arrays, which are given up. `tracked` holds the targets that follow those with echoes.

    With `references`, those are the wardens, and the band's channels to the targets serve only for sensing.
    """
    if tracked is not None:
        left = tracked.left[:, :, :1]
        heard = balls.h.any(axis=(1, 2)) | balls.left.any(axis=(1, 2, 3))
        in_use = np.logical_or(heard, not heard.any()).reshape(-1, 1, 1, 1)
        right = _beside(balls.right, tracked.outward)
        balls = balls._replace(
            a=balls.a if references else right[:, :, 0],
            a_radius=balls.a_radius if references else _beside(balls.a_radius, tracked.a_radius),
            left=_beside(balls.left, left) * in_use,
            right=right,
            echo_radius=_beside(balls.echo_radius, tracked.echo_radius),
            alpha=np.concatenate([balls.alpha, tracked.alpha]),
        )
    elif references and not len(balls.alpha):
        balls = balls._replace(
            left=np.zeros((*balls.a_radius.shape, 1, len(balls.rx)), complex),
            right=balls.a[:, :, None],
            echo_radius=np.zeros_like(balls.a_radius),
            alpha=np.zeros(balls.a.shape[1], complex),
        )
        references = False
    return Band.of(balls, pattern, point_targets=not references)


def _beside(own: np.ndarray, one_subband: np.ndarray) -> np.ndarray:
    return np.concatenate([own, one_subband.repeat(len(own), axis=0)], axis=1)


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


def taken_alone(
    measured: Measured, confidence: float = 0.5, bandwidth_hz: float = 0.0, drift: float = 0.0
) -> Drift:
    """A `Drift` that has seen nothing else."""
    alone = Drift()
    alone.follow(measured, 0.0, DriftSettings(1.0, 1.0, confidence, bandwidth_hz), assumed_drift=drift)
    return alone


def snapshot_band(
    measured: Measured,
    pattern: Pattern,
    confidence: float,
    bandwidth_hz: float,
    tracked: Band | None = None,
    drift: float = 0.0,
) -> Band:
    """The balls of one measurement alone. It cannot show any `drift`, which is a share of each norm."""
    return band_of(
        taken_alone(measured, confidence, bandwidth_hz, drift).balls,
        measured.has_reference_receivers,
        pattern,
        tracked,
    )


def exact_band(measured: Measured, pattern: Pattern, tracked: Band | None) -> Band:
    """A measurement as if it were exact, with no radii."""
    if tracked is not None:
        tracked = replace(tracked, a_radius=np.zeros_like(tracked.a_radius))
    return band_of(taken_alone(measured).exact, measured.has_reference_receivers, pattern, tracked)
