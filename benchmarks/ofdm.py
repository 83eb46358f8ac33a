"""The processor time of the OFDM radio's steps, in version 1 of the frame. link.py times version 2."""

import os
import time
from collections.abc import Callable

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from isaccd.model import Geometry
from isaccd.sdr.noise import secret_noise
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.receiver import FrameReceiver
from isaccd.sdr.ofdm.transmitter import make_burst, spread_packets
from isaccd.sdr.precoding import Precoding
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air, Hardware
from isaccd.simulation.hardware.multiport import flawed_stack


def median_ms(step: Callable[[], object]) -> float:
    times = []
    for _ in range(30):
        began = time.process_time()
        step()
        times.append(time.process_time() - began)
    return 1e3 * float(np.median(times))


def time_the_steps(frame: FrameFormat) -> None:
    keys = [b"one", b"two", b"three"]
    geometry = Geometry(convention="physical", propagation_model="passive")
    pattern = flawed_stack(geometry).pattern(np.zeros((3, 25), np.uint16))
    air = Air(make_yard(geometry), CROSS_SECTIONS_M2, Hardware(loop_delay_samples=0))
    precoding = Precoding(0.01 * secret_noise(48, 3, 6), 0.1 * secret_noise(48, 6, 2))
    receiver = FrameReceiver(frame)

    def build() -> np.ndarray:
        streams = spread_packets(frame, 1, keys, [bytes(frame.packet_bytes)] * 3)
        return make_burst(frame, 1, 0.04, precoding, streams).with_streams

    burst, silence = build(), secret_noise(1 << 17)
    heard = air.carry(burst, pattern, 0.0, frame.header_start)
    for name, step in (
        ("building a frame", build),
        ("a user's frame", lambda: receiver.feed(heard.users[0])[0].packet(keys[0])),
        ("the simulated air", lambda: air.carry(burst, pattern, 0.0, frame.header_start)),
    ):
        print(f"{name}: {median_ms(step):.1f} ms")
    search_ms = median_ms(lambda: receiver.feed(silence))
    print(f"a user's search for frames: {len(silence) / search_ms / 1e3:.0f} MS/s")


if __name__ == "__main__":
    time_the_steps(FrameFormat())
