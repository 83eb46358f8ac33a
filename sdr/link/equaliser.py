"""A stream's gain on each subcarrier and its phase through the payload, from its keyed pilots.

The model is y(t, f) = g(f)·exp(j·θ(t) + j·β·t·f)·s(t, f) + CN(0, σ²(f)). θ is the oscillators' drift, and β
the error of the sample clock. The gains and the phases are fitted in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Indices, Real
from ..noise import phasors

_ROUNDS = 2
# The drift is smoothed over the whole payload, or over this part of it, or this part of that, and so on.
_WINDOW_STEP = 4
# A drift or a clock's error counts once it fits the pilots so many standard errors better than none.
_CLEAR = 3.0
# No subcarrier is trusted beyond an SINR of 40 dB.
_LEAST_NOISE = 1e-4
# The newest frame's weight in the usual gains. A plan lasts for several frames, and the next is much like it.
_NEWEST = 1 / 8


class Equalised(NamedTuple):
    """grid: (symbols, subcarriers), with the drift taken out. gains, noise: g and σ² of each subcarrier.

    measured: the gains' sizes by this frame's pilots alone.
    """

    grid: Complex
    gains: Complex
    noise: Real
    measured: Real


class Equaliser:
    """Of one user. It remembers which subcarriers have been the strong ones."""

    def __init__(self, subcarriers: int) -> None:
        self._usual = np.zeros(subcarriers)

    def fit(self, grid: Complex, pilots: Complex, tones: Indices) -> Equalised:
        """grid: with a power of 1 on each subcarrier. pilots: what was sent, and 0 where that is not known.

        tones: the subcarriers on which the stream may arrive. The others get a gain of 0.
        """
        count = grid.shape[1]
        gains, noise, measured = np.zeros(count, np.complex128), np.ones(count), np.zeros(count)
        for remaining in range(_ROUNDS, -1, -1):
            gains[tones], noise[tones], measured[tones] = _fit_gains(
                grid[:, tones], pilots[:, tones], self._usual[tones]
            )
            if remaining:
                matched = grid * (pilots * (gains / noise).astype(np.complex64)).conj()
                drift = _drift(matched.sum(axis=1))[:, None]
                grid = grid * phasors(-drift - _skew(matched * phasors(-drift)))
        return Equalised(grid, gains, noise, measured)

    def remember(self, fit: Equalised) -> None:
        """Call this for a frame that had a stream."""
        self._usual += _NEWEST * (fit.measured - self._usual)


def _fit_gains(grid: Complex, pilots: Complex, usual: Real) -> tuple[Complex, Real, Real]:
    """By least squares, and then drawn towards what the other subcarriers and the usual gains predict.

    At −11 dB a subcarrier's own pilots show little. But the radio turns every beam into phase with antenna 1,
    so the gains have one phase unless the channel has moved.
    """
    count = np.count_nonzero(pilots[:, 0])
    energy = np.sum(np.abs(pilots) ** 2, axis=0)
    gains = np.sum(grid * pilots.conj(), axis=0) / energy
    rest = np.sum(np.abs(grid * (pilots != 0) - gains * pilots) ** 2, axis=0) / (count - 1) + _LEAST_NOISE
    # The true σ² is within this factor of what so few pilots show.
    doubt = math.exp(_CLEAR / math.sqrt(count - 1))
    variance = np.minimum(rest * doubt, 1) / energy / 2
    weights = energy / energy.sum()
    common = np.exp(1j * np.angle(weights @ gains))
    along, across = (gains / common).real, (gains / common).imag
    usual = usual - weights @ usual
    predicted = weights @ along + usual * (weights @ (usual * along)) / (weights @ usual**2 + _LEAST_NOISE)
    misses = _shrunk(along - predicted, variance, weights) + 1j * _shrunk(across, variance, weights)
    gains = (predicted + misses) * common
    # Under a weak stream σ² is nearly all the power, which every symbol has measured.
    others = 1 - np.abs(gains) ** 2
    noise = rest + np.maximum(others, 0) * (np.clip(others, rest / doubt, rest * doubt) - rest)
    return gains, noise, along


def _shrunk(values: Real, variance: Real, weights: Real) -> Real:
    """Empirical Bayes: the means, if the true values scatter around 0 as far as these do, less their noise.

    That scatter is taken to be no less than its own standard error.
    """
    typical = weights @ variance
    scatter = max(weights @ values**2 - typical, typical * (2 / len(values)) ** 0.5)
    return values * scatter / (scatter + variance)


def _drift(matched: Complex) -> Real:
    """θ(t), from each symbol's pilots. Of the windows, it takes the one that best predicts each symbol from
    its neighbours, so a steady oscillator costs nothing and a wandering one is followed.
    """
    best = np.full(len(matched), matched.sum())
    best_score = _log_likelihood(matched, best - matched) + _CLEAR**2 / 2
    reach = len(matched)
    while reach := reach // _WINDOW_STEP:
        window = 1 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
        smoothed = np.convolve(matched, window, "same")
        if (score := _log_likelihood(matched, smoothed - matched)) > best_score:
            best, best_score = smoothed, score
    return np.angle(best)


def _log_likelihood(matched: Complex, predicted: Complex) -> float:
    """Of the predicted phases, up to a constant."""
    return 2 * float(np.vdot(np.exp(1j * np.angle(predicted)), matched).real)


def _skew(matched: Complex) -> Real:
    """β·t·f by one Newton step, with t and f from their middles. β has the variance 1/(2·curvature)."""
    times, tones = (np.arange(size, dtype=np.float32) - (size - 1) / 2 for size in matched.shape)
    slope, curvature = times @ matched.imag @ tones, times**2 @ matched.real @ tones**2
    if curvature <= 0 or 2 * slope**2 < _CLEAR**2 * curvature:
        return np.zeros((1, 1), np.float32)
    return slope / curvature * np.outer(times, tones)
