"""How rich the model is: an effect joins it only if it predicts patterns that were held out of the fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model import Real
from ..corrections import EFFECTS
from ..forward import Forward
from ..least_squares import FOLDS, Observations
from ..model_error import beyond_noise
from .newton import NetworkFit, curvature_along, minimise, pull
from .terms import Term, Terms

# Standard deviations: of a gradient that is worth a trial, and of a gain on the held-out patterns.
_PROMISING, _BETTER = 4.0, 2.0
# Steps that a seeded effect gets to leave its saddle point, and its random starts at most.
_STEPS_FROM_A_SADDLE, _STARTS = 5, 3
# An effect that failed is tried again once the held-out χ² has fallen to this share.
_RETRY = 0.7

Report = Callable[[str], None]


def richer_fit(nominal: Forward, data: Observations, noise_freedom: int, report: Report) -> NetworkFit | None:
    """The nominal fit with every effect that helps, on all patterns; None if none does."""
    terms = Terms(nominal)
    kept = (np.arange(len(data)) % FOLDS > 0).astype(np.float64)
    fit = minimise(NetworkFit.empty(terms.layout, data, kept).with_effect("nominal", terms.nominal()))
    tried_at = dict.fromkeys(terms.effects, np.inf)
    while due := [name for name, cost in tried_at.items() if _held_out(fit).sum() < _RETRY * cost]:
        name = due[0]
        before = _held_out(fit)
        tried_at[name] = before.sum()
        added = terms.effects[name]()
        if added[0].seeded:
            trial = _from_a_saddle(fit, name, added, noise_freedom, report)
        else:
            trial = _from_zero(fit, name, added[0], report)
        if trial is not fit and _better(_held_out(trial), before):
            fall = 1 - _held_out(trial).sum() / before.sum()
            report(f"kept {EFFECTS[name]}: the held-out residual's power falls by {fall:.0%}")
            del tried_at[name]
            fit = trial
        del trial
    if len(fit.effects) == 1:
        return None
    fit.forget_waves()
    return minimise(replace(fit, kept=np.ones(len(data))), _progress(report, "fitting all patterns"), 2)


def _held_out(fit: NetworkFit) -> Real:
    return fit.by_pattern[fit.kept == 0]


def _better(costs: Real, before: Real) -> bool:
    gains = before - costs
    return bool(np.isfinite(gains).all() and gains.mean() > _BETTER * gains.std() / np.sqrt(len(gains)))


def _from_zero(fit: NetworkFit, name: str, term: Term, report: Report) -> NetworkFit:
    """The fit with this term, or as it is if the residual shows no sign of it.

    Along a parameter with the curvature h, the gradient g has E|g|² = h·(2·scale + h·spread²).
    """
    curvature = curvature_along(term.basis, fit.entry_curvature)
    gradient = pull(term.basis, fit.linearised.gradient(fit.kept[:, None, None] * fit.linearised.residuals))
    seen = curvature > 0
    excess = np.sum(np.abs(gradient[seen]) ** 2 / curvature[seen] - 2 * fit.scale)
    if not excess > _PROMISING * 2 * fit.scale * np.sqrt(seen.sum()):
        return fit
    fit.forget_waves()
    start = fit.with_effect(name, [replace(term, spread=float(np.sqrt(excess / curvature.sum())))])
    return minimise(start, _progress(report, f"trying {EFFECTS[name]}"))


def _from_a_saddle(
    fit: NetworkFit, name: str, terms: list[Term], noise_freedom: int, report: Report
) -> NetworkFit:
    """The best of a few random starts. They end when only noise is left, or when one brings nothing new."""
    best = fit
    for seed in range(_STARTS):
        # The count of fitted parameters errs high, which is no reason for a further start.
        left = fit.freedom - (0 if seed else min(2 * fit.determined.sum(), fit.freedom / 2))
        if not beyond_noise(best.cost / left, 1.0, best.data, noise_freedom):
            break
        best.forget_waves()
        start = fit.with_effect(name, terms, seed)
        trial = minimise(start, _progress(report, f"trying {EFFECTS[name]}"), _STEPS_FROM_A_SADDLE)
        if not _better(_held_out(trial), _held_out(best)):
            break
        best = trial
    return best


def _progress(report: Report, task: str) -> Callable[[float], None]:
    return lambda ratio: report(f"{task}: the residual's power is {ratio:.4g} times the noise")
