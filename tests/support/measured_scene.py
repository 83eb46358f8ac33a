"""A multipath street behind a flawed stack, and the daemon's parts set up to measure it."""

from functools import cache

import numpy as np

from isaccd.csi.measured import make_measured
from isaccd.daemon.config import parse_config
from isaccd.daemon.loop.measuring import AdditiveMeasuring
from isaccd.daemon.loop.setup import Setup
from isaccd.model import Geometry
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.hardware.multiport import flawed_stack

GEOMETRY = Geometry(convention="physical")
STREET = make_multipath_world(GEOMETRY, seed=1)


@cache
def true_stack():
    return flawed_stack(GEOMETRY, seed=1)


@cache
def true_pattern():
    return true_stack().pattern(np.random.default_rng(3).integers(8, size=true_stack().shape))


def measured_config(pilots, keys=""):
    return parse_config(
        f'[radio]\nestimates = "measured"\nbandwidth_hz = {pilots.bandwidth_hz}\n{keys}', "test"
    )


class Watcher:
    """Measures a world under one pattern, and has each measurement assessed."""

    def __init__(self, pilots, keys="", seed=0):
        self.pilots, self.setup = pilots, Setup.of(measured_config(pilots, keys))
        self.measuring, self.rng = AdditiveMeasuring(), np.random.default_rng(seed)

    def look(self, world, at, true_at=None):
        """`true_at` is when it really measures, if its time stamp `at` is off."""
        true_at = at if true_at is None else true_at
        return self.assess(self.pilots.measure(world, true_pattern(), true_at, self.rng), at)

    def assess(self, fields, at, pattern_id=1, pattern=None):
        return self.measuring.assess(
            make_measured(**fields), pattern_id, at, pattern or true_pattern(), self.setup
        )
