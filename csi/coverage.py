"""Holding the balls to their `confidence`, by what became of earlier ones.

A score is the distance of a later measurement from a ball's centre, over what the model allowed it. The
radii are widened by the scores' quantile wherever that is over 1, which is conformal prediction (Vovk,
Gammerman and Shafer, 2005) with a fading memory. Errors that follow the model need no widening.

A true channel that has left its ball is seen outside twice in a row, and a noisy packet only once. So of two
successive scores the smaller counts.
"""

import math

import numpy as np

from ..kernels.arrays import Real
from .centres import Located
from .compiled import IN_PLACE
from .distances import in_row
from .fluctuation import SUDDEN
from .links import Links

# The scores are counted in bins of this ratio, from 1 upwards. All under 1 share the first.
_BIN_RATIO = 1.02
_BINS = 150
# The share outside is aimed this many times lower than asked, as it is itself estimated from few outcomes.
_CAUTION = 2.0


class Coverage:
    """For the first `promised` links in so many rows. widening: the factor on the model's radii."""

    def __init__(self, rows: int, promised: int) -> None:
        self.widening = 1.0
        self._counts = np.zeros(_BINS)
        self._scores = np.zeros((rows, promised))

    def judge(self, ball: Located, later: Links, confidence: float) -> None:
        outside = (1 - confidence) / _CAUTION
        self.widening = _judge(ball.centres, ball.allowed, later, outside, self._scores, self._counts)


@IN_PLACE.kernel
def _judge(centres: Links, allowed: Real, later: Links, outside: float, scores: Real, counts: Real) -> float:
    """The memory is as long as it takes to see one measurement that is `outside`."""
    rows, promised = scores.shape
    for i in range(_BINS):
        counts[i] *= 1 - outside
    for p in range(promised):
        mean_square = 0.0
        for f in range(rows):
            if later.measured[f, p] and centres.measured[f, p]:
                mean_square += in_row(later, f, centres, f, p).squared / allowed[f, p] / rows
        for f in range(rows if mean_square < SUDDEN**2 else 0):  # no ball is meant to hold a sudden change
            if later.measured[f, p] and centres.measured[f, p]:
                score = math.sqrt(in_row(later, f, centres, f, p).squared / allowed[f, p])
                lasting, scores[f, p] = max(min(score, scores[f, p]), 1.0), score
                counts[min(math.ceil(math.log(lasting) / math.log(_BIN_RATIO)), _BINS - 1)] += 1

    total = beyond = 0.0
    for i in range(_BINS):
        total += counts[i]
    for i in range(_BINS - 1, 0, -1):
        beyond += counts[i]
        if beyond > outside * total:
            return _BIN_RATIO**i
    return 1.0
