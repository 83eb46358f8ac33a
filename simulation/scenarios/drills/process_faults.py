"""What can happen to the daemon's processes. Each drill returns once a daemon is ready again."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from random import Random

from ..demo.log_events import Event
from .processes import ForkedDaemon
from .stand import Stand, Stuck


def killed_solver(stand: Stand, _moment: str, rng: Random) -> None:
    """A real-time search is over in milliseconds, so a paper method is switched on, to be hit at work."""
    _use_method(stand, "paper-lc")
    stand.struck.set()
    seen = len(stand.log)
    validity_s = rng.uniform(0.05, 0.5)

    def search_ended() -> bool:
        # The other workers may be there first, so this can take several kills.
        stand.wait("a solver process", stand.daemon.workers)
        time.sleep(validity_s)
        for pid in stand.daemon.workers():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        return stand.within(0.5, lambda: any(event["event"] == "search" for event in stand.log[seen:]))

    stand.wait("the search to fail", search_ended)
    stand.await_service()
    _use_method(stand, "realtime")


def _use_method(stand: Stand, method: str) -> None:
    stand.bench.configure({"control": {"method": method}})
    seen = len(stand.log)
    stand.daemon.signal(signal.SIGHUP)
    stand.wait("the reload", lambda: any(event["event"] == "reloaded" for event in stand.log[seen:]))


def blocked_log_reader(stand: Stand, moment: str, rng: Random) -> None:
    """A board is replugged meanwhile, so that the daemon has much to say and to do."""
    with stand.daemon.log_blocked():
        stand.at(moment, rng.choice(stand.boards).plug)
        stand.await_service()


def stopped(stand: Stand, moment: str, rng: Random) -> None:
    stand.at(moment, partial(stand.daemon.signal, signal.SIGSTOP))
    time.sleep(rng.uniform(0.02, 0.5))
    stand.daemon.signal(signal.SIGCONT)


def killed(stand: Stand, moment: str, rng: Random) -> None:
    stand.at(moment, partial(stand.strike_daemon, signal.SIGKILL))
    stand.await_end()
    time.sleep(rng.uniform(0.0, 0.3))
    stand.start_daemon()


def terminated(stand: Stand, moment: str, _rng: Random) -> None:
    stand.at(moment, partial(stand.strike_daemon, signal.SIGTERM))
    if status := stand.await_end():
        raise Stuck(f"SIGTERM gave the exit status {status}")
    stand.wait("the last hold", lambda: stand.reason.startswith("stopping"))
    stand.start_daemon()


def restart_under_lease(stand: Stand, _moment: str, _rng: Random) -> str:
    """The worst case: the radio misses the successor's hold, and opening a port resets its board."""
    opens = stand.boards[0].opens
    for board in stand.boards:
        board.deaf_after_open_s = 0.0
    plan = stand.radio.plan
    stand.wait("a fresh lease", lambda: stand.radio.plan is not plan and stand.radio.covert_on())
    stand.radio.deaf = True
    stand.at("serving", partial(stand.strike_daemon, signal.SIGKILL))
    stand.await_end()
    stand.start_daemon()
    live = stand.radio.covert_on()
    stand.wait("the ports to be opened", lambda: stand.boards[0].opens > opens)
    stand.radio.deaf = False
    stand.await_service()
    for board in stand.boards:
        board.deaf_after_open_s = None
    return "" if live else "the lease had ended before the successor was up"


def second_daemon(stand: Stand, _moment: str, rng: Random) -> None:
    """It has the same config, or shares only the sockets and serial ports, or only the serial ports."""
    shares = rng.choice(["config", "sockets", "serial ports"])
    observes = shares != "serial ports" and rng.random() < 0.5
    with _another_daemon(stand, shares, *["--observe-only"] * observes) as (second, said):
        stand.struck.set()
        if shares == "serial ports":
            stand.wait("the ports to be refused", lambda: "held by another process" in str(said))
        else:
            stand.wait(
                "the second daemon to give up", lambda: second.status() == 1 and "cannot_run" in str(said)
            )


def waiting_daemon(stand: Stand, moment: str, _rng: Random) -> None:
    """It waits for the ports and gets them by a kill. Its holds go to another radio, so they end no lease."""
    with _another_daemon(stand, "serial ports") as (_, said):
        stand.wait("the ports to be refused", lambda: "held by another process" in str(said))
        stand.at(moment, partial(stand.strike_daemon, signal.SIGKILL))
        stand.await_end()
        stand.wait("the second daemon to open a port", lambda: "layer_connected" in str(said))
    stand.start_daemon()


@contextmanager
def _another_daemon(stand: Stand, shares: str, *flags: str) -> Iterator[tuple[ForkedDaemon, list[Event]]]:
    bench = stand.bench
    text = bench.config_path.read_text(encoding="utf-8")
    if shares != "config":
        text = text.replace(str(bench.folder / "state"), str(bench.folder / "second-state"))
        text = text.replace('directory = "recording"', 'directory = "second-recording"')
    if shares == "serial ports":
        text = text.replace(bench.config.radio.plans, f"ipc://{bench.folder}/second-plans")
    path = bench.folder / "second.toml"
    path.write_text(text, encoding="utf-8")
    said: list[Event] = []
    second = ForkedDaemon(stand.fork_server, path, said, *flags)
    try:
        yield second, said
    finally:
        second.signal(signal.SIGKILL)
        stand.wait("the second daemon to end", lambda: second.status() is not None)
        stand.log += said
