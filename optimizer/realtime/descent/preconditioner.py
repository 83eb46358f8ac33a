"""The preconditioner H₀: an approximate inverse Hessian, from which L-BFGS starts.

A beam's curvature is up to a million times larger towards whoever it must not reach than in any other
direction. With E = H·[G B] for the effective channels, and W_c = 2·diag(curvature[:, c]), column c has the
Gauss–Newton block

    D_c = Eᴴ·W_c·E + dP_cc·[G B]ᴴ·[G B] + damping·I

over its own antennas. The same nulls would pin the phases. With J = ∂Z/∂θ the Hessian's block between beams
and phases is T = Eᴴ·W·J, and eliminating the beams from a gradient (g_V, g_θ) gives the step

    δθ = Σ⁻¹·(g_θ − Re Tᴴ·D⁻¹·g_V),      δV = D⁻¹·(g_V − T·δθ)

So each step of the phases comes with the step of the beams that keeps the nulls in place. The Schur
complement Σ is taken as diagonal, with each atom's |sensitivity|.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....kernels.hermitian import power, scaled
from ....kernels.products import ADJOINT, CONJUGATE, PLAIN, TRANSPOSE, inner, invert, multiply
from ....model import Complex, Real
from ..compiled import inlined, step
from .evaluation import TINY, Evaluation
from .lagrangian import Lagrangian, Point, make_point
from .optics import BeamFields, each_antenna, make_onward, make_waves, propagate, trace_back

# Added to each phase's curvature, in units of 1/M, so that an atom in the dark takes no wild steps.
_LEAST_PHASE_CURVATURE = 0.3
# Added to a target's weight in its beam's damping, since that weight is nearly 0 for all but the weakest.
_LEAST_TARGET_WEIGHT = 0.02
# A block's diagonal is raised by this share, so that rounding cannot make it singular.
_DIAGONAL_LOADING = 1e-12
# Not Python booleans, for each of which numba would compile `_apply_blocks` again.
_ASSIGN, _SUBTRACT = np.array([False, True])


class Coupling(NamedTuple):
    """J in factors: the phase of atom i moves Z (N, C) by the outer product of onward[i] and d_field[i].

    onward: (L·M, N). d_field: (L·M, C), the derivative by θ of the field that leaves the atom.
    inverse_schur: (L·M,), the diagonal of Σ⁻¹. weights: (N, C), W.
    by_phase, by_channel, by_antenna: (L·M, C), (N, C) and (Nt + Nr, C), room to work in.
    """

    onward: Complex
    d_field: Complex
    inverse_schur: Real
    weights: Real
    by_phase: Complex
    by_channel: Complex
    by_antenna: Complex


class Preconditioner(NamedTuple):
    """The linear map H₀, which `precondition` applies to `argument` and leaves in `result`.

    spans: (columns, 2), each column's first antenna and how many it has; none if the column is fixed.
    blocks: (columns, n, n), each D_c⁻¹. unused: (1,), the entry of H₀ for the unused power.
    identity, transfer: a beam for each antenna and its waves, which end in [G B].
    effective: (N, Nt + Nr), E. gram: [G B]ᴴ·[G B], with the error floor.
    onward: as in `make_onward`. The coupling has a view of it.
    """

    argument: Point
    result: Point
    spans: NDArray[np.intp]
    blocks: Complex
    unused: Real
    identity: Complex
    transfer: BeamFields
    effective: Complex
    gram: Complex
    onward: Complex
    coupling: Coupling


def make_preconditioner(lagrangian: Lagrangian, free: range) -> Preconditioner:
    """Columns that are not `free` get no block, and so never move."""
    optics = lagrangian.optics
    problem = lagrangian.problem
    phases = lagrangian.radii.size
    antennas, columns = lagrangian.point.beams.shape
    channels = len(problem.channels)
    tx = optics.tx_antennas
    rx = antennas - tx
    spans = [(0, tx)] * problem.sent + [(tx, rx)] * len(problem.targets)
    spans = [span if c in free else (0, 0) for c, span in enumerate(spans)]
    identity = each_antenna(optics)
    width = identity.shape[1]
    onward = make_onward(optics, problem.channels)
    coupling = Coupling(
        onward=onward.reshape(len(onward) * onward.shape[1], -1),
        d_field=np.empty((phases, columns), np.complex128),
        inverse_schur=np.empty(phases),
        weights=np.empty((channels, columns)),
        by_phase=np.empty((phases, columns), np.complex128),
        by_channel=np.empty((channels, columns), np.complex128),
        by_antenna=np.empty((antennas, columns), np.complex128),
    )
    return Preconditioner(
        argument=make_point((antennas, columns), phases),
        result=make_point((antennas, columns), phases),
        spans=np.array(spans, np.intp).reshape(-1, 2),
        blocks=np.empty((len(spans), max(tx, rx), max(tx, rx)), np.complex128),
        unused=np.zeros(1),
        identity=identity,
        transfer=make_waves(optics, antennas),
        effective=np.empty((channels, width), np.complex128),
        gram=np.empty((width, width), np.complex128),
        onward=onward,
        coupling=coupling,
    )


@step
def _fit_block(preconditioner: Preconditioner, evaluation: Evaluation, column: int, damping: float) -> None:
    """Form one column's D_c, and invert it."""
    block = preconditioner.blocks[column]
    E = preconditioner.effective
    first = int(preconditioner.spans[column, 0])
    count = preconditioner.spans[column, 1]
    error_cost = max(evaluation.dP[column, column].real, 0.0)
    for i in range(count):
        for j in range(count):
            entry = scaled(error_cost, preconditioner.gram[first + i, first + j])
            for row in range(len(E)):
                outer = E[row, first + i].conjugate() * E[row, first + j]
                entry += scaled(2 * evaluation.curvature[row, column], outer)
            block[i, j] = entry
        block[i, i] += damping + _DIAGONAL_LOADING * block[i, i].real
    invert(block, count)


