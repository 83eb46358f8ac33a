"""Phases that a measurement leaves free: its own common one, and those of the radio's chains."""

import numpy as np

from ...kernels.arrays import Complex, Real


def aligned(vectors: Complex, reference: Complex) -> Complex:
    """Turn each vector, along the last axis, by the common phase that brings it nearest its reference."""
    return vectors * np.exp(1j * np.angle(np.vecdot(vectors, reference)))[..., None]


def chain_phases(products: Complex) -> Real:
    """(A,): the chains' phases up to a common one, from vectors z = y ⊙ conj(ŷ) of shape (…, A).

    Each z has the chains' phases and one of its own, which cancels in z·zᴴ. So they are the phases of the
    principal eigenvector of Σ z·zᴴ, which is turned so that its sum is real.
    """
    z = products.reshape(-1, products.shape[-1])
    principal = np.linalg.eigh(z.T @ z.conj())[1][:, -1]
    return np.angle(principal * principal.sum().conj())
