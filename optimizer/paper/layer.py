"""The constraints on one layer's lifted phases Φ, with all else fixed.

Φ is taken relative to the layer's present responses, so the present point is the matrix of ones and
the atoms keep their amplitudes.
"""

from dataclasses import dataclass

import numpy as np

from ...model import Complex, Plan, Stack
from .bisection import disturbances, echo_weights, joint_radius
from .conic import Cut
from .cuts import SLACK, worst_point
from .lmis import listeners
from .start import round_trips


@dataclass(frozen=True)
class Lifted:
    """Z(Φ) = after·(arriving ⊙ Φ)·afterᴴ: a covariance carried through the layer to the aperture."""

    after: Complex
    arriving: Complex
    conjugated: bool = False

    def at(self, phi: Complex | float) -> Complex:
        value = self.after @ (self.arriving * phi) @ self.after.conj().T
        return value.conj() if self.conjugated else value

    def adjoint(self, weight: Complex) -> Complex:
        """The C with tr(weight·Z(Φ)) = tr(C·Φ)."""
        weight = weight.conj() if self.conjugated else weight
        return (self.after.conj().T @ weight @ self.after) * self.arriving.conj()


class LayerConstraints:
    """Finds the deepest cut of each constraint at a given Φ."""

    def __init__(self, plan: Plan, stack: Stack, layer: int) -> None:
        self.plan = plan
        estimate, beams = plan.estimate, plan.beams
        self.after, forward, backward = _split(stack, plan.pattern.coefficients, layer)
        streams = beams.w @ forward.T
        artificial_noise = forward @ beams.R0 @ forward.conj().T
        self.arriving = np.concatenate(
            [streams[:, :, None] * streams[:, None, :].conj(), artificial_noise[None]]
        )
        self.sent = Lifted(self.after, self.arriving.sum(axis=0))
        heard = plan.pattern.mirrored(beams.u) / np.linalg.norm(beams.u, axis=1, keepdims=True) @ backward.T
        self.heard = [Lifted(self.after, np.outer(b, b.conj()), estimate.reciprocal) for b in heard]
        identity = np.eye(len(artificial_noise), dtype=complex)
        self.round_trips = round_trips(estimate, identity, identity)
        self.disturbances = disturbances(plan)

    def service_cuts(self, phi: Complex) -> list[Cut]:
        """For the users' and wardens' LMIs, which are exact in Φ."""
        estimate, service = self.plan.estimate, self.plan.service
        cuts = []
        for weights, centre, radius, noise_w in listeners(estimate, service, SLACK):
            form = Lifted(self.after, np.tensordot(weights, self.arriving, 1))
            eigenvalues, axes = np.linalg.eigh(form.at(phi))
            worst = axes @ worst_point(eigenvalues, axes.conj().T @ centre, radius)
            seen = self.after.conj().T @ centre
            scale = (
                np.maximum(weights, 0) @ (self.arriving @ seen @ seen.conj()).real
                + abs(weights[-1]) * noise_w
            )
            matrix = form.adjoint(np.outer(worst, worst.conj()))
            cuts.append(Cut(matrix / scale, -weights[-1] * noise_w / scale, sensing=False))
        return cuts

    def norm_bound_cuts(self, level: float) -> list[Cut]:
        """The low-complexity surrogate: nominal echoes, less 2·ε·η + ε²·β frozen at the present point."""
        estimate, sent = self.plan.estimate, self.sent.at(1.0)
        cuts = []
        for q, lifted in enumerate(self.heard):
            heard = lifted.at(1.0)
            eta = np.linalg.norm(heard @ self.round_trips @ sent, axis=(1, 2))
            beta = np.linalg.norm(heard, 2) * np.linalg.norm(sent, 2)
            errors = 2 * estimate.A_radius * eta + estimate.A_radius**2 * beta
            cuts.append(
                self._sensing_cut(q, level, self.round_trips, abs(echo_weights(estimate, q, level)) @ errors)
            )
        return cuts

    def sensing_lmi_cuts(self, phi: Complex, level: float) -> list[Cut]:
        """For the linearised LMI of size Q·M² + 1, whose Q diagonal blocks differ only by a factor."""
        estimate = self.plan.estimate
        sent, sent_step = self.sent.at(1.0), self.sent.at(phi - 1)
        rows = self.round_trips.reshape(estimate.wardens, -1)
        cuts = []
        for q, heard in enumerate(self.heard):
            block = np.kron(heard.at(phi), sent.T) + np.kron(heard.at(1.0), sent_step.T)
            eigenvalues, axes = np.linalg.eigh(block)
            eigenvalues = np.outer(echo_weights(estimate, q, level), eigenvalues)
            worst = worst_point(eigenvalues, rows @ axes.conj(), joint_radius(estimate)) @ axes.T
            cuts.append(self._sensing_cut(q, level, worst.reshape(self.round_trips.shape), 0.0))
        return cuts

    def _sensing_cut(self, target: int, level: float, channels: Complex, allowance: float) -> Cut:
        """Each echo tr(Z_B·A·Z_G·Aᴴ) for the given A, to first order in Z_B and Z_G."""
        weights = echo_weights(self.plan.estimate, target, level)
        heard, transposed = self.heard[target], channels.conj().swapaxes(1, 2)
        through_sent = self.sent.adjoint(np.tensordot(weights, transposed @ heard.at(1.0) @ channels, 1))
        through_heard = heard.adjoint(np.tensordot(weights, channels @ self.sent.at(1.0) @ transposed, 1))
        bound = through_sent.sum().real + allowance + self.plan.service.echo_noise_w
        scale = self.disturbances[target]
        return Cut((through_sent + through_heard) / scale, bound / scale, sensing=True)


def _split(stack: Stack, coefficients: Complex, layer: int) -> tuple[Complex, Complex, Complex]:
    """C_L, Θ·C_R and Θ·C̃_R of the paper, for a layer counted from 0."""
    field = coefficients[layer][:, None] * stack.arriving(coefficients)[layer]
    after = stack.onward(np.eye(len(field), dtype=complex), coefficients)[layer]
    antennas = stack.feed_tx.shape[1]
    return after, field[:, :antennas], field[:, antennas:]
