"""Arithmetic on eight subbands of a band at once, written as for one.

A subband's vectors are too short for the processor's vector unit, but all subbands take the same steps. So a
kernel goes through the band in blocks of WIDTH subbands, and a `Lanes` holds one real or complex number for
each subband of a block. It has + − * /, `.real` and `.conjugate()`, and mixes with plain numbers. A
comparison gives 1 or 0 in each lane, and `where` takes the place of `if`. That is some five times as fast as
going subband by subband.

Each function here is written in numpy, for arrays whose last axis is the lanes. That says what it does, and
is what runs with numba switched off. `lane_code` has the machine code.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

WIDTH = 8

Lanes = Any
# An array whose entries are `Lanes`.
Block = Any


def blocks(subbands: int) -> int:
    """How many blocks of WIDTH lanes hold so many subbands."""
    return (subbands + WIDTH - 1) // WIDTH


def storage(*shape: int, dtype: type = float) -> NDArray[Any]:
    """Zeros for `as_lanes`. Only kernels can read them, since the parts of complex lanes lie apart."""
    return np.zeros((*shape, WIDTH), dtype)


def as_lanes(array: NDArray[Any]) -> Block:
    """A view of some `storage`, with one axis less."""
    return array


def each(number: complex) -> Lanes:
    """The same number in every lane. A sum starts from `each(0.0)` or `each(0j)`."""
    return np.full(WIDTH, number)


def real_vector(length: int) -> Block:
    """Scratch on the stack, like the next three. It lasts until the function returns: make none in a loop."""
    return np.empty((length, WIDTH))


def complex_vector(length: int) -> Block:
    return np.empty((length, WIDTH), np.complex128)


def real_matrix(height: int, width: int) -> Block:
    return np.empty((height, width, WIDTH))


def complex_matrix(height: int, width: int) -> Block:
    return np.empty((height, width, WIDTH), np.complex128)


def gather(by_subband: NDArray[Any], block: int) -> Lanes:
    """A block of this (F,) array. Lanes beyond the band repeat its last subband."""
    return by_subband[np.minimum(block * WIDTH + np.arange(WIDTH), len(by_subband) - 1)]


def scatter(by_subband: NDArray[Any], block: int, values: Lanes) -> None:
    """The reverse of `gather`."""
    part = by_subband[block * WIDTH : (block + 1) * WIDTH]
    part[:] = np.broadcast_to(values, WIDTH)[: len(part)]


def within(subbands: int, block: int) -> Lanes:
    """1 in the lanes that lie within a band of so many subbands."""
    return 1.0 * (block * WIDTH + np.arange(WIDTH) < subbands)


def where(condition: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(condition, then, otherwise)


def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def log1p(x: Lanes) -> Lanes:
    return np.log1p(x)


def minimum(x: Lanes, y: Lanes) -> Lanes:
    """A NaN in x stays."""
    return np.where(y < x, y, x)


def maximum(x: Lanes, y: Lanes) -> Lanes:
    """A NaN in x stays."""
    return np.where(y > x, y, x)


def squared(z: Lanes) -> Lanes:
    """|z|²."""
    return np.abs(z) ** 2


def total(x: Lanes) -> Any:
    """The sum over the lanes, as a plain number."""
    return np.broadcast_to(x, WIDTH).sum()


def largest(x: Lanes) -> float:
    return float(np.max(x))
