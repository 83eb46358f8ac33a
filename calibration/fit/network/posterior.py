"""The covariance and the held-out residuals of a network fit, from a few more linear solves."""

import numpy as np

from ....model import Complex
from ....model.scenes import complex_normal
from ..least_squares import FOLDS
from ..posterior import TANGENT_STEP, Posterior
from .linearised import Linearised
from .newton import NetworkFit

# The error of a large stack is a sum of more parts, so its draws differ less and fewer are needed.
_DRAWS_TIMES_ATOMS = 1200
_FEWEST_DRAWS = 6
_MOST_DRAWS = 16
# Tighter than a step of the fit, since no later step corrects these solves.
_CG_TOLERANCE = 0.01
_CG_ITERATIONS = 40


def network_posterior(fit: NetworkFit) -> Posterior:
    """Laplace's approximation, as in `nominal_posterior`, with conjugate gradients in place of a factor."""
    layers, atoms = fit.layout.nominal.shape
    count = np.clip(_DRAWS_TIMES_ATOMS // (layers * atoms), _FEWEST_DRAWS, _MOST_DRAWS)
    rng = np.random.default_rng(0)
    draws = [_draw(fit, rng) for _ in range(count)]
    # The effective number of parameters is tr(JᴴJ·(JᴴJ + Λ)⁻¹) = E‖J·draw‖².
    fitted = np.mean([np.linalg.norm(fit.linearised.times(fit.basis @ draw)) ** 2 for draw in draws])
    residuals = _held_out_residuals(fit)
    fit.forget_waves()
    entries = fit.entries()
    near = (fit.layout.stack(fit.entries(TANGENT_STEP * draw)) for draw in draws)
    return Posterior(
        fit.layout.stack(entries), fit.layout.split(entries).rows, near, residuals, float(fitted)
    )


def _draw(fit: NetworkFit, rng: np.random.Generator) -> Complex:
    """A draw from the covariance (JᴴJ + Λ)⁻¹, by perturbing the noise n and the prior's mean.

    With n and z standard normal in each real dimension, it is (JᴴJ + Λ)⁻¹·(Jᴴn + √Λ·z).
    """
    noise = np.sqrt(2) * complex_normal(rng, *fit.data.rows.shape)
    from_prior = np.sqrt(2 * fit.precision) * complex_normal(rng, len(fit.x))
    return fit.solve(fit.adjoint_times(noise) + from_prior, fit.training, _CG_TOLERANCE, _CG_ITERATIONS)


def _held_out_residuals(fit: NetworkFit) -> Complex:
    """A fit to the other folds is one Newton step away."""
    residuals = np.empty_like(fit.data.rows)
    for fold in range(FOLDS):
        others = fit.training.copy()
        others[fold::FOLDS] = 0
        step = fit.solve(fit.descent(others), others, _CG_TOLERANCE, _CG_ITERATIONS)
        residuals[fold::FOLDS] = Linearised(fit.layout, fit.entries(step), fit.data[fold::FOLDS]).residuals
    return residuals
