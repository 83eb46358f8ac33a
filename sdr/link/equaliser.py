"""A stream's gain on each subcarrier and its phase through the payload, from its keyed pilots.

The model is y(t, f) = g(f)·exp(j·θ(t) + j·β·t·f)·s(t, f) + CN(0, σ²(f)). θ is the oscillators' drift, and β
the error of the sample clock. The gains and the phases are fitted in turn.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Indices, Real
from ..noise import phasors

_ROUNDS = 2
# The drift is smoothed over the whole payload, or over this share of it, or over its square, and so on.
_WINDOW_STEP = 4
# β is used once it is so many standard errors from 0.
_CLEAR_SLOPE = 3.0
# No subcarrier is trusted beyond an SINR of 40 dB.
_LEAST_NOISE = 1e-4


class Equalised(NamedTuple):
    """grid: (symbols, subcarriers), with the drift taken out. gains, noise: g and σ² of each subcarrier."""

    grid: Complex
    gains: Complex
    noise: Real


def equalise(grid: Complex, pilots: Complex, tones: Indices) -> Equalised:
    """grid: with a power of 1 on each subcarrier. pilots: what was sent, and 0 where that is not known.

    tones: the subcarriers on which the stream may arrive. The others get a gain of 0.
    """
    gains, noise = np.zeros(grid.shape[1], np.complex128), np.ones(grid.shape[1])
    gains[tones], noise[tones] = _fit_gains(grid[:, tones], pilots[:, tones])
    for _ in range(_ROUNDS):
        matched = grid * (pilots * (gains / noise).astype(np.complex64)).conj()
        drift = _drift(matched.sum(axis=1))[:, None]
        grid = grid * phasors(-drift - _skew(matched * phasors(-drift)))
        gains[tones], noise[tones] = _fit_gains(grid[:, tones], pilots[:, tones])
    return Equalised(grid, gains, noise)


def _fit_gains(grid: Complex, pilots: Complex) -> tuple[Complex, Real]:
    """By least squares, and then drawn towards what all subcarriers have in common.

    The radio turns every beam into phase with antenna 1, so the gains are alike unless the plan or the
    channel makes them differ. At −11 dB that is worth 2 dB.
    """
    count = np.count_nonzero(pilots[:, 0])
    energy = np.sum(np.abs(pilots) ** 2, axis=0)
    gains = np.sum(grid * pilots.conj(), axis=0) / energy
    rest = np.sum(np.abs(grid * (pilots != 0) - gains * pilots) ** 2, axis=0) / (count - 1) + _LEAST_NOISE
    # Under a weak stream nearly all the power is noise, and every symbol has measured that.
    weak = np.minimum(rest, 1)
    variance = (rest + weak * (1 - rest)) / energy / 2
    common = np.exp(1j * np.angle(gains.sum()))
    gains = gains / common
    gains = (_shrunk(gains.real, variance) + 1j * _shrunk(gains.imag, variance)) * common
    noise = rest + weak * (np.clip(1 - np.abs(gains) ** 2, rest / 2, 2 * rest) - rest)
    return gains, noise


def _shrunk(values: Real, variance: Real) -> Real:
    """Empirical Bayes: the means, for true values that scatter as far as these do beyond their variance.

    That scatter is taken to be no less than its own standard error.
    """
    scatter = max(values.var() - variance.mean(), variance.mean() * (2 / len(values)) ** 0.5)
    return values.mean() + (values - values.mean()) * scatter / (scatter + variance)


def _drift(matched: Complex) -> Real:
    """θ(t), from each symbol's pilots. Of the windows, it takes the one that best predicts each symbol from
    its neighbours, so a steady oscillator costs nothing and a wandering one is followed.
    """
    best = np.full(len(matched), matched.sum())
    best_score = _agreement(matched, best - matched)
    reach = len(matched)
    while reach := reach // _WINDOW_STEP:
        window = 1 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
        smoothed = np.convolve(matched, window, "same")
        if (score := _agreement(matched, smoothed - matched)) > best_score:
            best, best_score = smoothed, score
    return np.angle(best)


def _agreement(matched: Complex, predicted: Complex) -> float:
    """Half the log-likelihood of these phases, up to a constant."""
    return float(np.sum(matched * np.exp(-1j * np.angle(predicted))).real)


def _skew(matched: Complex) -> Real:
    """β·t·f by one Newton step, with t and f from their middles. β has the variance 1/(2·curvature)."""
    times, tones = (np.arange(size, dtype=np.float32) - (size - 1) / 2 for size in matched.shape)
    slope, curvature = times @ matched.imag @ tones, times**2 @ matched.real @ tones**2
    if curvature <= 0 or 2 * slope**2 < _CLEAR_SLOPE**2 * curvature:
        return np.zeros((1, 1), np.float32)
    return slope / curvature * np.outer(times, tones)
