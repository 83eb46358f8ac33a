"""The rehearsal sites' rooms, with the radar alone: no daemon, and plans made from its own echoes."""

from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from isaccd.model.scenes import complex_normal
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.transmitter import make_burst
from isaccd.sdr.precoding import Precoding
from isaccd.sdr.radar.radar import Radar
from isaccd.simulation.scenarios.radar_bench import BenchFrontEnd
from isaccd.simulation.sites.lab import Files

EXAMPLES = Path(__file__).parents[2] / "examples"
FRAMES_PER_LOOK = 4


def site(name="b210-room", targets=None, **changes):
    """changes: keys of the site, as radio__dead_rx. The stack is ideal, which is quicker to focus."""
    files = Files.read(EXAMPLES / "sites" / f"{name}.toml")
    if targets is not None:
        files.site["target"] = targets
    named = {f"site.{key.replace('__', '.')}": value for key, value in changes.items()}
    return files.changed({"site.run.level": "samples", "site.stack.flawed": False} | named)


def looks(lab, states, count, air=None, settings=None):
    """Yields the time and the `Look` of each measurement. Nine tenths of the power follow the first echo.

    A plan's sensing SINR is that of its beams on the first target's true echo.
    """
    settings = settings or lab.settings
    frame, radio = settings.frame, settings.radio
    device = BenchFrontEnd(air or lab.air(), lab.stack.pattern(states))
    radar, rng = Radar(settings), np.random.default_rng(0)
    power_w = amplitude(radio.pilot_dbm) ** 2
    plan, precoding = {"pattern_id": 1, "states": states}, None
    no_streams = np.zeros((0, frame.payload_symbols, frame.subcarriers))
    for number in range(count * FRAMES_PER_LOOK):
        device.wait(rng.uniform(0.75, 1.25) / radio.frames_per_s)
        with patch("isaccd.sdr.precoding.secret_noise", partial(complex_normal, rng)):
            sent = make_burst(frame, number, power_w, precoding, no_streams).plain
        sent /= amplitude(radio.tx_full_scale_dbm)
        heard = device.exchange(sent, device.schedule(), radio.loop_delay_samples + frame.samples)
        radar.hear(sent, heard, device.now, plan)
        if number % FRAMES_PER_LOOK < FRAMES_PER_LOOK - 1:
            continue
        look = radar.look(plan)
        yield device.now, look
        inward, _, outward = np.linalg.svd(look.echoes.matrices)
        v = outward[:, 0, :1]
        R = power_w * (0.1 * np.eye(frame.tx_antennas) / frame.tx_antennas + 0.9 * v.conj().mT @ v)
        precoding = Precoding(np.zeros((frame.rows, 0, frame.tx_antennas)), np.linalg.cholesky(R))
        u = inward[..., 0]
        true = device.air.channels(device.pattern, device.now, frame.offsets_hz)[1][:, 0]
        read = u[:, :1].conj() @ true
        sinr_db = (
            10 * np.log10(np.mean(read @ R @ read.conj().mT).real + 1e-30) + 30 - look.report["noise_dbm"]
        )
        plan |= {"u": u, "certificate": {"sensing_sinr_db": [sinr_db]}}
