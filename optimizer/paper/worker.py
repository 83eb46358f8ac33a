"""The paper's methods in a process of their own, since only a kill bounds an SDP solver's time.

Only patterns and beams come back. Each is certified again here, so nothing rests on that process.
Importing this module does not import cvxpy.
"""

import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import numpy as np

from ...model import Estimate, InputError, Pattern, Plan, Service, Stack
from ..solution import Solution, Stop
from .process import Process
from .size import check_memory, memory_limit_bytes, transmit_bytes
from .start import matched_plan, random_pattern
from .verdict import Verdict
from .wire import encode

__all__ = ["Verdict", "Worker"]

_LAST_ANSWERS = ("done", "verdict")


class Worker:
    """`search` and `transmit` block, and are for one thread. The process starts when first needed.

    failure: why the last call failed, or empty. A failed call costs nothing but its own result.
    """

    def __init__(self, low_priority: bool = True) -> None:
        self.failure = ""
        self._low_priority = low_priority
        self._lock = threading.Lock()
        self._process: Process | None = None
        self._busy = self._cancelled = self._closed = False

    @property
    def pid(self) -> int | None:
        process = self._process
        return process.pid if process else None

    def search(
        self,
        method: str,
        estimate: Estimate,
        stack: Stack,
        service: Service,
        budget_s: float,
        start: Plan | None = None,
        on_plan: Callable[[Plan], None] = lambda plan: None,
    ) -> Solution:
        """Run Algorithm 1 from the pattern of `start`, or cold. `on_plan` gets each certified improvement.

        The result is the best plan so far, however the search ends; with none, a hold that says why.
        """
        first = (
            random_pattern(stack, np.random.default_rng(0)) if start is None else _on(stack, start.pattern)
        )
        hold = matched_plan(estimate, first, service)
        try:
            check_memory(method, stack, estimate.users, estimate.wardens)
        except InputError as error:
            self.failure = str(error)
            return Solution(hold.held(self.failure), Stop.FAILED, 0.0)

        began = time.monotonic()
        best, stop, trace = None, Stop.BUDGET, []
        reason = f"{method} found no plan within its budget of {budget_s:g} s: it needs seconds to minutes"
        request = encode("search", method, estimate, stack, service, start and first)
        with closing(self._answers(request, began + budget_s)) as answers:
            for answer in answers:
                kind, content = answer[0], answer[-1]
                if kind == "plan":
                    plan = Plan(estimate, _on(stack, answer[1]), content, service)
                    if plan.covert:
                        best = plan
                        trace.append(((time.monotonic() - began) * 1e3, plan.certificate.worst_sinr_db))
                        on_plan(plan)
                elif kind == "hold":
                    reason = content
                elif kind == "done":
                    stop = Stop(content)
                elif kind == "cancelled":
                    reason = f"the search by {method} was cancelled"
                else:
                    stop, reason = Stop.FAILED, f"{method} failed: {content}"
        return Solution(best or hold.held(reason), stop, (time.monotonic() - began) * 1e3, tuple(trace))

    def transmit(self, estimate: Estimate, pattern: Pattern, service: Service, budget_s: float) -> Verdict:
        """Find covert beams for this pattern by the transmit SDP, or prove that there are none."""
        deadline = time.monotonic() + budget_s
        needed = transmit_bytes(len(pattern.G), pattern.G.shape[1], estimate.users, estimate.wardens)
        if needed > memory_limit_bytes():
            self.failure = f"the transmit SDP would need about {needed / 1e9:,.1f} GB"
            return Verdict("unknown", None, self.failure)
        answers = list(self._answers(encode("transmit", estimate, pattern, service), deadline))
        if not answers:
            return Verdict("unknown", None, f"the transmit SDP did not end within {budget_s:g} s")
        if answers[0][0] != "verdict":
            cause = f"failed: {self.failure}" if self.failure else "was cancelled"
            return Verdict("unknown", None, f"the transmit SDP {cause}")
        _, outcome, beams, detail = answers[0]
        plan = beams and Plan(estimate, pattern, beams, service)
        return (
            Verdict("unknown", None, plan.reason)
            if plan and not plan.covert
            else Verdict(outcome, plan, detail)
        )

    def cancel(self) -> None:
        """End the call under way, if there is one. From any thread."""
        with self._lock:
            if self._busy and self._process:
                self._cancelled = True
                self._process.kill()

    def close(self) -> None:
        """End the call under way and the process. Later calls return at once. From any thread."""
        with self._lock:
            self._closed = True
            if not self._busy:
                self._discard()
        self.cancel()

    def _answers(self, request: bytes, deadline: float) -> Generator[tuple[Any, ...], None, None]:
        """The answers to a request. Unless it is finished by then, the process is killed afterwards."""
        self.failure, finished = "", False
        try:
            process = self._begin()
        except OSError as error:
            self.failure = f"its process cannot be started: {error.strerror}"
            yield ("failed", self.failure)
            return
        if process is None:
            yield ("cancelled",)
            return
        try:
            for answer in process.exchange(request, deadline):
                if answer[0] == "failed":
                    self.failure = "" if self._cancelled else answer[1]
                    yield ("cancelled",) if self._cancelled else answer
                    return
                finished = answer[0] in _LAST_ANSWERS
                yield answer
                if finished:
                    return
        finally:
            with self._lock:
                self._busy = False
                if self._cancelled or self._closed or not finished:
                    self._discard()

    def _begin(self) -> Process | None:
        with self._lock:
            if self._closed:
                return None
            if self._process is None or not self._process.alive():
                self._discard()
                self._process = Process(self._low_priority)
            self._busy, self._cancelled = True, False
            return self._process

    def _discard(self) -> None:
        process, self._process = self._process, None
        if process:
            process.close()


def _on(stack: Stack, pattern: Pattern) -> Pattern:
    """The same setting of the atoms, with transfer matrices from our own stack."""
    if stack.table is None or pattern.states is None:
        return stack.continuous(pattern.coefficients)
    return stack.pattern(pattern.states)
