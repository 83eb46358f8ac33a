"""What an operator may type at a bad moment. Each drill returns once its effect is undone."""

import signal
import time
from functools import partial
from random import Random

from ..demo.log_events import Event
from .processes import ForkedCommand
from .stand import Stand, Stuck


def holds(stand: Stand, moment: str, rng: Random) -> None:
    """Once the command has reported success, nothing may be on air until `resume`."""
    stand.at(moment, lambda: None)
    _until_it_succeeds(stand, "hold")
    if stand.within(rng.uniform(0.05, 0.3), stand.radio.covert_on):
        raise Stuck("covert streams were on air after `isaccd hold` had reported success")
    _until_it_succeeds(stand, "resume")


def reloads(stand: Stand, moment: str, rng: Random) -> None:
    stand.bench.configure({"control": {"min_gain_db": rng.uniform(0.9, 1.1)}})
    stand.at(moment, lambda: None)
    _until_it_succeeds(stand, "reload")


def sets_layers_in_service(stand: Stand, moment: str, _rng: Random) -> None:
    stand.at(moment, lambda: None)
    if _exit_status(stand, "layers", "--set", "checker") != 1:
        raise Stuck("`isaccd layers --set` was not refused while a daemon had the ports")


def sets_layers_after_a_kill(stand: Stand, moment: str, _rng: Random) -> str:
    """The radio still has a lease, and nobody to send it a hold."""
    stand.at(moment, partial(stand.strike_daemon, signal.SIGKILL))
    stand.await_end()
    started_at = time.monotonic()
    _exit_status(stand, "layers", "--set", "checker", "--wait", "1")
    latched = stand.latched_since(started_at)
    stand.start_daemon()
    return "" if latched else "the command found no usable boards"


def _exit_status(stand: Stand, *words: str) -> int | None:
    said: list[Event] = []
    command = ForkedCommand(stand.fork_server, [*words, "--config", str(stand.bench.config_path)], said)
    try:
        stand.wait(f"`isaccd {words[0]}` to end", lambda: command.status() is not None)
    finally:
        command.signal(signal.SIGKILL)
    if command.status() not in (0, 1) or "Traceback" in str(said):
        raise Stuck(f"`isaccd {words[0]}` ended with status {command.status()}: {said[-3:]}")
    return command.status()


def _until_it_succeeds(stand: Stand, name: str) -> None:
    """It rightly fails while another fault has the daemon down."""
    stand.wait(f"`isaccd {name}` to succeed", lambda: _exit_status(stand, name) == 0)
