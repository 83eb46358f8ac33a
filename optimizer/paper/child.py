"""The worker's process. It reads requests on standard input and answers on standard output.

Its one argument is the descriptor of a pipe whose other end only the parent holds.
"""

import contextlib
import fcntl
import os
import select
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .wire import encode, take_message


def die_with_parent(lifeline: int) -> None:
    """The kernel sends SIGIO when the pipe closes. Its default action ends us even inside a solver."""
    signal.signal(signal.SIGIO, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGIO])
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    waiter = select.poll()
    waiter.register(lifeline, select.POLLIN)
    if waiter.poll(0):
        sys.exit()


def _serve(request: tuple[Any, ...], send: Callable[..., None]) -> None:
    # Imported here, so that a broken installation is reported like any other failure.
    from .algorithm import optimize
    from .feasibility import find_beams

    kind, *arguments = request
    if kind == "transmit":
        verdict = find_beams(*arguments)
        send("verdict", verdict.outcome, verdict.plan and verdict.plan.beams, verdict.detail)
    else:
        solution = optimize(*arguments, on_plan=lambda plan: send("plan", plan.pattern, plan.beams)).solution
        if not solution.plan.covert:
            send("hold", solution.plan.reason)
        send("done", solution.stop.value)


def main() -> None:
    die_with_parent(int(sys.argv[1]))
    with contextlib.suppress(OSError):  # if memory runs out after all, the kernel is to pick us
        Path("/proc/self/oom_score_adj").write_text("1000")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print

    def send(*message: Any) -> None:
        answers.write(encode(*message))
        answers.flush()

    buffer = bytearray()
    try:
        while chunk := os.read(0, 1 << 20):
            buffer += chunk
            while (request := take_message(buffer)) is not None:
                _serve(request, send)
    except BaseException as error:  # a Rust panic is no Exception
        send("failed", f"{type(error).__name__}: {error}"[:300])


if __name__ == "__main__":
    main()
