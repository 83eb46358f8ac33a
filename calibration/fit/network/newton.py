"""Gauss–Newton on a sum of terms, with conjugate gradients for each step and priors that are learned.

The stack's entries are nominal + basis·x, and each term's part of x has the prior CN(0, std²). The fit
minimises

    χ²(x) + Σ Λ·|x|²,      Λ = 2·s/std²,

with χ² and the noise scale s as in `least_squares`. Each step solves (JᴴJ + Λ)·step = Jᴴr − Λ·x. J is never
formed: `Linearised` gives its products.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ....model import Complex, Real
from ....model.scenes import complex_normal
from ..least_squares import ProbeData
from .entries import EntryLayout
from .linearised import Array, Linearised
from .terms import Term

_MAX_STEPS = 30  # only ends a fit that does not converge
# A random start has this share of the prior's standard deviation.
_RANDOM_START = 0.5
# A step need not be exact, since the next one starts from a new linearisation.
_CG_TOLERANCE = 0.1
_CG_ITERATIONS = 20
_BACKTRACKING_LENGTHS = (1.0, 0.4, 0.1)
# A prior's standard deviation changes by at most this factor in a step.
_MAX_STD_FACTOR = 2.0
# The fit has converged when a step gains less than either: a share of the χ² beyond the noise, or of all χ².
_EXCESS_TOLERANCE = 0.02
_RELATIVE_TOLERANCE = 1e-3


@dataclass(eq=False)
class NetworkFit:
    """A multiport stack with the present values of its parameters, and the data that they are fitted to.

    effects: the terms, by the name of their effect. x: their parameters, one term after the other.
    training: (N,), 1 for a pattern that the fit rests on and 0 for one that is held out.
    """

    layout: EntryLayout
    data: ProbeData
    training: Real
    effects: Mapping[str, Sequence[Term]]
    x: Complex
    basis: sparse.csc_array

    @staticmethod
    def empty(layout: EntryLayout, data: ProbeData, training: Real) -> "NetworkFit":
        basis = sparse.csc_array((layout.size, 0), dtype=np.complex128)
        return NetworkFit(layout, data, training, {}, np.zeros(0, np.complex128), basis)

    def with_effect(self, name: str, terms: Sequence[Term], seed: int = 0) -> "NetworkFit":
        rng = np.random.default_rng(seed)
        starts = [
            term.random_start * _RANDOM_START * term.prior_std * complex_normal(rng, term.size)
            for term in terms
        ]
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
        """(N,): each pattern's χ²."""
        return self.linearised.by_pattern

    @property
    def cost(self) -> float:
        """χ² of the training patterns."""
        return float(self.by_pattern[self.training > 0].sum())

    @property
    def freedom(self) -> float:
        return self.data.freedom * float(self.training.mean())

    @property
    def noise_scale(self) -> float:
        """s = max(χ²/degrees of freedom, 1), on the training patterns."""
        return max(self.cost / self.freedom, 1.0)

    @property
    def precision(self) -> Real:
        """The diagonal of Λ."""
        scale = self.noise_scale
        return np.concatenate([np.full(term.size, 2 * scale / term.prior_std**2) for term in self.terms])

    @cached_property
    def entry_curvature(self) -> Real:
        """About the diagonal of JᴴJ, for the stack's entries."""
        return self.linearised.curvature(self.training)

    @cached_property
    def curvature(self) -> Real:
        """The same for the parameters."""
        return parameter_curvature(self.basis, self.entry_curvature)

    @property
    def well_determined(self) -> Real:
        """MacKay's γ = h/(h + Λ), for the curvature h: how far the measurements set each parameter."""
        return self.curvature / (self.curvature + self.precision)

    def adjoint_times(self, residuals: Array) -> Complex:
        """Jᴴ·residuals, for the parameters."""
        return parameter_gradient(self.basis, self.linearised.adjoint_times(residuals))

    def descent(self, training: Real) -> Complex:
        """Jᴴr − Λ·x on these patterns: minus half the objective's gradient."""
        residuals = training[:, None, None] * self.linearised.residuals
        return self.adjoint_times(residuals) - self.precision * self.x

    def solve(self, right: Complex, training: Real, tolerance: float, iterations: int) -> Complex:
        """x with (JᴴJ + Λ)·x = right on these patterns, by conjugate gradients with a Jacobi preconditioner.

        The rows' free phases make J linear over the reals only, so the system is solved as a real one.
        """
        precision = self.precision
        is_training = training[:, None, None] > 0
        preconditioner = np.repeat(self.curvature + precision, 2) ** -0.5

        def product(scaled: Real) -> Real:
            x = (preconditioner * scaled).view(np.complex128)
            of_data = self.adjoint_times(is_training * self.linearised.times(self.basis @ x))
            return preconditioner * (of_data + precision * x).view(np.float64)

        system = LinearOperator((len(preconditioner),) * 2, product, dtype=np.float64)  # type: ignore[call-arg]
        scaled, _ = cg(system, preconditioner * right.view(np.float64), rtol=tolerance, maxiter=iterations)
        return (preconditioner * scaled).view(np.complex128)

    def learn_priors(self) -> None:
        """MacKay's evidence update for each term: std² = ‖x‖²/Σγ."""
        well_determined = self.well_determined
        effects = {}
        start = 0
        for name, terms in self.effects.items():
            effects[name] = []
            for term in terms:
                own = slice(start, start + term.size)
                start = own.stop
                std = term.prior_std
                if term.learn_prior and term.size:
                    found = np.linalg.norm(self.x[own]) / np.sqrt(well_determined[own].sum() + 1e-12)
                    std = float(np.clip(found, std / _MAX_STD_FACTOR, std * _MAX_STD_FACTOR))
                effects[name].append(replace(term, prior_std=std))
        self.effects = effects


def parameter_gradient(basis: sparse.csc_array, entry_gradient: Complex) -> Complex:
    """basisᴴ·gradient, by the chain rule."""
    return (basis.T @ entry_gradient.conj()).conj()


def parameter_curvature(basis: sparse.csc_array, entry_curvature: Real) -> Real:
    """The diagonal of basisᴴ·diag(curvature)·basis."""
    return abs(basis).power(2).T @ entry_curvature


def minimise(
    fit: NetworkFit, on_step: Callable[[float], None] = lambda _: None, least_steps: int = 1
) -> NetworkFit:
    """The nearest most probable parameters. `on_step` gets χ² per degree of freedom."""
    for count in range(1, _MAX_STEPS + 1):
        if not np.isfinite(fit.cost):
            break
        step = fit.solve(fit.descent(fit.training), fit.training, _CG_TOLERANCE, _CG_ITERATIONS)
        trial = _backtracked(fit, step)
        if trial is None:
            break
        decrease = fit.cost - trial.cost
        fit = trial
        fit.learn_priors()
        on_step(fit.cost / fit.freedom)
        tolerance = max(_EXCESS_TOLERANCE * (fit.cost - fit.freedom), _RELATIVE_TOLERANCE * fit.cost)
        if count >= least_steps and decrease < tolerance:
            break
    return fit


def _backtracked(fit: NetworkFit, step: Complex) -> NetworkFit | None:
    """The longest part of the step that lowers the objective, if any does."""
    precision = fit.precision
    fit.forget_waves()
    for length in _BACKTRACKING_LENGTHS:
        trial = replace(fit, x=fit.x + length * step)
        penalty_rise = precision @ (np.abs(trial.x) ** 2 - np.abs(fit.x) ** 2)
        if fit.cost - trial.cost > penalty_rise:
            return trial
    return None
