"""Continuous phases together with the beams, and their gradual rounding to states."""

import math

import numpy as np
from numpy.typing import NDArray

from ....model import Complex, Stack
from ..compiled import now
from ..descent.design import SEARCH_TOLERANCE, Design
from ..descent.optics import Optics
from ..descent.problem import DesignProblem
from .state_table import StateTable

# The constraints start almost free, so that the stack first turns towards the targets. Nulls cut into a
# random pattern lead to poorer optima, and take longer.
_FIRST_MULTIPLIER = 0.003
# The atoms are fixed in this many stages. Fixing all at once finds fewer plans near the edge of feasibility.
_STAGES = 8
# So many common phases are tried for each layer. That gains 0.2 dB with two states and little time.
_TURNS = 16


class Relaxation:
    """A design in which each atom moves on its circle."""

    def __init__(
        self, stack: Stack, optics: Optics, problem: DesignProblem, table: StateTable | None
    ) -> None:
        self._stack = stack
        self._centres = np.zeros(stack.shape, np.complex128) if table is None else table.centres
        self._radii = np.ones(stack.shape) if table is None else table.radii
        self.design = Design(optics, problem, (self._centres.copy(), self._radii.copy()))

    @property
    def coefficients(self) -> Complex:
        lagrangian = self.design.lagrangian
        return lagrangian.centres + lagrangian.radii * np.exp(1j * self.design.phases)

    def move_to(self, coefficients: Complex) -> None:
        """Free every atom, at the point of its circle that is nearest to its coefficient."""
        self.design.lagrangian.centres[:], self.design.lagrangian.radii[:] = self._centres, self._radii
        self.design.phases[:] = np.angle(coefficients - self._centres)

    def start_anywhere(self, rng: np.random.Generator) -> None:
        self.move_to(self._centres + np.exp(2j * np.pi * rng.random(self._stack.shape)))
        self.design.start_cold(np.hstack(self._stack.transfer(self.coefficients)), _FIRST_MULTIPLIER)

    def round_gradually(
        self, table: StateTable, rng: np.random.Generator, deadline: float
    ) -> NDArray[np.intp]:
        """Choose the states: fix the atoms whose choice is clearest, let the rest adapt, and so on."""
        lagrangian = self.design.lagrangian
        self._turn_layers(table, rng)
        choices, fixed = np.zeros(self._stack.shape, np.intp), np.zeros(self._stack.shape, bool)
        for stage in range(1, _STAGES + 1):
            distances = table.distances(self.coefficients)
            choices = np.where(fixed, choices, distances.argmin(axis=2))
            if stage == _STAGES or now() > deadline:
                break
            responses = table.coefficients(choices)
            runner_up = np.where(table.responses == responses[..., None], 1e30, distances).min(axis=2)
            clarity = (runner_up - distances.min(axis=2)) * np.sqrt(np.abs(lagrangian.sensitivity))
            order = np.argsort(np.where(fixed, -math.inf, -clarity), axis=None)
            fixed.flat[order[: fixed.size * stage // _STAGES]] = True
            lagrangian.centres[fixed], lagrangian.radii[fixed] = responses[fixed], 0
            self.design.descend(deadline, SEARCH_TOLERANCE, rounds=1)
        return choices

    def _turn_layers(self, table: StateTable, rng: np.random.Generator) -> None:
        """A layer's common phase changes nothing, so pick one that brings the atoms near their states."""
        coefficients, weights = self.coefficients, np.abs(self.design.lagrangian.sensitivity)
        turns = np.exp(2j * np.pi * rng.random((_TURNS, len(coefficients), 1)))
        turns[0] = 1
        misses = [
            (weights * table.distances(turn * coefficients).min(axis=2) ** 2).sum(axis=1) for turn in turns
        ]
        self.move_to(coefficients * turns[np.argmin(misses, axis=0), range(len(coefficients))])
