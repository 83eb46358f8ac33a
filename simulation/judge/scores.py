"""Whether a detector does better than guessing, from pairs of frames with streams and without.

If streams cannot be heard, the two frames of a pair could be swapped, and the difference of their
readings is as likely to be negative as positive. That holds whatever the readings' distribution, so no
detector needs a threshold or a model of the noise.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import wilcoxon

from ...model import Real
from .detectors import Readings

CLASSIFIER = "trained classifier"
# The chance that any detector of a run is said to detect streams that cannot be heard.
FALSE_VERDICTS = 1e-5
# With fewer pairs, not even a detector that is always right could be told from a lucky one.
PAIRS_FOR_A_VERDICT = 24
# The classifier needs so many pairs to learn from, and as many to be tested on.
_TRAINING_PAIRS = 10
# The classifier limits a reading to so many times its median size.
_OUTLIER = 4.0
# Added to the diagonal of its readings' second moments, since several detectors read nearly the same.
_RIDGE = 0.1


class Score(NamedTuple):
    """One detector of one receiver.

    higher: the share of the pairs in which the frame with streams read higher. Guessing gives a half.
    p_value: the chance that guessing would look as good, in either direction, by Wilcoxon's signed-rank
        test. It stands for a warden who listens to all the pairs before it decides.
    detects: whether that chance is too small, given how many detectors were tried.
    """

    listener: str
    detector: str
    pairs: int
    higher: float
    p_value: float
    detects: bool

    @property
    def right(self) -> float:
        """The share of right choices, for a warden who knows which way its reading moves."""
        return max(self.higher, 1 - self.higher)

    @property
    def standard_error(self) -> float:
        """Of `higher`, for a detector that guesses."""
        return 0.5 / math.sqrt(self.pairs)


def score(differences: Mapping[str, Sequence[Readings]]) -> list[Score]:
    """differences: by listener and for each pair, the readings with streams less those without."""
    series = {
        (listener, detector): values
        for listener, pairs in differences.items()
        for detector, values in _by_detector(pairs).items()
        if values.any()
    }
    scores = []
    for (listener, detector), values in series.items():
        p_value = float(wilcoxon(values).pvalue)  # pyright: ignore[reportAttributeAccessIssue]
        higher = float(1 + np.sign(values).mean()) / 2
        # Bonferroni's bound: the tests share the chance of a false verdict, however they are correlated.
        detects = p_value < FALSE_VERDICTS / len(series)
        scores.append(Score(listener, detector, len(values), higher, p_value, detects))
    return scores


def _by_detector(pairs: Sequence[Readings]) -> dict[str, Real]:
    """A detector that has had nothing to learn from gives no reading."""
    names = list(dict.fromkeys(name for pair in pairs for name in pair))
    series = {name: np.array([pair[name] for pair in pairs if name in pair]) for name in names}
    if len(pairs) >= 2 * _TRAINING_PAIRS:
        series[CLASSIFIER] = _classified(
            np.array([[pair.get(name, 0.0) for name in names] for pair in pairs])
        )
    return series


def _classified(features: Real) -> Real:
    """Fisher's discriminant of all readings (pairs, detectors), trained on the first half of the pairs.

    It returns its outputs for the second half, which it has not seen.
    """
    # A reading's scale changes with the pattern. Unless they are limited, a few pairs outweigh all others.
    typical = np.median(np.abs(np.array_split(features, 2)[0]), axis=0)
    limits = _OUTLIER * np.where(typical > 0, typical, np.inf)
    training, held_out = np.array_split(np.clip(features / limits, -1, 1) * _OUTLIER, 2)
    moments = training.T @ training / len(training) + _RIDGE * np.eye(len(limits))
    return held_out @ np.linalg.solve(moments, training.mean(axis=0))
