"""Leases when estimates are old, clocks are read late, or the host sleeps."""

import signal
import time
from types import SimpleNamespace

import pytest
from waiting import wait_for

from isaccd.daemon.loop import outbox
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.timeline import Timeline
from isaccd.protocol import clock
from isaccd.sdr.rule import Follower


class PausingClocks:
    """Both clocks, for a thread that loses the processor for a second after its first reading."""

    def __init__(self):
        self.now, self._pause_s = 0.0, 1.0

    def monotonic(self):
        reading = self.now
        self.now, self._pause_s = self.now + self._pause_s, 0.0
        return reading

    def time(self):
        return self.monotonic() + 1000


def test_a_pause_between_two_clock_readings_does_not_stretch_a_lease(monkeypatch):
    monkeypatch.setattr(outbox, "plan_fields", lambda *_: {})
    box = outbox.Outbox(SimpleNamespace(publish=lambda _: None), PausingClocks())
    box.send_covert(1, SimpleNamespace(seq=1, measured_at=0.0), None, expires_at=5.0)
    assert box.fields["time"] + box.fields["valid_for_s"] <= 1005


def test_a_pause_between_two_clock_readings_does_not_shift_a_time_stamp():
    assert clock.wall_offset_s(PausingClocks()) == 1000


def test_the_age_of_an_estimate_counts_once_or_status_says_so(make_daemon):
    daemon = make_daemon(control={"lease_ms": 2000})
    radio = daemon.radio
    radio.age_s = 1.1
    plan = daemon.start().radio.next_plan()
    assert plan["lease_s"] == pytest.approx(2)
    assert plan["valid_for_s"] < 0.9
    measured_at, follower = radio.measured_at[plan["csi_seq"]], Follower(first_seq=plan["csi_seq"])
    follower.begin(measured_at, 0.0)
    follower.follow(plan, plan["received_at"])
    assert follower.lease_end == pytest.approx(measured_at + 2, abs=0.05)
    wait_for(lambda: daemon.ask()["covert"])

    radio.reads_lease = False
    wait_for(lambda: daemon.ask()["cause"] == "late")
    assert not daemon.ask()["covert"]
    assert "lease_s" in wait_for(lambda: daemon.events("state", cause="late"))[0]["reason"]
    radio.next_plan()  # they go on, for a radio that counts from their arrival
    radio.age_s = 0.0
    wait_for(lambda: daemon.ask()["covert"])


# While a host is suspended, its wall clock runs on and its monotonic clock does not.
SLEEPS = """
import signal, time
from isaccd.cli.main import main
awake = time.time
signal.signal(signal.SIGUSR1, lambda *_: setattr(time, "time", lambda: awake() + 3600))
main()
"""


def test_a_host_that_slept_does_not_repeat_its_old_plan(make_daemon):
    daemon = make_daemon(control={"lease_ms": 60_000}, recorder={"directory": "rec"}).start(
        launcher=("-c", SLEEPS)
    )
    radio = daemon.radio
    radio.next_plan()
    radio.fields = None
    radio.next_plan(lambda plan: plan["covert"] and plan["csi_seq"] == radio.seq)
    daemon.process.send_signal(signal.SIGUSR1)
    radio.next_hold("stale: no estimate since the host woke")
    awake = [plan for plan in radio.plans if plan["time"] > time.time() + 1800]
    assert sum(plan["covert"] for plan in awake) <= 1  # the one that was just leaving
    (stall,) = wait_for(lambda: [line for line in daemon.events("stall") if "3600 s" in line["detail"]])
    assert stall["stalled_ms"] < 1000  # this host was not really suspended
    radio.fields = {}
    radio.next_plan()
    assert daemon.stop() == 0
    timeline = Timeline(Recording(daemon.folder / "rec"))
    assert timeline.end - timeline.start < 1800
    assert "the wall clock was set forward by 3600 s" in [text for _, text in timeline.events]
