"""`isaccd layers`: find and identify boards, time their links, and set test patterns."""

import argparse
import re
import statistics
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..daemon.config import load_config
from ..daemon.printable import printable
from ..drivers.gate import Gate
from ..drivers.layers import probe
from ..drivers.layers.driver import Driver
from ..drivers.layers.identity import Identity
from ..drivers.layers.port import Interrupted, LinkError, Port, PortBusy
from ..drivers.layers.registry import BUILT_IN, driver_class
from ..drivers.layers.spec import NOT_A_DEVICE, LayerSpec, two_names_of_one_device
from ..model import InputError, RunError, States
from ..wording import counted
from .arguments import integer_within, number_within
from .terminal import say

EXAMPLES = """
isaccd layers                             # whatever is on the USB serial ports
isaccd layers /dev/ttyACM0 --set atom:7
isaccd layers --config lab.toml           # is each board the right one?
"""

# A plug-in is never tried on a port unless it is named.
_TRIED_DRIVERS = [name for name in BUILT_IN if name != "simulated"]
_PATTERNS = "all:CODE, atom:INDEX, left, first-row, checker or ramp"


@dataclass
class _Board:
    """One port, what the config expects there, and what was found."""

    port: Port
    expected: LayerSpec | None
    found: tuple[Driver, Identity] | None = None
    report: str = ""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("ports", nargs="*", metavar="PORT", help="default: the config's ports, or else every USB serial port")
    add("--config", type=Path, metavar="F", help="check the boards against this config's [[layer]] entries")
    add(
        "--driver",
        metavar="NAME",
        help=f"speak only this protocol: {', '.join(_TRIED_DRIVERS)} or a plug-in (without --config)",
    )
    add(
        "--baud",
        type=integer_within(300, 12_000_000),
        default=LayerSpec.baud,
        metavar="N",
        help="of the line (without --config; default: %(default)s)",
    )
    add("--no-dtr", action="store_true", help="release DTR (without --config)")
    add("--no-rts", action="store_true", help="release RTS (without --config)")
    add(
        "--wait",
        type=number_within(0, 600, "s"),
        default=LayerSpec.boot_wait_s,
        metavar="S",
        help="for a board to boot (default: %(default)s)",
    )
    add("--set", metavar="PATTERN", help=f"latch a test pattern: {_PATTERNS}")


def main(args: argparse.Namespace) -> int:
    if args.driver == "simulated":
        raise InputError("--driver simulated: such a board lives inside the daemon, and has no port")
    if args.driver:
        driver_class(args.driver)  # refuses an unknown or broken one before any port is opened
    if args.set and not re.fullmatch(r"(all|atom):\d{1,5}|left|first-row|checker|ramp", args.set):
        raise InputError(f"--set {args.set}: the patterns are {_PATTERNS}")
    targets = _targets(args)
    with closing(Gate(targets)) as gate, ExitStack() as ports:
        gate.wait(say)
        boards = [_open(path, spec, args, gate, ports) for path, spec in targets.items()]
        with ThreadPoolExecutor(len(boards)) as pool:
            try:
                list(pool.map(lambda board: _examine(board, args), boards))
            finally:  # so that Ctrl-C need not wait for a deaf board
                if not all(board.report for board in boards):
                    for board in boards:
                        board.port.interrupt()
        for board in boards:
            print(printable(f"{board.port.path}: {board.report}"))
        good = [board for board in boards if board.found]
        # Among ports that nobody named, some are bound to be other devices.
        if not good or (len(good) < len(boards) and (args.ports or args.config)):
            unchanged = "; no pattern was set" if args.set else ""
            raise RunError(
                f"no usable board on {len(boards) - len(good)} of {counted(len(boards), 'port')}{unchanged}"
            )
        if args.set:
            _set(good, args.set)
    return 0


