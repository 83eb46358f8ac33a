"""The daemon's own control loop on a simulated clock, so that a long run takes little time and no luck.

Only the sockets, the boards and the work beside the loop are stood in for. The clock jumps over every wait,
and charges the loop and the search the processor time that they really take.
"""

import heapq
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count
from random import Random
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from structlog.testing import capture_logs

from ...daemon.config import Config
from ...daemon.loop.controller import Controller
from ...daemon.loop.host import Host
from ...daemon.loop.mailbox import Mailbox
from ...daemon.loop.setup import Setup
from ...daemon.reporting.monitor import Monitor
from ...drivers.layers.events import Confirmed, Connected, LayerEvent, Staged
from ...drivers.radio.inbox import Inbox, Measurement
from ...drivers.radio.measurements import measured_from_fields
from ...drivers.radio.values import Fields
from ...model import Band, Pattern, Stack, States
from ...optimizer.realtime import warm_up
from ...optimizer.worker.runner import LocalRunner
from ...protocol import VERSION
from ...protocol.timing import varied
from ...sdr.rule import Follower
from ..channel.multipath import MultipathWorld
from ..hardware.airing import Airing, CovertStreams, Sent
from ..hardware.pilots import Pilots

# One way over the radio link, and a board's round trip.
_LINK_S, _BOARD_S = 2e-4, 3e-3
_POLL_S = 0.05


class _Clock:
    """Simulated seconds from 0, with calls that wait for their time."""

    def __init__(self) -> None:
        self._base_s, self._cpu_s = 0.0, time.thread_time()
        self._calls: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def now(self) -> float:
        return self._base_s + time.thread_time() - self._cpu_s

    def set(self, now: float) -> None:
        self._base_s, self._cpu_s = now, time.thread_time()

    def call_at(self, at: float, call: Callable[[], object]) -> None:
        heapq.heappush(self._calls, (at, next(self._order), call))

    def pass_time(self, seconds: float, woken: Callable[[], bool] = lambda: False) -> None:
        """Make the calls that fall due, each at its own time and at no cost, until `woken`."""
        began = now = self.now()
        while self._calls and self._calls[0][0] <= (now if woken() else began + seconds):
            at, _, call = heapq.heappop(self._calls)
            self.set(at)
            call()
            now = max(now, at)
        self.set(now if woken() else began + seconds)


@dataclass
class Rehearsal:
    """One run. `world` and `true_stack` may be replaced by the calls given to `run`.

    varies: whether the times of the measurements do, as those of the client and the OFDM radio.
    After it:
    airings: each stretch of covert streams. plans: (time, fields) of every plan that the radio got.
    bands: the balls that each covert plan was certified for, by its seq.
    history: (time, world, true pattern) at every change of either. events: the daemon's log.
    """

    config: Config
    world: MultipathWorld
    true_stack: Stack
    pilots: Pilots
    rate_hz: float
    seed: int = 0
    varies: bool = False
    airings: list[Airing] = field(default_factory=list)
    plans: list[tuple[float, Fields]] = field(default_factory=list)
    bands: dict[int, Band] = field(default_factory=dict)
    history: list[tuple[float, MultipathWorld, Pattern]] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)

    def run(
        self, seconds: float, changes: dict[float, Callable[["Rehearsal"], object]] | None = None
    ) -> None:
        warm_up()
        clock, setup = _Clock(), Setup.of(self.config)
        surroundings = _Surroundings(self, clock)
        for at, change in (changes or {}).items():
            clock.call_at(at, lambda change=change: (change(self), surroundings.note_truth()))
        with ExitStack() as stack:
            logged = stack.enter_context(capture_logs())
            host = _Host(clock, surroundings.mailbox)
            self.monitor = Monitor(self.config, None, host)
            both = cast(Any, surroundings)
            self.controller = Controller(setup, both, both, surroundings.mailbox, self.monitor, 0.0, host)

            def note(now: float) -> None:
                self.events += [{**event, "at": now} for event in logged]
                logged.clear()
                if (plan := self.monitor.plan) is not None and plan.covert:
                    self.bands[self.controller.safety.seq] = plan.band

            self.controller.run(lambda: clock.now() >= seconds, note)
            clock.pass_time(2 * _LINK_S)

    def truth_at(self, at: float) -> tuple[MultipathWorld, Pattern]:
        return next((world, pattern) for since, world, pattern in reversed(self.history) if since <= at)


class _Mailbox(Mailbox):
    """While `held` is a list, posts gather there."""

    def __init__(self) -> None:
        self.fd, self.woken = -1, False
        self.held: list[Callable[[], object]] | None = None
        self._due: list[Callable[[], object]] = []

    def post(self, call: Callable[[], object]) -> None:
        (self._due if self.held is None else self.held).append(call)
        self.woken = self.woken or self.held is None

    def deliver(self) -> None:
        due, self._due, self.woken = self._due, [], False
        for call in due:
            call()


class _Background:
    """Runs a job at once, as if on the other core, and lets its results out once its time is over."""

    def __init__(self, clock: _Clock, mailbox: _Mailbox) -> None:
        self._clock, self._mailbox, self._busy_until = clock, mailbox, -math.inf

    @property
    def idle(self) -> bool:
        return self._clock.now() >= self._busy_until

    @property
    def waiting(self) -> int:
        return int(not self.idle)

    def submit(self, job: Callable[[], object]) -> None:
        began = self._clock.now()
        posted = self._mailbox.held = []
        job()
        self._mailbox.held = None
        self._busy_until = max(self._busy_until, began) + self._clock.now() - began
        self._clock.set(began)
        for call in posted:
            self._clock.call_at(self._busy_until, lambda call=call: self._mailbox.post(call))


