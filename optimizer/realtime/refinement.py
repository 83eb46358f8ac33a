"""The discrete local search: sweeps over the states, in turn with exact solves of the beams."""

import numpy as np
from numpy.typing import NDArray

from ...model import Pattern, Real
from .alphabet import Alphabet
from .annealing import anneal, make_annealer
from .compiled import now
from .design import ROUGHLY, Design
from .optics import Optics, fixed_optics
from .problem import Problem

_SWEEPS_PER_STEP = 3


class Refinement:
    """`choices` (L, M) index the alphabet, and `design` holds the beams for them."""

    def __init__(self, optics: Optics, problem: Problem, alphabet: Alphabet) -> None:
        self._optics, self.alphabet = optics, alphabet
        self._annealer = make_annealer(optics, problem, alphabet.responses)
        self._transfer = np.empty_like(optics.feed)
        self.design = Design(fixed_optics(self._transfer, optics.tx_antennas, optics.floor), problem)
        self.choices = self._annealer.choices

    def pattern(self) -> Pattern:
        return self.alphabet.pattern(self.choices)

    def move_to(self, choices: NDArray[np.intp]) -> None:
        self.choices[:] = choices
        self._annealer.coefficients[:] = self.alphabet.coefficients(choices)
        np.concatenate(self.alphabet.stack.transfer(self._annealer.coefficients), axis=1, out=self._transfer)

    def sweep(self, allowances: Real, deadline: float) -> int:
        """Sweep from the design's last solve, and return the number of moves."""
        readings, channels = self.design.lagrangian.readings, self.design.metric.channels
        moves = anneal(self._annealer, self._optics, readings, channels, allowances, deadline)
        self._transfer[:] = self._annealer.transfer.field[:, : self._transfer.shape[1]]
        return moves

    def cool(self, heat: float, steps: int, rng: np.random.Generator, deadline: float) -> None:
        """Anneal from `heat` down to 0, faster if the deadline asks for it, and end on the best pattern seen.

        The heat is relative to what it costs to move an average atom from its best state to the next.
        """
        design, began = self.design, now()
        temperature = heat * self.alphabet.spacing / self.choices.shape[1]
        design.step(deadline, ROUGHLY, 2)
        best = design.saved(), self.choices.copy()
        for done in range(steps + 1):
            spent = (now() - began) / max(deadline - began, 1e-9)
            if spent >= 1:
                break
            # In whole per cent, so that with time to spare the clock has no say in the result.
            left = max(1 - max(done / steps, round(1.3 * spent, 2)), 0.0)
            if self.sweep(
                temperature * left * rng.standard_exponential((_SWEEPS_PER_STEP, *self.choices.shape)),
                deadline,
            ):
                design.step(deadline, ROUGHLY, 1)
                if design.merit < best[0].merit:
                    best = design.saved(), self.choices.copy()
        if best[0].merit < design.merit:
            self.move_to(best[1])
            design.restore(best[0])
        design.step(deadline, ROUGHLY, 6)
