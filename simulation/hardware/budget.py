"""The link budget: the levels and the noises that the simulated air's samples have, without the samples."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ...model import Pattern, Service
from ...model.scenes import complex_normal
from ...model.stack.geometry import SPEED_OF_LIGHT_M_S
from ...sdr.arrays import Complex, Real
from ...sdr.ofdm.frame import FrameFormat
from ...sdr.ofdm.front_end import amplitude
from ..channel.world import World
from .air import Air
from .pilots import Effective, Pilots

THERMAL = "thermal noise"
QUANTISATION = "the converters' quantisation"
LEAK = "the leak's distortion"
CLUTTER = "the distortion of the walls' echo"

# A receiver finds a preamble from this SNR.
PREAMBLE_SNR_DB = 6.5
# A header is the frame's number and a CRC, with no code to correct them.
_CHECK_BITS = 32
# The largest I or Q of a frame's Gaussian samples is about this far over their rms.
PEAK_DB = 12.0
# An echo with its reflections fills about so many range cells, and its gate lets in their noise. Taking a
# measured background away doubles that.
_CELLS_IN_A_GATE = 4
_SUBTRACTION = 2


class Levels(NamedTuple):
    """What reaches the receivers for one covariance, in W, as means over the band.

    users: (K,). leak, clutter, radar: (Nr,), the last being all that reaches each of the radar's antennas.
    radar_noises: of one of those antennas, by their source.
    """

    users: Real
    leak: Real
    clutter: Real
    radar: Real
    radar_noises: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class BudgetPilots(Pilots):
    """The OFDM radio's measurements through the `air`, with the noise of its budget in place of `snr_db`.

    The radar is taken to remove all that stands still, but not the distortion that comes with it. It does
    not part people who are within a range cell of each other.
    needs_every_report: whether a measurement is dropped when a user has not found the frame.
    """

    air: Air
    frame: FrameFormat
    pilot_w: float
    needs_every_report: bool

    @staticmethod
    def of(
        air: Air, frame: FrameFormat, pilot_w: float = 1.0, needs_every_report: bool = True
    ) -> "BudgetPilots":
        return BudgetPilots(
            frame.bandwidth_hz,
            frame.rows,
            air=air,
            frame=frame,
            pilot_w=pilot_w,
            needs_every_report=needs_every_report,
        )

    @property
    def middles_hz(self) -> NDArray[np.float64]:
        return self.across_rows_hz[:, self.frame.row_width // 2]

    @property
    def across_rows_hz(self) -> NDArray[np.float64]:
        return self.frame.offsets_hz.astype(np.float64).reshape(self.rows, -1)

    @property
    def range_cell_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / (2 * self.bandwidth_hz)

    @property
    def receiver_distortion(self) -> float:
        return self.air.hardware.phase_noise + self.air.hardware.image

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
        rows = self.air.rows(pattern, at, self.across_rows_hz.ravel())
        outward, inward = (
            each.astype(np.complex128).reshape(*self.across_rows_hz.shape, *each.shape[1:]) for each in rows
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

    def levels(self, pattern: Pattern, at: float, sent: Complex) -> Levels:
        """sent: the covariance (F, Nt, Nt)."""
        rows = self.air.rows(pattern, at, self.middles_hz)
        return self._levels(rows.outward, rows.echoes, pattern, sent)

    def measure(self, world: World, latched: Pattern, at: float, rng: np.random.Generator) -> dict[str, Any]:
        """Empty if the radio would send nothing. A user who finds no frame, or clips, has a channel of 0."""
        self.air.world, hardware = world, self.air.hardware
        rows = self.air.rows(latched, at, self.middles_hz)
        levels = self._levels(rows.outward, rows.echoes, latched, self.pilot_covariance)
        reports = rng.random(world.users) < self.frames_found(rows.outward[:, None, : world.users])
        reports &= ~clips(levels.users, hardware.user_full_scale_dbm)
        radar_clips = clips(levels.radar, hardware.radar_full_scale_dbm).any()
        if radar_clips or (self.needs_every_report and not reports.all()):
            return {}

        # Each entry is the mean over the blocks of an antenna's pilots.
        pilots_w = self.pilot_w * self.frame.pilot_blocks
        user_noise = (
            self.user_noise_w + (hardware.distortion + self.receiver_distortion) * levels.users
        ) / pilots_w
        echo_noise = sum(levels.radar_noises.values()) / pilots_w
        echo_noise *= _SUBTRACTION * _CELLS_IN_A_GATE / self.frame.subcarriers
        users = rows.outward[:, : world.users] * np.exp(2j * np.pi * rng.random((world.users, 1)))
        users = users + np.sqrt(user_noise)[:, None] * complex_normal(rng, *users.shape)
        echoes = np.einsum("qp,fprt->fqrt", self._share_a_cell(world, at), rows.echoes)
        return {
            "users": users * reports[:, None],
            "user_noise": user_noise * reports,
            "echoes": echoes + math.sqrt(echo_noise) * complex_normal(rng, *echoes.shape),
            "echo_noise": np.full(world.wardens, echo_noise),
        }

    def _share_a_cell(self, world: World, at: float) -> np.ndarray:
        """(Q, Q + bystanders): whose echoes are in each target's gate."""
        ranges_m = np.array([link.range_m(at) for link in (*world.links[world.users :], *world.bystanders)])
        return np.abs(ranges_m[: world.wardens, None] - ranges_m) < self.range_cell_m

    def _background(self, pattern: Pattern) -> tuple[Complex, Complex]:
        return self.air.leak(pattern, self.middles_hz), self.air.clutter(pattern, self.middles_hz)

    def _levels(self, outward: Complex, echoes: Complex, pattern: Pattern, sent: Complex) -> Levels:
        leak, clutter = self._background(pattern)
        channels = outward[:, : self.air.world.users], leak, clutter, leak + clutter + echoes.sum(axis=1)
        users_w, leak_w, clutter_w, radar_w = (_received_w(each, sent) for each in channels)
        return Levels(users_w, leak_w, clutter_w, radar_w, self._radar_noises(leak, clutter, sent))

    def _radar_noises(self, leak: Complex, clutter: Complex, sent: Complex) -> dict[str, float]:
        """Each transmit antenna's distortion comes by itself. The receiver's follows what it receives."""
        hardware = self.air.hardware
        apart = np.diag(np.einsum("fnn->n", sent) / len(sent))
        noise = hardware.distortion * apart + self.receiver_distortion * sent
        return {
            THERMAL: hardware.thermal_w,
            QUANTISATION: hardware.quantisation_w(hardware.radar_full_scale_dbm),
            LEAK: float(_received_w(leak, noise).mean()),
            CLUTTER: float(_received_w(clutter, noise).mean()),
        }


def clips(received_w: Real, full_scale_dbm: float) -> np.ndarray:
    return received_w >= amplitude(full_scale_dbm - PEAK_DB) ** 2


def _received_w(rows: Complex, sent: Complex) -> Real:
    """(receivers,): row·C·rowᴴ for rows (F, receivers, Nt), as a mean over F."""
    return np.sum((rows @ sent) * rows.conj(), axis=2).real.mean(axis=0)
