"""The objective: a soft maximum of the targets' losses ℓ_q = −ln SINR_q, with its gradient.

Through the receive beam b = B·u_q, target j returns the amplitudes z_j = bᴴ·A_j·X of the transmitted columns.
An error of radius r_j in A_j adds eᴴ·X to them, with ‖e‖ ≤ r_j·‖b‖. With γ for a target's strength,

    SINR_q  ≥  γ_q·‖z_q‖²·(1 − c)² / (p·‖u_q‖² + Σ_{j≠q} γ_j·(‖z_j‖ + r_j·‖b‖·√‖P‖_F)²)

Above the line is the tangent of ‖z_q + eᴴ·X‖: the error cancels the share c = r_q·‖b‖·√(z_qᵀ·P·z̄_q)/‖z_q‖².
Below it is the paper's norm bound. P is that of the transmitted columns. With the multipliers μ,

    objective = ln(Σ_q μ_q·exp(κ·ℓ_q))/κ
"""

import math

from ....kernels.hermitian import power, scaled
from ....model import Real
from ..compiled import inlined, step
from .constraints import SMOOTHING, STEEPNESS
from .evaluation import LOSS_EXTRAS, TINY, Evaluation
from .problem import DesignProblem

# Beyond this c, −2·ln(1 − c) goes on as a multiple of ln c. That stays finite, so a target that is lost in
# its error still pulls the beams towards it.
_MOST_CANCELLED = 0.9
# Row q of `d_loss` holds ∂ℓ_q/∂‖z_j‖² for each j. Then come the derivatives by the alignment z_qᵀ·P·z̄_q,
# and by the logarithms of the own error, of all other errors and of the noise.
_ALIGNMENT, _OWN_ERROR, _OTHER_ERRORS, _NOISE = range(-LOSS_EXTRAS, 0)


@step
def _echo(problem: DesignProblem, evaluation: Evaluation, j: int, q: int) -> tuple[float, float]:
    """‖z‖² for target j's echo z in beam q and, if j is q, its alignment zᵀ·P·z̄.

    Leaves z and P·z̄ in `scratch`.
    """
    Z = evaluation.Z
    P = evaluation.P
    scratch = evaluation.scratch
    target = problem.targets[j]
    sent = problem.sent
    echo_power = alignment = TINY
    for c in range(sent):  # z = Σ_s (bᴴ·left_s)·(right_sᴴ·X)
        amplitude = 0j
        for s in range(problem.rank):
            inward = Z[target.left + s, sent + q]
            amplitude += (inward if problem.reciprocal else inward.conjugate()) * Z[target.right + s, c]
        scratch[0, c] = amplitude
        scratch[1, c] = 0j
        echo_power += power(amplitude)
    for c in range(sent if j == q else 0):
        for other in range(sent):
            scratch[1, c] += P[c, other] * scratch[0, other].conjugate()
        alignment += (scratch[0, c] * scratch[1, c]).real
    return echo_power, max(alignment, TINY)


@step
def _add_echo_gradient(problem: DesignProblem, evaluation: Evaluation, j: int, q: int, weight: float) -> None:
    """Add to dZ and dP what weight·ℓ_q owes to the two results of `_echo`."""
    Z = evaluation.Z
    dZ = evaluation.dZ
    scratch = evaluation.scratch
    target = problem.targets[j]
    sent = problem.sent
    d_echo = 2 * weight * evaluation.d_loss[q, j]
    d_alignment = 2 * weight * evaluation.d_loss[q, _ALIGNMENT]
    _echo(problem, evaluation, j, q)

    # The gradient in z takes the place of P·z̄.
    for c in range(sent):
        scratch[1, c] = scaled(d_echo, scratch[0, c]) + scaled(d_alignment, scratch[1, c].conjugate())
        for other in range(sent if j == q else 0):
            evaluation.dP[c, other] += scaled(d_alignment, scratch[0, c].conjugate() * scratch[0, other])

    # Each term of z is a product of a way out and a way in.
    for s in range(problem.rank):
        left = target.left + s
        right = target.right + s
        d_inward = 0j
        outward_power = 0.0
        inward_conjugate = Z[left, sent + q].conjugate() if problem.reciprocal else Z[left, sent + q]
        for c in range(sent):
            dZ[right, c] += scratch[1, c] * inward_conjugate
            d_inward += scratch[1, c] * Z[right, c].conjugate()
            outward_power += power(Z[right, c])
        dZ[left, sent + q] += d_inward if problem.reciprocal else d_inward.conjugate()
        evaluation.curvature[left, sent + q] += max(d_echo, 0.0) * outward_power / 2


