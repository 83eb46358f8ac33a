"""Forward selection of the model: an effect joins it only if it predicts patterns that were held out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....model import Real
from ..corrections import EFFECTS
from ..least_squares import FOLDS, ProbeData, progress
from ..model_error import beyond_noise
from ..nominal import NominalModel
from .newton import NetworkFit, minimise, parameter_curvature, parameter_gradient
from .terms import Term, TermBuilder

# Standard deviations: of the score test that earns an effect a trial, and of the paired test that keeps it.
_SCORE_TEST_SIGMAS = 4.0
_HELD_OUT_SIGMAS = 2.0
# An effect that starts at a saddle point gets so many steps to leave it, and so many random starts at most.
_STEPS_FROM_A_SADDLE = 5
_RANDOM_STARTS = 3
# An effect that failed is tried again once the held-out χ² has fallen to this share.
_RETRY_SHARE = 0.7
# The held-out patterns join the last fit, so its first step does not show that it has converged.
_LEAST_FINAL_STEPS = 2

Report = Callable[[str], None]


def richer_fit(
    nominal: NominalModel, data: ProbeData, noise_freedom: int, report: Report
) -> NetworkFit | None:
    """The nominal fit with every effect that helps, on all patterns; None if none does."""
    terms = TermBuilder(nominal)
    training = (np.arange(len(data)) % FOLDS > 0).astype(np.float64)
    fit = minimise(NetworkFit.empty(terms.layout, data, training).with_effect("nominal", terms.nominal()))

    # For each effect that is not in the model, the held-out χ² at its last trial.
    tried_at = dict.fromkeys(terms.effects, np.inf)
    while due := [name for name, cost in tried_at.items() if _held_out(fit).sum() < _RETRY_SHARE * cost]:
        name = due[0]
        before = _held_out(fit)
        tried_at[name] = before.sum()
        added = terms.effects[name]()
        if added[0].random_start:
            trial = _from_a_saddle(fit, name, added, noise_freedom, report)
        else:
            trial = _from_zero(fit, name, added[0], report)
        if trial is not fit and _better(_held_out(trial), before):
            decrease = 1 - _held_out(trial).sum() / before.sum()
            report(f"kept {EFFECTS[name]}: the held-out residual's power falls by {decrease:.0%}")
            del tried_at[name]
            fit = trial
        del trial  # with its waves

    if len(fit.effects) == 1:
        return None
    fit.forget_waves()
    on_all = replace(fit, training=np.ones(len(data)))
    return minimise(on_all, progress(report, "fitting all patterns"), _LEAST_FINAL_STEPS)


def _held_out(fit: NetworkFit) -> Real:
    """Each held-out pattern's χ²."""
    return fit.by_pattern[fit.training == 0]


def _better(costs: Real, before: Real) -> bool:
    """A paired z-test over the held-out patterns."""
    gains = before - costs
    if not np.isfinite(gains).all():
        return False
    standard_error = gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > _HELD_OUT_SIGMAS * standard_error)


def _from_zero(fit: NetworkFit, name: str, term: Term, report: Report) -> NetworkFit:
    """The fit with this term, or as it is if a score test shows no sign of it.

    Along a parameter with the curvature h, the gradient g has E|g|² = h·(2·s + h·std²), with s the noise
    scale and std the effect's true size. So over n parameters, excess = Σ(|g|²/h − 2·s) has the mean
    std²·Σh, and with no effect the standard deviation 2·s·√n.
    """
    residuals = fit.training[:, None, None] * fit.linearised.residuals
    gradient = parameter_gradient(term.basis, fit.linearised.adjoint_times(residuals))
    curvature = parameter_curvature(term.basis, fit.entry_curvature)
    seen = curvature > 0
    excess = np.sum(np.abs(gradient[seen]) ** 2 / curvature[seen] - 2 * fit.noise_scale)
    if not excess > _SCORE_TEST_SIGMAS * 2 * fit.noise_scale * np.sqrt(seen.sum()):
        return fit

    fit.forget_waves()
    std = float(np.sqrt(excess / curvature.sum()))
    start = fit.with_effect(name, [replace(term, prior_std=std)])
    return minimise(start, progress(report, f"trying {EFFECTS[name]}"))


def _from_a_saddle(
    fit: NetworkFit, name: str, terms: list[Term], noise_freedom: int, report: Report
) -> NetworkFit:
    """The best of a few random starts. They end when only noise is left, or when one brings nothing new."""
    best = fit
    for seed in range(_RANDOM_STARTS):
        # The count of fitted parameters errs high, which is no reason for a further start.
        fitted = 0 if seed else min(2 * fit.well_determined.sum(), fit.freedom / 2)
        if not beyond_noise(best.cost / (fit.freedom - fitted), 1.0, best.data, noise_freedom):
            break
        best.forget_waves()
        start = fit.with_effect(name, terms, seed)
        trial = minimise(start, progress(report, f"trying {EFFECTS[name]}"), _STEPS_FROM_A_SADDLE)
        if not _better(_held_out(trial), _held_out(best)):
            break
        best = trial
    return best
