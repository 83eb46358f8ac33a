"""The augmented Lagrangian and its gradient: one pass out through the stack and one back.

A point is a real vector: each column's weights at the antennas (real and imaginary parts in turn, in
rows as long as the larger array), the root of the power left unused, and then the atoms' phases if
they are free. Nothing depends on the common scale of what is sent, or on that of a receive beam.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model import Complex, Real
from .bounds import Readings, limit_penalty, make_readings
from .compiled import step
from .optics import Optics, Waves, make_waves, propagate
from .problem import Problem
from .products import ADJOINT, CONJUGATE, PLAIN, multiply, power
from .sensing import sensing_penalty


class Lagrangian(NamedTuple):
    """An atom with the phase θ responds with centre + radius·exp(jθ); each of these is (L, M).

    multipliers: for each limit, then for each target. back: (2, M, C), and d_drive, for the way back.
    """

    optics: Optics
    problem: Problem
    centres: Complex
    radii: Real
    coefficients: Complex
    multipliers: Real
    waves: Waves
    readings: Readings
    back: Complex
    d_drive: Complex


def make_lagrangian(optics: Optics, problem: Problem, centres: Complex, radii: Real) -> Lagrangian:
    count = len(problem.targets)
    waves = make_waves(optics, problem.sent + count)
    multipliers = np.array([0.03] * len(problem.limits) + [1 / max(count, 1)] * count)
    back, d_drive = np.empty((2, *waves.field.shape), np.complex128), np.empty_like(waves.drive)
    return Lagrangian(
        optics,
        problem,
        centres,
        radii,
        centres.copy(),
        multipliers,
        waves,
        make_readings(problem),
        back,
        d_drive,
    )


@step
def row_length(optics: Optics) -> int:
    return max(optics.tx_antennas, optics.feed.shape[1] - optics.tx_antennas)


@step
def antennas_of(optics: Optics, sent: int, column: int) -> tuple[int, int]:
    """The first antenna that a column drives, and how many it does."""
    if column < sent:
        return 0, optics.tx_antennas
    return optics.tx_antennas, optics.feed.shape[1] - optics.tx_antennas


@step
def _set_phases(phases: Real, centres: Complex, radii: Real, coefficients: Complex) -> None:
    layers, atoms = centres.shape
    for layer in range(layers):
        for m in range(atoms):
            phase, radius = phases[layer * atoms + m], radii[layer, m]
            coefficients[layer, m] = centres[layer, m] + complex(
                radius * math.cos(phase), radius * math.sin(phase)
            )


@step
def _clear(readings: Readings) -> None:
    readings.dZ.fill(0)
    readings.dP.fill(0)
    readings.d_norms.fill(0)
    readings.stiffness.fill(0)


@step
def _pull_back(lagrangian: Lagrangian, d_phases: Real) -> None:
    """Carry the slopes in Z and P back to the antennas, and note those in the phases on the way."""
    optics, waves, readings = lagrangian.optics, lagrangian.waves, lagrangian.readings
    outer, behind = lagrangian.back[0], lagrangian.back[1]
    atoms, width = outer.shape
    multiply(lagrangian.problem.probes, ADJOINT, readings.dZ, outer)
    multiply(waves.field, PLAIN, readings.dP, behind)
    for m in range(atoms):
        for c in range(width):
            outer[m, c] += behind[m, c]
    for layer in range(len(optics.route), -1, -1):
        for m in range(atoms):
            coefficient, overlap = lagrangian.coefficients[layer, m], 0j
            for c in range(width):
                overlap += outer[m, c].conjugate() * waves.incident[layer, m, c]
                behind[m, c] = coefficient.conjugate() * outer[m, c]
            if len(d_phases):
                d_phases[layer * atoms + m] = -(overlap * (coefficient - lagrangian.centres[layer, m])).imag
        if layer:
            multiply(optics.gaps[optics.route[layer - 1, 1]], CONJUGATE, behind, outer)
    multiply(optics.feed, ADJOINT, behind, lagrangian.d_drive)


@step
def evaluate(lagrangian: Lagrangian, x: Real, gradient: Real) -> float:
    """Return the value at x, write its gradient, and leave the readings of x."""
    optics, problem, waves, readings = (
        lagrangian.optics,
        lagrangian.problem,
        lagrangian.waves,
        lagrangian.readings,
    )
    sent, columns, row = problem.sent, problem.sent + len(problem.targets), 2 * row_length(optics)
    spare = columns * row
    readings.norms.fill(0)
    readings.norms[0] = x[spare] ** 2
    for c in range(columns):
        first, count = antennas_of(optics, sent, c)
        for n in range(count):
            weight = complex(x[c * row + 2 * n], x[c * row + 2 * n + 1])
            waves.drive[first + n, c] = weight
            readings.norms[0 if c < sent else c] += power(weight)
    if len(x) > spare + 1:
        _set_phases(x[spare + 1 :], lagrangian.centres, lagrangian.radii, lagrangian.coefficients)
    propagate(optics, lagrangian.coefficients, waves)
    multiply(problem.probes, PLAIN, waves.field, readings.Z)
    multiply(waves.field, ADJOINT, waves.field, readings.P)

    _clear(readings)
    value = sensing_penalty(problem, lagrangian.multipliers, readings)
    for i in range(len(problem.limits)):
        value += limit_penalty(problem.limits[i], i, sent, lagrangian.multipliers[i], readings)

    _pull_back(lagrangian, gradient[spare + 1 :])
    gradient[spare] = 2 * readings.d_norms[0] * x[spare]
    for c in range(columns):
        first, count = antennas_of(optics, sent, c)
        d_norm = 2 * readings.d_norms[0 if c < sent else c]
        for n in range(count):
            i, slope = c * row + 2 * n, lagrangian.d_drive[first + n, c]
            gradient[i], gradient[i + 1] = slope.real + d_norm * x[i], slope.imag + d_norm * x[i + 1]
    return value
