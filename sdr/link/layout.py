"""Where a stream's pilots, header and data lie in the payload, and what its header says.

Each subcarrier visits its symbols in an order of which every beginning is spread evenly over the payload.
Slot j is the j-th of those on every subcarrier. The first slots are pilots, the next hold the header's first
byte, then come any further bytes, and the rest is data.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import Complex, Indices
from ..ofdm.frame import FrameFormat, to_qpsk
from .constellation import BITS
from .ldpc import BLOCK_BYTES, HIGHEST_RATE

# An acknowledgement has one bit for each.
MOST_BLOCKS = 64
# The first byte is the place in BLOCK_BYTES of a plain stream's block, or this plus the slots of each further
# byte. Those are that place, the order with the number of blocks, the blocks in use, and a bit per subband.
_LOADED = 128
_FIXED_BYTES = 3
# They need to serve only for reading the header, which then adds to them.
_SYMBOLS_FOR_A_PILOT = 32
_GOLDEN = (5**0.5 - 1) / 2
# The most slots that a byte of the header takes.
MOST_SLOTS = 32


@dataclass(frozen=True)
class BitLoading:
    """How one frame's stream is coded and modulated.

    rows: whether each subband carries data. None is a plain stream, whose header is one byte: a single
        block, in QPSK in every subband.
    slots: those of each further byte of the header. used: the blocks that are worth decoding.
    """

    block_bytes: int
    blocks: int = 1
    order: int = 0
    rows: tuple[bool, ...] | None = None
    slots: int = 0
    used: int = 1

    def header(self) -> bytes:
        size = BLOCK_BYTES.index(self.block_bytes)
        if self.rows is None:
            return bytes([size])
        fixed = _LOADED + self.slots, size, self.order * MOST_BLOCKS + self.blocks - 1, self.used
        return bytes(fixed) + np.packbits(self.rows).tobytes()


class Layout:
    """places: (slots, subcarriers), each one's place in the flattened grid."""

    def __init__(self, frame: FrameFormat) -> None:
        self.frame = frame
        symbols, subcarriers = frame.payload_symbols, frame.subcarriers
        self._pilot_slots = max(symbols // _SYMBOLS_FOR_A_PILOT, 2)
        # A longer payload works at a lower SINR. With 8 slots of 128, the first byte is read at −11 dB.
        self._first_byte_slots = min(round(math.sqrt(symbols / 2)), MOST_SLOTS)
        self.further_bytes = _FIXED_BYTES + math.ceil(frame.rows / 8)
        stride = next(n for n in range(round(_GOLDEN * symbols), symbols) if math.gcd(n, symbols) == 1)
        tones = np.arange(subcarriers)
        times = np.add.outer(stride * np.arange(symbols), tones * symbols // subcarriers) % symbols
        self.places: Indices = times * subcarriers + tones
        self._turns = np.frombuffer(hashlib.shake_128(frame.label + b"turns").digest(2 * symbols), "<u2")
        drawn = hashlib.shake_128(frame.label + b"header").digest(MOST_SLOTS * subcarriers * 256 // 4)
        # Each value of a byte has a word of pseudo-random QPSK, so any few subcarriers tell them apart.
        self._words = to_qpsk(drawn).reshape(MOST_SLOTS, subcarriers, 256)

    def header_slots(self, slots: int) -> int:
        """The slots before the data, if each further byte has so many."""
        return self._pilot_slots + self._first_byte_slots + self.further_bytes * slots

    def known(self, header: bytes) -> Complex:
        """(slots, subcarriers): what the chips of the pilots and of this much of a header are turned by."""
        words = [np.ones((self._pilot_slots, self.frame.subcarriers), np.complex64)]
        words += [self._words[: self._first_byte_slots, :, value] for value in header[:1]]
        words += [self._words[: header[0] - _LOADED, :, value] for value in header[1:]]
        return np.concatenate(words)

    def read_header(self, matched: Complex) -> BitLoading | None:
        """None if it cannot be right. matched: (slots, subcarriers), y·(g·chip)*/σ²."""
        (first,) = self._read(matched[self._pilot_slots : self.header_slots(0)], 1)
        if first < len(BLOCK_BYTES):
            loading = BitLoading(BLOCK_BYTES[first])
        elif 0 < (slots := first - _LOADED) <= MOST_SLOTS and self.header_slots(slots) < len(matched):
            further = matched[self.header_slots(0) : self.header_slots(slots)]
            size, shape, used, *in_use = self._read(further, self.further_bytes)
            order, last_block = divmod(shape, MOST_BLOCKS)
            if size >= len(BLOCK_BYTES) or not 0 < used <= last_block + 1:
                return None
            rows = np.unpackbits(np.array(in_use, np.uint8), count=self.frame.rows).astype(bool)
            loading = BitLoading(BLOCK_BYTES[size], last_block + 1, order, tuple(rows.tolist()), slots, used)
        else:
            return None
        return loading if self.holds(loading) else None

    def holds(self, loading: BitLoading) -> bool:
        return 8 * loading.block_bytes <= HIGHEST_RATE * self.code_bits(loading)

    def subcarriers(self, loading: BitLoading) -> Indices:
        """Those that carry data."""
        return np.flatnonzero(np.repeat(loading.rows or (True,) * self.frame.rows, self.frame.row_width))

    def code_bits(self, loading: BitLoading) -> int:
        """Of each block."""
        slots = len(self.places) - self.header_slots(loading.slots)
        return slots * len(self.subcarriers(loading)) // loading.blocks * BITS[loading.order]

    def data_places(self, loading: BitLoading) -> Indices:
        """(symbols of a block, blocks). Each slot begins at a pseudo-random one of the subcarriers, so that
        the repeats of a bit do not all fall on a weak one.
        """
        tones = self.subcarriers(loading)
        slots = np.arange(self.header_slots(loading.slots), len(self.places))[:, None]
        places = self.places[slots, tones[(np.arange(len(tones)) + self._turns[slots]) % len(tones)]]
        each = places.size // loading.blocks
        return places.ravel()[: each * loading.blocks].reshape(loading.blocks, each).T

    def _read(self, matched: Complex, count: int) -> bytes:
        """So many bytes, by maximum likelihood: each is the word w with the largest Re Σ matched*·w."""
        words = self._words[: len(matched) // count].reshape(-1, 256)
        return bytes((matched.reshape(count, -1).conj() @ words).real.argmax(axis=1).tolist())


layout_of = cache(Layout)
