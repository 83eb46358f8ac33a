"""The radio at the level of channels: it measures a world and follows plans, on any clock and any link."""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from random import Random
from typing import NamedTuple

import numpy as np

from ...drivers.radio.values import Fields
from ...model import Pattern, RunError
from ...protocol import VERSION
from ...protocol.clock import Clock
from ...protocol.timing import varied
from ...sdr.client import RadioClient
from ...sdr.rule import Follower
from ...sdr.wire import pack
from ..channel.world import World
from .airing import Airing, CovertStreams, Sent
from .pilots import Pilots

_ESTIMATES_KEPT = 2048
_LATENCIES_KEPT = 2**18
_TURN_S = 0.02
# Room in the send queue, so that all of a flood reaches the daemon.
_QUEUE_LENGTH = 100_000


class Timing(NamedTuple):
    """How a radio departs from measuring on a steady beat and sending at once.

    varies: whether its intervals do, as those of the client and the OFDM radio.
    delay_s: from the start of a measurement to its message.
    new_pattern_s: the intervals to the first measurements of a pattern, from the news of its latch.
    """

    varies: bool = False
    delay_s: float = 0.0
    new_pattern_s: tuple[float, ...] = ()


STEADY = Timing()


class ChannelRadio:
    """Whoever runs it calls `turn`. connect: opens the link to the daemon, for a follower.

    Hooks:
        on_estimate: each gets an estimate's fields before they go out, and may change them.
        on_plan: each gets (fields, received_at) for every copy of every plan, and may return a reply.
        on_airing: each gets every stretch of covert streams once it has ended.
    Faults: `acknowledge` off; `deaf`, which drops plans; `silent`, which sends no estimates;
        `clock_offset_s`; `can_embed` off, as in a radio that knows only the additive scheme.
    pilots, latched: how it measures, and what the true stack holds now. With none, it estimates per atom.
    sent: the latest estimates by seq. latencies_s: from sending an estimate to its first plan.
    """

    def __init__(
        self,
        connect: Callable[[Follower], RadioClient],
        clock: Clock,
        world: World,
        rate_hz: float,
        csi_error: float = 1e-3,
        seed: int = 0,
        pilots: Pilots | None = None,
        latched: Callable[[], Pattern] | None = None,
        timing: Timing = STEADY,
    ) -> None:
        self.pilots = pilots
        self.world = world
        self.rate_hz = rate_hz
        self.csi_error = csi_error
        self.on_estimate: list[Callable[[Fields], None]] = []
        self.on_plan: list[Callable[[Fields, float], Fields | None]] = []
        self.on_airing: list[Callable[[Airing], None]] = []
        self.acknowledge = True
        self.deaf = False
        self.silent = False
        self.clock_offset_s = 0.0
        self.can_embed = True
        self.sent: dict[int, Sent] = {}
        self.estimates = 0
        self.latencies_s: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._connect, self._clock, self._latched, self._timing = connect, clock, latched, timing
        self._rng, self._timing_rng = np.random.default_rng(seed), Random(seed)
        self._measure_at = clock.monotonic()
        self._intervals_s: list[float] = []
        self._unsent: deque[tuple[float, Fields | bytes]] = deque()
        self._open()

    @property
    def plan(self) -> Fields | None:
        """The newest plan that was acted on."""
        return self._streams.plan

    @property
    def due_at(self) -> float:
        """When it next has something to do, unless a plan comes."""
        return min(self._measure_at, self._unsent[0][0]) if self._unsent else self._measure_at

    def turn(self, wait_s: float = 0.0) -> None:
        """Wait at most so long for plans, and do what is due."""
        self._receive(self._client.receive(wait_s))
        now = self._clock.monotonic()
        self._ended(self._streams.expire(now))
        if now >= self._measure_at:
            self._measure_at = max(self._measure_at + self._next_interval_s(), now)
            if not self.silent and (message := self._measure()) is not None:
                self._unsent.append((now + self._timing.delay_s, message))
        while self._unsent and self._unsent[0][0] <= now:
            self._send(self._unsent.popleft()[1])

    def close(self) -> None:
        self._go_off_air()

    def _open(self) -> None:
        self._streams = CovertStreams()
        self._client = self._connect(self._streams.follower)
        self._answered = -1

    def _go_off_air(self) -> None:
        self._ended(self._streams.mute(self._clock.monotonic()))
        self._client.close()

    def _next_interval_s(self) -> float:
        interval_s = self._intervals_s.pop(0) if self._intervals_s else 1 / self.rate_hz
        if self._timing.varies:
            return varied(interval_s, self.world.geometry.wavelength_m, self._timing_rng)
        return interval_s

    def _measure(self) -> Fields | bytes | None:
        now = self._clock.monotonic()
        world = self.world
        self._client.follower.can_embed = self.can_embed
        stamp = self._client.follower.begin(now, self._clock.time() + self.clock_offset_s)
        if self.pilots is None:
            fields = stamp.message("csi", world.measure(now, self.csi_error, self._rng))
        else:
            assert self._latched is not None
            if not (arrays := self.pilots.measure(world, self._latched(), now, self._rng)):
                return None
            fields = stamp.message("measurement", arrays)
        for hook in self.on_estimate:
            hook(fields)
        message = self._encoded(fields)
        self.sent[stamp.seq] = Sent(now, self._clock.monotonic() + self._timing.delay_s, fields, world)
        self.sent.pop(stamp.seq - _ESTIMATES_KEPT, None)
        self.estimates += 1
        return message

    def _encoded(self, fields: Fields) -> Fields | bytes:
        return fields

    def _receive(self, plans: list[Fields]) -> None:
        """The hooks see every plan, but only the newest can turn covert streams on.

        While they are on, plans that came together are gone through in order, so that a hold is
        compared with the plan whose artificial noise it keeps.
        """
        received_at = self._clock.monotonic()
        for index, plan in enumerate(plans, 1):
            if not self.deaf and (index == len(plans) or self._streams.airing is not None):
                self._follow(plan)
        for plan in plans:
            sent = self.sent.get(plan.get("csi_seq", -1))
            if sent is not None and plan["csi_seq"] > self._answered:
                self._answered = plan["csi_seq"]
                self.latencies_s.append(received_at - sent.sent_at)
            for hook in self.on_plan:
                if (reply := hook(plan, received_at)) is not None:
                    self._send(reply)

    def _follow(self, plan: Fields) -> None:
        now, pattern_id = self._clock.monotonic(), self._client.pattern_id
        ended = self._streams.follow(plan, self.sent.get(plan.get("csi_seq", -1)), now)
        if self._timing.new_pattern_s and self._client.pattern_id not in (None, pattern_id):
            first_s, *self._intervals_s = self._timing.new_pattern_s
            self._measure_at = now + first_s
        if self.acknowledge:
            self._client.acknowledge()
        self._ended(ended)

    def _ended(self, airing: Airing | None) -> None:
        if airing is not None:
            for hook in self.on_airing:
                hook(airing)

    def _send(self, message: Fields | bytes) -> None:
        self._client.send(message if isinstance(message, bytes) else {"v": VERSION, **message})


