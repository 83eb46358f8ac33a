"""Algorithm 1 of Benaya, Nasir, Rabie, Salem and da Costa, and the rounding of its result to a table."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model import Estimate, Pattern, Plan, Service, Stack
from ..solution import Solution, Stop
from .bisection import objective
from .feasibility import find_beams
from .phases import PhaseBlock
from .receive import receive_step
from .rounding import nearest_states, relaxed
from .start import MAX_ITERATIONS, matched_plan, random_pattern
from .transmit import transmit_step

_CONVERGED_DB = 0.01  # gain of one iteration
_MAX_SWEEPS = 3
_SWEEP_CONVERGED_DB = 0.5
_RANDOM_STARTS = 8
_ROUND_EVERY_DB = 1.0
_ITERATIONS_PER_ROUNDED_LAYER = 4


@dataclass(frozen=True)
class AlgorithmRun:
    """history: the certified SINR in dB at the start and after each iteration, before any rounding."""

    solution: Solution
    history: tuple[float, ...]


class _Best:
    """The best plan so far that the stack can take: with states, if it has a table."""

    def __init__(self, stack: Stack, on_plan: Callable[[Plan], None]) -> None:
        self._stack, self._on_plan, self._began = stack, on_plan, time.monotonic()
        self.plan: Plan | None = None
        self.trace: list[tuple[float, float]] = []

    def elapsed_ms(self) -> float:
        return (time.monotonic() - self._began) * 1e3

    def offer(self, plan: Plan) -> Plan:
        usable = plan.covert and (self._stack.table is None or plan.pattern.states is not None)
        if usable and (self.plan is None or objective(plan) > objective(self.plan)):
            self.plan = plan
            self.trace.append((self.elapsed_ms(), plan.certificate.worst_sinr_db))
            self._on_plan(plan)
        return plan


def optimize(
    method: str,
    estimate: Estimate,
    stack: Stack,
    service: Service,
    start: Pattern | None = None,
    *,
    seed: int = 0,
    iterations: int = MAX_ITERATIONS,
    move_phases: bool = True,
    on_plan: Callable[[Plan], None] = lambda plan: None,
) -> AlgorithmRun:
    """Run `paper-lc` or `paper-lmi` in this process, from `start` or else from seeded random phases.

    `on_plan` gets each certified improvement. With `move_phases` off only the beams alternate.
    """
    best, rng = _Best(stack, on_plan), np.random.default_rng(seed)
    patterns = [] if start is None else [start]
    if move_phases or start is None:
        patterns += [random_pattern(stack, rng) for _ in range(_RANDOM_STARTS)]
    plan = best.offer(_first_plan(estimate, patterns, service))
    if not plan.covert:
        return AlgorithmRun(Solution(plan, Stop.INFEASIBLE, best.elapsed_ms()), ())

    layers = range(stack.shape[0] if move_phases else 0)
    rounds = stack.table is not None and move_phases
    if rounds:
        moved = _follow(plan, relaxed(stack, plan.pattern))
        plan = moved if moved.covert else plan
    phases = PhaseBlock(stack, sensing_lmi=method == "paper-lmi")
    history, rounded_at_db = [_db(plan)], _db(plan)
    for plan in _alternate(plan, phases, layers, iterations, best):  # noqa: B020
        history.append(_db(plan))
        if rounds and _db(plan) > rounded_at_db + _ROUND_EVERY_DB:  # so that a kill loses little
            best.offer(_follow(plan, _rounded(stack, plan.pattern)))
            rounded_at_db = _db(plan)
    if rounds and estimate.wardens:
        _round_by_layers(plan, stack, phases, best)
    converged = len(history) <= iterations or history[-1] - history[-2] < _CONVERGED_DB
    stop = Stop.CONVERGED if converged else Stop.BUDGET
    return AlgorithmRun(
        Solution(best.plan or plan, stop, best.elapsed_ms(), tuple(best.trace)), tuple(history)
    )


def _db(plan: Plan) -> float:
    return plan.certificate.worst_sinr_db


def _first_plan(estimate: Estimate, patterns: list[Pattern], service: Service) -> Plan:
    """Covert beams on the first pattern that has any, or else a hold."""
    reasons = []
    for pattern in patterns:
        verdict = find_beams(estimate, pattern, service)
        if verdict.plan is not None:
            return verdict.plan
        reasons.append(verdict.detail)
    others = f" (nor did {len(patterns) - 1} random patterns give any)" if len(patterns) > 1 else ""
    return matched_plan(estimate, patterns[0], service, reasons[0] + others)


def _alternate(
    plan: Plan, phases: PhaseBlock, layers: Sequence[int], iterations: int, best: _Best
) -> Iterator[Plan]:
    """Lines 3 to 15 of Algorithm 1. Yields the plan after each iteration."""
    for _ in range(iterations if plan.estimate.wardens else 0):
        before_db = _db(plan)
        plan = best.offer(receive_step(plan))
        plan = best.offer(transmit_step(plan))
        for _ in range(_MAX_SWEEPS):
            swept_from_db = _db(plan)
            for layer in layers:
                plan = best.offer(phases.step(plan, layer))
            if _db(plan) - swept_from_db < _SWEEP_CONVERGED_DB:
                break
        yield plan
        if _db(plan) - before_db < _CONVERGED_DB:
            return


def _follow(plan: Plan, pattern: Pattern) -> Plan:
    """Beams for a pattern near that of `plan`. The result may fail to be covert."""
    moved = receive_step(replace(plan, pattern=pattern))
    return receive_step(transmit_step(moved, tolerance_db=0.1))


def _rounded(stack: Stack, pattern: Pattern) -> Pattern:
    assert stack.table is not None
    return stack.pattern(
        [nearest_states(*layer) for layer in zip(stack.table, pattern.coefficients, strict=True)]
    )


def _round_by_layers(plan: Plan, stack: Stack, phases: PhaseBlock, best: _Best) -> None:
    """Fix one layer after another to its states, and let those still free make up for it."""
    assert stack.table is not None
    best.offer(_follow(plan, _rounded(stack, plan.pattern)))
    count, atoms = stack.shape
    states = np.zeros((count, atoms), int)
    for layer in range(count):
        coefficients = plan.pattern.coefficients.copy()
        states[layer] = nearest_states(stack.table[layer], coefficients[layer])
        coefficients[layer] = stack.table[layer, np.arange(atoms), states[layer]]
        free = range(layer + 1, count)
        plan = best.offer(_follow(plan, stack.continuous(coefficients) if free else stack.pattern(states)))
        if not plan.covert:
            return
        plan = [plan, *_alternate(plan, phases, free, _ITERATIONS_PER_ROUNDED_LAYER, best)][-1]
