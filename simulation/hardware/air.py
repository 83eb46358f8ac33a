"""From the radio's converters to everyone else's: chains, stack, paths, oscillators and noise."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...model import Pattern
from ...model.scenes import complex_normal
from ...sdr.arrays import Complex, Real
from ...sdr.noise import phasors
from ...sdr.ofdm.front_end import amplitude
from ..channel.listeners import listeners_channels
from ..channel.room import scattering_gain
from ..channel.world import World, channels_of
from .transceiver import Chains, Hardware, burst_start, mirrored, oscillator, quantised

__all__ = ["Air", "Hardware", "Heard"]

# Impulse responses have this many taps, of which the first few come before the nominal start.
_TAPS = 128
_PRECURSORS = 24
LONGEST_DELAY_SAMPLES = _TAPS - 2 * _PRECURSORS
# The converters' filters are flat up to this share of the sample rate, and closed at a half.
_PASSBAND = 0.38
# A user gets up to this many samples before each frame, and this many after it.
_USER_PADDING = 256
_CHAIN_GAIN_ERROR_DB = 1.0
# Within a burst the channels are interpolated between moments at which an echo has turned by about this.
# Under half of it they stand still.
_TURN_RAD = 0.4
# Samples are filtered in blocks, by transforms of this size.
_BLOCK = 512


class Heard(NamedTuple):
    """What one burst becomes.

    radar: (Nr, listen). users: one stream each, which begins at a random time. Both have a full scale of 1.
    wardens: (Q, samples) in √W, from ideal receivers that know when the frame begins.
    listeners: the same for each stronger warden's antennas, by its name.
    """

    radar: Complex
    users: list[Complex]
    wardens: Complex
    listeners: dict[str, Complex]


class TrueChannels(NamedTuple):
    """The truth between the converters, on F frequencies.

    outward: (F, K + Q + bystanders, Nt), to everyone. inward: (F, Q + bystanders, Nr), back from those who
    give an echo, with their cross-sections. An echo is the outer product of the two.
    """

    outward: Complex
    inward: Complex

    @property
    def echoes(self) -> Complex:
        """(F, Q + bystanders, Nr, Nt)."""
        lit = self.outward[:, self.outward.shape[1] - self.inward.shape[1] :]
        return self.inward[..., None] * lit[..., None, :]


class _Spectra(NamedTuple):
    """The frequency responses (bins, receiving antennas, Nt) to the people, the radar and the listeners."""

    outward: Complex
    echo: Complex
    listeners: dict[str, Complex]


class Air:
    """Carries bursts to the radar, the users and the wardens. Set `world` to move people.

    cross_sections_m2: the radar cross-section of each warden, and then of each bystander.
    listeners: set it to carry bursts to the stronger wardens as well.
    reference_receivers: set it if each warden has one. Their samples then follow the users'.
    """

    def __init__(self, world: World, cross_sections_m2: Real, hardware: Hardware, seed: int = 0) -> None:
        self.world = world
        self.hardware = hardware
        self.listeners = self.reference_receivers = False
        self._rng = np.random.default_rng([seed, 3])
        self._flaws_rng = np.random.default_rng([seed, 4])
        geometry = world.geometry
        self._scattering = scattering_gain(geometry, np.asarray(cross_sections_m2, np.float64))
        antennas = geometry.rx_antennas, geometry.tx_antennas
        self._leak = self._noise(*antennas)
        self._leak_by_atom = complex_normal(self._flaws_rng, *antennas, geometry.atom_count)
        clocks = np.append(
            self._rng.uniform(-1, 1, world.users), self._flaws_rng.uniform(-1, 1, world.wardens)
        )
        self._clock_errors = clocks * hardware.offset_ppm / 1e6
        self._user_images = self._images(len(world.links))
        self.retune()

    def retune(self) -> None:
        """Give every chain a new gain, a new phase and a new delay, as tuning an SDR does."""
        geometry, hardware = self.world.geometry, self.hardware

        def chains(count: int, dead: tuple[int, ...]) -> Chains:
            gains_db = self._rng.uniform(-_CHAIN_GAIN_ERROR_DB, 0, count)
            gains = np.exp(2j * np.pi * self._rng.random(count)) * 10 ** (gains_db / 20)
            skews = hardware.skew_samples * self._flaws_rng.uniform(-1, 1, count)
            alive = ~np.isin(np.arange(1, count + 1), dead)
            return Chains(np.where(alive, gains, 0), skews, self._images(count))

        self._tx = chains(geometry.tx_antennas, hardware.dead_tx)
        self._rx = chains(geometry.rx_antennas, hardware.dead_rx)
        self._cached: tuple[tuple[object, ...], _Spectra] | None = None
        self._still: tuple[tuple[object, ...], Complex] | None = None

    def tx_responses(self, offsets_hz: Real) -> Complex:
        """The truth, (F, Nt): each transmit chain's gain."""
        return self._tx.responses(offsets_hz, self.hardware)

    def true_channels(self, pattern: Pattern, at: float, offsets_hz: Real) -> TrueChannels:
        world, offsets_hz = self.world, np.asarray(offsets_hz, np.float64)
        per_atom = channels_of((*world.links, *world.bystanders), world.geometry, at, offsets_hz)
        outward = per_atom @ pattern.G * self.tx_responses(offsets_hz)[:, None]
        inward = (
            per_atom[:, world.users :] @ pattern.B * self._rx.responses(offsets_hz, self.hardware)[:, None]
        )
        return TrueChannels(outward, inward * self._scattering[:, None])

    def channels(self, pattern: Pattern, at: float, offsets_hz: Real) -> tuple[Complex, Complex]:
        """The truth, for judges: everyone's channel (F, K + Q, Nt), and the echoes (F, Q, Nr, Nt)."""
        true = self.true_channels(pattern, at, offsets_hz)
        return true.outward[:, : len(self.world.links)], true.echoes[:, : self.world.wardens]

    def leak(self, pattern: Pattern, offsets_hz: Real) -> Complex:
        """The truth, (F, Nr, Nt): from antenna to antenna, straight and off the first layer."""
        hardware = self.hardware
        atoms = np.exp(1j * np.angle(pattern.coefficients[0]))
        by_stack = (
            self._leak_by_atom[..., : len(atoms)] @ atoms * math.sqrt(hardware.leak_by_stack / len(atoms))
        )
        leak = 10 ** (hardware.leakage_db / 20) * (
            math.sqrt(1 - hardware.leak_by_stack) * self._leak + by_stack
        )
        return self._through_chains(leak, offsets_hz)

    def clutter(self, pattern: Pattern, offsets_hz: Real) -> Complex:
        """The truth, (F, Nr, Nt): the echo of all that stands still."""
        if (clutter := self.world.clutter) is None:
            return np.zeros((len(offsets_hz), *self._leak.shape), np.complex128)
        echo = clutter.echo(self.world.geometry, pattern, np.asarray(offsets_hz, np.float64))
        return self._through_chains(echo, offsets_hz)

    def listeners_channels(self, pattern: Pattern, at: float, offsets_hz: Real) -> dict[str, Complex]:
        """The truth, for judges: each stronger warden's channel (F, antennas, Nt), if they are listening."""
        if not self.listeners:
            return {}
        offsets_hz = np.asarray(offsets_hz, np.float64)
        chains = self.tx_responses(offsets_hz)[:, None]
        per_atom = listeners_channels(self.world, at, offsets_hz)
        return {name: rows @ pattern.G * chains for name, rows in per_atom.items()}

    def covariance_heard(self, channel: Complex, sent: Complex) -> Complex:
        """The truth, for judges: H·(C + distortion)·Hᴴ + σ²·I, on subcarriers with the covariances C.

        Each antenna's distortion is white, with EVM² times that antenna's mean power.
        """
        distortion = self.hardware.distortion * np.diag(np.einsum("fnn->n", sent).real / len(sent))
        noise = self.hardware.thermal_w * np.eye(channel.shape[1])
        return channel @ (sent + distortion) @ channel.conj().mT + noise

    def carry(self, burst: Complex, pattern: Pattern, at: float, listen: int) -> Heard:
        """Send (Nt, samples), at a full scale of 1, through the stack in this pattern from the time `at`."""
        hardware = self.hardware
        users, length = self.world.users, burst.shape[1]
        sent = self._transmitted(burst)
        spectra = [self._spectra(pattern, at + each) for each in self._moments_s(length)]
        sent_spectra = _block_spectra(sent)
        arrived = _filtered([each.outward for each in spectra], sent_spectra, length)
        returned = _filtered([each.echo for each in spectra], sent_spectra, length)
        overheard = {
            name: _filtered([each.listeners[name] for each in spectra], sent_spectra, length)
            for name in spectra[0].listeners
        }
        frame = slice(_PRECURSORS, _PRECURSORS + length)
        radar = np.pad(returned, ((0, 0), (hardware.loop_delay_samples, max(listen - length, 0))))
        radar = radar[:, _PRECURSORS : _PRECURSORS + listen]
        return Heard(
            self._received(radar, np.zeros(listen), self._rx.images, hardware.radar_full_scale_dbm),
            [
                self._at_user(user, arrived[user])
                for user in range(len(arrived) if self.reference_receivers else users)
            ],
            self._noisy(arrived[users:, frame]),
            {name: self._noisy(each[:, frame]) for name, each in overheard.items()},
        )

    def _moments_s(self, length: int) -> Real:
        """From the burst's start. An echo turns by 4π·v/λ radians a second."""
        burst_s = length / self.hardware.sample_rate_hz
        turn_rad = 4 * np.pi * self.world.speed_m_s * burst_s / self.world.geometry.wavelength_m
        return np.linspace(0, burst_s, 1 + round(turn_rad / _TURN_RAD))

    def _spectra(self, pattern: Pattern, at: float) -> _Spectra:
        """They are kept for as long as nothing moves."""
        state = (pattern, self.world, at * self.world.speed_m_s, self.listeners)
        if self._cached is None or self._cached[0] != state:
            frequencies = scipy.fft.fftfreq(_TAPS)
            offsets_hz = frequencies * self.hardware.sample_rate_hz
            true = self.true_channels(pattern, at, offsets_hz)
            listeners = self.listeners_channels(pattern, at, offsets_hz)
            roll_off = np.clip((np.abs(frequencies) - _PASSBAND) / (0.5 - _PASSBAND), 0, 1)
            shaping = np.cos(np.pi / 2 * roll_off) ** 2 * np.exp(-2j * np.pi * frequencies * _PRECURSORS)

            def spectrum(response: Complex) -> Complex:
                taps = np.fft.ifft(response * shaping[:, None, None], axis=0)
                return np.fft.fft(taps, _BLOCK, axis=0).astype(np.complex64)

            if self._still is None or self._still[0] != (pattern, self.world):
                background = self.leak(pattern, offsets_hz) + self.clutter(pattern, offsets_hz)
                self._still = (pattern, self.world), background
            spectra = _Spectra(
                spectrum(true.outward[:, : len(self.world.links)]),
                spectrum(true.echoes.sum(axis=1) + self._still[1]),
                {name: spectrum(channel) for name, channel in listeners.items()},
            )
            self._cached = state, spectra
        return self._cached[1]

    def _through_chains(self, matrices: Complex, offsets_hz: Real) -> Complex:
        sent, heard = (side.responses(offsets_hz, self.hardware) for side in (self._tx, self._rx))
        return heard[:, :, None] * matrices * sent[:, None]

    def _transmitted(self, burst: Complex) -> Complex:
        """In √W, as the samples leave the antennas."""
        hardware, length = self.hardware, burst.shape[1]
        sent = quantised(burst, hardware.converter_bits) * np.float32(amplitude(hardware.tx_full_scale_dbm))
        # White over the whole sample rate, and so large that its part within the band is the EVM.
        distortion = np.float32(10 ** (hardware.evm_db / 20) * hardware.oversampling**0.5)
        sent *= 1 + distortion * self._noise(*sent.shape)
        carrier = burst_start(hardware, length) * phasors(oscillator(hardware, length, self._flaws_rng))
        return mirrored(sent, self._tx.images) * carrier

    def _at_user(self, user: int, arrived: Complex) -> Complex:
        """A clock that is off by ε shifts the carrier by ε·f, and takes sample n at n·(1 + ε)."""
        hardware, error = self.hardware, self._clock_errors[user]
        if hardware.one_crystal:
            size = scipy.fft.next_fast_len(len(arrived))
            derivative = (2j * np.pi * scipy.fft.fftfreq(size)).astype(np.complex64)
            slope = np.asarray(scipy.fft.ifft(derivative * np.asarray(scipy.fft.fft(arrived, size))))[
                : len(arrived)
            ]
            arrived = arrived + np.arange(len(arrived), dtype=np.float32) * np.float32(error) * slope
        padded = np.pad(arrived, (int(self._rng.integers(_USER_PADDING)), _USER_PADDING))
        offset_hz = error * self.world.geometry.carrier_hz
        turns = self._rng.random() + np.arange(len(padded)) * (offset_hz / hardware.sample_rate_hz)
        if hardware.linewidth_hz:
            step = math.sqrt(hardware.linewidth_hz / hardware.sample_rate_hz / (2 * np.pi))
            turns += step * self._flaws_rng.standard_normal(len(padded)).cumsum()
        images = self._user_images[user : user + 1]
        return self._received(padded[None], 2 * np.pi * turns, images, hardware.user_full_scale_dbm)[0]

    def _received(
        self, arrived: Complex, carrier_rad: Real, images: Complex, full_scale_dbm: float
    ) -> Complex:
        """Through chains that share an oscillator, and their converters."""
        hardware = self.hardware
        mixed = arrived * phasors(carrier_rad + oscillator(hardware, arrived.shape[1], self._flaws_rng))
        scaled = self._noisy(mirrored(mixed, images)) * np.float32(1 / amplitude(full_scale_dbm))
        return quantised(scaled + np.float32(10 ** (hardware.dc_offset_db / 20)), hardware.converter_bits)

    def _noisy(self, arrived: Complex) -> Complex:
        level = math.sqrt(self.hardware.thermal_w * self.hardware.oversampling)
        return arrived + np.float32(level) * self._noise(*arrived.shape)

    def _noise(self, *shape: int) -> Complex:
        parts = self._rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        return parts.view(np.complex64)[..., 0]

    def _images(self, count: int) -> Complex:
        return math.sqrt(self.hardware.image) * phasors(2 * np.pi * self._flaws_rng.random(count))


