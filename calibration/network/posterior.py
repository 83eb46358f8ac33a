"""The covariance and the held-out residuals of a network fit, from a few more linear solves."""

import numpy as np

from ...model import Complex
from ...model.scenes import complex_normal
from ..least_squares import FOLDS
from ..posterior import TANGENT_STEP, Posterior
from .linearised import Linearised
from .newton import NetworkFit

# The error of a large stack is a sum of more parts, so its draws differ less and fewer are needed.
_DRAWS_TIMES_ATOMS, _FEWEST_DRAWS, _MOST_DRAWS = 1200, 6, 16
_TOLERANCE, _ITERATIONS = 0.01, 40


def network_posterior(fit: NetworkFit) -> Posterior:
    layers, atoms = fit.layout.nominal.shape
    count = np.clip(_DRAWS_TIMES_ATOMS // (layers * atoms), _FEWEST_DRAWS, _MOST_DRAWS)
    rng = np.random.default_rng(0)
    draws = [_draw(fit, rng) for _ in range(count)]
    # E‖J·draw‖² = tr(JᴴJ·(JᴴJ + precision)⁻¹).
    fitted = np.mean([np.linalg.norm(fit.linearised.times(fit.basis @ draw)) ** 2 for draw in draws])
    residuals = _held_out_residuals(fit)
    fit.forget_waves()
    entries = fit.entries()
    near = (fit.layout.stack(fit.entries(TANGENT_STEP * draw)) for draw in draws)
    return Posterior(
        fit.layout.stack(entries), fit.layout.split(entries).rows, near, residuals, float(fitted)
    )


def _draw(fit: NetworkFit, rng: np.random.Generator) -> Complex:
    """A draw from the covariance: how the parameters would move with new noise and a new prior mean."""
    noise = np.sqrt(2) * complex_normal(rng, *fit.data.rows.shape)
    from_prior = np.sqrt(2 * fit.precision) * complex_normal(rng, len(fit.x))
    return fit.solve(fit.gradient(noise) + from_prior, fit.kept, _TOLERANCE, _ITERATIONS)


def _held_out_residuals(fit: NetworkFit) -> Complex:
    """A fit to the other folds is one Newton step away."""
    residuals = np.empty_like(fit.data.rows)
    for fold in range(FOLDS):
        others = fit.kept.copy()
        others[fold::FOLDS] = 0
        step = fit.solve(fit.downhill(others), others, _TOLERANCE, _ITERATIONS)
        residuals[fold::FOLDS] = Linearised(fit.layout, fit.entries(step), fit.data[fold::FOLDS]).residuals
    return residuals
