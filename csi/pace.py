"""How soon the next plan can be expected: the time between measurements, and the time that a plan takes."""

import math
from collections import deque
from typing import NamedTuple

# A plan is valid at least this many times as long as it takes for the next plan to arrive.
_OVERLAP = 1.25
# A gap of this many intervals between two measurements means that one was passed over.
_PASSED_OVER = 1.5
# With each measurement that is not solved for, the latency is taken to be this much of what it was.
_LATENCY_FADING = 0.9


class Waiting(NamedTuple):
    """The wait for the next plan: this `quantile` of the last `kept` intervals, and of the latencies.

    outlasts: whether a plan is valid that long even before the channels have been watched for as long.
    """

    kept: int
    quantile: float
    outlasts: bool


# A longer validity period widens the balls. Where that can cost service, a plan outlasts only the usual wait.
USUAL = Waiting(kept=8, quantile=0.75, outlasts=False)
PATIENT = Waiting(kept=64, quantile=1.0, outlasts=True)


class Pace:
    """Time is an argument.

    interval_s: between two measurements. latency_s: from the start of a measurement to its plan.
    step_s: the median interval, which a few bursts or measurements that were passed over do not move.
    """

    def __init__(self, waiting: Waiting) -> None:
        self.waiting = waiting
        self._intervals: deque[float] = deque(maxlen=waiting.kept)
        self._latencies: deque[float] = deque(maxlen=waiting.kept)
        self._failed = self._unanswered = False
        self.interval_s = self.step_s = self.latency_s = 0.0

    @property
    def shortest_validity_s(self) -> float:
        return _OVERLAP * (self.interval_s + self.latency_s)

    def answered(self, latency_s: float, failed_s: float = 0.0) -> None:
        """`failed_s` of it went on a solve that found no covert beams.

        Such a solve takes its whole budget. Counted as latency it would lengthen the validity period, and so
        widen the balls, until no solve could succeed again.
        """
        self._failed = failed_s > 0
        self._unanswered = False
        self._note_latency(latency_s - failed_s)

    def measured(self, interval_s: float | None) -> bool:
        """Note the time since the last measurement under this pattern, if there was one.

        Returns whether a solve that failed has kept the daemon from the measurements in between.
        """
        if self._unanswered and self._latencies:
            # Or a few slow answers could make the drift look hopeless, and no new ones would be tried.
            self._note_latency(_LATENCY_FADING * min(self._latencies))
        failed, self._failed, self._unanswered = self._failed, False, True
        if interval_s is None:
            return False
        behind = failed and interval_s > _PASSED_OVER * (self.step_s or math.inf)
        if not behind:
            self._intervals.append(interval_s)
            ranked = sorted(self._intervals)
            self.interval_s, self.step_s = _quantile(ranked, self.waiting.quantile), _quantile(ranked, 0.49)
        return behind

    def _note_latency(self, latency_s: float) -> None:
        self._latencies.append(latency_s)
        self.latency_s = _quantile(sorted(self._latencies), self.waiting.quantile)


def _quantile(ranked: list[float], share: float) -> float:
    return ranked[min(int(share * len(ranked)), len(ranked) - 1)]
