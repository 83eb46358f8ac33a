"""What the search needs to know of each atom's states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....model import Complex, Pattern, Real, Stack

# A finer table would gain under 0.02 dB, so the search keeps its outermost state in each of these directions.
_DIRECTIONS = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)


@dataclass(frozen=True)
class StateTable:
    """responses, states: (L, M, S), the choices of each atom in the order of their phase, and their indices.

    centres, radii: (L, M), the circle that stands for the states while the phases are continuous. It is
        the one nearest to their convex hull, so it shrinks for a lossy atom and is a point for a stuck one.
    spacing: the mean squared distance from a state to the next.
    """

    stack: Stack
    responses: Complex
    states: NDArray[np.intp]
    centres: Complex
    radii: Real
    spacing: float

    def distances(self, coefficients: Complex) -> Real:
        """(..., L, M, S): from each of the coefficients (..., L, M) to its atom's responses."""
        return np.abs(self.responses - coefficients[..., None])

    def nearest(self, coefficients: Complex) -> NDArray[np.intp]:
        return self.distances(coefficients).argmin(axis=2)

    def coefficients(self, choices: NDArray[np.intp]) -> Complex:
        return np.take_along_axis(self.responses, choices[..., None], axis=2)[..., 0]

    def pattern(self, choices: NDArray[np.intp]) -> Pattern:
        return self.stack.pattern(np.take_along_axis(self.states, choices[..., None], axis=2)[..., 0])


def make_state_table(stack: Stack) -> StateTable | None:
    """None for continuous phases."""
    if stack.table is None:
        return None
    table = stack.table[:, :1] if (stack.table == stack.table[:, :1]).all() else stack.table
    outermost = np.stack(
        [(table * direction.conjugate()).real.argmax(axis=2) for direction in _DIRECTIONS], axis=2
    )
    hull = np.take_along_axis(table, outermost, axis=2)
    centres = hull.mean(axis=2)
    radii = ((hull - centres[..., None]) * _DIRECTIONS.conj()).real.mean(axis=2)
    states = (
        outermost
        if table.shape[2] > len(_DIRECTIONS)
        else np.angle(table - centres[..., None]).argsort(axis=2)
    )
    responses = np.take_along_axis(table, states, axis=2)
    steps = np.abs(responses - np.roll(responses, 1, axis=2))
    spacing = float(np.median(steps[steps > 0]) / np.abs(responses).mean()) ** 2 if steps.any() else 0.0

    def each_atom(part: NDArray[Any], dtype: type) -> NDArray[Any]:
        return np.ascontiguousarray(np.repeat(part, stack.shape[1] // table.shape[1], axis=1), dtype)

    return StateTable(
        stack,
        each_atom(responses, np.complex128),
        each_atom(states, np.intp),
        each_atom(centres, np.complex128),
        each_atom(radii, np.float64),
        spacing,
    )
