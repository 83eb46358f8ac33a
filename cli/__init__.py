"""The command line. Each command is a module with `add_arguments(parser)` and `main(args) -> status`."""

import argparse
from pathlib import Path


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="F", help="TOML file (default: the paper's system)")
