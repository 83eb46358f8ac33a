"""The exact worst case of a plan. It alone decides what may go on air.

It judges effective channels: a `Band` that was measured, or the one row that the model makes of a
per-atom estimate. Each row has balls of its own, whose worst cases `worst_rows` finds. The promises are
about means over the rows.

A transmitter's distortion is taken as noise that is independent from antenna to antenna and even over
the band, with at most `tx_evm`² times each antenna's power. No beam can null it.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Complex, Real, row_mean
from .band import Band
from .detection import band_excess_ratio, dep_bound, dep_exact
from .estimate import Estimate
from .service import Beams, Service
from .stack import Pattern
from .worst_rows import (
    NO_COVARIANCE,
    NOT_FINITE,
    ROUNDING,
    excess_ratios,
    inspect_beams,
    sensing_sinrs,
    user_rates,
)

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
        return 10 * np.log10(np.maximum(self.sensing_sinr, 10 ** (SINR_FLOOR_DB / 10)))

    @property
    def worst_sinr_db(self) -> float:
        """The objective: the weakest target's sensing SINR, or 0 dB with no targets."""
        return float(self.sensing_sinr_db.min()) if len(self.sensing_sinr) else 0.0


def certify(estimate: Estimate | Band, pattern: Pattern, beams: Beams, service: Service) -> Certificate:
    """Judge beams on a pattern. Malformed beams raise an InputError."""
    band = estimate.through(pattern)
    streams_w, mask_w = _antenna_powers_w(band, beams, estimate.row_axis)
    antennas_w = streams_w + mask_w
    channels, (w, R0, u) = band.arrays, beams.by_row()
    distortion_w = service.tx_evm**2 * antennas_w

    rate = band_rates(channels.tx, channels.h, channels.h_radius, beams, antennas_w, service)
    excess = band_excess_ratios(channels.tx, channels.a, channels.a_radius, beams, streams_w, service)
    dep = dep_bound(excess, service.warden_samples)
    sensing = sensing_sinrs(channels, w, R0, u, distortion_w, float(service.echo_noise_w))
    powers_w = antennas_w.tolist()
    return Certificate(
        power_w=sum(powers_w),
        rate=rate,
        excess_ratio=excess,
        dep=dep,
        dep_exact=dep_exact(excess, service.warden_samples),
        dep_margin=dep - (1 - service.covertness),
        sensing_sinr=row_mean(sensing),
        violations=_violations(powers_w, rate.tolist(), dep.tolist(), service),
    )


def band_rates(
    tx: Complex, h: Complex, radii: Real, beams: Beams, antennas_w: Real, service: Service
) -> Real:
    """(K,): the mean over the rows of each user's least log2(1 + SINR)."""
    w, R0, _ = beams.by_row()
    return user_rates(tx, h, radii, w, R0, service.tx_evm**2 * antennas_w, float(service.user_noise_w))


def band_excess_ratios(
    tx: Complex, a: Complex, radii: Real, beams: Beams, streams_w: Real, service: Service
) -> Real:
    """(Q,): the one ratio that tells each warden as much as its largest ones in all rows together."""
    w, R0, _ = beams.by_row()
    ratios = excess_ratios(tx, a, radii, w, R0, service.tx_evm**2 * streams_w, float(service.warden_noise_w))
    return band_excess_ratio(ratios)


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


def _antenna_powers_w(band: Band, beams: Beams, row_axis: tuple[int, ...]) -> tuple[Real, Real]:
    """(Nt,) each, of the streams and of the mask, if the beams are sound. The kernels check no index."""
    tx, rx = band.tx.shape[1], band.rx.shape[1]
    shapes = {"w": (*row_axis, band.users, tx), "R0": (*row_axis, tx, tx), "u": (*row_axis, band.wardens, rx)}
    streams_w, mask_w = np.zeros(tx), np.zeros(tx)
    fitting = (beams.w.shape, beams.R0.shape, beams.u.shape) == tuple(shapes.values())
    fault = inspect_beams(*beams.by_row(), streams_w, mask_w) if fitting else NOT_FINITE
    if fault == NO_COVARIANCE:
        raise InputError("R0 is no covariance: it must be Hermitian and positive semidefinite")
    if fault == NOT_FINITE:
        for name, shape in shapes.items():
            if (array := getattr(beams, name)).shape != shape or not np.isfinite(array).all():
                raise InputError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
        raise InputError("the beams are too large for their powers to be finite")
    return streams_w, mask_w
