"""The stack as the kernels see it, and the passes of waves through it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Real, Stack
from .compiled import step
from .products import PLAIN, multiply, padded

_NO_FLOOR = np.empty(0)


class Optics(NamedTuple):
    """feed: (M, Nt + Nr), Ωt beside Ωr.
    gaps: (·, M, M), each distinct Ω and Ωᵀ once, so that they stay in the processor's cache.
    route: (L − 1, 2), where in `gaps` each Ω and its transpose are.
    floor: (Nt + Nr,), the squares of the stack's error floor; empty if it has none.
    """

    feed: Complex
    gaps: Complex
    route: NDArray[np.intp]
    tx_antennas: int
    floor: Real


class Waves(NamedTuple):
    """Beams on their way out, one per column: (L, M, ·) before each layer, and (M, ·) after the last."""

    incident: Complex
    field: Complex


def stack_optics(stack: Stack) -> Optics:
    distinct: list[Complex] = []

    def place(matrix: Complex) -> int:
        for index, known in enumerate(distinct):
            if np.array_equal(known, matrix):
                return index
        distinct.append(matrix)
        return len(distinct) - 1

    route = np.array([(place(gap), place(gap.T)) for gap in stack.between], np.intp).reshape(-1, 2)
    atoms = stack.shape[1]
    gaps = np.array(distinct, np.complex128, order="C").reshape(-1, atoms, atoms)
    feed = np.ascontiguousarray(stack.feed, np.complex128)
    floor = _NO_FLOOR if stack.error_floor is None else stack.error_floor**2
    return Optics(feed, gaps, route, stack.feed_tx.shape[1], floor)


def fixed_optics(feed: Complex, tx_antennas: int, floor: Real = _NO_FLOOR) -> Optics:
    """A single layer that stands for a whole stack with its pattern."""
    return Optics(feed, np.empty((0, 0, 0), np.complex128), np.empty((0, 2), np.intp), tx_antennas, floor)


def make_waves(optics: Optics, columns: int) -> Waves:
    planes = np.zeros((len(optics.route) + 2, len(optics.feed), padded(columns)), np.complex128)
    return Waves(planes[:-1], planes[-1])


def each_antenna(optics: Optics) -> Complex:
    """A drive with one column for each antenna, whose field is G beside B."""
    antennas = optics.feed.shape[1]
    return np.eye(antennas, padded(antennas), dtype=np.complex128)


@step
def modulate(coefficients: Complex, incident: Complex, field: Complex) -> None:
    """field = diag(coefficients)·incident."""
    for m in range(len(field)):
        coefficient = coefficients[m]
        for c in range(field.shape[1]):
            field[m, c] = coefficient * incident[m, c]


@step
def propagate(optics: Optics, coefficients: Complex, drive: Complex, waves: Waves) -> None:
    """Send `drive` (Nt + Nr, ·) through atoms with these responses (L, M)."""
    multiply(optics.feed, PLAIN, drive, waves.incident[0])
    for layer in range(len(coefficients)):
        modulate(coefficients[layer], waves.incident[layer], waves.field)
        if layer < len(optics.route):
            multiply(optics.gaps[optics.route[layer, 0]], PLAIN, waves.field, waves.incident[layer + 1])


def make_reach(optics: Optics, probes: Complex) -> Complex:
    """(L + 1, M, probes): room for what leads from each atom to each probe, and one layer to work in."""
    reach = np.zeros((len(optics.route) + 2, probes.shape[1], padded(len(probes))), np.complex128)
    reach[-2, :, : len(probes)] = probes.T
    return reach


@step
def trace_back(optics: Optics, coefficients: Complex, reach: Complex) -> None:
    """Fill in `reach` from the outermost layer inwards."""
    for layer in range(len(optics.route), 0, -1):
        modulate(coefficients[layer], reach[layer], reach[-1])
        multiply(optics.gaps[optics.route[layer - 1, 1]], PLAIN, reach[-1], reach[layer - 1])
