"""What the config says about one layer's controller."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ...model import Geometry, InputError, States

NOT_A_DEVICE = "is a URL, but a port is the path of a device; `socat` can put a remote port behind a pty"
# The longest request and its answer, which must fit between two polls.
_LONGEST_EXCHANGE_BYTES = 80
_BITS_PER_BYTE = 10  # with the start and the stop bit


@dataclass(frozen=True)
class NoOptions:
    """The options of a driver that has none."""


@dataclass(frozen=True)
class LayerSpec:
    """One layer and the link to its board. `registry.make_spec` also asks its driver.

    layer: counted from 1, nearest the antennas first.
    atoms: along x and along z. states: how many codes the board must accept.
    calibrated: the codes come from a measured table, so the board may have more than `states`.
    link_timeout_ms: how long after its last answer a board counts as lost.
    boot_wait_s: how long a board may stay deaf before its port is closed and opened again.
    mirror_x, mirror_z: the board is mounted so that its elements run against that axis.
    serial_number: what the board must report; None accepts any.
    dtr, rts: whether these lines are asserted. They hold some boards, such as an ESP32, in reset.
    options: the driver's own config keys, as an instance of its `Options`.
    """

    layer: int
    driver: str = "simulated"
    port: str = ""
    atoms: tuple[int, int] = Geometry.atoms
    states: int = 8
    baud: int = 115200
    poll_ms: float = 50.0
    link_timeout_ms: float = 150.0
    boot_wait_s: float = 4.0
    mirror_x: bool = False
    mirror_z: bool = False
    serial_number: int | None = None
    calibrated: bool = False
    dtr: bool = True
    rts: bool = True
    options: Any = field(default_factory=NoOptions)

    def __post_init__(self) -> None:
        if problem := self._problem():
            raise InputError(f"layer {self.layer}: {problem}")

    def _problem(self) -> str:
        if self.driver != "simulated" and not self.port:
            return f"driver = {self.driver!r} needs a port, such as /dev/serial/by-id/…"
        if self.driver != "simulated" and "://" in self.port:
            return f"port = {self.port!r} {NOT_A_DEVICE}"
        least_ms = self.poll_ms + _LONGEST_EXCHANGE_BYTES * self.byte_s * 1e3
        if self.link_timeout_ms <= least_ms:
            return (
                f"link_timeout_ms = {self.link_timeout_ms:g} must be over {least_ms:.0f} "
                f"at poll_ms = {self.poll_ms:g} and baud = {self.baud}"
            )
        return ""

    @property
    def atom_count(self) -> int:
        return self.atoms[0] * self.atoms[1]

    @property
    def byte_s(self) -> float:
        """How long one byte takes on an 8N1 line."""
        return _BITS_PER_BYTE / self.baud

    def mounted(self, codes: States) -> States:
        """(M,): codes in the order of the atoms, put in the order of the board's elements."""
        rows = codes.reshape(self.atoms[1], self.atoms[0])
        return rows[:: -1 if self.mirror_z else 1, :: -1 if self.mirror_x else 1].ravel()


def real_ports(specs: Iterable[LayerSpec]) -> list[str]:
    """The ports of all layers that are not simulated."""
    return [spec.port for spec in specs if spec.driver != "simulated"]


def two_names_of_one_device(ports: Iterable[str]) -> tuple[str, str] | None:
    """The first two paths that lead to the same device, if any do."""
    first_names: dict[str, str] = {}
    for port in ports:
        if (first := first_names.setdefault(os.path.realpath(port), port)) != port:
            return first, port
    return None
