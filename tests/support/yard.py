"""The simulated yard, for tests of the OFDM radio's parts."""

from dataclasses import replace

import numpy as np

from isaccd.daemon.config.config import config_of
from isaccd.model import Geometry
from isaccd.protocol.timing import SPEED_OF_LIGHT_M_S
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.transmitter import make_burst
from isaccd.sdr.settings import load_settings
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air, Hardware
from isaccd.simulation.hardware.budget import BudgetPilots
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.scenarios.ofdm.config import write_config
from isaccd.simulation.scenarios.sampled import SampledRehearsal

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


def rehearse_the_yard(folder, seconds, radio=None, reflector=False, seed=0, daemon=None, **flaws):
    """The real loop and the real radio on a simulated clock, with typed gates and no background.

    reflector: warden 1 is 30 dB weaker, and 5 m behind it stands something with the echo that it had.
    """
    hardware = replace(HARDWARE, **flaws)
    settings = load_settings(write_config(folder, hardware, {"frames_per_s": 10} | (radio or {})))
    keys = settings.daemon_keys()
    keys["radio"] |= {"max_power_dbm": 40, "tx_evm_db": -38, "noise_dbm": -96} | (daemon or {})
    config = config_of(keys, folder / "isaccd.toml")
    world, cross_sections_m2 = make_yard(GEOMETRY, seed), CROSS_SECTIONS_M2
    if reflector:
        path = {
            "gain": np.array([GEOMETRY.wavelength_m / (4 * np.pi * 20)], complex),
            "direction": np.array([[0.6, -0.2]]),
            "delay_s": np.array([25 / SPEED_OF_LIGHT_M_S]),
            "doppler_hz": np.zeros(1),
        }
        world = replace(world, bystanders=(replace(world.links[world.users], **path),))
        cross_sections_m2 = np.array([0.3, CROSS_SECTIONS_M2[1], 300.0])
    air = Air(world, cross_sections_m2, hardware, seed)
    parts = config, world, flawed_stack(GEOMETRY, seed=seed), BudgetPilots.of(air, FRAME), 8, seed
    rehearsal = SampledRehearsal(*parts, settings=settings, air=air)
    rehearsal.run(seconds)
    return rehearsal
