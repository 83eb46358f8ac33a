"""A finished fit, with all that its error is judged by."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ..model import Complex, Real, Stack
from .forward import Forward
from .least_squares import FOLDS, Observations, normal_equations, prior

# Only the tangent counts: along what no measurement shows, a whole draw is long and bends.
TANGENT_STEP = 1e-3
_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Posterior:
    """The fitted stack, and how else the measurements could have come out.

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


def nominal_posterior(model: Forward, data: Observations) -> Posterior:
    curvature, _ = normal_equations(model, data)
    precision = prior(model)[1]
    curvature[np.diag_indices_from(curvature)] += precision
    root = np.linalg.cholesky(curvature)
    draws = solve_triangular(root.T, np.random.default_rng(0).standard_normal((len(root), _DRAWS))).T
    fitted = len(root) - float((draws**2 @ precision).mean())
    del root
    near = (model.moved(TANGENT_STEP * draw).stack for draw in draws)
    return Posterior(model.stack, model.rows, near, _held_out_residuals(model, data, curvature), fitted)


def _held_out_residuals(model: Forward, data: Observations, curvature: Real) -> Complex:
    """A fit to the other folds is one Newton step away."""
    residuals = np.empty_like(data.rows)
    for fold in range(FOLDS):
        part = data[fold::FOLDS]
        own_curvature, own_slope = normal_equations(model, part)
        others = model.moved(cho_solve(cho_factor(curvature - own_curvature), -own_slope))
        residuals[fold::FOLDS] = part.residuals(others.predict(part.states))
    return residuals
