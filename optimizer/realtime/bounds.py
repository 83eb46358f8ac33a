"""Smooth bounds on the worst cases, and the penalties that the solver puts on them.

With the columns X at the outermost layer, all are functions of the probes' amplitudes Z and of the
Gram matrix P = XᴴX. Slopes are written so that df = Re Σ conj(dZ)·δZ + ½·Re Σ conj(dP)·δP.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...model import Complex, Real
from ...model.hermitian import power, scaled
from .compiled import step
from .problem import Problem
from .products import padded

# Each limit is aimed at from this far inside (as a logarithm of power), so that iterates come to meet it.
SLACK = 0.004
# How steeply a penalty grows with its constraint's logarithm.
STEEPNESS = 6.0
# The worst case has a kink where a beam has an exact null. It is rounded over this share of the radius.
ROUNDING = 0.03
TINY = 1e-140


class Readings(NamedTuple):
    """What the bounds read and write; C is the number of columns, padded.

    Z, dZ: (probes, C). P, dP: (C, C). norms, d_norms: (C,), each column's squared norm at the antennas,
        where entry 0 stands for everything transmitted.
    covert: (2,), the covert streams' part of that, and the slope in it.
    stiffness: (probes, C), roughly the curvature of the penalties in each |Z|.
    sums: the memory of all the above that add up, to be cleared in one go.
    values, weights: each limit's violation and then each target's −ln SINR, and the slopes in them.
    """

    Z: Complex
    P: Complex
    dZ: Complex
    dP: Complex
    stiffness: Real
    norms: Real
    d_norms: Real
    covert: Real
    sums: Real
    values: Real
    weights: Real
    scratch: Complex
    echoes: Real


def make_readings(problem: Problem) -> Readings:
    count, probes = len(problem.targets), len(problem.probes)
    width, terms = padded(problem.sent + count), len(problem.limits) + count
    sums = np.zeros((3 * probes + 2 * width + 3, width))
    slopes = sums[: 2 * (probes + width)].reshape(-1, 2 * width).view(np.complex128)
    return Readings(
        Z=np.empty((probes, width), np.complex128),
        P=np.empty((width, width), np.complex128),
        dZ=slopes[:probes],
        dP=slopes[probes:],
        stiffness=sums[2 * (probes + width) : -3],
        norms=sums[-2],
        d_norms=sums[-1],
        covert=sums[-3, :2],
        sums=sums.ravel(),
        values=np.zeros(terms),
        weights=np.zeros(terms),
        scratch=np.empty((2, width), np.complex128),
        echoes=np.zeros((count, count + 4)),
    )


@step
def penalty(violation: float, multiplier: float) -> tuple[float, float]:
    """The exponential penalty and its slope. Far outside it goes on as a parabola."""
    x = STEEPNESS * (violation + SLACK)
    if x < 1:
        slope = multiplier * math.exp(x)
        return slope / STEEPNESS, slope
    return multiplier * math.e * (1 + x * x) / (2 * STEEPNESS), multiplier * math.e * x


@step
def _spread(limit: Any, sent: int, z: Complex, P: Complex, scratch: Complex) -> tuple[float, ...]:
    """Split y = conj(z) into the own columns' y₊ and the others' y₋, and leave P·y₊ and P·y₋ in `scratch`.

    Returns ‖y₊‖², ‖y₋‖², y₊ᴴPy₊, y₋ᴴPy₋, Re y₊ᴴPy₋, and the others' ‖P‖_F, which bounds their eigenvalues.
    """
    own = other = own_own = other_other = cross = frobenius = 0.0
    for i in range(sent):
        from_own, from_other, row = 0j, 0j, 0.0
        for j in range(sent):
            if limit.first <= j < limit.last:
                from_own += P[i, j] * z[j].conjugate()
            else:
                from_other += P[i, j] * z[j].conjugate()
                row += power(P[i, j])
        scratch[0, i], scratch[1, i] = from_own, from_other
        if limit.first <= i < limit.last:
            own += power(z[i])
            own_own += (z[i] * from_own).real
            cross += (z[i] * from_other).real
        else:
            other += power(z[i])
            other_other += (z[i] * from_other).real
            frobenius += row
    return own, other, max(own_own, 0.0), max(other_other, 0.0), cross, math.sqrt(frobenius) + TINY


@step
def limit_penalty(limit: Any, index: int, sent: int, multiplier: float, readings: Readings) -> float:
    """Bound one limit, add its penalty's slopes to the readings, and return the penalty.

    The own amplitude s is convex in the channel's error, so its tangent bounds it from below. The
    others' amplitude is at most (its square + t²)/2t for any t. What is left is linear in the error,
    but for a term under r²·‖P‖_F, so both sides meet the same worst error, as in the certificate.
    """
    z, P, scratch = readings.Z[index], readings.P, readings.scratch
    r, ratio, sent_power = limit.radius, limit.ratio, readings.norms[0]
    own, other, own_own, other_other, cross, frobenius = _spread(limit, sent, z, P, scratch)
    s = math.sqrt(own + limit.own_noise * sent_power + TINY)
    distorted = limit.distortion * readings.covert[0]
    floor = ratio * (other + r * r * frobenius + distorted) + limit.other_noise * sent_power + TINY
    pull = ratio * math.sqrt(other_other + (ROUNDING * r * frobenius) ** 2) + TINY
    t = math.sqrt(floor + 2 * r * pull)
    own_part, mixed, other_part = own_own / (s * s), ratio * cross / (s * t), (pull / t) ** 2
    reach = math.sqrt(max(own_part - 2 * mixed + other_part, 0.0) + TINY)
    needed = floor / (2 * t) + t / 2 + r * reach
    violation = 2 * math.log(needed / s)
    cost, weight = penalty(violation, multiplier)
    readings.values[index], readings.weights[index] = violation, weight

    # The same lines backwards. Each d_ is the slope in a quantity, in its square for s and pull.
    d_needed = 2 * weight / needed
    d_part = d_needed * r / (2 * reach)
    d_t = d_needed * (0.5 - floor / (2 * t * t)) + 2 * d_part * (mixed - other_part) / t
    d_s = (d_part * (mixed - own_part) - weight) / (s * s)
    d_floor = (d_needed + d_t) / (2 * t)
    d_pull = (d_part / (t * t) + d_t * r / (2 * t * pull)) * ratio * ratio
    d_frobenius = r * r * (d_floor * ratio / frobenius + 2 * d_pull * ROUNDING**2)
    d_own, d_cross = d_part / (s * s), -d_part * ratio / (s * t)
    readings.d_norms[0] += d_s * limit.own_noise + d_floor * limit.other_noise
    readings.covert[1] += d_floor * ratio * limit.distortion
    for i in range(sent):
        is_own = limit.first <= i < limit.last
        direct, by_own, by_other = (d_s, d_own, d_cross) if is_own else (d_floor * ratio, d_cross, d_pull)
        through = scaled(by_own, scratch[0, i]) + scaled(by_other, scratch[1, i])
        readings.dZ[index, i] += scaled(2 * direct, z[i]) + scaled(2.0, through.conjugate())
        readings.stiffness[index, i] += -STEEPNESS * d_s if is_own else direct + d_pull * frobenius
        for j in range(sent):
            outer = z[i].conjugate() * z[j]
            if limit.first <= j < limit.last:
                readings.dP[i, j] += scaled(2 * by_own, outer)
            else:
                readings.dP[i, j] += scaled(2 * by_other, outer) + scaled(
                    0.0 if is_own else 2 * d_frobenius, P[i, j]
                )
    return cost
