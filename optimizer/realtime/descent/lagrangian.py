"""The augmented Lagrangian and its gradient: one pass out through the stack and one back.

    f(V, θ, v) = ln(Σ_q μ_q·exp(κ·ℓ_q))/κ + Σ_i λ_i·exp(κ·(g_i + SLACK))/κ

V are the beams, θ the atoms' phases and v² the unused power. The losses ℓ are those of sensing.py and the
violations g those of constraints.py. λ and μ are the multipliers.
"""

import math
from typing import NamedTuple

import numpy as np

from ....kernels.hermitian import power, scaled
from ....kernels.products import ADJOINT, CONJUGATE, PLAIN, multiply
from ....model import Complex, Real
from ..compiled import inlined, step
from .constraints import constraint_penalty
from .evaluation import Evaluation, make_evaluation
from .optics import BeamFields, Optics, make_waves, propagate
from .pooling import pooled_penalty
from .problem import DesignProblem
from .sensing import sensing_objective


class Point(NamedTuple):
    """All variables, or a gradient in them, as one real `vector` with two views of it. Its last entry is v.

    beams: (Nt + Nr, C), V. A transmitted column uses the first Nt rows, and a receive beam the others.
    phases: (L·M,), θ in radians; empty if the pattern is fixed.
    """

    vector: Real
    beams: Complex
    phases: Real


class Lagrangian(NamedTuple):
    """The function f, with the arrays that `evaluate` reads and writes.

    centres, radii, coefficients: (L, M). An atom responds with coefficient = centre + radius·exp(jθ).
    sensitivity: (L, M), conj(∇f in the coefficient)·radius·exp(jθ). Then ∂f/∂θ = −Im(sensitivity), and its
        magnitude says how much the atom matters.
    multipliers: λ for each constraint, and then μ for each target.
    back: (2, M, C), room for the pass back.
    """

    optics: Optics
    problem: DesignProblem
    point: Point
    gradient: Point
    centres: Complex
    radii: Real
    coefficients: Complex
    sensitivity: Complex
    multipliers: Real
    waves: BeamFields
    evaluation: Evaluation
    back: Complex


def make_point(shape: tuple[int, ...], phases: int) -> Point:
    size = 2 * shape[0] * shape[1]
    vector = np.zeros(size + phases + 1)
    return Point(vector, vector[:size].view(np.complex128).reshape(shape), vector[size:-1])


def make_lagrangian(optics: Optics, problem: DesignProblem, centres: Complex, radii: Real) -> Lagrangian:
    evaluation = make_evaluation(problem)
    shape = optics.feed.shape[1], len(evaluation.P)
    waves = make_waves(optics, shape[1])
    return Lagrangian(
        optics=optics,
        problem=problem,
        point=make_point(shape, radii.size),
        gradient=make_point(shape, radii.size),
        centres=centres,
        radii=radii,
        coefficients=centres.copy(),
        sensitivity=np.empty_like(centres),
        multipliers=np.empty(len(evaluation.values)),
        waves=waves,
        evaluation=evaluation,
        back=np.empty((2, *waves.field.shape), np.complex128),
    )


@step
def _set_phases(phases: Real, centres: Complex, radii: Real, coefficients: Complex) -> None:
    layers, atoms = radii.shape
    for layer in range(layers):
        for m in range(atoms):
            phase = phases[layer * atoms + m]
            from_centre = scaled(radii[layer, m], complex(math.cos(phase), math.sin(phase)))
            coefficients[layer, m] = centres[layer, m] + from_centre


@step
def _add_floor(floor: Real, beams: Complex, P: Complex) -> None:
    """P += Vᴴ·diag(floor)·V. The model's error arises even from beams that G passes badly."""
    for n in range(len(floor)):
        for i in range(beams.shape[1]):
            for j in range(beams.shape[1]):
                P[i, j] += scaled(floor[n], beams[n, i].conjugate() * beams[n, j])


@step
def _add_floor_gradient(floor: Real, beams: Complex, dP: Complex, gradient: Complex) -> None:
    """gradient += diag(floor)·V·dP."""
    for n in range(len(floor)):
        for i in range(beams.shape[1]):
            for j in range(beams.shape[1]):
                gradient[n, j] += scaled(floor[n], beams[n, i] * dP[i, j])


