"""Where the stronger wardens put their antennas. The radar sees no more of them than the reported wardens."""

from dataclasses import replace

import numpy as np

from ...model import Complex, Real
from ...model.scenes import PAPER_SITE
from .multipath import Link, MultipathWorld, make_multipath_world
from .world import World

TWO_ANTENNAS = "two antennas at warden 1"
POOLED = "the wardens, pooling samples"
AT_A_USER = "one antenna at user 1"
UNREPORTED = "one antenna, unreported place"
SIX_ANTENNAS = "six antennas, unreported place"

_ARRAY_ANTENNAS = 6
# Between neighbours in an array. The paper's wardens hear no reflections, and so need a wider one.
_SPACING_M = 0.1
_SPACING_IN_FREE_SPACE_M = 2.0
# The unreported place is drawn as a warden's is, from a seed that no scene is likely to have.
_PLACE_SEED = 2**40


def listeners_channels(world: World | MultipathWorld, at: float, offsets_hz: Real) -> dict[str, Complex]:
    """By name, (F, antennas, M): the rows c of each stronger warden, whose antennas receive c·G·x.

    The paper's world is narrowband, and has F = 1 whatever the offsets.
    """
    if isinstance(world, MultipathWorld):
        people, at_warden, elsewhere = _in_multipath(world, at, offsets_hz)
    else:
        people, at_warden, elsewhere = _in_free_space(world, at)
    users, wardens = np.split(people, [world.users], axis=1)
    channels = {
        TWO_ANTENNAS: np.concatenate([wardens[:, :1], at_warden], axis=1),
        POOLED: wardens,
        AT_A_USER: users[:, :1],
        UNREPORTED: elsewhere[:, :1],
        SIX_ANTENNAS: elsewhere,
    }
    return {name: rows for name, rows in channels.items() if rows.size}


def _in_multipath(world: MultipathWorld, at: float, offsets_hz: Real) -> list[Complex]:
    """Everyone's channels, that of a second antenna at the first warden, and those of the array."""

    def moved(link: Link, by_m: float) -> Link:
        """A path's Doppler shift at 1 m/s is also its turn of phase for each metre along that walk."""
        return replace(link, walked_m=link.walked_m + by_m)

    (place,) = make_multipath_world(world.geometry, _PLACE_SEED, users=0, wardens=1).links
    second = [moved(link, _SPACING_M) for link in world.links[world.users :][:1]]
    array = [moved(place, n * _SPACING_M) for n in range(_ARRAY_ANTENNAS)]
    channels = replace(world, links=(*world.links, *second, *array)).band_channels(at, offsets_hz)
    return np.split(channels, [len(world.links), -_ARRAY_ANTENNAS], axis=1)


def _in_free_space(world: World, at: float) -> list[Complex]:
    step_m = np.array([_SPACING_IN_FREE_SPACE_M, 0.0])
    second = world.positions(at)[world.users :][:1] + step_m
    place = PAPER_SITE.positions(np.random.default_rng(_PLACE_SEED), 1)
    array = place + np.outer(np.arange(_ARRAY_ANTENNAS), step_m)
    further = [PAPER_SITE.line_of_sight(world.geometry, places) for places in (second, array)]
    return [channels.conj()[None] for channels in (np.vstack(world.channels(at)), *further)]
