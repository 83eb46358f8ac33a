"""The one constraint that takes the place of each warden's own when the wardens pool their samples.

It is a smooth form of the certificate's bound, which model/certificate/pooling.py derives. The wardens hear
the streams as Z (Q, K) and the artificial noise's columns as Y (Q, J), and P is the Gram matrix of all those
columns.

    N = (Y·Yᴴ + diag(own_noise)·p)⁻¹      B = Yᴴ·N      U = [I; −B·Z]

With the form ⟨A, r⟩ = Σ_pq r_p·|A_pq|·r_q, and d = p_streams + elsewhere·p for the power that is distorted:

    leak² = tr(Zᴴ·N·Z) + d·⟨N, √distortion⟩      ω² = ‖Uᴴ·P·U‖_F + d·distortion
    ρ² = ⟨N, r⟩      γ² = ⟨Bᴴ·P·B, r⟩      χ² = ⟨Cᴴ·C, r⟩ + γ²·d·distortion,    C = Uᴴ·P·B
    δ = ρ·(χ·π + √(χ²·π² + ω²·π)),    π = 1/(1 − γ²)

The violation is g = ln((leak + δ)²/ϖ). N is large unless the artificial noise reaches each warden
independently of the others, so this asks for artificial noise of rank Q. Every warden's constraint shows this
same g.
"""

import math

import numpy as np

from ....kernels.hermitian import power, scaled
from ....kernels.products import invert
from ....model import Complex, Real
from ..compiled import step
from .constraints import SMOOTHING, STEEPNESS, penalty
from .evaluation import TINY, Evaluation
from .problem import DesignProblem

# The forms of a product: a·b, aᴴ·b and a·bᴴ. For each Python integer numba would compile `_add` again.
_AB, _AH_B, _A_BH = np.arange(3)
# From this γ² on, π goes on along its tangent, so that a start beyond γ = 1 has a way back.
_LAST_GAMMA_SQUARED = 0.999
# The diagonal of N⁻¹ is raised by this share, so that rounding cannot make it singular.
_DIAGONAL_LOADING = 1e-12


