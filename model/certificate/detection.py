"""A warden's detection error probability (DEP) when covert streams raise its power by the share x."""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable
from scipy.special.cython_special import gammainc, gammaincc

from ...kernels.arrays import Real

# Beyond this both forms of the DEP are 0, and infinity would turn them into NaN.
OBVIOUS_RATIO = 1e100
_NEWTON_STEPS = 6

# An array, or within a kernel one number.
Ratios = Any


@register_jitable
def divergence(excess_ratio: Ratios) -> Ratios:
    """ν(x) = x − ln(1 + x): what one sample tells the warden, as a Kullback–Leibler divergence."""
    x = np.minimum(excess_ratio, OBVIOUS_RATIO)
    return np.maximum(x - np.log1p(x), 0.0)


@register_jitable
def ratio_for(told: Ratios) -> Ratios:
    """The x with ν(x) = told, from above: ν(x) ≥ x²/(2 + 2x) gives a start there, and Newton's steps stay."""
    x = told + np.sqrt(told * (told + 2))
    for _ in range(_NEWTON_STEPS):
        x = x - np.maximum(divergence(x) - told, 0.0) * (1 + x) / np.maximum(x, 1e-300)
    return x


@register_jitable
def dep_bound(excess_ratio: Ratios, samples: float) -> Ratios:
    """Pinsker's lower bound 1 − √(T·ν(x)/2), clipped at 0."""
    return np.maximum(1.0 - np.sqrt(samples / 2 * divergence(excess_ratio)), 0.0)


def divergences(excess_ratio: Real) -> list[float]:
    """`divergence` for the few wardens of one plan, without numpy's time to start."""
    ratios = [min(x, OBVIOUS_RATIO) for x in excess_ratio.tolist()]
    return [max(x - math.log1p(x), 0.0) for x in ratios]


def dep_for(told: float, samples: int) -> float:
    """The same bound where one sample tells this divergence."""
    return max(1.0 - math.sqrt(samples / 2 * told), 0.0)


def samples_to_detect(excess_ratio: Real, covertness: float) -> Real:
    """T = 2ε²/ν(x): how many samples it takes for the bound to fall to 1 − ε."""
    with np.errstate(divide="ignore"):
        return 2 * covertness**2 / divergence(excess_ratio)


def dep_exact(excess_ratio: Real, samples: int) -> Real:
    """False alarms plus misses of the optimal detector, which compares the energy with a threshold."""
    ratios, shape, errors = np.asarray(excess_ratio), float(samples), []
    for ratio in ratios.ravel().tolist():  # there are few, and numpy takes longer to start
        x = max(min(ratio, OBVIOUS_RATIO), 1e-300)
        threshold = shape * math.log1p(x) / x
        errors.append(gammaincc(shape, threshold + threshold * x) + gammainc(shape, threshold))
    return np.array(errors).reshape(ratios.shape)


def max_excess_ratio(covertness: float, samples: int) -> float:
    """The x at which the bound is 1 − ε, by a bisection that ends on the safe side."""
    allowed = 2 * covertness**2 / samples
    low, high = 0.0, 4.0  # ν(4) > 2, which no divergence reaches
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if middle - math.log1p(middle) <= allowed else (low, middle)
    return low
