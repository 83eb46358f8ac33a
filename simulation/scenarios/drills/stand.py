"""A bench with a daemon on it, and the means to strike at a chosen step of a handover."""

import itertools
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Self

import numpy as np

from ....drivers.layers.spec import LayerSpec
from ....drivers.radio.values import Fields
from ....drivers.simulated.board import Change
from ....model import Geometry
from ...channel.multipath import make_multipath_world
from ...channel.paper import make_world
from ...channel.world import World
from ...hardware.multiport import flawed_stack
from ..demo.bench import Bench
from ..demo.log_events import Event
from .inspector import Inspector
from .processes import ForkedDaemon, ForkServer

# Where a fault can strike: in service, or at a step of a handover. "muting" is the wait for a hold to act.
MOMENTS = ("serving", "staging", "muting", "latching", "settling")

# Quick handovers, and a lease that a successor can start within. Slow walkers keep the service feasible.
_CONTROL = {
    "lease_ms": 250,
    "link_timeout_ms": LayerSpec.link_timeout_ms,
    "budget_ms": 30,
    "search_interval_ms": 120,
    "handover_interval_s": 0,
    "min_gain_db": 1,
}
STACKS: dict[str, dict[str, Any]] = {
    "native": {"surface": {"settle_ms": 10}, "control": _CONTROL},
    "mixed": {
        "surface": {"settle_ms": 10, "atoms": (16, 16), "phase_bits": 1},
        "control": _CONTROL | {"budget_ms": 60, "search_interval_ms": 300},
        "layer": [{}, *({"driver": "open-source-ris", "serial_number": number} for number in (2, 3))],
    },
    "measured": {
        "surface": {"settle_ms": 10, "propagation": "passive"},
        "radio": {"estimates": "measured", "bandwidth_hz": 2e6, "channel_convention": "physical"},
        "control": _CONTROL,
        "recorder": {"directory": "recording", "file_mb": 0.2, "max_mb": 100},
    },
}
_USERS = 2
_WARDENS = 1
_RATE_HZ = 25
_ROWS = 8
# Among reflections a channel changes with every step. At 1 cm/s some scenes need measurements at 60 Hz.
_SPEED_M_S = 0.1
_SPEED_IN_MULTIPATH_M_S = 0.002
_PATIENCE_S = 20.0
# Just over poll_ms, within which the daemon finds out that a board has changed.
_POLL_S = 0.06
_SWITCH_INTERVAL_S = 2e-4
# The scenes that everybody is moved through, to bring about handovers.
_WORLDS = 8
# How long they stay in each, so that a search can end in the scene in which it began.
_STAY_S = 1.0


class Stuck(Exception):
    """What a drill waited for did not happen."""


class Crashed(Exception):
    """The daemon ended although nobody told it to."""


class SearchClock:
    """The time that the search for a pattern has had: all that has passed, less its wait for a core.

    The daemon runs the search at a low priority on purpose, and a new worker needs a second of processor
    time to start. Among busy processes that alone can take longer than a drill's patience.
    """

    def __init__(self, waits_s: Callable[[], dict[int, float]]) -> None:
        self._waits_s = waits_s
        self._started_at = time.monotonic()
        self._before_s = waits_s()
        self._since_s: dict[int, float] = {}

    def elapsed_s(self) -> float:
        for pid, waited_s in self._waits_s().items():
            self._since_s[pid] = waited_s - self._before_s.get(pid, 0.0)
        return time.monotonic() - self._started_at - max(self._since_s.values(), default=0.0)