@step
def _add(out: Complex, factor: float, a: Complex, b: Complex, form: np.integer) -> None:
    """out += factor·a·b, with a and b taken in this form."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0j
            for k in range(a.shape[0] if form == _AH_B else a.shape[1]):
                left = a[k, i].conjugate() if form == _AH_B else a[i, k]
                total += left * (b[j, k].conjugate() if form == _A_BH else b[k, j])
            out[i, j] += scaled(factor, total)


@step
def _absolute_form(matrix: Complex, sizes: Real, slope: float, gradient: Complex) -> float:
    """Return Σ_pq sizes_p·|matrix_pq|·sizes_q, and add `slope` times its gradient to `gradient`.

    The kink of an entry off the diagonal is smoothed, over a share of the diagonal entries.
    """
    total = TINY
    for p in range(len(matrix)):
        for q in range(len(matrix)):
            smoothing = 0.0 if p == q else SMOOTHING**2
            of_p, of_q = abs(matrix[p, p].real), abs(matrix[q, q].real)
            magnitude = math.sqrt(power(matrix[p, q]) + smoothing * of_p * of_q) + TINY
            total += sizes[p] * magnitude * sizes[q]
            share = slope * sizes[p] * sizes[q] / magnitude
            gradient[p, q] += scaled(share, matrix[p, q])
            gradient[p, p] += share * smoothing * of_q
    return total


@step
def pooled_penalty(problem: DesignProblem, multipliers: Real, evaluation: Evaluation) -> float:
    """Bound the wardens' joint constraint, add its penalty's gradient to the evaluation, and return it."""
    streams, sent, wardens = problem.streams, problem.sent, len(problem.targets)
    constraints, work = problem.constraints[streams:], evaluation.pooling
    radii, distortions = evaluation.pooled_sizes[0], evaluation.pooled_sizes[1]
    work[:] = 0

    # Each matrix beside the cost's gradient in it. B has rows of zeros for the streams, to fit P.
    heard_by, d_heard_by = (
        evaluation.Z[streams : streams + wardens],
        evaluation.dZ[streams : streams + wardens],
    )
    Z, dZ = heard_by[:, :streams], d_heard_by[:, :streams]
    Y, dY = heard_by[:, streams:sent], d_heard_by[:, streams:sent]
    P, dP = evaluation.P[:sent, :sent], evaluation.dP[:sent, :sent]
    N, dN = work[0, :wardens, :wardens], work[1, :wardens, :wardens]
    B, dB = work[2, :sent, :wardens], work[3, :sent, :wardens]
    U, dU = work[4, :sent, :streams], work[5, :sent, :streams]
    BPB, dBPB = work[6, :wardens, :wardens], work[7, :wardens, :wardens]
    PB, B_dBPB = work[8, :sent, :wardens], work[9, :sent, :wardens]
    PU, U_UPU = work[10, :sent, :streams], work[11, :sent, :streams]
    UPU, NZ = work[12, :streams, :streams], work[13, :wardens, :streams]
    N_dN, N_dN_N = work[14, :wardens, :wardens], work[15, :wardens, :wardens]
    C, dC = work[16, :streams, :wardens], work[17, :streams, :wardens]
    CC, dCC = work[18, :wardens, :wardens], work[19, :wardens, :wardens]
    U_dC = work[20, :sent, :wardens]

    # The matrices.
    _add(N, 1.0, Y, Y, _A_BH)
    for q in range(wardens):
        radii[q], distortions[q] = constraints[q].radius, math.sqrt(constraints[q].distortion)
        N[q, q] += _DIAGONAL_LOADING * N[q, q].real + constraints[q].own_noise * evaluation.powers[0]
    invert(work[0], wardens)
    _add(B[streams:], 1.0, Y, N, _AH_B)
    _add(U, -1.0, B, Z, _AB)
    for k in range(streams):
        U[k, k] = 1
    _add(PB, 1.0, P, B, _AB)
    _add(BPB, 1.0, B, PB, _AH_B)
    _add(PU, 1.0, P, U, _AB)
    _add(UPU, 1.0, U, PU, _AH_B)
    _add(NZ, 1.0, N, Z, _AB)
    _add(C, 1.0, U, PB, _AH_B)
    _add(CC, 1.0, C, C, _AH_B)

    # The bound. The leak and χ have kinks at zero, which are smoothed as for a single warden.
    heard = frobenius_squared = 0.0
    for k in range(streams):
        for q in range(wardens):
            heard += (Z[q, k].conjugate() * NZ[q, k]).real
        for j in range(streams):
            frobenius_squared += power(UPU[k, j])
    frobenius = math.sqrt(frobenius_squared) + TINY
    distorted = _absolute_form(N, distortions, 0.0, dN)
    rho_squared = _absolute_form(N, radii, 0.0, dN)
    gamma_squared = _absolute_form(BPB, radii, 0.0, dBPB)
    pole = 1 / (1 - min(gamma_squared, _LAST_GAMMA_SQUARED))
    pi = pole + pole * pole * max(gamma_squared - _LAST_GAMMA_SQUARED, 0.0)
    distorting = evaluation.stream_power[0] + constraints[0].elsewhere * evaluation.powers[0]
    omega_squared = frobenius + constraints[0].distortion * distorting
    unaimed = SMOOTHING**2 * frobenius + constraints[0].distortion * distorting
    chi = math.sqrt(_absolute_form(CC, radii, 0.0, dCC) + gamma_squared * unaimed)
    root = math.sqrt((chi * pi) ** 2 + omega_squared * pi)
    delta = math.sqrt(rho_squared) * (chi * pi + root)
    leak = math.sqrt(max(heard, 0.0) + distorting * distorted + (SMOOTHING * delta) ** 2 + TINY)
    violation = math.log(constraints[0].ratio) + 2 * math.log(leak + delta)
    cost = weight = 0.0
    for i in range(streams, streams + wardens):
        own_cost, evaluation.weights[i] = penalty(violation, multipliers[i])
        evaluation.values[i] = violation
        cost, weight = cost + own_cost, weight + evaluation.weights[i]

    # The chain rule, from the cost back to the forms. d_leak is by leak², and d_delta by ln δ.
    d_leak = weight / ((leak + delta) * leak)
    d_delta = 2 * d_leak * delta * (leak + SMOOTHING**2 * delta)
    d_root = d_delta / (chi * pi + root)
    d_omega = d_root * pi / (2 * root)  # by ω²
    d_chi = d_delta * pi / (2 * root) / chi  # by χ²
    d_pi = d_root * (chi + (2 * chi * chi * pi + omega_squared) / (2 * root))
    d_frobenius = (d_omega + d_chi * gamma_squared * SMOOTHING**2) / frobenius  # by ‖Uᴴ·P·U‖_F²/2
    d_distorting = d_leak * distorted + (d_omega + d_chi * gamma_squared) * constraints[0].distortion
    evaluation.d_stream_power[0] += d_distorting
    evaluation.d_powers[0] += d_distorting * constraints[0].elsewhere
    _absolute_form(N, distortions, d_leak * distorting, dN)
    _absolute_form(N, radii, d_delta / (2 * rho_squared), dN)
    _absolute_form(BPB, radii, d_pi * pole * pole + d_chi * unaimed, dBPB)
    _absolute_form(CC, radii, d_chi, dCC)

    # From the forms back to P, U and B.
    _add(U_UPU, d_frobenius, U, UPU, _AB)
    _add(dP, 2.0, U_UPU, U, _A_BH)
    _add(B_dBPB, 1.0, B, dBPB, _AB)
    _add(dP, 2.0, B_dBPB, B, _A_BH)
    _add(dU, 2.0, P, U_UPU, _AB)
    _add(dB, 2.0, P, B_dBPB, _AB)
    _add(dC, 2.0, C, dCC, _AB)
    _add(U_dC, 1.0, U, dC, _AB)
    _add(dP, 1.0, U_dC, B, _A_BH)
    _add(dP, 1.0, B, U_dC, _A_BH)
    _add(dU, 1.0, PB, dC, _A_BH)
    _add(dB, 1.0, PU, dC, _AB)
    _add(dB, -1.0, dU, Z, _A_BH)

    # And on to Z, Y and the power. The inverse passes the gradient −N·dN·N on to Y·Yᴴ.
    _add(dZ, 2 * d_leak, N, Z, _AB)
    _add(dZ, -1.0, B, dU, _AH_B)
    _add(dN, d_leak, Z, Z, _A_BH)
    _add(dN, 1.0, Y, dB[streams:], _AB)
    _add(N_dN, 1.0, N, dN, _AB)
    _add(N_dN_N, 1.0, N_dN, N, _AB)
    _add(dY, 1.0, N, dB[streams:], _A_BH)
    _add(dY, -1.0, N_dN_N, Y, _AB)
    _add(dY, -1.0, N_dN_N, Y, _AH_B)
    for q in range(wardens):
        evaluation.d_powers[0] -= constraints[q].own_noise * N_dN_N[q, q].real
        for c in range(sent):
            stiffness = d_leak if c < streams else STEEPNESS * weight / wardens
            evaluation.curvature[streams + q, c] += stiffness * N[q, q].real
    return cost
