"""The receive block: one beam per target, for fixed phases and transmit beams.

In orthonormal bases of G and B each round-trip channel is a matrix of at most Nr × r entries. These
are the Q·r·Nr coordinates of Proposition 1. Its LMI is still large, so cuts stand for it.
"""

from dataclasses import replace

import numpy as np

from ...model import Complex, Plan
from .bisection import PENALTY, Trial, bisect, ceiling, disturbances, echo_weights, joint_radius
from .conic import Cut
from .cuts import solve_with_cuts, worst_point
from .start import round_trips


def receive_step(plan: Plan) -> Plan:
    """The targets do not depend on each other here, so each gets a bisection of its own."""
    for target in range(plan.estimate.wardens):
        plan = _improve(plan, target)
    return plan


def _improve(plan: Plan, target: int) -> Plan:
    best = plan

    def attempt(level: float) -> Trial | None:
        nonlocal best
        solved = solve_receive(best, target, level, PENALTY)
        if solved is None:
            return None
        top = ceiling(level, solved[1], disturbances(best)[target] / plan.service.echo_noise_w)
        u = best.beams.u.copy()
        u[target] = plan.pattern.mirrored(np.linalg.eigh(solved[0])[1][:, -1])
        candidate = replace(best, beams=replace(best.beams, u=u))
        reached = candidate.certificate.sensing_sinr[target]
        if reached > best.certificate.sensing_sinr[target]:
            best = candidate
        return Trial(reached, top)

    bisect(attempt, plan.certificate.sensing_sinr[target], tolerance_db=0.02, trials=12)
    return best


def solve_receive(
    plan: Plan, target: int, level: float, penalty: float, tolerance: float = 1e-3
) -> tuple[Complex, float] | None:
    """One SDP around the target's beam in `plan`. Return U and the sensing margin at `level`."""
    estimate, pattern, beams = plan.estimate, plan.pattern, plan.beams
    # Reciprocal hardware reads bᵀ·A, which is the same problem for the conjugates of B and U.
    mirror = np.conj if estimate.reciprocal else np.asarray
    basis, triangle = mirror(pattern.rx_basis), mirror(pattern.rx_triangle)
    sent = pattern.triangle @ (beams.w.T @ beams.w.conj() + beams.R0) @ pattern.triangle.conj().T
    powers, sent_axes = np.linalg.eigh(sent)
    reduced = round_trips(estimate, basis, pattern.basis @ sent_axes)
    scale = disturbances(plan)[target]
    weights = echo_weights(estimate, target, level) / scale

    def separate(covariance: Complex) -> list[Cut]:
        gains, axes = np.linalg.eigh(triangle @ mirror(covariance) @ triangle.conj().T)
        eigenvalues = np.einsum("j,a,b->jab", weights, gains, powers)
        worst = worst_point(eigenvalues, axes.conj().T @ reduced, joint_radius(estimate))
        echoes = triangle.conj().T @ axes @ worst
        matrix = np.einsum("j,jab,b,jcb->ac", weights, echoes, powers, echoes.conj())
        return [Cut(mirror(matrix), plan.service.echo_noise_w / scale, sensing=True)]

    v = pattern.mirrored(beams.u[target]) / np.linalg.norm(beams.u[target])
    current = np.outer(v, v.conj())
    off_axis = np.eye(len(v)) - current
    return solve_with_cuts(separate, current, np.asarray(penalty * off_axis, complex), False, tolerance)
