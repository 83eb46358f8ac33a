"""How fast the measured channels move, and so how long a plan may last. Time is an argument.

The speed of each channel comes from its distance to earlier measurements under the same pattern. So a
covert plan takes at least two of them, and two more after any change that the speed did not foretell.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .arrays import Real
from .distances import BEYOND_DOUBT, change_between
from .forecast import LONGEST_LEAD, Ahead, Forecaster
from .links import Layout, Links, Parties
from .speeds import Reading, Speeds

# A plan's life is the time in which the fastest channel moves by this share of its norm. It is at most the
# lease, and at least this many times what it takes for the next plan to arrive.
_DRIFT_PER_LIFE = 0.06
_OVERLAP = 1.25
# The highest speed seen, and the widening after a miss, fade by 1/e in this many lives.
_MEMORY_LIVES = 20.0
# A change is sudden if it is this many times what the speed foretold, and this share of the norm.
_SUDDEN = 2.0
_NOTICEABLE = 0.003
# Under a new pattern the reflections may weigh this much more than under the last.
_NEW_PATTERN = 3.0
_WIDENING_PER_MISS = 1.5
_MOST_WIDENING = 5.0
# No plan could bear a ball that holds a jump by this share of the norm.
_JUMP = 0.5
# A gap of this many intervals between two measurements means that one was passed over.
_PASSED_OVER = 1.5
# Two readings of one time stamp can differ by this much once they are on our clock.
_SAME_INSTANT_S = 2e-4
# A forecast adds noise, so it is not tried until some channel drifts by this share of its norm in a life.
_WORTH_A_FORECAST = 0.02
# With each measurement that is not solved for, the latency is taken to be this much of what it was.
_LATENCY_FADING = 0.9
_KEPT_MEASUREMENTS = 64
_KEPT_INTERVALS = 8


class Outlook(NamedTuple):
    """What the measurements so far say about the next plan.

    known: whether the speeds are. If not, all below is as the last outlook had it, and `drifts` are zero.
    change: what has suddenly changed, if that is why.
    drifts: (F, P), how far each channel may move during `life_s`.
    widening: the factor on all radii for recent misses.
    fastest: the party that moves most. speed, drift: by what share of its norm per second, and in a life.
    behind: a solve that failed has kept the daemon from the measurements before this one. Solving for it
        would fail too, as the gap widens its balls, and would keep the daemon from the next.
    ahead: a forecast, if there is one. `drift` is then what the better of it and none leaves.
    """

    known: bool
    change: str
    life_s: float
    drifts: Real
    widening: float
    fastest: str
    speed: float
    drift: float
    behind: bool = False
    ahead: Ahead | None = None


class Drift:
    """latency_s: the usual time from the start of a measurement to its plan.
    travel: how far the fastest channel has surely moved in all, as a share of its norm.
    """

    def __init__(self) -> None:
        self.latency_s = self.travel = 0.0
        self._history: deque[tuple[float, Parties]] = deque(maxlen=_KEPT_MEASUREMENTS)
        self._intervals: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        self._latencies: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        self._shape: tuple[int, Layout] | None = None
        # Both begin anew with the history.
        self._speeds = Speeds((0, 0))
        self._forecaster: Forecaster | None = None
        # (P,): the speeds relied on, relative to the norms. None after a sudden change.
        self._expected: list[float] | None = None
        self._outlook = Outlook(False, "", math.inf, np.zeros((0, 0)), 1.0, "", 0.0, 0.0)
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
        self._unanswered = False
        self._latencies.append(latency_s - failed_s)
        self.latency_s = _upper_quartile(self._latencies)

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

    def follow(self, parties: Parties, at: float, lease_s: float) -> Outlook:
        """Take in the measurement that began at this time."""
        if self._unanswered and self._latencies:
            # Or a few slow answers could make the drift look hopeless, and no new ones would be tried.
            self._latencies.append(_LATENCY_FADING * min(self._latencies))
            self.latency_s = _upper_quartile(self._latencies)
        self._unanswered = True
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
            shape = parties.links.power.shape
            self._speeds = Speeds(shape)
            self._forecaster = None
            unknown = {"known": False, "change": change, "life_s": lease_s, "drifts": np.zeros(shape)}
            return self._outlook._replace(widening=self._widening, **unknown)

        elapsed_s = at - self._history[-1][0]
        fading = math.exp(-elapsed_s / (_MEMORY_LIVES * max(life_s, elapsed_s)))
        self._widening = 1 + (self._widening - 1) * fading
        self._history.append((at, parties))
        lags = self._lags(life_s)
        earlier = [(at - self._history[-1 - lag][0], self._history[-1 - lag][1].links) for lag in lags]
        speeds = self._speeds.update(parties.links, earlier, fading, min(self._intervals))
        names = parties.layout.promised
        self._expected = relative = speeds.relative.tolist()
        self._pace = max(speeds.pace.tolist()[: len(names)], default=0.0)

        speed, fastest = max(zip(relative, names, strict=False), default=(0.0, ""))
        shortest_s = _OVERLAP * (self.interval_s + self.latency_s)
        life_s = min(max(_DRIFT_PER_LIFE / max(speed, 1e-9), shortest_s), lease_s)
        # Nothing is known of what happens between two measurements, so a shorter life gains nothing.
        span_s = max(life_s, elapsed_s)
        plain = Reading(span_s * speeds.absolute, span_s * speeds.relative, speeds.pace)
        drift = speed * span_s
        if ahead := self._ahead(parties.links, elapsed_s, span_s, fading, plain, drift):
            drift = max(ahead.relative.tolist()[: len(names)])
        self._outlook = Outlook(True, "", life_s, plain.absolute, self._widening, fastest, speed, drift)
        return self._outlook._replace(behind=behind, ahead=ahead)

    def _ahead(
        self, links: Links, elapsed_s: float, span_s: float, fading: float, plain: Reading, drift: float
    ) -> Ahead | None:
        step_s = sorted(self._intervals)[len(self._intervals) // 4]
        if drift <= _WORTH_A_FORECAST or max(elapsed_s, span_s) > LONGEST_LEAD * step_s:
            self._forecaster = None
            return None
        self._forecaster = self._forecaster or Forecaster(links)
        steps = max(round(elapsed_s / step_s), 1)
        return self._forecaster.update(links, steps, span_s / step_s, fading, plain)

    def _passed_over(self, at: float) -> bool:
        usual_s = min(self._intervals, default=math.inf)
        return bool(self._history) and at - self._history[-1][0] > _PASSED_OVER * usual_s

    def _sudden_change(self, parties: Parties, at: float) -> str:
        links = parties.links
        if (shape := _shape_of(parties)) != self._shape:
            self._shape = shape
            self._expected = [0.0] * len(links.norm)
            return "the parties or the rows have changed" if self._history else ""
        if not self._history or self._expected is None:
            return ""
        before_at, before = self._history[-1]
        unforeseen = (
            (change, name)
            for change, speed, name in zip(
                _changes(parties, before), self._expected, parties.layout.promised, strict=False
            )
            if change > max(_SUDDEN * speed * (at - before_at), _NOTICEABLE)
        )
        change, party = max(unforeseen, default=(0.0, ""))
        if not change:
            return ""
        self._expected = None
        return f"the channel of {party} has suddenly changed by {change:.1%}"

    def _lags(self, life_s: float) -> list[int]:
        """How many measurements ago the last one was, one from about a life ago, and one between them."""
        history, furthest = self._history, 1
        while furthest < len(history) - 1 and history[-1][0] - history[-1 - furthest][0] < life_s:
            furthest += 1
        return sorted({1, round(math.sqrt(furthest)), furthest})


def _shape_of(parties: Parties) -> tuple[int, Layout]:
    return len(parties.links.power), parties.layout


def _changes(now: Parties, before: Parties) -> list[float]:
    """By what share of its norm each channel that a promise rests on has surely changed."""
    distances = change_between(now.links, before.links, BEYOND_DOUBT)
    return (distances / np.maximum(now.links.norm, before.links.norm)).tolist()[: len(now.layout.promised)]


def _upper_quartile(values: deque[float]) -> float:
    return sorted(values)[3 * len(values) // 4] if values else 0.0
