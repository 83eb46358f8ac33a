"""Judging a plan again on the measurement that followed it, with no radii: as if that one were exact."""

from typing import NamedTuple

import numpy as np

from .arrays import Complex, Real
from .certificate import band_excess_ratios, band_rates
from .detection import dep_bound
from .plan import Plan


class Hindsight(NamedTuple):
    """dep_margin: (Q,). rate: (K,). miss: the first promise that was broken, in words; empty if none was."""

    dep_margin: Real
    rate: Real
    miss: str


def hindsight(plan: Plan, h: Complex, a: Complex) -> Hindsight | None:
    """On later channels, as a `Band` has them. None if they are not those of the same parties and rows."""
    band, beams, service = plan.band.arrays, plan.beams, plan.service
    if (band.h.shape, band.a.shape) != (h.shape, a.shape):
        return None
    h, a = np.ascontiguousarray(h), np.ascontiguousarray(a)
    streams_w = antennas_w = np.zeros(band.tx.shape[1])
    if service.tx_evm:  # the powers matter only for the distortion
        streams_w, mask_w = beams.antenna_powers_w()
        antennas_w = streams_w + mask_w
    rate = band_rates(band.tx, h, np.zeros(h.shape[:2]), beams, antennas_w, service)
    excess = band_excess_ratios(band.tx, a, np.zeros(a.shape[:2]), beams, streams_w, service)
    dep = dep_bound(excess, service.warden_samples)

    least_dep, least_rates = 1 - service.covertness, service.min_rates(len(rate)).tolist()
    misses = [
        f"warden {q + 1} had a DEP of {value:.4f}"
        for q, value in enumerate(dep.tolist())
        if value < least_dep
    ]
    misses += [
        f"user {k + 1} had {value:.4g} bit/s/Hz"
        for k, value in enumerate(rate.tolist())
        if value < least_rates[k]
    ]
    return Hindsight(dep - least_dep, rate, "".join(misses[:1]))
