"""Users and wardens who walk about the paper's site, and their true channels."""

from dataclasses import dataclass

import numpy as np

from ...model import Complex, Geometry, Real
from ...model.scenes import PAPER_SITE, complex_normal, scattering

_PATH_RADIUS_M = 3.0
# The drift setting covers a walker who crosses the line of sight at this distance.
_NEAREST_M = 28.0
# In direction cosines. Nobody can serve a user covertly who stands in line with a warden.
_APART = 0.2
# The angles at which a path is checked, and how many places are tried for one that is _APART.
_LAP = np.linspace(0, 2 * np.pi, 36, endpoint=False)
_TRIES = 100
# How much of its radius an estimate's error uses, and how much of the drift setting a path may.
_ERROR_SHARE = 0.999
_DRIFT_SHARE = 0.95


@dataclass(frozen=True, eq=False)
class World:
    """Everyone walks round a circle of their own. The users come first in `centres` and `angles`.

    scatter: (K, M), the part of each user's Rician channel that is not the line of sight.
    drift_per_s: no channel moves faster than this share of its norm.
    """

    geometry: Geometry
    centres: Real
    angles: Real
    scatter: Complex
    speed_m_s: float
    drift_per_s: float

    @property
    def users(self) -> int:
        return len(self.scatter)

    @property
    def wardens(self) -> int:
        return len(self.centres) - self.users

    def positions(self, at: float) -> Real:
        """(K + Q, 2): x and y at a monotonic time."""
        return _on_circle(self.centres, self.angles + at * self.speed_m_s / _PATH_RADIUS_M)

    def channels(self, at: float) -> tuple[Complex, Complex]:
        """The true h (K, M) and a (Q, M). A receiver gets hᴴ·G·x in either convention."""
        users, wardens = np.split(self.positions(at), [self.users])
        h = PAPER_SITE.rician(self.geometry, users, self.scatter)
        return h, PAPER_SITE.line_of_sight(self.geometry, wardens)

    def measure(self, at: float, csi_error: float, rng: np.random.Generator) -> dict[str, Complex]:
        """h and a as a radio sends them, each row off by nearly the whole relative radius."""
        rows = np.vstack(self.channels(at))
        error = complex_normal(rng, *rows.shape)
        # The radius is ε·‖estimate‖, and an error of ε/(1 + ε)·‖truth‖ is within it in every direction.
        size = _ERROR_SHARE * csi_error / (1 + csi_error) * np.linalg.norm(rows, axis=1)
        rows = rows + error * (size / np.linalg.norm(error, axis=1))[:, None]
        if self.geometry.convention == "physical":
            rows = rows.conj()
        return {"h": rows[: self.users], "a": rows[self.users :]}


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
    spread_wl = geometry.atom_positions().std(axis=0).max()
    # A step of d at range r turns the phases by 2π·spread·d/r (rms), and the amplitude by exponent/2·d/r.
    drift_per_m = float(np.hypot(2 * np.pi * spread_wl, PAPER_SITE.path_loss_exponent / 2)) / _NEAREST_M
    targets = [_place(geometry, rng, None, drift_per_m, []) for _ in range(wardens)]
    centres = [_place(geometry, rng, row, drift_per_m, targets) for row in scatter] + targets
    angles = rng.uniform(0, 2 * np.pi, len(centres)) - start * speed_m_s / _PATH_RADIUS_M
    return World(geometry, np.reshape(centres, (-1, 2)), angles, scatter, speed_m_s, drift_per_m * speed_m_s)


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
        PAPER_SITE.line_of_sight(geometry, path)
        if scatter is None
        else PAPER_SITE.rician(geometry, path, scatter)
        for path in (_on_circle(centre, _LAP), _on_circle(centre, _LAP + step_m / _PATH_RADIUS_M))
    )
    return float((np.linalg.norm(there - here, axis=1) / np.linalg.norm(here, axis=1)).max() / step_m)