class SimulatedRadio(ChannelRadio):
    """That radio in real time, on a thread of its own. It binds a PUB at `csi` and connects a SUB to `plans`.

    Any thread may use it and set its attributes. Its further faults are `restart`, `flood` and `jump`.
    """

    def __init__(
        self,
        csi: str,
        plans: str,
        world: World,
        rate_hz: float = 50.0,
        csi_error: float = 1e-3,
        seed: int = 0,
        pilots: Pilots | None = None,
        latched: Callable[[], Pattern] | None = None,
    ) -> None:
        def connect(follower: Follower) -> RadioClient:
            return RadioClient(csi, plans, follower=follower, queue=_QUEUE_LENGTH)

        super().__init__(connect, time, world, rate_hz, csi_error, seed, pilots, latched)
        self.csi = csi
        self.plans = plans
        self._orders: deque[Callable[[], None]] = deque()
        self._closing = threading.Event()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="radio", daemon=True)
        self._thread.start()

    def covert_on(self) -> bool:
        """Whether covert streams are on air now. Raises what has ended the radio's thread, if anything."""
        self.check()
        airing = self._streams.airing
        return airing is not None and time.monotonic() < airing.end

    def check(self) -> None:
        if self._failure is not None:
            raise RunError(f"the simulated radio failed: {self._failure!r}") from self._failure

    def send(self, message: Fields | bytes) -> None:
        """Put any message on the estimate socket."""
        self._orders.append(partial(self._send, message))

    def restart(self, down_s: float = 0.0) -> None:
        """Go off air, close the sockets, forget everything, and come back counting from 0."""
        self._orders.append(partial(self._restart, down_s))

    def flood(self, count: int, junk: bool = True) -> None:
        """Send `count` copies of a fresh estimate at once, every other one cut short if `junk`."""
        self._orders.append(partial(self._flood, count, junk))

    def jump(self, seed: int | None = None) -> None:
        """Put everyone somewhere else. Plans are judged in the world that their estimate came from."""
        old = self.world
        assert old.draw is not None, "only a world that was drawn at random can be drawn again"
        seed = int(self._rng.integers(2**31)) if seed is None else seed
        drawn = old.draw(old.geometry, seed, old.users, old.wardens)
        self.world = drawn.walking(0.0).walking(old.speed_m_s, time.monotonic())

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _encoded(self, fields: Fields) -> bytes:
        return pack(fields)

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                self.turn(min(self.due_at - time.monotonic(), _TURN_S))
                while self._orders:
                    self._orders.popleft()()
        except BaseException as error:
            self._failure = error
        finally:
            self._go_off_air()

    def _restart(self, down_s: float) -> None:
        self._go_off_air()
        self._streams = CovertStreams()
        self.sent = {}
        self._closing.wait(down_s)
        self._open()

    def _flood(self, count: int, junk: bool) -> None:
        frame = self._measure()
        assert isinstance(frame, bytes)
        for index in range(count):
            self._send(frame[: index % len(frame)] if junk and index % 2 else frame)
