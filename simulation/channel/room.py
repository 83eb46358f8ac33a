"""A room or a street as a box with things and people in it, and the paths through it.

x runs across, y along and z up, in metres from a corner of the floor. Reflections in the box's faces come
from the image method (Allen and Berkley), with Fresnel's coefficients for vertical polarisation. Furniture,
inner walls and people weaken the paths that cross them, and scatter as points with a radar cross-section.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...model import Complex, Geometry, Real
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from .world import Clutter, World, plane_waves

# Relative permittivities near 6 GHz, rounded. An open face reflects nothing, and metal everything.
PERMITTIVITIES = {
    "open": 1.0,
    "wood": 2.0,
    "plasterboard": 2.7,
    "brick": 3.9,
    "concrete": 5.2,
    "glass": 6.3,
    "metal": 1e8,
}
_MOST_REFLECTIONS = 2
# A body as a box (width, depth, height), and what it costs a path that goes right through it.
_BODY_M = (0.4, 0.4, 1.75)
_BODY_LOSS_DB = 12.0
# Between neighbouring antennas of a stronger warden.
_ANTENNA_STEP_M = 0.1
_TINY = 1e-12


class Box(NamedTuple):
    """Something upright between two corners. loss_db: of a path through its whole thickness."""

    low_m: Real
    high_m: Real
    loss_db: float


class Points(NamedTuple):
    """Scatterers: their places (S, 3) and their radar cross-sections (S,)."""

    places_m: Real
    cross_sections_m2: Real


_NO_POINTS = Points(np.zeros((0, 3)), np.zeros(0))


class Paths(NamedTuple):
    """From the stack to one place. gain, length_m: (P,). cosines: (P, 2), ux and uz at the stack."""

    gain: Complex
    cosines: Real
    length_m: Real


@dataclass(frozen=True, eq=False)
class Person:
    """Somebody who walks to and fro along `route_m` (N, 3), and has gone `walked_m` at the time 0.

    cross_section_m2: 0 for an antenna with no body. gain_dbi: of the antenna.
    """

    route_m: Real
    speed_m_s: float = 0.0
    walked_m: float = 0.0
    cross_section_m2: float = 0.0
    gain_dbi: float = 0.0

    @cached_property
    def milestones_m(self) -> Real:
        """(N,): how far along the route each of its points is."""
        return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(self.route_m, axis=0), axis=1)))

    def place_m(self, at: float) -> Real:
        length_m = self.milestones_m[-1]
        if not length_m:
            return self.route_m[0]
        along_m = length_m - abs((self.walked_m + self.speed_m_s * at) % (2 * length_m) - length_m)
        return np.array([np.interp(along_m, self.milestones_m, axis) for axis in self.route_m.T])

    def body(self, at: float) -> Box:
        x, y, _ = self.place_m(at)
        width, depth, height = _BODY_M
        low_m = np.array([x - width / 2, y - depth / 2, 0.0])
        return Box(low_m, low_m + np.array([width, depth, height]), _BODY_LOSS_DB)


@dataclass(frozen=True, eq=False)
class Room:
    """The box, with the stack in it.

    permittivities: (3, 2), of the low and the high face along each axis.
    heading_deg, tilt_deg: the stack faces +y, turned towards +x by the one and down by the other.
    points: what scatters and stands still, the roughness of the faces included.
    """

    size_m: Real
    permittivities: Real
    stack_m: Real
    heading_deg: float = 0.0
    tilt_deg: float = 0.0
    boxes: tuple[Box, ...] = ()
    points: Points = _NO_POINTS
    people: tuple[Person, ...] = ()

    @cached_property
    def axes(self) -> Real:
        """(3, 3): the stack's own x, its normal and its own z, as rows."""
        heading, tilt = np.radians([self.heading_deg, self.tilt_deg])
        across = np.array([np.cos(heading), -np.sin(heading), 0.0])
        ahead = np.array([np.sin(heading) * np.cos(tilt), np.cos(heading) * np.cos(tilt), -np.sin(tilt)])
        return np.array([across, ahead, np.cross(across, ahead)])

    def world(self, geometry: Geometry, users: int, targets: int) -> World:
        """`people` are the users, then the targets, then any bystanders."""
        links = tuple(RoomLink(self, index) for index in range(len(self.people)))
        return World(
            geometry, links[: users + targets], users, self.clutter(geometry), links[users + targets :]
        )

    def paths(self, geometry: Geometry, index: int, at: float) -> Paths:
        """To a person: straight, by the faces, and by way of each scatterer, other people included."""
        person = self.people[index]
        others = [other for other in self.people if other is not person and other.cross_section_m2]
        place_m = person.place_m(at)
        rays_m = self._images(place_m) - self.stack_m
        mirrored = self.launched(geometry, rays_m)
        gain = mirrored.gain * self._reflected(rays_m)
        gain = gain * self._let_through(rays_m, [*self.boxes, *(other.body(at) for other in others)])

        places_m = np.vstack([self.points.places_m, *(other.place_m(at) for other in others)])
        sections_m2 = np.append(self.points.cross_sections_m2, [other.cross_section_m2 for other in others])
        lit = self.launched(geometry, places_m - self.stack_m)
        onward_m = np.linalg.norm(places_m - place_m, axis=1)
        # The bistatic radar equation gives √(σ/4π)/d. Close by, no scatterer passes on more than reaches it.
        reach_m = np.sqrt(sections_m2 / (4 * np.pi))
        scattered = lit.gain * reach_m / np.hypot(onward_m, reach_m + _TINY) * _turn(geometry, onward_m)
        scattered = scattered * self._let_through_on_the_way(places_m, place_m)
        return Paths(
            np.append(gain, scattered) * 10 ** (person.gain_dbi / 20),
            np.vstack([mirrored.cosines, lit.cosines]),
            np.append(mirrored.length_m, lit.length_m + onward_m),
        )

    def launched(self, geometry: Geometry, rays_m: Real) -> Paths:
        """Free space along rays (P, 3) from the stack: λ/(4πd), times the root of an atom's gain.

        An aperture of the area A has the gain 4π·A·cos θ/λ², and nothing leaves the stack backwards.
        """
        length_m = np.linalg.norm(rays_m, axis=1)
        ux, ahead, uz = self.axes @ rays_m.T / length_m
        atom_gain = 4 * np.pi * geometry.atom_area_wl2 * np.maximum(ahead, 0)
        spreading = geometry.wavelength_m / (4 * np.pi * length_m)
        gain = np.sqrt(atom_gain) * spreading * _turn(geometry, length_m)
        return Paths(gain, np.column_stack([ux, uz]), length_m)

    def clutter(self, geometry: Geometry) -> Clutter:
        """The stack's own images in the faces, and the echoes of the points."""
        rays_m = self._images(self.stack_m) - self.stack_m
        rays_m[0] = -self.axes[1]  # the stack itself, which gives no echo
        leaving = self.launched(geometry, rays_m)
        # Each reflection turns one component of a ray round.
        returning = self.launched(geometry, -rays_m * (-1.0) ** self._cells)
        free_space = geometry.wavelength_m / (4 * np.pi * leaving.length_m)
        mirrored = leaving.gain * np.abs(returning.gain) / free_space * self._reflected(rays_m)
        mirrored = mirrored * self._let_through(rays_m, list(self.boxes))

        lit = self.launched(geometry, self.points.places_m - self.stack_m)
        one_way = lit.gain * self._let_through_on_the_way(self.points.places_m)
        scattered = one_way**2 * scattering_gain(geometry, self.points.cross_sections_m2)
        return Clutter(
            np.append(mirrored, scattered),
            np.vstack([leaving.cosines, lit.cosines]),
            np.vstack([returning.cosines, lit.cosines]),
            np.append(leaving.length_m, 2 * lit.length_m) / SPEED_OF_LIGHT_M_S,
        )

    @cached_property
    def _cells(self) -> np.ndarray:
        """(I, 3): the mirrored copies of the box, counted along each axis. The box itself comes first."""
        span = range(-_MOST_REFLECTIONS, _MOST_REFLECTIONS + 1)
        cells = np.array(sorted(product(span, repeat=3), key=lambda cell: sum(map(abs, cell))))
        cells = cells[np.abs(cells).sum(axis=1) <= _MOST_REFLECTIONS]
        return cells[~(_bounces(cells) * (self.permittivities == 1)).any(axis=(1, 2))]

    def _images(self, place_m: Real) -> Real:
        """(…, I, 3): where a place (…, 3) appears in each copy of the box."""
        place_m = place_m[..., None, :]
        return self._cells * self.size_m + np.where(self._cells % 2, self.size_m - place_m, place_m)

    def _reflected(self, rays_m: Real) -> Real:
        """(I,): the product of Fresnel's coefficients along the ray to each image.

        With s = √(ε − sin²θ), a wall gives (cos θ − s)/(cos θ + s), and the floor and the ceiling
        (ε·cos θ − s)/(ε·cos θ + s).
        """
        cosine = (np.abs(rays_m) / np.linalg.norm(rays_m, axis=1, keepdims=True))[..., None]
        root = np.sqrt(self.permittivities - 1 + cosine**2)
        near = cosine * np.vstack([np.ones((2, 2)), self.permittivities[2]])
        return np.prod(((near - root) / (near + root + _TINY)) ** _bounces(self._cells), axis=(1, 2))

    def _let_through(self, rays_m: Real, boxes: list[Box]) -> Real:
        """(I,): a reflected path meets a box where the straight ray meets one of the box's images."""
        if not boxes:
            return np.ones(len(rays_m))
        corners_m = self._images(np.array([(box.low_m, box.high_m) for box in boxes]))
        low_m, high_m = (each.reshape(-1, 3) for each in (corners_m.min(axis=1), corners_m.max(axis=1)))
        losses_db = np.repeat([box.loss_db for box in boxes], len(self._cells))
        return _transmission(self.stack_m[None], rays_m, low_m, high_m, losses_db)

    def _let_through_on_the_way(self, places_m: Real, onward_to_m: Real | None = None) -> Real:
        """(S,): what the boxes leave of the straight ways from the stack to these places, and onward."""
        if not self.boxes:
            return np.ones(len(places_m))
        boxes = [np.array(each) for each in zip(*self.boxes, strict=True)]
        share = _transmission(self.stack_m[None], places_m - self.stack_m, *boxes)
        if onward_to_m is None:
            return share
        return share * _transmission(places_m, onward_to_m - places_m, *boxes)


