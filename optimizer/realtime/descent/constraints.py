"""A smooth, safe bound on each robust constraint, and the penalty on its violation.

In the symbols of `CONSTRAINT`, with y = conj(z) and r the radius, the own side has the amplitude

    √(‖z₊ + eᴴ·X₊‖² + own_noise·p)  ≥  s + Re(eᴴ·X₊·y₊)/s,      s² = ‖z₊‖² + own_noise·p

since it is convex in the error e, and so lies above its tangent. The other side has a power of at most

    n + 2·ratio·Re(eᴴ·X₋·y₋),      n = ratio·(‖z₋‖² + r²·‖P₋‖_F + distortion·p_streams) + other_noise·p

and √x ≤ x/2t + t/2 for any t > 0. Both sides are now linear in e, so the constraint holds on the ball if

    s  ≥  needed = n/2t + t/2 + r·‖X₊·y₊/s − ratio·X₋·y₋/t‖

t is taken as the other side's own worst amplitude, t² = n + 2·r·ratio·‖X₋·y₋‖. The bound is exact to first
order in r, because both sides meet the same error. The violation is g = 2·ln(needed/s), and g ≤ 0 is safe.
"""

import math
from typing import Any

from ....kernels.hermitian import power, scaled
from ....model import Complex
from ..compiled import step
from .evaluation import TINY, Evaluation

# The penalty aims at g = −SLACK, 0.4% of power inside, so that iterates come to meet the constraint itself.
SLACK = 0.004
# κ, the steepness of the penalty in g and of the soft maximum in the losses.
STEEPNESS = 6.0
# The worst case has a kink where a beam has an exact null. It is smoothed over this share of the radius.
SMOOTHING = 0.03


@step
def penalty(violation: float, multiplier: float) -> tuple[float, float]:
    """λ·exp(x)/κ for x = κ·(g + SLACK), and its derivative in g.

    From x = 1 on, exp(x) gives way to the parabola e·(1 + x²)/2, so that a poor start cannot overflow.
    """
    x = STEEPNESS * (violation + SLACK)
    if x < 1:
        derivative = multiplier * math.exp(x)
        return derivative / STEEPNESS, derivative
    return multiplier * math.e * (1 + x * x) / (2 * STEEPNESS), multiplier * math.e * x


@step
def _quadratic_forms(
    constraint: Any, sent: int, z: Complex, P: Complex, scratch: Complex
) -> tuple[float, ...]:
    """‖y₊‖², ‖y₋‖², y₊ᴴPy₊, y₋ᴴPy₋, Re y₊ᴴPy₋ and ‖P₋‖_F. Leaves P·y₊ and P·y₋ in `scratch`."""
    own = other = own_own = other_other = cross = frobenius_squared = 0.0
    for i in range(sent):
        from_own = from_other = 0j
        row_squared = 0.0
        for j in range(sent):
            if constraint.first <= j < constraint.last:
                from_own += P[i, j] * z[j].conjugate()
            else:
                from_other += P[i, j] * z[j].conjugate()
                row_squared += power(P[i, j])
        scratch[0, i] = from_own
        scratch[1, i] = from_other
        if constraint.first <= i < constraint.last:
            own += power(z[i])
            own_own += (z[i] * from_own).real
            cross += (z[i] * from_other).real
        else:
            other += power(z[i])
            other_other += (z[i] * from_other).real
            frobenius_squared += row_squared
    return own, other, max(own_own, 0.0), max(other_other, 0.0), cross, math.sqrt(frobenius_squared) + TINY


@step
def constraint_penalty(
    constraint: Any, index: int, sent: int, multiplier: float, evaluation: Evaluation
) -> float:
    """Bound one constraint, add its penalty's gradient to the evaluation, and return the penalty."""
    z = evaluation.Z[index]
    P = evaluation.P
    scratch = evaluation.scratch
    r = constraint.radius
    ratio = constraint.ratio
    p = evaluation.powers[0]
    own, other, own_own, other_other, cross, frobenius = _quadratic_forms(constraint, sent, z, P, scratch)

    # The two sides. `leak` is ratio·‖X₋·y₋‖, smoothed.
    s = math.sqrt(own + constraint.own_noise * p + TINY)
    distorted = constraint.distortion * evaluation.stream_power[0]
    n = ratio * (other + r * r * frobenius + distorted) + constraint.other_noise * p + TINY
    leak = ratio * math.sqrt(other_other + (SMOOTHING * r * frobenius) ** 2) + TINY
    t = math.sqrt(n + 2 * r * leak)

    # sensitivity = ‖X₊·y₊/s − ratio·X₋·y₋/t‖, from the three terms of its square.
    own_term = own_own / (s * s)
    cross_term = ratio * cross / (s * t)
    other_term = (leak / t) ** 2
    sensitivity = math.sqrt(max(own_term - 2 * cross_term + other_term, 0.0) + TINY)
    needed = n / (2 * t) + t / 2 + r * sensitivity
    violation = 2 * math.log(needed / s)
    cost, weight = penalty(violation, multiplier)
    evaluation.values[index] = violation
    evaluation.weights[index] = weight

    # The chain rule, from the cost back to the quadratic forms. d_x is ∂cost/∂x unless a comment says more.
    d_needed = 2 * weight / needed
    d_term = d_needed * r / (2 * sensitivity)  # by sensitivity²
    d_t = d_needed * (0.5 - n / (2 * t * t)) + 2 * d_term * (cross_term - other_term) / t
    d_own = (d_term * (cross_term - own_term) - weight) / (s * s)  # which is also the one by s²
    d_n = (d_needed + d_t) / (2 * t)
    d_other_other = (d_term / (t * t) + d_t * r / (2 * t * leak)) * ratio * ratio
    d_frobenius = r * r * (d_n * ratio / frobenius + 2 * d_other_other * SMOOTHING**2)  # by ‖P₋‖_F²/2
    d_own_own = d_term / (s * s)
    d_cross = -d_term * ratio / (s * t)  # by 2·cross

    # And from those to the powers, z and P. A form Re aᴴ·P·b has the gradient a·bᴴ + b·aᴴ in P.
    evaluation.d_powers[0] += d_own * constraint.own_noise + d_n * constraint.other_noise
    evaluation.d_stream_power[0] += d_n * ratio * constraint.distortion
    for i in range(sent):
        is_own = constraint.first <= i < constraint.last
        direct = d_own if is_own else d_n * ratio  # by |z_i|²
        with_own = d_own_own if is_own else d_cross
        with_other = d_cross if is_own else d_other_other
        through_P = scaled(with_own, scratch[0, i]) + scaled(with_other, scratch[1, i])
        evaluation.dZ[index, i] += scaled(2 * direct, z[i]) + scaled(2.0, through_P.conjugate())
        # An own column's curvature is that of the penalty itself.
        evaluation.curvature[index, i] += -STEEPNESS * d_own if is_own else direct + d_other_other * frobenius
        for j in range(sent):
            outer = z[i].conjugate() * z[j]
            if constraint.first <= j < constraint.last:
                evaluation.dP[i, j] += scaled(2 * with_own, outer)
            else:
                through_frobenius = scaled(0.0 if is_own else 2 * d_frobenius, P[i, j])
                evaluation.dP[i, j] += scaled(2 * with_other, outer) + through_frobenius
    return cost