class _Host(Host):
    def __init__(self, clock: _Clock, mailbox: _Mailbox) -> None:
        self.clock = SimpleNamespace(monotonic=clock.now, time=clock.now, sleep=clock.pass_time)  # type: ignore
        self._parts = clock, mailbox

    def background(self, name: str) -> Any:
        return _Background(*self._parts)

    def runner(self, niceness: int) -> LocalRunner:
        return LocalRunner()


class _Surroundings:
    """The radio as a `RadioLink` shows it, and the boards as a `LayerBank` does."""

    def __init__(self, rehearsal: Rehearsal, clock: _Clock) -> None:
        self.mailbox, self.format = _Mailbox(), rehearsal.config.estimate_format()
        self._rehearsal, self._clock = rehearsal, clock
        self._rng, self._streams = (
            np.random.default_rng(rehearsal.seed),
            CovertStreams(Follower(first_seq=0, can_embed=True)),
        )
        self._timing_rng, self._measure_at = Random(rehearsal.seed), 0.0
        self._sent: dict[int, Sent] = {}
        self._messages: list[Fields] = []
        self._acks: list[int] = []
        self._events: list[LayerEvent] = []
        self._layers = range(1, rehearsal.true_stack.shape[0] + 1)
        self._states = self._staged = np.zeros(rehearsal.true_stack.shape, np.uint16)
        self._ticket = 0
        self.note_truth()
        clock.call_at(0.0, lambda: self._measure(0))
        clock.call_at(0.0, self._poll)

    def note_truth(self) -> None:
        rehearsal = self._rehearsal
        at = self._clock.now() if rehearsal.history else -math.inf
        rehearsal.history.append((at, rehearsal.world, rehearsal.true_stack.pattern(self._states)))

    # The radio

    def wait(self, timeout_s: float, _wake_fd: int) -> None:
        self._clock.pass_time(max(timeout_s, 1e-3), self._woken)

    def drain(self, _max_age_s: float, current: Callable[[int | None], bool]) -> Inbox:
        self._clock.pass_time(0.0)
        inbox = Inbox(acks=self._acks, reads_lease=True)
        of_pattern = [fields for fields in self._messages if current(fields["pattern_id"])]
        inbox.other_pattern = len(self._messages) - len(of_pattern)
        self._messages, self._acks = [], []
        for fields in of_pattern[-1:]:
            measured = measured_from_fields(fields, self.format)
            times = fields["time"], self._clock.now()
            inbox.measurement = Measurement(fields["seq"], measured, *times, fields, fields["pattern_id"])
        return inbox

    def discard(self) -> int:
        dropped, self._messages = len(self._messages), []
        return dropped

    def publish(self, fields: Fields) -> None:
        plan = {"v": VERSION, **fields}
        self._clock.call_at(self._clock.now() + _LINK_S, lambda: self._follow(plan))

    def _woken(self) -> bool:
        return bool(self._messages or self._acks or self._events or self.mailbox.woken)

    def _measure(self, seq: int) -> None:
        rehearsal, now = self._rehearsal, self._clock.now()
        fields = rehearsal.pilots.measure(*rehearsal.history[-1][1:], now, self._rng)
        fields |= self._streams.follower.begin(now, now)._asdict()
        self._sent[seq] = Sent(now, now, {}, rehearsal.world)
        self._clock.call_at(now + _LINK_S, lambda: self._messages.append(fields))
        interval_s = 1 / rehearsal.rate_hz
        if rehearsal.varies:
            interval_s = varied(interval_s, rehearsal.world.geometry.wavelength_m, self._timing_rng)
        self._measure_at += interval_s
        self._clock.call_at(self._measure_at, lambda: self._measure(seq + 1))

    def _follow(self, plan: Fields) -> None:
        now, rehearsal = self._clock.now(), self._rehearsal
        if not rehearsal.plans or rehearsal.plans[-1][1]["seq"] != plan["seq"]:
            rehearsal.plans.append((now, plan))
        if ended := self._streams.follow(plan, self._sent.get(plan["csi_seq"]), now):
            rehearsal.airings.append(ended)
        self._clock.call_at(now + _LINK_S, lambda: self._acks.append(plan["seq"]))

    # The boards

    def connect(self, layer: int) -> None:
        self._answer([Connected(layer, "rehearsed")])

    def stage(self, ticket: int, codes: States) -> None:
        self._staged = codes
        self._answer([Staged(layer, ticket) for layer in self._layers])

    def latch(self, ticket: int) -> None:
        self._states, self._ticket, now = self._staged, ticket, self._clock.now()
        self.note_truth()
        self._clock.set(now)
        self._confirm()

    def events(self) -> list[LayerEvent]:
        self._clock.pass_time(0.0)
        events, self._events = self._events, []
        return events

    def _poll(self) -> None:
        if self._ticket:
            self._confirm()
        self._clock.call_at(self._clock.now() + _POLL_S, self._poll)

    def _confirm(self) -> None:
        now = self._clock.now()
        self._answer([Confirmed(layer, self._ticket, now, now + _BOARD_S) for layer in self._layers])

    def _answer(self, events: list[Any]) -> None:
        self._clock.call_at(self._clock.now() + _BOARD_S, lambda: self._events.extend(events))
