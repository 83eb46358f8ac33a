"""`isaccd run`: the daemon."""

import argparse
import os

import structlog

from ...errors import InputError, RunError
from ..lifecycle import Daemon
from ..logs import LogWriter
from . import add_config_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--log-format", choices=("text", "json"), default="text")
    parser.add_argument(
        "--observe-only", action="store_true", help="solve and log, but open no port and send no covert plan"
    )


def main(args: argparse.Namespace) -> int:
    logs, log, status = LogWriter(args.log_format), structlog.get_logger(), 0
    try:
        Daemon(args.config, args.observe_only, logs).run()
        log.info("stopped")
    except (InputError, RunError) as error:
        status = 2 if isinstance(error, InputError) else 1
        for line in str(error).split("\n"):
            log.error("cannot_run", detail=line)
    except Exception:
        status = 1
        log.exception("crashed")
    logs.close()
    # Everything is closed. The interpreter's own exit could wait for, or trip over, a thread that is
    # still inside a solver.
    os._exit(status)
