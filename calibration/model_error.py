"""The model error ρ, from nothing but what a lab has: the measurements and their noise.

The true G is (I + E)·G up to a common phase, and ρ is to bound ‖E‖₂ for nearly every pattern.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import gammainccinv

from ..model import Complex, Real
from .forward import Forward
from .least_squares import Observations, normal_equations, prior
from .patterns import focused_states, random_states

# Far beyond what any covert plan survives; a fit that is worse than this is refused.
MAX_MODEL_ERROR = 0.25
_FOLDS = 5
_DRAWS, _PATTERNS = 200, 100
_CONFIDENCE, _CONFIDENCE_SIGMAS = 0.99, 2.33
# A residual this many standard deviations above the noise is an effect that the fit leaves out.
_SIGNIFICANT = 3.0
# An unmodelled effect's worst pattern is taken to be at least this much above its rms.
_TAIL = 1.5
_TANGENT_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class ModelError:
    """total, from_noise: ρ for G and for B, and what the fit's covariance alone gives.

    The others are as in `StackFit`.
    """

    total: Real
    from_noise: Real
    residuals: Real
    noise: float
    unexplained: float


def model_error(model: Forward, data: Observations, noise_freedom: int) -> ModelError:
    """`noise_freedom` is the number of degrees of freedom behind each of the noise variances."""
    curvature, _ = normal_equations(model, data)
    precision = prior(model)[1]
    curvature[np.diag_indices_from(curvature)] += precision
    root = np.linalg.cholesky(curvature)
    draws = solve_triangular(root.T, np.random.default_rng(0).standard_normal((len(root), _DRAWS))).T
    fitted = len(root) - float((draws**2 @ precision).mean())  # parameters that the prior did not fix
    del root

    residuals = _held_out_residuals(model, data, curvature)
    by_pattern = (np.abs(residuals) ** 2).sum(axis=(1, 2)) / (data.freedom / len(data))
    expected = 1 + fitted / (data.freedom * (_FOLDS - 1) / _FOLDS - fitted)
    excess = max(float(by_pattern.mean()) - expected, 0.0)
    chance = expected * np.sqrt(2 / data.freedom + 1 / (noise_freedom * len(data.noise)))
    power = np.mean(np.abs(data.rows) ** 2 / data.noise)
    unexplained = float(np.sqrt(excess / power))

    from_noise = _parameter_error(model, draws)
    # A faint excess may be chance, so it counts as an error of the same relative size in every direction.
    left_out = np.full(2, _TAIL * unexplained)
    if excess > _SIGNIFICANT * chance:
        tail = _tail(by_pattern, expected, excess, data.freedom / len(data))
        left_out = tail * _residual_error(model, data, residuals, noise_freedom)
    total = np.hypot(from_noise, left_out)
    return ModelError(total, from_noise, np.sqrt(by_pattern / power), float(power**-0.5), unexplained)


def _held_out_residuals(model: Forward, data: Observations, curvature: Real) -> Complex:
    """Each pattern's weighted residual under a fit to the other folds, which is one Newton step away."""
    residuals = np.empty_like(data.rows)
    for fold in range(_FOLDS):
        part = data[fold::_FOLDS]
        own_curvature, own_slope = normal_equations(model, part)
        others = model.moved(cho_solve(cho_factor(curvature - own_curvature), -own_slope))
        residuals[fold::_FOLDS] = part.residuals(others.predict(part.states))
    return residuals


def _parameter_error(model: Forward, draws: Real) -> Real:
    """For G and B: the ‖E‖₂ that, with the stated confidence, none of many fresh patterns exceeds."""
    rng, split = np.random.default_rng(1), [model.drawing.geometry.tx_antennas]
    states = np.concatenate(
        [make(model.stack, rng, _PATTERNS // 2) for make in (random_states, focused_states)]
    )
    nominal = model.stack.transfers(states)
    factors = [np.linalg.qr(side) for side in np.split(nominal, split, axis=-1)]
    inverses = [np.linalg.inv(triangle) for _, triangle in factors]
    worst = np.empty((len(draws), 2))
    for draw, step in enumerate(draws):
        # Only the tangent counts: along what no measurement shows, a whole step is long and bends.
        near = model.moved(_TANGENT_STEP * step)
        change = (near.stack.transfers(states) - nominal) / _TANGENT_STEP
        for side, part in enumerate(np.split(change, split, axis=-1)):
            basis, error = factors[side][0], part @ inverses[side]
            error -= 1j * basis * (basis.conj() * error).imag.sum(axis=(1, 2), keepdims=True) / basis.shape[2]
            worst[draw, side] = np.linalg.eigvalsh(error.conj().transpose(0, 2, 1) @ error).max() ** 0.5
    return np.quantile(worst, _CONFIDENCE, axis=0)


def _residual_error(model: Forward, data: Observations, residuals: Complex, noise_freedom: int) -> Real:
    """For G and B: an upper confidence bound on the rms of ‖E‖_F, whatever its cause.

    A probe's row c leaves the residual c·E·G. The outer layer's random states turn c in every
    direction, so ‖residual·G⁺‖² has the mean ‖c‖²·‖E‖_F²/M, plus what G⁺ makes of the noise.
    """
    nominal = model.stack.transfers(data.states)
    gain = (np.abs(model.rows) ** 2).mean(axis=1)
    bounds = np.empty(2)
    for index, side in enumerate(data.sides):
        inverse = np.linalg.inv(np.linalg.qr(nominal[..., side], mode="r"))
        predicted = model.rows @ nominal[..., side]
        variance = data.noise[:, side][:, 0] / gain
        # Aligning a row's phase has removed one real dimension of its noise.
        removed = _power(predicted @ inverse) / _power(predicted) / 2
        noise = _power(inverse).sum(axis=1, keepdims=True) - removed
        squares = variance * (_power(residuals[..., side] @ inverse) / 2 - noise)
        spread = squares.var(axis=0) / len(data) + 2 * (variance * noise.mean(axis=0)) ** 2 / noise_freedom
        share = variance**-1 / (variance**-1).sum()
        mean = max(share @ squares.mean(axis=0), 0.0)
        bounds[index] = np.sqrt(mean + _CONFIDENCE_SIGMAS * np.sqrt(share**2 @ spread))
    return bounds


def _tail(by_pattern: Real, expected: float, excess: float, freedom: float) -> float:
    """How far above its rms the unexplained error is on the worst patterns, such as a bad state's."""
    from_noise = expected * gammainccinv(freedom / 2, 1 - _CONFIDENCE) / (freedom / 2)
    return float(np.sqrt(max((np.quantile(by_pattern, _CONFIDENCE) - from_noise) / excess, _TAIL**2)))


def _power(rows: Complex | Real) -> Real:
    return (np.abs(rows) ** 2).sum(axis=-1)
