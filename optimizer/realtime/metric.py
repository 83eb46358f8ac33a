"""A first guess of the inverse Hessian, from which the quasi-Newton method starts.

A beam is stiff towards whoever it must not reach and slack in every other direction, by factors of
up to a million. One small matrix per column takes that out. The same nulls would pin the phases, so
each step of the phases comes with the step of the beams that keeps the nulls in place.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Real
from ...model.hermitian import power, scaled
from .bounds import TINY, Readings
from .compiled import inlined, step
from .lagrangian import Lagrangian, Point, make_point
from .optics import Waves, each_antenna, make_reach, make_waves, propagate, trace_back
from .products import ADJOINT, CONJUGATE, PLAIN, TRANSPOSE, inner, invert, multiply

# Added to each phase's curvature, in units of 1/M, so that an atom in the dark takes no wild steps.
_LEAST_CURVATURE = 0.3


class Coupling(NamedTuple):
    """Phase i moves the probes' amplitudes Z by reach[i]ᵀ·swings[i], and has the curvature 1/scales[i].

    stiffness: (probes, C), the curvature in Z. The other arrays are room to work in.
    """

    reach: Complex
    swings: Complex
    scales: Real
    stiffness: Real
    by_phase: Complex
    by_probe: Complex
    by_antenna: Complex


class Metric(NamedTuple):
    """It maps `slope` to `move`.

    spans: (columns, 2), each column's first antenna and how many it has; none if it is held still.
    blocks: (columns, N, N). spare: (1,), the entry for the unused power.
    transfer, channels, gram: G beside B, what the probes receive from each antenna, and GᴴG beside BᴴB.
    """

    slope: Point
    move: Point
    spans: NDArray[np.intp]
    blocks: Complex
    spare: Real
    identity: Complex
    transfer: Waves
    channels: Complex
    gram: Complex
    reach: Complex
    coupling: Coupling


def make_metric(lagrangian: Lagrangian, free: range) -> Metric:
    optics, problem, phases = lagrangian.optics, lagrangian.problem, lagrangian.radii.size
    (antennas, columns), probes, tx = lagrangian.point.drive.shape, len(problem.probes), optics.tx_antennas
    spans = [(0, tx)] * problem.sent + [(tx, antennas - tx)] * len(problem.targets)
    identity, reach = each_antenna(optics), make_reach(optics, problem.probes)
    width, size = identity.shape[1], max(tx, antennas - tx)
    coupling = Coupling(
        reach=reach.reshape(len(reach) * reach.shape[1], -1),
        swings=np.empty((phases, columns), np.complex128),
        scales=np.empty(phases),
        stiffness=np.empty((probes, columns)),
        by_phase=np.empty((phases, columns), np.complex128),
        by_probe=np.empty((probes, columns), np.complex128),
        by_antenna=np.empty((antennas, columns), np.complex128),
    )
    return Metric(
        slope=make_point((antennas, columns), phases),
        move=make_point((antennas, columns), phases),
        spans=np.array([span if c in free else (0, 0) for c, span in enumerate(spans)], np.intp).reshape(
            -1, 2
        ),
        blocks=np.empty((len(spans), size, size), np.complex128),
        spare=np.zeros(1),
        identity=identity,
        transfer=make_waves(optics, antennas),
        channels=np.empty((probes, width), np.complex128),
        gram=np.empty((width, width), np.complex128),
        reach=reach,
        coupling=coupling,
    )


@step
def _fit_block(metric: Metric, readings: Readings, column: int, floor: float) -> None:
    block, channels = metric.blocks[column], metric.channels
    first, count = metric.spans[column, 0], metric.spans[column, 1]
    exposure = max(readings.dP[column, column].real, 0.0)
    for i in range(count):
        for j in range(count):
            entry = scaled(exposure, metric.gram[first + i, first + j])
            for probe in range(len(channels)):
                outer = channels[probe, first + i].conjugate() * channels[probe, first + j]
                entry += scaled(2 * readings.stiffness[probe, column], outer)
            block[i, j] = entry
        block[i, i] += floor + 1e-12 * block[i, i].real
    invert(block, count)


@step
def _fit_coupling(coupling: Coupling, lagrangian: Lagrangian) -> None:
    layers, atoms = lagrangian.radii.shape
    for c in range(coupling.swings.shape[1]):
        for probe in range(len(coupling.stiffness)):
            coupling.stiffness[probe, c] = 2 * lagrangian.readings.stiffness[probe, c]
    for i in range(layers * atoms):
        layer, m = divmod(i, atoms)
        swing = 1j * (lagrangian.coefficients[layer, m] - lagrangian.centres[layer, m])
        for c in range(coupling.swings.shape[1]):
            coupling.swings[i, c] = swing * lagrangian.waves.incident[layer, m, c]
        coupling.scales[i] = 1 / (math.sqrt(power(lagrangian.leverage[layer, m])) + _LEAST_CURVATURE / atoms)


@inlined
def refresh(metric: Metric, lagrangian: Lagrangian) -> None:
    """Fit the metric to the point that was evaluated last."""
    problem, readings, field = lagrangian.problem, lagrangian.readings, metric.transfer.field
    propagate(lagrangian.optics, lagrangian.coefficients, metric.identity, metric.transfer)
    multiply(problem.probes, PLAIN, field, metric.channels)
    multiply(field, ADJOINT, field, metric.gram)
    for n in range(len(lagrangian.optics.floor)):
        metric.gram[n, n] += lagrangian.optics.floor[n]
    for c in range(len(metric.spans)):
        share = 1.0 if c < problem.sent else readings.weights[len(problem.limits) + c - problem.sent] + 0.02
        floor = 2 * share / (readings.norms[0 if c < problem.sent else c] + TINY)
        if c < problem.streams:
            floor += 2 * max(readings.covert[1], 0.0)
        _fit_block(metric, readings, c, floor)
    metric.spare[0] = readings.norms[0] / 2 if problem.sent and metric.spans[0, 1] else 0.0
    if len(metric.coupling.scales):
        trace_back(lagrangian.optics, lagrangian.coefficients, metric.reach)
        _fit_coupling(metric.coupling, lagrangian)


@step
def _apply_blocks(
    spans: NDArray[np.intp], blocks: Complex, slope: Complex, kept: float, move: Complex
) -> None:
    """move = blocks·slope if `kept` is 0, and move − blocks·slope if it is 1."""
    for c in range(len(spans)):
        first, count = spans[c, 0], spans[c, 1]
        for i in range(count):
            total = 0j
            for j in range(count):
                total += blocks[c, i, j] * slope[first + j, c]
            move[first + i, c] = move[first + i, c] - total if kept else total


@step
def _stiffen(stiffness: Real, amplitudes: Complex) -> None:
    for probe in range(len(amplitudes)):
        for c in range(amplitudes.shape[1]):
            amplitudes[probe, c] = scaled(stiffness[probe, c], amplitudes[probe, c])


@step
def precondition(metric: Metric) -> None:
    """move = metric·slope, by block elimination: the beams, then the phases, then the beams again."""
    slope, move, coupling = metric.slope, metric.move, metric.coupling
    _apply_blocks(metric.spans, metric.blocks, slope.drive, 0.0, move.drive)
    move.vector[-1] = metric.spare[0] * slope.vector[-1]
    if not len(move.phases):
        return
    multiply(metric.channels, PLAIN, move.drive, coupling.by_probe)
    _stiffen(coupling.stiffness, coupling.by_probe)
    multiply(coupling.reach, CONJUGATE, coupling.by_probe, coupling.by_phase)
    for i in range(len(move.phases)):
        rest = slope.phases[i]
        for c in range(len(metric.spans)):
            rest -= inner(coupling.by_phase[i, c], coupling.swings[i, c])
        move.phases[i] = coupling.scales[i] * rest
        for c in range(len(metric.spans)):
            coupling.by_phase[i, c] = scaled(move.phases[i], coupling.swings[i, c])
    multiply(coupling.reach, TRANSPOSE, coupling.by_phase, coupling.by_probe)
    _stiffen(coupling.stiffness, coupling.by_probe)
    multiply(metric.channels, ADJOINT, coupling.by_probe, coupling.by_antenna)
    _apply_blocks(metric.spans, metric.blocks, coupling.by_antenna, 1.0, move.drive)
