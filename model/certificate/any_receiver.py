"""What the streams tell the strongest receiver there could be: it hears every antenna, and has no noise.

It hears CN(0, on) with the streams and CN(0, off) without. Any real receiver, with any antennas at any
places, hears a function of that, and so cannot do better. With λ the eigenvalues of off⁻¹·(on − off), one
sample tells it the Kullback–Leibler divergence Σ λ − ln(1 + λ). No channel enters.
"""

import math

import numpy as np

from ...kernels.arrays import Complex
from .detection import divergence

# Every transmitter has noise of its own, if only from its converters. It is taken to be at least this share
# of its power (−120 dB). With none, no calculation could tell a null from a rounding error.
TRANSMITTER_FLOOR = 1e-12
_EPSILON = 2.0**-53


def sent_covariance(w: Complex, R0: Complex) -> Complex:
    """(F, Nt, Nt): R0 + Σ_k w_k·w_kᴴ, for w (F, K, Nt)."""
    return R0 + w.mT @ w.conj()


def stream_distortion(w: Complex, tx_evm: float) -> Complex:
    """(Nt, Nt): the covariance of the distortion that additive streams cause. It is the same in every row."""
    return np.diag(tx_evm**2 * (w * w.conj()).sum(axis=1).mean(axis=0))


def added_divergence(w: Complex, R0: Complex, tx_evm: float) -> float:
    """`any_receiver_divergence` for additive streams, whose distortion comes and goes with them."""
    return any_receiver_divergence(w, R0 + stream_distortion(w, tx_evm), R0)


def any_receiver_divergence(w: Complex, R0: Complex, off: Complex) -> float:
    """The divergence for one sample, as a mean over the rows. `off` is (F, Nt, Nt), like R0."""
    _, users, antennas = w.shape
    on = sent_covariance(w, R0)
    powers_w, axes = np.linalg.eigh(off)
    total_w = on.trace(axis1=1, axis2=2).real
    powers_w = powers_w + max(TRANSMITTER_FLOOR * total_w.mean(), 1e-300)
    if not powers_w.min() > 0:
        return math.inf
    whitening = axes / np.sqrt(powers_w)[:, None]
    changes = np.linalg.eigvalsh(whitening.conj().mT @ (on - off) @ whitening)
    # The sum `on` was itself rounded, which may have hidden a difference of this size.
    unseen = (users + antennas) * _EPSILON * total_w / powers_w[:, 0]
    changes = changes + np.copysign(unseen[:, None], changes)
    return float(divergence(changes).sum(axis=1).mean()) if changes.min() > -1 else math.inf
