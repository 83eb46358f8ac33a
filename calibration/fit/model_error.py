"""The model error, from nothing but what a lab has: the measurements and their noise.

Up to a common phase the true G is ours plus Δ. The bound is ‖Δ·x‖² ≤ ρ²·(‖G·x‖² + ‖diag(f)·x‖²) for every x,
that is ‖Δ·T⁻¹‖₂ ≤ ρ with T the triangle of G above diag(f). Without the floor f, ρ would be set by G's
weakest direction, which no beam uses.

    ρ² = modelled² + unmodelled²

modelled: a quantile of the worst of many fresh patterns, over Monte Carlo draws of Δ from the fit's
    covariance, the room's echoes and the unseen leakage.
unmodelled: from the cross-validated residual beyond noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv

from ...model import Complex, Real, States
from ...model.stack.cascade import floored_qr
from ..sounding.patterns import focused_states, random_states
from .corrections import ErrorParts
from .least_squares import FOLDS, ProbeData
from .posterior import TANGENT_STEP, Posterior
from .unseen import Leakage, RoomEchoes

# Far beyond what any covert plan survives; a fit that is worse than this is refused.
MAX_MODEL_ERROR = 0.25

# With this confidence, none of so many fresh patterns exceeds the bound.
_CONFIDENCE = 0.99
_CONFIDENCE_SIGMAS = 2.33  # the normal distribution's quantile at that confidence
_PATTERNS = 100
# Draws of Δ: for ρ, for each part's own figure in the report, and for the choice of the floor.
_DRAWS = 200
_DRAWS_PER_PART = 20
_DRAWS_PER_FLOOR = 10
# A part's own figure is its mean plus so many standard deviations, which a few draws can tell.
_PART_SIGMAS = 2
# A residual this many standard deviations above the noise is an effect that the fit leaves out.
_SIGNIFICANT_SIGMAS = 3.0
# An unmodelled effect's worst pattern is taken to be at least this much above its rms.
_LEAST_PEAK_TO_RMS = 1.5
# Floors to choose from, relative to the rms column of G. The floor also widens a channel's own radius, so
# the choice minimises (ρ + a typical radius)·√(1 + floor²).
_FLOORS = (0.25, 0.5, 1.0)
_TYPICAL_RADIUS = 0.02


@dataclass(frozen=True, eq=False)
class ModelError:
    """The bound, and what it is made of. total: ρ for G and for B. The others are as in `StackFit`."""

    total: Real
    floor: Real
    from_noise: float
    parts: ErrorParts
    residuals: Real
    noise: float
    unexplained: float


def beyond_noise(ratio: float, expected: float, data: ProbeData, noise_freedom: int) -> bool:
    """Whether a χ² per degree of freedom is too far above what is `expected` to be chance.

    Both χ² and the noise variances that it is divided by are estimates, so their relative variances add.
    """
    std = expected * np.sqrt(2 / data.freedom + 1 / (noise_freedom * len(data.noise)))
    return bool(ratio - expected > _SIGNIFICANT_SIGMAS * std)


def model_error(
    fit: Posterior,
    data: ProbeData,
    noise_freedom: int,
    scales: Real,
    echoes: RoomEchoes,
    leakage: Leakage | None,
) -> ModelError:
    """`noise_freedom` is the number of degrees of freedom behind each of the noise variances.

    `scales` (Nt + Nr,) are the rms entries of G and B, to which the floor is in proportion.
    """
    # Held out, noise alone gives a χ² per degree of freedom of 1 + p/(n − p), for p parameters on n numbers.
    pattern_freedom = data.freedom / len(data)
    by_pattern = (np.abs(fit.residuals) ** 2).sum(axis=(1, 2)) / pattern_freedom
    training_freedom = data.freedom * (FOLDS - 1) / FOLDS
    expected = 1 + fit.fitted / max(training_freedom - fit.fitted, fit.fitted)
    excess = max(float(by_pattern.mean()) - expected, 0.0)
    unexplained = float(np.sqrt(excess / data.snr))

    # The unmodelled part, for each floor and side.
    floors = np.outer(_FLOORS, scales * np.sqrt(fit.stack.shape[1]))
    if beyond_noise(float(by_pattern.mean()), expected, data, noise_freedom):
        transfers = fit.stack.transfers(data.states)
        rms = np.array([_residual_error(fit, transfers, data, floor, noise_freedom) for floor in floors])
        unmodelled = _peak_to_rms(by_pattern, expected, excess, pattern_freedom) * rms
    else:  # a faint excess may be chance, so it counts as of the same relative size in every direction
        unmodelled = np.full((len(floors), 2), _LEAST_PEAK_TO_RMS * unexplained)

    # The floor that leaves the smallest uncertainty balls, and the modelled part under it.
    draws = _MonteCarlo(fit, data, echoes, leakage)
    typical = [draws.worst(_DRAWS_PER_FLOOR, floor).mean(axis=0) for floor in floors]
    radii = (np.hypot(typical, unmodelled).mean(axis=1) + _TYPICAL_RADIUS) * np.hypot(1, _FLOORS)
    best = np.argmin(radii)
    floor = floors[best]
    modelled = np.quantile(draws.worst(_DRAWS, floor), _CONFIDENCE, axis=0)

    # What each cause would give alone, for the report and for a refusal.
    def alone(part: str) -> float:
        worst = draws.worst(_DRAWS_PER_PART, floor, part)
        return float(np.minimum(worst.mean(axis=0) + _PART_SIGMAS * worst.std(axis=0), modelled).max())

    return ModelError(
        total=np.hypot(modelled, unmodelled[best]),
        floor=floor,
        from_noise=alone("noise") if echoes.level or leakage else float(modelled.max()),
        parts=ErrorParts(
            echo_error=alone("echoes") if echoes.level else 0.0,
            leakage_error=alone("leakage") if leakage else 0.0,
            unexplained_error=float(unmodelled[best].max()),
            echo_level=echoes.level,
            leakage_level=leakage.level if leakage else 0.0,
        ),
        residuals=np.sqrt(by_pattern / data.snr),
        noise=data.snr**-0.5,
        unexplained=unexplained,
    )


class _MonteCarlo:
    """Draws of the errors that the fit knows of, on fresh patterns. Half focus, as optimised ones do."""

    def __init__(self, fit: Posterior, data: ProbeData, echoes: RoomEchoes, leakage: Leakage | None) -> None:
        self._echoes = echoes
        self._leakage = leakage
        self._sides = data.sides
        rng = np.random.default_rng(1)
        makers = (random_states, focused_states)
        states: States = np.concatenate([make(fit.stack, rng, _PATTERNS // 2) for make in makers])
        self._transfers = fit.stack.transfers(states)
        # Δ for each draw from the covariance, to first order.
        changes = ((near.transfers(states) - self._transfers) / TANGENT_STEP for near in fit.near)
        self._changes = np.array([change.astype(np.complex64) for change in changes])

    def worst(self, draws: int, floor: Real, only: str = "") -> Real:
        """(draws, 2): the largest ‖Δ·T⁻¹‖₂ over the patterns, for G and for B.

        Δ is that of "noise", "echoes" or "leakage", or of all together.
        """
        factors = [floored_qr(self._transfers[..., side], floor[side]) for side in self._sides]
        inverses = [np.linalg.inv(triangle) for _, triangle in factors]
        # A common phase moves G·T⁻¹ along j·G·T⁻¹, and is no error.
        tangents = [1j * basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True) for basis, _ in factors]
        worst = []
        for error in islice(self._errors(only), draws):
            for side, inverse, tangent in zip(self._sides, inverses, tangents, strict=True):
                relative = error[..., side] @ inverse
                relative -= tangent * (tangent.conj() * relative).real.sum(axis=(1, 2), keepdims=True)
                worst.append(np.linalg.eigvalsh(relative.conj().mT @ relative).max() ** 0.5)
        return np.reshape(worst, (-1, 2))

    def _errors(self, only: str) -> Iterator[Complex]:
        """Δ (patterns, M, Nt + Nr) without end."""
        rng = np.random.default_rng(2)
        while True:
            error = np.zeros_like(self._transfers)
            if only in ("", "noise"):
                # A mixture of a few draws varies in size by the standard error of their own mean.
                shares = rng.standard_normal(len(self._changes)) / np.sqrt(len(self._changes))
                error += np.tensordot(shares.astype(np.complex64), self._changes, 1)
            if only in ("", "echoes") and self._echoes.level:
                error += self._echoes.draw(rng)[:, None] * self._transfers
            if only in ("", "leakage") and self._leakage:
                error += self._leakage.draw(rng)
            yield error


def _residual_error(
    fit: Posterior, transfers: Complex, data: ProbeData, floor: Real, noise_freedom: int
) -> Real:
    """For G and B: an upper confidence bound on the rms of ‖Δ·T⁻¹‖_F, whatever its cause.

    A probe's row c leaves the residual r = c·Δ + noise. The outer layer's random states turn c in every
    direction, so E‖r·T⁻¹‖² = ‖c‖²·‖Δ·T⁻¹‖_F²/M + σ²·‖T⁻¹‖_F².
    """
    probe_gain = (np.abs(fit.rows) ** 2).mean(axis=1)  # ‖c‖²/M
    bounds = np.empty(2)
    for index, side in enumerate(data.sides):
        inverse = np.linalg.inv(floored_qr(transfers[..., side], floor[side])[1])
        predicted = fit.rows @ transfers[..., side]
        variance = data.noise[:, side][:, 0] / probe_gain

        # (N, P): each row's estimate of ‖Δ·T⁻¹‖_F². Aligning its phase removed one real dimension of noise.
        removed = _power(predicted @ inverse) / _power(predicted) / 2
        noise = _power(inverse).sum(axis=1, keepdims=True) - removed
        squares = variance * (_power(fit.residuals[..., side] @ inverse) / 2 - noise)

        # The variance of each probe's mean comes from the patterns' scatter and from the uncertainty of σ².
        of_mean = squares.var(axis=0) / len(data) + 2 * (variance * noise.mean(axis=0)) ** 2 / noise_freedom
        weights = variance**-1 / (variance**-1).sum()
        mean = max(weights @ squares.mean(axis=0), 0.0)
        bounds[index] = np.sqrt(mean + _CONFIDENCE_SIGMAS * np.sqrt(weights**2 @ of_mean))
    return bounds


def _peak_to_rms(by_pattern: Real, expected: float, excess: float, freedom: float) -> float:
    """How far above its rms the unexplained error is on the worst patterns, such as a bad state's.

    That is the quantile of the patterns' χ², less the same quantile of noise alone, over the mean excess.
    """
    from_noise = expected * gammainccinv(freedom / 2, 1 - _CONFIDENCE) / (freedom / 2)
    peak = np.quantile(by_pattern, _CONFIDENCE) - from_noise
    return float(np.sqrt(max(peak / excess, _LEAST_PEAK_TO_RMS**2)))


def _power(rows: NDArray[Any]) -> Real:
    return (np.abs(rows) ** 2).sum(axis=-1)
