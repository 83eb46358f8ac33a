"""How fast the measured channels move, and so how long a plan may last. Time is an argument.

The speed of each channel comes from its distance to earlier measurements under the same pattern. So a
covert plan takes at least two of them, and two more after any change that the speed did not foretell.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .arrays import Real
from .links import Links, Parties, distance

# A plan's life is the time in which the fastest channel moves by this share of its norm. It is at most the
# lease, and at least this many times what it takes for the next plan to arrive.
_DRIFT_PER_LIFE = 0.06
_OVERLAP = 1.25
# Fading speeds up and slows down. A ball allows for this many times the highest speed seen of late.
_SPEED_MARGIN = 1.25
# The highest speed seen, and the widening after a miss, fade by 1/e in this many lives.
_MEMORY_LIVES = 20.0
# In standard deviations of the noise: movement that is surely there, that may well be there, and a change
# that is beyond doubt.
_SURELY, _POSSIBLY, _BEYOND_DOUBT = -2.5, 0.5, -4.0
# A change is sudden if it is this many times what the speed foretold, and this share of the norm.
_SUDDEN, _NOTICEABLE = 2.0, 0.003
# Under a new pattern the reflections may weigh this much more than under the last.
_NEW_PATTERN = 3.0
_WIDENING_PER_MISS, _MOST_WIDENING = 1.5, 5.0
# A gap of this many intervals between two measurements means that one was passed over.
_PASSED_OVER = 1.5
# Between two measurements a channel moves by at most this many of its norms, whatever a wild one suggests.
_FURTHEST_STEP = 2.0
# Two readings of one time stamp can differ by this much once they are on our clock.
_SAME_INSTANT_S = 2e-4
_KEPT_MEASUREMENTS, _KEPT_INTERVALS = 64, 8


class Outlook(NamedTuple):
    """What the measurements so far say about the next plan.

    known: whether the speeds are. If not, all below is as the last outlook had it, and `drifts` are zero.
    change: what has suddenly changed, if that is why.
    drifts: for each kind of links, (F, P): how far a channel may move during `life_s`.
    widening: the factor on all radii for recent misses.
    fastest: the party that moves most. speed, drift: by what share of its norm per second, and in a life.
    behind: a solve that failed has kept the daemon from the measurements before this one. Solving for it
        would fail too, as the gap widens its balls, and would keep the daemon from the next.
    """

    known: bool
    change: str
    life_s: float
    drifts: tuple[Real, ...]
    widening: float
    fastest: str
    speed: float
    drift: float
    behind: bool = False


class Drift:
    """latency_s: the usual time from the start of a measurement to its plan.
    travel: how far the fastest channel has surely moved in all, as a share of its norm.
    """

    def __init__(self) -> None:
        self.latency_s = self.travel = 0.0
        self._history: deque[tuple[float, Parties]] = deque(maxlen=_KEPT_MEASUREMENTS)
        self._intervals: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        self._latencies: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        self._shape: tuple[tuple[int, ...], ...] = ()
        # For each kind of links: the highest speeds seen (F, P), and the speeds relied on relative to the
        # norms (P,). The latter are None after a sudden change, when nothing can be foretold.
        self._peaks: list[Real] = []
        self._expected: list[Real] | None = None
        self._outlook = Outlook(False, "", math.inf, (), 1.0, "", 0.0, 0.0)
        self._widening = 1.0
        self._failed = False
        self._pace, self._paced_at = 0.0, math.inf

    @property
    def last(self) -> Parties | None:
        """The last measurement under the present pattern."""
        return self._history[-1][1] if self._history else None

    @property
    def interval_s(self) -> float:
        return _upper_quartile(self._intervals)

    def new_pattern(self) -> None:
        if self._history and self._expected is not None:
            self._expected = [_NEW_PATTERN * speeds for speeds in self._expected]
        self._history.clear()

    def answered(self, latency_s: float, failed_s: float = 0.0) -> None:
        """`failed_s` of it went on a solve that found no covert beams.

        Such a solve takes its whole budget. Counted as latency it would lengthen the life, and so widen the
        balls, until no solve could succeed again.
        """
        self._failed = failed_s > 0
        self._latencies.append(latency_s - failed_s)
        self.latency_s = _upper_quartile(self._latencies)

    def missed(self) -> None:
        """A plan broke its promise on the next measurement."""
        self._widening = min(self._widening * _WIDENING_PER_MISS, _MOST_WIDENING)

    def follow(self, parties: Parties, at: float, lease_s: float) -> Outlook:
        """Take in the measurement that began at this time."""
        self.travel += self._pace * max(at - self._paced_at, 0.0)
        self._paced_at = at
        life_s = min(self._outlook.life_s, lease_s)
        while self._history and at < self._history[-1][0] + _SAME_INSTANT_S:  # that shows no speed
            self._history.pop()
        behind = self._failed and self._passed_over(at)
        self._failed = False
        change = self._sudden_change(parties, at)
        if self._history and not behind:
            self._intervals.append(at - self._history[-1][0])
        if change or not self._history:
            self._history.clear()
            self._history.append((at, parties))
            self._peaks = [np.zeros_like(links.power) for links in parties]
            unknown = {"known": False, "change": change, "life_s": lease_s, "drifts": tuple(self._peaks)}
            return self._outlook._replace(widening=self._widening, **unknown)

        elapsed_s = at - self._history[-1][0]
        fading = math.exp(-elapsed_s / (_MEMORY_LIVES * max(life_s, elapsed_s)))
        self._widening = 1 + (self._widening - 1) * fading
        earlier = self._earlier(at, life_s)
        speeds, paces = [], []
        for kind, links in enumerate(parties):
            sure, possible = _speeds(links, [(lag_s, past[kind]) for lag_s, past in earlier])
            highest = _FURTHEST_STEP * np.sqrt(links.power.max(axis=0)) / min(self._intervals)
            self._peaks[kind] = np.maximum(np.minimum(self._peaks[kind] * fading, highest), sure)
            speeds.append(_SPEED_MARGIN * np.maximum(self._peaks[kind], possible))
            paces.append(_relative(sure, links))
        self._history.append((at, parties))
        self._pace = max(_named(paces), default=(0.0, ""))[0]
        self._expected = [_relative(speed, links) for speed, links in zip(speeds, parties, strict=True)]

        speed, fastest = max(_named(self._expected), default=(0.0, ""))
        shortest_s = _OVERLAP * (self.interval_s + self.latency_s)
        life_s = min(max(_DRIFT_PER_LIFE / max(speed, 1e-9), shortest_s), lease_s)
        # Nothing is known of what happens between two measurements, so a shorter life gains nothing.
        span_s = max(life_s, elapsed_s)
        drifts = tuple(span_s * each for each in speeds)
        self._outlook = Outlook(True, "", life_s, drifts, self._widening, fastest, speed, speed * span_s)
        return self._outlook._replace(behind=behind)

    def _passed_over(self, at: float) -> bool:
        usual_s = min(self._intervals, default=math.inf)
        return bool(self._history) and at - self._history[-1][0] > _PASSED_OVER * usual_s

    def _sudden_change(self, parties: Parties, at: float) -> str:
        shape = tuple(links.vectors.shape for links in parties)
        if shape != self._shape:
            self._shape = shape
            self._expected = [np.zeros(links.power.shape[1]) for links in parties]
            return "the parties or the rows have changed" if self._history else ""
        if not self._history:
            return ""
        before_at, before = self._history[-1]
        if self._expected is None:
            return ""
        excess = [
            _unforeseen(links, past, speeds * (at - before_at))
            for links, past, speeds in zip(parties, before, self._expected, strict=True)
        ]
        change, party = max(_named(excess), default=(0.0, ""))
        if not change:
            return ""
        self._expected = None
        return f"the channel of {party} has suddenly changed by {change:.1%}"

    def _earlier(self, at: float, life_s: float) -> list[tuple[float, Parties]]:
        """The last measurement, one from about a life ago, and one between them, each with its age."""
        history = self._history
        furthest = 1
        while furthest < len(history) and at - history[-furthest][0] < life_s:
            furthest += 1
        lags = sorted({1, round(math.sqrt(furthest)), furthest})
        return [(at - history[-lag][0], history[-lag][1]) for lag in lags]


def _speeds(links: Links, earlier: list[tuple[float, Links]]) -> tuple[Real, Real]:
    """Per second: (F, P) the speed that is surely there, and (P,) that which the longest lag leaves open."""
    sure, possible = np.zeros_like(links.power), np.zeros(links.power.shape[1])
    for lag_s, past in earlier if links.power.size else ():
        by_row = distance(links, past)
        overall = by_row.pooled()
        sure = np.maximum(sure, np.maximum(by_row.bound(_BEYOND_DOUBT), overall.bound(_SURELY)) / lag_s)
        possible = overall.bound(_POSSIBLY) / lag_s
    return sure, possible


def _unforeseen(links: Links, past: Links, foretold: Real) -> Real:
    """(P,): the change as a share of the norm where it was sudden, and otherwise 0."""
    if not links.power.size:
        return np.zeros(0)
    change = distance(links, past).pooled().bound(_BEYOND_DOUBT) / _rms(np.maximum(links.power, past.power))
    return np.where(change > np.maximum(_SUDDEN * foretold, _NOTICEABLE), change, 0.0)


def _named(values: list[Real]) -> list[tuple[float, str]]:
    """One value for each party whose channel the promises rest on. An echo's way back is not among them."""
    users, stand_ins, outward, _ = (each.tolist() for each in values)
    named = [(value, f"user {k + 1}") for k, value in enumerate(users)]
    return named + [(value, f"warden {q + 1}") for q, value in enumerate(stand_ins or outward)]


def _relative(speeds: Real, links: Links) -> Real:
    """(P,): over the band, as a share of each channel's norm."""
    return _rms(speeds**2) / _rms(links.power)


def _rms(power: Real) -> Real:
    return np.sqrt(power.mean(axis=0)) + 1e-300


def _upper_quartile(values: deque[float]) -> float:
    return sorted(values)[3 * len(values) // 4] if values else 0.0
