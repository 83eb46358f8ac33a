"""The frame: padding, preamble, pilots, header and payload. All but the payload is public.

A grid has the axes (…, OFDM symbol, subcarrier), lowest frequency first. Each value is scaled as if it
filled the band, as a plan's subbands are: the mean of |value|² is the power of the samples.
"""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from ..arrays import Complex, Real
from ..cipher import NONCE_BYTES
from ..noise import keyed_noise

PREAMBLE_PERIODS = 4
QPSK_SYMBOLS_PER_BYTE = 4
# The header is the frame's number and its CRC-32. For each version: the number's bytes, and the blocks.
_HEADERS = {1: (8, 1), 2: (NONCE_BYTES, 2)}
_CHECK_BYTES = 4
# So many hold either header.
_MIN_SUBCARRIERS = 48
# A packet has an index, a check of two bytes, and at least one byte of the message.
_SMALLEST_PACKET = 4
_LONGEST_PAD_US = 1000
# Version 2: so many hold the pilots, the header and the smallest block.
_MIN_LINK_SYMBOLS = 16


@dataclass(frozen=True)
class FrameFormat:
    """What the radio and its receivers must agree on. docs/sdr.md describes each field."""

    sample_rate_hz: float = 20e6
    tx_antennas: int = 6
    fft_size: int = 64
    subcarriers: int = 48
    cyclic_prefix: int = 32
    rows: int = 48
    pilot_blocks: int = 8
    payload_symbols: int = 128
    chips_per_bit: int = 96
    version: int = 1
    pad_us: float = 25.0

    def __post_init__(self) -> None:
        if self.version not in _HEADERS:
            raise InputError(f"version = {self.version} is not allowed: expected 1 or 2")
        if not 0 <= self.pad_us <= _LONGEST_PAD_US:
            raise InputError(f"pad_us = {self.pad_us:g} must be from 0 to {_LONGEST_PAD_US}")
        for name, value in vars(self).items():
            if name != "pad_us" and not value > 0:
                raise InputError(f"{name} = {value} is not allowed: expected a number above 0")
        if self.subcarriers % 2 or not _MIN_SUBCARRIERS <= self.subcarriers < self.fft_size:
            raise InputError(
                f"subcarriers = {self.subcarriers} must be even, at least {_MIN_SUBCARRIERS}, "
                f"and under fft_size = {self.fft_size}"
            )
        if self.subcarriers % self.rows or self.row_width % 2 == 0:
            raise InputError(
                f"rows = {self.rows} must divide subcarriers = {self.subcarriers} into an odd number each, "
                "so that each subband has a middle"
            )
        if not 4 <= self.cyclic_prefix <= self.fft_size:
            raise InputError(f"cyclic_prefix = {self.cyclic_prefix} must be from 4 to fft_size")
        if self.pilot_blocks < 2:
            raise InputError("pilot_blocks must be at least 2: their scatter is the measure of the noise")
        if self.encrypted and self.payload_symbols < _MIN_LINK_SYMBOLS:
            raise InputError(
                f"version 2 needs room for its link: raise payload_symbols to {_MIN_LINK_SYMBOLS}"
            )
        if not self.encrypted and self.packet_bytes < _SMALLEST_PACKET:
            raise InputError(
                f"a frame carries {self.packet_bytes} bytes and needs {_SMALLEST_PACKET}: "
                "raise payload_symbols or lower chips_per_bit"
            )

    @property
    def encrypted(self) -> bool:
        """Whether the chips come from a cipher and the reports are sealed, as embedded streams need."""
        return self.version >= 2

    @property
    def label(self) -> bytes:
        """It goes into every sequence of the frame, so that two versions never take each other's frames."""
        return b"isaccd OFDM frame %d" % self.version

    @property
    def number_bytes(self) -> int:
        return _HEADERS[self.version][0]

    @property
    def header_blocks(self) -> int:
        return _HEADERS[self.version][1]

    @property
    def bandwidth_hz(self) -> float:
        """The band that the subcarriers fill: the daemon's `bandwidth_hz`."""
        return self.sample_rate_hz * self.subcarriers / self.fft_size

    @property
    def row_width(self) -> int:
        return self.subcarriers // self.rows

    @property
    def row_middles(self) -> slice:
        return slice(self.row_width // 2, None, self.row_width)

    @property
    def packet_bytes(self) -> int:
        """What one frame of version 1 carries to each user."""
        return self.payload_symbols * self.subcarriers // self.chips_per_bit // 8

    @property
    def symbol_samples(self) -> int:
        return self.fft_size + self.cyclic_prefix

    @property
    def early_samples(self) -> int:
        """How far a path may come before the nominal start. It may come the rest of the prefix after it."""
        return self.cyclic_prefix // 4

    @property
    def metres_per_sample(self) -> float:
        """Of range, which is half the round trip."""
        return SPEED_OF_LIGHT_M_S / 2 / self.sample_rate_hz

    @property
    def range_cell_m(self) -> float:
        """The radar's resolution, c/(2·bandwidth)."""
        return SPEED_OF_LIGHT_M_S / 2 / self.bandwidth_hz

    @property
    def pad_samples(self) -> int:
        """The zeros before the preamble, during which a transmitter comes on and settles."""
        return round(self.pad_us * self.sample_rate_hz / 1e6)

    @property
    def pilots_start(self) -> int:
        return self.pad_samples + PREAMBLE_PERIODS * self.fft_size

    @property
    def block_samples(self) -> int:
        """A block has one OFDM symbol for each antenna. The header's blocks follow those of the pilots."""
        return self.tx_antennas * self.symbol_samples

    @property
    def header_start(self) -> int:
        return self.pilots_start + self.pilot_blocks * self.block_samples

    @property
    def payload_start(self) -> int:
        return self.header_start + self.header_blocks * self.block_samples

    @property
    def samples(self) -> int:
        return self.payload_start + self.payload_symbols * self.symbol_samples

    @property
    def payload_s(self) -> float:
        return (self.samples - self.payload_start) / self.sample_rate_hz

    @cached_property
    def bins(self) -> NDArray[np.intp]:
        """The subcarriers' signed numbers. The one at the carrier is left to the oscillator's leakage."""
        half = self.subcarriers // 2
        return np.concatenate([np.arange(-half, 0), np.arange(1, half + 1)])

    @property
    def offsets_hz(self) -> Real:
        return self.bins * (self.sample_rate_hz / self.fft_size)

    def modulate(self, grid: Complex) -> Complex:
        """(…, samples): the OFDM symbols of a grid, each with its cyclic prefix."""
        spectrum = np.zeros((*grid.shape[:-1], self.fft_size), np.complex64)
        half, scale = self.subcarriers // 2, np.float32((self.fft_size / self.subcarriers) ** 0.5)
        np.multiply(grid[..., :half], scale, out=spectrum[..., -half:])
        np.multiply(grid[..., half:], scale, out=spectrum[..., 1 : half + 1])
        # With no scaling of its own, numpy's transform would take double precision and several times as long.
        symbols = np.fft.ifft(spectrum, norm="ortho").astype(np.complex64, copy=False)
        extended = np.concatenate([symbols[..., -self.cyclic_prefix :], symbols], axis=-1)
        return extended.reshape(*grid.shape[:-2], -1)

    def demodulate(self, samples: Complex) -> Complex:
        """The grid of samples (…, a whole number of symbols) that begin with a cyclic prefix."""
        symbols = samples.reshape(*samples.shape[:-1], -1, self.symbol_samples)
        first = self.cyclic_prefix - self.early_samples
        spectrum = np.fft.fft(symbols[..., first : first + self.fft_size], norm="forward")
        undo_early = np.exp(2j * np.pi * self.bins * self.early_samples / self.fft_size)
        return spectrum[..., self.bins] * (undo_early * self.subcarriers**0.5).astype(np.complex64)

    @cached_property
    def training(self) -> Complex:
        """(Nt, header_start): the padding, and the preamble and the pilots with a total power of 1."""
        period = self.modulate(self._sequence(b"preamble", 1))[:, self.cyclic_prefix :]
        pilots = self._blocks(self._scrambling[:, : self.pilot_blocks])
        padding = np.zeros((self.tx_antennas, self.pad_samples), np.complex64)
        return np.hstack([padding, np.tile(period, PREAMBLE_PERIODS), pilots])

    def header(self, number: int) -> Complex:
        """(Nt, samples): further blocks of pilots, whose subcarriers carry the number in QPSK."""
        symbols = to_qpsk(_with_check(number.to_bytes(self.number_bytes, "big")))
        repeated = np.resize(symbols, (self.header_blocks, self.subcarriers))
        return self._blocks(self._scrambling[:, self.pilot_blocks :] * repeated)

    def read_header(self, header: Complex, channel: Complex) -> int | None:
        """The frame's number, or None.

        header: (header_blocks, subcarriers, Nt), from `block_estimates`. channel: the mean of the pilots'.
        """
        combined = np.sum(header * channel.conj(), axis=-1).ravel()
        symbols = QPSK_SYMBOLS_PER_BYTE * (self.number_bytes + _CHECK_BYTES)
        padded = np.pad(combined, (0, -len(combined) % symbols))
        content = from_qpsk(padded.reshape(-1, symbols).sum(axis=0))
        number = content[: self.number_bytes]
        return int.from_bytes(number, "big") if content == _with_check(number) else None

    def block_estimates(self, samples: Complex) -> Complex:
        """(blocks, subcarriers, …, Nt): the channel in each block of samples that begin at `pilots_start`.

        In symbol s of a block, antenna n sends its pilot times exp(j2π·n·s/Nt), so a DFT over s parts them.
        """
        grid = self.demodulate(samples)
        blocks = grid.reshape(*grid.shape[:-2], -1, self.tx_antennas, self.subcarriers)
        parted = np.fft.fft(blocks, axis=-2, norm="forward")
        estimates = parted / self._scrambling[:, : blocks.shape[-3]].transpose(1, 0, 2)
        return np.moveaxis(estimates, (-3, -1), (0, 1))

    @cached_property
    def _scrambling(self) -> Complex:
        """(Nt, blocks, subcarriers). No two blocks are alike, so distortion shows as scatter."""
        return self._sequence(b"pilots", self.pilot_blocks + self.header_blocks)

    def _sequence(self, name: bytes, length: int) -> Complex:
        noise = keyed_noise(self.label + name, self.tx_antennas, length, self.subcarriers)
        return noise / np.abs(noise) * np.float32(self.tx_antennas**-0.5)

    def _blocks(self, pilots: Complex) -> Complex:
        antennas = np.arange(self.tx_antennas)
        cover = np.exp(2j * np.pi * np.outer(antennas, antennas) / self.tx_antennas)
        grid = pilots[:, :, None, :] * cover[:, None, :, None]
        return self.modulate(grid.reshape(self.tx_antennas, -1, self.subcarriers))


def mean_and_variance(estimates: Complex) -> tuple[Complex, float]:
    """The mean over the first axis, and the variance of one of its entries, from the scatter."""
    variance = float(np.var(estimates, axis=0, ddof=1).mean()) / len(estimates)
    return estimates.mean(axis=0, dtype=np.complex128), variance


def _with_check(content: bytes) -> bytes:
    return content + zlib.crc32(content).to_bytes(_CHECK_BYTES, "big")


def to_qpsk(content: bytes) -> Complex:
    """Symbols of power 1, four for each byte. A bit of 0 is +1/√2, first in I and then in Q."""
    signs = 1 - 2 * np.unpackbits(np.frombuffer(content, np.uint8)).astype(np.float32)
    return (signs * np.float32(0.5**0.5)).view(np.complex64)


def from_qpsk(symbols: Complex) -> bytes:
    """The inverse of `to_qpsk`, by hard decisions."""
    return np.packbits(np.column_stack([symbols.real, symbols.imag]) < 0).tobytes()
