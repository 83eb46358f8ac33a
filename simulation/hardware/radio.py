"""A radio on real sockets that measures a simulated world, follows plans, and can be made to misbehave."""

import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from ...drivers.radio.values import Fields
from ...model import Pattern, RunError
from ...protocol import VERSION
from ...sdr.client import RadioClient
from ...sdr.wire import pack
from ..channel.multipath import MultipathWorld, make_multipath_world
from ..channel.world import World, make_world
from .airing import Airing, CovertStreams, Sent
from .pilots import Pilots

_ESTIMATES_KEPT = 2048
_LATENCIES_KEPT = 2**18
_TURN_S = 0.02
# Room in the send queue, so that all of a flood reaches the daemon.
_QUEUE_LENGTH = 100_000


class SimulatedRadio:
    """Binds a PUB at `csi` and connects a SUB to `plans`. Any thread may use it and set its attributes.

    Hooks, which run on the radio's thread:
        on_estimate: each gets an estimate's fields before they go out, and may change them.
        on_plan: each gets (fields, received_at) for every copy of every plan, and may return a reply.
        on_airing: each gets every stretch of covert streams once it has ended.
    Faults: `acknowledge` off; `deaf`, which drops plans; `silent`, which sends no estimates;
        `clock_offset_s`; `can_embed` off, as in a radio that knows only the additive scheme;
        and the methods restart, flood and jump.
    pilots, latched: for a multipath world, how it is measured and what the true stack holds now.
    sent: the latest estimates by seq. latencies_s: from sending an estimate to its first plan.
    """

    def __init__(
        self,
        csi: str,
        plans: str,
        world: World | MultipathWorld,
        rate_hz: float = 50.0,
        csi_error: float = 1e-3,
        seed: int = 0,
        pilots: Pilots | None = None,
        latched: Callable[[], Pattern] | None = None,
    ) -> None:
        self.pilots = pilots
        self._latched = latched
        self.csi = csi
        self.plans = plans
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
        self._rng = np.random.default_rng(seed)
        self._orders: deque[Callable[[], None]] = deque()
        self._closing = threading.Event()
        self._failure: BaseException | None = None
        self._open()
        self._thread = threading.Thread(target=self._run, name="radio", daemon=True)
        self._thread.start()

    @property
    def plan(self) -> Fields | None:
        """The newest plan that was acted on."""
        return self._streams.plan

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
        self._orders.append(lambda: self._send(message))

    def restart(self, down_s: float = 0.0) -> None:
        """Go off air, close the sockets, forget everything, and come back counting from 0."""
        self._orders.append(lambda: self._restart(down_s))

    def flood(self, count: int, junk: bool = True) -> None:
        """Send `count` copies of a fresh estimate at once, every other one cut short if `junk`."""
        self._orders.append(lambda: self._flood(count, junk))

    def jump(self, seed: int | None = None) -> None:
        """Put everyone somewhere else. Plans are judged in the world that their estimate came from."""
        old = self.world
        seed = int(self._rng.integers(2**31)) if seed is None else seed
        if isinstance(old, MultipathWorld):
            drawn = make_multipath_world(old.geometry, seed, old.users, old.wardens)
            self.world = drawn.walking(old.speed_m_s, time.monotonic())
        else:
            self.world = make_world(
                old.geometry, seed, old.users, old.wardens, old.speed_m_s, time.monotonic()
            )

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _open(self) -> None:
        self._streams = CovertStreams()
        self._client = RadioClient(self.csi, self.plans, follower=self._streams.follower, queue=_QUEUE_LENGTH)
        self._answered = -1

    def _run(self) -> None:
        try:
            due = time.monotonic()
            while not self._closing.is_set():
                due = self._turn(due)
        except BaseException as error:
            self._failure = error
        finally:
            self._client.close()
            self._ended(self._streams.mute(time.monotonic()))

    def _turn(self, due: float) -> float:
        """Do what is waiting, and return when the next estimate is due."""
        self._receive(self._client.receive(min(due - time.monotonic(), _TURN_S)))
        self._ended(self._streams.expire(time.monotonic()))
        while self._orders:
            self._orders.popleft()()
        if (now := time.monotonic()) < due:
            return due
        if not self.silent:
            self._send(self._measure())
        return max(due + 1 / self.rate_hz, now)

    def _measure(self) -> bytes:
        now = time.monotonic()
        world = self.world
        self._client.follower.can_embed = self.can_embed
        stamp = self._client.follower.begin(now, time.time() + self.clock_offset_s)
        if isinstance(world, MultipathWorld):
            assert self.pilots is not None and self._latched is not None
            fields = stamp.message("measurement", self.pilots.measure(world, self._latched(), now, self._rng))
        else:
            fields = stamp.message("csi", world.measure(now, self.csi_error, self._rng))
        for hook in self.on_estimate:
            hook(fields)
        frame = pack(fields)
        self.sent[stamp.seq] = Sent(now, time.monotonic(), fields, world)
        self.sent.pop(stamp.seq - _ESTIMATES_KEPT, None)
        self.estimates += 1
        return frame

    def _receive(self, plans: list[Fields]) -> None:
        """The hooks see every plan, but only the newest can turn covert streams on.

        While they are on, plans that came together are gone through in order, so that a hold is
        compared with the plan whose mask it keeps.
        """
        received_at = time.monotonic()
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
        ended = self._streams.follow(plan, self.sent.get(plan.get("csi_seq", -1)), time.monotonic())
        if self.acknowledge:
            self._client.acknowledge()
        self._ended(ended)

    def _ended(self, airing: Airing | None) -> None:
        if airing is not None:
            for hook in self.on_airing:
                hook(airing)

    def _send(self, message: Fields | bytes) -> None:
        self._client.send(message if isinstance(message, bytes) else {"v": VERSION, **message})

    def _restart(self, down_s: float) -> None:
        self._ended(self._streams.mute(time.monotonic()))
        self._client.close()
        self._streams = CovertStreams()
        self.sent = {}
        self._closing.wait(down_s)
        self._open()

    def _flood(self, count: int, junk: bool) -> None:
        frame = self._measure()
        for index in range(count):
            self._send(frame[: index % len(frame)] if junk and index % 2 else frame)
