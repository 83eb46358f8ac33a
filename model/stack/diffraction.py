"""How much of the field on one cell reaches a cell on a parallel plane. Lengths are in wavelengths.

Waves go as exp(+jkr) here. The geometry conjugates them for the physical convention.
"""

import math
from functools import cache

import numpy as np

from ...kernels.arrays import Complex, Real

# Gauss–Legendre nodes along a cell's side. The kernel's peak is as narrow as the gap.
_NODES_PER_GAP = 3
_FEWEST_NODES = 6
_MOST_NODES = 48
_OFFSETS_AT_ONCE = 512
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def point_coupling(offsets: Real, gap: float, area: float) -> Complex:
    """The Rayleigh–Sommerfeld formula for cells that are `offsets` (..., 2) apart within their planes.

    Ω = area·(cos χ / r)·(1/(2πr) − j)·exp(j2πr), with r the distance and cos χ = gap/r.
    """
    r = np.sqrt(gap**2 + (offsets**2).sum(axis=-1))
    obliquity = gap / r
    return area * obliquity / r * (1 / (2 * np.pi * r) - 1j) * np.exp(2j * np.pi * r)


def averaged_coupling(offsets: Real, gap: float, sides: tuple[float, float]) -> Complex:
    """The same formula averaged over the areas of both cells, which are rectangles with these sides.

    The point formula samples the field, and at small gaps that creates power. The average projects the
    field on the cells, which cannot. The offset between a random point of each cell has a triangular
    density along each axis, so the four integrals are two.
    """
    (shifts_x, weights_x), (shifts_z, weights_z) = (_triangle(side, gap) for side in sides)
    shifts = np.stack(np.meshgrid(shifts_x, shifts_z, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = np.outer(weights_x, weights_z).ravel()

    # A regular grid has few distinct offsets, and their signs do not matter.
    distinct, places = np.unique(np.abs(offsets).reshape(-1, 2).round(12) @ [1, 1j], return_inverse=True)
    distinct = np.column_stack([np.real(distinct), np.imag(distinct)])
    batches = np.array_split(distinct, 1 + len(distinct) // _OFFSETS_AT_ONCE)
    area = sides[0] * sides[1]
    averages = [point_coupling(batch[:, None] + shifts, gap, area) @ weights for batch in batches]
    return np.concatenate(averages)[places].reshape(offsets.shape[:-1])


def _triangle(side: float, gap: float) -> tuple[Real, Real]:
    """Nodes and weights that average over the density (1 − |s|/side)/side, each of its slopes by itself."""
    count = math.ceil(_NODES_PER_GAP * side / min(gap, 0.5))
    nodes, weights = _gauss_legendre(min(max(count, _FEWEST_NODES), _MOST_NODES))
    shares = (nodes + 1) / 2
    weights = weights / 2 * (1 - shares)
    return side * np.concatenate([-shares, shares]), np.concatenate([weights, weights])
