"""Where the stronger wardens put their antennas. The radar sees no more of them than the reported wardens."""

import numpy as np

from ...model import Complex, Real
from .world import World, channels_of

TWO_ANTENNAS = "two antennas at warden 1"
POOLED = "the wardens, pooling samples"
AT_A_USER = "one antenna at user 1"
UNREPORTED = "one antenna, unreported place"
SIX_ANTENNAS = "six antennas, unreported place"

_ARRAY_ANTENNAS = 6
# The unreported place is drawn as a warden's is, from a seed that no scene is likely to have.
_PLACE_SEED = 2**40


def listeners_channels(world: World, at: float, offsets_hz: Real) -> dict[str, Complex]:
    """By name, (F, antennas, M): the rows c of each stronger warden, whose antennas receive c·G·x.

    Only a world that was drawn at random has an unreported place.
    """
    second = tuple(link.beside(1) for link in world.links[world.users :][:1])
    places = world.draw(world.geometry, _PLACE_SEED, 0, 1).walking(0.0).links if world.draw else ()
    array = tuple(place.beside(steps) for place in places for steps in range(_ARRAY_ANTENNAS))
    users, wardens = np.split(world.band_channels(at, offsets_hz), [world.users], axis=1)
    at_warden, elsewhere = (channels_of(links, world.geometry, at, offsets_hz) for links in (second, array))
    channels = {
        TWO_ANTENNAS: np.concatenate([wardens[:, :1], at_warden], axis=1),
        POOLED: wardens,
        AT_A_USER: users[:, :1],
        UNREPORTED: elsewhere[:, :1],
        SIX_ANTENNAS: elsewhere,
    }
    return {name: rows for name, rows in channels.items() if rows.size}
