"""A quasi-cyclic LDPC code of any rate from 4/5 down to 1/7, and its sum-product decoder.

It is raptor-like: a core of high rate, and further checks that each add one parity bit. So every beginning of
a codeword is a codeword too. Each node of the base graph stands for Z bits, and a block holds Z bytes.
Arrays of bits have the axes (bit, block), since all blocks of a frame are coded at once.
"""

import hashlib
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..arrays import Bits, Indices, Real

# The columns in each check: 0 to 7 hold the data, and 8 to 11 the core's parity. Each check after the core's
# four has a parity column of its own besides, and was picked for the lowest threshold by EXIT analysis.
_CHECKS = (
    (0, 1, 2, 3, 4, 6, 7, 8, 9), (0, 1, 2, 3, 6, 7, 9, 10), (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11),
    (0, 5, 8, 11), (0, 1, 4, 5), (0, 1, 4, 5), (1, 2, 3), (0, 1, 4, 6), (0, 1, 5, 7), (0, 1, 9),
    (0, 2, 4, 5), (1, 3, 8), (0, 4, 5, 8), (0, 6, 8), (0, 4, 5, 7), (0, 1, 3), (1, 5, 9), (0, 2, 4),
    (0, 8, 9), (1, 5, 6), (0, 7, 8), (4, 5, 9), (0, 3, 8), (0, 2, 5), (0, 4, 6), (1, 7), (0, 5, 10),
    (0, 4, 8), (5, 8, 9), (1, 2), (0, 10), (2, 4, 5), (3, 4, 5), (1, 6), (4, 5, 10), (0, 3), (4, 5, 7),
    (3, 5, 8), (4, 8, 9), (0, 6), (4, 5, 7), (4, 5, 10), (1, 9), (3, 5, 8), (1, 2), (0, 7), (4, 8, 10),
    (5, 6, 8), (4, 5, 8), (4, 10),
)  # fmt: skip
_DATA_COLUMNS = 8
_CORE_CHECKS = 4
_COLUMNS = _DATA_COLUMNS + _CORE_CHECKS
# The first columns are in so many checks that the code is better if they are not sent.
_PUNCTURED = 2
HIGHEST_RATE = _DATA_COLUMNS / (_COLUMNS - _PUNCTURED)
# The sizes Z, in steps of 3.5%.
BLOCK_BYTES = tuple(sorted({round(12 * 2 ** (step / 20)) for step in range(128)}))
# Of so many pseudo-random shifts, an edge gets the first that closes the fewest cycles of length 4.
_SHIFTS_TRIED = 32
# Near the threshold of a low rate, half as many would cost 0.2 dB.
_ITERATIONS = 60
# tanh(L/2) is kept between these in size, so that it can be divided by and artanh stays finite.
_LEAST_BELIEF = np.float32(1e-12)
_MOST_BELIEF = np.float32(1 - 2e-7)


def encode(blocks: list[bytes], length: int) -> Bits:
    """(length, blocks): the codewords of blocks of one size. Beyond the lowest rate, they repeat."""
    size, count = len(blocks[0]), len(blocks)
    graph = _graph(size, _checks_within(length, size))
    columns = np.zeros((_COLUMNS, size, count), np.uint8)
    data = np.unpackbits(np.frombuffer(b"".join(blocks), np.uint8)).reshape(count, _DATA_COLUMNS, size)
    columns[:_DATA_COLUMNS] = data.transpose(1, 2, 0)

    # Columns 9 to 11 cancel in the sum of the core's checks, and column 8 is left with no shift.
    sums = graph.parities(columns, _CORE_CHECKS)
    columns[8] = np.bitwise_xor.reduce(sums)
    shifted = np.roll(columns[8], -1, axis=0)
    columns[9] = sums[0] ^ shifted
    columns[10] = sums[1] ^ columns[9]
    columns[11] = sums[3] ^ shifted

    further = graph.parities(columns, graph.checks)[_CORE_CHECKS:]
    return np.resize(np.concatenate([columns[_PUNCTURED:], further]), (length, count))


