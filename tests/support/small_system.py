"""A system small enough for Algorithm 1 to run within a test."""

from isaccd.model import Geometry, Service, ideal_stack, watts
from isaccd.model.scenes import random_scene

GEOMETRY = Geometry(layers=2, atoms=(3, 2), tx_antennas=3, rx_antennas=3)
SERVICE = Service(max_power_w=watts(40))
CONTINUOUS = ideal_stack(GEOMETRY, 0)
THREE_BITS = ideal_stack(GEOMETRY, 3)


def scene(seed=0, users=1, targets=2, csi_error=1e-3):
    return random_scene(GEOMETRY, seed, users, targets, csi_error)
