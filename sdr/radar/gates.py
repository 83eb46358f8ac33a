"""Each range gate's echo matrix, from the channel between the transmit and the receive antennas.

Over the subcarriers, each of the Nr·Nt entries is y = Σ_d a_d·x_d + noise, where a_d = exp(−j2π·f·τ_d) on
a fine grid of delays. Sparse Bayesian learning fits the powers p_d of the x_d, which all entries share.
With K = Σ p_d·a_d·a_dᴴ over one gate's delays and C the covariance of y, that gate's echo is K·C⁻¹·y.
Its error has the covariance K − K·C⁻¹·K, which grows when echoes lie too close to be told apart.

Where a background was subtracted, y also holds a little of it, from the errors of the chains' gains. They
are fitted along with the powers, and what stays unknown of them counts as an error of the echo.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..arrays import Complex, Real
from ..ofdm.frame import FrameFormat
from .background import Background
from .returns import DYNAMIC_RANGE, TINY, adjoint, steering

Span = tuple[float, float]

# The grid of delays, and the steps of the fit on it.
_DELAYS_PER_SAMPLE = 3
_ITERATIONS = 20
# An echo outside the gates counts as a target from this share of the noise in one entry.
_STRAY_THRESHOLD = 0.5
# However little noise there is, the fit may leave this share of an echo's power in any one direction.
_FIT_ERROR = 1e-7


class Echoes(NamedTuple):
    """One matrix for each gate, and a last one for any echo outside them, whose range is then `stray_m`.

    matrices: (F, Q, Nr, Nt). noise: (Q,), the variance of one entry in the worst subband.
    second: for each gate, the strongest echo beside that of one point, over the noise.
    adrift: the part of the variance that the chains' unknown gains make.
    doubt: why they may not be the wardens' echoes, if there is a reason.
    """

    matrices: Complex
    noise: Real
    stray_m: float | None
    second: Sequence[float]
    adrift: float
    doubt: str = ""


class GateFilter:
    """Splits echoes by range, which is half the round trip. A gate must hold its target's reflections too.

    clutter_m: what is to be rejected.
    covariance: (subcarriers, subcarriers), that of one entry's echoes in the last fit.
    """

    def __init__(self, frame: FrameFormat, clutter_m: Sequence[Span] = ()) -> None:
        self.frame = frame
        self.covariance: Complex = np.zeros((frame.subcarriers, frame.subcarriers), np.complex128)
        steps = np.arange(frame.fft_size * _DELAYS_PER_SAMPLE) / _DELAYS_PER_SAMPLE - frame.early_samples
        self._ranges_m = steps * frame.metres_per_sample
        self._steering = steering(frame, steps)
        # Entry (i, j) of a·aᴴ depends only on the lag between the two subcarriers, so sums go by lag.
        lags, lag_of_entry = np.unique(np.subtract.outer(frame.bins, frame.bins), return_inverse=True)
        self._lag_of_entry = lag_of_entry.reshape(len(frame.bins), -1)
        self._lag_steering: Complex = np.exp(-2j * np.pi * np.outer(lags, steps) / frame.fft_size)
        self._clutter_m = clutter_m

    def separate(
        self, total: Complex, noise: float, gates_m: Sequence[Span], background: Background | None = None
    ) -> Echoes:
        """Split the sum of all echoes, (subcarriers, Nr, Nt) with this variance in each entry.

        background: what has been subtracted from it.
        """
        subcarriers, rx_antennas, _ = total.shape
        noise = max(noise, DYNAMIC_RANGE * float(np.mean(np.abs(total) ** 2)), TINY)
        powers, entries, drift_errors = self._fit(total.reshape(subcarriers, -1), noise**0.5, background)
        self.covariance = noise * self._covariance(powers)
        inverse = self._inverse_covariance(powers)

        def echo(delays: np.ndarray) -> tuple[Complex, float]:
            """K·C⁻¹·y over these delays, and the variance of its worst subcarrier."""
            prior = self._covariance(powers * delays)
            wiener = prior @ inverse
            from_noise = np.sum(np.abs(wiener) ** 2, axis=1)
            from_others = np.maximum(np.diag(prior - wiener @ prior).real - from_noise, 0)
            from_others += np.mean(np.abs(wiener @ drift_errors) ** 2, axis=1)
            # Another echo is no white noise: all of it may lie along this one's receive vector.
            variance = noise * float(np.max(from_noise + rx_antennas * from_others))
            return (wiener @ entries).reshape(total.shape) * noise**0.5, variance

        found = [echo(self._within(span)) for span in gates_m]
        matrices = [matrix for matrix, _ in found]
        variances = np.array([variance for _, variance in found])
        outside = ~np.any([self._within(span) for span in (*gates_m, *self._clutter_m)], axis=0)
        stray, stray_variance = echo(outside)
        stray_power = float(np.mean(np.abs(stray) ** 2))
        unexplained = (inverse @ entries).reshape(total.shape)
        second = [
            self._second_echo(each / noise**0.5, unexplained, span)
            for each, span in zip(matrices, gates_m, strict=True)
        ]
        adrift = noise * rx_antennas * float(np.mean(np.abs(drift_errors - inverse @ drift_errors) ** 2))
        spoiled = np.array([_beyond_rank_one(*each) for each in found])

        # A target's late reflections may be what spoils a farther gate, or what lies outside all gates.
        lost = stray_power
        for gate in np.argsort([near for near, _ in gates_m])[::-1]:
            variances[gate] += rx_antennas * lost
            lost += spoiled[gate]

        # The fit's own errors take its delays for exact. Where two gates meet, an echo may be of either.
        for gate, contested in enumerate(self._contested(gates_m)):
            if contested.any():
                variances[gate] += np.mean(np.abs(echo(contested)[0]) ** 2)

        stray_m = None
        if stray_power > _STRAY_THRESHOLD * noise:
            matrices.append(stray)
            variances = np.append(variances, stray_variance)
            stray_m = float(self._ranges_m[np.argmax(powers * outside)])
        # The fit shrinks an empty gate to nothing, which must not pass for a precise measurement.
        variances = np.maximum(variances, noise / subcarriers)
        return Echoes(np.stack(matrices, axis=1)[self.frame.row_middles], variances, stray_m, second, adrift)

    def _fit(
        self, total: Complex, level: float, background: Background | None
    ) -> tuple[Real, Complex, Complex]:
        """MacKay's fixed point p ← p·mean|aᴴ·C⁻¹·y|²/(aᴴ·C⁻¹·a), for entries with unit noise.

        Returns the powers, the entries less the background's drift, and the size of that drift's error.
        All are in units of the noise, whose amplitude is `level`.
        """
        matched = self._steering.conj().T
        entries = given = total / level
        errors = np.zeros_like(given)
        powers = np.mean(np.abs(matched @ given) ** 2, axis=1) / len(given) ** 2
        for _ in range(_ITERATIONS):
            inverse = self._inverse_covariance(powers)
            if background is not None:
                still = background.channel.reshape(given.shape) / level
                modes = background.modes.reshape(len(background.modes), -1)
                gains, variances = _drift(given, still, modes, inverse)
                entries, errors = given - gains * still, np.sqrt(variances) * still
            seen = np.mean(np.abs(matched @ (inverse @ entries)) ** 2, axis=1)
            powers = powers * seen / self._quadratic_forms(inverse)
        return powers, entries, errors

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

    def _second_echo(self, matrices: Complex, unexplained: Complex, gate_m: Span) -> float:
        """Off the two directions of one point's echo there is only noise, of power 1, or a second point.

        All subcarriers are summed for each delay, so this shows one that is far under the noise of each.
        """
        subcarriers = len(matrices)
        left, _, right = np.linalg.svd(matrices)
        u, v = left[:, :, :1], right[:, :1]
        rest = matrices + unexplained
        rest = rest - u @ (adjoint(u) @ rest)
        rest = rest - (rest @ adjoint(v)) @ v
        profile = adjoint(self._steering[:, self._within(gate_m)]) @ rest.reshape(subcarriers, -1)
        floor = subcarriers * (1 + _FIT_ERROR * float(np.sum(np.abs(matrices) ** 2)))
        return float(np.sum(np.abs(profile) ** 2, axis=1).max(initial=0)) / floor

    def _contested(self, gates_m: Sequence[Span]) -> np.ndarray:
        """(gates, delays): those within half a range cell of both this gate and another."""
        half_m = self.frame.range_cell_m / 2
        close = np.array([self._within((near - half_m, far + half_m)) for near, far in gates_m])
        return close & (close.sum(axis=0) > 1)

    def _within(self, span: Span) -> np.ndarray:
        return (span[0] <= self._ranges_m) & (self._ranges_m < span[1])


def farthest_m(frame: FrameFormat) -> float:
    """The range of the last echo that the cyclic prefix holds."""
    return (frame.cyclic_prefix - frame.early_samples) * frame.metres_per_sample


def whole_span_m(frame: FrameFormat) -> Span:
    """All ranges that the cyclic prefix holds, from before the leak on."""
    return -frame.early_samples * frame.metres_per_sample, farthest_m(frame)


def check_spans(frame: FrameFormat, gates_m: Sequence[Span], clutter_m: Sequence[Span]) -> None:
    """Raise an InputError if a span is under one sample, a gate ends beyond the prefix, or two overlap."""
    narrowest_m = frame.metres_per_sample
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


def _drift(entries: Complex, still: Complex, modes: Complex, inverse: Complex) -> tuple[Complex, Real]:
    """Each entry's gain Σ β_k·mode_k, by generalised least squares, and the variance of that gain.

    With J the background times each mode, β = P·2·Re(Jᴴ·C⁻¹·y), and P = (2·Re(Jᴴ·C⁻¹·J) + I)⁻¹.
    """
    weighed = 2 * (inverse @ still).conj()
    matches, powers = np.sum(weighed * entries, axis=0), np.sum(weighed * still, axis=0).real
    precisions, axes = np.linalg.eigh(((modes.conj() * powers) @ modes.T).real)
    errors = (axes / np.sqrt(np.maximum(precisions, 0) + 1)).T @ modes
    return (errors.conj() @ matches).real @ errors, np.sum(np.abs(errors) ** 2, axis=0)


def _beyond_rank_one(matrices: Complex, variance: float) -> float:
    """The mean power in one entry that neither a point target nor the noise explains."""
    _, rx_antennas, tx_antennas = matrices.shape
    rest = np.sum(np.linalg.svd(matrices, compute_uv=False)[:, 1:] ** 2, axis=1).mean()
    return max(rest - (rx_antennas - 1) * (tx_antennas - 1) * variance, 0.0) / (rx_antennas * tx_antennas)
