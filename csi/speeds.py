"""The speed of each measured channel, from its distance to earlier measurements."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from .compiled import IN_PLACE
from .distances import BEYOND_DOUBT, bound, in_row, pooled
from .links import Links

# Fading speeds up and slows down. A ball allows for this many times the highest speed seen of late.
MARGIN = 1.25
# In standard deviations of the noise: movement that is surely there, and that may well be there.
_SURELY = -2.5
_POSSIBLY = 0.5
# Between two measurements a channel moves by at most this many of its norms, whatever a wild one suggests.
_FURTHEST_STEP = 2.0


class Speeds(NamedTuple):
    """Per second, for P channels in F rows.

    sure: (F, P), what the newest measurement has surely shown. peaks: (F, P), the highest of that of late.
    allowed: (F, P), the speeds to allow for.
    relative, pace: (P,), over the band and as shares of the norms: `allowed`, and `sure`.
    """

    sure: Real
    peaks: Real
    allowed: Real
    relative: Real
    pace: Real


def no_speeds(rows: int, count: int) -> Speeds:
    return Speeds._make([*np.zeros((3, rows, count)), *np.zeros((2, count))])


@IN_PLACE.inlined
def update_speeds(
    speeds: Speeds,
    links: Links,
    earlier: tuple[Links, ...],
    ages_s: tuple[float, ...],
    fading: float,
    interval_s: float,
) -> None:
    """`earlier` has the same links at these ages, the oldest last. The peaks fade by `fading`."""
    rows, count = links.power.shape
    for p in range(count):
        strongest = possible = 0.0
        for f in range(rows):
            speeds.sure[f, p] = 0
            strongest = max(strongest, links.power[f, p])

        # A short lag shows a fast change, and a long one a change that the noise hides in a short one.
        for i in range(len(earlier)):
            if i and ages_s[i] == ages_s[i - 1]:
                continue
            overall = pooled(links, earlier[i], p, np.intp(0))
            possible = bound(overall, _POSSIBLY) / ages_s[i]
            for f in range(rows):
                moved = max(bound(in_row(links, f, earlier[i], f, p), BEYOND_DOUBT), bound(overall, _SURELY))
                speeds.sure[f, p] = max(speeds.sure[f, p], moved / ages_s[i])

        highest = _FURTHEST_STEP * math.sqrt(strongest) / interval_s
        allowed = certain = 0.0
        for f in range(rows):
            speeds.peaks[f, p] = max(min(speeds.peaks[f, p] * fading, highest), speeds.sure[f, p])
            speeds.allowed[f, p] = MARGIN * max(speeds.peaks[f, p], possible)
            allowed += speeds.allowed[f, p] ** 2
            certain += speeds.sure[f, p] ** 2
        speeds.relative[p] = math.sqrt(allowed / rows) / links.norm[p]
        speeds.pace[p] = math.sqrt(certain / rows) / links.norm[p]
