"""The drills' handles on the daemons and commands under test, and on their logs."""

import json
import mmap
import os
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

from ...errors import RunError


class Launcher:
    """Runs launcher.py, which ends, with every daemon, when this process does."""

    def __init__(self, folder: Path) -> None:
        self._lock = threading.Lock()
        clock = folder / "clock"
        clock.write_bytes(bytes(8))
        with clock.open("r+b") as file:
            self._clock = mmap.mmap(file.fileno(), 8)
        self._channel, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-m", f"{__package__}.launcher", str(theirs.fileno()), clock],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # Ctrl-C reaches us alone, and we stop things in order
            )

    @property
    def clock_offset_s(self) -> float:
        """How far the daemons' wall clock is ahead of the machine's."""
        return struct.unpack("d", self._clock)[0]

    @clock_offset_s.setter
    def clock_offset_s(self, seconds: float) -> None:
        self._clock[:] = struct.pack("d", seconds)

    def ask(self, request: Any, *fds: int) -> Any:
        with self._lock, suppress(OSError):
            socket.send_fds(self._channel, [json.dumps(request).encode()], fds)
            if answer := self._channel.recv(64):
                return json.loads(answer)
        raise RunError("the launcher of the daemons under test has ended")

    def close(self) -> None:
        self._channel.close()
        self._process.wait()
        self._clock.close()


class Process:
    """One run of `isaccd`. What it says is appended to `log`; a line that is no JSON becomes "raw"."""

    def __init__(self, launcher: Launcher, words: list[str], log: list[dict[str, Any]]) -> None:
        self.ready = False
        self._lock = threading.Lock()
        self._launcher, self._log = launcher, log
        self._status: int | None = None
        self._reading = threading.Event()
        self._reading.set()
        self._pipe, writer = os.pipe()
        self.pid: int = launcher.ask(words, writer)
        os.close(writer)
        threading.Thread(target=self._read, name="log reader", daemon=True).start()

    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        with self._lock:
            if self._status is None:
                self._status = self._launcher.ask(self.pid)
            return self._status

    def signal(self, number: int) -> None:
        # The pid cannot be anyone else's until `status` has collected it.
        with self._lock:
            if self._status is None:
                os.kill(self.pid, number)

    def workers(self) -> list[int]:
        """The pids of the solver processes that it has started."""
        pids = []
        for path in Path(f"/proc/{self.pid}/task").glob("*/children"):
            with suppress(OSError):  # threads and processes come and go
                pids += [
                    int(pid)
                    for pid in path.read_text().split()
                    if b"resource_tracker" not in Path(f"/proc/{pid}/cmdline").read_bytes()
                ]
        return pids

    @contextmanager
    def log_blocked(self) -> Iterator[None]:
        """Stop reading, and fill the pipe so that the daemon's very next line would block."""
        self._reading.clear()
        filler = os.open(f"/proc/self/fd/{self._pipe}", os.O_WRONLY | os.O_NONBLOCK)
        try:
            for _ in range(2):  # the read that was already waiting makes room once
                with suppress(BlockingIOError):
                    while True:
                        os.write(filler, b"\n" * 4096)
                time.sleep(0.01)
            yield
        finally:
            os.close(filler)
            self._reading.set()

    def _read(self) -> None:
        rest = b""
        while self._reading.wait() and (data := os.read(self._pipe, 65536)):
            *lines, rest = (rest + data).split(b"\n")
            for line in filter(None, lines):
                try:
                    event = json.loads(line)
                except ValueError:
                    event = {"event": "raw", "level": "error", "detail": line.decode(errors="replace")}
                self._log.append(event)
                self.ready |= event["event"] == "ready"
        os.close(self._pipe)


class Daemon(Process):
    def __init__(self, launcher: Launcher, config: Path, log: list[dict[str, Any]], *flags: str) -> None:
        super().__init__(launcher, ["run", "--config", str(config), "--log-format", "json", *flags], log)
