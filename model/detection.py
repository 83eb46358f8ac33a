"""A warden's detection error probability (DEP) when covert streams raise its power by the share x."""

import math

import numpy as np
from scipy.special import gammainc

from .arrays import Real

# Beyond this both forms of the DEP are 0, and infinity would turn them into NaN.
_OBVIOUS = 1e100


def dep_bound(excess_ratio: Real, samples: int) -> Real:
    """Pinsker's lower bound 1 − √(T·ν(x)/2), with ν(x) = x − ln(1 + x), clipped at 0."""
    x = np.minimum(excess_ratio, _OBVIOUS)
    return np.maximum(1 - np.sqrt(samples * np.maximum(x - np.log1p(x), 0) / 2), 0)


def dep_exact(excess_ratio: Real, samples: int) -> Real:
    """False alarms plus misses of the optimal detector, which compares the energy with a threshold."""
    x = np.maximum(np.minimum(excess_ratio, _OBVIOUS), 1e-300)
    threshold = samples * np.log1p(x) / x
    return 1 - gammainc(samples, threshold * (1 + x)) + gammainc(samples, threshold)


def max_excess_ratio(covertness: float, samples: int) -> float:
    """The x at which the bound is 1 − ε, by a bisection that ends on the safe side."""
    divergence = 2 * covertness**2 / samples
    low, high = 0.0, 4.0  # ν(4) > 2, which no divergence reaches
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if middle - math.log1p(middle) <= divergence else (low, middle)
    return low
