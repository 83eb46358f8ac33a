"""The arguments that `replay`, `report` and `export` share."""

import argparse
import math
from datetime import UTC, datetime
from pathlib import Path


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", type=Path, metavar="REC", help="the recorder's folder, or one file of it"
    )
    parser.add_argument("--since", type=moment, default=-math.inf, metavar="TIME", help="ISO 8601, UTC")
    parser.add_argument("--until", type=moment, default=math.inf, metavar="TIME", help="ISO 8601, UTC")


def moment(text: str) -> float:
    """Unix seconds for an ISO 8601 time. With no offset it is UTC, as in the logs."""
    try:
        parsed = datetime.fromisoformat(text.strip())
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 2026-03-01T14:05:00Z") from None
    return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()
