"""From blocks of bytes to one user's stream in one frame, and back."""

from collections.abc import Callable

import numpy as np

from ..arrays import Complex
from ..cipher import keystream
from ..ofdm.frame import FrameFormat
from . import ldpc
from .constellation import BITS, KEY_BYTES_PER_CHIP, Chips, information_in, to_llrs, to_symbols
from .equaliser import Equaliser
from .layout import BitLoading, layout_of

# No decoder succeeds on less information than a block has bits. This share allows for the estimate's error.
_HOPELESS = 0.85
_TINY = 1e-12


class Modem:
    """The chips of one user in the frame with this number. No number may be used twice with one key."""

    def __init__(self, frame: FrameFormat, key: bytes, number: int) -> None:
        self._layout = layout_of(frame)
        nonce, count = number.to_bytes(frame.number_bytes, "big"), self._layout.places.size
        self._chips = Chips.of(keystream(key, frame.label + b"chips", nonce, KEY_BYTES_PER_CHIP * count))
        self._plain = self._chips.plain()

    def modulate(self, loading: BitLoading, blocks: list[bytes]) -> Complex:
        """The grid s_k. All of it is CN(0, 1), also where it carries nothing."""
        layout = self._layout
        grid = self._plain.copy()
        known = layout.known(loading.header())
        grid[layout.places[: len(known)]] *= known
        places = layout.data_places(loading).ravel()
        bits = ldpc.encode(blocks, layout.code_bits(loading)).reshape(BITS[loading.order], -1)
        grid[places] = to_symbols(bits, self._chips.at(places))
        return grid.reshape(layout.places.shape)

    def demodulate(
        self, grid: Complex, equaliser: Equaliser, read: Callable[[bytes], ldpc.T | None]
    ) -> list[ldpc.T | None]:
        """What `read` makes of each block in use, or None. With no stream there are none.

        grid: with a power of 1 on each subcarrier, and in phase with antenna 1.
        """
        layout = self._layout
        steady, gains, noise, _ = equaliser.fit(grid, self.pilots(b""), np.arange(grid.shape[1]))
        matched = (steady * (gains / noise).conj().astype(np.complex64)).ravel() * self._plain.conj()
        if (loading := layout.read_header(matched[layout.places])) is None:
            return []
        # Once it has been read, the header is as good as pilots.
        fit = equaliser.fit(grid, self.pilots(loading.header()), layout.subcarriers(loading))

        places = layout.data_places(loading)[:, : loading.used].ravel()
        gains = (fit.gains + _TINY).astype(np.complex64)
        sinr = (np.abs(gains) ** 2 / fit.noise)[places % len(gains)]
        llrs = to_llrs((fit.grid / gains).ravel()[places], sinr, self._chips.at(places), loading.order)
        if information_in(llrs) < _HOPELESS * 8 * loading.block_bytes * loading.used:
            return []
        equaliser.remember(fit)
        return ldpc.decode(llrs.reshape(-1, loading.used), loading.block_bytes, read)

    def pilots(self, header: bytes) -> Complex:
        """The grid as far as it is known once this much of the header is, and 0 elsewhere."""
        known = self._layout.known(header)
        places = self._layout.places[: len(known)]
        pilots = np.zeros_like(self._plain)
        pilots[places] = self._plain[places] * known
        return pilots.reshape(self._layout.places.shape)