@step
def _backpropagate(lagrangian: Lagrangian) -> None:
    """Carry dZ and dP back to the antennas, and note the gradient in the phases on the way."""
    optics = lagrangian.optics
    waves = lagrangian.waves
    evaluation = lagrangian.evaluation
    d_field = lagrangian.back[0]
    d_incident = lagrangian.back[1]
    d_phases = lagrangian.gradient.phases
    atoms, columns = d_field.shape

    # Behind the last layer, dX = Hᴴ·dZ + X·dP.
    multiply(lagrangian.problem.channels, ADJOINT, evaluation.dZ, d_incident)
    multiply(waves.field, PLAIN, evaluation.dP, d_field)
    for m in range(atoms):
        for c in range(columns):
            d_field[m, c] += d_incident[m, c]

    # Inwards, through Θᴴ and then Ωᴴ of each layer.
    for layer in range(len(optics.route), -1, -1):
        for m in range(atoms):
            coefficient = lagrangian.coefficients[layer, m]
            overlap = 0j
            for c in range(columns):
                overlap += d_field[m, c].conjugate() * waves.incident[layer, m, c]
                d_incident[m, c] = coefficient.conjugate() * d_field[m, c]
            if len(d_phases):
                sensitivity = overlap * (coefficient - lagrangian.centres[layer, m])
                lagrangian.sensitivity[layer, m] = sensitivity
                d_phases[layer * atoms + m] = -sensitivity.imag
        if layer:
            multiply(optics.gaps[optics.route[layer - 1, 1]], CONJUGATE, d_incident, d_field)
    multiply(optics.feed, ADJOINT, d_incident, lagrangian.gradient.beams)


@inlined
def evaluate(lagrangian: Lagrangian) -> float:
    """Return f at `point`, and leave its `gradient` and `evaluation` there."""
    problem = lagrangian.problem
    point = lagrangian.point
    gradient = lagrangian.gradient
    evaluation = lagrangian.evaluation
    sent = problem.sent
    X = lagrangian.waves.field

    # Out: X = [G B]·V, Z = H·X and P = Xᴴ·X.
    _set_phases(point.phases, lagrangian.centres, lagrangian.radii, lagrangian.coefficients)
    propagate(lagrangian.optics, lagrangian.coefficients, point.beams, lagrangian.waves)
    multiply(problem.channels, PLAIN, X, evaluation.Z)
    multiply(X, ADJOINT, X, evaluation.P)
    _add_floor(lagrangian.optics.floor, point.beams, evaluation.P)

    # The powers at the antennas.
    for i in range(len(evaluation.sums)):
        evaluation.sums[i] = 0
    evaluation.powers[0] = point.vector[-1] ** 2
    for c in range(point.beams.shape[1]):
        for n in range(len(point.beams)):
            evaluation.powers[0 if c < sent else c] += power(point.beams[n, c])
            if c < problem.streams:
                evaluation.stream_power[0] += power(point.beams[n, c])

    # f, with its gradient in Z, P and the powers.
    value = sensing_objective(problem, lagrangian.multipliers, evaluation)
    for i in range(problem.streams if problem.pooled else len(problem.constraints)):
        value += constraint_penalty(problem.constraints[i], i, sent, lagrangian.multipliers[i], evaluation)
    if problem.pooled:
        value += pooled_penalty(problem, lagrangian.multipliers, evaluation)

    # Back: through the stack, through the floor, and through the powers.
    _backpropagate(lagrangian)
    _add_floor_gradient(lagrangian.optics.floor, point.beams, evaluation.dP, gradient.beams)
    gradient.vector[-1] = 2 * evaluation.d_powers[0] * point.vector[-1]
    for c in range(point.beams.shape[1]):
        as_stream = evaluation.d_stream_power[0] if c < problem.streams else 0
        d_power = evaluation.d_powers[0 if c < sent else c] + as_stream
        for n in range(len(point.beams)):
            gradient.beams[n, c] += scaled(2 * d_power, point.beams[n, c])
    return value
