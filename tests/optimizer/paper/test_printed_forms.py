"""Each reduced SDP has the optimum of the SDP as the paper prints it.

The printed forms are written here from the paper's equations, with full Kronecker products and LMIs of
size M + 1 and Q·M² + 1. They share no code with the reductions. Radii are wide, so that they matter.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

from isaccd.model import Geometry, Service, ideal_stack, make_estimate
from isaccd.model.scenes import complex_normal
from isaccd.optimizer.paper.bisection import PENALTY, disturbances
from isaccd.optimizer.paper.cuts import SLACK
from isaccd.optimizer.paper.feasibility import find_beams
from isaccd.optimizer.paper.layer import LayerConstraints
from isaccd.optimizer.paper.phases import solve_layer
from isaccd.optimizer.paper.receive import solve_receive
from isaccd.optimizer.paper.start import random_pattern
from isaccd.optimizer.paper.transmit import solve_transmit

M, ANTENNAS, Q = 3, 2, 2
STACK = ideal_stack(Geometry(layers=2, atoms=(M, 1), tx_antennas=ANTENNAS, rx_antennas=ANTENNAS), 0)
SERVICE = Service(1.0, 0.05, 0.5, 0.3, min_rate=1.0, covertness=0.3, warden_samples=4)
GAMMA = 1 + SLACK
VARPI = SERVICE.max_excess_ratio * (1 - SLACK)
TIGHT = 1e-5


@pytest.fixture(scope="module")
def plan():
    rng = np.random.default_rng(3)
    a = complex_normal(rng, Q, M)
    A = a[:, :, None] * a[:, None].conj() + 0.2 * complex_normal(rng, Q, M, M)
    estimate = make_estimate(complex_normal(rng, 1, M), a, A=A, alpha=[1, 0.8j], csi_error=0.05)
    found = find_beams(estimate, random_pattern(STACK, rng), SERVICE).plan
    u = found.beams.u + 0.3 * complex_normal(rng, Q, ANTENNAS)
    return replace(found, beams=replace(found.beams, u=u / np.linalg.norm(u, axis=1, keepdims=True)))


def outer(v):
    return np.outer(v, v.conj())


def matrix_of(x):
    square = x.reshape(round(len(x) ** 0.5), -1)
    return np.triu(square) + np.triu(square, 1).T + 1j * (np.tril(square, -1) - np.tril(square, -1).T)


def maximum(length, problem):
    """`problem` maps x to an objective, a list of zeros and a list of PSD matrices, all affine in x."""
    samples = [problem(x) for x in np.vstack([np.zeros(length), np.eye(length)])]
    x = cp.Variable(length)

    def affine(values):
        values = np.array(values).reshape(length + 1, -1)
        return values[0] + (values[1:] - values[0]).T @ x

    constraints = [affine([np.real(sample[1]) for sample in samples]) == 0]
    for matrices in zip(*(sample[2] for sample in samples), strict=True):
        real = [np.block([[m.real, -m.imag], [m.imag, m.real]]) for m in map(np.atleast_2d, matrices)]
        constraints.append(cp.reshape(affine(real), real[0].shape, order="C") >> 0)
    program = cp.Problem(cp.Maximize(affine([sample[0] for sample in samples])[0]), constraints)
    program.solve(solver=cp.SCS, eps=1e-6)
    assert program.status == cp.OPTIMAL
    return program.value


def s_procedure(form, centre, radius, multiplier, needed):
    corner = centre.conj() @ form @ centre - needed - multiplier * radius**2
    column = (form @ centre)[:, None]
    return [
        np.block([[multiplier * np.eye(len(form)) + form, column], [column.conj().T, corner]]),
        multiplier,
    ]


def service_lmis(plan, carried, W, R0, multipliers):
    e = plan.estimate
    lmis = s_procedure(carried(W - GAMMA * R0), e.h[0], e.h_radius[0], multipliers[0], GAMMA * 0.05)
    for q in range(Q):
        lmis += s_procedure(-carried(W - VARPI * R0), e.a[q], e.a_radius[q], multipliers[1 + q], -VARPI * 0.5)
    return lmis


def sensing_lmi(plan, q, kronecker, level, multiplier, margin):
    e = plan.estimate
    X = block_diag(*(abs(e.alpha[j]) ** 2 * kronecker * (-1 / level if j == q else 1) for j in range(Q)))
    g = np.concatenate([A.ravel(order="F") for A in e.A])
    needed = SERVICE.echo_noise_w + margin * disturbances(plan)[q]
    return s_procedure(-X, g, np.linalg.norm(e.A_radius), multiplier, needed)


def present(plan):
    G, B = plan.pattern.G, plan.pattern.B
    return G @ (outer(plan.beams.w[0]) + plan.beams.R0) @ G.conj().T, [outer(B @ u) for u in plan.beams.u]


def test_transmit_sdp(plan):
    G, level, heard = plan.pattern.G, plan.certificate.sensing_sinr.min(), present(plan)[1]

    def printed(x, with_service=True):
        W, R0, margin = matrix_of(x[:4]), matrix_of(x[4:8]), x[8]
        lmis = [W, R0, 1 - np.trace(W + R0)]
        lmis += service_lmis(plan, lambda S: G @ S @ G.conj().T, W, R0, x[9:12]) if with_service else []
        for q in range(Q):
            lmis += sensing_lmi(
                plan, q, np.kron((G @ (W + R0) @ G.conj().T).T, heard[q]), level, x[12 + q], margin
            )
        return margin, [0], lmis

    optimum = maximum(14, printed)
    assert solve_transmit(plan, level, 0.0)[1] == pytest.approx(optimum, abs=2e-4)
    assert maximum(14, lambda x: printed(x, with_service=False)) > optimum + 5e-3


@pytest.mark.parametrize("target", range(Q))
def test_receive_sdp(plan, target):
    B, level, sent = plan.pattern.B, plan.certificate.sensing_sinr[target], present(plan)[0]

    def printed(x):
        U, margin = matrix_of(x[:4]), x[4]
        lmis = sensing_lmi(plan, target, np.kron(sent.T, B @ U @ B.conj().T), level, x[5], margin)
        return margin, [np.trace(U) - 1], [U, *lmis]

    assert solve_receive(plan, target, level, 0.0, TIGHT)[1] == pytest.approx(maximum(6, printed), abs=2e-4)


@pytest.mark.parametrize("layer", range(2))
@pytest.mark.parametrize("sensing_by_lmi", [False, True], ids=["low-complexity", "lmi"])
def test_phase_sdp(plan, layer, sensing_by_lmi):
    e, level, (sent, heard) = plan.estimate, plan.certificate.sensing_sinr.min(), present(plan)
    first, second = map(np.diag, plan.pattern.coefficients)
    left = second @ STACK.between[0] if layer == 0 else np.eye(M)
    right = np.eye(M) if layer == 0 else STACK.between[0] @ first
    W, R0, v = outer(plan.beams.w[0]), plan.beams.R0, plan.pattern.coefficients[layer] / np.sqrt(M)

    def norm_bound(q, Z_G, Z_B, margin):
        total = -SERVICE.echo_noise_w - margin * disturbances(plan)[q]
        for j, (A, radius) in enumerate(zip(e.A, e.A_radius, strict=True)):
            psi = np.trace((heard[q] @ A @ Z_G + Z_B @ A @ sent - heard[q] @ A @ sent) @ A.conj().T)
            error = 2 * radius * np.linalg.norm(sent @ A.conj().T @ heard[q])
            error += radius**2 * np.linalg.norm(heard[q], 2) * np.linalg.norm(sent, 2)
            total += abs(e.alpha[j]) ** 2 * ((psi - error) / level if j == q else -(psi + error))
        return [total.real]

    def printed(x):
        phi, margin = matrix_of(x[:9]), x[9]

        def carried(S, feed=STACK.feed_tx):
            return left @ ((right @ feed @ S @ (right @ feed).conj().T) * phi) @ left.conj().T

        lmis, Z_G = [phi, *service_lmis(plan, carried, W, R0, x[10:13])], carried(W + R0)
        for q in range(Q):
            Z_B = carried(outer(plan.beams.u[q]), STACK.feed_rx)
            linear = np.kron(Z_G.T, heard[q]) + np.kron(sent.T, Z_B) - np.kron(sent.T, heard[q])
            by_lmi = sensing_lmi(plan, q, linear, level, x[13 + q], margin)
            lmis += by_lmi if sensing_by_lmi else norm_bound(q, Z_G, Z_B, margin)
        return margin - PENALTY * (np.trace(phi) - v.conj() @ phi @ v).real, phi.diagonal() - 1, lmis

    phi, margin = solve_layer(
        LayerConstraints(plan, STACK, layer), level, np.ones(M, complex), PENALTY, sensing_by_lmi, TIGHT
    )
    assert margin - PENALTY * (M - phi.sum().real / M) == pytest.approx(maximum(15, printed), abs=2e-4)
