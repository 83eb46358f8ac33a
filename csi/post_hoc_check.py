"""Judging a plan again on the measurement that followed it, with no radii: as if that one were exact."""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from ..model.band import BandArrays
from ..model.certificate.bounds import bounded_cases
from ..model.certificate.detection import dep_for
from ..model.certificate.plan import Plan


class PostHocCheck(NamedTuple):
    """dep_margin: (Q,). rate: (K,). violation: the first broken promise in words, or empty."""

    dep_margin: Real
    rate: Real
    violation: str


def post_hoc_check(plan: Plan, later: BandArrays) -> PostHocCheck | None:
    """On later channels that have no radii. None if they are not those of the same parties and subbands."""
    band, service, certificate = plan.band.arrays, plan.service, plan.certificate
    if band.h.shape != later.h.shape or not (service.embedded or band.a.shape == later.a.shape):
        return None
    pools = certificate.dep_pooled is not None
    sound, _, rate, _, dep, _, told = bounded_cases(later, *plan.beams.by_row(), service.levels, pools, False)
    if not sound:
        return None
    if service.embedded:  # its DEP rests on no channel
        dep = certificate.dep

    least_dep, violations = 1 - service.covertness, []
    for q, value in enumerate(dep.tolist()):
        if value < least_dep:
            violations.append(f"warden {q + 1} had a DEP of {value:.4f}")
    if pools:  # each warden is then as well off as all of them together
        pooled = dep_for(told, service.warden_samples)
        dep = np.minimum(dep, pooled)
        if pooled < least_dep:
            violations.append(f"the pool of all wardens had a DEP of {pooled:.4f}")
    rates = zip(rate.tolist(), service.needed_rates(len(rate)), certificate.rate.tolist(), strict=True)
    for k, (value, needed, certified) in enumerate(rates):
        # An embedded plan is on air also for a user to whom it could not promise `min_rate`.
        if value < needed <= certified:
            violations.append(f"user {k + 1} had {value:.4g} bit/s/Hz")
    return PostHocCheck(dep - least_dep, rate, "".join(violations[:1]))
