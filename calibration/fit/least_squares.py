"""Levenberg–Marquardt on measured rows, each of which has an unknown common phase.

With y a measured row, ŷ(θ) its prediction and σ² the noise variance of an entry, the fit minimises

    χ²(θ) + s·(θ − μ)ᵀ·Λ·(θ − μ),      χ² = Σ min_φ 2·‖e^jφ·y − ŷ(θ)‖²/σ².

μ and Λ are the prior's mean and diagonal precision. s = max(χ²/degrees of freedom, 1): what is left
unexplained acts as further noise, beside which the prior weighs more. The phases φ are eliminated, as in
variable projection: each is set to its optimum, and its direction j·ŷ is projected out of the Jacobian J.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...model import Complex, Real, States
from ...model.stack.phases import aligned
from .nominal import NominalModel

# Cross-validation holds one pattern in so many out of a fit at a time.
FOLDS = 5

# The prior's standard deviations, far beyond a working stack's errors so that they bias nothing.
_ATOM_GAIN_STD = 0.5
_SHIFT_STD_WL = 1.0
_PROBE_STD = 30.0  # degrees or dB

_MAX_STEPS = 40  # only ends a fit that does not converge
# Marquardt's λ, relative to the diagonal.
_FIRST_DAMPING = 1e-3
_MIN_DAMPING = 1e-7
_MAX_DAMPING = 1e6
_DAMPING_FACTOR = 30
# The fit has converged when a step lowers χ² by less than either: in units of s, and of χ² beyond the noise.
_ABSOLUTE_TOLERANCE = 2
_RELATIVE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class ProbeData:
    """What P probes measured under N patterns.

    states: (N, L, M). rows: (N, P, Nt + Nr). noise: (P, Nt + Nr), the variance σ² of an entry.
    """

    states: States
    rows: Complex
    noise: Real
    tx_antennas: int

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, patterns: slice) -> "ProbeData":
        return ProbeData(self.states[patterns], self.rows[patterns], self.noise, self.tx_antennas)

    @property
    def sides(self) -> tuple[slice, slice]:
        """The columns of G and of B. Each side of a row has a phase of its own."""
        return slice(self.tx_antennas), slice(self.tx_antennas, None)

    @property
    def weights(self) -> Real:
        """√2/σ, which whitens: the noise of each real number then has unit variance."""
        return np.sqrt(2 / self.noise)

    @property
    def snr(self) -> float:
        return float(np.mean(np.abs(self.rows) ** 2 / self.noise))

    @property
    def power(self) -> float:
        """The χ² of a model that predicts nothing."""
        return 2 * self.rows.size * self.snr

    @property
    def freedom(self) -> int:
        """The degrees of freedom: all real numbers, less one phase for each side of each row."""
        return 2 * self.rows.size - 2 * len(self) * len(self.noise)

    def residuals(self, predicted: Complex) -> Complex:
        """(N, P, Nt + Nr): e^jφ·y − ŷ at the best φ, whitened."""
        turned = [aligned(self.rows[..., side], predicted[..., side]) for side in self.sides]
        return (np.concatenate(turned, axis=-1) - predicted) * self.weights

    def cost(self, model: NominalModel) -> float:
        """χ², which is about `freedom` when nothing but noise is left."""
        parts = (self[block] for block in model.blocks(len(self)))
        return sum(float((np.abs(part.residuals(model.predict(part.states))) ** 2).sum()) for part in parts)

    def noise_scale(self, cost: float) -> float:
        """s, for a fit with this χ²."""
        return max(cost / self.freedom, 1.0)


def normal_equations(model: NominalModel, data: ProbeData) -> tuple[Real, Real]:
    """Jᵀ·(I − Σ t·tᵀ)·J and Jᵀ·r, over the reals. t = j·ŷ/‖ŷ‖ is how a row moves with its phase.

    The residual r is at its best phase, so it has no part along t.
    """
    size = len(model.vector)
    hessian = np.zeros((size, size))
    descent = np.zeros(size)
    for block in model.blocks(len(data)):
        part = data[block]
        predicted, jacobian = model.jacobian(part.states)
        jacobian *= data.weights
        real_jacobian = jacobian.reshape(size, -1).view(np.float64)
        hessian += real_jacobian @ real_jacobian.T
        descent += real_jacobian @ part.residuals(predicted).ravel().view(np.float64)

        # Take out what the rows' phases absorb.
        for side in data.sides:
            row = predicted[..., side]
            tangent = 1j * row / np.maximum(np.linalg.norm(row, axis=-1, keepdims=True), 1e-300)
            along = np.einsum("inpa,npa->inp", jacobian[..., side].view(np.float64), tangent.view(np.float64))
            along = along.reshape(size, -1)
            hessian -= along @ along.T
    return hessian, descent


def prior(model: NominalModel) -> tuple[Real, Real]:
    """μ and the diagonal of Λ, in the order of `NominalModel.vector`.

    The prior is weak. It only pins down what the measurements cannot show, such as a layer's common gain or
    an atom that no wave reaches.
    """
    corrections = model.corrections
    # A working atom has a gain of 1 and a stuck one of 0. A chain is where it is now, give or take its size.
    factors = np.concatenate([~corrections.stuck.ravel(), corrections.chains[model.free_chains]])
    chain_std = np.abs(corrections.chains.diagonal())[model.free_chains[1]]
    factor_std = np.concatenate([np.full(corrections.gains.size, _ATOM_GAIN_STD), chain_std])
    shift_std = np.full(model.free_shifts.size, _SHIFT_STD_WL)
    probe_std = np.full(model.probe_errors.size, _PROBE_STD)

    unmoved = np.zeros(len(shift_std) + len(probe_std))
    mean = np.concatenate([factors.real, factors.imag, unmoved], dtype=np.float64)
    return mean, np.concatenate([factor_std, factor_std, shift_std, probe_std]) ** -2.0


def expected_decrease(model: NominalModel, data: ProbeData) -> float:
    """The Newton decrement gᵀ·H⁻¹·g: by how much one Gauss–Newton step would lower χ²."""
    mean, precision = prior(model)
    hessian, descent = normal_equations(model, data)
    hessian[np.diag_indices_from(hessian)] += precision
    descent -= precision * (model.vector - mean)
    return float(descent @ cho_solve(cho_factor(hessian), descent))


def progress(report: Callable[[str], None], task: str) -> Callable[[float], None]:
    """An `on_step` for either solver, which reports χ² per degree of freedom in dB."""
    return lambda ratio: report(
        f"{task}: the residual is {10 * np.log10(max(ratio, 1)):.2f} dB above the noise"
    )


def minimise(
    model: NominalModel, data: ProbeData, on_step: Callable[[float], None]
) -> tuple[NominalModel, float]:
    """The nearest most probable model, and its χ². `on_step` gets χ² per degree of freedom."""
    cost = data.cost(model)
    damping = _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        # Linearise: H = JᵀJ + s·Λ, and g = Jᵀr − s·Λ·(θ − μ).
        scale = data.noise_scale(cost)
        mean, precision = prior(model)
        precision = scale * precision
        offset = model.vector - mean
        hessian, descent = normal_equations(model, data)
        diagonal = hessian.diagonal() + precision

        # Solve (H + λ·diag H)·step = g, with a larger λ until the objective falls.
        while True:
            np.fill_diagonal(hessian, diagonal * (1 + damping))
            step = cho_solve(cho_factor(hessian), descent - precision * offset)
            trial = model.moved(step)
            trial_cost = data.cost(trial)
            decrease = cost - trial_cost - precision @ (step * (2 * offset + step))
            if decrease > 0:
                break
            damping *= _DAMPING_FACTOR
            if damping > _MAX_DAMPING:
                return model, cost

        model = trial
        cost = trial_cost
        damping = max(damping / _DAMPING_FACTOR, _MIN_DAMPING)
        on_step(cost / data.freedom)
        if decrease < max(_ABSOLUTE_TOLERANCE * scale, _RELATIVE_TOLERANCE * (cost - data.freedom)):
            break
    return model, cost
