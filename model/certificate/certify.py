"""The exact worst case of a plan. It alone decides what may go on air.

It judges effective channels: a `Band` that was measured, or the one row that the model makes of a
per-atom estimate. Each row has balls of its own, whose worst cases `worst_rows` finds. The promises are
about means over the rows.

A transmitter's distortion is taken as noise that is independent from antenna to antenna and even over
the band, with at most `tx_evm`² times each antenna's power. No beam can null it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Real
from ..band import Band
from ..estimate import Estimate
from ..service import Beams, Service
from ..stack.cascade import Pattern
from .detection import dep_exact
from .worst_rows import NO_COVARIANCE, NOT_FINITE, ROUNDING, worst_cases

# Stands in for an SINR of zero, so that logs and messages stay finite.
SINR_FLOOR_DB = -300.0


@dataclass(frozen=True, eq=False)
class Certificate:
    """Worst cases over all channels within the estimate's radii.

    power_w, rate: the mean over the rows of Σ‖w‖² + tr R0, and (K,) of log2(1 + SINR) in bit/s/Hz.
    excess_ratio: (Q,) the share by which the covert streams raise a warden's received power. For
        several rows it is the one share that would tell the warden as much.
    dep, dep_exact, dep_margin: (Q,) Pinsker's bound, the optimal detector's DEP, and bound − (1 − ε).
    sensing_sinr: (Q,) linear, the mean over the rows.
    violations: one sentence for each broken constraint. Users and wardens count from 1.
    """

    power_w: float
    rate: Real
    excess_ratio: Real
    dep: Real
    dep_exact: Real
    dep_margin: Real
    sensing_sinr: Real
    violations: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.violations

    @property
    def sensing_sinr_db(self) -> Real:
        return np.array([_decibels(sinr) for sinr in self.sensing_sinr.tolist()])

    @property
    def worst_sinr_db(self) -> float:
        """The objective: the weakest target's sensing SINR, or 0 dB with no targets."""
        return _decibels(min(self.sensing_sinr.tolist(), default=1.0))


def _decibels(sinr: float) -> float:
    return 10 * math.log10(max(sinr, 10 ** (SINR_FLOOR_DB / 10)))


def certify(estimate: Estimate | Band, pattern: Pattern, beams: Beams, service: Service) -> Certificate:
    """Judge beams on a pattern. Malformed beams raise an InputError."""
    band = estimate.through(pattern)
    row_axis, tx, rx = estimate.row_axis, band.tx.shape[1], band.rx.shape[1]
    shapes = (*row_axis, band.users, tx), (*row_axis, tx, tx), (*row_axis, band.wardens, rx)
    if (beams.w.shape, beams.R0.shape, beams.u.shape) != shapes:  # the kernels check no index
        raise _malformed(beams, shapes)
    fault, antennas_w, rate, excess, dep, sensing = worst_cases(
        band.arrays, *beams.by_row(), service.levels, False
    )
    if fault == NOT_FINITE:
        raise _malformed(beams, shapes)
    if fault == NO_COVARIANCE:
        raise InputError("R0 is no covariance: it must be Hermitian and positive semidefinite")

    powers_w = antennas_w.tolist()
    return Certificate(
        power_w=sum(powers_w),
        rate=rate,
        excess_ratio=excess,
        dep=dep,
        dep_exact=dep_exact(excess, service.warden_samples),
        dep_margin=dep - (1 - service.covertness),
        sensing_sinr=sensing,
        violations=_violations(powers_w, rate.tolist(), dep.tolist(), service),
    )


def _violations(
    antennas_w: list[float], rate: list[float], dep: list[float], service: Service
) -> tuple[str, ...]:
    # Each test is written so that a NaN fails it.
    found = [
        f"warden {q + 1} has a DEP of {value:.4f}, under 1 - covertness = {1 - service.covertness:g}"
        for q, value in enumerate(dep)
        if not value >= 1 - service.covertness
    ]
    found += [
        f"user {k + 1} gets {value:.4g} bit/s/Hz, under min_rate = {needed:g}"
        for k, (value, needed) in enumerate(zip(rate, service.min_rates(len(rate)).tolist(), strict=True))
        if not value >= needed
    ]
    if not (power_w := sum(antennas_w)) <= service.max_power_w * (1 + ROUNDING):
        found.append(f"the power of {power_w:.6g} W is over the budget of {service.max_power_w:.6g} W")
    if not (strongest_w := max(antennas_w)) <= service.max_antenna_power_w * (1 + ROUNDING):
        found.append(
            f"antenna {antennas_w.index(strongest_w) + 1} sends {strongest_w:.6g} W, "
            f"over its limit of {service.max_antenna_power_w:.6g} W"
        )
    return tuple(found)


def _malformed(beams: Beams, shapes: tuple[tuple[int, ...], ...]) -> InputError:
    for name, shape in zip(("w", "R0", "u"), shapes, strict=True):
        if (array := getattr(beams, name)).shape != shape or not np.isfinite(array).all():
            return InputError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
    return InputError("the beams are too large for their powers to be finite")
