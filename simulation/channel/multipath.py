"""Links that are sums of given paths, each with a direction, a delay and a Doppler shift; a random street."""

from dataclasses import dataclass, replace

import numpy as np

from ...model import Complex, Geometry, Real
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from .world import World, plane_waves, separation_deg

# How the scenes of `make_multipath_world` are drawn. A pair is the range of a uniform draw.
_MAST_M = (8.0, 15.0)
_RANGE_M = (15.0, 60.0)
_AZIMUTH_DEG = 55.0
_PERSON_M = 1.5
_GROUND_DB = (-16.0, -6.0)
_WALLS_DB = (-15.0, -4.0)
_WALL_PATHS = (3, 13)
_WALL_AZIMUTH_RAD = (-1.3, 1.3)
_WALL_DIP_RAD = (0.0, 0.5)
_MEAN_EXCESS_DELAY_S = (15e-9, 150e-9)
_PLACES_TRIED = 50
# Between neighbouring antennas of a stronger warden.
_ANTENNA_STEP_M = 0.1


@dataclass(frozen=True, eq=False)
class PathLink:
    """The paths from the surface to one person, the strongest or the direct one first.

    gain, delay_s: (P,). direction: (P, 2), the cosines ux and uz at the surface.
    doppler_hz: (P,), at 1 m/s. The person walks at `speed_m_s`, and has gone `walked_m` at time 0.
    """

    gain: Complex
    direction: Real
    delay_s: Real
    doppler_hz: Real
    in_sight: bool = True
    speed_m_s: float = 0.0
    walked_m: float = 0.0

    def channel(self, geometry: Geometry, at: float, offsets_hz: Real) -> Complex:
        """(F, M): c = Σ gain·exp(j2π(x·ux + z·uz + doppler·walked − offset·delay)) over the paths."""
        walked_m = self.walked_m + self.speed_m_s * at
        turns = self.doppler_hz * walked_m - np.outer(offsets_hz, self.delay_s)
        return (self.gain * np.exp(2j * np.pi * turns)) @ plane_waves(geometry, self.direction)

    def direction_cosines(self, at: float) -> Real:
        return self.direction[0]

    def range_m(self, at: float) -> float:
        return float(self.delay_s[0] * SPEED_OF_LIGHT_M_S)

    def beside(self, steps: int) -> "PathLink":
        """A path's Doppler shift at 1 m/s is also its turn of phase for each metre along that walk."""
        return replace(self, walked_m=self.walked_m + steps * _ANTENNA_STEP_M)

    def walking(self, speed_m_s: float, since: float) -> "PathLink":
        walked_m = self.walked_m + (self.speed_m_s - speed_m_s) * since
        return replace(self, speed_m_s=speed_m_s, walked_m=walked_m)

    def blocked(self, loss_db: float = 20.0) -> "PathLink":
        """Somebody has stepped into the first path."""
        gain = self.gain.copy()
        gain[0] *= 10 ** (-loss_db / 20)
        return replace(self, gain=gain, in_sight=False)

    def with_reflections(self, level_db: float) -> "PathLink":
        """The later paths, scaled so that in phase they would reach this level beside the first."""
        scale = 10 ** (level_db / 20) * np.abs(self.gain[0]) / np.abs(self.gain[1:]).sum()
        return replace(self, gain=np.append(self.gain[0], scale * self.gain[1:]))


def make_multipath_world(
    geometry: Geometry, seed: int = 0, users: int = 3, wardens: int = 2, apart_deg: float = 12.0
) -> World:
    """A seeded street in which everyone stands in sight, no user within `apart_deg` of a warden."""
    rng = np.random.default_rng([seed, 2])
    mast_m = rng.uniform(*_MAST_M)
    targets = tuple(_link(geometry, rng, mast_m) for _ in range(wardens))
    served: list[PathLink] = []
    for _ in range(users):
        tries = [_link(geometry, rng, mast_m) for _ in range(_PLACES_TRIED)]
        served.append(max(tries, key=lambda link: min(separation_deg((link,), targets), apart_deg)))
    return World(geometry, (*served, *targets), users, draw=make_multipath_world)


def _link(geometry: Geometry, rng: np.random.Generator, mast_m: float) -> PathLink:
    """The direct path, its reflection in the ground, and some by way of walls."""
    range_m = rng.uniform(*_RANGE_M)
    azimuth = np.radians(rng.uniform(-_AZIMUTH_DEG, _AZIMUTH_DEG))
    walls = rng.integers(*_WALL_PATHS)
    drop_m = np.array([mast_m - _PERSON_M, mast_m + _PERSON_M])
    length_m = np.hypot(range_m, drop_m)
    excess_s = rng.exponential(rng.uniform(*_MEAN_EXCESS_DELAY_S), walls)
    delay_s = np.concatenate([length_m / SPEED_OF_LIGHT_M_S, length_m[0] / SPEED_OF_LIGHT_M_S + excess_s])

    azimuths = np.concatenate([[azimuth, azimuth], rng.uniform(*_WALL_AZIMUTH_RAD, walls)])
    dips = np.concatenate([np.arctan2(drop_m, range_m), rng.uniform(*_WALL_DIP_RAD, walls)])
    direction = np.column_stack([np.sin(azimuths) * np.cos(dips), -np.sin(dips)])

    wall_power = rng.exponential(size=walls) * np.exp(-excess_s / excess_s.mean())
    wall_power *= 10 ** (rng.uniform(*_WALLS_DB) / 10) / wall_power.sum()
    power = np.concatenate([[1.0, 10 ** (rng.uniform(*_GROUND_DB) / 10)], wall_power])
    free_space = geometry.wavelength_m / (4 * np.pi * length_m[0])
    gain = free_space * np.sqrt(power) * np.exp(2j * np.pi * rng.random(len(power)))

    # The angle between the person's heading and each arriving path. The ground's comes with the direct one.
    bearings = rng.uniform(0, 2 * np.pi, 1 + walls)
    doppler_hz = np.cos(np.concatenate([bearings[:1], bearings])) * np.cos(dips) / geometry.wavelength_m
    return PathLink(gain, direction, delay_s, doppler_hz)
