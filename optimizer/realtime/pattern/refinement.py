"""The discrete local search: sweeps over the states, in turn with exact solves of the beams."""

import numpy as np
from numpy.typing import NDArray

from ....model import Pattern, Real
from ..compiled import now
from ..descent.design import SEARCH_TOLERANCE, Design
from ..descent.optics import Optics, fixed_optics
from ..descent.problem import DesignProblem
from .annealing import anneal, make_annealer
from .state_table import StateTable

# Sweeps between two solves of the beams. The cost of a move comes from a model, which each solve renews.
_SWEEPS_PER_STEP = 3


class Refinement:
    """`choices` (L, M) index the state table, and `design` holds the beams for them."""

    def __init__(self, optics: Optics, problem: DesignProblem, table: StateTable) -> None:
        self._optics, self.table = optics, table
        self._annealer = make_annealer(optics, problem, table.responses)
        self._transfer = np.empty_like(optics.feed)
        self.design = Design(fixed_optics(self._transfer, optics.tx_antennas, optics.floor), problem)
        self.choices = self._annealer.choices

    def pattern(self) -> Pattern:
        return self.table.pattern(self.choices)

    def move_to(self, choices: NDArray[np.intp]) -> None:
        self.choices[:] = choices
        self._annealer.coefficients[:] = self.table.coefficients(choices)
        np.concatenate(self.table.stack.transfer(self._annealer.coefficients), axis=1, out=self._transfer)

    def sweep(self, allowances: Real, deadline: float) -> int:
        """Sweep from the design's last solve, and return the number of moves."""
        evaluation, channels = self.design.lagrangian.evaluation, self.design.preconditioner.effective
        moves = anneal(self._annealer, self._optics, evaluation, channels, allowances, deadline)
        self._transfer[:] = self._annealer.transfer.field[:, : self._transfer.shape[1]]
        return moves

    def cool(self, heat: float, steps: int, rng: np.random.Generator, deadline: float) -> None:
        """Anneal from `heat` down to 0, faster if the deadline asks for it, and end on the best pattern seen.

        The heat is relative to what it costs to move an average atom from its best state to the next.
        """
        design, began = self.design, now()
        temperature = heat * self.table.spacing / self.choices.shape[1]
        design.descend(deadline, SEARCH_TOLERANCE, rounds=1)
        best = design.checkpoint(), self.choices.copy()
        for done in range(steps + 1):
            spent = (now() - began) / max(deadline - began, 1e-9)
            if spent >= 1:
                break
            # In whole per cent, so that with time to spare the clock has no say in the result.
            left = 1 - max(done / steps, round(spent, 2))
            # Metropolis: a rise Δ is taken with the probability exp(−Δ/T), so if it is under T·Exp(1).
            draws = rng.standard_exponential((_SWEEPS_PER_STEP, *self.choices.shape))
            if self.sweep(temperature * left * draws, deadline):
                design.descend(deadline, SEARCH_TOLERANCE, rounds=1)
                if design.merit < best[0].merit:
                    best = design.checkpoint(), self.choices.copy()
        if best[0].merit < design.merit:
            self.move_to(best[1])
            design.restore(best[0])
        design.descend(deadline, SEARCH_TOLERANCE, rounds=1)
