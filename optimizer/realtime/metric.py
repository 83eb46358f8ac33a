"""A first guess of the inverse Hessian, from which the quasi-Newton method starts.

A beam is stiff towards whoever it must not reach and slack in every other direction, by factors of
up to a million. One small matrix per column takes that out.
"""

from typing import NamedTuple

import numpy as np

from ...model import Complex, Real
from .bounds import TINY
from .compiled import step
from .lagrangian import Lagrangian, antennas_of
from .optics import Waves, antenna_waves, propagate
from .products import ADJOINT, PLAIN, invert, multiply, scaled

PHASE_SCALE = 0.5


class Metric(NamedTuple):
    """blocks: (columns, N, N). diagonal: for the unused power and for every phase.
    transfer, channels, gram: G beside B, what the probes receive from each antenna, and GᴴG beside BᴴB.
    first_free, last_free: columns outside this range are held still.
    """

    blocks: Complex
    diagonal: Real
    transfer: Waves
    channels: Complex
    gram: Complex
    first_free: int
    last_free: int


def make_metric(lagrangian: Lagrangian, free: range) -> Metric:
    optics, problem = lagrangian.optics, lagrangian.problem
    transfer = antenna_waves(optics)
    width, size = transfer.drive.shape[1], max(optics.tx_antennas, len(transfer.drive) - optics.tx_antennas)
    return Metric(
        np.zeros((problem.sent + len(problem.targets), size, size), np.complex128),
        np.zeros(2),
        transfer,
        np.empty((len(problem.probes), width), np.complex128),
        np.empty((width, width), np.complex128),
        free.start,
        free.stop,
    )


@step
def refresh(metric: Metric, lagrangian: Lagrangian) -> None:
    """Fit the metric to the point that was evaluated last."""
    optics, sent, readings = lagrangian.optics, lagrangian.problem.sent, lagrangian.readings
    channels, field = metric.channels, metric.transfer.field
    propagate(optics, lagrangian.coefficients, metric.transfer)
    multiply(lagrangian.problem.probes, PLAIN, field, channels)
    multiply(field, ADJOINT, field, metric.gram)
    for c in range(metric.first_free, metric.last_free):
        block, (first, count) = metric.blocks[c], antennas_of(optics, sent, c)
        exposure = max(readings.dP[c, c].real, 0.0)
        share = 1.0 if c < sent else readings.weights[len(lagrangian.problem.limits) + c - sent] + 0.02
        for i in range(count):
            for j in range(count):
                block[i, j] = scaled(exposure, metric.gram[first + i, first + j])
        for probe in range(len(channels)):
            if readings.stiffness[probe, c] > 0:
                for i in range(count):
                    weight = scaled(2 * readings.stiffness[probe, c], channels[probe, first + i].conjugate())
                    for j in range(count):
                        block[i, j] += weight * channels[probe, first + j]
        trace = 0.0
        for i in range(count):
            trace += block[i, i].real
        for i in range(count):
            block[i, i] += 2 * share / (readings.norms[0 if c < sent else c] + TINY) + 1e-13 * trace
        invert(block, count)
    metric.diagonal[0] = readings.norms[0] / 2 if metric.first_free == 0 else 0.0
    metric.diagonal[1] = PHASE_SCALE * len(field)


@step
def precondition(metric: Metric, slope: Real, out: Real) -> None:
    """out = metric·slope."""
    columns, size = metric.blocks.shape[:2]
    for c in range(columns):
        start = 2 * c * size
        for i in range(size):
            total = 0j
            for j in range(size):
                total += metric.blocks[c, i, j] * complex(slope[start + 2 * j], slope[start + 2 * j + 1])
            out[start + 2 * i], out[start + 2 * i + 1] = total.real, total.imag
    spare = 2 * columns * size
    out[spare] = metric.diagonal[0] * slope[spare]
    for i in range(spare + 1, len(slope)):
        out[i] = metric.diagonal[1] * slope[i]
