"""How fast the measured channels move, and so how long a plan may last. Time is an argument.

The speed of each channel comes from its distance to earlier measurements under the same pattern. So a
covert plan takes at least two of them, and two more after any change that the speed did not foretell.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from .distances import BEYOND_DOUBT, change_between
from .forecast import longest_step_s
from .links import Layout, Links, Parties
from .motion import Motion, Timing

# A plan lives at least this many times as long as it takes for the next plan to arrive.
_OVERLAP = 1.25
# The highest speed seen, and the widening after a miss, fade by 1/e in this many lives.
_MEMORY_LIVES = 20.0
_WIDENING_PER_MISS = 1.5
_MOST_WIDENING = 5.0
# No plan could bear a ball that holds a jump by this share of the norm.
_JUMP = 0.5
# A gap of this many intervals between two measurements means that one was passed over.
_PASSED_OVER = 1.5
# Two readings of one time stamp can differ by this much once they are on our clock.
_SAME_INSTANT_S = 2e-4
# With each measurement that is not solved for, the latency is taken to be this much of what it was.
_LATENCY_FADING = 0.9
_KEPT_MEASUREMENTS = 64


class Waiting(NamedTuple):
    """The wait for the next plan: this `quantile` of the last `kept` intervals, and of the latencies."""

    kept: int
    quantile: float


# A longer life widens the balls. Where that can cost service, a plan outlasts only the usual wait.
USUAL = Waiting(kept=8, quantile=0.75)
PATIENT = Waiting(kept=64, quantile=1.0)


class Outlook(NamedTuple):
    """What the measurements so far say about the next plan.

    known: whether the speeds are. If not, `fastest`, `speed` and `drift` are as the last outlook had them.
    change: what has suddenly changed, if that is why.
    widening: the factor on all radii for recent misses.
    fastest: the party that moves most. speed: by what share of its norm per second.
    drift: the largest share of its norm by which a channel may leave its ball's centre during `life_s`.
    forecast: whether those centres rest on a forecast.
    behind: a solve that failed has kept the daemon from the measurements before this one. Solving for it
        would fail too, as the gap widens its balls, and would keep the daemon from the next.
    """

    known: bool
    change: str
    life_s: float
    widening: float
    fastest: str
    speed: float
    drift: float
    forecast: bool = False
    behind: bool = False


class Drift:
    """latency_s: the usual time from the start of a measurement to its plan.
    travel: how far the fastest channel has surely moved in all, as a share of its norm.
    """

    def __init__(self, waiting: Waiting = USUAL) -> None:
        self._quantile = waiting.quantile
        self.latency_s = self.travel = 0.0
        self._history: deque[tuple[float, Parties]] = deque(maxlen=_KEPT_MEASUREMENTS)
        self._intervals: deque[float] = deque(maxlen=waiting.kept)
        self._latencies: deque[float] = deque(maxlen=waiting.kept)
        self._shape: tuple[int, Layout] | None = None
        self._motion: Motion | None = None
        self._outlook = Outlook(False, "", math.inf, 1.0, "", 0.0, 0.0)
        self._forecast = False
        self._widening = 1.0
        self._failed = self._unanswered = False
        self._pace = 0.0
        self._paced_at = math.inf

    @property
    def last(self) -> Parties | None:
        """The last measurement under the present pattern."""
        return self._history[-1][1] if self._history else None

    @property
    def interval_s(self) -> float:
        return self._expected(self._intervals)

    def ahead(self) -> tuple[Links, Real]:
        """The centres of the last measurement's balls, and (F, P) how far the channels may drift from them.

        The next measurement overwrites both.
        """
        assert self._motion is not None
        return self._motion.centres if self._forecast else self._history[-1][1].links, self._motion.drifts

    def new_pattern(self) -> None:
        if self._history and self._motion is not None:
            self._motion.new_pattern()
        self._history.clear()

    def answered(self, latency_s: float, failed_s: float = 0.0) -> None:
        """`failed_s` of it went on a solve that found no covert beams.

        Such a solve takes its whole budget. Counted as latency it would lengthen the life, and so widen the
        balls, until no solve could succeed again.
        """
        self._failed = failed_s > 0
        self._unanswered = False
        self._latencies.append(latency_s - failed_s)
        self.latency_s = self._expected(self._latencies)

    def missed(self, parties: Parties) -> None:
        """A plan broke its promise on this measurement. Call it before `follow`.

        Misses add up, but not those of jumps: wider balls would prevent none, and only delay service.
        """
        before = self.last
        if (
            before is not None
            and _shape_of(before) == _shape_of(parties)
            and max(_changes(parties, before), default=0.0) > _JUMP
        ):
            self._widening = max(self._widening, _WIDENING_PER_MISS)
        else:
            self._widening = min(self._widening * _WIDENING_PER_MISS, _MOST_WIDENING)

    def follow(self, parties: Parties, at: float, lease_s: float, wavelength_m: float) -> Outlook:
        """Take in the measurement that began at this time."""
        if self._unanswered and self._latencies:
            # Or a few slow answers could make the drift look hopeless, and no new ones would be tried.
            self._latencies.append(_LATENCY_FADING * min(self._latencies))
            self.latency_s = self._expected(self._latencies)
        self._unanswered = True
        self.travel += self._pace * max(at - self._paced_at, 0.0)
        self._paced_at = at = float(at)  # the kernel is compiled for one type
        history = self._history
        while history and at < history[-1][0] + _SAME_INSTANT_S:  # that shows no speed
            history.pop()
        behind = self._failed and self._passed_over(at)
        self._failed = False
        if history and not behind:
            self._intervals.append(at - history[-1][0])

        if self._motion is None or _shape_of(parties) != self._shape:
            self._shape = _shape_of(parties)
            self._motion = Motion(parties.links, len(parties.layout.promised))
            change = "the parties or the rows have changed" if history else ""
            return self._start_again(parties, at, lease_s, change)
        if not history:
            return self._start_again(parties, at, lease_s, "")

        last_life_s = min(self._outlook.life_s, lease_s)
        elapsed_s = at - history[-1][0]
        fading = math.exp(-elapsed_s / (_MEMORY_LIVES * max(last_life_s, elapsed_s)))
        history.append((at, parties))
        timing = self._timing(lease_s, wavelength_m, fading)
        seen = self._motion.observe(parties.links, *self._earlier(last_life_s), timing)
        party = parties.layout.promised[seen.party] if parties.layout.promised else ""
        if seen.change:
            change = f"the channel of {party} has suddenly changed by {seen.change:.1%}"
            return self._start_again(parties, at, lease_s, change)
        self._widening = 1 + (self._widening - 1) * fading
        self._pace = seen.pace
        self._forecast = seen.forecast
        self._outlook = Outlook(
            True, "", seen.life_s, self._widening, party, seen.speed, seen.drift, seen.forecast, behind
        )
        return self._outlook

    def _start_again(self, parties: Parties, at: float, lease_s: float, change: str) -> Outlook:
        assert self._motion is not None
        self._motion.start_again()
        self._forecast = False
        self._history.clear()
        self._history.append((at, parties))
        last = self._outlook
        return Outlook(False, change, lease_s, self._widening, last.fastest, last.speed, last.drift)

    def _timing(self, lease_s: float, wavelength_m: float, fading: float) -> Timing:
        """The usual interval is the lower quartile, which measurements that were passed over do not move."""
        intervals = sorted(self._intervals)
        shortest_life_s = _OVERLAP * (self.interval_s + self.latency_s)
        least_s, usual_s = intervals[0], intervals[len(intervals) // 4]
        return Timing(shortest_life_s, float(lease_s), least_s, usual_s, longest_step_s(wavelength_m), fading)

    def _expected(self, times_s: deque[float]) -> float:
        return sorted(times_s)[min(int(self._quantile * len(times_s)), len(times_s) - 1)] if times_s else 0.0

    def _passed_over(self, at: float) -> bool:
        usual_s = min(self._intervals, default=math.inf)
        return bool(self._history) and at - self._history[-1][0] > _PASSED_OVER * usual_s

    def _earlier(self, life_s: float) -> tuple[tuple[Links, Links, Links], tuple[float, ...]]:
        """With their ages: the measurement before the last, one from about a life ago, and one between."""
        history = self._history
        at = history[-1][0]
        lag = 1
        while lag < len(history) - 1 and at - history[-1 - lag][0] < life_s:
            lag += 1
        near, middle, far = history[-2], history[-1 - round(math.sqrt(lag))], history[-1 - lag]
        return (near[1].links, middle[1].links, far[1].links), (at - near[0], at - middle[0], at - far[0])


def _shape_of(parties: Parties) -> tuple[int, Layout]:
    return len(parties.links.power), parties.layout


def _changes(now: Parties, before: Parties) -> list[float]:
    """By what share of its norm each channel that a promise rests on has surely changed."""
    distances = change_between(now.links, before.links, BEYOND_DOUBT)
    return (distances / np.maximum(now.links.norm, before.links.norm)).tolist()[: len(now.layout.promised)]
