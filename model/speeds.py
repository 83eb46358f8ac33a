"""The speed of each measured channel, from its distance to earlier measurements."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Real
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


class Reading(NamedTuple):
    """Per second. absolute: (F, P), the speeds to allow for.

    relative, pace: (P,), over the band and as shares of the norms: those speeds, and what is surely there.
    """

    absolute: Real
    relative: Real
    pace: Real


class Speeds:
    """Remembers the highest speeds of (F, P) channels."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.updates = 0
        self._peaks = np.zeros(shape)

    def update(
        self, links: Links, earlier: list[tuple[float, Links]], fading: float, interval_s: float
    ) -> Reading:
        """`earlier` has the same links with their ages, the oldest last. The peaks fade by `fading`."""
        rows, count = self._peaks.shape
        self.updates += 1
        sure, possible = np.zeros((rows, count)), np.empty(count)
        for lag_s, past in earlier:
            _compare(links, past, lag_s, sure, possible)
        reading = Reading(np.empty((rows, count)), np.empty(count), np.empty(count))
        _remember(links, sure, possible, fading, interval_s, self._peaks, reading)
        return reading


@IN_PLACE.kernel
def _compare(links: Links, past: Links, lag_s: float, sure: Real, possible: Real) -> None:
    """Raise the speeds that are surely there (F, P), and set those that this lag leaves open (P,)."""
    rows, count = sure.shape
    for p in range(count):
        overall = pooled(links, past, p, np.intp(0))
        possible[p] = bound(overall, _POSSIBLY) / lag_s
        for f in range(rows):
            moved = max(bound(in_row(links, f, past, f, p), BEYOND_DOUBT), bound(overall, _SURELY))
            sure[f, p] = max(sure[f, p], moved / lag_s)


@IN_PLACE.kernel
def _remember(
    links: Links, sure: Real, possible: Real, fading: float, interval_s: float, peaks: Real, reading: Reading
) -> None:
    rows, count = sure.shape
    for p in range(count):
        strongest = allowed = certain = 0.0
        for f in range(rows):
            strongest = max(strongest, links.power[f, p])
        highest = _FURTHEST_STEP * math.sqrt(strongest) / interval_s
        for f in range(rows):
            peaks[f, p] = max(min(peaks[f, p] * fading, highest), sure[f, p])
            reading.absolute[f, p] = MARGIN * max(peaks[f, p], possible[p])
            allowed += reading.absolute[f, p] ** 2
            certain += sure[f, p] ** 2
        reading.relative[p] = math.sqrt(allowed / rows) / links.norm[p]
        reading.pace[p] = math.sqrt(certain / rows) / links.norm[p]
