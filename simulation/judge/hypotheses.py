"""What a warden who knows the plan and its channel has to tell apart: two Gaussian distributions.

This is the one model of such a warden, for any number of antennas, on true channels and on samples alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...sdr.arrays import Complex, Real

# No receiver hears anything this far under the transmitter's mean power (−90 dB): the transmitter's own
# distortion is far stronger. Without a floor, rounding in a null of a covariance would count as a signal.
_NOISE_FLOOR = 1e-9
# A signal that vanishes has λ = −1, where ln(1 + λ) is not finite.
_LEAST_EXCESS = -1 + 1e-15


class Hypotheses(NamedTuple):
    """Covariances (F, N, N) in each of F subbands, at the transmitter's antennas or at a receiver's.

    on, off: with streams and without. artificial_noise: the part of `on` that is not streams.
    Additive streams have off = artificial_noise, and embedded ones have off = on.
    """

    on: Complex
    off: Complex
    artificial_noise: Complex

    @classmethod
    def at_the_antennas(cls, w: Complex, R0: Complex, off: Complex) -> "Hypotheses":
        """on = R0 + Σ w·wᴴ, for beams w (F, K, Nt)."""
        artificial_noise = _sendable(R0)
        return cls(artificial_noise + w.mT @ w.conj(), _sendable(off), artificial_noise)

    def after(self, link: Callable[[Complex], Complex]) -> "Hypotheses":
        """link: gives the covariance that a receiver hears, from the one that is sent."""
        return Hypotheses(*map(link, self))

    def through(self, channel: Complex, noise_w: float) -> "Hypotheses":
        """At a receiver whose antennas get y = channel·x + noise. channel: (F, antennas, Nt)."""
        return self.after(lambda sent: received_covariance(channel, sent, noise_w))

    def at_the_best_receiver(self) -> "Hypotheses":
        """It hears each antenna by itself, with next to no noise. No other receiver learns more."""
        mean_w = float(self.on.trace(axis1=1, axis2=2).real.mean())
        return self.through(np.eye(self.on.shape[1], dtype=complex), _NOISE_FLOOR * (mean_w or 1.0))

    def excess(self) -> Real:
        """(F, N): the eigenvalues λ of off⁻¹·(on − off).

        The receiver can combine its antennas into N independent ones, whose powers the streams raise by
        the shares λ.
        """
        whitening = np.linalg.inv(np.linalg.cholesky(self.off))
        return np.linalg.eigvalsh(whitening @ (self.on - self.off) @ whitening.conj().mT)

    def likelihood_ratio(self, surplus: Complex) -> float:
        """The log-likelihood ratio of `on` against the artificial noise alone, as `_standard_score` gives it.

        Under additive streams no test does better. Under embedded ones it finds a radio that falls back
        to R0. Its weights are artificial_noise⁻¹ − on⁻¹.
        """
        return self._standard_score(np.linalg.inv(self.artificial_noise) - np.linalg.inv(self.on), surplus)

    def stream_level(self, surplus: Complex) -> float:
        """The best test for a small error in the streams' level. Its weights are on⁻¹·(on − R0)·on⁻¹."""
        inverse = np.linalg.inv(self.on)
        return self._standard_score(inverse @ (self.on - self.artificial_noise) @ inverse, surplus)

    def _standard_score(self, weights: Complex, surplus: Complex) -> float:
        """Σ tr(weights·surplus) over the subbands, over its standard deviation in one sample when off.

        surplus: (F, N, N), a sample covariance less the one that is expected with streams off.
        """
        weighted = weights @ self.off
        variance = np.sum(weighted * weighted.mT).real
        return float(np.sum(weights * surplus.mT).real / np.sqrt(variance)) if variance > 0 else 0.0


def received_covariance(channel: Complex, sent: Complex, noise_w: float) -> Complex:
    """H·C·Hᴴ + σ²·I."""
    return channel @ sent @ channel.conj().mT + noise_w * np.eye(channel.shape[-2])


def dep_bound(excess: Real, samples: float) -> Real:
    """Pinsker's bound 1 − √(D/2) on false alarms plus misses, for `excess` (F, …, N).

    The divergence is D = samples · (the mean over the subbands of Σ (λ − ln(1 + λ))).
    """
    excess = np.maximum(excess, _LEAST_EXCESS)
    divergence = samples * np.maximum(excess - np.log1p(excess), 0).sum(axis=-1).mean(axis=0)
    return np.maximum(1 - np.sqrt(divergence / 2), 0)


def error_rate(excess: Real, samples: float, blocks: int, rng: np.random.Generator) -> float:
    """False alarms plus misses of the likelihood ratio test, on so many blocks of each kind.

    A block has n = samples/F in each subband. With streams off, the energy E of each of the independent
    antennas has a Gamma(n) distribution, and with them on it is 1 + λ times as large. The log-likelihood
    ratio is Σ (E·λ/(1 + λ) − n·ln(1 + λ)).
    """
    per_subband = samples / len(excess)
    excess = np.maximum(excess, _LEAST_EXCESS).ravel()
    energies = rng.standard_gamma(per_subband, (blocks, len(excess)))
    threshold = per_subband * np.log1p(excess).sum()
    false_alarms = energies @ (excess / (1 + excess)) > threshold
    misses = energies @ excess <= threshold
    return float(false_alarms.mean() + misses.mean())


def _sendable(covariance: Complex) -> Complex:
    """No radio can send a negative power, so it leaves out such eigenvalues."""
    powers, axes = np.linalg.eigh(covariance)
    return (axes * np.maximum(powers, 0)[..., None, :]) @ axes.conj().mT
