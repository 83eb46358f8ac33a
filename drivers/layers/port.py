"""A serial port on which nothing waits past its deadline.

pyserial opens, locks and configures it. Bytes go through the descriptor, because pyserial's
timeouts restart with each byte of a dripped line and lose the count of a partial write.
"""

import errno
import os
import select
import termios
import time
from collections import deque
from contextlib import suppress

import serial

from ..gate import Gate

# What an unplugged device raises depends on the call. SerialException is an OSError.
_PORT_ERRORS = (OSError, termios.error)
# An Arduino Mega that hears a byte in its first second stays in its bootloader, until the line has been
# silent for about 5 s.
_BOOTLOADER_LISTENS_S = 1.2
_BOOTLOADER_GIVES_UP_S = 5.5
# The place of the control flags in what `termios.tcgetattr` returns.
_CFLAG = 2
# What is kept of the traffic, for the log.
_TRAFFIC_ENTRIES = 16
_TRAFFIC_BYTES = 80


class LinkError(Exception):
    """The board cannot be relied on. The text says why, for the operator."""


class PortError(LinkError):
    """The port itself is gone or cannot be opened."""


class PortBusy(PortError):
    """Another process has the port, or may have left covert streams on air."""


class Interrupted(Exception):
    """The port is being shut down."""


class Port:
    """Used by one thread; others may only call `nudge`, `interrupt` and `traffic`.

    gate: is asked before each opening. Only a board that no radio shines through can do without one.
    dtr, rts: whether these lines are asserted while the port is open.
    """

    def __init__(
        self, path: str, baud: int, gate: Gate | None = None, dtr: bool = True, rts: bool = True
    ) -> None:
        self.path = path
        self._baud = baud
        self._gate = gate
        self._dtr = dtr
        self._rts = rts
        self._booting_until = 0.0
        self._serial: serial.Serial | None = None
        # Other threads signal it to end a wait.
        self._wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._interrupted = False
        self._traffic: deque[tuple[float, str, bytes]] = deque(maxlen=_TRAFFIC_ENTRIES)

    @property
    def is_open(self) -> bool:
        return self._serial is not None

    def open(self) -> None:
        self.close()
        if self._gate is not None and (obstacle := self._gate.obstacle()):
            raise PortBusy(obstacle)
        try:
            self._serial = serial.Serial(baudrate=self._baud, timeout=0, exclusive=True)
            self._serial.port = self.path
            self._serial.dtr = self._dtr
            self._serial.rts = self._rts
            self._serial.open()
            # Without HUPCL, DTR stays up when we exit, and the next open does not reset an Arduino.
            modes = termios.tcgetattr(self._fd)
            if modes[_CFLAG] & termios.HUPCL:  # so DTR was down, and this opening has raised it
                self._booting_until = time.monotonic() + _BOOTLOADER_LISTENS_S
            modes[_CFLAG] &= ~termios.HUPCL
            termios.tcsetattr(self._fd, termios.TCSANOW, modes)
        except (*_PORT_ERRORS, ValueError) as error:
            self.close()
            raise _open_error(error) from error
        # FTDI bridges otherwise hold short replies for 16 ms. Other ports have no such setting.
        with suppress(ValueError, NotImplementedError, *_PORT_ERRORS):
            self._serial.set_low_latency_mode(True)

    def let_boot(self, stuck: bool = False) -> None:
        """Send nothing while a bootloader may be listening, or until the board speaks.

        stuck: the board has not answered for long, perhaps because earlier requests keep it there.
        """
        until = time.monotonic() + _BOOTLOADER_GIVES_UP_S if stuck else self._booting_until
        while time.monotonic() < until and not self.read(until):
            pass

    def close(self) -> None:
        if self._serial is None:
            return
        # Closing waits for unsent bytes, which a stalled device never takes.
        with suppress(*_PORT_ERRORS):
            self._serial.reset_output_buffer()
        with suppress(*_PORT_ERRORS):
            self._serial.close()
        self._serial = None

    def dispose(self) -> None:
        """Close it for good."""
        self.close()
        os.close(self._wakeup)

    def moved(self) -> bool:
        """Whether the path no longer leads to the device that is open."""
        try:
            return not os.path.samestat(os.stat(self.path), os.fstat(self._fd))
        except OSError:
            return True

    def write(self, data: bytes) -> None:
        """Send what the kernel takes at once. A request cut short gets no answer, and is sent again."""
        self._traffic.append((time.monotonic(), "sent", data))
        try:
            os.write(self._fd, data)
        except BlockingIOError:
            pass
        except OSError as error:
            raise PortError("was unplugged") from error

    def read(self, deadline: float) -> bytes:
        """Return what has arrived, or nothing at the deadline or after a nudge."""
        if not (events := self._wait(deadline, self._fd)):
            return b""
        try:
            data = os.read(self._fd, 4096)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise PortError("was unplugged") from error
        if not data:
            raise PortError(
                "was unplugged" if events & select.POLLHUP else "has its replies read by another program"
            )
        self._traffic.append((time.monotonic(), "read", data[:_TRAFFIC_BYTES]))
        return data

    def pause(self, seconds: float) -> None:
        """Sleep, but not past a nudge."""
        self._wait(time.monotonic() + seconds, None)

    def nudge(self) -> None:
        """End the present wait, or else the next one."""
        os.eventfd_write(self._wakeup, 1)

    def interrupt(self) -> None:
        """Make the present wait, and every later one, raise Interrupted."""
        self._interrupted = True
        self.nudge()

    def traffic(self) -> list[str]:
        """The last bytes in each direction, oldest first, in a form that is safe to log."""
        now = time.monotonic()
        return [f"{(at - now) * 1e3:.0f} ms {way} {_shown(data)}" for at, way, data in self._traffic.copy()]

    @property
    def _fd(self) -> int:
        if self._serial is None:
            raise PortError("is not open")
        return self._serial.fileno()

    def _wait(self, deadline: float, fd: int | None) -> int:
        """Return what poll says about `fd`."""
        poller = select.poll()
        poller.register(self._wakeup, select.POLLIN)
        if fd is not None:
            poller.register(fd, select.POLLIN)
        ready = {} if self._interrupted else dict(poller.poll(max(0.0, deadline - time.monotonic()) * 1e3))
        if self._interrupted:
            raise Interrupted
        if self._wakeup in ready:
            os.eventfd_read(self._wakeup)
        return 0 if fd is None else ready.get(fd, 0)


def _open_error(error: Exception) -> PortError:
    code = getattr(error, "errno", None)
    if code in (errno.EAGAIN, errno.EBUSY):
        return PortBusy("is held by another process, such as a running isaccd")
    if code == errno.EACCES:
        return PortError("cannot be opened: permission denied; add this user to the port's group (dialout)")
    if code == errno.ENOENT:
        return PortError("cannot be opened: there is no such port, so the board may be unplugged")
    if code:
        return PortError(f"cannot be opened: {os.strerror(code)}")
    return PortError(f"cannot be set up as a serial port: {error}")


def _shown(data: bytes) -> str:
    return repr(data)[1:] if data.isascii() and b"\0" not in data else data.hex()
