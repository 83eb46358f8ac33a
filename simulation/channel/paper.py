"""Users and wardens who walk about the paper's site, and their true channels."""

from dataclasses import dataclass, replace

import numpy as np

from ...model import Complex, Geometry, Real
from ...model.scenes import PAPER_SITE, scattering
from .world import World

_PATH_RADIUS_M = 3.0
# The drift setting covers a walker who crosses the line of sight at this distance.
_NEAREST_M = 28.0
# In direction cosines. Nobody can serve a user covertly who stands in line with a warden.
_APART = 0.2
# The angles at which a path is checked, and how many places are tried for one that is _APART.
_LAP = np.linspace(0, 2 * np.pi, 36, endpoint=False)
_TRIES = 100
# Between neighbouring antennas of a stronger warden. With no reflections they must be far apart.
_ANTENNA_STEP_M = 2.0
# How much of the drift setting a path may use.
_DRIFT_SHARE = 0.95


@dataclass(frozen=True, eq=False)
class CircleLink:
    """Somebody who walks round a circle, and is at `angle` on it at the time 0. It is narrowband.

    scatter: (M,), the part of a user's Rician channel that is not the line of sight. A warden has none.
    """

    centre_m: Real
    angle: float
    scatter: Complex | None
    speed_m_s: float

    def place_m(self, at: float) -> Real:
        """(1, 2): x and y."""
        return _on_circle(self.centre_m, np.array([self.angle + at * self.speed_m_s / _PATH_RADIUS_M]))

    def channel(self, geometry: Geometry, at: float, offsets_hz: Real) -> Complex:
        return _channels(geometry, self.place_m(at), self.scatter).conj().repeat(len(offsets_hz), axis=0)

    def direction_cosines(self, at: float) -> Real:
        return np.array([self.place_m(at)[0, 0], -PAPER_SITE.height_m]) / self.range_m(at)

    def range_m(self, at: float) -> float:
        return float(np.hypot(np.linalg.norm(self.place_m(at)), PAPER_SITE.height_m))

    def walking(self, speed_m_s: float, since: float) -> "CircleLink":
        angle = self.angle + (self.speed_m_s - speed_m_s) * since / _PATH_RADIUS_M
        return replace(self, angle=angle, speed_m_s=speed_m_s)

    def beside(self, steps: int) -> "CircleLink":
        return replace(self, centre_m=self.centre_m + np.array([steps * _ANTENNA_STEP_M, 0.0]))


def most_drift_per_m(geometry: Geometry) -> float:
    """No channel in a world of `make_world` changes by more than this share of its norm in a metre's walk.

    A step of d at range r turns the phases by 2π·spread·d/r (rms), and the amplitude by exponent/2·d/r.
    """
    spread_wl = geometry.atom_positions().std(axis=0).max()
    return float(np.hypot(2 * np.pi * spread_wl, PAPER_SITE.path_loss_exponent / 2)) / _NEAREST_M


def make_world(
    geometry: Geometry,
    seed: int = 0,
    users: int = 3,
    wardens: int = 2,
    speed_m_s: float = 1.0,
    start: float = 0.0,
) -> World:
    """A seeded world, whose walk begins at the monotonic time `start`."""
    rng = np.random.default_rng(seed)
    scatter = scattering(geometry, rng, users)
    drift_per_m = most_drift_per_m(geometry)
    targets = [_place(geometry, rng, None, drift_per_m, []) for _ in range(wardens)]
    centres = [_place(geometry, rng, row, drift_per_m, targets) for row in scatter] + targets
    angles = rng.uniform(0, 2 * np.pi, len(centres)) - start * speed_m_s / _PATH_RADIUS_M
    people = zip(centres, angles, [*scatter, *[None] * wardens], strict=True)
    return World(geometry, tuple(CircleLink(*each, speed_m_s) for each in people), users, draw=make_world)


def _channels(geometry: Geometry, places_m: Real, scatter: Complex | None) -> Complex:
    if scatter is None:
        return PAPER_SITE.line_of_sight(geometry, places_m)
    return PAPER_SITE.rician(geometry, places_m, scatter)


def _on_circle(centres: Real, angles: Real) -> Real:
    return centres + _PATH_RADIUS_M * np.column_stack([np.cos(angles), np.sin(angles)])


def _place(
    geometry: Geometry, rng: np.random.Generator, scatter: Complex | None, limit: float, avoid: list[Real]
) -> Real:
    """The centre of a path whose drift is within `limit`, clear of the paths in `avoid` if there is room."""
    best = None
    best_gap = -1.0
    tries = 0
    while best is None or (best_gap < _APART and tries < _TRIES):
        centre = PAPER_SITE.positions(rng, 1)[0]
        tries += 1
        gap = min((_gap(centre, other) for other in avoid), default=np.inf)
        if gap > best_gap and _drift_per_m(geometry, centre, scatter) < _DRIFT_SHARE * limit:
            best = centre
            best_gap = gap
    return best


def _gap(first: Real, second: Real) -> float:
    """How near the paths round two centres come, in direction cosines ux + j·uz as the stack sees them."""

    def directions(centre: Real) -> Complex:
        x, y = _on_circle(centre, _LAP).T
        return (x - 1j * PAPER_SITE.height_m) / np.sqrt(x**2 + y**2 + PAPER_SITE.height_m**2)

    return float(np.abs(directions(first)[:, None] - directions(second)).min())


def _drift_per_m(geometry: Geometry, centre: Real, scatter: Complex | None) -> float:
    """The most that a channel changes in a metre of this path, relative to its norm."""
    step_m = 0.01
    here, there = (
        _channels(geometry, path, scatter)
        for path in (_on_circle(centre, _LAP), _on_circle(centre, _LAP + step_m / _PATH_RADIUS_M))
    )
    return float((np.linalg.norm(there - here, axis=1) / np.linalg.norm(here, axis=1)).max() / step_m)
