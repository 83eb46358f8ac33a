"""The link budget: the levels and the noises that the simulated air's samples have, without the samples."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from ...model import Pattern, Service
from ...model.scenes import complex_normal
from ...sdr.arrays import Complex, Real
from ...sdr.ofdm.frame import FrameFormat
from ..channel.world import World
from .air import Air
from .pilots import Effective, Pilots
from .transceiver import OSCILLATOR_LOOP_HZ

THERMAL = "thermal noise"
QUANTISATION = "the converters' quantisation"
LEAK = "the leak's distortion"
CLUTTER = "the distortion of the walls' echo"

# A receiver finds a preamble from this SNR.
PREAMBLE_SNR_DB = 6.5
# A header is the frame's number and a CRC, with no code to correct them.
_CHECK_BITS = 32
# The largest I or Q of a usual frame's Gaussian samples is this far over their rms. The radio's own limit,
# `sdr.settings.PEAK_DB`, is for the rare frame.
PEAK_DB = 12.0
# An echo with its reflections fills about so many range cells, and its gate lets in their noise. Taking a
# measured background away doubles that.
_CELLS_IN_A_GATE = 4
_SUBTRACTION = 2
_NO_POWER_W = 1e-33
# The share of the phase noise that is too fast for the radar to follow.
_FAST_PHASE_NOISE = 1 / 12


class ReceivedLevels(NamedTuple):
    """What reaches the receivers for one covariance, in W, as means over the band.

    receivers: the users, and then any reference receivers.
    leak, clutter, radar: (Nr,), the last being all that reaches each of the radar's antennas.
    radar_noises: of one of those antennas, by their source.
    """

    receivers: Real
    leak: Real
    clutter: Real
    radar: Real
    radar_noises: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class BudgetPilots(Pilots):
    """The OFDM radio's measurements through the `air`, with the noise of its budget in place of `snr_db`.

    The radar is taken to remove all that stands still, but not the distortion that comes with it. It does
    not part people who are within a range cell of each other.
    embedded: whether a measurement is sent though a receiver has not found the frame, and needs no warden.
    sees_the_still: whether the radar tells somebody who stands still from the background.
    """

    air: Air
    frame: FrameFormat
    pilot_w: float = 1.0
    embedded: bool = False
    sees_the_still: bool = True

    @staticmethod
    def of(air: Air, frame: FrameFormat, **rest: Any) -> "BudgetPilots":
        return BudgetPilots(frame.bandwidth_hz, frame.rows, air=air, frame=frame, **rest)

    @property
    def doubt(self) -> str:
        """Why no additive plan may rest on these measurements, if so."""
        if self.embedded or self.sees_the_still or self.wardens == "stand-ins":
            return ""
        return "the radar cannot tell a warden who stands still from the furniture"

    @property
    def middles_hz(self) -> NDArray[np.float64]:
        return self.across_subbands_hz[:, self.frame.row_width // 2]

    @property
    def across_subbands_hz(self) -> NDArray[np.float64]:
        return self.frame.offsets_hz.astype(np.float64).reshape(self.rows, -1)

    @property
    def receiver_distortion(self) -> float:
        """The phase noise, the image, and what the carrier's offset does that the pilots have left.

        A receiver fits a line to the phases of B pilot blocks, each with the variance v of the phase noise's
        mean over it. The slope has the variance 12·v/(B·(B² − 1)), and a payload of n blocks n²/12 of that.
        """
        hardware, frame = self.air.hardware, self.frame
        constants = 2 * math.pi * OSCILLATOR_LOOP_HZ * frame.block_samples / frame.sample_rate_hz
        of_a_block = hardware.phase_noise * 2 * (constants + math.expm1(-constants)) / constants**2
        payload_blocks, blocks = frame.payload_symbols / frame.tx_antennas, frame.pilot_blocks
        left_offset = of_a_block * payload_blocks**2 / (blocks * (blocks**2 - 1))
        return hardware.phase_noise + hardware.image + left_offset

    @property
    def user_noise_w(self) -> float:
        hardware = self.air.hardware
        return hardware.thermal_w + hardware.quantisation_w(hardware.user_full_scale_dbm)

    @property
    def pilot_covariance(self) -> Complex:
        antennas = self.frame.tx_antennas
        return np.tile(np.eye(antennas, dtype=np.complex128) * (self.pilot_w / antennas), (self.rows, 1, 1))

    def effective(self, world: World, pattern: Pattern, at: float) -> Effective:
        self.air.world = world
        true = self.air.true_channels(pattern, at, self.across_subbands_hz.ravel())
        outward, inward = (
            each.astype(np.complex128).reshape(*self.across_subbands_hz.shape, *each.shape[1:])
            for each in true
        )
        users, wardens, _ = np.split(outward, [world.users, len(world.links)], axis=2)
        return Effective(users, wardens, inward[:, :, : world.wardens])

    def true_service(self, service: Service, pattern: Pattern, sent: Complex) -> Service:
        return replace(
            service,
            user_noise_w=self.user_noise_w,
            warden_noise_w=self.air.hardware.thermal_w,
            echo_noise_w=sum(self._radar_noises(*self._background(pattern), sent).values()),
            tx_evm=math.sqrt(self.air.hardware.distortion),
        )

    def frames_found(self, users: Complex) -> NDArray[np.float64]:
        """A receiver must find the preamble, and get each bit of the header right.

        A QPSK bit is wrong with the probability Q(√SNR). The header gains from lasting a symbol for each
        antenna, and loses by the pilots' own noise.
        """
        frame = self.frame
        snr = (
            np.mean(np.abs(users) ** 2, axis=3).reshape(-1, users.shape[2]) * self.pilot_w / self.user_noise_w
        )
        wrong = scipy.special.ndtr(-np.sqrt(snr * frame.tx_antennas / (1 + 1 / frame.pilot_blocks)))
        header = (1 - wrong.mean(axis=0)) ** (8 * frame.number_bytes + _CHECK_BITS)
        return header * (snr.mean(axis=0) >= 10 ** (PREAMBLE_SNR_DB / 10))

    def levels(self, pattern: Pattern, at: float, sent: Complex) -> ReceivedLevels:
        """sent: the covariance (F, Nt, Nt)."""
        true = self.air.true_channels(pattern, at, self.middles_hz)
        return self._levels(true.outward, true.echoes, pattern, sent)

    def measure(self, world: World, latched: Pattern, at: float, rng: np.random.Generator) -> dict[str, Any]:
        """Empty if the radio would send nothing. A user who finds no frame, or clips, has a channel of 0."""
        self.air.world, hardware = world, self.air.hardware
        true = self.air.true_channels(latched, at, self.middles_hz)
        levels = self._levels(true.outward, true.echoes, latched, self.pilot_covariance)
        receivers = true.outward[:, : len(levels.receivers)]
        reports = rng.random(len(levels.receivers)) < self.frames_found(receivers[:, None])
        reports &= ~clips(levels.receivers, hardware.user_full_scale_dbm)
        if clips(levels.radar, hardware.radar_full_scale_dbm).any() or not (self.embedded or reports.all()):
            return {}

        # Each entry is the mean over the blocks of an antenna's pilots.
        pilots_w = self.pilot_w * self.frame.pilot_blocks
        distortion = hardware.distortion + hardware.phase_noise + hardware.image
        noise = reports * (self.user_noise_w + distortion * levels.receivers) / pilots_w
        turned = receivers * (reports * np.exp(2j * np.pi * rng.random(len(reports))))[:, None]
        reported = turned + np.sqrt(noise)[:, None] * complex_normal(rng, *turned.shape)
        echo_noise = sum(levels.radar_noises.values()) / pilots_w
        echo_noise *= _SUBTRACTION * _CELLS_IN_A_GATE / self.frame.subcarriers
        echoes = np.einsum("qp,fprt->fqrt", self.in_each_gate(world, at), true.echoes)
        fields: dict[str, Any] = {
            "users": reported[:, : world.users],
            "user_noise": noise[: world.users],
            "echoes": echoes + math.sqrt(echo_noise) * complex_normal(rng, *echoes.shape),
            "echo_noise": np.full(world.wardens, echo_noise),
        }
        if self.wardens == "stand-ins" and reports[world.users :].all():
            fields |= {"wardens": reported[:, world.users :], "warden_noise": noise[world.users :]}
        return fields | ({"doubt": self.doubt} if self.doubt else {})

    def in_each_gate(self, world: World, at: float) -> NDArray[np.bool_]:
        people = (*world.links[world.users :], *world.bystanders)
        ranges_m = np.array([link.range_m(at) for link in people])
        seen = np.array([self.sees_the_still or link.speed_m_s > 0 for link in people])
        return seen & (np.abs(ranges_m[: world.wardens, None] - ranges_m) < self.frame.range_cell_m)

    def _background(self, pattern: Pattern) -> tuple[Complex, Complex]:
        return self.air.leak(pattern, self.middles_hz), self.air.clutter(pattern, self.middles_hz)

    def _levels(self, outward: Complex, echoes: Complex, pattern: Pattern, sent: Complex) -> ReceivedLevels:
        leak, clutter = self._background(pattern)
        receivers = len(self.air.world.links) if self.wardens == "stand-ins" else self.air.world.users
        channels = outward[:, :receivers], leak, clutter, leak + clutter + echoes.sum(axis=1)
        receivers_w, leak_w, clutter_w, radar_w = (_received_w(each, sent) for each in channels)
        return ReceivedLevels(
            receivers_w, leak_w, clutter_w, radar_w, self._radar_noises(leak, clutter, sent)
        )

    def _radar_noises(self, leak: Complex, clutter: Complex, sent: Complex) -> dict[str, float]:
        """Each transmit antenna's distortion comes by itself. The oscillators' follows what is received.

        The radar knows what was sent, and so takes out the I/Q images and the slow part of the phase noise.
        """
        hardware = self.air.hardware
        apart = np.diag(np.einsum("fnn->n", sent) / len(sent))
        noise = 10 ** (hardware.evm_db / 10) * apart + _FAST_PHASE_NOISE * hardware.phase_noise * sent
        return {
            THERMAL: hardware.thermal_w,
            QUANTISATION: hardware.quantisation_w(hardware.radar_full_scale_dbm),
            LEAK: float(_received_w(leak, noise).mean()),
            CLUTTER: float(_received_w(clutter, noise).mean()),
        }


def dbm(powers_w: ArrayLike) -> Any:
    """Of one power or of many. No power at all is a finite, very low level."""
    return 10 * np.log10(np.maximum(powers_w, _NO_POWER_W)) + 30


def clips(received_w: Real, full_scale_dbm: float) -> np.ndarray:
    """Whether the peaks of Gaussian samples with these powers reach the full scale."""
    return dbm(received_w) + PEAK_DB >= full_scale_dbm


def _received_w(rows: Complex, sent: Complex) -> Real:
    """(receivers,): row·C·rowᴴ for rows (F, receivers, Nt), as a mean over F."""
    return np.sum((rows @ sent) * rows.conj(), axis=2).real.mean(axis=0)
