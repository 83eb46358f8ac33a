"""The usual case for a band: each row goes on from where the last estimate left it.

That is one compiled call over all rows. For a wide band a second thread makes the same call, and each takes
the next row that nobody has. So the second core helps as far as it is free.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model import Real
from ..compiled import call_at, kernel, kernel_now, now, take_ticket
from ..descent.design import MOST_ROUNDS, TOLERANCE, Design
from ..descent.lagrangian import Lagrangian
from ..descent.lbfgs import assign
from ..descent.multipliers import Descent
from ..descent.preconditioner import Preconditioner
from ..descent.problem import Problem, enter_row
from .rows import Rows, wake

# With fewer rows than this, waking a thread costs more than it saves.
_ROWS_FOR_TWO = 12
_PAUSE_INTERVAL_S = 0.005
_SECOND_THREAD = ThreadPoolExecutor(1, "second core")


class Queue(NamedTuple):
    """The rows that wait for their turn, with all that a turn reads and writes.

    taken: (1,), how many of `rows` have been taken. sinrs: (F, served users), what each row is asked for.
    solved: (F,), set for each row that has met its constraints. The others are left as they were.
    """

    rows: NDArray[np.intp]
    taken: NDArray[np.intp]
    problems: Problem
    sinrs: Real
    points: Real
    multipliers: Real
    solved: NDArray[np.bool_]


def make_queue(rows: Rows, waiting: NDArray[np.intp], sinrs: Real) -> Queue:
    taken, solved = np.zeros(1, np.intp), np.zeros(len(sinrs), bool)
    return Queue(waiting, taken, rows.problems, sinrs, rows.points, rows.multipliers, solved)


@kernel
def take_turns(
    queue: Queue,
    descend_at: int,
    descent: Descent,
    lagrangian: Lagrangian,
    preconditioner: Preconditioner,
    pause_at: float,
    deadline: float,
) -> None:
    """Solve rows until none is left or it is time to pause."""
    problem, multipliers = lagrangian.problem, lagrangian.multipliers
    x, best, loss = descent.x, descent.best, descent.loss
    while kernel_now() < pause_at:
        turn = take_ticket(queue.taken)
        if turn >= len(queue.rows):
            break
        row = int(queue.rows[turn])
        enter_row(queue.problems, row, queue.sinrs[row], problem)
        assign(x, 1.0, queue.points[row])
        assign(multipliers, 1.0, queue.multipliers[row])
        call_at(descend_at, (descent, lagrangian, preconditioner, TOLERANCE, np.intp(MOST_ROUNDS), deadline))
        if loss[0] < math.inf:
            assign(queue.points[row], 1.0, best)
            assign(queue.multipliers[row], 1.0, multipliers)
            queue.solved[row] = True


def work_on(queue: Queue, design: Design, pause_at: float, deadline: float) -> None:
    """`take_turns` in this design's working arrays."""
    arrays = design.descent, design.lagrangian, design.preconditioner
    take_turns(queue, design.bind_kernel(), *arrays, min(pause_at, deadline), deadline)


@contextmanager
def tracked(
    rows: Rows, waiting: NDArray[np.intp], sinrs: Real, deadline: float, pause: Callable[[], None]
) -> Iterator[NDArray[np.bool_]]:
    """Solve the `waiting` rows. Gives (F,), which says afterwards for which rows that worked.

    The second thread begins at once, and the caller joins it at the end of the block. Within the block
    it may work on other rows.
    """
    wake(rows.multipliers)
    queue = make_queue(rows, waiting, sinrs)
    helper = None
    if len(waiting) >= _ROWS_FOR_TWO and _cores() > 1:
        helper = _SECOND_THREAD.submit(work_on, queue, rows.second_design, deadline, deadline)
    try:
        yield queue.solved
        while queue.taken[0] < len(waiting) and now() < deadline:
            work_on(queue, rows.design, now() + _PAUSE_INTERVAL_S, deadline)
            pause()
    finally:
        if helper is not None and not helper.cancel():
            helper.result()


@cache
def _cores() -> int:
    return len(os.sched_getaffinity(0))
