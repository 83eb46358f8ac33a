"""The search for a pattern: attempts from fresh starts and from the best so far, until time is up."""

from typing import NamedTuple

import numpy as np

from ....model import Estimate, Pattern, Plan, Service, Stack
from ...solution import Stop
from ..descent.design import SEARCH_TOLERANCE, TOLERANCE, Checkpoint
from ..descent.optics import stack_optics
from ..descent.problem import artificial_noise_rank, make_problem, served_users
from .incumbent import Incumbent
from .refinement import Refinement
from .relaxation import Relaxation
from .state_table import StateTable, make_state_table


class _Schedule(NamedTuple):
    """The heat and the steps of the annealing after a rounding, and of that which every `period`-th attempt
    applies to the best pattern.
    """

    rounded: tuple[float, int]
    best: tuple[float, int]
    period: int


# With two states, annealing finds more than rounding does. With more, much heat only loses the way.
_BINARY = _Schedule(rounded=(0.15, 10), best=(0.25, 25), period=2)
_FINER = _Schedule(rounded=(0.05, 3), best=(0.1, 10), period=3)
# The pattern in use gets this many steps with no heat first.
_POLISH_STEPS = 2
# The share of the remaining time that each step may take.
_POLISH_SHARE = 0.2
_CONTINUOUS_SHARE = 0.55
_ROUNDING_SHARE = 0.65
_ANNEALING_SHARE = 0.9
# A new continuous solution is rounded if it is within this of the best, in ln SINR; otherwise the best is.
_PROMISING = 0.07
_ROUNDS = 100
# While there is no covert plan: the rounds after a miss, and after how many misses to start afresh.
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
            relaxation.design.descend(incumbent.until(1.0), TOLERANCE, _ROUNDS)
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
    leader: Checkpoint | None = None

    def anneal_the_best(heat: float, steps: int, share: float) -> None:
        refinement.move_to(table.nearest(incumbent.resume(refinement.design)))
        refinement.cool(heat, steps, rng, incumbent.until(share))
        incumbent.offer(refinement.design, refinement.pattern)

    if incumbent.covert and incumbent.wants_more():
        anneal_the_best(0.0, _POLISH_STEPS, _POLISH_SHARE)
        relaxation.move_to(incumbent.resume(relaxation.design))
    # By chance, since a run of short searches must also start afresh now and then.
    resuming = incumbent.near_miss and rng.random() > 1 / _MISSES_PER_START
    while incumbent.wants_more():
        turn += 1
        if turn % schedule.period == 0 and incumbent.covert:
            anneal_the_best(*schedule.best, _ANNEALING_SHARE)
            continue

        # 1. Continuous phases: from the last miss, or from anywhere.
        rounds = _ROUNDS
        if resuming and leader is None:
            relaxation.move_to(incumbent.resume(relaxation.design))
            rounds = _ROUNDS_AFTER_A_MISS
        elif leader is not None and not incumbent.covert and turn % _MISSES_PER_START:
            relaxation.move_to(table.coefficients(refinement.choices))
            relaxation.design.copy_beams(refinement.design)
            rounds = _ROUNDS_AFTER_A_MISS
        elif leader is not None:
            relaxation.start_anywhere(rng)
        relaxation.design.descend(incumbent.until(_CONTINUOUS_SHARE), SEARCH_TOLERANCE, rounds)
        found = relaxation.design.checkpoint()
        if leader is None or not incumbent.covert or found.merit < leader.merit:
            leader = found
        elif found.merit > leader.merit + _PROMISING:
            relaxation.restore(leader)

        # 2. Round, anneal, and certify if the result leads.
        refinement.move_to(relaxation.round_gradually(table, rng, incumbent.until(_ROUNDING_SHARE)))
        refinement.design.copy_beams(relaxation.design)
        refinement.cool(*schedule.rounded, rng, incumbent.until(_ANNEALING_SHARE))
        incumbent.offer(refinement.design, refinement.pattern)
