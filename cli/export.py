"""`isaccd export`: a recording as tables and arrays."""

import argparse
from pathlib import Path

from ..daemon.printable import printable
from ..daemon.recording.export import write_export
from ..daemon.recording.reader import Recording
from .recordings import add_recording_arguments
from .terminal import say

EXAMPLES = """
isaccd export recordings --out out/export
isaccd export recordings --since 2026-03-01T14:05:00Z --until 2026-03-01T14:06:00Z --format csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("out/export"),
        metavar="DIR",
        help="gets the files (default: %(default)s)",
    )
    add("--format", choices=("csv", "npz"), help="only the tables, or only the arrays (default: both)")


def main(args: argparse.Namespace) -> int:
    recording = Recording(args.recording, args.since, args.until)
    for path in write_export(recording, args.out, args.format):
        print(printable(str(path)))
    for problem in recording.warnings:
        say(f"isaccd: warning: {problem}")
    return 0