@step
def _fit_coupling(coupling: Coupling, lagrangian: Lagrangian) -> None:
    layers, atoms = lagrangian.radii.shape
    for c in range(coupling.d_field.shape[1]):
        for row in range(len(coupling.weights)):
            coupling.weights[row, c] = 2 * lagrangian.evaluation.curvature[row, c]
    for i in range(layers * atoms):
        layer, m = divmod(i, atoms)
        d_coefficient = 1j * (lagrangian.coefficients[layer, m] - lagrangian.centres[layer, m])
        for c in range(coupling.d_field.shape[1]):
            coupling.d_field[i, c] = d_coefficient * lagrangian.waves.incident[layer, m, c]
        curvature = math.sqrt(power(lagrangian.sensitivity[layer, m])) + _LEAST_PHASE_CURVATURE / atoms
        coupling.inverse_schur[i] = 1 / curvature


@inlined
def refresh(preconditioner: Preconditioner, lagrangian: Lagrangian) -> None:
    """Fit the preconditioner to the point that was evaluated last."""
    problem = lagrangian.problem
    evaluation = lagrangian.evaluation
    transfer = preconditioner.transfer.field

    # [G B], E and the Gram matrix.
    propagate(lagrangian.optics, lagrangian.coefficients, preconditioner.identity, preconditioner.transfer)
    multiply(problem.channels, PLAIN, transfer, preconditioner.effective)
    multiply(transfer, ADJOINT, transfer, preconditioner.gram)
    for n in range(len(lagrangian.optics.floor)):
        preconditioner.gram[n, n] += lagrangian.optics.floor[n]

    # The beams. The damping is the curvature of weight·ln(power), which the noise puts into f.
    for c in range(len(preconditioner.spans)):
        weight = 1.0
        if c >= problem.sent:
            weight = evaluation.weights[len(problem.constraints) + c - problem.sent] + _LEAST_TARGET_WEIGHT
        damping = 2 * weight / (evaluation.powers[0 if c < problem.sent else c] + TINY)
        if c < problem.streams:
            damping += 2 * max(evaluation.d_stream_power[0], 0.0)
        _fit_block(preconditioner, evaluation, c, damping)

    # The unused power moves only if what is sent does.
    sent_moves = problem.sent > 0 and preconditioner.spans[0, 1] > 0
    preconditioner.unused[0] = evaluation.powers[0] / 2 if sent_moves else 0.0

    # The phases.
    if len(preconditioner.coupling.inverse_schur):
        trace_back(lagrangian.optics, lagrangian.coefficients, preconditioner.onward)
        _fit_coupling(preconditioner.coupling, lagrangian)


@step
def _apply_blocks(
    spans: NDArray[np.intp], blocks: Complex, gradient: Complex, subtract: np.bool_, result: Complex
) -> None:
    """result = D⁻¹·gradient, or with `subtract`, result −= D⁻¹·gradient."""
    for c in range(len(spans)):
        first = spans[c, 0]
        count = spans[c, 1]
        for i in range(count):
            total = 0j
            for j in range(count):
                total += blocks[c, i, j] * gradient[first + j, c]
            result[first + i, c] = result[first + i, c] - total if subtract else total


@step
def _weigh(weights: Real, amplitudes: Complex) -> None:
    for row in range(len(amplitudes)):
        for c in range(amplitudes.shape[1]):
            amplitudes[row, c] = scaled(weights[row, c], amplitudes[row, c])


@step
def precondition(preconditioner: Preconditioner) -> None:
    """result = H₀·argument."""
    gradient = preconditioner.argument
    result = preconditioner.result
    coupling = preconditioner.coupling
    spans = preconditioner.spans

    # δV = D⁻¹·g_V, which is all for a fixed pattern.
    _apply_blocks(spans, preconditioner.blocks, gradient.beams, _ASSIGN, result.beams)
    result.vector[-1] = preconditioner.unused[0] * gradient.vector[-1]
    if not len(result.phases):
        return

    # δθ = Σ⁻¹·(g_θ − Re Jᴴ·W·E·δV).
    multiply(preconditioner.effective, PLAIN, result.beams, coupling.by_channel)
    _weigh(coupling.weights, coupling.by_channel)
    multiply(coupling.onward, CONJUGATE, coupling.by_channel, coupling.by_phase)
    for i in range(len(result.phases)):
        reduced = gradient.phases[i]
        for c in range(len(spans)):
            reduced -= inner(coupling.by_phase[i, c], coupling.d_field[i, c])
        result.phases[i] = coupling.inverse_schur[i] * reduced
        for c in range(len(spans)):
            coupling.by_phase[i, c] = scaled(result.phases[i], coupling.d_field[i, c])

    # δV −= D⁻¹·Eᴴ·W·J·δθ.
    multiply(coupling.onward, TRANSPOSE, coupling.by_phase, coupling.by_channel)
    _weigh(coupling.weights, coupling.by_channel)
    multiply(preconditioner.effective, ADJOINT, coupling.by_channel, coupling.by_antenna)
    _apply_blocks(spans, preconditioner.blocks, coupling.by_antenna, _SUBTRACT, result.beams)
