"""The stack as the kernels see it, and the passes of waves through it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Stack
from .compiled import step
from .products import PLAIN, multiply, padded


class Optics(NamedTuple):
    """feed: (M, Nt + Nr), Ωt beside Ωr.
    gaps: (·, M, M), each distinct Ω and Ωᵀ once, so that they stay in the processor's cache.
    route: (L − 1, 2), where in `gaps` each Ω and its transpose are.
    """

    feed: Complex
    gaps: Complex
    route: NDArray[np.intp]
    tx_antennas: int


class Waves(NamedTuple):
    """Some beams on their way out, one per column.

    drive: (Nt + Nr, ·) at the antennas. incident: (L, M, ·) before each layer. field: (M, ·) after the last.
    """

    drive: Complex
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
    feed = np.ascontiguousarray(np.hstack([stack.feed_tx, stack.feed_rx]), np.complex128)
    return Optics(feed, gaps, route, stack.feed_tx.shape[1])


def fixed_optics(feed: Complex, tx_antennas: int) -> Optics:
    """A single layer that stands for a whole stack with its pattern."""
    return Optics(feed, np.empty((0, 0, 0), np.complex128), np.empty((0, 2), np.intp), tx_antennas)


def make_waves(optics: Optics, columns: int) -> Waves:
    (atoms, antennas), width = optics.feed.shape, padded(columns)
    return Waves(
        np.zeros((antennas, width), np.complex128),
        np.zeros((len(optics.route) + 1, atoms, width), np.complex128),
        np.zeros((atoms, width), np.complex128),
    )


def antenna_waves(optics: Optics) -> Waves:
    """One column for each antenna, so that the field is G beside B."""
    waves = make_waves(optics, optics.feed.shape[1])
    waves.drive.flat[:: waves.drive.shape[1] + 1] = 1
    return waves


@step
def modulate(coefficients: Complex, incident: Complex, field: Complex) -> None:
    """field = diag(coefficients)·incident."""
    for m in range(len(field)):
        coefficient = coefficients[m]
        for c in range(field.shape[1]):
            field[m, c] = coefficient * incident[m, c]


@step
def propagate(optics: Optics, coefficients: Complex, waves: Waves) -> None:
    """Send `waves.drive` through atoms with these responses (L, M)."""
    multiply(optics.feed, PLAIN, waves.drive, waves.incident[0])
    for layer in range(len(coefficients)):
        modulate(coefficients[layer], waves.incident[layer], waves.field)
        if layer < len(optics.route):
            multiply(optics.gaps[optics.route[layer, 0]], PLAIN, waves.field, waves.incident[layer + 1])
