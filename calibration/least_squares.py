"""Levenberg–Marquardt on measured rows, each of which has an unknown common phase."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..model import Complex, Real, States
from .forward import Forward
from .samples import aligned

_MAX_STEPS = 40
# One pattern in so many is held out of a fit at a time, to judge it.
FOLDS = 5


@dataclass(frozen=True, eq=False)
class Observations:
    """states: (N, L, M). rows: (N, P, Nt + Nr). noise: (P, Nt + Nr), the variance of an entry."""

    states: States
    rows: Complex
    noise: Real
    tx_antennas: int

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, patterns: slice) -> "Observations":
        return Observations(self.states[patterns], self.rows[patterns], self.noise, self.tx_antennas)

    @property
    def sides(self) -> tuple[slice, slice]:
        return slice(self.tx_antennas), slice(self.tx_antennas, None)

    @property
    def weights(self) -> Real:
        """Under these, the noise of each real number has unit variance."""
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
        """How many real numbers are left once each row has lost its phase."""
        return 2 * self.rows.size - 2 * len(self) * len(self.noise)

    def residuals(self, predicted: Complex) -> Complex:
        """(N, P, Nt + Nr), weighted."""
        turned = [aligned(self.rows[..., side], predicted[..., side]) for side in self.sides]
        return (np.concatenate(turned, axis=-1) - predicted) * self.weights

    def cost(self, model: Forward) -> float:
        """χ², which is about `freedom` when nothing but noise is left."""
        parts = (self[block] for block in model.blocks(len(self)))
        return sum(float((np.abs(part.residuals(model.predict(part.states))) ** 2).sum()) for part in parts)


def normal_equations(model: Forward, data: Observations) -> tuple[Real, Real]:
    """JᵀJ and Jᵀr, with the direction in which each row's phase moves it projected out of J."""
    size = len(model.vector)
    curvature, slope = np.zeros((size, size)), np.zeros(size)
    for block in model.blocks(len(data)):
        part = data[block]
        predicted, jacobian = model.jacobian(part.states)
        jacobian *= data.weights
        flat = jacobian.reshape(size, -1).view(np.float64)
        curvature += flat @ flat.T
        slope += flat @ part.residuals(predicted).ravel().view(np.float64)
        for side in data.sides:
            row = predicted[..., side]
            turn = 1j * row / np.maximum(np.linalg.norm(row, axis=-1, keepdims=True), 1e-300)
            along = np.einsum("inpa,npa->inp", jacobian[..., side].view(np.float64), turn.view(np.float64))
            along = along.reshape(size, -1)
            curvature -= along @ along.T
    return curvature, slope


def prior(model: Forward) -> tuple[Real, Real]:
    """The mean and precision of a weak prior.

    It only pins down what the measurements cannot show, such as a layer's common gain or an atom that
    no wave reaches.
    """
    corrections = model.corrections
    factors = np.concatenate([~corrections.stuck.ravel(), corrections.chains[model.free_chains]])
    chain_gains = np.abs(corrections.chains.diagonal())[model.free_chains[1]]
    spread = np.concatenate([np.full(corrections.gains.size, 0.5), chain_gains])
    shifts, errors = np.ones(model.free_shifts.size), np.ones(model.probe_errors.size)
    mean = np.concatenate([factors.real, factors.imag, 0 * shifts, 0 * errors], dtype=np.float64)
    return mean, np.concatenate([spread, spread, shifts, 30 * errors]) ** -2.0


def promised_fall(model: Forward, data: Observations) -> float:
    """By how much one Newton step would lower χ²."""
    mean, precision = prior(model)
    curvature, slope = normal_equations(model, data)
    curvature[np.diag_indices_from(curvature)] += precision
    slope -= precision * (model.vector - mean)
    return float(slope @ cho_solve(cho_factor(curvature), slope))


def minimise(model: Forward, data: Observations, on_step: Callable[[float], None]) -> tuple[Forward, float]:
    """The nearest most probable model, and its χ². `on_step` gets χ² per degree of freedom."""
    cost, damping = data.cost(model), 1e-3
    for _ in range(_MAX_STEPS):
        # What is left unexplained acts as further noise, beside which the prior weighs more.
        scale = max(cost / data.freedom, 1.0)
        mean, precision = prior(model)
        offset, precision = model.vector - mean, scale * precision
        curvature, slope = normal_equations(model, data)
        diagonal = curvature.diagonal() + precision
        while True:
            np.fill_diagonal(curvature, diagonal * (1 + damping))
            step = cho_solve(cho_factor(curvature), slope - precision * offset)
            trial = model.moved(step)
            trial_cost = data.cost(trial)
            if (gain := cost - trial_cost - precision @ (step * (2 * offset + step))) > 0:
                break
            if (damping := damping * 30) > 1e6:
                return model, cost
        model, cost, damping = trial, trial_cost, max(damping / 30, 1e-7)
        on_step(cost / data.freedom)
        if gain < max(2 * scale, 1e-3 * (cost - data.freedom)):
            break
    return model, cost
