"""What a radio measures of a world through a stack: effective channels, with noise."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Pattern, Real, Service
from ...model.scenes import complex_normal
from ..channel.multipath import PathLink
from ..channel.world import World

# The judge looks at this many frequencies in each subband, both of its edges among them.
_JUDGED_PER_SUBBAND = 3
_TRACK_ERRORS = {"track_angle_error_deg": 0.05, "track_range_error_m": 0.1, "track_path_loss_exponent": 2.0}


class Effective(NamedTuple):
    """The true channels between the radio's antennas and everyone, at S frequencies in each of F subbands.

    users, wardens: (F, S, K or Q, Nt), each receiving row·x. inward: (F, S, Q, Nr), the way back of an echo.
    """

    users: Complex
    wardens: Complex
    inward: Complex


@dataclass(frozen=True)
class Pilots:
    """The band in equal subbands, each measured at its middle.

    snr_db: of one entry, against that party's mean over the band under the present pattern.
    wardens: how they are known: by their "echoes", also by "stand-ins", or only as "tracks".
    """

    bandwidth_hz: float = 20e6
    rows: int = 48
    snr_db: float = 35.0
    wardens: Literal["echoes", "stand-ins", "tracks"] = "echoes"

    @property
    def middles_hz(self) -> Real:
        """(F,), from the carrier."""
        return ((np.arange(self.rows) + 0.5) / self.rows - 0.5) * self.bandwidth_hz

    @property
    def across_subbands_hz(self) -> Real:
        """(F, ·): frequencies from edge to edge of each subband."""
        within = (
            np.linspace(-0.5, 0.5, _JUDGED_PER_SUBBAND if self.bandwidth_hz else 1)
            * self.bandwidth_hz
            / self.rows
        )
        return self.middles_hz[:, None] + within

    @property
    def receiver_distortion(self) -> float:
        """The share of what a user receives that its own radio turns into noise."""
        return 0.0

    def frames_found(self, users: Complex) -> Real:
        """(K,): the share of its frames that each user finds, for `Effective.users`."""
        return np.ones(users.shape[2])

    def in_each_gate(self, world: World, at: float) -> NDArray[np.bool_]:
        """(Q, Q + bystanders): whose echoes the radar has in each target's range gate."""
        return np.ones((world.wardens, world.wardens + len(world.bystanders)), bool)

    def true_service(self, service: Service, pattern: Pattern, sent: Complex) -> Service:
        """The same promises with the true noises and EVM, while the covariance (F, Nt, Nt) is sent.

        With no link budget, those are what the config says.
        """
        return service

    def effective(self, world: World, pattern: Pattern, at: float) -> Effective:
        channels = self.true_channels(world, at)
        users, wardens = np.split(channels @ pattern.G, [world.users], axis=2)
        return Effective(users, wardens, channels[:, :, world.users :] @ pattern.B)

    def true_channels(self, world: World, at: float) -> Complex:
        """(F, ·, K + Q, M): everyone's channel at the outermost layer, at `across_subbands_hz`."""
        channels = world.band_channels(at, self.across_subbands_hz.ravel())
        return channels.reshape(self.rows, len(channels) // self.rows, *channels.shape[1:])

    def measure(self, world: World, latched: Pattern, at: float, rng: np.random.Generator) -> dict[str, Any]:
        """The arrays of a measurement. `latched` is the true stack in the states that it really holds."""
        channels = world.band_channels(at, self.middles_hz)
        users, wardens = np.split(channels @ latched.G, [world.users], axis=1)
        fields: dict[str, Any] = {}
        fields["users"], fields["user_noise"] = self._noisy(users, rng)
        if self.wardens == "tracks":
            return fields | _tracks(world)
        back = channels[:, world.users :] @ latched.B
        fields["echoes"], fields["echo_noise"] = self._noisy(back[..., None] * wardens[..., None, :], rng)
        if self.wardens == "stand-ins":
            fields["wardens"], fields["warden_noise"] = self._noisy(wardens, rng)
        return fields

    def _noisy(self, true: Complex, rng: np.random.Generator) -> tuple[Complex, Real]:
        """Each party has its own oscillator, and so a new phase in every subband of every measurement."""
        antennas = tuple(range(2, true.ndim))
        variance = np.mean(np.abs(true) ** 2, axis=(0, *antennas)) * 10 ** (-self.snr_db / 10)
        turns = np.expand_dims(np.exp(2j * np.pi * rng.random(true.shape[:2])), antennas)
        noise = np.expand_dims(np.sqrt(variance), (0, *antennas)) * complex_normal(rng, *true.shape)
        return turns * true + noise, variance


def _tracks(world: World) -> dict[str, Any]:
    """The wardens' first paths, as a tracker would give them."""
    links = [link for link in world.links[world.users :] if isinstance(link, PathLink)]
    assert len(links) == world.wardens
    # A link's direction is that of exp(+jk·r) in a physical channel, as a track's is.
    ux, uz = np.array([link.direction[0] for link in links]).reshape(-1, 2).T
    elevation = np.arcsin(uz)
    return {
        "track_azimuth_deg": np.degrees(np.arcsin(ux / np.cos(elevation))),
        "track_elevation_deg": np.degrees(elevation),
        "track_range_m": np.array(
            [world.geometry.wavelength_m / (4 * np.pi * abs(link.gain[0])) for link in links]
        ),
        **_TRACK_ERRORS,
    }
