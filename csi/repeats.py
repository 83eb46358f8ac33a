"""Finding the parts of a measurement that were not measured again.

Noise makes every fresh measurement differ from all before it. One that does not comes from an old buffer,
and would read as a channel that stands still.
"""

import math

import numpy as np

from ..kernels.arrays import Complex
from ..kernels.lanes import Block, each, maximum, squared, total
from ..kernels.vectors import TINY
from .compiled import IN_PLACE
from .links import MEASURED, POWER, LinkSample

# A ring of up to this many buffers is recognised. Two more entries beside a subband's fingerprints say
# whether the newest measurement repeats one, and whether the last did.
_REMEMBERED = 8
_NOW, _LAST = _REMEMBERED, _REMEMBERED + 1
FINGERPRINTS = _REMEMBERED + 2
# Fingerprints that differ by less than this are of one vector, rounded to single precision.
_ROUNDING = 3e-7
# Coarse integers can recur by chance, but not twice running, nor in this share of a link's subbands at once.
_BY_CHANCE = 0.25


def make_probes(antennas: int) -> Complex:
    """(2, n): a and b have the norm 1, and no structure that a channel could share."""
    turns = np.random.default_rng(0).random((2, antennas))
    return (np.exp(2j * np.pi * turns) / math.sqrt(antennas)).astype(np.complex128)


@IN_PLACE.step
def strike_out(link: LinkSample, subbands: int, probes: Complex, fingerprints: Block, count: int) -> bool:
    """Mark subbands that repeat one of the `count` measurements so far as not measured. True if all do.

    A subband's fingerprint is conj(a·x)·(b·x)/‖x‖², which stays if the subband has since been turned or
    scaled.
    fingerprints: (B, FINGERPRINTS).
    """
    repeated, left = each(0.0), each(0.0)
    for b in range(len(fingerprints) if link.dimensions + link.scale_free > 1 else 0):
        first, second, known = each(0j), each(0j), each(0.0)
        for n in range(probes.shape[1]):
            first += probes[0, n] * link.vectors[b, n]
            second += probes[1, n] * link.vectors[b, n]
        fingerprint = first.conjugate() * second * (1 / (link.figures[b, POWER] + TINY))
        for i in range(min(count, _REMEMBERED)):
            known = maximum(known, squared(fingerprints[b, i] - fingerprint) < _ROUNDING**2)
        fingerprints[b, count % _REMEMBERED] = fingerprint
        fingerprints[b, _LAST] = fingerprints[b, _NOW]
        fingerprints[b, _NOW] = known * link.figures[b, MEASURED]
        repeated += fingerprints[b, _NOW].real
    if not total(repeated):
        return False
    for b in range(len(fingerprints)):
        no_chance = maximum(fingerprints[b, _LAST].real, total(repeated) >= _BY_CHANCE * subbands)
        link.figures[b, MEASURED] *= 1 - fingerprints[b, _NOW].real * no_chance
        left += link.figures[b, MEASURED]
    return not total(left)


@IN_PLACE.step
def stuck_antenna(new: Complex, old: Complex) -> int:
    """Of (F, parties, ·, Nt) arrays: party·Nt + antenna for one whose entries all stayed, or −1."""
    _, parties, _, antennas = new.shape
    for party in range(parties):
        for antenna in range(antennas):
            if _stayed(new[:, party, :, antenna], old[:, party, :, antenna]):
                return party * antennas + antenna
    return -1


@IN_PLACE.step
def _stayed(new: Complex, old: Complex) -> bool:
    anything = False
    for f in range(len(new)):
        for m in range(new.shape[1]):
            if new[f, m] != old[f, m]:
                return False
            anything |= new[f, m] != 0
    return anything
