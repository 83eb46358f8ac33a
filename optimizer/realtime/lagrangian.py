"""The augmented Lagrangian and its gradient: one pass out through the stack and one back.

Nothing depends on the common scale of what is sent, or on the scale of a receive beam, so the power
budget needs no constraint.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model import Complex, Real
from ...model.hermitian import power, scaled
from .bounds import Readings, limit_penalty, make_readings
from .compiled import inlined, step
from .optics import Optics, Waves, make_waves, propagate
from .problem import Problem
from .products import ADJOINT, CONJUGATE, PLAIN, multiply
from .sensing import sensing_penalty


class Point(NamedTuple):
    """All variables, or the slopes in them, as one real vector with two views of it.

    drive: (Nt + Nr, C). A transmitted column uses the first Nt rows, and a receive beam the others.
    phases: (L·M,), or empty if they are fixed. The last entry of `vector` is the root of the unused power.
    """

    vector: Real
    drive: Complex
    phases: Real


class Lagrangian(NamedTuple):
    """An atom with the phase θ responds with centre + radius·exp(jθ); each of these is (L, M).

    leverage: (L, M), the conjugated slope in each atom's response, times radius·exp(jθ).
    multipliers: for each limit, then for each target. back: (2, M, C), room for the way back.
    """

    optics: Optics
    problem: Problem
    point: Point
    slope: Point
    centres: Complex
    radii: Real
    coefficients: Complex
    leverage: Complex
    multipliers: Real
    waves: Waves
    readings: Readings
    back: Complex


def make_point(shape: tuple[int, ...], phases: int) -> Point:
    size = 2 * shape[0] * shape[1]
    vector = np.zeros(size + phases + 1)
    return Point(vector, vector[:size].view(np.complex128).reshape(shape), vector[size:-1])


def make_lagrangian(optics: Optics, problem: Problem, centres: Complex, radii: Real) -> Lagrangian:
    readings = make_readings(problem)
    shape = optics.feed.shape[1], len(readings.P)
    waves = make_waves(optics, shape[1])
    return Lagrangian(
        optics,
        problem,
        make_point(shape, radii.size),
        make_point(shape, radii.size),
        centres,
        radii,
        centres.copy(),
        np.empty_like(centres),
        np.empty(len(readings.values)),
        waves,
        readings,
        np.empty((2, *waves.field.shape), np.complex128),
    )


@step
def _set_phases(phases: Real, centres: Complex, radii: Real, coefficients: Complex) -> None:
    layers, atoms = radii.shape
    for layer in range(layers):
        for m in range(atoms):
            phase = phases[layer * atoms + m]
            swing = scaled(radii[layer, m], complex(math.cos(phase), math.sin(phase)))
            coefficients[layer, m] = centres[layer, m] + swing


@step
def _add_floor(floor: Real, drive: Complex, P: Complex) -> None:
    """P += driveᴴ·diag(floor)·drive. The model's error arises even from beams that G passes badly."""
    for n in range(len(floor)):
        for i in range(drive.shape[1]):
            for j in range(drive.shape[1]):
                P[i, j] += scaled(floor[n], drive[n, i].conjugate() * drive[n, j])


@step
def _add_floor_gradient(floor: Real, drive: Complex, dP: Complex, gradient: Complex) -> None:
    """gradient += diag(floor)·drive·dP."""
    for n in range(len(floor)):
        for i in range(drive.shape[1]):
            for j in range(drive.shape[1]):
                gradient[n, j] += scaled(floor[n], drive[n, i] * dP[i, j])


@step
def _pull_back(lagrangian: Lagrangian) -> None:
    """Carry the slopes in Z and P back to the antennas, and note those in the phases on the way."""
    optics, waves, readings = lagrangian.optics, lagrangian.waves, lagrangian.readings
    outer, behind, d_phases = lagrangian.back[0], lagrangian.back[1], lagrangian.slope.phases
    atoms, width = outer.shape
    multiply(lagrangian.problem.probes, ADJOINT, readings.dZ, behind)
    multiply(waves.field, PLAIN, readings.dP, outer)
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
                leverage = overlap * (coefficient - lagrangian.centres[layer, m])
                lagrangian.leverage[layer, m], d_phases[layer * atoms + m] = leverage, -leverage.imag
        if layer:
            multiply(optics.gaps[optics.route[layer - 1, 1]], CONJUGATE, behind, outer)
    multiply(optics.feed, ADJOINT, behind, lagrangian.slope.drive)


@inlined
def evaluate(lagrangian: Lagrangian) -> float:
    """Return the value at `point`, and leave the `slope` and the `readings` there."""
    problem, point, slope, readings = (
        lagrangian.problem,
        lagrangian.point,
        lagrangian.slope,
        lagrangian.readings,
    )
    sent, field = problem.sent, lagrangian.waves.field
    _set_phases(point.phases, lagrangian.centres, lagrangian.radii, lagrangian.coefficients)
    propagate(lagrangian.optics, lagrangian.coefficients, point.drive, lagrangian.waves)
    multiply(problem.probes, PLAIN, field, readings.Z)
    multiply(field, ADJOINT, field, readings.P)
    _add_floor(lagrangian.optics.floor, point.drive, readings.P)
    for i in range(len(readings.sums)):
        readings.sums[i] = 0
    readings.norms[0] = point.vector[-1] ** 2
    for c in range(point.drive.shape[1]):
        for n in range(len(point.drive)):
            readings.norms[0 if c < sent else c] += power(point.drive[n, c])
            if c < problem.streams:
                readings.covert[0] += power(point.drive[n, c])

    value = sensing_penalty(problem, lagrangian.multipliers, readings)
    for i in range(len(problem.limits)):
        value += limit_penalty(problem.limits[i], i, sent, lagrangian.multipliers[i], readings)

    _pull_back(lagrangian)
    _add_floor_gradient(lagrangian.optics.floor, point.drive, readings.dP, slope.drive)
    slope.vector[-1] = 2 * readings.d_norms[0] * point.vector[-1]
    for c in range(point.drive.shape[1]):
        d_power = readings.d_norms[0 if c < sent else c] + (readings.covert[1] if c < problem.streams else 0)
        for n in range(len(point.drive)):
            slope.drive[n, c] += scaled(2 * d_power, point.drive[n, c])
    return value
