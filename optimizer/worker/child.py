"""The worker's process. It reads requests on standard input and answers on standard output.

Its one argument is the descriptor of a pipe whose other end only the parent holds.
"""

import contextlib
import fcntl
import os
import select
import signal
import sys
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


def main() -> None:
    die_with_parent(int(sys.argv[1]))
    with contextlib.suppress(OSError):  # if memory runs out after all, the kernel is to pick us
        Path("/proc/self/oom_score_adj").write_text("1000")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print

    shared: dict[int, object] = {}
    buffer = bytearray()

    def send(kind: str, content: Any) -> None:
        answers.write(encode((kind, content), shared))
        answers.flush()

    try:
        while chunk := os.read(0, 1 << 20):
            buffer += chunk
            while (request := take_message(buffer, shared)) is not None:
                kind, content = request
                if kind == "share":
                    shared = content
                    continue
                try:
                    send("done", content(lambda part: send("part", part)))
                except Exception as error:
                    send("raised", _described(error))
    except BaseException as error:  # a Rust panic is no Exception
        send("failed", _described(error))


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]


if __name__ == "__main__":
    main()