def _targets(args: argparse.Namespace) -> dict[str, LayerSpec | None]:
    if args.config is None:
        if urls := [port for port in args.ports if "://" in port]:
            raise InputError(f"{urls[0]} {NOT_A_DEVICE}")
        if twins := two_names_of_one_device(args.ports):
            raise InputError(f"{twins[0]} and {twins[1]} are one device")
        if ports := args.ports or probe.find_ports():
            return dict.fromkeys(ports)
        raise RunError("no USB serial port was found; plug a board in, or name its port")
    specs = {spec.port: spec for spec in load_config(args.config).layer_specs() if spec.driver != "simulated"}
    if not specs:
        raise InputError(f"{args.config}: every layer is simulated, so there is no port to examine")
    if unknown := [path for path in args.ports if path not in specs]:
        raise InputError(f"{args.config}: no [[layer]] has port = {unknown[0]!r}")
    return {path: specs[path] for path in args.ports or specs}


def _open(
    path: str, spec: LayerSpec | None, args: argparse.Namespace, gate: Gate, ports: ExitStack
) -> _Board:
    """A busy port stops everything before a byte is sent: the other boards may be in service too."""
    if spec is None:
        board = _Board(Port(path, args.baud, gate, not args.no_dtr, not args.no_rts), None)
    else:
        board = _Board(Port(path, spec.baud, gate, spec.dtr, spec.rts), spec)
    ports.callback(board.port.dispose)
    try:
        board.port.open()
    except PortBusy as error:
        raise RunError(f"{path} {error}; stop that first, or name other ports") from error
    except LinkError as error:
        board.report = str(error)
    return board


def _examine(board: _Board, args: argparse.Namespace) -> None:
    if not board.port.is_open:
        return
    spec = board.expected
    drivers = [args.driver] if args.driver else _TRIED_DRIVERS
    try:
        candidates = (
            [spec] if spec else [probe.guessed_spec(name, board.port.path, args.baud) for name in drivers]
        )
        driver, identity = probe.identify(board.port, candidates, args.wait)
        if spec and (mismatch := identity.mismatch(spec)):
            raise LinkError(f"is not the board of layer {spec.layer}: {mismatch}")
        driver.retries = 0
        times_ms = probe.round_trips_ms(driver)
    except LinkError as error:
        board.report = str(error)
        return
    except Interrupted:
        raise
    except Exception as error:  # a plug-in's fault must not hide the other boards
        board.report = f"driver failed: {error!r}"
        return
    board.found = driver, identity
    board.report = (
        f"{driver.spec.driver}, {identity}; round trip {statistics.median(times_ms):.1f} ms, "
        f"at worst {max(times_ms):.1f} ms, retries {driver.retries}"
    )


def _set(boards: list[_Board], name: str) -> None:
    # All patterns first, so that one that does not fit a board leaves every board alone.
    orders = [(board, board.found[0], _pattern(name, board.found[1])) for board in boards if board.found]
    for board, driver, codes in orders:
        try:
            probe.show(driver, board.expected.mounted(codes) if board.expected else codes)
        except LinkError as error:
            raise RunError(f"{board.port.path} {error}") from error
        print(printable(f"{board.port.path}: {name} is latched and confirmed"))


def _pattern(name: str, board: Identity) -> States:
    """Marked atoms get the middle code, which is half a turn on an ideal layer."""
    kind, _, text = name.partition(":")
    number, atom = int(text or 0), np.arange(board.atoms[0] * board.atoms[1])
    limit = board.states if kind == "all" else len(atom)
    if number >= limit:
        raise InputError(f"--set {name}: the number must be from 0 to {limit - 1} on this board")
    z, x = np.divmod(atom, board.atoms[0])
    if kind in ("all", "ramp"):
        return (np.full_like(x, number) if kind == "all" else x % board.states).astype(np.uint16)
    marks = {
        "atom": atom == number,
        "left": x < board.atoms[0] // 2,
        "first-row": z == 0,
        "checker": (x + z) % 2,
    }
    return (marks[kind] * (board.states // 2)).astype(np.uint16)
