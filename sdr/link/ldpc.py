"""A quasi-cyclic LDPC code of any rate from 4/5 down to 1/7, and its layered sum-product decoder.

It is raptor-like: a core of high rate, and further checks that each add one parity bit. So every beginning of
a codeword is a codeword too. Each node of the base graph stands for Z bits, and a block holds Z bytes.
Arrays of bits have the axes (bit, block), since all blocks of a frame are coded at once.
"""

import hashlib
import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, Indices, Real

T = TypeVar("T")

# The columns in each check: 0 to 7 hold the data, and 8 to 11 the core's parity. Each check after the core's
# four has a parity column of its own besides, and was picked for the lowest threshold by EXIT analysis.
# Columns 10 and 11 were then added to two of the first, since in the core alone they gave an error floor.
_CHECKS = (
    (0, 1, 2, 3, 4, 6, 7, 8, 9), (0, 1, 2, 3, 6, 7, 9, 10), (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11),
    (0, 5, 8, 11), (0, 1, 4, 5), (0, 1, 4, 5, 11), (1, 2, 3, 10), (0, 1, 4, 6), (0, 1, 5, 7), (0, 1, 9),
    (0, 2, 4, 5), (1, 3, 8), (0, 4, 5, 8), (0, 6, 8), (0, 4, 5, 7), (0, 1, 3), (1, 5, 9), (0, 2, 4),
    (0, 8, 9), (1, 5, 6), (0, 7, 8), (4, 5, 9), (0, 3, 8), (0, 2, 5), (0, 4, 6), (1, 7), (0, 5, 10),
    (0, 4, 8), (5, 8, 9), (1, 2), (0, 10), (2, 4, 5), (3, 4, 5), (1, 6), (4, 5, 10), (0, 3), (4, 5, 7),
    (3, 5, 8), (4, 8, 9), (0, 6), (4, 5, 7), (4, 5, 10), (1, 9), (3, 5, 8), (1, 2), (0, 7), (4, 8, 10),
    (5, 6, 8), (4, 5, 8), (4, 10),
)  # fmt: skip
_DATA_COLUMNS = 8
_CORE_CHECKS = 4
_COLUMNS = _DATA_COLUMNS + _CORE_CHECKS
_MEETS = np.array([[column in check for column in range(_COLUMNS)] for check in _CHECKS])
# The first columns are in so many checks that the code is better if they are not sent.
_PUNCTURED = 2
HIGHEST_RATE = _DATA_COLUMNS / (_COLUMNS - _PUNCTURED)
# The sizes Z, in steps of 3.5%.
BLOCK_BYTES = tuple(sorted({round(12 * 2 ** (step / 20)) for step in range(128)}))
# Of so many pseudo-random shifts, an edge gets the first that closes the fewest cycles of length 4.
_SHIFTS_TRIED = 32
# The decoder tries this often, and once more for every two checks, since low rates converge slowly.
# The rate adapts to what then fails, so this trades a little of the goodput for speed.
_ITERATIONS = 12
# A layer has about so many messages: enough to outweigh numpy's calls, and few enough for the cache.
_LAYER_MESSAGES = 8000
# tanh(L/2) is kept between these in size, so that it can be divided by and artanh stays finite.
_LEAST_BELIEF = np.float32(1e-12)
_MOST_BELIEF = np.float32(1 - 2e-6)


def encode(blocks: list[bytes], length: int) -> Bits:
    """(length, blocks): the codewords of blocks of one size. Beyond the lowest rate, they repeat."""
    size, count = len(blocks[0]), len(blocks)
    columns = np.zeros((_COLUMNS, size, count), np.uint8)
    data = np.unpackbits(np.frombuffer(b"".join(blocks), np.uint8)).reshape(count, _DATA_COLUMNS, size)
    columns[:_DATA_COLUMNS] = data.transpose(1, 2, 0)

    # Columns 9 to 11 cancel in the sum of the core's checks, and column 8 is left with no shift.
    sums = _parities(columns, _CORE_CHECKS)
    columns[8] = np.bitwise_xor.reduce(sums)
    shifted = np.roll(columns[8], -1, axis=0)
    columns[9] = sums[0] ^ shifted
    columns[10] = sums[1] ^ columns[9]
    columns[11] = sums[3] ^ shifted

    further = _parities(columns, _checks_within(length, size))[_CORE_CHECKS:]
    return np.resize(np.concatenate([columns[_PUNCTURED:], further]), (length, count))


