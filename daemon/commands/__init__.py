"""One module per command, each with `add_arguments(parser)` and `main(args) -> exit status`."""

import argparse
from pathlib import Path


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="F", help="TOML file (default: the paper's system)")
