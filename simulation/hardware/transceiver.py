"""The radio's chains and converters: their figures, and what each flaw does to samples and to a budget."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal

from ...sdr.arrays import Complex, Real
from ...sdr.noise import phasors
from ...sdr.ofdm.front_end import amplitude

# A locked oscillator's phase wanders within the bandwidth of its loop.
OSCILLATOR_LOOP_HZ = 100e3
# As the amplifier comes on it pulls the oscillator, which recovers with this time constant.
_PULL_S = 3e-6


@dataclass(frozen=True)
class Hardware:
    """The flaws of the radio and of the receivers. Powers at a full scale are those of a sample of size 1.

    evm_db: the transmitter's distortion, relative to each antenna's own signal.
    leakage_db: from each transmit antenna to each receive antenna. leak_by_stack: the share of that power
        which the stack's first layer reflects, and which so changes with the pattern.
    noise_dbm: of every receiver, within `bandwidth_hz`.
    offset_ppm: the most that a user's carrier is off. one_crystal: whether its sampling is off alike.
    phase_noise_deg: rms, of each oscillator. The transmit chains share one, and the radar's chains another.
    linewidth_hz: of a user's oscillator, whose phase then wanders with a variance of 2π·linewidth·t.
    image_db: the mirror image that I/Q imbalance makes in each chain. dc_offset_db: against the full scale.
    skew_samples: the most that a chain is early or late beside the others.
    start_s, pull_deg: so much of a burst's start is lost, and so far is the oscillator pulled after that.
    dead_tx, dead_rx: chains that pass nothing, counted from 1.
    """

    sample_rate_hz: float = 20e6
    bandwidth_hz: float = 15e6
    tx_full_scale_dbm: float = 54.0
    radar_full_scale_dbm: float = -30.0
    user_full_scale_dbm: float = -15.0
    converter_bits: int = 14
    evm_db: float = -40.0
    leakage_db: float = -100.0
    leak_by_stack: float = 0.0
    noise_dbm: float = -97.0
    offset_ppm: float = 2.0
    one_crystal: bool = False
    loop_delay_samples: int = 37
    phase_noise_deg: float = 0.0
    linewidth_hz: float = 0.0
    image_db: float = -np.inf
    dc_offset_db: float = -np.inf
    skew_samples: float = 0.0
    start_s: float = 0.0
    pull_deg: float = 0.0
    dead_tx: tuple[int, ...] = ()
    dead_rx: tuple[int, ...] = ()

    @property
    def oversampling(self) -> float:
        return self.sample_rate_hz / self.bandwidth_hz

    @property
    def thermal_w(self) -> float:
        return amplitude(self.noise_dbm) ** 2

    @property
    def distortion(self) -> float:
        """The share of an antenna's power that leaves as noise of its own: EVM², and the image."""
        return 10 ** (self.evm_db / 10) + self.image

    @property
    def image(self) -> float:
        return 10 ** (self.image_db / 10)

    @property
    def phase_noise(self) -> float:
        """The share of a received power that the two ends' oscillators turn into noise: 2·σ²."""
        return 2 * np.radians(self.phase_noise_deg) ** 2

    def quantisation_w(self, full_scale_dbm: float) -> float:
        """Within the band. I and Q each have Δ²/12, for steps of Δ = 2^(1 − bits)."""
        return amplitude(full_scale_dbm) ** 2 * 4.0 ** (1 - self.converter_bits) / 6 / self.oversampling


class Chains(NamedTuple):
    """One side's chains as a tuning has left them: (N,) gains, delays in samples and image coefficients."""

    gains: Complex
    skews: Real
    images: Complex

    def responses(self, offsets_hz: Real, hardware: Hardware) -> Complex:
        """(F, N)."""
        return self.gains * np.exp(-2j * np.pi * np.outer(offsets_hz / hardware.sample_rate_hz, self.skews))


def mirrored(samples: Complex, images: Complex) -> Complex:
    """I/Q imbalance: y = x + ε·x*, with an ε for each row of samples."""
    return samples + images.astype(np.complex64)[:, None] * samples.conj() if images.any() else samples


def oscillator(hardware: Hardware, count: int, rng: np.random.Generator) -> Real:
    """(count,): a locked oscillator's phase in radians, as a Gauss-Markov process."""
    if not hardware.phase_noise_deg:
        return np.zeros(count, np.float32)
    memory = np.exp(-2 * np.pi * OSCILLATOR_LOOP_HZ / hardware.sample_rate_hz)
    steps = rng.standard_normal(count)
    steps[1:] *= np.sqrt(1 - memory**2)
    phases = np.asarray(scipy.signal.lfilter([np.radians(hardware.phase_noise_deg)], [1, -memory], steps))
    return phases.astype(np.float32)


def burst_start(hardware: Hardware, count: int) -> Complex:
    """(count,): the transmitter's gain from a burst's first sample on."""
    on_for_s = np.arange(count) / hardware.sample_rate_hz - hardware.start_s
    pull = np.radians(hardware.pull_deg) * np.exp(-np.maximum(on_for_s, 0) / _PULL_S)
    return (on_for_s >= 0) * phasors(pull)


def quantised(samples: Complex, bits: int) -> Complex:
    """As a converter with a full scale of 1 has them: clipped and rounded."""
    steps = np.float32(2 ** (bits - 1))
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    return (np.rint(np.clip(parts, -1, 1) * steps) / steps).view(np.complex64)