@step
def _loss(problem: DesignProblem, evaluation: Evaluation, q: int, frobenius: float) -> float:
    """ℓ_q, given ‖P‖_F. Its derivatives go to row q of `d_loss`."""
    column = problem.sent + q
    d_loss = evaluation.d_loss[q]
    targets = len(problem.targets)
    b_norm = math.sqrt(evaluation.P[column, column].real)

    # Below the line: the noise, and each other echo with its error.
    noise = evaluation.powers[0] * evaluation.powers[column] + TINY
    disturbance = noise
    d_errors = own = alignment = 0.0
    for j in range(targets):
        echo_power, echo_alignment = _echo(problem, evaluation, j, q)
        if j == q:
            own = echo_power
            alignment = echo_alignment
            continue
        strength = problem.targets[j].strength
        error = problem.targets[j].radius * b_norm * math.sqrt(frobenius)
        amplitude = math.sqrt(echo_power + SMOOTHING * error * SMOOTHING * error)
        disturbance += strength * (amplitude + error) * (amplitude + error)
        d_loss[j] = strength * (1 + error / amplitude)
        d_errors += 2 * d_loss[j] * error * (amplitude + SMOOTHING * SMOOTHING * error)
    for j in range(targets):
        d_loss[j] /= disturbance

    # Above the line: the own echo, less the share c that its error cancels.
    cancelled = problem.targets[q].radius * b_norm * math.sqrt(alignment) / own
    c = min(cancelled, _MOST_CANCELLED)
    d_log_c = 2 * c / (1 - c)
    beyond = d_log_c * math.log(cancelled / c) if cancelled > c else 0.0
    d_loss[q] = -(1 + d_log_c) / own
    d_loss[_ALIGNMENT] = d_log_c / (2 * alignment)
    d_loss[_OWN_ERROR] = d_log_c
    d_loss[_OTHER_ERRORS] = d_errors / disturbance
    d_loss[_NOISE] = noise / disturbance
    return math.log(disturbance / (problem.targets[q].strength * own * (1 - c) * (1 - c))) + beyond


@inlined
def sensing_objective(problem: DesignProblem, multipliers: Real, evaluation: Evaluation) -> float:
    """Return the objective and add its gradient to the evaluation. A target with no echo is left out."""
    P = evaluation.P
    sent = problem.sent
    targets = len(problem.targets)
    first = len(problem.constraints)
    losses = evaluation.values[first:]
    weights = evaluation.weights[first:]

    # The losses.
    frobenius_squared = TINY
    for i in range(sent):
        for j in range(sent):
            frobenius_squared += power(P[i, j])
    worst = -math.inf
    for q in range(targets):
        has_echo = problem.targets[q].strength
        losses[q] = _loss(problem, evaluation, q, math.sqrt(frobenius_squared)) if has_echo else -math.inf
        worst = max(worst, losses[q])
    if worst == -math.inf:
        return 0.0

    # The soft maximum, taken relative to the worst loss so that it cannot overflow.
    total = 0.0
    for q in range(targets):
        weights[q] = multipliers[first + q] * math.exp(STEEPNESS * (losses[q] - worst))
        total += weights[q]

    # Its gradient, Σ weight_q·∇ℓ_q. Every error goes as ‖b‖, and the other targets' also as √‖P‖_F.
    d_frobenius = 0.0  # by ‖P‖_F²/4
    for q in range(targets):
        weights[q] /= total
        weight = weights[q]
        column = sent + q
        d_loss = evaluation.d_loss[q]
        for j in range(targets if weight else 0):
            _add_echo_gradient(problem, evaluation, j, q, weight)
        d_frobenius += weight * d_loss[_OTHER_ERRORS] / frobenius_squared
        d_log_b = weight * (d_loss[_OWN_ERROR] + d_loss[_OTHER_ERRORS])
        evaluation.dP[column, column] += d_log_b / (P[column, column].real + TINY)
        evaluation.d_powers[0] += weight * d_loss[_NOISE] / evaluation.powers[0]
        evaluation.d_powers[column] += weight * d_loss[_NOISE] / evaluation.powers[column]
    for i in range(sent):
        for j in range(sent):
            evaluation.dP[i, j] += scaled(d_frobenius, P[i, j])
    return worst + math.log(total) / STEEPNESS