def _block_spectra(sent: Complex) -> Complex:
    """(bins, Nt, blocks): of overlapping blocks, each beginning with the taps' worth of older samples."""
    hop = _BLOCK - _TAPS
    padded = np.pad(sent, ((0, 0), (_TAPS, _TAPS + -(sent.shape[1] + _TAPS) % hop)))
    blocks = np.lib.stride_tricks.sliding_window_view(padded, _BLOCK, axis=1)[:, ::hop]
    return np.ascontiguousarray(np.asarray(scipy.fft.fft(blocks)).transpose(2, 0, 1))


def _filtered(spectra: list[Complex], sent_spectra: Complex, length: int) -> Complex:
    """(receivers, length + taps): each antenna's samples through its channel, summed, by overlap and save.

    spectra: the channels at even steps from the burst's start to its end, which are blended in between.
    """

    def through(spectrum: Complex) -> Complex:
        blocks = np.asarray(scipy.fft.ifft((spectrum @ sent_spectra).transpose(1, 2, 0)))[..., _TAPS:]
        return blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2])[:, : length + _TAPS]

    heard = [through(each) for each in spectra]
    steps = np.arange(length + _TAPS, dtype=np.float32) * np.float32((len(heard) - 1) / length)
    changes = (
        np.clip(steps - step, 0, 1) * (heard[step + 1] - heard[step]) for step in range(len(heard) - 1)
    )
    return np.asarray(sum(changes, heard[0]))
