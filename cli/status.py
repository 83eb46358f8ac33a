"""`isaccd status`: ask the running daemon."""

import argparse
import json
import math
import time
from collections import deque
from pathlib import Path

from ..daemon.service.control_socket import Message, NoDaemonError, request
from ..errors import RunError
from ..wording import quantity
from . import add_config_argument
from .arguments import number_within

EXAMPLES = """
isaccd status --config lab.toml
isaccd status --wait 60 --watch
"""

_WATCH_INTERVAL_S = 0.5
_WAIT_INTERVAL_S = 0.05
# Service lasts if it is up for this share of the time, which leaves room for handovers.
_LASTING_SHARE = 0.8
_LASTING_S = 1.0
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
        help="first wait for covert service that lasts, also for a daemon to start; exit 1 after SECONDS",
    )
    parser.add_argument(
        "--lasting",
        type=number_within(0, 86_400, "s"),
        default=_LASTING_S,
        metavar="SECONDS",
        help=f"with --wait, service must be up for {_LASTING_SHARE:.0%}% of so long (default: %(default)g)",
    )


def main(args: argparse.Namespace) -> int:
    status = _ask(args.config) if args.wait is None else _wait(args.config, args.wait, args.lasting)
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


def _wait(config: Path | None, limit_s: float, lasting_s: float) -> Message:
    """Service that is up when the time is over is given `lasting_s` more to prove itself."""
    deadline = time.monotonic() + limit_s
    # When each answer came, with the daemon's own total of time on air, which misses no blip.
    totals: deque[tuple[float, float]] = deque()
    while True:
        serving = False
        try:
            status = _ask(config)
            totals.append((time.monotonic(), status.get("covert_s", 0.0)))  # none while it starts
            serving = not (reason := _not_serving(status))
            if serving and (
                status["state_for_s"] >= lasting_s or _share_on_air(totals, lasting_s) >= _LASTING_SHARE
            ):
                return status
        except NoDaemonError as error:
            reason = str(error)
            totals.clear()
        if not time.monotonic() < deadline + serving * (lasting_s + _WAIT_INTERVAL_S):
            reason = reason or f"it is up for under {_LASTING_SHARE:.0%} of the time"
            raise RunError(f"no covert service after {quantity(limit_s, 's')}: {reason}")
        time.sleep(_WAIT_INTERVAL_S)


def _share_on_air(totals: deque[tuple[float, float]], lasting_s: float) -> float:
    """Of the last `lasting_s`, or 0 until so much has been seen. It drops what is older."""
    now, total_s = totals[-1]
    while len(totals) > 1 and totals[1][0] <= now - lasting_s:
        totals.popleft()
    since, before_s = totals[0]
    return (total_s - before_s) / (now - since) if now - since >= lasting_s > 0 else 0.0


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
