"""`isaccd status`: ask the running daemon."""

import argparse
import json
import math
import time
from collections import deque
from pathlib import Path

from ..daemon.service.control_socket import Message, NoDaemonError, request
from ..errors import RunError
from . import add_config_argument

EXAMPLES = """
isaccd status --config lab.toml
isaccd status --wait 60 --watch
"""

_WATCH_INTERVAL_S = 0.5
_WAIT_INTERVAL_S = 0.05
_SAMPLES_SHOWN = 40
_CHANGES_SHOWN = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--json", action="store_true", help="one JSON object; with --watch, one per line")
    parser.add_argument("--watch", action="store_true", help="a live view with recent history, until Ctrl-C")
    parser.add_argument(
        "--wait",
        nargs="?",
        type=float,
        const=math.inf,
        metavar="SECONDS",
        help="first wait until covert service is up, also for a daemon to start; exit 1 after SECONDS",
    )


def main(args: argparse.Namespace) -> int:
    status = _ask(args.config) if args.wait is None else _wait(args.config, args.wait)
    if args.watch:
        try:
            (_stream if args.json else _watch)(args.config)
        except KeyboardInterrupt:
            return 0
    if args.json:
        print(json.dumps(status))
    else:
        from .screen import screen, show

        show(screen(status))
    return 0


def _ask(config: Path | None) -> Message:
    return request(config, {"command": "status"})


def _wait(config: Path | None, limit_s: float) -> Message:
    deadline = time.monotonic() + limit_s
    while True:
        try:
            status = _ask(config)
            if not (reason := _not_serving(status)):
                return status
        except NoDaemonError as error:
            reason = str(error)
        if not time.monotonic() < deadline:
            raise RunError(f"no covert service after {limit_s:g} s: {reason}")
        time.sleep(_WAIT_INTERVAL_S)


def _not_serving(status: Message) -> str:
    """Covert plans that reach no radio are no service."""
    down = [f"{each['socket']}: {each['detail']}" for each in status.get("radio", ()) if each["detail"]]
    return "; ".join(down if status["covert"] else [status["reason"], *down])


def _sample(config: Path | None) -> Message:
    """A view that is being watched outlives a restart of the daemon."""
    try:
        return _ask(config)
    except RunError as error:
        return {"state": "unreachable", "covert": False, "cause": "unreachable", "reason": str(error)}


def _stream(config: Path | None) -> None:
    while True:
        print(json.dumps(_sample(config)), flush=True)
        time.sleep(_WATCH_INTERVAL_S)


def _watch(config: Path | None) -> None:
    from rich.console import Group
    from rich.live import Live

    from .screen import history, screen, show

    samples: deque[Message] = deque(maxlen=_SAMPLES_SHOWN)
    changes: deque[str] = deque(maxlen=_CHANGES_SHOWN)
    with Live(auto_refresh=False) as live:
        while True:
            status = _sample(config)
            if not samples or status["cause"] != samples[-1]["cause"]:
                changes.append(f"{time.strftime('%H:%M:%S')} {status['state']} {status['reason']}")
            samples.append(status)
            view = Group(screen(status), history(samples, changes))
            if live.console.is_terminal:
                live.update(view, refresh=True)
            else:
                show(Group(view, ""))
            time.sleep(_WATCH_INTERVAL_S)
