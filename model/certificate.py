"""The exact worst case of a plan. It alone decides what may go on air.

Only the part of a channel's error within the span of G matters, so each worst case is a problem of
at most Nt dimensions in the coordinates of the pattern's `basis`.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Complex, Real
from .detection import dep_bound, dep_exact
from .estimate import Estimate
from .service import Beams, Service
from .stack import Pattern
from .worst_case import ball_minimum, ratio_minimum

# Room for the rounding of a sum or of S·Sᴴ. Rates and DEPs get none.
_ROUNDING = 1e-12
# Stands in for an SINR of zero, so that logs and messages stay finite.
SINR_FLOOR_DB = -300.0


@dataclass(frozen=True, eq=False)
class Certificate:
    """Worst cases over all channels within the estimate's radii.

    rate: (K,) bit/s/Hz.
    excess_ratio: (Q,) the share by which the covert streams raise a warden's received power.
    dep, dep_exact, dep_margin: (Q,) Pinsker's bound, the optimal detector's DEP, and bound − (1 − ε).
    sensing_sinr: (Q,) linear.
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


def certify(estimate: Estimate, pattern: Pattern, beams: Beams, service: Service) -> Certificate:
    """Judge beams on a pattern. Malformed beams raise an InputError."""
    _check_beams(estimate, pattern, beams)
    streams = beams.w @ pattern.triangle.T
    stream_covariances = streams[:, :, None] * streams[:, None, :].conj()
    covert = stream_covariances.sum(axis=0)
    mask = pattern.triangle @ beams.R0 @ pattern.triangle.conj().T
    project = pattern.basis.conj()

    rate = np.empty(estimate.users)
    for k, centre in enumerate(estimate.h @ project):
        own = stream_covariances[k]
        others = mask + stream_covariances[:k].sum(axis=0) + stream_covariances[k + 1 :].sum(axis=0)
        sinr = ratio_minimum(own, others, service.user_noise_w, centre, estimate.h_radius[k])
        rate[k] = math.log1p(max(sinr, 0.0)) / math.log(2)

    excess = np.empty(estimate.wardens)
    for q, centre in enumerate(estimate.a @ project):
        excess[q] = abs(ratio_minimum(-covert, mask, service.warden_noise_w, centre, estimate.a_radius[q]))

    power_w = float(np.vdot(beams.w, beams.w).real + beams.R0.trace().real)
    dep = dep_bound(excess, service.warden_samples)
    return Certificate(
        power_w=power_w,
        rate=rate,
        excess_ratio=excess,
        dep=dep,
        dep_exact=dep_exact(excess, service.warden_samples),
        dep_margin=dep - (1 - service.covertness),
        sensing_sinr=_sensing_sinr(estimate, pattern, covert + mask, beams.u, service.echo_noise_w),
        violations=_violations(power_w, rate, dep, service),
    )


def _sensing_sinr(estimate: Estimate, pattern: Pattern, sent: Complex, u: Complex, noise_w: float) -> Real:
    """Each target has a ball of its own, so the weakest echo meets the strongest of all others."""
    b = u @ pattern.B.T
    eigenvalues, axes = np.linalg.eigh(sent)
    centres = estimate.echo_channels(b) @ (pattern.basis @ axes).conj()
    strength = np.abs(estimate.alpha) ** 2
    point = np.empty(len(eigenvalues), np.complex128)
    sinr = np.zeros(estimate.wardens)
    for q in range(estimate.wardens):
        radii = estimate.A_radius * math.sqrt(np.vdot(b[q], b[q]).real)
        echo = strength[q] * ball_minimum(eigenvalues, centres[q, q], radii[q], point)
        disturbance = noise_w * np.vdot(u[q], u[q]).real
        for j in range(estimate.wardens):
            if j != q:
                disturbance -= strength[j] * ball_minimum(-eigenvalues, centres[j, q], radii[j], point)
        if echo > 0:
            sinr[q] = echo / disturbance
    return sinr


def _violations(power_w: float, rate: Real, dep: Real, service: Service) -> tuple[str, ...]:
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
    return tuple(found)


def _check_beams(estimate: Estimate, pattern: Pattern, beams: Beams) -> None:
    (atoms, tx), rx = pattern.G.shape, pattern.B.shape[1]
    if estimate.h.shape[1] != atoms:
        raise InputError(f"the estimate has {estimate.h.shape[1]} atoms in a row, but a layer has {atoms}")
    for name, array, shape in (
        ("w", beams.w, (estimate.users, tx)),
        ("R0", beams.R0, (tx, tx)),
        ("u", beams.u, (estimate.wardens, rx)),
    ):
        if array.shape != shape or not np.isfinite(array).all():
            raise InputError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
    tolerance = _ROUNDING * beams.R0.trace().real
    if np.abs(beams.R0 - beams.R0.conj().T).max() > tolerance or np.linalg.eigvalsh(beams.R0)[0] < -tolerance:
        raise InputError("R0 is no covariance: it must be Hermitian and positive semidefinite")
