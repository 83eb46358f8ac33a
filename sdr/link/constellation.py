"""A keyed constellation whose symbols are exactly CN(0, 1) to anyone without the key, whatever the data.

Box and Muller's √(−ln a)·exp(j2πb) is CN(0, 1) if a and b are independent and uniform. A label picks one of R
rings i and one of P phases p, and with u and v from the cipher

    a = (i + u)/R,    b = p/P + v.

The label is under a one-time pad, so i is uniform and a is too. b is uniform since v is. To the user, who
knows u and v, this is Gray-coded APSK. With one ring it is QPSK on a Gaussian chip.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Bits, Complex, Indices, Real
from ..noise import phasors, uniform

# Order o has 2^o rings of 2^(o + 2) phases, and so this many bits.
BITS = (2, 4, 6, 8)
# Four for each of u and v, and one of the pad.
KEY_BYTES_PER_CHIP = 9
# No point counts as less likely than e to this power, beside the likeliest. It bounds the LLRs.
_LEAST_METRIC = np.float32(-30)
# The table of the information: its SINRs, and the symbols that are drawn for each.
_TABLE_DB = np.arange(-10.0, 41.0, 2.5)
_TABLE_SYMBOLS = 2000


class Chips(NamedTuple):
    """What the cipher gives for each symbol: u, exp(j2πv), and a byte of the pad."""

    u: Real
    turn: Complex
    pad: Bits

    @staticmethod
    def of(random_bytes: bytes) -> "Chips":
        count = len(random_bytes) // KEY_BYTES_PER_CHIP
        u, v = uniform(random_bytes[:-count]).reshape(2, count)
        return Chips(u, phasors(np.float32(2 * np.pi) * v), np.frombuffer(random_bytes[-count:], np.uint8))

    def at(self, places: Indices) -> "Chips":
        return Chips(self.u[places], self.turn[places], self.pad[places])

    def plain(self) -> Complex:
        """With no data on them, as pilots."""
        return np.sqrt(-np.log(self.u)) * self.turn


def to_symbols(bits: Bits, chips: Chips) -> Complex:
    """bits: (one of BITS, symbols), those of the phase first."""
    order = BITS.index(len(bits))
    labels = bits ^ _pad_bits(chips, len(bits))
    phase, ring = _from_gray(labels[: order + 2]), _from_gray(labels[order + 2 :])
    return _radii(ring, chips.u, order) * chips.turn * _points(order)[phase]


def to_llrs(heard: Complex, sinr: Real, chips: Chips, order: int) -> Real:
    """(BITS[order], symbols): ln(P(0)/P(1)), for symbols that were heard with a gain of 1 at these SINRs γ.

    The ring and the phase are judged apart. With z = heard·exp(−j2πv), a radius r has Rice's likelihood
    exp(−γ·(|z| − r)²)·e^(−x)·I0(x) for x = 2γ·r·|z|, where e^(−x)·I0(x) ≈ 1/√(1 + 2πx).
    At the radius r that is then to be expected, a phase θ has the likelihood exp(2γ·r·Re(z·e^(−jθ))).
    """
    z = (heard * chips.turn.conj()).astype(np.complex64, copy=False)
    size, sinr = np.abs(z), sinr.astype(np.float32, copy=False)
    radii = _radii(np.arange(1 << order, dtype=np.uint8)[:, None], chips.u, order)
    rings = _likelihoods(-sinr * (size - radii) ** 2) / np.sqrt(1 + 4 * np.pi * sinr * size * radii)
    z *= 2 * sinr * (rings * radii).sum(axis=0) / rings.sum(axis=0)
    phases = _likelihoods(_points(order).view(np.float32).reshape(-1, 2) @ np.array([z.real, z.imag]))
    llrs = np.concatenate([_gray_llrs(phases), _gray_llrs(rings)])
    return llrs * (1 - 2 * _pad_bits(chips, len(llrs)).astype(np.float32))


def information(sinr: Real) -> Real:
    """(orders, len(sinr)): the bits that a symbol of each order gives the decoder, at these SINRs."""
    sinr_db = 10 * np.log10(np.maximum(sinr, 1e-9))
    # Below the table it is in proportion to Shannon's log2(1 + γ), as it nearly is between its entries.
    shannon = np.log2(1 + np.minimum(sinr, 10 ** (_TABLE_DB[-1] / 10)))
    return np.array([np.interp(sinr_db, _TABLE_DB, shares) for shares in _shares_of_shannon()]) * shannon


def information_in(llrs: Real) -> float:
    """In bits: Σ 1 − H(p), for the chance p = 1/(1 + e^|L|) that a bit is wrong."""
    size = np.abs(llrs)
    odds = np.exp(-size)
    return float(llrs.size - np.sum(np.log1p(odds) + size * odds / (1 + odds)) / np.log(2))


@cache
def _shares_of_shannon() -> Real:
    """(orders, SINRs of the table), as the demapper itself achieves them on noise."""
    rng = np.random.default_rng(0)
    chips = Chips.of(rng.bytes(KEY_BYTES_PER_CHIP * _TABLE_SYMBOLS))
    noise = Chips.of(rng.bytes(KEY_BYTES_PER_CHIP * _TABLE_SYMBOLS)).plain()
    shares = np.empty((len(BITS), len(_TABLE_DB)))
    for order, count in enumerate(BITS):
        symbols = to_symbols(np.zeros((count, _TABLE_SYMBOLS), np.uint8), chips)
        for index, sinr in enumerate((10 ** (_TABLE_DB / 10)).tolist()):
            heard = symbols + np.array([[1], [-1]]) * noise / sinr**0.5  # both signs, for less scatter
            llrs = np.array([to_llrs(each, np.full(len(each), sinr), chips, order) for each in heard])
            bits = count * (1 - np.logaddexp(0, -llrs).mean() / np.log(2))
            shares[order, index] = max(bits, 0) / np.log2(1 + sinr)
    return shares


def _radii(ring: Bits, u: Real, order: int) -> Real:
    return np.sqrt(-np.log((ring + u) * np.float32(2.0**-order)))


@cache
def _points(order: int) -> Complex:
    return phasors(2 * np.pi * np.arange(4 << order) / (4 << order))


def _pad_bits(chips: Chips, count: int) -> Bits:
    return np.bitwise_and(chips.pad >> np.arange(count, dtype=np.uint8)[:, None], 1, dtype=np.uint8)


def _from_gray(bits: Bits) -> Bits:
    """The numbers whose Gray codes these columns are, from the highest bit down."""
    numbers = np.zeros(bits.shape[1], np.uint8)
    for bit in bits:
        numbers = (numbers << 1) | ((numbers & 1) ^ bit)
    return numbers


def _likelihoods(metrics: Real) -> Real:
    return np.exp(np.maximum(metrics - metrics.max(axis=0), _LEAST_METRIC))


def _gray_llrs(likelihoods: Real) -> Real:
    """From (points, symbols) to (bits, symbols)."""
    numbers = np.arange(len(likelihoods))
    places = np.arange(len(likelihoods).bit_length() - 1)[::-1, None]
    ones = ((numbers ^ numbers >> 1) >> places & 1).astype(np.float32)
    return np.log(((1 - ones) @ likelihoods) / (ones @ likelihoods))
