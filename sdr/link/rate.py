"""Link adaptation: a loading for the SINRs of the plan, with a margin for what really arrives."""

import math
from bisect import bisect_right

import numpy as np

from ..arrays import Complex, Real
from ..precoding import Precoding
from .constellation import BITS, information
from .layout import MOST_BLOCKS, MOST_SLOTS, BitLoading, Layout
from .ldpc import BLOCK_BYTES, HIGHEST_RATE

# The share of the demapper's information that the code delivers. It also keeps the rate within the code's.
_EFFICIENCY = HIGHEST_RATE
# A subband with under this share of the best one's information costs the decoder more than it gives.
_WORTH_A_SUBBAND = 0.1
# A higher order takes longer to decode, and must carry so much more.
_WORTH_AN_ORDER = 1.03
# A byte of the header gets so much information, which makes it wrong about once in a thousand.
_BITS_FOR_A_BYTE = 28
# The margin falls by this after a lost frame, and by twice as much after each further one in a row.
_STEP_DOWN_DB = 0.3
# After the n-th good frame in a row it rises by n times this. So one frame in 20 is lost at the balance,
# and 10 dB are regained in 115 frames.
_STEP_UP_DB = 0.0015
_MARGINS_DB = -20.0, 2.0
_TINY = 1e-300


def planned_sinr(precoding: Precoding, user: int, channel: Complex, noise_w: float) -> Real:
    """(F,): |h·w_k|² over the other beams, the artificial noise and the noise. The channel h is (F, Nt)."""
    beams = np.abs(precoding.w @ channel[:, :, None])[:, :, 0] ** 2
    artificial_noise = np.sum(np.abs(channel[:, None] @ precoding.mask_root) ** 2, axis=(1, 2))
    others = np.delete(beams, user, axis=1).sum(axis=1)
    return beams[:, user] / np.maximum(others + artificial_noise + noise_w, _TINY)


def next_channel(newest: Complex, before: Complex, variance: float) -> Complex:
    """(F, Nt): h one frame on, if it keeps changing as it has. Beams go stale far sooner than gains do.

    Each row of a report has a phase of its own. The change counts as far as it exceeds the noise of two
    reports, whose entries have this variance.
    """
    turn = np.exp(1j * np.angle(np.sum(newest * before.conj(), axis=1, keepdims=True)))
    change = newest - before * turn
    ahead = newest + change * max(1 - 2 * variance / (np.mean(np.abs(change) ** 2) + _TINY), 0)
    sizes, sizes_ahead = (np.linalg.norm(each, axis=1, keepdims=True) for each in (newest, ahead))
    return ahead * sizes / (sizes_ahead + _TINY)


def choose_loading(layout: Layout, sinr: Real) -> BitLoading:
    """The one that carries most at these SINRs of the subbands, or the smallest if none would arrive."""
    frame = layout.frame
    by_order = information(sinr) * frame.row_width
    in_a_slot = by_order[0].sum()
    plain_bytes = _EFFICIENCY * in_a_slot * (frame.payload_symbols - layout.header_slots(0)) / 8
    best = BitLoading(_block_within(plain_bytes))

    slots = math.ceil(_BITS_FOR_A_BYTE / max(in_a_slot, _BITS_FOR_A_BYTE / MOST_SLOTS))
    data_slots = frame.payload_symbols - layout.header_slots(slots)
    for order in range(len(BITS) if data_slots > 0 else 0):
        rows = by_order[order] >= _WORTH_A_SUBBAND * by_order[order].max()
        size = _EFFICIENCY * by_order[order][rows].sum() * data_slots / 8
        blocks = min(max(math.ceil(size / BLOCK_BYTES[-1]), 1), MOST_BLOCKS)
        block_bytes = _block_within(size / blocks)
        if blocks * block_bytes > _WORTH_AN_ORDER * best.blocks * best.block_bytes:
            loading = BitLoading(block_bytes, blocks, order, tuple(rows.tolist()), slots)
            best = loading if layout.holds(loading) else best
    return best


class Margin:
    """The outer loop. db: what is added to the planned SINRs, for all that the plan does not know of."""

    def __init__(self) -> None:
        self.db = 0.0
        self._step_db = _STEP_DOWN_DB
        self._good_frames = 0

    def learn(self, sent_at_db: float, lost_share: float) -> None:
        """From a frame that the user found. One that it missed says nothing about the rate."""
        if not lost_share:
            self._good_frames += 1
            self._step_db = _STEP_DOWN_DB
            self.db += _STEP_UP_DB * self._good_frames
        elif sent_at_db < self.db + _STEP_DOWN_DB / 2:  # or the margin has fallen since it was sent
            self._good_frames = 0
            self.db -= self._step_db * lost_share
            self._step_db = min(2 * self._step_db, -_MARGINS_DB[0]) if lost_share == 1 else _STEP_DOWN_DB
        self.db = min(max(self.db, _MARGINS_DB[0]), _MARGINS_DB[1])


def _block_within(size: float) -> int:
    return BLOCK_BYTES[max(bisect_right(BLOCK_BYTES, size) - 1, 0)]
