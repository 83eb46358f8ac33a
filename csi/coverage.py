"""Holding the balls to their `confidence`, by what became of earlier ones.

A score is the distance of a later measurement from a ball's centre, over what the model allowed it. The
radii are widened by the scores' quantile wherever that is over 1, which is conformal prediction (Vovk,
Gammerman and Shafer, 2005) with a fading memory. Errors that follow the model need no widening.

A true channel that has left its ball is seen outside twice in a row, and a noisy packet only once. So of two
successive scores the smaller counts.
"""

from ..kernels.arrays import Real
from ..kernels.lanes import Block, each, minimum, total, where
from .centres import JUDGED, SCORE
from .compiled import IN_PLACE
from .distances import in_subbands
from .fluctuation import SUDDEN
from .links import MEASURED, LinkSample

# Entry i of the counts is how many scores were above this ratio to the power i − 1. The first counts all.
_BIN_RATIO = 1.02
BINS = 150
# The share outside is aimed this many times lower than asked, as it is itself estimated from few outcomes.
_CAUTION = 2.0


@IN_PLACE.step
def judge(centre: LinkSample, later: LinkSample, subbands: int, ball: Block, counts: Real) -> None:
    """Count the squared scores of one link."""
    squares = each(0.0)
    for b in range(len(ball)):
        both = later.figures[b, MEASURED] * centre.figures[b, MEASURED]
        squares += where(both, in_subbands(later, centre, b) / ball[b, JUDGED], 0.0)
    for b in range(
        len(ball) if total(squares) < subbands * SUDDEN**2 else 0
    ):  # no ball holds a sudden change
        both = later.figures[b, MEASURED] * centre.figures[b, MEASURED]
        score = where(both, in_subbands(later, centre, b) / ball[b, JUDGED], ball[b, SCORE])
        lasting, above, edge = both * minimum(score, ball[b, SCORE]), total(both), 1.0
        ball[b, SCORE] = score
        for i in range(BINS):
            counts[i] += above
            above, edge = total(lasting > edge), edge * _BIN_RATIO**2
            if not above:
                break


@IN_PLACE.step
def widening(counts: Real, confidence: float) -> float:
    """The factor on the model's radii. The counts fade in the time that it takes to see one score outside."""
    outside, factor = (1 - confidence) / _CAUTION, 1.0
    for i in range(1, BINS):
        factor *= _BIN_RATIO if counts[i] > outside * counts[0] else 1.0
    for i in range(BINS):
        counts[i] *= 1 - outside
    return factor
