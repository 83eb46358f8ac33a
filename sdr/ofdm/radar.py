"""The radar: each range gate's echo matrix, from what the receive antennas hear of the pilots.

Over the subcarriers, each of the Nr·Nt entries is y = Σ_d a_d·x_d + noise, where a_d = exp(−j2π·f·τ_d) on
a fine grid of delays. Sparse Bayesian learning fits the powers p_d of the x_d, which all entries share.
With K = Σ p_d·a_d·a_dᴴ over one gate's delays and C the covariance of y, that gate's echo is K·C⁻¹·y.
Its error has the covariance K − K·C⁻¹·K, which grows when echoes lie too close to be told apart.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from ..arrays import Complex, Real
from .frame import FrameFormat, mean_and_variance

Span = tuple[float, float]

# The grid of delays, and the steps of the fit on it.
_DELAYS_PER_SAMPLE = 3
_ITERATIONS = 20
# An echo outside the gates counts as a target from this share of the noise in one entry.
_STRAY_THRESHOLD = 0.5
# Keeps the covariance invertible when the samples have no noise at all.
_DYNAMIC_RANGE = 1e-9
_TINY = 1e-38  # the same, for samples that are all zero


class Echoes(NamedTuple):
    """One matrix for each gate, and a last one for any echo outside them, whose range is then `stray_m`.

    matrices: (F, Q, Nr, Nt). noise: (Q,), the variance of one entry in the worst row.
    """

    matrices: Complex
    noise: Real
    stray_m: float | None


class Radar:
    """Splits echoes by range, which is half the round trip. A gate must hold its target's reflections too.

    gates_m: one for each target. clutter_m: what is to be rejected, the transmitter's leakage first of all.
    """

    def __init__(self, frame: FrameFormat, gates_m: Sequence[Span], clutter_m: Sequence[Span]) -> None:
        self.frame = frame
        check_spans(frame, gates_m, clutter_m)
        steps = np.arange(frame.fft_size * _DELAYS_PER_SAMPLE) / _DELAYS_PER_SAMPLE - frame.early_samples
        self.ranges_m = steps * _metres_per_sample(frame)
        self._steering = np.exp(-2j * np.pi * np.outer(frame.bins, steps) / frame.fft_size)
        # Entry (i, j) of a·aᴴ depends only on the lag between the two subcarriers, so sums go by lag.
        lags, lag_of_entry = np.unique(np.subtract.outer(frame.bins, frame.bins), return_inverse=True)
        self._lag_of_entry = lag_of_entry.reshape(len(frame.bins), -1)
        self._lag_steering: Complex = np.exp(-2j * np.pi * np.outer(lags, steps) / frame.fft_size)
        self._gates = [self._within(span) for span in gates_m]
        self._outside = ~np.any([self._within(span) for span in (*gates_m, *clutter_m)], axis=0)
        self._nearest_first = np.argsort([near for near, _ in gates_m])

    def measure(self, samples: Complex) -> Echoes:
        """samples: (Nr, header_start or more) from the frame's start, for pilots of unit power."""
        frame = self.frame
        blocks = frame.block_estimates(samples[:, frame.pilots_start : frame.header_start])
        return self.separate(*mean_and_variance(blocks))

    def separate(self, total: Complex, noise: float) -> Echoes:
        """Split the sum of all echoes, (subcarriers, Nr, Nt) with this variance in each entry."""
        entries = total.reshape(len(total), -1)
        noise = max(noise, _DYNAMIC_RANGE * float(np.mean(np.abs(entries) ** 2)), _TINY)
        powers = self._delay_powers(entries / noise**0.5)
        inverse = self._inverse_covariance(powers)
        rx_antennas = total.shape[1]

        def echo(delays: np.ndarray) -> tuple[Complex, float]:
            """K·C⁻¹·y over these delays, and the variance of its worst subcarrier."""
            prior = self._covariance(powers * delays)
            wiener = prior @ inverse
            from_noise = np.sum(np.abs(wiener) ** 2, axis=1)
            from_others = np.maximum(np.diag(prior - wiener @ prior).real - from_noise, 0)
            # Another echo is no white noise: all of it may lie along this one's receive vector.
            variance = noise * float(np.max(from_noise + rx_antennas * from_others))
            return (wiener @ entries).reshape(total.shape), variance

        found = [echo(gate) for gate in self._gates]
        matrices = [matrix for matrix, _ in found]
        variances = np.array([variance for _, variance in found])
        stray, stray_variance = echo(self._outside)
        stray_power = float(np.mean(np.abs(stray) ** 2))

        # A target's late reflections may be what spoils a farther gate, or what lies outside all gates.
        lost = stray_power
        for gate in self._nearest_first[::-1]:
            spoiled = _beyond_rank_one(matrices[gate], float(variances[gate]))
            variances[gate] += rx_antennas * lost
            lost += spoiled

        stray_m = None
        if stray_power > _STRAY_THRESHOLD * noise:
            matrices.append(stray)
            variances = np.append(variances, stray_variance)
            stray_m = float(self.ranges_m[np.argmax(powers * self._outside)])
        # The fit shrinks an empty gate to nothing, which must not pass for a precise measurement.
        variances = np.maximum(variances, noise / len(total))
        return Echoes(np.stack(matrices, axis=1)[self.frame.row_middles], variances, stray_m)

    def _delay_powers(self, entries: Complex) -> Real:
        """MacKay's fixed point p ← p·mean|aᴴ·C⁻¹·y|²/(aᴴ·C⁻¹·a), for entries with unit noise."""
        matched = self._steering.conj().T
        powers = np.mean(np.abs(matched @ entries) ** 2, axis=1) / len(entries) ** 2
        for _ in range(_ITERATIONS):
            inverse = self._inverse_covariance(powers)
            seen = np.mean(np.abs(matched @ (inverse @ entries)) ** 2, axis=1)
            powers = powers * seen / self._quadratic_forms(inverse)
        return powers

    def _covariance(self, powers: Real) -> Complex:
        """Σ p_d·a_d·a_dᴴ."""
        return (self._lag_steering @ powers)[self._lag_of_entry]

    def _quadratic_forms(self, matrix: Complex) -> Real:
        """a_dᴴ·M·a_d for every delay, where M is Hermitian."""
        by_lag = np.zeros(len(self._lag_steering), np.complex128)
        np.add.at(by_lag, self._lag_of_entry.ravel(), matrix.ravel())
        return (by_lag.conj() @ self._lag_steering).real

    def _inverse_covariance(self, powers: Real) -> Complex:
        covariance = self._covariance(powers) + np.eye(len(self._steering))
        return np.asarray(np.linalg.inv(covariance), np.complex128)

    def _within(self, span: Span) -> np.ndarray:
        return (span[0] <= self.ranges_m) & (self.ranges_m < span[1])


