"""The thread that looks after one layer: it connects, stages, latches and polls."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ...model import States
from .driver import Silent
from .events import Confirmed, Connected, LayerEvent, LinkStatus, Lost, Staged
from .port import Interrupted, LinkError, Port, PortError
from .registry import make_driver
from .spec import LayerSpec

_RECONNECT_S = 0.05  # between two attempts, so that a missing port costs no processor time
_UNTIL_NUDGED_S = 60.0  # any long time, since `connect` ends the wait
# A stuck bootloader ends only if the line is silent for seconds. A board that comes back during such a
# silence is not noticed, so most of the time is spent asking.
_BETWEEN_SILENCES_S = 30.0


class _Order(NamedTuple):
    """Stage these codes or, with none, latch."""

    ticket: int
    codes: States | None


class LayerLink:
    """Goes from idle to connecting when it is asked to, then to connected, and on any fault to lost."""

    def __init__(self, spec: LayerSpec, port: Port, report: Callable[[LayerEvent], None]) -> None:
        self.spec = spec
        self.port = port
        self._driver = make_driver(spec, port)
        self._report = report
        self._lock = threading.Lock()
        self._orders: deque[_Order] = deque()
        self._state = "idle"
        self._identity = self._fault = ""
        self._losses = 0
        self._staged: int | None = None
        self._latched: int | None = None
        self._poll_due = 0.0
        self._next_silence_at = 0.0
        self._thread = threading.Thread(target=self._run, name=f"layer-{spec.layer}", daemon=True)
        self._thread.start()

    def connect(self) -> None:
        with self._lock:
            if self._state in ("idle", "lost"):
                self._state = "connecting"
        self.port.nudge()

    def order(self, ticket: int, codes: States | None) -> None:
        with self._lock:
            if self._state == "connected":
                self._orders.append(_Order(ticket, codes))
        self.port.nudge()

    def status(self) -> LinkStatus:
        return LinkStatus(
            layer=self.spec.layer,
            driver=self.spec.driver,
            port=self.port.path,
            state=self._state,
            identity=self._identity,
            round_trip_ms=self._driver.round_trip_ms,
            retries=self._driver.retries,
            losses=self._losses,
            last_fault=self._fault,
        )

    def join(self, deadline: float) -> None:
        """Release the port, once `port.interrupt()` has ended the thread."""
        self._thread.join(max(0.0, deadline - time.monotonic()))
        if not self._thread.is_alive():
            self.port.dispose()

    def _run(self) -> None:
        with suppress(Interrupted):
            while True:
                while self._state != "connecting":
                    self.port.pause(_UNTIL_NUDGED_S)
                try:
                    self._connect()
                    self._serve()
                except Interrupted:
                    raise
                except LinkError as error:
                    self._lose(error)
                except Exception as error:  # a faulty driver must end in a hold, and not in a dead thread
                    self._lose(PortError(f"driver failed: {error!r}"))
                    self.port.pause(_RECONNECT_S)

    def _lose(self, error: LinkError) -> None:
        with self._lock:
            self._state = "lost"
            self._orders.clear()
        self._losses += 1
        self._complain(str(error))
        if isinstance(error, PortError):
            self.port.close()  # while we hold the old device, the board comes back under another name

    def _complain(self, cause: str) -> None:
        self._fault = f"layer {self.spec.layer} ({self.port.path}) {cause}"
        self._report(Lost(self.spec.layer, self._fault))

    def _connect(self) -> None:
        """Try until the right board answers. Reopening comes last, since it can reset the board."""
        reopen_at = time.monotonic() + self.spec.boot_wait_s
        reported: set[str] = set()
        self._next_silence_at = 0.0
        while True:
            cause = ""
            try:
                same_device = self.port.is_open and not self.port.moved()
                if not same_device or time.monotonic() > reopen_at:
                    self._open(unanswered=same_device)
                    reopen_at = time.monotonic() + self.spec.boot_wait_s
                return self._greet()
            except Silent:
                if time.monotonic() > reopen_at:
                    cause = (
                        f"gave no answer within boot_wait_s = {self.spec.boot_wait_s:g}; "
                        f"check its power, driver = {self.spec.driver!r} and baud = {self.spec.baud}"
                    )
            except PortError as error:
                self.port.close()
                cause = str(error)
            except LinkError as error:
                reopen_at = time.monotonic() + self.spec.boot_wait_s
                cause = str(error)
            if cause and cause not in reported:
                reported.add(cause)
                self._complain(cause)
            self.port.pause(_RECONNECT_S)

    def _open(self, unanswered: bool) -> None:
        self.port.open()
        stuck = unanswered and time.monotonic() >= self._next_silence_at
        if stuck:
            self._next_silence_at = time.monotonic() + _BETWEEN_SILENCES_S
        if self._driver.has_bootloader:
            self.port.let_boot(stuck)

    def _greet(self) -> None:
        self._driver.heard_at = time.monotonic()
        identity = self._driver.identify()
        self._identity = str(identity)
        if mismatch := identity.mismatch(self.spec):
            raise LinkError(f"is not the expected board: {mismatch}")
        self._staged = self._latched = None
        self._poll_due = time.monotonic() + self.spec.poll_ms / 1e3
        self._state = "connected"
        self._report(Connected(self.spec.layer, self._identity))

    def _serve(self) -> None:
        while True:
            if self._orders:
                ticket, codes = self._orders.popleft()
                if codes is None:
                    self._latch(ticket)
                else:
                    self._stage(ticket, codes)
            elif time.monotonic() >= self._poll_due:
                self._confirm(self._driver.poll(self._latch_waits))
            else:
                self._driver.listen(self._poll_due)

    def _stage(self, ticket: int, codes: States) -> None:
        self._staged = None
        if self._orders and self._orders[0].codes is not None:
            return  # a newer pattern has taken its place
        # An endless run of stagings must not starve the polls either.
        self._poll_if_due()
        for _ in self._driver.stage(self.spec.mounted(codes)):
            self._poll_if_due()
        self._staged = ticket
        self._report(Staged(self.spec.layer, ticket))

    def _latch(self, ticket: int) -> None:
        if ticket != self._staged:
            raise LinkError("was told to latch a pattern that it has not staged")
        self._latched = ticket
        self._confirm(self._driver.latch())

    def _latch_waits(self) -> bool:
        return bool(self._orders) and self._orders[0].codes is None

    def _poll_if_due(self) -> None:
        if time.monotonic() >= self._poll_due:
            self._confirm(self._driver.poll(lambda: False))

    def _confirm(self, at: float | None) -> None:
        """`at` is what the driver's `latch` or `poll` returned."""
        if at is None:
            return
        if not at <= time.monotonic():  # such a confirmation would never grow old
            raise PortError(f"driver failed: it confirmed at {at}, which is no past time.monotonic()")
        self._poll_due = at + self.spec.poll_ms / 1e3
        if self._latched is not None:
            self._report(Confirmed(self.spec.layer, self._latched, at, time.monotonic()))
