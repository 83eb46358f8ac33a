"""`isaccd calibrate`: measure cells, the stack and the users' channels, and show the result."""

import re
import signal
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from ..calibration.fit.model_error import MAX_MODEL_ERROR
from . import add_command, add_config_argument
from .arguments import integer_within, number_within, positive
from .calibrating import actions, users
from .calibrating.rig import SAMPLES, TIMEOUT_S

EXAMPLES = """
isaccd calibrate cells vna/ --carrier-hz 5.8e9 --out stack.npz
isaccd calibrate stack --config lab.toml --probe -25 10 3 --probe 30 -20 3
isaccd calibrate show stack.npz
"""

_BASE = "cells and matrices to build on (default: those in the config's calibration)"
_OUT = "the calibration file to write (default: the config's calibration, or stack.npz)"


def add_arguments(parser: ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for action, add, summary, examples in (
        (
            actions.cells,
            _cells,
            "build the table of cell responses from a lab's exports",
            "isaccd calibrate cells vna/ --carrier-hz 5.8e9 --out stack.npz\n"
            "isaccd calibrate cells cell.csv --carrier-hz 28e9 --out stack.npz --phase-unit rad",
        ),
        (
            actions.matrices,
            _matrices,
            "use measured propagation matrices in place of the formula",
            "isaccd calibrate matrices hops.mat --config lab.toml",
        ),
        (
            actions.stack,
            _stack,
            "measure the stack over the air and fit its errors",
            "isaccd calibrate stack --config lab.toml --probe -25 10 3 --probe 30 -20 3\n"
            "isaccd calibrate stack --config lab.toml --offline",
        ),
        (
            actions.channels,
            _channels,
            "sound the users' channels and hand them to the radio",
            "isaccd calibrate channels --config lab.toml --out users.npz",
        ),
        (actions.show, _show, "print and plot a calibration", "isaccd calibrate show stack.npz"),
    ):
        command = add_command(commands, action.__name__, summary, examples)
        add(command)
        command.set_defaults(action=action)


def main(args: Namespace) -> int:
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that measurements are saved
    try:
        args.action(args)
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0


def _cells(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="Touchstone, CSV, text or xlsx, or a folder")
    add(
        "--carrier-hz",
        required=True,
        type=positive,
        metavar="F",
        help="the frequency at which the sweeps are read",
    )
    add("--out", required=True, type=Path, metavar="CAL", help="the calibration file to write")
    add(
        "--parameter",
        metavar="Sij",
        type=_parameter,
        help="as the file names it (default: the only one, or S21)",
    )
    add("--reference", type=Path, metavar="FILE", help="a through or a metal plate, which divides each sweep")
    add("--background", type=Path, metavar="FILE", help="leakage, which is subtracted from each sweep")
    add(
        "--codes",
        type=lambda text: text if text in ("auto", "rank") else positive(text),
        default="auto",
        metavar="rank|STEP",
        help="what the boards are sent: a control value's rank, or the value over STEP "
        "(default: whole values as they are, others by rank)",
    )

    add = parser.add_argument_group(
        "to overrule what is read", "A COLUMN is a heading, or a number from 1."
    ).add_argument
    add("--control", metavar="COLUMN", help="has the bias or state; or the name of a swept variable")
    add("--control-pattern", metavar="REGEX", help="finds the control value in a file's name")
    add("--radix", type=int, choices=(2, 10, 16), help="of the control values, or of a column of codes")
    add("--hyphen", choices=("minus", "separator"), help="what it is in a file's name such as bias-3")
    add("--frequency", metavar="COLUMN", help="has the frequency; or none")
    add("--gain", metavar="COLUMN", help="has the magnitude; or none")
    add("--phase", metavar="COLUMN", help="has the phase")
    add("--real", metavar="COLUMN", help="has the real part")
    add("--imaginary", metavar="COLUMN", help="has the imaginary part")
    add("--phase-unit", choices=("deg", "rad"), help="for a column that names none")
    add("--gain-unit", type=str.lower, choices=("db", "linear"), help="for a column that names none")
    add(
        "--frequency-unit",
        type=str.lower,
        choices=("hz", "khz", "mhz", "ghz", "thz"),
        help="for a column that names none",
    )
    add(
        "--where",
        action="append",
        default=[],
        type=_condition,
        metavar="NAME=VALUE",
        help="keeps one value of another swept variable, or one worksheet as sheet=TITLE",
    )
    add(
        "--average",
        action="store_true",
        help="average the readings of one control value, however they differ",
    )


def _matrices(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=".npz, .mat or JSON: feed_tx, feed_rx, between, to_layer_N")
    add_config_argument(parser)
    add("--base", type=Path, metavar="CAL", help=_BASE)
    add("--out", type=Path, metavar="CAL", help=_OUT)


def _stack(parser: ArgumentParser) -> None:
    _over_the_air(parser)
    add = parser.add_argument
    add(
        "--probe",
        action="append",
        nargs=3,
        type=float,
        metavar=("AZIMUTH_DEG", "ELEVATION_DEG", "RANGE_M"),
        help="where a probe stands; once for each, in the radio's order",
    )
    add(
        "--probe-gain-dbi",
        type=number_within(-60, 60, "dB"),
        metavar="G",
        help="of the first probe towards the stack (default: what the measurements hold, or 0)",
    )
    add(
        "--room-echo-db",
        type=number_within(-120, 0, "dB"),
        metavar="E",
        help="the room's echoes relative to a probe's direct path, which one probe cannot measure",
    )
    add(
        "--patterns",
        type=integer_within(1, 100_000),
        default=600,
        metavar="N",
        help="how many random patterns to measure (default: %(default)s)",
    )
    add("--base", type=Path, metavar="CAL", help=_BASE)
    add("--out", type=Path, metavar="CAL", help=_OUT)
    add("--raw", type=Path, metavar="FILE", help="keeps the measurements (default: beside CAL, as .raw.npz)")
    add(
        "--max-error",
        type=positive,
        default=MAX_MODEL_ERROR,
        metavar="X",
        help="refuse a larger model error (default: %(default)s)",
    )
    again = parser.add_mutually_exclusive_group().add_argument
    again("--offline", action="store_true", help="fit the kept measurements, and touch no hardware")
    again("--restart", action="store_true", help="do not resume an unfinished run")


def _channels(parser: ArgumentParser) -> None:
    _over_the_air(parser)
    add = parser.add_argument
    add(
        "--patterns",
        type=integer_within(1, 10_000),
        metavar="N",
        help=f"how many to sound "
        f"(default: {users.USUAL_PATTERNS}, or {users.REDUNDANCY} times the least if more)",
    )
    add(
        "--confidence",
        type=_confidence,
        default=users.CONFIDENCE,
        metavar="P",
        help="of each radius (default: %(default)s)",
    )
    add("--coherent", action="store_true", help="the radio keeps its phase from one pattern to the next")
    add("--out", type=Path, metavar="FILE", help="also write h and h_radius as .npz")


def _over_the_air(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_config_argument(parser)
    add(
        "--samples",
        type=integer_within(3, 1000),
        default=SAMPLES,
        metavar="N",
        help="of each pattern (default: %(default)s)",
    )
    add(
        "--timeout-s",
        type=positive,
        default=TIMEOUT_S,
        metavar="S",
        help="for an answer (default: %(default)g)",
    )


def _show(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="CAL", help="a calibration file")
    parser.add_argument("--json", action="store_true", help="for scripts; plots only with --plot")
    plot = parser.add_mutually_exclusive_group().add_argument
    plot("--plot", type=Path, metavar="FILE", help="a .png, .svg or .pdf (default: beside CAL, as .png)")
    plot("--no-plot", action="store_true", help="only print")


def _confidence(text: str) -> float:
    if not 0.5 <= float(text) < 1:
        raise ArgumentTypeError(f"{text} is not a probability from 0.5 up to, but not, 1")
    return float(text)


def _parameter(text: str) -> str:
    if not re.fullmatch(r"(?i)S[1-9][1-9]|S.+,.+", text):
        raise ArgumentTypeError(f"{text} is not an S-parameter such as S21 or 'SZmax(1),Zmin(1)'")
    return text


def _condition(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value.strip()):
        raise ArgumentTypeError(f"{text} is not of the form NAME=VALUE")
    return name.strip(), value.strip()
