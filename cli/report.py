"""`isaccd report`: a recording as one HTML page."""

import argparse
import math
from pathlib import Path

from ..daemon.printable import printable
from ..daemon.recording.page import render
from ..daemon.recording.reader import Recording
from ..errors import InputError
from ..protocol.atomic import atomic_write
from .recordings import add_recording_arguments, moment

EXAMPLES = """
isaccd report recordings --out report.html
isaccd report recordings --since 2026-03-01T14:00 --until 2026-03-01T14:05
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="the page, or its folder (default: %(default)s)",
    )
    parser.add_argument(
        "--at",
        type=moment,
        default=math.inf,
        metavar="TIME",
        help="draw the last covert plan and radar map up to this time",
    )


def main(args: argparse.Namespace) -> int:
    if args.out.suffix == ".rec":
        raise InputError(f"--out {args.out} names a recording; give an .html file")
    page = render(Recording(args.recording, args.since, args.until), args.at)
    out = args.out / "report.html" if args.out.is_dir() else args.out
    with atomic_write(out) as file:
        file.write(page.encode())
    print(printable(f"wrote {out}"))
    return 0
