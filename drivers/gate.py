"""The one gate in front of the boards and the radio, for the daemon and for every command.

Opening a port can reset its board, and only an open port can latch. So a port opens only once no other
process has it, and no covert plan of an earlier process can still be on air.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from ..errors import RunError
from .claims import OwnNote, ResourceClaim, other_claims
from .radio.settings import LinkSettings, canonical


class Gate:
    """Making one claims the radio's endpoints, or raises a RunError. Any thread may use it.

    inherited_lease_s: what remains of the leases that earlier processes gave this very radio. The caller
        ends those with a hold, which the radio can acknowledge. Leases to any other radio can only be
        waited out, and the gate does that.
    """

    def __init__(self, ports: Iterable[str], radio: LinkSettings | None = None) -> None:
        self._ports = tuple(map(os.path.abspath, ports))
        self._lock = threading.Lock()
        self._has_ports = False
        self._predecessor: ResourceClaim | None = None
        self._quiet_at = math.inf
        endpoints = {} if radio is None else radio.exclusive_endpoints()
        plans = "" if radio is None else canonical(radio.plans)
        self._note = OwnNote(ResourceClaim(os.getpid(), plans, tuple(map(canonical, endpoints.values()))))
        try:
            self.inherited_lease_s = self._claim_radio(endpoints)
            self.obstacle()  # takes the ports now, if they are free
        except BaseException:
            self.close()
            raise

    def obstacle(self) -> str:
        """Why no port may be opened now, as words that follow a port's name. Empty if it may."""
        with self._lock:
            if not self._has_ports and (refusal := self._claim_ports()):
                return refusal
        if self._predecessor is not None and self.wait_s > 0:
            pid = self._predecessor.pid
            return f"stays closed until the last covert plan of an earlier daemon (pid {pid}) has run out"
        return ""

    @property
    def wait_s(self) -> float:
        """How long covert plans to another radio may still be on air through these boards."""
        if self._predecessor is None or self._predecessor.quiet_at is None:
            return 0.0
        return max(0.0, self._predecessor.quiet_at - time.monotonic())

    def wait(self, say: Callable[[str], None]) -> None:
        """For a command: sleep until the ports may be opened, or raise a RunError if they are in use."""
        obstacle = self.obstacle()
        if not self._has_ports:
            raise RunError(f"a port {obstacle}; stop that first, or name other ports")
        if obstacle:
            say(f"waiting {self.wait_s:.1f} s: every port {obstacle}")
        while self.wait_s > 0:
            time.sleep(self.wait_s)

    def promise(self, lease_s: float) -> None:
        """Call it before publishing covert plans that may outlive this process by so long."""
        with self._lock:
            if lease_s > self._note.claim.lease_s:
                self._note.rewrite(replace(self._note.claim, lease_s=lease_s))

    def finished(self, quiet_at: float) -> None:
        """No further covert plan will be published, and the last is off the air at this monotonic time."""
        self._quiet_at = quiet_at

    def close(self) -> None:
        """Call it once the ports and the sockets are closed."""
        self._note.close(min(self._quiet_at, time.monotonic() + self._note.claim.lease_s))

    def _claim_radio(self, endpoints: dict[str, str]) -> float:
        inherited_s = 0.0
        for other in other_claims(self._note):
            if other.quiet_at is not None:
                if self._same_radio(other):
                    inherited_s = max(inherited_s, other.quiet_at - time.monotonic())
                continue
            for key, endpoint in endpoints.items():
                if canonical(endpoint) in other.endpoints:
                    raise RunError(
                        f"another daemon (pid {other.pid}) already uses [radio] {key} = {endpoint!r}: "
                        "stop it, or give this one its own endpoint"
                    )
        return inherited_s

    def _claim_ports(self) -> str:
        """All or none. The second look finds a process that has claimed them at the same moment."""
        try:
            users = self._users_of_the_ports()
            if all(other.quiet_at is not None for other in users):
                self._note.rewrite(replace(self._note.claim, ports=self._ports))
                users = self._users_of_the_ports()
            for other in users:
                if other.quiet_at is None:
                    self._note.rewrite(replace(self._note.claim, ports=()))
                    return f"is held by another process, isaccd with pid {other.pid}"
        except RunError as error:
            return f"cannot be claimed: {error}"
        strangers = [other for other in users if not self._same_radio(other)]
        self._predecessor = max(strangers, key=lambda other: other.quiet_at or 0.0, default=None)
        self._has_ports = True
        return ""

    def _users_of_the_ports(self) -> list[ResourceClaim]:
        """Names are resolved only now, since a board that was plugged in again may be another device."""
        devices = set(map(os.path.realpath, self._ports))
        return [
            other for other in other_claims(self._note) if devices & set(map(os.path.realpath, other.ports))
        ]

    def _same_radio(self, other: ResourceClaim) -> bool:
        return bool(other.plans) and other.plans == self._note.claim.plans
