"""The discrete local search: sweeps over the states, in turn with exact solves of the beams."""

import numpy as np
from numpy.typing import NDArray

from ...model import Pattern
from .alphabet import Alphabet
from .annealing import anneal, make_annealer
from .compiled import now
from .design import Design
from .optics import Optics, fixed_optics
from .problem import Problem

_ROUGHLY = 1e-2
P = dict(per=3)


class Refinement:
    """`choices` (L, M) index the alphabet, and `design` holds the beams for them."""

    def __init__(self, optics: Optics, problem: Problem, alphabet: Alphabet) -> None:
        self._optics, self.alphabet = optics, alphabet
        self._annealer = make_annealer(optics, problem, alphabet.responses)
        self._transfer = np.empty_like(optics.feed)
        self.design = Design(fixed_optics(self._transfer, optics.tx_antennas), problem)
        self.choices = self._annealer.choices

    def pattern(self) -> Pattern:
        return self.alphabet.pattern(self.choices)

    def move_to(self, choices: NDArray[np.intp]) -> None:
        self.choices[:] = choices
        self._annealer.coefficients[:] = self.alphabet.coefficients(choices)
        np.concatenate(self.alphabet.stack.transfer(self._annealer.coefficients), axis=1, out=self._transfer)

    def cool(self, heat: float, steps: int, rng: np.random.Generator, deadline: float) -> None:
        """Anneal from `heat` down to 0, and end early enough to reach the bottom by the deadline.

        At a heat of 1, a typical atom's step to its next state has a fair chance even against the gradient.
        """
        design, began = self.design, now()
        temperature = heat * self.alphabet.spacing / self.choices.shape[1]
        design.step(deadline, _ROUGHLY, 2)
        best = design.merit, self.choices.copy(), design.x.copy(), design.multipliers.copy()
        for done in range(steps + 1):
            spent = (now() - began) / max(deadline - began, 1e-9)
            if spent >= 1:
                break
            left = max(min(1 - done / steps, 1 - 1.3 * spent), 0.0)
            allowances = temperature * left * rng.standard_exponential((P["per"], *self.choices.shape))
            readings, channels = design.lagrangian.readings, design.metric.channels
            moves = anneal(self._annealer, self._optics, readings, channels, allowances, deadline)
            self._transfer[:] = self._annealer.transfer.field[:, : self._transfer.shape[1]]
            if moves:
                design.step(deadline, _ROUGHLY, 1)
                if design.merit < best[0]:
                    best = design.merit, self.choices.copy(), design.x.copy(), design.multipliers.copy()
        if best[0] < design.merit:
            self.move_to(best[1])
            design.x[:], design.multipliers[:] = best[2:]
        design.step(deadline, _ROUGHLY, 6)
