"""A benchmark's command line names the parts to run."""

import argparse
from collections.abc import Collection


def add_parts(parser: argparse.ArgumentParser, parts: Collection[str]) -> None:
    """`args.parts` becomes a list of these names: those given, or else all."""

    def known(name: str) -> str:
        if name not in parts:
            raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(parts)}")
        return name

    summary = f"of {', '.join(parts)} (default: all)"
    parser.add_argument("parts", nargs="*", type=known, default=list(parts), metavar="PART", help=summary)
