"""When to measure, so that a walker's Doppler shift cannot hide between the measurements.

A channel that turns by a whole cycle in each interval looks still. Either the intervals are too short for
that, or they vary.
"""

import secrets
from random import Random

SPEED_OF_LIGHT_M_S = 299_792_458.0
# A brisk walk: the fastest movement that is allowed for.
_TOP_SPEED_M_S = 2.0
# An interval is longer or shorter than its mean by up to this share.
_VARIATION = 0.25
_UNPREDICTABLE = secrets.SystemRandom()


def longest_step_s(wavelength_m: float) -> float:
    """Nyquist's limit. Two paths' Doppler shifts differ by up to 2·v/λ, so a step may last λ/(4·v)."""
    return wavelength_m / (4 * _TOP_SPEED_M_S)


def shortest(interval_s: float) -> float:
    """That `varied` can make of it."""
    return interval_s * (1 - _VARIATION)


def varied(interval_s: float, wavelength_m: float, rng: Random = _UNPREDICTABLE) -> float:
    """A random interval of this mean. One within Nyquist's limit stays as it is, which a forecast needs."""
    if interval_s <= longest_step_s(wavelength_m):
        return interval_s
    return interval_s * rng.uniform(1 - _VARIATION, 1 + _VARIATION)
