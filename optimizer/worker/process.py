"""The parent's end of the worker's process: start it, talk to it against a deadline, kill it."""

import contextlib
import os
import selectors
import subprocess
import sys
import time
from collections.abc import Generator, Sequence
from typing import Any

from .tied import TiedProcess
from .wire import READ_BYTES, Shared, encode, take_message

_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
_LONGEST_WAIT_S = 3600.0


def step_aside(pid: int, niceness: int = 0) -> None:
    """A child inherits a real-time priority and a core that were meant for the control loop.

    It gets the ordinary policy, and all other cores if there are any.
    """
    with contextlib.suppress(OSError):
        os.sched_setscheduler(pid, os.SCHED_OTHER, os.sched_param(0))
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, max(niceness, os.getpriority(os.PRIO_PROCESS, pid)))
    if os.sched_getscheduler(0) in (os.SCHED_FIFO, os.SCHED_RR):
        with contextlib.suppress(OSError):
            os.sched_setaffinity(pid, set(range(os.cpu_count() or 1)) - os.sched_getaffinity(0))


class WorkerProcess:
    """A fresh interpreter. Unlike multiprocessing's, it never imports the caller's main script."""

    def __init__(self, niceness: int) -> None:
        search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._child: Any = TiedProcess(
            [sys.executable, "-P", "-m", f"{__package__}.child"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | dict.fromkeys(_ONE_THREAD, "1") | {"PYTHONPATH": search_path},
        )
        os.set_blocking(self._child.stdin.fileno(), False)
        self._shared: Shared = {}
        step_aside(self._child.pid, niceness)

    @property
    def pid(self) -> int:
        return self._child.pid

    def alive(self) -> bool:
        return self._child.poll() is None

    def exchange(
        self, job: object, shared: Sequence[object], deadline: float
    ) -> Generator[tuple[Any, ...], None, None]:
        """Send a job and yield answers until the monotonic `deadline` or the process's death."""
        known, self._shared = self._shared, {id(each): each for each in shared}
        request = encode(("share", self._shared), known) + encode(("run", job), self._shared)
        unsent = memoryview(request)
        received = bytearray()
        with selectors.DefaultSelector() as selector:
            selector.register(self._child.stdin, selectors.EVENT_WRITE)
            selector.register(self._child.stdout, selectors.EVENT_READ)
            while (left_s := deadline - time.monotonic()) > 0:
                for key, _ in selector.select(min(left_s, _LONGEST_WAIT_S)):
                    if key.events == selectors.EVENT_WRITE:
                        try:
                            unsent = unsent[os.write(key.fd, unsent) :]
                        except BrokenPipeError:
                            unsent = unsent[:0]
                        if not unsent:
                            selector.unregister(key.fileobj)
                    elif chunk := os.read(key.fd, READ_BYTES):
                        received += chunk
                    else:
                        yield ("failed", self._cause_of_death())
                        return
                while (message := take_message(received, self._shared)) is not None:
                    yield message

    def _cause_of_death(self) -> str:
        status = self._child.wait()
        return (
            f"its process was ended by signal {-status}"
            if status < 0
            else f"its process exited with {status}"
        )

    def kill(self) -> None:
        """Safe from any thread."""
        self._child.kill()

    def close(self) -> None:
        """Not while an exchange is under way."""
        self._child.kill()
        self._child.wait()
        self._child.stdin.close()
        self._child.stdout.close()
