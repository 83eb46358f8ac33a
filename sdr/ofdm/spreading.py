"""A user's stream: QPSK symbols, each spread over many chips that only the user's key predicts.

The chips are Gaussian, and so is their product with a symbol. So to a warden the stream is the
CN(0, 1) noise that the certificate assumes, whatever the data.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complex
from ..noise import keyed_noise
from .frame import FORMAT, QPSK_SYMBOLS_PER_BYTE, FrameFormat, from_qpsk, to_qpsk


class Spreading:
    """The chips of one user in the frame with this number. No number may be used twice with one key."""

    def __init__(self, frame: FrameFormat, key: bytes, number: int) -> None:
        seed = FORMAT + b"chips" + number.to_bytes(8, "big") + key
        self._chips = keyed_noise(seed, frame.payload_symbols, frame.subcarriers)
        self._symbol_count = QPSK_SYMBOLS_PER_BYTE * frame.packet_bytes
        # Along diagonals, so that every symbol meets every subcarrier.
        diagonals = np.add.outer(np.arange(frame.payload_symbols), np.arange(frame.subcarriers))
        self._symbol_of_chip: NDArray[np.intp] = diagonals % self._symbol_count

    def spread(self, packet: bytes) -> Complex:
        """The grid s_k, of unit power."""
        return self._chips * to_qpsk(packet)[self._symbol_of_chip]

    def despread(self, grid: Complex) -> bytes:
        """The likeliest packet in a grid whose subcarriers are weighted and in phase."""
        matched = (grid * self._chips.conj()).ravel()
        which = self._symbol_of_chip.ravel()
        real = np.bincount(which, matched.real, self._symbol_count)
        imaginary = np.bincount(which, matched.imag, self._symbol_count)
        return from_qpsk(real + 1j * imaginary)
