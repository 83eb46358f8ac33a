"""What the streams tell the strongest receiver there could be: it hears every antenna, and has no noise.

It hears CN(0, on) with the streams and CN(0, off) without. Any real receiver, with any antennas at any
places, hears a function of that, and so cannot do better. With λ the eigenvalues of off⁻¹·(on − off), one
sample tells it the Kullback–Leibler divergence Σ λ − ln(1 + λ). No channel enters.
"""

import math

import numpy as np

from ...kernels.arrays import Complex
from ...kernels.lanes import (
    blocks,
    complex_matrix,
    complex_vector,
    each,
    gather,
    maximum,
    sqrt,
    squared,
    total,
    where,
    within,
)
from ...kernels.vectors import TINY, add_outer, fill, invert, load
from .compiled import IN_PLACE
from .detection import divergence

# Every transmitter has noise of its own, if only from its converters. It is taken to be at least this share
# of its power (−120 dB). With none, no calculation could tell a null from a rounding error.
TRANSMITTER_FLOOR = 1e-12
_EPSILON = 2.0**-53


def sent_covariance(w: Complex, R0: Complex) -> Complex:
    """(F, Nt, Nt): R0 + Σ_k w_k·w_kᴴ, for w (F, K, Nt)."""
    return R0 + w.mT @ w.conj()


def added_divergence(w: Complex, R0: Complex, tx_evm: float) -> float:
    """`any_receiver_divergence` for additive streams, whose distortion comes and goes with them."""
    distortion = np.diag(tx_evm**2 * (w * w.conj()).sum(axis=1).mean(axis=0))
    return any_receiver_divergence(w, R0 + distortion, R0)


def any_receiver_divergence(w: Complex, R0: Complex, off: Complex) -> float:
    """The divergence for one sample, as a mean over the subbands. `off` is (F, Nt, Nt), like R0."""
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


@IN_PLACE.kernel
def rounding_divergence(w: Complex, R0: Complex, off: Complex, rounding: float) -> float:
    """The same from above, in closed form. It is infinite unless `on` and `off` differ by mere `rounding`.

    No |λ| is above m = ‖on − off‖_F·tr(off⁻¹), and then ν(λ) ≤ m²/(2 − 2m).
    """
    subbands, users, antennas = w.shape
    streams, inverse = complex_matrix(antennas, antennas), complex_matrix(antennas, antennas)
    beam, mean_w, told = complex_vector(antennas), 0.0, 0.0
    for f in range(subbands):
        for n in range(antennas):
            mean_w += off[f, n, n].real / subbands
    for block in range(blocks(subbands)):
        for i in range(antennas):
            fill(streams[i], 0.0)
        for k in range(users):
            load(beam, w[:, k], block)
            add_outer(streams, 1.0, beam)
        on_w, squares = each(0.0), each(0.0)
        for i in range(antennas):
            load(inverse[i], off[:, i], block)
            for j in range(antennas):
                on = gather(R0[:, i, j], block) + (streams[i, j] if j <= i else streams[j, i].conjugate())
                squares += squared(on - inverse[i, j])
                on_w += on.real * (i == j)
            inverse[i, i] += max(TRANSMITTER_FLOOR * mean_w, TINY)
        sound = invert(inverse) * (sqrt(squares) <= rounding * on_w)
        m = each(0.0)
        for i in range(antennas):
            m += (sqrt(squares) + (users + antennas) * _EPSILON * on_w) * inverse[i, i].real
        by_subband = where(sound * (m < 1), antennas * m * m / maximum(2 - 2 * m, TINY), math.inf)
        told += total(where(within(subbands, block), by_subband, 0.0)) / subbands
    return told
