"""A method of one's own: a function from a `Problem` to a pattern. docs/methods.md shows how to write one.

It runs in a process of its own, which is killed if it hangs. Nothing but the atoms' states comes back.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import EntryPoint
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, RunError
from ..model import Estimate, Pattern, Service, Stack, States
from .worker.runner import Runner, Unfinished

__all__ = ["Problem"]

# A method is killed after this many times its budget, and this long more. Importing it may take the last.
_PATIENCE = 2.0
_GRACE_S = 1.0
_LOADING_S = 30.0
_NICENESS = 5
# After n failures in a row it is left out of 2ⁿ searches, but of no more than so many.
_MOST_SKIPPED = 256


class Problem(NamedTuple):
    """What a method is called with. It returns the state of each atom, as integers of shape `stack.shape`.

    estimate: the users' `h` and the targets' `a`, per atom. Under embedded streams it has no users.
    stack: `stack.table` (L, M, S) has each atom's response in each state.
    start: the states of the best pattern so far, or None in a search from scratch.
    budget_ms: the time that it may take. seed: for whatever it draws at random.
    """

    estimate: Estimate
    stack: Stack
    service: Service
    start: States | None
    budget_ms: float
    seed: int


class MethodProcess:
    """Keeps the process of one method, and its record of failures."""

    def __init__(self, target: str) -> None:
        self._target = target
        self._runner = Runner(_NICENESS)
        self._failures = self._to_skip = 0

    def is_resting(self, urgent: bool) -> bool:
        """Whether to leave it out of this search. One that last failed is never waited for in a hold."""
        self._to_skip -= 1
        return self._failures > 0 and (urgent or self._to_skip >= 0)

    def load(self) -> None:
        """Raise a RunError unless it can be imported."""
        self._run(partial(_load, self._target), _LOADING_S, "importing it")

    def ask(self, problem: Problem) -> Pattern:
        """Its pattern, or a RunError that says what went wrong."""
        try:
            self.load()
            patience_s = _PATIENCE * problem.budget_ms / 1e3 + _GRACE_S
            states = self._run(partial(_call, self._target, problem), patience_s, "it")
            pattern = problem.stack.pattern(states)
        except (InputError, RunError) as error:
            self._failures += 1
            self._to_skip = min(2**self._failures, _MOST_SKIPPED)
            raise RunError(str(error)) from error
        self._failures = 0
        return pattern

    def _run(self, job: Callable[[Any], Any], patience_s: float, what: str) -> Any:
        try:
            return self._runner.run(job, patience_s)
        except Unfinished as error:
            raise RunError(
                str(error) or f"{what} had not ended after {patience_s:g} s, and was killed"
            ) from error


@cache
def host_of(target: str) -> MethodProcess:
    """Its process ends with ours. target: "module:function"."""
    return MethodProcess(target)


@cache
def _function(target: str) -> Callable[[Problem], Any]:
    function = EntryPoint("", target, "").load()
    if not callable(function):
        raise TypeError(f"{target} is no function")
    return function


def _load(target: str, _send: object) -> None:
    _function(target)


def _call(target: str, problem: Problem, _send: object) -> np.ndarray:
    """Plain integers, so that no object of the method's is ever unpickled outside its process."""
    returned = _function(target)(problem)
    states = np.array(returned)
    if states.dtype.kind not in "iu":
        raise TypeError(f"it returned {type(returned).__name__} of {states.dtype}, and not integers")
    return states
