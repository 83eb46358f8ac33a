"""The exact worst case of a plan. It alone decides what may go on air.

It judges effective channels: a `Band` that was measured, or the one subband that the model makes of a
per-atom estimate. Each subband has balls of its own, whose worst cases `worst_subbands` finds. The promises
are about means over the subbands. On the control loop `bounds` stands in for it, which is quicker and errs
only towards safety.

A transmitter's distortion is taken as noise that is independent from antenna to antenna and even over
the band, with at most `tx_evm`² times each antenna's power. No beam can null it.

Additive streams are covert by the wardens' channels. Embedded ones are covert because R0 + Σ w·wᴴ = R, so
that is checked, and `any_receiver` bounds what rounding leaves of the difference.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Complex, Real
from ..band import Band, BandArrays
from ..estimate import Estimate
from ..service import Beams, Service
from ..stack.cascade import Pattern
from .any_receiver import added_divergence, any_receiver_divergence, rounding_divergence, sent_covariance
from .bounds import bounded_cases
from .compiled import IN_PLACE
from .detection import dep_exact, dep_for, divergence, ratio_for
from .worst_subbands import NO_COVARIANCE, NOT_FINITE, ROUNDING, SOUND, worst_cases

# Stands in for an SINR of zero, so that logs and messages stay finite.
SINR_FLOOR_DB = -300.0
# And this for an infinite divergence.
_OBVIOUS = 1e30


@dataclass(frozen=True, eq=False)
class Certificate:
    """Worst cases over all channels within the estimate's radii.

    power_w, rate: the mean over the subbands of Σ‖w‖² + tr R0, and (K,) of log2(1 + SINR) in bit/s/Hz.
    excess_ratio: (Q,) the share by which the covert streams raise a warden's received power. For
        several subbands it is the one share that would tell the warden as much.
    dep, dep_exact, dep_margin: (Q,) Pinsker's bound, the optimal detector's DEP, and bound − (1 − ε).
    sensing_sinr: (Q,) linear, the mean over the subbands.
    violations: one sentence for each broken constraint. Users and wardens count from 1.
    exact: if not, the figures are bounds, which the exact worst cases can only beat.

    For additive streams with `wardens_pool` only:
    dep_pooled, pooled_ratio: the bound for all wardens sharing their samples, and the excess ratio that
        would tell one warden as much.

    For embedded streams only:
    dep_any_receiver: the bound for any receiver, which every warden's `dep` then equals.
    shortfalls: one sentence for each user under its `min_rate`. That is no violation.
    """

    power_w: float
    rate: Real
    excess_ratio: Real
    dep: Real
    dep_exact: Real
    dep_margin: Real
    sensing_sinr: Real
    violations: tuple[str, ...]
    dep_any_receiver: float | None = None
    shortfalls: tuple[str, ...] = ()
    dep_pooled: float | None = None
    pooled_ratio: float | None = None
    exact: bool = True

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


# Compiled, since numpy takes ten times as long over one number.
_ratio_for = IN_PLACE.kernel(ratio_for)


def _decibels(sinr: float) -> float:
    return 10 * math.log10(max(sinr, 10 ** (SINR_FLOOR_DB / 10)))


def certify(
    estimate: Estimate | Band, pattern: Pattern, beams: Beams, service: Service, *, exact: bool = True
) -> Certificate:
    """Judge beams on a pattern, by the service's scheme. Malformed beams raise an InputError.

    Unless it has to be `exact`, it takes bounds wherever they show the beams to be well formed.
    """
    band = estimate.through(pattern)
    arrays = band.arrays
    row_axis, tx, rx = estimate.row_axis, arrays.tx.shape[1], arrays.rx.shape[1]
    shapes = (*row_axis, band.users, tx), (*row_axis, tx, tx), (*row_axis, band.wardens, rx)
    if (beams.w.shape, beams.R0.shape, beams.u.shape) != shapes:  # the kernels check no index
        raise _malformed(beams, shapes)
    if (beams.R is not None) != service.embedded:
        raise InputError(f"the scheme is {service.scheme}, and beams have an R just if it is embedded")
    arrays = _without_wardens(arrays) if service.embedded else arrays
    pooled = service.wardens_pool and not service.embedded
    bounds = None if exact else _bounds(arrays, beams, service, pooled)
    if bounds is not None and bounds[0]:
        fault, (_, antennas_w, rate, excess, dep, sensing, told) = SOUND, bounds
    else:
        exact, told = True, math.inf
        fault, antennas_w, rate, excess, dep, sensing = worst_cases(
            arrays, *beams.by_row(), service.levels, False
        )
    if fault == NOT_FINITE:
        raise _malformed(beams, shapes)
    if fault == NO_COVARIANCE:
        raise InputError("R0 is no covariance: it must be Hermitian and positive semidefinite")

    powers_w = antennas_w.tolist()
    too_slow = _under_min_rate(rate.tolist(), service)
    dep_pooled = pooled_ratio = None
    if beams.R is None:
        dep_any_receiver, shortfalls = None, ()
        violations = _exposed(dep.tolist(), service) + too_slow
        if pooled:
            told = min(told_to_pool(band, beams, service, excess) if exact else told, _OBVIOUS)
            dep_pooled, pooled_ratio = dep_for(told, service.warden_samples), _ratio_for(told)
            if not dep_pooled >= 1 - service.covertness:
                violations.insert(0, _detectable("the pool of all wardens", dep_pooled, service))
    else:
        told, violations = _embedding(beams, beams.R, service, exact)
        dep_any_receiver, shortfalls = dep_for(told, service.warden_samples), tuple(too_slow)
        excess, dep = np.full(band.wardens, _ratio_for(told)), np.full(band.wardens, dep_any_receiver)
    return Certificate(
        power_w=sum(powers_w),
        rate=rate,
        excess_ratio=excess,
        dep=dep,
        dep_exact=dep_exact(excess, service.warden_samples),
        dep_margin=dep - (1 - service.covertness),
        sensing_sinr=sensing,
        violations=tuple(violations + _over_power(powers_w, service)),
        dep_any_receiver=dep_any_receiver,
        shortfalls=shortfalls,
        dep_pooled=dep_pooled,
        pooled_ratio=pooled_ratio,
        exact=exact,
    )


def _bounds(
    band: BandArrays, beams: Beams, service: Service, pooled: bool
) -> tuple[bool, Real, Real, Real, Real, Real, float]:
    """As `bounded_cases`. Under embedded streams the sensing SINRs are bounded from R alone.

    A bound on R0 and the streams depends on how R is split among them. Patterns are chosen by these SINRs,
    so their changes would then tell a listener about the users.
    """
    w, R0, u = beams.by_row()
    if beams.R is None or beams.R.shape != beams.R0.shape:
        return bounded_cases(band, w, R0, u, service.levels, pooled, True)
    sound, antennas_w, rate, excess, dep, _, told = bounded_cases(
        band, w, R0, u, service.levels, pooled, False
    )
    radar = band._replace(h=band.h[:, :0], h_radius=band.h_radius[:, :0])
    is_covariance, *_, sensing, _ = bounded_cases(
        radar, w[:, :0], beams.R.reshape(R0.shape), u, service.levels, False, True
    )
    return sound, antennas_w, rate, excess, dep, sensing if is_covariance else np.zeros(len(sensing)), told


def told_to_pool(band: Band, beams: Beams, service: Service, excess_ratio: Real) -> float:
    """A bound on what one joint sample of all wardens tells of additive streams, as a mean over the subbands.

    excess_ratio: (Q,), each warden's own worst case, which for a single warden is the answer.
    """
    if band.wardens < 2:
        return float(divergence(excess_ratio).sum())
    w, R0, u = beams.by_row()
    sound, *_, told = bounded_cases(band.arrays, w, R0, u, service.levels, True, False)
    # No group of wardens learns more than a receiver that hears every antenna.
    return min(told if sound else math.inf, added_divergence(w, R0, service.tx_evm))


def _without_wardens(band: BandArrays) -> BandArrays:
    """The targets stay for sensing, but their own channels are not judged."""
    return band._replace(a=band.a[:, :0], a_radius=band.a_radius[:, :0])


# Each test below is written so that a NaN fails it.


def _embedding(beams: Beams, R: Complex, service: Service, exact: bool) -> tuple[float, list[str]]:
    """What one sample tells any receiver, and the violations."""
    w, R0, _ = beams.by_row()
    if R.shape == beams.R0.shape and not exact:
        told = rounding_divergence(w, R0, R.reshape(R0.shape), ROUNDING)
        if dep_for(told, service.warden_samples) >= 1 - service.covertness and told < math.inf:
            return told, []
    if R.shape != beams.R0.shape or not np.isfinite(R).all():
        raise InputError(f"R must be finite and of R0's shape {beams.R0.shape}; its shape is {R.shape}")
    off, on = R.reshape(R0.shape), sent_covariance(w, R0)
    found = []
    differences_w = np.abs(on - off).max(axis=(1, 2))
    if not (differences_w <= ROUNDING * on.trace(axis1=1, axis2=2).real).all():
        found.append(f"R0 and the streams do not add up to R, but differ by {differences_w.max():.3g} W")
    told = min(any_receiver_divergence(w, R0, off), _OBVIOUS)
    if not (dep := dep_for(told, service.warden_samples)) >= 1 - service.covertness:
        found.append(_detectable("a receiver of every antenna", dep, service))
    return told, found


def _exposed(dep: list[float], service: Service) -> list[str]:
    return [
        _detectable(f"warden {q + 1}", value, service)
        for q, value in enumerate(dep)
        if not value >= 1 - service.covertness
    ]


def _detectable(who: str, dep: float, service: Service) -> str:
    return f"{who} has a DEP of {dep:.4f}, under 1 - covertness = {1 - service.covertness:g}"


def _under_min_rate(rate: list[float], service: Service) -> list[str]:
    return [
        f"user {k + 1} gets {value:.4g} bit/s/Hz, under min_rate = {needed:g}"
        for k, (value, needed) in enumerate(zip(rate, service.needed_rates(len(rate)), strict=True))
        if not value >= needed
    ]


def _over_power(antennas_w: list[float], service: Service) -> list[str]:
    found = []
    if not (power_w := sum(antennas_w)) <= service.max_power_w * (1 + ROUNDING):
        found.append(f"the power of {power_w:.6g} W is over the budget of {service.max_power_w:.6g} W")
    if not (strongest_w := max(antennas_w)) <= service.max_antenna_power_w * (1 + ROUNDING):
        found.append(
            f"antenna {antennas_w.index(strongest_w) + 1} sends {strongest_w:.6g} W, "
            f"over its limit of {service.max_antenna_power_w:.6g} W"
        )
    return found


def _malformed(beams: Beams, shapes: tuple[tuple[int, ...], ...]) -> InputError:
    for name, shape in zip(("w", "R0", "u"), shapes, strict=True):
        if (array := getattr(beams, name)).shape != shape or not np.isfinite(array).all():
            return InputError(f"{name} must be finite and of shape {shape}; its shape is {array.shape}")
    return InputError("the beams are too large for their powers to be finite")
