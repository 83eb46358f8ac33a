"""Finding the parts of a measurement that were not measured again.

Noise makes every fresh measurement differ from all before it. One that does not comes from an old buffer,
and would read as a channel that stands still.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..kernels.arrays import Complex
from ..kernels.hermitian import power, scaled
from .compiled import IN_PLACE
from .links import Links, Parties
from .measured import Measured

# A ring of up to this many buffers is recognised.
_REMEMBERED = 8
# Fingerprints that differ by less than this are of one vector, rounded to single precision.
_ROUNDING = 3e-7
# Coarse integers can recur by chance, but not twice running, nor in this share of a link's rows at once.
_BY_CHANCE = 0.25


class Repeats:
    """For measurements that are shaped like this one, under any patterns."""

    def __init__(self, parties: Parties) -> None:
        self.shape = parties
        rows, links, antennas = parties.links.vectors.shape
        # a and b have the norm 1, and no structure that a channel could share.
        turns = np.random.default_rng(0).random((2, antennas))
        self._probes = (np.exp(2j * np.pi * turns) / math.sqrt(antennas)).astype(np.complex128)
        self._fingerprints = np.full((rows, links, _REMEMBERED), np.nan, np.complex128)
        self._same = np.zeros((2, rows, links), bool)
        self._count = 0
        self._last: Measured | None = None

    def strike_out(self, links: Links) -> list[int]:
        """Mark the rows that repeat earlier ones as not measured. Returns the links that have none left."""
        self._count += 1
        if not _strike_out(links, self._probes, self._fingerprints, self._same, self._count):
            return []
        return np.flatnonzero(self._same[self._count % 2].any(axis=0) & ~links.measured.any(axis=0)).tolist()

    def antenna(self, measured: Measured) -> str:
        """Names a field and a transmit antenna whose entries have all stayed bit for bit, if there is one."""
        last, self._last = self._last, measured
        for name, field in (("users", "to_users"), ("echoes", "echoes"), ("wardens", "to_wardens")):
            new, old = getattr(measured, field), last and getattr(last, field)
            if new is None or old is None or not np.count_nonzero(same := new == old):
                continue
            rows_and_receivers = (0, *range(2, new.ndim - 1))
            stuck = same.all(axis=rows_and_receivers) & new.any(axis=rows_and_receivers)
            for party, antenna in np.argwhere(stuck)[:1].tolist():
                return f"antenna {antenna + 1} of party {party + 1} in {name}"
        return ""


@IN_PLACE.kernel
def _strike_out(
    links: Links, probes: Complex, fingerprints: Complex, same: NDArray[np.bool_], count: int
) -> bool:
    """A row's fingerprint is conj(a·x)·(b·x)/‖x‖², which stays if the row has since been turned or scaled.

    `same` holds which rows have a known one, in this measurement and in the last by turns.
    """
    rows, struck = len(links.power), False
    now, last = same[count % 2], same[1 - count % 2]
    for p in range(len(links.norm)):
        repeated, has_direction = 0, links.dimensions[p] + links.scale_free[p] > 1
        for f in range(rows):
            a = b = 0j
            for n in range(probes.shape[1]):
                a += probes[0, n] * links.vectors[f, p, n]
                b += probes[1, n] * links.vectors[f, p, n]
            fingerprint = scaled(1 / links.power[f, p], a.conjugate() * b)
            now[f, p] = False
            for i in range(_REMEMBERED if has_direction and links.measured[f, p] else 0):
                now[f, p] |= power(fingerprints[f, p, i] - fingerprint) < _ROUNDING**2
            fingerprints[f, p, count % _REMEMBERED] = fingerprint
            repeated += now[f, p]
        for f in range(rows):
            if now[f, p] and (last[f, p] or repeated >= _BY_CHANCE * rows):
                links.measured[f, p], struck = False, True
    return struck
