"""A user's stream in version 1: QPSK symbols, each spread over many chips that only the user's key predicts.

The chips are Gaussian, and so is their product with a symbol of size 1. So to a warden the stream is the
CN(0, 1) noise that the certificate assumes, whatever the data.
"""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complex, Real
from ..noise import keyed_noise
from .frame import QPSK_SYMBOLS_PER_BYTE, FrameFormat, from_qpsk, to_qpsk


class Spreading:
    """The chips of one user in the frame with this number. No number may be used twice with one key.

    Down a subcarrier, successive chips carry successive symbols of the packet, round and round.
    """

    def __init__(self, frame: FrameFormat, key: bytes, number: int) -> None:
        seed = frame.label + b"chips" + number.to_bytes(frame.number_bytes, "big") + key
        self._chips = keyed_noise(seed, frame.payload_symbols, frame.subcarriers)
        self._symbol_count = QPSK_SYMBOLS_PER_BYTE * frame.packet_bytes
        places = np.add.outer(np.arange(frame.payload_symbols), np.arange(frame.subcarriers))
        self._symbol_of_chip: NDArray[np.intp] = places % self._symbol_count

    def spread(self, packet: bytes) -> Complex:
        """The grid s_k, of unit power."""
        return self._chips * to_qpsk(packet)[self._symbol_of_chip]

    def despread(self, grid: Complex) -> bytes:
        """The likeliest packet in a grid whose subcarriers are weighted and in phase."""
        matched = grid * self._chips.conj()
        return from_qpsk((self._by_symbol(matched.real) + 1j * self._by_symbol(matched.imag)).sum(axis=0))

    def shares(self, grid: Complex) -> Real:
        """(subcarriers,): this stream's share ρ of the power, in a grid whose subcarriers have a power of 1.

        It needs no knowledge of the packet. For the chips c of symbol j, let m_j = Σ y·c* and E_j = Σ|c|².
        With n chips in all, Σ_j |m_j|² − Σ_j E_j then has the mean ρ·(Σ_j E_j² − (Σ_j E_j)²/n) / (Σ_j E_j/n).
        """
        matched = grid * self._chips.conj()
        despread = np.sum(self._by_symbol(matched.real) ** 2 + self._by_symbol(matched.imag) ** 2, axis=1)
        energies = self._by_symbol(np.abs(self._chips) ** 2)
        total = energies.sum(axis=1)
        chip_power = total / len(grid)
        if_alone = np.sum(energies**2, axis=1) / chip_power - total
        return np.divide(despread - total, if_alone, out=np.zeros_like(total), where=if_alone > 0)

    def _by_symbol(self, values: Real) -> Real:
        """(subcarriers, symbols of the packet): the sums of a grid over each symbol's chips."""
        subcarriers = values.shape[1]
        cells = self._symbol_of_chip + self._symbol_count * np.arange(subcarriers)
        sums = np.bincount(cells.ravel(), values.ravel(), subcarriers * self._symbol_count)
        return np.asarray(sums, np.float64).reshape(subcarriers, self._symbol_count)
