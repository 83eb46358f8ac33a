"""The orthonormal directions that are nearest to some given ones, from their Gram matrix alone.

For G = [g_1 … g_m] with Γ = GᴴG and priorities D, they are the polar factor V = G·C of G·D, where
C = D·(D·Γ·D)^−½. Newton and Schulz's iteration V ← α·V·(3·I − α²·VᴴV)/2 needs only products, so it suits
`lanes`. It takes every singular value towards 1 and none above it, so VᴴV ⪯ I wherever it stops.
"""

from ...kernels.lanes import Block, complex_matrix, each, minimum, sqrt, squared
from ...kernels.vectors import TINY, add, fill, put
from .compiled import IN_PLACE

# α in each step. Above 1 it hastens the small singular values: one of 0.08 ends within 1e-7 of 1.
_HASTE = (1.55, 1.45, 1.25, 1.06, 1.0, 1.0, 1.0)


@IN_PLACE.step
def _multiply(product: Block, left: Block, right: Block) -> None:
    for i in range(len(product)):
        fill(product[i], 0.0)
        for j in range(len(product)):
            add(product[i], left[i, j], right[j])


@IN_PLACE.step
def polar(gram: Block, priorities: Block, C: Block, captured: Block) -> None:
    """Write C (m, m), and captured_k = |g_kᴴ·v_k|². A priority of 0 leaves that one out."""
    m = len(priorities)
    P, step, product = complex_matrix(m, m), complex_matrix(m, m), complex_matrix(m, m)
    trace = each(TINY)
    for i in range(m):
        trace += squared(priorities[i]) * gram[i, i].real
    for i in range(m):
        fill(C[i], 0.0)
        C[i, i] = priorities[i] / sqrt(trace)
    for i in range(m):
        for j in range(m):
            P[i, j] = C[i, i].real * gram[i, j] * C[j, j].real

    for alpha in _HASTE:
        for i in range(m):
            put(step[i], each(-(alpha**3) / 2), P[i])
            step[i, i] += 1.5 * alpha
        _multiply(product, C, step)
        for i in range(m):
            put(C[i], each(1.0), product[i])
        _multiply(product, P, step)
        _multiply(P, step, product)
    _multiply(product, gram, C)
    for k in range(m):
        captured[k] = minimum(squared(product[k, k]), 1.0)
