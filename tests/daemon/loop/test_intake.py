"""A stall of the loop is blamed on the size of an estimate only if the loop was at work on it."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from isaccd.csi.measured import make_measured
from isaccd.daemon.loop.intake import Intake
from isaccd.daemon.loop.safety import Began
from isaccd.drivers.radio.inbox import Inbox, Measurement

LARGE = make_measured(np.ones((48, 3, 60)), [1.0] * 3, np.ones((48, 2, 4, 60)), [1.0] * 2)


@pytest.mark.parametrize(
    ("worked_s", "why"),
    [
        (
            0.25,
            "one estimate of 48 subbands, 60 + 4 antennas, 3 users and 2 wardens is too large for this host",
        ),
        (0.01, "the loop stood still"),
    ],
)
def test_a_stall_names_its_cause(worked_s, why, monkeypatch):
    times, stalls = {"wall": 0.0, "thread": 0.0}, []
    monkeypatch.setattr(time, "thread_time", lambda: times["thread"])
    clock = SimpleNamespace(monotonic=lambda: times["wall"], time=lambda: times["wall"])
    link = SimpleNamespace(drain=lambda *_: Inbox(Measurement(1, LARGE, 0.0, 0.0, {})), discard=lambda: 0)
    monitor = SimpleNamespace(inbox=lambda _: None, stalled=lambda *said: stalls.append(said[2]))
    intake = Intake(link, monitor, clock)
    for _ in range(2):
        intake.read(1.0, bool, lambda _: Began.AFTER, lambda measurement: measurement)
        times.update(wall=0.3, thread=worked_s)
    assert len(stalls) == 1 and stalls[0].startswith(why)
