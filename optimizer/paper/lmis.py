"""The transmit problem's S-procedure LMIs, reduced exactly and written as real linear maps.

With G = basis·triangle only a channel's r ≤ Nt coordinates in `basis` matter, so a user's or warden's
LMI has size r + 1 and a sensing LMI Q·r + 1 (Proposition 1). The latter is block diagonal but for its
last row and column, so it holds exactly when Q blocks of size r + 1 do, which share out its corner.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...model import Beams, Complex, Estimate, Pattern, Plan, Real, Service
from .bisection import disturbances, echo_weights, joint_radius
from .conic import LmiPoint, coordinates, hermitian, positive_part, solve_lmis
from .start import binding, hermitian_part


@dataclass(frozen=True)
class Robust:
    """Σ_j y_jᴴ·triangle·S_j·triangleᴴ·y_j ≥ noise + margin·scale, for all y within `radius` of `centres`.

    centres: (J, r). weights: (J, K + 1), which make each S_j of W_1 … W_K and R0.
    scale: the size of the constraint's terms, in watts. has_margin: whether the margin applies.
    """

    centres: Complex
    radius: float
    weights: Real
    noise: float
    scale: float
    has_margin: bool


def listeners(estimate: Estimate, service: Service, slack: float) -> list[tuple[Real, Complex, float, float]]:
    """For each `binding` user or warden: the weights of W_1 … W_K and R0, the channel, radius and noise.

    Noise enters each constraint just as the artificial noise does.
    """
    users = estimate.users
    for_users = np.where(np.eye(users, users + 1), 1.0, -service.min_sinrs(users)[:, None] * (1 + slack))
    for_wardens = np.append(-np.ones(users), service.max_excess_ratio * (1 - slack))
    return [
        (for_users[i], estimate.h[i], estimate.h_radius[i], service.user_noise_w)
        if i < users
        else (for_wardens, estimate.a[i - users], estimate.a_radius[i - users], service.warden_noise_w)
        for i in binding(estimate, service)
    ]


def service_constraints(
    estimate: Estimate, pattern: Pattern, service: Service, slack: float, scales: Real, has_margin: bool
) -> list[Robust]:
    """The constraints of the `listeners`. `scales` has an entry for every user and then every warden."""
    return [
        Robust(
            channel[None] @ pattern.basis.conj(),
            radius,
            weights[None],
            -weights[-1] * noise_w,
            scale,
            has_margin,
        )
        for (weights, channel, radius, noise_w), scale in zip(
            listeners(estimate, service, slack), scales[binding(estimate, service)], strict=True
        )
    ]


def sensing_constraints(plan: Plan, level: float) -> list[Robust]:
    """For each target q: echo_q/level − Σ_{j≠q} echo_j ≥ noise, over the joint ball of the round trips."""
    estimate, pattern, u = plan.estimate, plan.pattern, plan.pattern.mirrored(plan.beams.u)
    b = u / np.linalg.norm(u, axis=1, keepdims=True) @ pattern.B.T
    centres = estimate.echo_channels(b) @ pattern.basis.conj()
    return [
        Robust(
            centres[:, q],
            joint_radius(estimate) * float(np.linalg.norm(b[q])),
            np.outer(echo_weights(estimate, q, level), np.ones(estimate.users + 1)),
            plan.service.echo_noise_w,
            scale,
            has_margin=True,
        )
        for q, scale in enumerate(disturbances(plan))
    ]


class TransmitProgram:
    """The variables are X_1 … X_K+1, a factor τ on all noise, the margin, and the LMIs' multipliers.

    Covariance b is sizes[b]·frame·X_b·frameᴴ/τ, where the caller picks `frame` (Nt, Nt) and `sizes`
    so that each X_b is of order one.
    """

    def __init__(
        self, constraints: list[Robust], pattern: Pattern, power_w: float, frame: Complex, sizes: Real
    ) -> None:
        self.frame, self.sizes, self.power_w = frame, sizes, power_w
        self.noise_column = len(sizes) * frame.size
        self.margin_column = self.noise_column + 1
        self.length = self.margin_column + 1 + sum(len(each.centres) for each in constraints)
        self.pencils: list[Real] = []
        self.balances: list[float] = []
        power = self.on_matrices(np.multiply.outer(sizes / power_w, frame.conj().T @ frame))
        self.rows = [self.column(self.noise_column) - power]
        for constraint in constraints:
            self._add(constraint, pattern.triangle @ frame)

    def column(self, index: int) -> Real:
        return np.eye(1, self.length, index)[0]

    def on_matrices(self, factors: Complex) -> Real:
        """The row that gives Σ tr(factors[b]·X_b), for the first len(factors) matrices."""
        row = coordinates(factors).ravel()
        return np.pad(row, (0, self.length - len(row)))

    def _add(self, constraint: Robust, gain: Complex) -> None:
        """Block j is J·S_j·Jᴴ + diag(μ·I, −its share of the corner), where J stacks ε·gain on c_jᴴ·gain."""
        first = self.margin_column + 1 + len(self.pencils)
        blocks, rank = constraint.centres.shape
        nominal, error = constraint.centres.conj() @ gain, constraint.radius * gain
        # A congruence by this ratio brings μ and the blocks' two parts to the same size.
        balance = float(np.clip(np.linalg.norm(error, 2) / (np.linalg.norm(nominal) + 1e-300), 1e-6, 1))
        shares = [self.column(first + j) for j in range(1, blocks)]
        needed = balance * self.column(first) + constraint.has_margin * self.column(self.margin_column)
        needed[self.noise_column] = constraint.noise / constraint.scale
        basis = hermitian(np.eye(self.frame.size))
        for centre, weights, share in zip(
            nominal, constraint.weights, [needed - sum(shares), *shares], strict=True
        ):
            lift = np.vstack([error / np.sqrt(balance), centre])
            mapped = coordinates(lift @ basis @ lift.conj().T).T
            pencil = np.zeros((len(mapped), self.length))
            pencil[:, : self.noise_column] = np.kron(weights * self.sizes / constraint.scale, mapped)
            pencil[np.arange(rank) * (rank + 2), first] = 1
            pencil[-1] -= share
            self.pencils.append(pencil)
            self.balances.append(balance)
        self.rows.append(self.column(first))

    def solve(self, penalty: Real, unit: Real) -> LmiPoint | None:
        """Maximise the margin less penalty·x, with unit·x = 1."""
        cost = penalty - self.column(self.margin_column)
        return solve_lmis(cost, unit, np.array(self.rows), self.pencils, len(self.sizes), len(self.frame))

    def covariances(self, point: LmiPoint) -> Complex:
        """(K + 1, Nt, Nt): W_1 … W_K and R0, within the power budget."""
        parts = hermitian(point.x[: self.noise_column].reshape(len(self.sizes), -1))
        parts = self.frame @ np.array([positive_part(part) for part in parts]) @ self.frame.conj().T
        parts *= self.sizes[:, None, None]
        spent = parts.trace(axis1=1, axis2=2).real.sum() / self.power_w
        return parts / max(point.x[self.noise_column], spent * (1 + 1e-9), 1e-300)


def recover_beams(covariances: Complex, plan: Plan) -> Plan:
    """`plan` with w = W·g/√(gᴴ·W·g) for each user's effective channel g, and the rest of W added to R0.

    For a W of rank one this is its eigenvector. For any other it keeps the total covariance and each
    user's nominal SINR, and can only help covertness.
    """
    served = plan.service.min_rates(plan.estimate.users) > 0
    channels = served[:, None] * plan.estimate.h @ plan.pattern.G.conj()
    w = np.einsum("kij,kj->ki", covariances[:-1], channels)
    received = (channels.conj() * w).real.sum(axis=1)
    w /= np.sqrt(np.where(received > 0, received, np.inf))[:, None]
    artificial_noise = positive_part(covariances.sum(axis=0) - w.T @ w.conj())
    return replace(plan, beams=Beams(w, hermitian_part(artificial_noise), plan.beams.u))