@dataclass(frozen=True, eq=False)
class RoomLink:
    """The way to one of a room's `people`."""

    room: Room
    index: int

    @property
    def person(self) -> Person:
        return self.room.people[self.index]

    @property
    def speed_m_s(self) -> float:
        return self.person.speed_m_s

    def channel(self, geometry: Geometry, at: float, offsets_hz: Real) -> Complex:
        paths = self.room.paths(geometry, self.index, at)
        ahead = paths.gain != 0
        turns = np.outer(offsets_hz, paths.length_m[ahead] / SPEED_OF_LIGHT_M_S)
        return (paths.gain[ahead] * np.exp(-2j * np.pi * turns)) @ plane_waves(geometry, paths.cosines[ahead])

    def direction_cosines(self, at: float) -> Real:
        return self.room.axes[::2] @ (self.person.place_m(at) - self.room.stack_m) / self.range_m(at)

    def range_m(self, at: float) -> float:
        return float(np.linalg.norm(self.person.place_m(at) - self.room.stack_m))

    def walking(self, speed_m_s: float, since: float) -> "RoomLink":
        walked_m = self.person.walked_m + (self.speed_m_s - speed_m_s) * since
        return self._as(replace(self.person, speed_m_s=speed_m_s, walked_m=walked_m))

    def beside(self, steps: int) -> "RoomLink":
        route_m = self.person.route_m + steps * _ANTENNA_STEP_M * self.room.axes[0]
        return self._as(replace(self.person, route_m=route_m))

    def _as(self, person: Person) -> "RoomLink":
        people = tuple(person if each is self.person else each for each in self.room.people)
        return RoomLink(replace(self.room, people=people), self.index)


