"""Between a table of states and the continuous phases that Algorithm 1 works on."""

import numpy as np

from ...model import Complex, Pattern, Stack

# A prime, so that the turns do not repeat from one state of an even table to the next.
_TURNS = 61


def relaxed(stack: Stack, pattern: Pattern) -> Pattern:
    """The pattern's phases, with each atom at the mean amplitude of its states."""
    if stack.table is None:
        return pattern
    return stack.continuous(np.abs(stack.table).mean(axis=2) * np.exp(1j * np.angle(pattern.coefficients)))


def nearest_states(table: Complex, wanted: Complex) -> np.ndarray:
    """(M,): a layer's states nearest to `wanted` (M,), from its table (M, S).

    A common phase of the whole layer changes nothing, so the one that rounds best is taken.
    """

    def distances(turn: complex) -> np.ndarray:
        return np.abs(table - turn * wanted[:, None]) ** 2

    turns = np.exp(2j * np.pi * np.arange(_TURNS) / _TURNS)
    return distances(min(turns, key=lambda turn: distances(turn).min(axis=1).sum())).argmin(axis=1)
