"""A receiver with one antenna and a clock of its own: it finds frames and measures its channel in them."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complex, Real
from ..noise import phasors
from .frame import PREAMBLE_PERIODS, FrameFormat, mean_and_variance
from .spreading import Spreading

# How alike three successive periods must be. A preamble reaches this from an SNR of 5 dB.
_PREAMBLE_LIKENESS = 0.75
# By this factor a preamble's energy must exceed that of the time before it.
_PREAMBLE_RISE = 2.0
# The preamble's periods place the start to within this many of them, and the pilots to the sample.
_SEARCH_PERIODS = 2
# Each step weights the subcarriers by what the decisions so far say of their gains.
_REFINEMENTS = 2
# Before any decision, a stream's share of a subcarrier's power is known to about 1/√(payload_symbols).
# A share under so many times that may be chance, and is taken to be faint.
_CLEAR_SHARE = 3.0
_FAINT_SHARE = 0.01
# The estimate is too rough to tell larger shares apart.
_LARGEST_SHARE = 0.9
# No subcarrier is trusted beyond an SINR of 30 dB.
_LEAST_INTERFERENCE = 1e-3
_TINY = np.finfo(np.float32).tiny


@dataclass(frozen=True, eq=False)
class Reception:
    """One frame as received.

    channel: (subcarriers, Nt), for pilots of unit power. noise: the variance of one of its entries.
    payload: the grid. offset_hz: the carrier's offset, which has been removed. peak: the largest I or Q.
    """

    frame: FrameFormat
    number: int
    channel: Complex
    noise: float
    payload: Complex
    offset_hz: float
    peak: float

    def levelled(self) -> Complex:
        """The payload with a power of 1 on each subcarrier, and in phase with the pilot of antenna 1."""
        level = np.sqrt(np.mean(np.abs(self.payload) ** 2, axis=0)) + _TINY
        return self.payload * (np.exp(-1j * np.angle(self.channel[:, 0])) / level).astype(np.complex64)

    def packet(self, key: bytes) -> bytes:
        """Version 1: the likeliest packet of this key's stream. Its check tells whether there was one.

        The stream may be faint on every subcarrier, or strong on a few and absent from the rest, and the user
        does not know the plan. So it estimates each subcarrier's gain g and interference σ², and weights it
        by g*/σ², which is maximum-ratio combining.
        """
        spreading = Spreading(self.frame, key, self.number)
        in_phase = self.levelled()

        # At a power of 1, a stream with the share ρ has g = √ρ and σ² = 1 − ρ.
        shares = spreading.shares(in_phase)
        is_clear = shares > _CLEAR_SHARE / np.sqrt(len(in_phase))
        shares = np.where(is_clear, np.minimum(shares, _LARGEST_SHARE), _FAINT_SHARE)
        packet = spreading.despread(in_phase * (np.sqrt(shares) / (1 - shares)))
        for _ in range(_REFINEMENTS):
            gains, rest, _ = _fit(in_phase, spreading.spread(packet))
            # Halfway to equal gains, since each is itself noisy.
            weights = (gains + gains.mean()).conj() / np.maximum(rest / len(in_phase), _LEAST_INTERFERENCE)
            packet = spreading.despread(in_phase * weights)
        return packet

    def sinr(self, sent: Complex) -> Real:
        """(subcarriers,): the SINR of a stream whose grid is known. It has no bias.

        With n symbols s and the fit y = g·s + r, the mean of |g|²·(n − 2)/Σ|r|² is SINR + 1/Σ|s|².
        """
        gains, rest, energy = _fit(self.payload, sent)
        return np.abs(gains) ** 2 * (len(self.payload) - 2) / (rest + _TINY) - 1 / energy


def _fit(received: Complex, sent: Complex) -> tuple[Complex, Real, Real]:
    """y = g·s + r by least squares on each subcarrier: g, Σ|r|² and Σ|s|²."""
    energy = np.sum(np.abs(sent) ** 2, axis=0)
    gains = np.sum(received * sent.conj(), axis=0) / energy
    return gains, np.sum(np.abs(received - gains * sent) ** 2, axis=0), energy


class FrameReceiver:
    """Takes samples in pieces of any size, and returns the frames in them."""

    def __init__(self, frame: FrameFormat) -> None:
        self.frame = frame = replace(frame, pad_us=0.0)  # to a receiver the padding is only more silence
        self._margin = _SEARCH_PERIODS * frame.fft_size
        self._kept: Complex = np.zeros(self._margin, np.complex64)
        first_block = frame.training[:, frame.pilots_start : frame.pilots_start + frame.block_samples]
        self._search_size = 1 << (frame.block_samples + 2 * self._margin).bit_length()
        self._templates = np.fft.fft(first_block, self._search_size).conj()

    def feed(self, samples: Complex) -> list[Reception]:
        """A frame is returned once two more periods of samples have followed it."""
        frame = self.frame
        margin = self._margin
        stream = np.concatenate([self._kept, samples])
        receptions = []
        done = max(len(stream) - PREAMBLE_PERIODS * frame.fft_size, margin)
        resume = 0
        for start in self._preambles(stream):
            if start < resume:
                continue
            if start + frame.samples + margin > len(stream):
                done = start
                break
            reception = self._receive(stream[start - margin : start + frame.samples + margin])
            if reception is not None:
                receptions.append(reception)
                resume = start + frame.samples - margin
                done = max(done, resume)
        self._kept = stream[done - margin :]
        return receptions

    def _preambles(self, stream: Complex) -> np.ndarray:
        """Where three periods are alike and follow a quieter one. Products of blocks keep up with the air."""
        size = self.frame.fft_size
        periods = stream[: len(stream) // size * size].reshape(-1, size)
        parts = periods.view(np.float32)
        # The sums take out a constant offset, which would look like a preamble.
        sums = periods @ np.ones(size, np.complex64)
        energy = np.einsum("ij,ij->i", parts, parts) - np.abs(sums) ** 2 / size
        products = (periods[1:, None] @ periods[:-1, :, None].conj())[:, 0, 0]
        products -= sums[1:] * sums[:-1].conj() / size
        alike = np.abs(products[1:] + products[:-1])
        at_most = energy[1:-1] + (energy[2:] + energy[:-2]) / 2
        periodic = (alike > _PREAMBLE_LIKENESS * at_most)[_SEARCH_PERIODS:]
        # A steady tone is periodic too, but does not begin.
        begins = energy[_SEARCH_PERIODS + 1 : -1] > _PREAMBLE_RISE * np.abs(energy[: len(periodic)])
        return size * (_SEARCH_PERIODS + np.flatnonzero(periodic & begins))

    def _receive(self, window: Complex) -> Reception | None:
        frame = self.frame
        peak = float(np.abs(window.view(np.float32)).max())
        window = window - window.mean()

        # The carrier's offset in radians a sample: roughly from the preamble, and then from the pilots.
        periods = window[self._margin : self._margin + 3 * frame.fft_size]
        turn = np.vdot(periods[: -frame.fft_size], periods[frame.fft_size :])
        offset = float(np.angle(turn)) / frame.fft_size
        training = _turned(window[: frame.header_start + 2 * self._margin], -offset)
        start = self._start(training)
        blocks = frame.block_estimates(training[start + frame.pilots_start : start + frame.header_start])
        phases = np.unwrap(np.angle(np.sum(blocks * blocks[0].conj(), axis=(1, 2))))
        offset += np.polyfit(np.arange(len(phases)), phases, 1)[0] / frame.block_samples
        samples = _turned(window[start : start + frame.samples], -offset)

        blocks = frame.block_estimates(samples[frame.pilots_start : frame.payload_start])
        channel, noise = mean_and_variance(blocks[: frame.pilot_blocks])
        number = frame.read_header(blocks[frame.pilot_blocks :], channel)
        if number is None:
            return None
        payload = frame.demodulate(samples[frame.payload_start :])
        offset_hz = float(offset * frame.sample_rate_hz / (2 * np.pi))
        return Reception(frame, number, channel, noise, payload, offset_hz, peak)

    def _start(self, window: Complex) -> int:
        """Where the strongest path begins: the peak of the correlation with every antenna's first pilots."""
        first = self.frame.pilots_start
        stretch = window[first : first + self.frame.block_samples + 2 * self._margin]
        correlations = np.fft.ifft(np.fft.fft(stretch, self._search_size) * self._templates)
        return int(np.sum(np.abs(correlations[:, : 2 * self._margin + 1]) ** 2, axis=0).argmax())


def _turned(samples: Complex, radians_per_sample: float) -> Complex:
    return samples * phasors(np.arange(len(samples), dtype=np.float32) * np.float32(radians_per_sample))
