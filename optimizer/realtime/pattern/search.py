"""The search for a pattern: attempts from fresh starts and from the best so far, until time is up."""

from typing import NamedTuple

import numpy as np

from ....model import Estimate, Pattern, Plan, Service, Stack
from ...solution import Stop
from ..descent.design import MOST_ROUNDS, SEARCH_TOLERANCE, TOLERANCE
from ..descent.optics import stack_optics
from ..descent.problem import artificial_noise_rank, make_problem, served_users
from .incumbent import STEP_SHARE, Incumbent
from .refinement import Refinement
from .relaxation import Relaxation
from .state_table import StateTable, make_state_table


class _Schedule(NamedTuple):
    """Two annealings, each as (heat, steps).

    rounded: follows every rounding. best: is applied to the best pattern, in every `period`-th attempt.
    """

    rounded: tuple[float, int]
    best: tuple[float, int]
    period: int


# With two states, annealing finds more than rounding does. With more, much heat only loses the way.
# Either schedule in the other's place costs 0.1 to 0.2 dB.
_BINARY = _Schedule(rounded=(0.15, 10), best=(0.25, 25), period=2)
_FINER = _Schedule(rounded=(0.05, 3), best=(0.1, 10), period=3)
# After a miss the atoms are freed for only so many rounds, so that they stay near their states. Every so many
# misses the search starts afresh, since it may be in a local optimum.
_ROUNDS_AFTER_A_MISS = 3
_MISSES_PER_START = 5


class Search:
    """Holds what is prepared once of a stack. It can run in several threads at a time."""

    def __init__(self, stack: Stack, service: Service) -> None:
        self._stack, self._service = stack, service
        self._optics, self._table = stack_optics(stack), make_state_table(stack)

    def relaxation(self, estimate: Estimate, table: StateTable | None) -> Relaxation:
        users, rank = (
            served_users(estimate, self._service),
            artificial_noise_rank(estimate, self._optics.tx_antennas),
        )
        return Relaxation(
            self._stack, self._optics, make_problem(estimate, self._service, users, rank), table
        )

    def run(
        self, estimate: Estimate, start: Plan | None, rng: np.random.Generator, deadline: float
    ) -> tuple[Plan, Stop, list[tuple[float, float]]]:
        """Return the best plan, why the search ended, and the time and dB of each covert plan that led."""
        incumbent = Incumbent(estimate, self._service, deadline)
        relaxation = self.relaxation(estimate, self._table)
        relaxation.start_anywhere(rng)
        incumbent.note_set_up(max(self._stack.feed_tx.shape[1], self._stack.feed_rx.shape[1]))
        if start is not None:
            incumbent.open_with(self._own_pattern(start.pattern), start.beams)
        if self._table is None:
            self._search_phases(incumbent, relaxation, rng)
        else:
            refinement = Refinement(self._optics, relaxation.design.problem, self._table)
            _search_states(incumbent, relaxation, refinement, rng)
        return *incumbent.result(), incumbent.trace

    def _own_pattern(self, pattern: Pattern) -> Pattern:
        """The start as this stack makes it, for it may come from another calibration."""
        if self._table is None:
            return self._stack.continuous(np.exp(1j * np.angle(pattern.coefficients)))
        assert self._stack.table is not None
        if pattern.states is not None and pattern.states.max() < self._stack.table.shape[2]:
            return self._stack.pattern(pattern.states)
        return self._table.pattern(self._table.nearest(pattern.coefficients))

    def _search_phases(self, incumbent: Incumbent, relaxation: Relaxation, rng: np.random.Generator) -> None:
        if incumbent.covert:
            relaxation.move_to(incumbent.resume(relaxation.design))
        while incumbent.wants_more():
            relaxation.design.descend(incumbent.until(1.0), TOLERANCE, MOST_ROUNDS)
            incumbent.offer(relaxation.design, lambda: self._stack.continuous(relaxation.coefficients))
            if incumbent.wants_more():
                relaxation.start_anywhere(rng)


def _search_states(
    incumbent: Incumbent, relaxation: Relaxation, refinement: Refinement, rng: np.random.Generator
) -> None:
    """Round new continuous solutions and anneal the best pattern again, by turns.

    Near the edge of what is feasible, a rounding breaks constraints that the continuous solution met. The
    atoms are then freed where they are, with the multipliers that the miss has raised, and rounded again.
    """
    table, turn = refinement.table, 0
    schedule = _BINARY if table.responses.shape[2] <= 2 else _FINER
    # A near miss is resumed only by chance, since short searches must also start afresh now and then.
    resuming = incumbent.covert or (incumbent.near_miss and rng.random() > 1 / _MISSES_PER_START)
    while incumbent.wants_more():
        turn += 1
        if turn % schedule.period == 0 and incumbent.covert:
            refinement.move_to(table.nearest(incumbent.resume(refinement.design)))
            refinement.cool(*schedule.best, rng, incumbent.until(1.0))
            incumbent.offer(refinement.design, refinement.pattern)
            continue

        # 1. Continuous phases: from the pattern in use, from the last miss, or from anywhere.
        rounds = MOST_ROUNDS
        if turn == 1 and resuming:
            relaxation.move_to(incumbent.resume(relaxation.design))
            rounds = MOST_ROUNDS if incumbent.covert else _ROUNDS_AFTER_A_MISS
        elif turn > 1 and not incumbent.covert and turn % _MISSES_PER_START:
            relaxation.move_to(table.coefficients(refinement.choices))
            relaxation.design.copy_beams(refinement.design)
            rounds = _ROUNDS_AFTER_A_MISS
        elif turn > 1:
            relaxation.start_anywhere(rng)
        relaxation.design.descend(incumbent.until(STEP_SHARE), SEARCH_TOLERANCE, rounds)

        # 2. Round, anneal, and certify if the result leads.
        refinement.move_to(relaxation.round_gradually(table, rng, incumbent.until(STEP_SHARE)))
        refinement.design.copy_beams(relaxation.design)
        refinement.cool(*schedule.rounded, rng, incumbent.until(1.0))
        incumbent.offer(refinement.design, refinement.pattern)
