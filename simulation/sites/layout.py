"""From a site's keys to a room with things and people in it, or to an error that says who cannot be there."""

import numpy as np

from ...errors import InputError
from ...model import Geometry, Real
from ...protocol.toml_keys import spell
from ...wording import quantity
from ..channel.room import PERMITTIVITIES, Box, Person, Points, Room, crosses
from .keys import FurnitureKeys, PersonKeys, Place, UserKeys, WallKeys
from .site_file import SiteFile

# The height of a place that is given as [x, y].
_HEIGHT_M = 1.2
# A street's fronts reflect at any height, and are rough up to the first.
_ROUGH_HEIGHT_M = 6.0
_SKY_M = 1000.0
# A wall's diffuse cross-section for each m² of it, which so many points share.
_ROUGHNESS = 0.01
_ROUGH_POINTS = 24
_CHECKS_ALONG_A_ROUTE = 200


def lay_out(site: SiteFile, geometry: Geometry, seed: int) -> Room:
    """The seed picks the rough spots, where on its route each walker begins, and every person's fading.

    For the last, each is moved by up to half a wavelength, which nobody could have measured.
    """
    rng = np.random.default_rng([seed, 5])
    size_m, permittivities = _faces(site)
    assert site.stack.position_m is not None
    things = {name: _box(name, keys, size_m) for name, keys in site.numbered("wall", "furniture")}
    rough = _rough_points(size_m, permittivities, rng)
    edges = [_edges(things[name], keys, rng) for name, keys in site.numbered("wall", "furniture")]
    people = dict(site.numbered("user", "target", "bystander"))
    room = Room(
        size_m,
        permittivities,
        _in_space(site.stack.position_m),
        site.stack.heading_deg,
        site.stack.tilt_deg,
        tuple(things.values()),
        Points(*(np.concatenate(each) for each in zip(rough, *edges, strict=True))),
        tuple(_person(keys, geometry, rng) for keys in people.values()),
    )
    faults = _in_the_way("the stack", room.stack_m[None], room, things, may_touch=True)
    for name, keys in people.items():
        faults += _in_the_way(name, route_of(keys), room, things) or _out_of_view(name, keys, room, geometry)
    if faults:
        raise InputError("\n".join(faults))
    return room


def route_of(keys: PersonKeys) -> Real:
    """(N, 3). One who stands still has one point."""
    return np.array([_in_space(place) for place in keys.route_m or (keys.position_m or (),)])


def _in_space(place: Place) -> Real:
    return np.array((*place, _HEIGHT_M)[:3])


def _faces(site: SiteFile) -> tuple[Real, Real]:
    if (room := site.room) is not None:
        size_m, faces = room.size_m, [[room.walls] * 2, [room.walls] * 2, [room.floor, room.ceiling]]
    else:
        street = site.street
        assert street is not None
        size_m, faces = (*street.size_m, _SKY_M), [[street.walls] * 2, ["open"] * 2, [street.floor, "open"]]
    return np.array(size_m), np.array([[PERMITTIVITIES[face] for face in axis] for axis in faces])


def _box(name: str, keys: FurnitureKeys, size_m: Real) -> Box:
    low_m, high_m = np.sort([keys.from_m, keys.to_m], axis=0)
    where = f"{name}, from {spell(keys.from_m)} to {spell(keys.to_m)},"
    if (low_m < 0).any() or (high_m > size_m[:2]).any():
        raise InputError(f"{where} reaches outside the site, which is {_extent(size_m[:2])}")
    flat = low_m == high_m
    if isinstance(keys, WallKeys):
        if np.count_nonzero(flat) != 1:
            raise InputError(f"{where} must run along x or along y")
        low_m, high_m = low_m - flat * keys.thickness_m / 2, high_m + flat * keys.thickness_m / 2
    elif flat.any():
        raise InputError(f"{where} has no area: give two opposite corners")
    return Box(np.append(low_m, 0.0), np.append(high_m, min(keys.height_m, size_m[2])), keys.loss_db)


