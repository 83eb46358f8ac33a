"""A layer controller on a pseudo-terminal, at the line's real speed, so that the real driver runs."""

import fcntl
import os
import select
import struct
import tempfile
import termios
import threading
import time
import tty
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from ...model import States
from ..layers.spec import LayerSpec
from .board_firmware import TWINS, Firmware
from .board_line import Line, Noise

Cause = Literal["latch", "reset", "outside"]

# How long a board is deaf after the host has told it to reset.
_RESET_S = 0.5


class Change(NamedTuple):
    """From monotonic time `at` the atoms have `codes` (M,). Only a "latch" is the host's doing."""

    at: float
    codes: States
    cause: Cause


class Bootloader(NamedTuple):
    """A byte within `listens_s` of a reset keeps the board deaf until `gives_up_s` pass without another."""

    listens_s: float = 1.0
    gives_up_s: float = 5.0


class SimulatedBoard:
    """The board that `spec` describes, behind the symlink `port`. Any thread may inject faults.

    codes: the truth, in the order of the atoms. history: its last changes.
    on_change(change) and on_step(name) are called on the board's thread. The steps are "open", and
        "hello", "stage", "latch" and "poll", each just before the board acts on that request.
    deaf_after_open_s: if not None, opening the port resets the board, as it does an Arduino.
    bootloader: if not None, the board has one like an Arduino Mega's.
    """

    def __init__(
        self,
        spec: LayerSpec,
        port: str | Path | None = None,
        on_change: Callable[[Change], None] | None = None,
        firmware: type[Firmware] | None = None,
    ) -> None:
        self.spec = spec
        self._folder = None if port else tempfile.TemporaryDirectory(prefix="isaccd-")
        self.port = str(Path(self._folder.name) / f"layer{spec.layer}" if self._folder else port)
        self.codes: States = np.zeros(spec.atom_count, np.uint16)
        self.history = deque([Change(time.monotonic(), self.codes, "reset")], maxlen=1024)
        self.on_change = on_change
        self.on_step: Callable[[str], None] | None = None
        self.deaf_after_open_s: float | None = None
        self.bootloader: Bootloader | None = None
        self._listening_until = 0.0
        self.opens = 0
        kind = firmware or TWINS[spec.driver]
        self._firmware = kind(spec, self._latch, self._step)
        self._inbound = Line(spec.byte_s, seed=2 * spec.layer)
        self._outbound = Line(spec.byte_s, seed=2 * spec.layer + 1)
        self._lock = threading.RLock()
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._pty: tuple[int, int] | None = None
        self._retired: list[int] = []
        self._stalled_until = 0.0
        self._awake_at: float | None = None
        self._closed = False
        self.plug()
        self._thread = threading.Thread(target=self._run, name=f"board-{spec.layer}", daemon=True)
        self._thread.start()

    def plug(self, port: str | Path | None = None) -> None:
        """Appear as a new device, behind the usual symlink or another."""
        with self._lock:
            self.unplug()
            self.port = str(port or self.port)
            master, slave = self._pty = os.openpty()
            tty.setraw(slave)
            os.set_blocking(master, False)
            # Packet mode reports the flush with which pyserial opens a port; a pty has no DTR to watch.
            fcntl.ioctl(master, termios.TIOCPKT, struct.pack("i", 1))
            Path(self.port).unlink(missing_ok=True)
            os.symlink(os.ttyname(slave), self.port)
            self._wake()

    def unplug(self) -> None:
        """Vanish. The board has its own supply and keeps its pattern, unless it is also rebooted."""
        with self._lock:
            if self._pty:
                Path(self.port).unlink(missing_ok=True)
                self._retired += self._pty
                self._pty = None
                self._inbound.clear()
                self._outbound.clear()
                self._wake()

    def reboot(self, deaf_s: float = 0.0) -> None:
        """Clear the pattern, hear nothing for a while, then print the banner."""
        with self._lock:
            self._awake_at = time.monotonic() + deaf_s
            if self.bootloader:
                self._listening_until = time.monotonic() + self.bootloader.listens_s
                self._awake_at = max(self._awake_at, self._listening_until)
            self._outbound.clear()
            self._show(np.zeros(self.spec.atom_count, np.uint16), "reset")
            self._wake()

    def stall(self, seconds: float) -> None:
        """Do nothing for a while, and then everything that has queued up. 0 ends a stall."""
        with self._lock:
            self._stalled_until = time.monotonic() + seconds
            self._wake()

    def disturb(
        self, noise: Noise | None, rate: float = 0.02, inbound: bool = True, outbound: bool = True
    ) -> None:
        """Damage this share of the bytes on the line from now on. None mends it."""
        with self._lock:
            for line, chosen in ((self._inbound, inbound), (self._outbound, outbound)):
                line.noise = noise if chosen else None
                line.rate = rate

    def delay_replies(self, seconds: float) -> None:
        """Hold each reply back, as an FTDI bridge does for 16 ms."""
        self._outbound.latency_s = seconds

    def overwrite(self, codes: States) -> None:
        """Set the elements behind the host's back, as Bluetooth can."""
        with self._lock:
            self._firmware.overwrite(codes)
            self._show(codes, "outside")

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self.unplug()
            self._wake()
            self._closed = True
        self._thread.join()
        os.close(self._wakeup)
        if self._folder:
            self._folder.cleanup()

    def _wake(self) -> None:
        if not self._closed:
            os.eventfd_write(self._wakeup, 1)

    def _step(self, name: str) -> None:
        if self.on_step:
            self.on_step(name)

    def _latch(self, codes: States) -> None:
        if self._awake_at is None:  # else a hook has just rebooted the board
            self._show(codes, "latch")

    def _show(self, codes: States, cause: Cause) -> None:
        # Not `LayerSpec.mounted`: the tests check the host's mirroring against this one.
        grid = codes.reshape(self.spec.atoms[::-1])
        axes = [axis for axis, mirrored in enumerate((self.spec.mirror_z, self.spec.mirror_x)) if mirrored]
        self.codes = np.flip(grid, tuple(axes)).flatten()
        change = Change(time.monotonic(), self.codes, cause)
        self.history.append(change)
        if self.on_change:
            self.on_change(change)

    def _run(self) -> None:
        while True:
            with self._lock:
                # Only this thread closes descriptors, so none is reused while it waits on them.
                while self._retired:
                    os.close(self._retired.pop())
                if self._closed:
                    return
                watched = [self._wakeup, *(self._pty or ())[:1]]
                due = self._next_due()
            ready = select.select(watched, [], [], min(60.0, max(0.0, due - time.monotonic())))[0]
            with self._lock:
                if self._wakeup in ready:
                    os.eventfd_read(self._wakeup)
                if self._pty and self._pty[0] in ready:
                    self._hear(self._pty[0])
                self._work()

    def _next_due(self) -> float:
        due = min(self._inbound.next_due, self._outbound.next_due, self._awake_at or float("inf"))
        return max(due, self._stalled_until)

    def _hear(self, master: int) -> None:
        with suppress(BlockingIOError):
            packet = os.read(master, 4096)
            if packet[0] & termios.TIOCPKT_FLUSHREAD:
                self.opens += 1
                self._step("open")
                if self.deaf_after_open_s is not None:
                    self.reboot(self.deaf_after_open_s)
            self._inbound.put(packet[1:], time.monotonic())

    def _work(self) -> None:
        while self._next_due() <= (now := time.monotonic()):
            if self._awake_at is not None and self._awake_at <= now:
                self._awake_at = None
                self._outbound.put(self._firmware.boot(), now)
            elif (reply := self._outbound.take(now)) is not None:
                if self._pty:
                    with suppress(BlockingIOError):  # nobody reads, and a UART does not care
                        os.write(self._pty[0], reply)
            elif request := self._inbound.take(now):
                self._serve(request, now)

    def _serve(self, request: bytes, now: float) -> None:
        if self.bootloader and now < self._listening_until:
            self._awake_at = self._listening_until = now + self.bootloader.gives_up_s
        replying = self._outbound.next_due < float("inf")
        if self._awake_at is not None or (replying and self._firmware.loses_commands_while_replying):
            return
        reply = self._firmware.receive(request)
        if self._firmware.wants_reset:
            self.reboot(_RESET_S)
        if self._awake_at is None:
            self._outbound.put(reply, now)
