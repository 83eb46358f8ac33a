"""A finished fit with its covariance and held-out residuals, from which the model error is bounded."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ...model import Complex, Real, Stack
from .least_squares import FOLDS, ProbeData, normal_equations, prior
from .nominal import NominalModel

# A draw from the covariance is applied to first order, by a finite difference of this share of it. Along a
# direction that no measurement shows, the whole draw would be too long for the model to stay linear.
TANGENT_STEP = 1e-3
_DRAWS = 64  # each costs one evaluation of the stack on the fresh patterns


@dataclass(frozen=True, eq=False)
class Posterior:
    """The fitted stack, with draws from its posterior distribution.

    rows: (P, M), the probes' channels.
    near: stacks that are each TANGENT_STEP times a draw from the fit's covariance away. It is read once.
    residuals: (N, P, Nt + Nr), weighted, of each pattern under a fit to the other folds.
    fitted: how many real parameters the measurements determine, rather than the prior.
    """

    stack: Stack
    rows: Complex
    near: Iterable[Stack]
    residuals: Complex
    fitted: float


def nominal_posterior(model: NominalModel, data: ProbeData) -> Posterior:
    """Laplace's approximation: the covariance is H⁻¹, with H = JᵀJ + Λ."""
    hessian, _ = normal_equations(model, data)
    precision = prior(model)[1]
    hessian[np.diag_indices_from(hessian)] += precision
    # With H = R·Rᵀ and z standard normal, R⁻ᵀ·z has that covariance.
    root = np.linalg.cholesky(hessian)
    draws = solve_triangular(root.T, np.random.default_rng(0).standard_normal((len(root), _DRAWS))).T
    # The effective number of parameters is tr(JᵀJ·H⁻¹) = n − tr(Λ·H⁻¹).
    fitted = len(root) - float((draws**2 @ precision).mean())
    del root
    near = (model.moved(TANGENT_STEP * draw).stack for draw in draws)
    return Posterior(model.stack, model.rows, near, _held_out_residuals(model, data, hessian), fitted)


def _held_out_residuals(model: NominalModel, data: ProbeData, hessian: Real) -> Complex:
    """A fit to the other folds is one Newton step away: −(H − H_fold)⁻¹·g_fold, as the whole g is zero."""
    residuals = np.empty_like(data.rows)
    for fold in range(FOLDS):
        part = data[fold::FOLDS]
        own_hessian, own_descent = normal_equations(model, part)
        others = model.moved(cho_solve(cho_factor(hessian - own_hessian), -own_descent))
        residuals[fold::FOLDS] = part.residuals(others.predict(part.states))
    return residuals