def decode(llrs: Real, size: int, read: Callable[[bytes], T | None]) -> list[T | None]:
    """What `read` makes of each block, or None. llrs: (length, blocks), ln(P(0)/P(1)).

    Messages are halves of LLRs. A check tells each of its bits artanh(Π tanh(what the others told it)).
    """
    length, count = llrs.shape
    checks = _checks_within(length, size)
    sent_bits = (_DATA_COLUMNS + checks - _PUNCTURED) * size
    rounds = np.pad(llrs, ((0, -length % sent_bits), (0, 0))).reshape(-1, sent_bits * count)
    heard = np.pad(rounds.sum(axis=0, dtype=np.float32) / 2, (_PUNCTURED * size * count, 0))
    heard = heard.reshape(-1, size, count)
    # A parity bit of its own is in no other check, so what it tells that check never changes.
    own = np.concatenate([np.ones_like(heard[:_CORE_CHECKS]), np.tanh(heard[_COLUMNS:])]) * _MOST_BELIEF
    totals = heard[:_COLUMNS]
    layers = _layers(size, checks, _LAYER_MESSAGES // (size * count))
    told = [np.zeros((len(layer.columns), size, count), np.float32) for layer in layers]

    blocks: list[T | None] = [None] * count
    open_blocks = np.arange(count)
    for _ in range(_ITERATIONS + checks // 2):
        for index, layer in enumerate(layers):
            told[index] = layer.update(totals, own, told[index])
        bits = (totals < 0).view(np.uint8)
        for index in np.flatnonzero(~_parities(bits, _CORE_CHECKS).any(axis=(0, 1))):
            blocks[open_blocks[index]] = read(np.packbits(bits[:_DATA_COLUMNS, :, index]).tobytes())
        still_open = [blocks[index] is None for index in open_blocks]
        if not any(still_open):
            break
        if not all(still_open):
            open_blocks = open_blocks[still_open]
            own, totals, *told = (each.compress(still_open, axis=2) for each in (own, totals, *told))
    return blocks


class _Layer(NamedTuple):
    """Checks of one degree, which are worked out together.

    columns, shifts: of each edge. Bit i of a check meets bit i + shift of the column, modulo Z.
    incidence: (columns, edges), 1 where they meet.
    """

    checks: Indices
    columns: Indices
    shifts: Indices
    incidence: Real

    def update(self, totals: Real, own: Real, told: Real) -> Real:
        """What the checks now tell their bits. It takes the place of `told` in the bits' `totals`."""
        beliefs = np.tanh(_rotated(totals, self.columns, self.shifts) - told)
        beliefs += np.copysign(_LEAST_BELIEF, beliefs)
        by_check = beliefs.reshape(len(self.checks), -1, *beliefs.shape[1:])
        np.divide((by_check.prod(axis=1) * own[self.checks])[:, None], by_check, out=by_check)
        telling = np.arctanh(beliefs, out=beliefs)
        change = _rotated(telling - told, np.arange(len(told)), totals.shape[1] - self.shifts)
        totals += (self.incidence @ change.reshape(len(change), -1)).reshape(totals.shape)
        return telling


def _checks_within(length: int, size: int) -> int:
    columns = -(-length // size) + _PUNCTURED
    return min(max(columns - _DATA_COLUMNS, _CORE_CHECKS), len(_CHECKS))


@lru_cache(maxsize=256)
def _layers(size: int, checks: int, most_edges: int) -> list[_Layer]:
    """Those of low degree come first, since they are the first to know anything of the punctured columns."""
    layers = []
    for degree, group in groupby(sorted(range(checks), key=_degree), _degree):
        alike = np.array(list(group))
        for some in np.array_split(alike, math.ceil(len(alike) / max(most_edges // degree, 1))):
            rows, columns = np.nonzero(_MEETS[some])
            incidence = np.equal.outer(np.arange(_COLUMNS), columns).astype(np.float32)
            layers.append(_Layer(some, columns, _shifts()[size][some[rows], columns], incidence))
    return layers


def _degree(check: int) -> int:
    return len(_CHECKS[check])


def _parities(bits: Bits, checks: int) -> Bits:
    """(checks, Z, blocks): the sum modulo 2 of what each of the first checks has of these columns."""
    edges = np.nonzero(_MEETS[:checks])
    met = _rotated(bits, edges[1], _shifts()[bits.shape[1]][edges])
    ends = pairwise(accumulate(map(_degree, range(checks)), initial=0))
    return np.array([np.bitwise_xor.reduce(met[first:last]) for first, last in ends])


@cache
def _shifts() -> dict[int, Indices]:
    """For each size, (checks, columns). Edges get their shifts one by one, for all sizes at once.

    Checks r and q that share the columns c and d make a cycle of length 4 if s_rc − s_qc ≡ s_rd − s_qd.
    """
    sizes = np.array(BLOCK_BYTES)[:, None]
    shifts = np.zeros((len(sizes), *_MEETS.shape), np.intp)
    # The core's parity columns are as `encode` solves them.
    placed = np.zeros_like(_MEETS)
    placed[:_CORE_CHECKS, _DATA_COLUMNS:] = _MEETS[:_CORE_CHECKS, _DATA_COLUMNS:]
    shifts[:, [0, 3], _DATA_COLUMNS] = 1
    for r, c in np.argwhere(_MEETS & ~placed).tolist():
        drawn = hashlib.shake_128(b"isaccd LDPC %d %d" % (r, c)).digest(2 * _SHIFTS_TRIED)
        tried = np.frombuffer(drawn, "<u2") % sizes
        q, d = np.nonzero(placed[:, [c]] & placed & placed[r])
        closing = (shifts[:, q, c] + shifts[:, r, d] - shifts[:, q, d]) % sizes
        cycles = (tried[:, :, None] == closing[:, None]).sum(axis=2)
        shifts[:, r, c] = tried[np.arange(len(sizes)), cycles.argmin(axis=1)]
        placed[r, c] = True
    return {size: shifts[index] for index, size in enumerate(BLOCK_BYTES)}


def _rotated(values: NDArray, rows: Indices, shifts: Indices) -> NDArray:
    """(len(rows), Z, blocks): each of these rows of the values, from its shift on and round its end."""
    twice = np.concatenate([values, values], axis=1)
    by_row, by_bit, by_block = twice.strides
    count, size, blocks = values.shape
    windows = np.ndarray(
        (count, size + 1, size, blocks), twice.dtype, twice, 0, (by_row, by_bit, by_bit, by_block)
    )
    return windows[rows, shifts]
