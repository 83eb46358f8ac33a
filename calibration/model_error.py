"""The model error, from nothing but what a lab has: the measurements and their noise.

Up to a common phase the true G is ours plus Δ. The bound is ‖Δ·x‖² ≤ ρ²·(‖G·x‖² + ‖diag(f)·x‖²) for every x,
that is ‖Δ·T⁻¹‖₂ ≤ ρ with T the triangle of G above diag(f). Without the floor f, ρ would be set by G's
weakest direction, which no beam uses.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv

from ..model import Complex, Real, States
from ..model.stack import floored_qr
from .corrections import ErrorParts
from .least_squares import FOLDS, Observations
from .patterns import focused_states, random_states
from .posterior import TANGENT_STEP, Posterior
from .unseen import Echoes, Leakage

# Far beyond what any covert plan survives; a fit that is worse than this is refused.
MAX_MODEL_ERROR = 0.25
_PATTERNS = 100
# Draws of the whole error, and of what only guides a choice or a message.
_DRAWS, _FEW_DRAWS = 200, 20
_CONFIDENCE, _CONFIDENCE_SIGMAS = 0.99, 2.33
# A residual this many standard deviations above the noise is an effect that the fit leaves out.
_SIGNIFICANT = 3.0
# An unmodelled effect's worst pattern is taken to be at least this much above its rms.
_TAIL = 1.5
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


def beyond_noise(ratio: float, expected: float, data: Observations, noise_freedom: int) -> bool:
    """Whether a χ² per degree of freedom is too far above what is `expected` to be chance."""
    chance = expected * np.sqrt(2 / data.freedom + 1 / (noise_freedom * len(data.noise)))
    return bool(ratio - expected > _SIGNIFICANT * chance)


def model_error(
    fit: Posterior,
    data: Observations,
    noise_freedom: int,
    scales: Real,
    echoes: Echoes,
    leakage: Leakage | None,
) -> ModelError:
    """`noise_freedom` is the number of degrees of freedom behind each of the noise variances.

    `scales` (Nt + Nr,) are the rms entries of G and B, to which the floor is in proportion.
    """
    by_pattern = (np.abs(fit.residuals) ** 2).sum(axis=(1, 2)) / (data.freedom / len(data))
    expected = 1 + fit.fitted / max(data.freedom * (FOLDS - 1) / FOLDS - fit.fitted, fit.fitted)
    excess = max(float(by_pattern.mean()) - expected, 0.0)
    unexplained = float(np.sqrt(excess / data.snr))
    floors = np.outer(_FLOORS, scales * np.sqrt(fit.stack.shape[1]))
    # A faint excess may be chance, so it counts as an error of the same relative size in every direction.
    left_outs = np.full((len(floors), 2), _TAIL * unexplained)
    if beyond_noise(float(by_pattern.mean()), expected, data, noise_freedom):
        tail = _tail(by_pattern, expected, excess, data.freedom / len(data))
        transfers = fit.stack.transfers(data.states)
        left_outs = tail * np.array([_residual_error(fit, transfers, data, f, noise_freedom) for f in floors])

    trials = _Trials(fit, data, echoes, leakage)
    typical = [trials.worst(islice(trials.errors(), _FEW_DRAWS // 2), f).mean(axis=0) for f in floors]
    best = np.argmin((np.hypot(typical, left_outs).mean(axis=1) + _TYPICAL_RADIUS) * np.hypot(1, _FLOORS))
    floor, left_out = floors[best], left_outs[best]
    modelled = np.quantile(trials.worst(islice(trials.errors(), _DRAWS), floor), _CONFIDENCE, axis=0)

    def alone(part: str) -> float:
        """At two standard deviations, which a few draws can tell."""
        worst = trials.worst(islice(trials.errors(part), _FEW_DRAWS), floor)
        return float(np.minimum(worst.mean(axis=0) + 2 * worst.std(axis=0), modelled).max())

    parts = ErrorParts(
        echo_error=alone("echoes") if echoes.level else 0.0,
        leakage_error=alone("leakage") if leakage else 0.0,
        unexplained_error=float(left_out.max()),
        echo_level=echoes.level,
        leakage_level=leakage.level if leakage else 0.0,
    )
    from_noise = alone("noise") if echoes.level or leakage else float(modelled.max())
    residuals = np.sqrt(by_pattern / data.snr)
    total = np.hypot(modelled, left_out)
    return ModelError(total, floor, from_noise, parts, residuals, data.snr**-0.5, unexplained)


class _Trials:
    """Draws of the errors that the fit knows of, on fresh patterns. Half focus, as optimised ones do."""

    def __init__(self, fit: Posterior, data: Observations, echoes: Echoes, leakage: Leakage | None) -> None:
        self._echoes, self._leakage, self._sides = echoes, leakage, data.sides
        rng = np.random.default_rng(1)
        makers = (random_states, focused_states)
        states: States = np.concatenate([make(fit.stack, rng, _PATTERNS // 2) for make in makers])
        self._transfers = fit.stack.transfers(states)
        changes = ((near.transfers(states) - self._transfers) / TANGENT_STEP for near in fit.near)
        self._changes = np.array([change.astype(np.complex64) for change in changes])

    def errors(self, only: str = "") -> Iterator[Complex]:
        """Δ (patterns, M, Nt + Nr) without end: of "noise", "echoes" or "leakage", or of all together."""
        rng = np.random.default_rng(2)
        while True:
            error = np.zeros_like(self._transfers)
            if only in ("", "noise"):
                # A mixture of a few draws varies in size by as much as their own mean is in doubt.
                shares = rng.standard_normal(len(self._changes)) / np.sqrt(len(self._changes))
                error += np.tensordot(shares.astype(np.complex64), self._changes, 1)
            if only in ("", "echoes") and self._echoes.level:
                error += self._echoes.draw(rng)[:, None] * self._transfers
            if only in ("", "leakage") and self._leakage:
                error += self._leakage.draw(rng)
            yield error

    def worst(self, errors: Iterable[Complex], floor: Real) -> Real:
        """(draws, 2): the largest ‖Δ·T⁻¹‖₂ over the patterns, for G and for B."""
        factors = [floored_qr(self._transfers[..., side], floor[side]) for side in self._sides]
        inverses = [np.linalg.inv(triangle) for _, triangle in factors]
        turns = [1j * basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True) for basis, _ in factors]
        worst = []
        for error in errors:
            for side, inverse, turn in zip(self._sides, inverses, turns, strict=True):
                relative = error[..., side] @ inverse
                relative -= turn * (turn.conj() * relative).real.sum(axis=(1, 2), keepdims=True)
                worst.append(np.linalg.eigvalsh(relative.conj().mT @ relative).max() ** 0.5)
        return np.reshape(worst, (-1, 2))


def _residual_error(
    fit: Posterior, transfers: Complex, data: Observations, floor: Real, noise_freedom: int
) -> Real:
    """For G and B: an upper confidence bound on the rms of ‖Δ·T⁻¹‖_F, whatever its cause.

    A probe's row c leaves the residual c·Δ. The outer layer's random states turn c in every
    direction, so ‖residual·T⁻¹‖² has the mean ‖c‖²·‖Δ·T⁻¹‖_F²/M, plus what T⁻¹ makes of the noise.
    """
    gain = (np.abs(fit.rows) ** 2).mean(axis=1)
    bounds = np.empty(2)
    for index, side in enumerate(data.sides):
        inverse = np.linalg.inv(floored_qr(transfers[..., side], floor[side])[1])
        predicted = fit.rows @ transfers[..., side]
        variance = data.noise[:, side][:, 0] / gain
        # Aligning a row's phase has removed one real dimension of its noise.
        removed = _power(predicted @ inverse) / _power(predicted) / 2
        noise = _power(inverse).sum(axis=1, keepdims=True) - removed
        squares = variance * (_power(fit.residuals[..., side] @ inverse) / 2 - noise)
        spread = squares.var(axis=0) / len(data) + 2 * (variance * noise.mean(axis=0)) ** 2 / noise_freedom
        share = variance**-1 / (variance**-1).sum()
        mean = max(share @ squares.mean(axis=0), 0.0)
        bounds[index] = np.sqrt(mean + _CONFIDENCE_SIGMAS * np.sqrt(share**2 @ spread))
    return bounds


def _tail(by_pattern: Real, expected: float, excess: float, freedom: float) -> float:
    """How far above its rms the unexplained error is on the worst patterns, such as a bad state's."""
    from_noise = expected * gammainccinv(freedom / 2, 1 - _CONFIDENCE) / (freedom / 2)
    return float(np.sqrt(max((np.quantile(by_pattern, _CONFIDENCE) - from_noise) / excess, _TAIL**2)))


def _power(rows: NDArray[Any]) -> Real:
    return (np.abs(rows) ** 2).sum(axis=-1)
