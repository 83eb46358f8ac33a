"""The exact worst case of a plan. It alone decides what may go on air.

It judges effective channels: a `Band` that was measured, or the one row that the model makes of a
per-atom estimate. Each row has balls of its own, and the promises are about means over the rows.

A transmitter's distortion is taken as noise that is independent from antenna to antenna and even over
the band, with at most `tx_evm`² times each antenna's power. No beam can null it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Complex, Real
from .band import Band
from .detection import band_excess_ratio, dep_bound, dep_exact
from .estimate import Estimate
from .service import Beams, Service, mean_power_w
from .stack import Pattern
from .worst_case import ball_minima, ratio_minima

# Room for the rounding of a sum or of S·Sᴴ. Rates and DEPs get none.
_ROUNDING = 1e-12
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
    _check_beams(band, beams, estimate.row_axis)
    w, R0, u = beams.by_row()
    streams, mask = covariances(band, w, R0)
    covert = streams.sum(axis=1)
    of_streams_w, of_mask_w = beams.antenna_powers_w()
    antennas_w = of_streams_w + of_mask_w
    distorted = distortion(band, antennas_w, service)

    sinrs = _user_sinrs(band, streams, mask + distorted, service.user_noise_w)
    rate = np.log1p(sinrs).mean(axis=0) / math.log(2)
    # The streams' distortion gives them away too. The mask's hides nothing, since it may be less.
    revealing = covert + distortion(band, of_streams_w, service)
    excess = excess_ratios(band, revealing, mask, service.warden_noise_w, band.a_radius)
    power_w = float(np.vdot(w, w).real) / band.rows + mean_power_w(R0)
    dep = dep_bound(excess, service.warden_samples)
    return Certificate(
        power_w=power_w,
        rate=rate,
        excess_ratio=excess,
        dep=dep,
        dep_exact=dep_exact(excess, service.warden_samples),
        dep_margin=dep - (1 - service.covertness),
        sensing_sinr=_sensing_sinrs(band, covert + mask, distorted, u, service.echo_noise_w).mean(axis=0),
        violations=_violations(power_w, antennas_w, rate, dep, service),
    )


def covariances(band: Band, w: Complex, R0: Complex) -> tuple[Complex, Complex]:
    """Of y = tx·x: (F, K, n, n) for each covert stream, and (F, n, n) for the mask."""
    streams = w @ band.tx.T
    return streams[..., None] * streams[..., None, :].conj(), band.tx @ R0 @ band.tx.conj().T


def distortion(band: Band, antenna_powers_w: Real, service: Service) -> Complex:
    """(n, n): the covariance in y of the distortion that these powers cause, tx·diag(EVM²·p)·txᴴ."""
    return (band.tx * (service.tx_evm**2 * antenna_powers_w)) @ band.tx.conj().T


def excess_ratios(band: Band, covert: Complex, mask: Complex, noise_w: float, radii: Real) -> Real:
    """(Q,): the largest aᴴ·covert·a / (aᴴ·mask·a + σ²) in each row's ball, as one ratio for the band."""
    tops, bottoms = -covert.repeat(band.wardens, axis=0), mask.repeat(band.wardens, axis=0)
    minima = ratio_minima(tops, bottoms, noise_w, _listed(band.a, 1), _listed(radii, 0))
    return band_excess_ratio(np.abs(minima).reshape(radii.shape))


def _user_sinrs(band: Band, streams: Complex, mask: Complex, noise_w: float) -> Real:
    """(F, K): the least hᴴ·own·h / (hᴴ·(other streams + mask)·h + σ²) in each ball."""
    rows, users, n, _ = streams.shape
    # A sum over the others, since the total less the own stream would lose what a deep null leaves.
    others = (1 - np.eye(users)) @ streams.reshape(rows, users, n * n)
    disturbances = others.reshape(streams.shape) + mask[:, None]
    minima = ratio_minima(
        _listed(streams, 2), _listed(disturbances, 2), noise_w, _listed(band.h, 1), _listed(band.h_radius, 0)
    )
    return np.maximum(minima, 0.0).reshape(rows, users)


