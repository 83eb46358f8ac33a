"""What the streams tell wardens who share their samples, and so act as one receiver with Q antennas.

In one row of the band they hear (H + E)·y plus noise. Row q of H is a_qᴴ, and row q of the error E is at
most r_q long. The mask gives y the covariance C, and the streams add W·Wᴴ. One joint sample tells them
Σ ν(λ), with ν(λ) = λ − ln(1 + λ) and λ the eigenvalues of

    ((H + E)·C·(H + E)ᴴ + σ²·I)⁻¹ · (H + E)·W·Wᴴ·(H + E)ᴴ.

Those are the squared singular values of the least T that writes the streams, as the wardens hear them, as a
mixture of the mask and the noise. Any other such T has larger ones. With N = (H·C·Hᴴ + σ²·I)⁻¹ and
G = C·Hᴴ·N, one of them has the singular values of

    N^½·(I + E·G)⁻¹·(H + E)·W  =  N^½·H·W  +  N^½·E·X,    where X = V − G·E·X and V = W − G·H·W.

The first term is the leak on the estimated channels. For any matrix A and all errors, ‖A·E‖_F² is at most
Σ_pq r_p·|(Aᴴ·A)_pq|·r_q. Call that ρ² for A = N^½, γ² for G, and χ² for Vᴴ·G. The spectral norm x of X
then has x² ≤ ‖V‖₂² + 2·χ·x + γ²·x², so the second term has a Frobenius norm of at most

    δ = ρ·(χ + √(χ² + (1 − γ²)·‖V‖₂²))/(1 − γ²).

The triangle inequality then bounds Σ λ and Σ λ², and Σ ν(λ) is at most ν(Σ λ) and at most Σ λ²/2.
From γ = 1 on the balls may hold channels with which the wardens cancel the mask, and there is no bound.
"""

import numpy as np

from ...kernels.arrays import Complex, Real
from ..band import Band
from ..service import Beams, Service
from .any_receiver import added_divergence, stream_distortion
from .detection import divergence
from .worst_rows import ROUNDING


def pooled_divergence(band: Band, beams: Beams, service: Service, excess_ratio: Real) -> float:
    """A bound on what one joint sample of all wardens tells of additive streams, as a mean over the rows.

    excess_ratio: (Q,), each warden's own worst case, which for a single warden is the exact answer.
    """
    if band.wardens < 2:
        return float(divergence(excess_ratio).sum())
    w, R0, _ = beams.by_row()
    added = w.mT @ w.conj() + stream_distortion(w, service.tx_evm)
    mask, streams = (band.tx @ covariance @ band.tx.conj().T for covariance in (R0, added))
    with np.errstate(all="ignore"):
        by_row = _row_divergences(band.a.conj(), band.a_radius, mask, streams, service.warden_noise_w)
    # No group of wardens learns more than a receiver that hears every antenna.
    return min(float(by_row.mean()), added_divergence(w, R0, service.tx_evm))


def _row_divergences(H: Complex, radii: Real, mask: Complex, streams: Complex, noise_w: float) -> Real:
    """(F,), for H (F, Q, n) and the covariances C and W·Wᴴ (F, n, n). It is infinite where no bound holds."""
    # Each warden's samples are divided by the most that it could hear, which changes no λ. The rounding of
    # H·C·Hᴴ is then of one size for all wardens, and it is taken off the power that hides the streams.
    loudest_w = np.vecdot(H, H).real * _trace(mask)[:, None] + noise_w
    H, radii = H / np.sqrt(loudest_w)[..., None], radii / np.sqrt(loudest_w)
    cover = H @ mask @ _adjoint(H) + np.eye(H.shape[1]) * (noise_w / loudest_w - ROUNDING)[:, None]
    powers, axes = np.linalg.eigh(np.nan_to_num(cover))
    covered = powers[:, 0] > 0
    whitening = np.asarray(axes / np.sqrt(np.where(covered[:, None], powers, 1.0))[:, None], np.complex128)
    N = whitening @ _adjoint(whitening)
    G = mask @ _adjoint(H) @ N

    whitened = _adjoint(whitening) @ H
    leak = whitened @ streams @ _adjoint(whitened)
    unmasked = np.eye(H.shape[2]) - G @ H
    bare = unmasked @ streams @ _adjoint(unmasked)  # V·Vᴴ
    strongest = np.abs(np.linalg.eigvalsh(np.nan_to_num(bare))[:, -1])
    rho, gamma, chi = (_worst_norm(gram, radii) for gram in (N, _adjoint(G) @ G, _adjoint(G) @ bare @ G))
    room = 1 - gamma**2
    delta = rho * (chi + np.sqrt(chi**2 + room * strongest)) / room

    total = (np.sqrt(np.abs(_trace(leak))) + delta) ** 2
    squares = (np.sqrt(np.linalg.norm(leak, axis=(1, 2))) + delta) ** 4
    told = np.where(covered & (gamma < 1), np.minimum(divergence(total), squares / 2), np.inf)
    return np.where(streams.any(axis=(1, 2)), told, 0.0)


def _worst_norm(gram: Complex, radii: Real) -> Real:
    """(F,): a bound on ‖A·E‖_F for all errors, where gram = Aᴴ·A."""
    return np.sqrt(np.einsum("fp,fpq,fq->f", radii, np.abs(gram), radii))


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().mT


def _trace(matrices: Complex) -> Real:
    return matrices.trace(axis1=1, axis2=2).real
