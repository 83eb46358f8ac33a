"""What the streams tell wardens who share their samples, and so act as one receiver with Q antennas.

In one subband they hear (H + E)·y plus noise. Row q of H is a_qᴴ, and row q of the error E is at
most r_q long. The artificial noise gives y the covariance C, and the streams add W·Wᴴ. One joint sample tells
them Σ ν(λ), with ν(λ) = λ − ln(1 + λ) and λ the eigenvalues of

    ((H + E)·C·(H + E)ᴴ + σ²·I)⁻¹ · (H + E)·W·Wᴴ·(H + E)ᴴ.

Those are the squared singular values of the least T that writes the streams, as the wardens hear them, as a
mixture of the artificial noise and the noise. Any other such T has larger ones. With N = (H·C·Hᴴ + σ²·I)⁻¹
and G = C·Hᴴ·N, one of them has the singular values of

    N^½·(I + E·G)⁻¹·(H + E)·W  =  N^½·H·W  +  N^½·E·X,    where X = V − G·E·X and V = W − G·H·W.

The first term is the leak on the estimated channels. For any matrix A and all errors, ‖A·E‖_F² is at most
Σ_pq r_p·|(Aᴴ·A)_pq|·r_q. Call that ρ² for A = N^½, γ² for G, and χ² for Vᴴ·G. The spectral norm x of X
then has x² ≤ ‖V‖₂² + 2·χ·x + γ²·x², so the second term has a Frobenius norm of at most

    δ = ρ·(χ + √(χ² + (1 − γ²)·‖V‖₂²))/(1 − γ²).

The triangle inequality then bounds Σ λ and Σ λ², and Σ ν(λ) is at most ν(Σ λ) and at most Σ λ²/2.
From γ = 1 on the balls may hold channels with which the wardens cancel the artificial noise, and there is no
bound.
"""

import math

from ...kernels.lanes import (
    Block,
    Lanes,
    complex_matrix,
    each,
    maximum,
    minimum,
    real_vector,
    sqrt,
    squared,
    where,
)
from ...kernels.vectors import add, energy, fill, fill_gram, inner, invert, put
from .compiled import IN_PLACE
from .reach import divergence_of, group_of
from .worst_subbands import ROUNDING


@IN_PLACE.step
def pooled_divergence(
    streams: Block, artificial_noise: Block, channels: Block, radii: Block, noise_w: float
) -> Lanes:
    """A bound on what one joint sample tells, in each subband. It is infinite where no bound holds.

    streams, artificial_noise: the columns of W and of a factor of C. channels, radii: the wardens' a_q and
        r_q.
    """
    wardens, n = len(channels), len(channels[0])
    H, scaled_radii = complex_matrix(wardens, n), real_vector(wardens)
    N, Y = complex_matrix(wardens, wardens), complex_matrix(wardens, len(artificial_noise))
    artificial_noise_w, streams_w = each(0.0), each(0.0)
    for c in range(len(artificial_noise)):
        artificial_noise_w += energy(artificial_noise[c])
    for c in range(len(streams)):
        streams_w += energy(streams[c])

    # Each warden's samples are divided by the most that it could hear, which changes no λ. The rounding of
    # H·C·Hᴴ is then of one size for all wardens, and it is taken off the power that hides the streams.
    for q in range(wardens):
        scale = 1 / sqrt(energy(channels[q]) * artificial_noise_w + noise_w)
        put(H[q], scale, channels[q])
        scaled_radii[q] = scale * radii[q]
        for c in range(len(artificial_noise)):
            Y[q, c] = inner(H[q], artificial_noise[c])
        for p in range(q):
            N[q, p] = inner(Y[p], Y[q])
            N[p, q] = N[q, p].conjugate()
        N[q, q] = energy(Y[q]) + (noise_w * scale * scale - ROUNDING)
    covered = invert(N)

    G, V = complex_matrix(wardens, n), complex_matrix(len(streams), n)
    Z, NZ = complex_matrix(len(streams), wardens), complex_matrix(len(streams), wardens)
    for q in range(wardens):
        fill(G[q], 0.0)
        for c in range(len(artificial_noise)):
            along = each(0j)
            for p in range(wardens):
                along += Y[p, c].conjugate() * N[p, q]
            add(G[q], along, artificial_noise[c])
    trace, squares = each(0.0), each(0.0)  # of the leak Zᴴ·N·Z, with Z = H·W
    for c in range(len(streams)):
        put(V[c], 1.0, streams[c])
        for q in range(wardens):
            Z[c, q] = inner(H[q], streams[c])
            add(V[c], -Z[c, q], G[q])
        for q in range(wardens):
            NZ[c, q] = 0j
            for p in range(wardens):
                NZ[c, q] += N[q, p] * Z[c, p]
        trace += inner(Z[c], NZ[c]).real
        for other in range(c + 1):
            squares += (1 if other == c else 2) * squared(inner(Z[other], NZ[c]))

    gram, unmasked = complex_matrix(wardens, wardens), complex_matrix(wardens, len(streams))
    rho = _worst_norm(N, scaled_radii)
    fill_gram(gram, G)
    gamma = _worst_norm(gram, scaled_radii)
    for q in range(wardens):
        for c in range(len(streams)):
            unmasked[q, c] = inner(V[c], G[q])
    fill_gram(gram, unmasked)
    chi, room = _worst_norm(gram, scaled_radii), 1 - gamma * gamma
    delta = rho * (chi + sqrt(chi * chi + maximum(room, 0.0) * _strongest(V))) / room

    of_sum = divergence_of(squared(sqrt(maximum(trace, 0.0)) + delta))
    of_squares = squared(squared(sqrt(sqrt(squares)) + delta)) / 2
    told = where(covered * (gamma < 1), minimum(of_sum, of_squares), math.inf)
    return where(streams_w, told, 0.0)


@IN_PLACE.step
def _strongest(V: Block) -> Lanes:
    """‖V‖₂², from above."""
    gram = complex_matrix(len(V), len(V))
    fill_gram(gram, V)
    return group_of(gram, 0, len(V)).strongest


@IN_PLACE.step
def _worst_norm(gram: Block, radii: Block) -> Lanes:
    """A bound on ‖A·E‖_F for all errors, where gram = Aᴴ·A."""
    square = each(0.0)
    for p in range(len(radii)):
        for q in range(len(radii)):
            square += radii[p] * sqrt(squared(gram[p, q])) * radii[q]
    return sqrt(square)
