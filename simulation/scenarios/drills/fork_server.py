"""The parent of the processes under test: its arguments are a socket's descriptor and a clock's file.

It loads the solver once and forks for each daemon or command, so that one can be up while its
predecessor's last lease is still live. It also gives them a wall clock that a drill can step, leaving the
machine's alone, and lets them try patterns more often, so that a drill need not wait long for a handover.
"""

import json
import mmap
import os
import runpy
import signal
import socket
import sys
import time
import traceback
from typing import NoReturn

from ....daemon.service import lifecycle  # noqa: F401  (loaded here once, and not by each daemon)
from ....optimizer.learning import follower
from ....optimizer.realtime import warm_up
from .processes import CLOCK_OFFSET, MAX_MESSAGE_BYTES

_TRIALS_MORE_OFTEN = 20


def _offset_wall_clock(path: str) -> None:
    with open(path, "rb") as file:
        offset = mmap.mmap(file.fileno(), CLOCK_OFFSET.size, prot=mmap.PROT_READ)
    true_time = time.time
    time.time = lambda: true_time() + CLOCK_OFFSET.unpack(offset)[0]


def _become_isaccd(words: list[str], log_fd: int) -> NoReturn:
    try:
        os.dup2(log_fd, 1)
        os.dup2(log_fd, 2)
        os.close(log_fd)
        sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)  # the old ones may think that they can seek
        sys.argv = ["isaccd", *words]
        runpy.run_module("isaccd", run_name="__main__")
    except SystemExit as end:
        os._exit(int(end.code or 0))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _serve(channel: socket.socket, children: set[int]) -> None:
    """A command's words with a descriptor for its output start it; a pid asks for its exit status."""
    while True:
        message, fds, _, _ = socket.recv_fds(channel, MAX_MESSAGE_BYTES, 1)
        if not message:
            return
        request = json.loads(message)
        if fds:
            if (answer := os.fork()) == 0:
                channel.close()
                _become_isaccd(request, fds[0])
            os.close(fds[0])
            children.add(answer)
        else:
            ended, status = os.waitpid(request, os.WNOHANG)
            children.discard(ended)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        channel.send(json.dumps(answer).encode())


def main() -> None:
    _offset_wall_clock(sys.argv[2])
    follower._AIR_TIME_SHARE *= _TRIALS_MORE_OFTEN
    warm_up()
    children: set[int] = set()
    try:
        _serve(socket.socket(fileno=int(sys.argv[1])), children)
    finally:
        for pid in children:  # so that none is left to use the bench when it is cleared away
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    os._exit(0)  # taking numba apart in good order would take a second


if __name__ == "__main__":
    main()
