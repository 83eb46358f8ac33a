"""The command line. Only the chosen command is imported, so that the small ones start at once."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ..daemon.printable import printable
from ..errors import InputError, RunError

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
    "reproduce": "draw the result figures of the paper",
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from .. import __version__

        print(f"isaccd {__version__}")
        parser.exit()


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="isaccd",
        description="Controls a stacked intelligent metasurface for sensing with certified covert streams.",
        epilog="Exit status: 0 success, 1 failure at run time, 2 bad input or config, 3 no covert plan.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if words[:1] == [name]:
            module = import_module(f".{name}", __package__)
            module.add_arguments(command)
            command.set_defaults(command_main=module.main)
    return parser.parse_args(words)


def main(argv: Sequence[str] | None = None) -> int:
    # Threaded BLAS on small matrices is far slower beside a busy process. This has to precede numpy.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        return args.command_main(args)
    except (InputError, RunError) as error:
        for line in str(error).split("\n"):
            print(f"isaccd: {printable(line)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
