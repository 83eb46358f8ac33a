"""`isaccd run`: the daemon."""

import argparse

from ..daemon.service.lifecycle import run_and_exit
from . import add_config_argument
from .surroundings import leave_a_deleted_folder

EXAMPLES = """
isaccd run                                     # the paper's system, on simulated layers
isaccd run --config lab.toml --log-format json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--log-format", choices=("text", "json"), default="text", help="on standard error (default: text)"
    )
    parser.add_argument(
        "--observe-only", action="store_true", help="solve and log, but open no port and send no covert plan"
    )


def main(args: argparse.Namespace) -> int:
    leave_a_deleted_folder()
    run_and_exit(args.config, args.observe_only, args.log_format)
