"""Gauss–Newton on a sum of terms, with conjugate gradients for each step and priors that are learned.

It minimises χ²/scale + Σ 2·|x|²/spread² over the terms' parameters x. The scale is χ² per degree of freedom:
what is left unexplained acts as further noise, beside which the prior weighs more.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ...model import Complex, Real
from ...model.scenes import complex_normal
from ..least_squares import Observations
from .entries import Layout
from .linearised import Array, Linearised
from .terms import Term

_MAX_STEPS = 30
# A seeded term starts at this share of its spread.
_SEED = 0.5
# A step need not be exact, since the next one starts from a new linearisation.
_STEP_TOLERANCE, _STEP_ITERATIONS = 0.1, 20
_STEP_LENGTHS = (1.0, 0.4, 0.1)
# A term's spread changes by at most this factor in a step, so that one that starts small can grow.
_SPREAD_CHANGE = 2.0
# The fit ends when a step gains less than this share of the χ² beyond the noise, or of all χ².
_OF_THE_EXCESS, _OF_ALL = 0.02, 1e-3


@dataclass(eq=False)
class NetworkFit:
    """Terms, by the name of their effect, and their parameters x one after the other.

    kept: (N,), 1 for a pattern that the fit rests on and 0 for one that is held out.
    """

    layout: Layout
    data: Observations
    kept: Real
    effects: Mapping[str, Sequence[Term]]
    x: Complex
    basis: sparse.csc_array

    @staticmethod
    def empty(layout: Layout, data: Observations, kept: Real) -> "NetworkFit":
        basis = sparse.csc_array((layout.size, 0), dtype=np.complex128)
        return NetworkFit(layout, data, kept, {}, np.zeros(0, np.complex128), basis)

    def with_effect(self, name: str, terms: Sequence[Term], seed: int = 0) -> "NetworkFit":
        rng = np.random.default_rng(seed)
        starts = [term.seeded * _SEED * term.spread * complex_normal(rng, term.size) for term in terms]
        basis = sparse.csc_array(sparse.hstack([self.basis, *(term.basis for term in terms)]))
        x = np.concatenate([self.x, *starts])
        return replace(self, effects={**self.effects, name: terms}, x=x, basis=basis)

    @property
    def terms(self) -> list[Term]:
        return [term for terms in self.effects.values() for term in terms]

    def parameters(self, effect: str) -> Complex:
        sizes = [sum(term.size for term in terms) for terms in self.effects.values()]
        return np.split(self.x, np.cumsum(sizes))[list(self.effects).index(effect)]

    def entries(self, step: Complex | float = 0.0) -> Complex:
        return self.layout.nominal_vector() + self.basis @ (self.x + step)

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.layout, self.entries(), self.data)

    def forget_waves(self) -> None:
        """Free the memory of a fit that is only kept to fall back on."""
        vars(self).pop("linearised", None)

    @cached_property
    def by_pattern(self) -> Real:
        return self.linearised.by_pattern

    @property
    def cost(self) -> float:
        return float(self.by_pattern[self.kept > 0].sum())

    @property
    def freedom(self) -> float:
        return self.data.freedom * float(self.kept.mean())

    @property
    def scale(self) -> float:
        return max(self.cost / self.freedom, 1.0)

    @property
    def precision(self) -> Real:
        """The prior's weight on each |x|², in units of χ²."""
        return np.concatenate([np.full(term.size, 2 * self.scale / term.spread**2) for term in self.terms])

    @cached_property
    def entry_curvature(self) -> Real:
        return self.linearised.curvature(self.kept)

    @cached_property
    def curvature(self) -> Real:
        """About the diagonal of JᴴJ for the parameters."""
        return curvature_along(self.basis, self.entry_curvature)

    @property
    def determined(self) -> Real:
        """About the share of each parameter that the measurements set, rather than the prior."""
        return self.curvature / (self.curvature + self.precision)

    def gradient(self, residuals: Array) -> Complex:
        return pull(self.basis, self.linearised.gradient(residuals))

    def solve(self, right: Complex, kept: Real, tolerance: float, iterations: int) -> Complex:
        """x with (JᴴJ + precision)·x = right, J being that of the `kept` patterns.

        The rows' free phases make J linear over the reals only, so the system is solved as a real one.
        """
        precision = self.precision
        mask = kept[:, None, None] > 0
        scales = np.repeat(self.curvature + precision, 2) ** -0.5

        def product(scaled: Real) -> Real:
            x = (scales * scaled).view(np.complex128)
            pulled = self.gradient(mask * self.linearised.times(self.basis @ x))
            return scales * (pulled + precision * x).view(np.float64)

        system = LinearOperator((len(scales),) * 2, product, dtype=np.float64)  # type: ignore[call-arg]
        scaled, _ = cg(system, scales * right.view(np.float64), rtol=tolerance, maxiter=iterations)
        return (scales * scaled).view(np.complex128)

    def downhill(self, kept: Real) -> Complex:
        """The right-hand side of a Gauss–Newton step on these patterns."""
        return self.gradient(kept[:, None, None] * self.linearised.residuals) - self.precision * self.x

    def learn_spreads(self) -> None:
        """MacKay's update: spread² = ‖x‖² over the number of parameters that the measurements determine."""
        determined = self.determined
        effects, start = {}, 0
        for name, terms in self.effects.items():
            effects[name] = []
            for term in terms:
                own = slice(start, start := start + term.size)
                spread = term.spread
                if term.learned and term.size:
                    found = np.linalg.norm(self.x[own]) / np.sqrt(determined[own].sum() + 1e-12)
                    spread = float(np.clip(found, spread / _SPREAD_CHANGE, spread * _SPREAD_CHANGE))
                effects[name].append(replace(term, spread=spread))
        self.effects = effects


def pull(basis: sparse.csc_array, gradient: Complex) -> Complex:
    """basisᴴ·gradient."""
    return (basis.T @ gradient.conj()).conj()


def curvature_along(basis: sparse.csc_array, entry_curvature: Real) -> Real:
    return abs(basis).power(2).T @ entry_curvature


def minimise(
    fit: NetworkFit, on_step: Callable[[float], None] = lambda _: None, least_steps: int = 1
) -> NetworkFit:
    """The nearest most probable parameters. `on_step` gets χ² per degree of freedom."""
    for count in range(1, _MAX_STEPS + 1):
        if not np.isfinite(fit.cost):
            break
        step = fit.solve(fit.downhill(fit.kept), fit.kept, _STEP_TOLERANCE, _STEP_ITERATIONS)
        precision = fit.precision
        fit.forget_waves()
        for length in _STEP_LENGTHS:
            trial = replace(fit, x=fit.x + length * step)
            gain = fit.cost - trial.cost
            if gain > precision @ (np.abs(trial.x) ** 2 - np.abs(fit.x) ** 2):
                break
        else:
            break
        fit = trial
        fit.learn_spreads()
        on_step(fit.cost / fit.freedom)
        if count >= least_steps and gain < max(_OF_THE_EXCESS * (fit.cost - fit.freedom), _OF_ALL * fit.cost):
            break
    return fit