def decode(llrs: Real, size: int, is_sound: Callable[[bytes], bool]) -> list[bytes | None]:
    """Each block, or None. llrs: (length, blocks), ln(P(0)/P(1)). is_sound: the test of a block's checksum.

    Messages are halves of LLRs. A check tells each of its bits artanh(Π tanh(what the others told it)).
    """
    length, count = llrs.shape
    graph = _graph(size, _checks_within(length, size))
    sent_bits = (_DATA_COLUMNS + graph.checks - _PUNCTURED) * size
    rounds = np.pad(llrs, ((0, -length % sent_bits), (0, 0))).reshape(-1, sent_bits * count)
    heard = np.pad(rounds.sum(axis=0, dtype=np.float32) / 2, (_PUNCTURED * size * count, 0))
    heard = heard.reshape(-1, size, count)
    # A parity bit of its own is in no other check, so what it tells that check never changes.
    own = np.concatenate([np.ones_like(heard[:_CORE_CHECKS]), np.tanh(heard[_COLUMNS:])]) * _MOST_BELIEF
    own, heard = own[graph.order], heard[:_COLUMNS]

    blocks: list[bytes | None] = [None] * count
    open_blocks = np.arange(count)
    told = np.zeros((len(graph.columns), size, count), np.float32)
    totals = heard
    for iteration in range(_ITERATIONS):
        beliefs = np.tanh(_rotated(totals, graph.columns, graph.shifts) - told)
        beliefs += np.copysign(_LEAST_BELIEF, beliefs)
        for checks, edges, degree in graph.groups:
            group = beliefs[edges].reshape(-1, degree, *beliefs.shape[1:])
            np.divide((group.prod(axis=1) * own[checks])[:, None], group, out=group)
        told = np.arctanh(beliefs.clip(-_MOST_BELIEF, _MOST_BELIEF, out=beliefs), out=beliefs)
        back = _rotated(told, np.arange(len(told)), -graph.shifts % size)
        totals = heard + (graph.incidence @ back.reshape(len(back), -1)).reshape(heard.shape)
        if iteration % 2 == 0:
            continue

        bits = (totals < 0).view(np.uint8)
        for index in np.flatnonzero(~graph.parities(bits, _CORE_CHECKS).any(axis=(0, 1))):
            block = np.packbits(bits[:_DATA_COLUMNS, :, index]).tobytes()
            blocks[open_blocks[index]] = block if is_sound(block) else None
        still_open = np.array([blocks[index] is None for index in open_blocks])
        if not still_open.any():
            break
        if not still_open.all():
            open_blocks = open_blocks[still_open]
            own, heard, told, totals = (x.compress(still_open, axis=2) for x in (own, heard, told, totals))
    return blocks


class _Graph(NamedTuple):
    """The first `checks` of the base graph for one size, in the `order` of their degrees.

    columns, shifts: of each edge. Bit i of a check meets bit i + shift of the column, modulo Z.
    groups: the checks and the edges of each degree. incidence: (columns, edges), 1 where they meet.
    """

    size: int
    checks: int
    order: Indices
    columns: Indices
    shifts: Indices
    groups: list[tuple[slice, slice, int]]
    incidence: Real

    def parities(self, bits: Bits, checks: int) -> Bits:
        """(checks, Z, blocks): the sum modulo 2 of what each of the first checks has of these columns."""
        edges = np.nonzero(_MEETS[:checks])
        met = _rotated(bits, edges[1], _shifts()[self.size][edges])
        ends = np.cumsum(_MEETS[:checks].sum(axis=1)).tolist()
        return np.array([np.bitwise_xor.reduce(met[a:b]) for a, b in zip([0, *ends], ends, strict=False)])


_MEETS = np.array([[column in check for column in range(_COLUMNS)] for check in _CHECKS])


def _checks_within(length: int, size: int) -> int:
    columns = -(-length // size) + _PUNCTURED
    return min(max(columns - _DATA_COLUMNS, _CORE_CHECKS), len(_CHECKS))


@lru_cache(maxsize=256)
def _graph(size: int, checks: int) -> _Graph:
    degrees = _MEETS[:checks].sum(axis=1)
    order = np.argsort(degrees, kind="stable")
    rows, columns = np.nonzero(_MEETS[order])
    groups, check, edge = [], 0, 0
    for degree, alike in groupby(degrees[order].tolist()):
        count = len(list(alike))
        groups.append((slice(check, check + count), slice(edge, edge + count * degree), degree))
        check, edge = check + count, edge + count * degree
    incidence = np.equal.outer(np.arange(_COLUMNS), columns).astype(np.float32)
    return _Graph(size, checks, order, columns, _shifts()[size][order[rows], columns], groups, incidence)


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
    return dict(zip(BLOCK_BYTES, shifts, strict=True))


def _rotated(values: NDArray, rows: Indices, shifts: Indices) -> NDArray:
    """(len(rows), Z, blocks): each of these rows of the values, from its shift on and round its end."""
    _, size, count = values.shape
    twice = np.concatenate([values, values], axis=1).reshape(len(values), -1)
    return sliding_window_view(twice, size * count, axis=1)[rows, shifts * count].reshape(-1, size, count)