class Stand:
    """What the drills work on. Two may use it at once, each on its own thread.

    log: the events of every daemon that has run here.
    struck: set by each strike, for a second drill to begin on.
    """

    def __init__(self, stack: str = "native", seed: int = 0) -> None:
        self.log: list[Event] = []
        self._armed: dict[str, Callable[[], None]] = {}
        self._latched_at = 0.0
        self._doomed: ForkedDaemon | None = None
        self.struck = threading.Event()
        with ExitStack() as parts:
            # Real boards do not wait for each other, or for the radio, as threads of one interpreter do.
            parts.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            self.bench = bench = parts.enter_context(_bench(stack, seed))
            self.boards = bench.boards
            self.radio = bench.radio
            self.inspector = Inspector(bench)
            for board in self.boards:
                board.on_step = partial(self._board_step, board.spec.layer)
                board.on_change = partial(self._board_change, board.spec.layer)
            self.radio.on_plan.append(self._plan)
            self.fork_server = parts.enter_context(closing(ForkServer(bench.folder)))
            self._worlds = itertools.cycle([self._world(_WORLDS * seed + 1 + n) for n in range(_WORLDS)])
            self.start_daemon()
            self._parts = parts.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._parts.close()

    def start_daemon(self) -> None:
        self.daemon = ForkedDaemon(self.fork_server, self.bench.config_path, self.log)
        self.wait("the daemon to be ready", lambda: self.daemon.ready)

    def strike_daemon(self, number: int) -> None:
        """Send a signal that ends it. That end is no crash."""
        self._doomed = self.daemon
        self.daemon.signal(number)

    def await_end(self) -> int | None:
        self.wait("the daemon to end", lambda: self.daemon.status() is not None)
        return self.daemon.status()

    def wait(self, what: str, condition: Callable[[], object]) -> None:
        if not self.within(_PATIENCE_S, condition):
            raise Stuck(f"waited {_PATIENCE_S:g} s for {what}; the last reason: {self.reason}")

    def within(self, seconds: float, condition: Callable[[], object]) -> bool:
        """Whether the condition came true in time. Only a daemon that was struck may end meanwhile."""
        deadline = time.monotonic() + seconds
        while not condition():
            self.radio.check()
            daemon = self.daemon
            if (status := daemon.status()) is not None and daemon is not self._doomed:
                raise Crashed(f"the daemon ended with status {status}")
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    @property
    def reason(self) -> str:
        return (self.radio.plan or {}).get("reason", "no plan")

    def await_service(self) -> float:
        """When covert streams came on, from a new estimate and on the true pattern, to stay for a poll."""
        served = partial(self._served, time.monotonic())
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            self.wait("covert service", served)
            since = time.monotonic()
            if not self.within(_POLL_S, lambda: not served()):
                return since
        raise Stuck(f"covert service kept breaking off; the last reason: {self.reason}")

    def at(self, moment: str, strike: Callable[[], object]) -> None:
        """Call `strike` at that step of a handover, on the thread that sees the step, and return after it."""
        struck = threading.Event()

        def once() -> None:
            strike()
            struck.set()
            self.struck.set()

        if moment == "serving":
            return once()
        self._armed[moment] = once
        try:
            self.provoke_handover(struck.is_set)
        finally:
            self._armed.clear()

    def provoke_handover(self, done: Callable[[], object] | None = None) -> None:
        """Move everyone, until the pattern is poor enough to be replaced."""
        done = done or partial(self.latched_since, time.monotonic())
        clock = SearchClock(lambda: self.daemon.workers_waits_s())
        while (moved_at := clock.elapsed_s()) < _PATIENCE_S:
            self.radio.world = next(self._worlds)
            while (left_s := moved_at + _STAY_S - clock.elapsed_s()) > 0:
                if self.within(left_s, done):
                    return
        raise Stuck(f"no handover came about; the last reason: {self.reason}")

    def latched_since(self, at: float) -> bool:
        return self._latched_at > at

    def take_log(self) -> list[Event]:
        events = self.log[:]
        del self.log[: len(events)]
        return events

    def _world(self, seed: int) -> World:
        geometry = self.bench.config.geometry()
        if self.bench.config.measured:
            return make_multipath_world(geometry, seed, _USERS, _WARDENS).walking(_SPEED_IN_MULTIPATH_M_S)
        return make_world(geometry, seed, _USERS, _WARDENS, _SPEED_M_S)

    def _served(self, since: float) -> bool:
        plan = self.radio.plan
        if plan is None or not plan["covert"] or not self.radio.covert_on():
            return False
        sent = self.radio.sent.get(plan["csi_seq"])
        fresh = sent is not None and sent.measured_at >= since
        return fresh and np.array_equal(plan["states"], [board.codes for board in self.boards])

    def _reach(self, moment: str) -> None:
        if strike := self._armed.pop(moment, None):
            strike()

    def _board_step(self, layer: int, step: str) -> None:
        if step == "open":
            self.inspector.touched(layer, "opening")
        elif step in ("stage", "latch"):
            self._reach("staging" if step == "stage" else "latching")

    def _board_change(self, layer: int, change: Change) -> None:
        if change.cause != "latch":
            return
        self.inspector.touched(layer, "latch")
        self._latched_at = change.at
        # The last board confirms last. These delays fall after its answer, within the 10 ms of settle_ms.
        if "settling" in self._armed and layer == len(self.boards):
            confirmation_s = 0.004 if self.boards[-1].spec.driver == "native" else 0.012
            threading.Timer(confirmation_s, self._reach, ["settling"]).start()

    def _plan(self, plan: Fields, _received_at: float) -> None:
        if plan["reason"].startswith("handover"):
            self._reach("muting")


def _bench(stack: str, seed: int) -> Bench:
    """Measured channels need no true model, so there the hardware has flaws that the daemon is not told."""
    bench = partial(Bench, STACKS[stack], seed=seed, users=_USERS, wardens=_WARDENS, rate_hz=_RATE_HZ)
    if stack != "measured":
        return bench(speed_m_s=_SPEED_M_S)
    flawed = flawed_stack(Geometry(convention="physical"), seed=seed)
    return bench(speed_m_s=_SPEED_IN_MULTIPATH_M_S, true_stack=flawed, rows=_ROWS)