def scattering_gain(geometry: Geometry, cross_sections_m2: Real) -> Real:
    """√(4πσ)/λ: the radar equation, between two channels that each hold λ/(4πr)."""
    return np.sqrt(4 * np.pi * np.asarray(cross_sections_m2)) / geometry.wavelength_m


def crosses(route_m: Real, box: Box) -> bool:
    """Whether any point of a route (N, 3) is inside a box."""
    if ((box.low_m < route_m) & (route_m < box.high_m)).all(axis=1).any():
        return True
    legs = [(start[None], (end - start)[None]) for start, end in pairwise(route_m)]
    return any(_chords_m(*leg, box.low_m[None], box.high_m[None]).any() for leg in legs)


def _turn(geometry: Geometry, length_m: Real) -> Complex:
    return np.exp(-2j * np.pi * length_m / geometry.wavelength_m)


def _bounces(cells: np.ndarray) -> np.ndarray:
    """(I, 3, 2): how often the ray into each cell meets the low and the high face along each axis."""
    more, fewer = (np.abs(cells) + 1) // 2, np.abs(cells) // 2
    return np.stack([np.where(cells < 0, more, fewer), np.where(cells > 0, more, fewer)], axis=2)


def _chords_m(starts_m: Real, rays_m: Real, low_m: Real, high_m: Real) -> Real:
    """(P, B): the length of each ray inside each box, by the slab method."""
    enters, leaves = 0.0, 1.0
    for start_m, ray_m, low, high in zip(starts_m.T, rays_m.T, low_m.T, high_m.T, strict=True):
        per_m = 1 / np.where(np.abs(ray_m) < _TINY, _TINY, ray_m)[:, None]
        first, second = (low - start_m[:, None]) * per_m, (high - start_m[:, None]) * per_m
        enters = np.maximum(enters, np.minimum(first, second))
        leaves = np.minimum(leaves, np.maximum(first, second))
    return np.maximum(leaves - enters, 0) * np.linalg.norm(rays_m, axis=1, keepdims=True)


def _transmission(starts_m: Real, rays_m: Real, low_m: Real, high_m: Real, losses_db: Real) -> Real:
    """(P,), as an amplitude. A ray that only clips a box loses in proportion, so shadows have no steps."""
    thickness_m = (high_m - low_m)[:, :2].min(axis=1)
    shares = np.minimum(_chords_m(starts_m, rays_m, low_m, high_m) / thickness_m, 1)
    return 10 ** (-(shares @ losses_db) / 20)
