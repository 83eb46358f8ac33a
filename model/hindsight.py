"""Judging a plan again on the measurement that followed it, with no radii: as if that one were exact."""

from typing import NamedTuple

import numpy as np

from .arrays import Complex, Real
from .band import Band
from .detection import band_excess_ratio, dep_bound
from .plan import Plan


class Hindsight(NamedTuple):
    """dep_margin: (Q,). rate: (K,). miss: the first promise that was broken, in words; empty if none was."""

    dep_margin: Real
    rate: Real
    miss: str


def hindsight(plan: Plan, later: Band) -> Hindsight | None:
    """None if the later channels are not those of the same parties and rows."""
    band, service = plan.band, plan.service
    if (band.h.shape, band.a.shape) != (later.h.shape, later.a.shape):
        return None
    streams, mask = _received(later.a, plan)
    excess = band_excess_ratio(streams.sum(axis=2) / (mask + service.warden_noise_w))
    dep = dep_bound(excess, service.warden_samples)

    streams, mask = _received(later.h, plan)
    own = streams.diagonal(axis1=1, axis2=2)
    others = (streams * (1 - np.eye(band.users))).sum(axis=2)
    rate = np.log2(1 + own / (others + mask + service.user_noise_w)).mean(axis=0)

    margin = dep - (1 - service.covertness)
    misses = [f"warden {q + 1} had a DEP of {dep[q]:.4f}" for q in np.flatnonzero(margin < 0)]
    short = np.flatnonzero(rate < service.min_rates(band.users))
    misses += [f"user {k + 1} had {rate[k]:.4g} bit/s/Hz" for k in short]
    return Hindsight(margin, rate, "".join(misses[:1]))


def _received(channels: Complex, plan: Plan) -> tuple[Real, Real]:
    """The powers (F, P, K) of each stream and (F, P) of the mask."""
    w, R0, _ = plan.beams.by_row()
    rows = channels.conj()
    return np.abs(rows @ w.mT) ** 2, np.maximum(np.vecdot(rows, rows @ R0).real, 0)
