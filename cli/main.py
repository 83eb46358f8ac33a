"""The command line. Only the chosen command is imported, so that the small ones start at once."""

import argparse
import os
import signal
import sys
from collections.abc import Collection, Sequence
from importlib import import_module

from .. import __version__
from ..errors import InputError, RunError
from . import add_command
from .surroundings import prepare_process
from .terminal import say

COMMANDS = {
    "run": "run the daemon",
    "demo": "run the daemon against simulated layers and a simulated radio",
    "solve": "solve estimate files offline",
    "check": "validate a config and print what is in force",
    "status": "ask the running daemon how it is doing",
    "hold": "stop covert streams until `resume`, also across restarts",
    "resume": "lift the operator's hold",
    "reload": "make the running daemon read its config again",
    "layers": "find, identify and test layer controllers",
    "keys": "make CURVE keys for a radio link beyond loopback",
    "calibrate": "measure cells and the stack, and show the result",
    "replay": "certify a recording again, or run it under another config",
    "report": "turn a recording into one HTML page",
    "export": "write a recording as CSV and npz",
    "rehearse": "run the loop at a simulated site, and say what limits it",
    "sweep": "rehearse over values, methods and seeds, and draw the results",
    "reproduce": "draw the result figures of the paper",
}


def make_parser(chosen: Collection[str]) -> argparse.ArgumentParser:
    """The parser, in which only the `chosen` commands have their arguments."""
    parser = argparse.ArgumentParser(
        prog="isaccd",
        description="Controls a stacked intelligent metasurface for sensing with certified covert streams.",
        epilog="Begin with `isaccd demo`. `isaccd COMMAND --help` has examples. "
        "Exit status: 0 success, 1 failure at run time, 2 bad input or config, 3 no covert plan.",
    )
    parser.add_argument(
        "--version", action="version", version=f"isaccd {__version__}", help="print the version"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        if name not in chosen:
            add_command(commands, name, summary)
            continue
        module = import_module(f".{name}", __package__)
        command = add_command(commands, name, summary, module.EXAMPLES)
        module.add_arguments(command)
        command.set_defaults(command_main=module.main)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    prepare_process()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = make_parser(words[:1]).parse_args(words)
        status = args.command_main(args)
        sys.stdout.flush()  # output that cannot be written is no success
        return status
    except (InputError, RunError) as error:
        for line in str(error).split("\n"):
            say(f"isaccd: {line}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT  # as a shell reports it
    except OSError as error:
        if not isinstance(error, BrokenPipeError):  # which only means that `head` has had enough
            say(f"isaccd: {error}")
        _drop_unwritable_output()
        return 1


def _drop_unwritable_output() -> None:
    """The interpreter would try again as it exits, and print a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
