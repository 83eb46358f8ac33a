"""The detector's statistics, which the radar sets its threshold by and the daemon predicts it with.

A cell of a range-Doppler map sums the power of n complex values, each with noise of variance 1. So with no
target it is Gamma(n) distributed, and with one it is noncentral by that target's SINR after processing.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

RADAR_VERSION = 1
# A map's levels are whole numbers of this step over the noise.
MAP_STEP_DB = 0.5
_BISECTIONS = 60
# A target this many standard deviations over the threshold is never missed.
_CERTAIN = 8.0
_HOPELESS_DB = -100.0


def log_false_alarm(power: float, dimensions: int) -> float:
    """ln P(noise alone exceeds x), where P = exp(−x)·Σ x^k/k! over k < n."""
    if power <= 0:
        return 0.0
    terms = [k * math.log(power) - math.lgamma(k + 1) for k in range(dimensions)]
    largest = max(terms)
    return largest - power + math.log(sum(math.exp(term - largest) for term in terms))


@lru_cache
def threshold(false_alarm: float, dimensions: int) -> float:
    """The power that noise alone exceeds with this probability."""
    low, high = 0.0, 2 * (dimensions - math.log(false_alarm))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if log_false_alarm(middle, dimensions) > math.log(false_alarm):
            low = middle
        else:
            high = middle
    return high


def detection_probability(sinr_db: float, false_alarm: float, dimensions: int) -> float:
    """Marcum's Q, for a steady target with this SINR s after processing.

    It is the mean of P(Gamma(n + k) > threshold) over k ~ Poisson(s).
    """
    limit = threshold(false_alarm, dimensions)
    if not sinr_db > _HOPELESS_DB:
        return false_alarm
    if sinr_db >= 20 * math.log10(math.sqrt(limit) + _CERTAIN):
        return 1.0
    log_sinr = sinr_db * math.log(10) / 10
    sinr = math.exp(log_sinr)
    exceeds, total = false_alarm, 0.0
    for k in range(math.ceil(sinr + _CERTAIN * (math.sqrt(sinr) + 1))):
        total += exceeds * math.exp(k * log_sinr - sinr - math.lgamma(k + 1))
        exceeds += math.exp((dimensions + k) * math.log(limit) - limit - math.lgamma(dimensions + k + 1))
    return min(total, 1.0)


def probabilities(sensing_sinr_db: Iterable[float], report: Mapping[str, Any]) -> list[float]:
    """Of detecting targets with a plan's sensing SINRs, by the radar that sent this report."""
    terms = report["false_alarm"], report["beam_dimensions"]
    return [detection_probability(sinr_db + report["gain_db"], *terms) for sinr_db in sensing_sinr_db]
