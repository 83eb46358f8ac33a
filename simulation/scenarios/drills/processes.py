"""The drills' handles on the daemons and commands under test, and on their logs."""

import json
import mmap
import os
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ....errors import RunError
from ....optimizer.worker.tied import TiedProcess
from ..demo.log_events import Event, EventReader
from ..demo.process import run_command

# The content of the clock's file, in seconds.
CLOCK_OFFSET = struct.Struct("d")
MAX_MESSAGE_BYTES = 4096
_PIPE_BYTES = 65536


class ForkServer:
    """Runs fork_server.py, which ends, with every daemon, when this process does.

    A `DaemonProcess` takes a second to start, by when any lease of its predecessor is over.
    """

    def __init__(self, folder: Path) -> None:
        self._lock = threading.Lock()
        clock = folder / "clock"
        clock.write_bytes(CLOCK_OFFSET.pack(0.0))
        with clock.open("r+b") as file:
            self._clock = mmap.mmap(file.fileno(), CLOCK_OFFSET.size)
        self._channel, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with theirs:
            self._process = TiedProcess(
                [sys.executable, "-m", f"{__package__}.fork_server", str(theirs.fileno()), clock],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            )

    @property
    def clock_offset_s(self) -> float:
        """How far the daemons' wall clock is ahead of the machine's."""
        return CLOCK_OFFSET.unpack(self._clock)[0]

    @clock_offset_s.setter
    def clock_offset_s(self, seconds: float) -> None:
        self._clock[:] = CLOCK_OFFSET.pack(seconds)

    def ask(self, request: Any, *fds: int) -> Any:
        with self._lock, suppress(OSError):
            socket.send_fds(self._channel, [json.dumps(request).encode()], fds)
            if answer := self._channel.recv(MAX_MESSAGE_BYTES):
                return json.loads(answer)
        raise RunError("the fork server of the daemons under test has ended")

    def close(self) -> None:
        self._channel.close()
        self._process.wait()
        self._clock.close()


class ForkedCommand:
    """One run of `isaccd`. What it says is appended to `log`."""

    def __init__(self, fork_server: ForkServer, words: list[str], log: list[Event]) -> None:
        self.ready = False
        self._lock = threading.Lock()
        self._fork_server = fork_server
        self._log = log
        self._status: int | None = None
        self._reading = threading.Event()
        self._reading.set()
        self._pipe, writer = os.pipe()
        self.pid: int = fork_server.ask(words, writer)
        os.close(writer)
        threading.Thread(target=self._read, name="log reader", daemon=True).start()

    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        with self._lock:
            if self._status is None:
                self._status = self._fork_server.ask(self.pid)
            return self._status

    def signal(self, number: int) -> None:
        # The pid cannot be anyone else's until `status` has collected it.
        with self._lock:
            if self._status is None:
                os.kill(self.pid, number)

    def workers(self) -> list[int]:
        """The pids of the workers that it has started."""
        pids = []
        for path in Path(f"/proc/{self.pid}/task").glob("*/children"):
            with suppress(OSError):  # threads and processes come and go
                pids += map(int, path.read_text().split())
        return pids

    def workers_waits_s(self) -> dict[int, float]:
        """By pid, how long each worker has been ready to run while other processes had the cores."""
        waits_s = {}
        for pid in self.workers():
            with suppress(OSError):  # it has ended, or the kernel keeps no such figure
                _running_ns, waiting_ns, _slices = Path(f"/proc/{pid}/schedstat").read_text().split()
                waits_s[pid] = int(waiting_ns) / 1e9
        return waits_s

    @contextmanager
    def log_blocked(self) -> Iterator[None]:
        """Stop reading, and fill the pipe so that the daemon's very next line would block."""
        self._reading.clear()
        filler = os.open(f"/proc/self/fd/{self._pipe}", os.O_WRONLY | os.O_NONBLOCK)
        try:
            for _ in range(2):  # the read that was already waiting makes room once
                with suppress(BlockingIOError):
                    while True:
                        os.write(filler, b"\n" * select.PIPE_BUF)
                time.sleep(0.01)
            yield
        finally:
            os.close(filler)
            self._reading.set()

    def _read(self) -> None:
        reader = EventReader()
        while self._reading.wait() and (data := os.read(self._pipe, _PIPE_BYTES)):
            for event in reader.feed(data):
                self._log.append(event)
                self.ready |= event["event"] == "ready"
        os.close(self._pipe)


class ForkedDaemon(ForkedCommand):
    """One run of `isaccd run`."""

    def __init__(self, fork_server: ForkServer, config: Path, log: list[Event], *flags: str) -> None:
        super().__init__(fork_server, run_command(config, flags=flags), log)
