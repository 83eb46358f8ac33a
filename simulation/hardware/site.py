"""Everything beyond the radio's converters: the air, the stack as it is latched, and the users' receivers."""

import random
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from ...model import Pattern
from ...protocol.clock import Clock
from ...sdr.arrays import Complex
from ...sdr.ofdm.front_end import LATE, BurstFault, Slot
from ...sdr.ofdm.links import SOCKETS, Links
from ...sdr.ofdm.receiver import Reception
from ...sdr.ofdm.user import User
from ...sdr.settings import Settings
from .air import Air


class Aired(NamedTuple):
    """A burst that began at the monotonic time `at`, with each user's reception and the wardens' samples.

    pattern: the one latched then, which all its samples pass through. last_pattern: the one at its end.
    listeners: the stronger wardens' samples, by name.
    """

    at: float
    pattern: Pattern
    last_pattern: Pattern
    receptions: list[Reception | None]
    wardens: Complex
    listeners: dict[str, Complex]


class SampledSite:
    """The air with the users who listen to it.

    latched: gives the true stack's pattern at a monotonic time. last: the latest burst.
    elsewhere: encloses the air's and the users' work, which takes none of the radio's time.
    lost_share: set it to keep so many of the frames from each receiver, at random.
    """

    def __init__(
        self,
        settings: Settings,
        air: Air,
        latched: Callable[[float], Pattern],
        links: Links = SOCKETS,
        elsewhere: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self.air = air
        self.users = [User(settings, name, links) for name in settings.users]
        self._reference_receivers = [User(settings, name, links) for name in settings.stand_ins]
        air.reference_receivers = bool(self._reference_receivers)
        self.last: Aired | None = None
        self.lost_share = 0.0
        self._losses = random.Random(0)
        self._latched = latched
        self._clock = links.clock
        self._elsewhere = elsewhere

    def carry(self, burst: Complex, at: float, listen: int) -> Complex:
        """Wait until a burst from `at` on is over, hand it to the users, and return what the radar heard."""
        end = at + burst.shape[1] / self.air.hardware.sample_rate_hz
        self._clock.sleep(max(end - self._clock.monotonic(), 0))
        with self._elsewhere():
            return self._carry(burst, at, end, listen)

    def _carry(self, burst: Complex, at: float, end: float, listen: int) -> Complex:
        last_pattern = self._latched(end)
        pattern = self._latched(at)
        heard = self.air.carry(burst, pattern, at, listen)
        receivers = zip(self.users + self._reference_receivers, heard.users, strict=True)
        found = [[] if self._losses.random() < self.lost_share else each.feed(x) for each, x in receivers]
        receptions = [each[-1] if each else None for each in found[: len(self.users)]]
        self.last = Aired(at, pattern, last_pattern, receptions, heard.wardens, heard.listeners)
        return heard.radar

    def close(self) -> None:
        for user in self.users + self._reference_receivers:
            user.close()


class SimulatedFrontEnd:
    """A device whose clock is the host's."""

    def __init__(self, site: SampledSite, lead_s: float, clock: Clock = time) -> None:
        self._clock = clock
        self._site = site
        self._lead_s = lead_s

    def schedule(self) -> Slot:
        at = self._clock.monotonic() + self._lead_s
        return Slot(round(at * 1e9), at)

    def exchange(self, burst: Complex, slot: Slot, listen: int) -> Complex:
        if self._clock.monotonic() > slot.latest_start:
            raise BurstFault(*LATE)
        return self._site.carry(burst, slot.latest_start, listen)