def _edges(box: Box, keys: FurnitureKeys, rng: np.random.Generator) -> Points:
    """A thing scatters from a point on each of its four upright edges."""
    x, y = np.meshgrid(*np.column_stack([box.low_m, box.high_m])[:2])
    heights_m = rng.uniform(0, min(box.high_m[2], _ROUGH_HEIGHT_M), 4)
    return Points(np.column_stack([x.ravel(), y.ravel(), heights_m]), np.full(4, keys.cross_section_m2 / 4))


def _rough_points(size_m: Real, permittivities: Real, rng: np.random.Generator) -> Points:
    walls = np.argwhere(permittivities[:2] > 1)
    count = _ROUGH_POINTS if len(walls) else 0
    extent_m = np.minimum(size_m, [np.inf, np.inf, _ROUGH_HEIGHT_M])
    places_m = rng.uniform(0, extent_m, (count, 3))
    axes, sides = np.resize(walls, (count, 2)).T
    places_m[np.arange(count), axes] = sides * size_m[axes]
    areas_m2 = extent_m[1 - axes] * extent_m[2] * len(walls) / _ROUGH_POINTS
    return Points(places_m, _ROUGHNESS * areas_m2)


def _person(keys: PersonKeys, geometry: Geometry, rng: np.random.Generator) -> Person:
    route_m = route_of(keys) + geometry.wavelength_m * rng.uniform(-0.5, 0.5, 3)
    length_m = float(np.linalg.norm(np.diff(route_m, axis=0), axis=1).sum())
    gain_dbi = keys.gain_dbi if isinstance(keys, UserKeys) else 0.0
    speed_m_s = keys.speed_m_s if length_m else 0.0
    return Person(route_m, speed_m_s, rng.uniform(0, 2 * length_m), keys.cross_section_m2, gain_dbi)


def _in_the_way(
    name: str, route_m: Real, room: Room, things: dict[str, Box], may_touch: bool = False
) -> list[str]:
    clearance_m = np.minimum(route_m, room.size_m - route_m).min(axis=1)
    for place_m in route_m[(clearance_m < 0) if may_touch else (clearance_m <= 0)][:1]:
        extent = _extent(room.size_m[: 2 if room.size_m[2] == _SKY_M else 3])
        return [f"{name} at {spell(place_m.tolist())} is in or beyond a wall of the site, which is {extent}"]
    verb = f"at {spell(route_m[0].tolist())} is inside" if len(route_m) == 1 else "has a route through"
    return [f"{name} {verb} {thing}" for thing, box in things.items() if crosses(route_m, box)]


def _out_of_view(name: str, keys: PersonKeys, room: Room, geometry: Geometry) -> list[str]:
    """Paths are plane waves at the stack, which they become at 2·D²/λ for an aperture of D."""
    walker = Person(route_of(keys), 1.0)
    times = np.linspace(0, walker.milestones_m[-1], _CHECKS_ALONG_A_ROUTE)
    rays_m = np.array([walker.place_m(at) for at in times]) - room.stack_m
    side_wl = max(count * step for count, step in zip(geometry.atoms, geometry.atom_spacing_wl, strict=True))
    far_field_m = 2 * side_wl**2 * geometry.wavelength_m
    if (nearest_m := np.linalg.norm(rays_m, axis=1).min()) < far_field_m:
        return [
            f"{name} comes within {quantity(nearest_m, 'm', 2)} of the stack, "
            f"whose far field begins at {quantity(far_field_m, 'm', 2)}"
        ]
    if not name.startswith("bystander") and (rays_m @ room.axes[1] <= 0).all():
        return [f"{name} is behind the stack, which faces +y turned by heading_deg = {room.heading_deg:g}"]
    return []


def _extent(size_m: Real) -> str:
    return " × ".join(f"{length:g}" for length in size_m) + " m"
