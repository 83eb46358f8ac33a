"""A yard in which a radar of 15 MHz can tell two wardens apart: one is near, and the other far."""

from dataclasses import replace

import numpy as np

from ...model import Geometry
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from .multipath import PathLink, make_multipath_world
from .world import World

RANGES_M = (20.0, 60.0)
GATES_M = ((10.0, 46.0), (50.0, 100.0))
# Corner reflectors with edges of 0.5 and 1.2 m at 10 GHz, whose echoes are then of similar strength.
CROSS_SECTIONS_M2 = np.array([300.0, 10000.0])
# A warden's last reflection comes this long after its direct path. The echo is spread over twice that.
_WARDEN_SPREAD_S = 60e-9


def make_yard(geometry: Geometry, seed: int = 0, ranges_m: tuple[float, ...] = RANGES_M) -> World:
    """Three users as in the street of this seed, and its wardens at these ranges."""
    world = make_multipath_world(geometry, seed, wardens=len(ranges_m), apart_deg=20.0)
    for index, range_m in enumerate(ranges_m, world.users):
        link = world.links[index]
        assert isinstance(link, PathLink)
        world = world.with_link(index, _moved(link, range_m))
    return world


def _moved(link: PathLink, range_m: float) -> PathLink:
    direct_s = range_m / SPEED_OF_LIGHT_M_S
    excess_s = link.delay_s - link.delay_s[0]
    excess_s *= min(_WARDEN_SPREAD_S / excess_s.max(), 1.0)
    return replace(link, gain=link.gain * link.delay_s[0] / direct_s, delay_s=direct_s + excess_s)