def _sensing_sinrs(band: Band, sent: Complex, distorted: Complex, u: Complex, noise_w: float) -> Real:
    """(F, Q). Each target has a ball of its own, so the weakest echo meets the strongest of all others.

    The echo of the distortion disturbs, whichever target returns it.
    """
    rows, count = band.rows, band.wardens
    b = u @ band.rx.T
    # Through beam q, target j is read as v[f, j, q]ᴴ·y, with an error of at most radius_j·‖b_q‖ in v.
    heard = (b if band.reciprocal else b.conj())[:, None] @ band.left.mT
    v = heard.conj() @ band.outward
    radii = band.echo_radius[:, :, None] * np.sqrt(np.vecdot(b, b).real)[:, None]

    def extreme_powers(covariance: Complex, sign: Real) -> Real:
        """(F, Q, Q): the least where `sign` is 1, and where it is −1 the greatest."""
        eigenvalues, axes = np.linalg.eigh(covariance)
        signed = sign[:, :, None] * eigenvalues[:, None, None]
        minima = ball_minima(_listed(signed, 1), _listed(v @ axes.conj()[:, None], 1), _listed(radii, 0))
        return sign * minima.reshape(rows, count, count) * np.abs(band.alpha[:, None]) ** 2

    own = np.eye(count)
    powers = extreme_powers(sent, 2 * own - 1)
    echo = powers.diagonal(axis1=1, axis2=2)
    disturbance = (powers * (1 - own)).sum(axis=1) + noise_w * np.vecdot(u, u).real
    if distorted.any():
        disturbance += extreme_powers(np.broadcast_to(distorted, sent.shape), -np.ones_like(own)).sum(axis=1)
    return np.divide(echo, disturbance, out=np.zeros((rows, count)), where=echo > 0)


def _listed(array: np.ndarray, kept_axes: int) -> np.ndarray:
    """All but the last axes as one, in the one layout for which the compiled loops are built."""
    first = array.ndim - kept_axes
    listed = array.reshape(math.prod(array.shape[:first]), *array.shape[first:])
    return listed if listed.flags.carray else listed.copy()


def _violations(power_w: float, antennas_w: Real, rate: Real, dep: Real, service: Service) -> tuple[str, ...]:
    # Each test is written so that a NaN fails it.
    found = [
        f"warden {q + 1} has a DEP of {value:.4f}, under 1 - covertness = {1 - service.covertness:g}"
        for q, value in enumerate(dep)
        if not value >= 1 - service.covertness
    ]
    found += [
        f"user {k + 1} gets {value:.4g} bit/s/Hz, under min_rate = {needed:g}"
        for k, (value, needed) in enumerate(zip(rate, service.min_rates(len(rate)), strict=True))
        if not value >= needed
    ]
    if not power_w <= service.max_power_w * (1 + _ROUNDING):
        found.append(f"the power of {power_w:.6g} W is over the budget of {service.max_power_w:.6g} W")
    if not antennas_w.max() <= service.max_antenna_power_w * (1 + _ROUNDING):
        found.append(
            f"antenna {antennas_w.argmax() + 1} sends {antennas_w.max():.6g} W, "
            f"over its limit of {service.max_antenna_power_w:.6g} W"
        )
    return tuple(found)


def _check_beams(band: Band, beams: Beams, row_axis: tuple[int, ...]) -> None:
    tx, rx = band.tx.shape[1], band.rx.shape[1]
    for name, array, shape in (
        ("w", beams.w, (*row_axis, band.users, tx)),
        ("R0", beams.R0, (*row_axis, tx, tx)),
        ("u", beams.u, (*row_axis, band.wardens, rx)),
    ):
        if array.shape != shape or not np.isfinite(array).all():
            raise InputError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
    R0 = beams.by_row()[1]
    tolerance = _ROUNDING * R0.trace(axis1=1, axis2=2).real
    skew = np.abs(R0 - R0.conj().mT).max(axis=(1, 2))
    if (skew > tolerance).any() or (np.linalg.eigvalsh(R0)[:, 0] < -tolerance).any():
        raise InputError("R0 is no covariance: it must be Hermitian and positive semidefinite")
