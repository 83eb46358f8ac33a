"""From the radio's converters to everyone else's: chains, stack, paths, oscillators and noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...model import Pattern
from ...sdr.arrays import Complex, Real
from ...sdr.ofdm.front_end import amplitude
from ..channel.listeners import listeners_channels
from ..channel.multipath import MultipathWorld

# Impulse responses have this many taps, of which the first few come before the nominal start.
_TAPS = 128
_PRECURSORS = 24
# The converters' filters are flat up to this share of the sample rate, and closed at a half.
_PASSBAND = 0.38
# A user gets up to this many samples before each frame, and this many after it.
_USER_PADDING = 256
_CHAIN_GAIN_ERROR_DB = 1.0


@dataclass(frozen=True)
class Hardware:
    """The flaws of the radio and of the receivers. Powers at a full scale are those of a sample of size 1.

    evm_db: the transmitter's distortion, relative to each antenna's own signal.
    leakage_db: from each transmit antenna to each receive antenna.
    noise_dbm: of every receiver, within `bandwidth_hz`. offset_ppm: the most that a user's carrier is off.
    """

    sample_rate_hz: float = 20e6
    bandwidth_hz: float = 15e6
    tx_full_scale_dbm: float = 54.0
    radar_full_scale_dbm: float = -30.0
    user_full_scale_dbm: float = -15.0
    converter_bits: int = 14
    evm_db: float = -40.0
    leakage_db: float = -100.0
    noise_dbm: float = -97.0
    offset_ppm: float = 2.0
    loop_delay_samples: int = 37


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


class _Spectra(NamedTuple):
    """The frequency responses (receiving antennas, Nt, bins) to the people, the radar and the listeners."""

    outward: Complex
    echo: Complex
    listeners: dict[str, Complex]


class Air:
    """Carries bursts to the radar, the users and the wardens. Set `world` to move people.

    cross_sections_m2: each warden's radar cross-section.
    listeners: set it to carry bursts to the stronger wardens as well.
    """

    def __init__(
        self, world: MultipathWorld, cross_sections_m2: Real, hardware: Hardware, seed: int = 0
    ) -> None:
        self.world = world
        self.hardware = hardware
        self.listeners = False
        self._rng = np.random.default_rng([seed, 3])
        geometry = world.geometry
        # The radar equation, for channels that each hold λ/(4πr).
        self._scattering = np.sqrt(4 * np.pi * np.asarray(cross_sections_m2)) / geometry.wavelength_m
        leakage = self._noise(geometry.rx_antennas, geometry.tx_antennas)
        self._leakage = 10 ** (hardware.leakage_db / 20) * leakage
        self._offsets_hz = (
            self._rng.uniform(-1, 1, world.users) * hardware.offset_ppm * geometry.carrier_hz / 1e6
        )
        self.retune()

    def retune(self) -> None:
        """Give every chain a new gain and a new phase, as tuning an SDR does."""
        geometry = self.world.geometry

        def chains(count: int) -> np.ndarray:
            gains_db = self._rng.uniform(-_CHAIN_GAIN_ERROR_DB, 0, count)
            return np.exp(2j * np.pi * self._rng.random(count)) * 10 ** (gains_db / 20)

        self._tx_chains = chains(geometry.tx_antennas)
        self._rx_chains = chains(geometry.rx_antennas)
        self._cached: tuple[tuple[object, ...], _Spectra] | None = None

    def channels(self, pattern: Pattern, at: float, offsets_hz: Real) -> tuple[Complex, Complex]:
        """The truth, for judges: everyone's channel (F, K + Q, Nt), and the echoes (F, Q, Nr, Nt)."""
        per_atom = self.world.band_channels(at, np.asarray(offsets_hz, np.float64))
        outward = per_atom @ pattern.G * self._tx_chains
        inward = per_atom[:, self.world.users :] @ pattern.B * self._rx_chains * self._scattering[:, None]
        return outward, inward[..., None] * outward[:, self.world.users :, None, :]

    def listeners_channels(self, pattern: Pattern, at: float, offsets_hz: Real) -> dict[str, Complex]:
        """The truth, for judges: each stronger warden's channel (F, antennas, Nt), if they are listening."""
        if not self.listeners:
            return {}
        per_atom = listeners_channels(self.world, at, np.asarray(offsets_hz, np.float64))
        return {name: rows @ pattern.G * self._tx_chains for name, rows in per_atom.items()}

    def covariance_heard(self, channel: Complex, sent: Complex) -> Complex:
        """The truth, for judges: H·(C + distortion)·Hᴴ + σ²·I, on subcarriers with the covariances C.

        Each antenna's distortion is white, with EVM² times that antenna's mean power.
        """
        distortion = 10 ** (self.hardware.evm_db / 10) * np.diag(np.einsum("fnn->n", sent).real / len(sent))
        noise = amplitude(self.hardware.noise_dbm) ** 2 * np.eye(channel.shape[1])
        return channel @ (sent + distortion) @ channel.conj().mT + noise

    def carry(self, burst: Complex, pattern: Pattern, at: float, listen: int) -> Heard:
        """Send (Nt, samples), at a full scale of 1, through the stack in this pattern."""
        hardware = self.hardware
        users = self.world.users
        sent = self._quantised(burst) * np.float32(amplitude(hardware.tx_full_scale_dbm))
        # White over the whole sample rate, and so large that its part within the band is the EVM.
        distortion = np.float32(10 ** (hardware.evm_db / 20) * self._oversampling**0.5)
        sent *= 1 + distortion * self._noise(*sent.shape)

        spectra = self._spectra(pattern, at, burst.shape[1], listen)
        arrived, *overheard = _filtered([spectra.outward, *spectra.listeners.values()], sent)
        (returned,) = _filtered([spectra.echo], sent[:, :listen])
        frame = slice(_PRECURSORS, _PRECURSORS + burst.shape[1])
        radar = np.pad(returned, ((0, 0), (hardware.loop_delay_samples, 0)))
        return Heard(
            self._digitised(radar[:, _PRECURSORS : _PRECURSORS + listen], hardware.radar_full_scale_dbm),
            [self._at_user(*each) for each in zip(arrived[:users], self._offsets_hz, strict=True)],
            self._noisy(arrived[users:, frame]),
            {
                name: self._noisy(each[:, frame])
                for name, each in zip(spectra.listeners, overheard, strict=True)
            },
        )

    @property
    def _oversampling(self) -> float:
        return self.hardware.sample_rate_hz / self.hardware.bandwidth_hz

    def _spectra(self, pattern: Pattern, at: float, length: int, listen: int) -> _Spectra:
        """They are kept for as long as nothing moves."""
        state = (pattern, self.world, at * self.world.speed_m_s, length, listen, self.listeners)
        if self._cached is None or self._cached[0] != state:
            frequencies = scipy.fft.fftfreq(_TAPS)
            offsets_hz = frequencies * self.hardware.sample_rate_hz
            outward, echoes = self.channels(pattern, at, offsets_hz)
            listeners = self.listeners_channels(pattern, at, offsets_hz)
            roll_off = np.clip((np.abs(frequencies) - _PASSBAND) / (0.5 - _PASSBAND), 0, 1)
            shaping = np.cos(np.pi / 2 * roll_off) ** 2 * np.exp(-2j * np.pi * frequencies * _PRECURSORS)

            def spectrum(response: Complex, samples: int) -> Complex:
                taps = np.fft.ifft(np.moveaxis(response, 0, -1) * shaping).astype(np.complex64)
                return np.asarray(scipy.fft.fft(taps, scipy.fft.next_fast_len(samples + _TAPS)))

            spectra = _Spectra(
                spectrum(outward, length),
                spectrum(echoes.sum(axis=1) + self._leakage, listen),
                {name: spectrum(channel, length) for name, channel in listeners.items()},
            )
            self._cached = state, spectra
        return self._cached[1]

    def _at_user(self, arrived: Complex, offset_hz: float) -> Complex:
        padded = np.pad(arrived, (int(self._rng.integers(_USER_PADDING)), _USER_PADDING))
        turns = self._rng.random() + np.arange(len(padded)) * (offset_hz / self.hardware.sample_rate_hz)
        angles = (2 * np.pi * turns).astype(np.float32)
        return self._digitised(
            padded * (np.cos(angles) + 1j * np.sin(angles)), self.hardware.user_full_scale_dbm
        )

    def _digitised(self, arrived: Complex, full_scale_dbm: float) -> Complex:
        return self._quantised(self._noisy(arrived) * np.float32(1 / amplitude(full_scale_dbm)))

    def _noisy(self, arrived: Complex) -> Complex:
        level = amplitude(self.hardware.noise_dbm) * self._oversampling**0.5
        return arrived + np.float32(level) * self._noise(*arrived.shape)

    def _quantised(self, samples: Complex) -> Complex:
        steps = np.float32(2 ** (self.hardware.converter_bits - 1))
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        return (np.rint(np.clip(parts, -1, 1) * steps) / steps).view(np.complex64)

    def _noise(self, *shape: int) -> Complex:
        parts = self._rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        return parts.view(np.complex64)[..., 0]


def _filtered(groups: list[Complex], sent: Complex) -> list[Complex]:
    """(receivers, bins) for each group's spectra: the sum of each antenna's samples through its channel."""
    sent_spectra = np.asarray(scipy.fft.fft(sent, groups[0].shape[2]))
    return [np.asarray(scipy.fft.ifft(np.sum(spectra * sent_spectra, axis=1))) for spectra in groups]
