"""The simulated yard, for tests of the OFDM radio's parts."""

import numpy as np

from isaccd.model import Geometry
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.transmitter import make_burst
from isaccd.simulation.hardware.air import Hardware
from isaccd.simulation.hardware.multiport import flawed_stack

GEOMETRY = Geometry(convention="physical", propagation_model="passive")
PATTERN = flawed_stack(GEOMETRY).pattern(np.random.default_rng(1).integers(8, size=(3, 25)))
FRAME = FrameFormat()
HARDWARE = Hardware()
PILOT_W = 10.0


def send(air, frame=FRAME, number=5, precoding=None, streams=None):
    """One frame through the air, with streams if there are any."""
    burst = make_burst(frame, number, PILOT_W, precoding, np.empty(0) if streams is None else streams)
    samples = burst.with_streams / amplitude(air.hardware.tx_full_scale_dbm)
    return air.carry(samples, PATTERN, 0.0, air.hardware.loop_delay_samples + frame.header_start)
