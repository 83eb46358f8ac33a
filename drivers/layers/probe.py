"""Finding out what is behind a serial port, and trying it, with no daemon running."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from serial.tools import list_ports

from ...model import States
from .driver import Driver, Silent
from .identity import Identity
from .port import LinkError, Port
from .registry import driver_class, make_driver
from .spec import LayerSpec

# How long a board is asked once its bootloader has had time to give up.
_AFTER_BOOT_S = 1.0
# The bits of the longest handshake, whose time on a slow line is added to the usual timeout.
_HANDSHAKE_BITS = 2000


def find_ports(by_id: Path = Path("/dev/serial/by-id")) -> list[str]:
    """USB serial ports, under their stable names where udev has made some.

    Bridges with no serial number, such as the CH340, all claim one name in by-id. They go by their socket.
    """
    id_names = _names_in(by_id)
    path_names = _names_in(by_id.with_name("by-path"))
    found = []
    for port in list_ports.comports():
        if port.vid:
            names = id_names if port.serial_number else id_names | path_names
            found.append(names.get(port.device, port.device))
    return sorted(found)


def _names_in(folder: Path) -> dict[str, str]:
    return {os.path.realpath(link): str(link) for link in sorted(folder.glob("*"), reverse=True)}


def guessed_spec(driver: str, port: str, baud: int) -> LayerSpec:
    """For a board that no config describes. It has the driver's default options, and tells its own size."""
    options = driver_class(driver).Options()
    return LayerSpec(1, driver, port, baud=baud, link_timeout_ms=_timeout_ms(baud), options=options)


def _timeout_ms(baud: int) -> float:
    return LayerSpec.link_timeout_ms + 1e3 * _HANDSHAKE_BITS / baud


def identify(port: Port, candidates: Sequence[LayerSpec], wait_s: float) -> tuple[Driver, Identity]:
    """Ask in each protocol by turns until one is answered. A board may be deaf after its port was opened."""
    # A config's timeout may be long, and would keep us past `wait_s`.
    specs = [
        replace(spec, poll_ms=LayerSpec.poll_ms, link_timeout_ms=_timeout_ms(spec.baud))
        for spec in candidates
    ]
    bootloader = wait_s > 0 and any(driver_class(spec.driver).has_bootloader for spec in specs)
    if bootloader:
        port.let_boot()
    found = _ask_by_turns(port, specs, wait_s)
    if found is None and bootloader:
        port.let_boot(stuck=True)
        found = _ask_by_turns(port, specs, min(wait_s, _AFTER_BOOT_S))
    if found is None:
        drivers = " or ".join(spec.driver for spec in specs)
        raise LinkError(f"gave no answer within {wait_s:g} s as {drivers} at {specs[0].baud} baud")
    return found


def _ask_by_turns(port: Port, specs: list[LayerSpec], wait_s: float) -> tuple[Driver, Identity] | None:
    deadline = time.monotonic() + wait_s
    while True:
        for spec in specs:
            driver = make_driver(spec, port)
            driver.heard_at = time.monotonic()
            with suppress(Silent):
                return driver, driver.identify()
        if time.monotonic() > deadline:
            return None


def round_trips_ms(driver: Driver, count: int = 20) -> list[float]:
    """How long each of some polls took, retries included."""
    times = []
    for _ in range(count):
        driver.heard_at = started = time.monotonic()
        driver.poll(lambda: False)
        times.append((time.monotonic() - started) * 1e3)
    return times


def show(driver: Driver, codes: States) -> None:
    """Stage, latch and verify codes (M,), given in the board's order."""
    driver.heard_at = time.monotonic()
    for _ in driver.stage(codes):
        pass
    driver.latch()