def farthest_m(frame: FrameFormat) -> float:
    """The range of the last echo that the cyclic prefix holds."""
    return (frame.cyclic_prefix - frame.early_samples) * _metres_per_sample(frame)


def check_spans(frame: FrameFormat, gates_m: Sequence[Span], clutter_m: Sequence[Span]) -> None:
    if not gates_m:
        raise InputError("the radar needs at least one range gate")
    narrowest_m = _metres_per_sample(frame)
    spans = sorted([*gates_m, *clutter_m])
    for near, far in spans:
        if not far - near >= narrowest_m:
            raise InputError(
                f"the span from {near:g} to {far:g} m must cover at least one sample, {narrowest_m:.3g} m"
            )
    for near, far in gates_m:
        if far > farthest_m(frame):
            raise InputError(
                f"the gate from {near:g} to {far:g} m ends beyond the {farthest_m(frame):.1f} m "
                f"that cyclic_prefix = {frame.cyclic_prefix} holds"
            )
    for first, second in pairwise(spans):
        if second[0] < first[1]:
            raise InputError(
                "the spans from {:g} to {:g} m and from {:g} to {:g} m overlap".format(*first, *second)
            )


def _metres_per_sample(frame: FrameFormat) -> float:
    return SPEED_OF_LIGHT_M_S / 2 / frame.sample_rate_hz


def _beyond_rank_one(matrices: Complex, variance: float) -> float:
    """The mean power in one entry that neither a point target nor the noise explains."""
    _, rx_antennas, tx_antennas = matrices.shape
    rest = np.sum(np.linalg.svd(matrices, compute_uv=False)[:, 1:] ** 2, axis=1).mean()
    return max(rest - (rx_antennas - 1) * (tx_antennas - 1) * variance, 0.0) / (rx_antennas * tx_antennas)
