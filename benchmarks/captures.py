"""The radii on channel estimates from real Wi-Fi cards: how often later packets leave their balls.

    python benchmarks/captures.py FOLDER

FOLDER has the captures, and the `replay.py` that reads them. Neither is part of the project. Each capture
is scaled to its reported level and rid of its card's quarter turns. docs/measured.md gives the results.
"""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from measured import relative_radius
from structlog.testing import capture_logs

from isaccd.csi.measured import make_measured
from isaccd.daemon.config import parse_config
from isaccd.daemon.loop.measuring import AdditiveMeasuring
from isaccd.daemon.loop.setup import Setup
from isaccd.model import Complex
from isaccd.model.stack.cascade import unknown_pattern
from isaccd.simulation.judge.verdict import outside_balls

CAPTURES = ("sleep_100hz", "seated_20hz")
LATENCY_S = 0.008


def with_neighbours(h: Complex) -> Complex:
    """Each packet's mean with the two beside it, at their best phases: a less noisy view of the channel."""
    beside = np.stack([np.roll(h, 1, axis=0), np.roll(h, -1, axis=0)])
    turned = beside * np.exp(1j * np.angle(np.vecdot(beside, h)))[..., None]
    return (h + turned.sum(axis=0)) / 3


def coverage(capture: Any, confidence: float) -> str:
    setup, measuring = (
        Setup.of(parse_config(capture.config(confidence=confidence), "the capture")),
        AdditiveMeasuring(),
    )
    pattern, truths = unknown_pattern(setup.stack), (capture.h, with_neighbours(capture.h))
    shares, radii = [], []
    for packet, at in enumerate(capture.t):
        found = measuring.assess(make_measured(**capture.fields(packet)), 1, at, pattern, setup)
        measuring.drift.pace.answered(LATENCY_S)
        later = (capture.t > at) & (capture.t <= at + found.prediction.validity_s)
        if found.hold is None and later.any():
            links = (np.split(h[later].swapaxes(0, 1), 2, axis=2) for h in truths)
            shares.append([outside_balls(found.band, *each).mean() for each in links])
            radii.append(relative_radius(found.band))
    single, averaged = np.mean(shares, axis=0)
    return f"{single:.3%} of packets, {averaged:.3%} of means of three; radius {np.median(radii):.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    sys.dont_write_bytecode = True
    sys.path.append(str(folder))
    for name in CAPTURES:
        capture = import_module("replay").Capture.load(folder / f"{name}.npz", "rssi")
        for confidence in (0.9, 0.99, 0.999):
            with capture_logs():
                print(f"{name} at {confidence}: {coverage(capture, confidence)}", flush=True)


if __name__ == "__main__":
    main()
