"""What the samples show of a plan's promises. Only frames that a covert plan permitted are judged."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...model import Service, ideal_stack
from ...sdr.ofdm.frame import FrameFormat
from ...sdr.ofdm.radio import SentFrame
from ...wording import counted
from ..hardware.airing import Airing, Sent
from ..hardware.budget import BudgetPilots
from ..hardware.site import Aired, SampledSite
from . import truth
from .airings import Judge, Moment
from .listening import HeardFrame, Listening, capture

# A figure from samples contradicts its certificate when it is so many standard errors short.
_STANDARD_ERRORS = 4.0
# With fewer frames than this, the standard error is itself too uncertain.
_ENOUGH_FRAMES = 20
_BROKEN = {
    "pattern": "met another pattern than the plan's",
    "power": "exceeded a limit on the power",
    "dep": "broke a DEP bound in the true channel",
    "rate": "broke a rate in the true channel",
}


class Statistic(NamedTuple):
    """A figure from samples, with its standard error."""

    value: float
    error: float

    def falls_short_of(self, certified: float) -> bool:
        return not self.value + _STANDARD_ERRORS * self.error >= certified


@dataclass
class UserTally:
    """One entry for each frame with a stream: the means over its subcarriers, and what was certified.

    promised: the certified rate, but under embedded streams no more than `min_rate`.
    """

    sinrs: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    certified: list[float] = field(default_factory=list)
    promised: list[float] = field(default_factory=list)
    frames_missed: int = 0

    @property
    def rate(self) -> Statistic:
        return Statistic(float(np.mean(self.rates)), float(np.std(self.rates)) / math.sqrt(len(self.rates)))


@dataclass
class WardenTally:
    """The radiometer's reading in each frame, and the lowest DEP bound, as certified and as it truly was."""

    on: list[float] = field(default_factory=list)
    off: list[float] = field(default_factory=list)
    certified: float = math.inf
    true: float = math.inf

    @property
    def errors(self) -> Statistic:
        """False alarms plus misses. The warden knows how many frames have streams, and picks the loudest."""
        threshold = np.sort(self.on + self.off)[len(self.off) - 1]
        errors = np.mean(np.array(self.off) > threshold) + np.mean(np.array(self.on) <= threshold)
        # A share of n trials has a variance of at most 1/(4n).
        return Statistic(float(errors), math.sqrt(0.25 / len(self.on) + 0.25 / len(self.off)))


class FrameJudge:
    """Keeps a tally for each user and each warden.

    promises: the judge of every plan on the true channels, to whose findings the samples' are added.
    listening: the stronger wardens, if the air has `listeners` on. Streams must then go on and off at random.
    """

    def __init__(self, site: SampledSite, frame: FrameFormat, service: Service) -> None:
        self._site = site
        self._frame = frame
        self._service = service
        self.users = [UserTally() for _ in site.users]
        self.wardens = [WardenTally() for _ in range(site.air.world.wardens)]
        pilots = BudgetPilots.of(site.air, frame)
        self.promises = Judge(ideal_stack(site.air.world.geometry), (), service, pilots=pilots)
        self.listening = Listening(site.air, frame)
        self._embedded = False
        self._unpaired: dict[bool, HeardFrame] = {}

    def judge(self, sent: SentFrame, aired: Aired) -> None:
        if sent.has_streams:
            self._judge_users(sent, aired)
            self._judge_promises(sent, aired)
        self._judge_wardens(sent, aired)
        if aired.listeners:
            self._pair(HeardFrame(sent.plan, aired), sent.has_streams)
        self._embedded |= truth.is_embedded(sent.plan)

    def breaches(self, wardens_limited: bool = True) -> list[str]:
        """The promises that were broken. Each warden must have heard frames with streams and without."""
        # A hundred frames show only a gross leak. The true channels show any.
        broken = Counter(violation.kind for violation in self.promises.violations)
        found = [f"{counted(count, 'frame')} {_BROKEN[kind]}" for kind, count in broken.items()]
        for k, user in enumerate(self.users, 1):
            if not user.rates:
                found.append(f"user {k} found none of its frames")
            elif len(user.rates) > _ENOUGH_FRAMES and user.rate.falls_short_of(float(np.mean(user.promised))):
                found.append(f"user {k} got less than the certified rate")
        for q, warden in enumerate(self.wardens if wardens_limited else (), 1):
            if warden.errors.falls_short_of(warden.certified):
                found.append(f"warden {q} did better than the certified DEP")
        return found + (self._breaches_of_embedding() if self._embedded else [])

    def _breaches_of_embedding(self) -> list[str]:
        """Only embedded streams promise anything about the stronger wardens."""
        successful = dict.fromkeys(score.listener for score in self.listening.scores() if score.detects)
        return [f"a stronger warden detected the streams ({name})" for name in successful]

    def _judge_promises(self, sent: SentFrame, aired: Aired) -> None:
        world, end = self._site.air.world, aired.at + self._frame.samples / self._frame.sample_rate_hz
        airing = Airing(aired.at, end, sent.plan, Sent(aired.at, aired.at, {}, world))
        moments = [Moment(aired.at, world, aired.pattern), Moment(end, world, aired.last_pattern)]
        deps = np.min([ruling.deps for ruling in self.promises.rule_on(airing, moments)], axis=0)
        for tally, dep in zip(self.wardens, deps.tolist(), strict=True):
            tally.true = min(tally.true, dep)

    def _judge_users(self, sent: SentFrame, aired: Aired) -> None:
        certified = sent.plan["certificate"]["rate"]
        promised = (
            truth.promised_rates(sent.plan, self._service) if truth.is_embedded(sent.plan) else certified
        )
        for k, tally in enumerate(self.users):
            reception = aired.receptions[k]
            if reception is None or sent.packets[k] is None:
                tally.frames_missed += 1
                continue
            sinrs = reception.sinr(sent.streams[k])
            tally.sinrs.append(float(sinrs.mean()))
            tally.rates.append(float(np.log2(1 + sinrs).mean()))
            tally.certified.append(certified[k])
            tally.promised.append(float(promised[k]))

    def _judge_wardens(self, sent: SentFrame, aired: Aired) -> None:
        """The paper's wardens have one antenna, so their likelihood ratio is a weighted radiometer."""
        air = self._site.air
        channels = air.channels(aired.pattern, aired.at, self._frame.offsets_hz)[0][:, air.world.users :]
        planned = truth.hypotheses(sent.plan)
        for q, tally in enumerate(self.wardens):
            heard = capture(air, self._frame, planned, channels[:, q : q + 1], aired.wardens[q : q + 1])
            reading = heard.expected.likelihood_ratio(heard.surplus)
            (tally.on if sent.has_streams else tally.off).append(reading)
            tally.certified = min(tally.certified, sent.plan["certificate"]["dep"][q])

    def _pair(self, heard: HeardFrame, streams_on: bool) -> None:
        """A frame is compared with the one before, if that is of the other kind and is not yet in a pair."""
        if (other := self._unpaired.pop(not streams_on, None)) is None:
            self._unpaired[streams_on] = heard
        else:
            self.listening.compare(*((heard, other) if streams_on else (other, heard)))
