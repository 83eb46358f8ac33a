"""The stack's cascade [G B] = Θᴸ·Ωᴸ ⋯ Θ²·Ω²·Θ¹·[Ωt Ωr] as kernels: the pass out, and the pass back."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....kernels.products import PLAIN, multiply, padded
from ....model import Complex, Real, Stack
from ..compiled import step

_NO_FLOOR = np.empty(0)


class Optics(NamedTuple):
    """The fixed matrices of a stack.

    feed: (M, Nt + Nr), Ωt beside Ωr.
    gaps: (·, M, M), each distinct Ω and Ωᵀ once, so that they stay in the processor's cache.
    route: (L − 1, 2), where in `gaps` each Ω and its transpose are.
    floor: (Nt + Nr,), the squares of the stack's error floor; empty if it has none.
    """

    feed: Complex
    gaps: Complex
    route: NDArray[np.intp]
    tx_antennas: int
    floor: Real


class BeamFields(NamedTuple):
    """Beams on their way out, one per column.

    incident: (L, M, ·), in front of each layer. field: (M, ·), behind the last one.
    """

    incident: Complex
    field: Complex


def stack_optics(stack: Stack) -> Optics:
    """The stack's matrices in the layout that the kernels read."""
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


def fixed_optics(transfer: Complex, tx_antennas: int, floor: Real = _NO_FLOOR) -> Optics:
    """A single layer that stands for a whole stack with its pattern. `transfer` is [G B], and is shared."""
    no_gaps = np.empty((0, 0, 0), np.complex128)
    return Optics(transfer, no_gaps, np.empty((0, 2), np.intp), tx_antennas, floor)


def make_waves(optics: Optics, columns: int) -> BeamFields:
    planes = np.zeros((len(optics.route) + 2, len(optics.feed), padded(columns)), np.complex128)
    return BeamFields(planes[:-1], planes[-1])


def each_antenna(optics: Optics) -> Complex:
    """V = I: a beam for each antenna, whose field is [G B]."""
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
def propagate(optics: Optics, coefficients: Complex, beams: Complex, waves: BeamFields) -> None:
    """Send `beams` (Nt + Nr, ·) through atoms with these responses (L, M)."""
    multiply(optics.feed, PLAIN, beams, waves.incident[0])
    for layer in range(len(coefficients)):
        modulate(coefficients[layer], waves.incident[layer], waves.field)
        if layer < len(optics.route):
            multiply(optics.gaps[optics.route[layer, 0]], PLAIN, waves.field, waves.incident[layer + 1])


def make_onward(optics: Optics, channels: Complex) -> Complex:
    """(L + 1, M, N): for each layer the gains from its atoms onward to the N `channels`, and one to work in.

    Only the outermost layer's are set here, and `trace_back` finds the others.
    """
    onward = np.zeros((len(optics.route) + 2, channels.shape[1], padded(len(channels))), np.complex128)
    onward[-2, :, : len(channels)] = channels.T
    return onward


@step
def trace_back(optics: Optics, coefficients: Complex, onward: Complex) -> None:
    """onward[l − 1] = Ωᵀ·Θ·onward[l], with layer l's Θ and the gap Ω in front of it."""
    for layer in range(len(optics.route), 0, -1):
        modulate(coefficients[layer], onward[layer], onward[-1])
        multiply(optics.gaps[optics.route[layer - 1, 1]], PLAIN, onward[-1], onward[layer - 1])
