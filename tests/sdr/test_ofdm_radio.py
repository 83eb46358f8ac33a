"""The OFDM radio's loop under embedded plans, which the test publishes itself."""

import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
import zmq
from waiting import wait_for
from yard import GEOMETRY, HARDWARE, PATTERN

from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.front_end import CLIPPING, Slot, amplitude, peak
from isaccd.sdr.ofdm.radio import OfdmRadio
from isaccd.sdr.ofdm.report_formats import Acknowledgement, Report
from isaccd.sdr.ofdm.reports import ReportSender
from isaccd.sdr.settings import load_settings
from isaccd.sdr.wire import pack, unpack
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air
from isaccd.simulation.scenarios.demo.configs import free_endpoints
from isaccd.simulation.scenarios.ofdm.config import write_config

PACKETS = [b"8 bytes!"] * 3
FRESH = Acknowledgement(b"session!", fresh=True)
# Each of the first three antennas sends nothing but one user's beam.
W = np.tile(np.eye(3, 6, dtype=complex), (48, 1, 1))
R = np.tile(np.eye(6, dtype=complex), (48, 1, 1))


class Rig:
    """The daemon, the front end and the users' reports of a radio that runs on a thread.

    reports: the channel's entries that each receiver reports for every frame, in turn.
    """

    def __init__(self, folder, parts, version, traffic):
        csi, plans = free_endpoints()
        keys = {"csi": csi, "plans": plans, "frames_per_s": 100, "report_wait_ms": 100}
        self.frame = FrameFormat(version=version)
        settings = replace(load_settings(write_config(folder, HARDWARE, keys)), frame=self.frame)
        self.reports = {name: [1.0] for name in settings.users}
        self.frames, self._seq = [], 0
        self._air = Air(make_yard(GEOMETRY), CROSS_SECTIONS_M2, HARDWARE)
        self._echo = None
        context = zmq.Context()
        parts.callback(context.destroy, linger=0)
        self._plans, self._csi = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        self._plans.bind(plans)
        self._csi.subscribe(b"")
        self._csi.connect(csi)
        self.radio = parts.enter_context(closing(OfdmRadio(settings, self, traffic)))
        self.radio.on_frame.append(self._note)
        self._senders = {
            name: parts.enter_context(
                closing(ReportSender(settings.radio.reports, name, user.key(), self.frame))
            )
            for name, user in settings.receivers.items()
        }
        stop = threading.Event()
        thread = threading.Thread(target=self.radio.run, args=(stop,))
        thread.start()
        parts.callback(thread.join)
        parts.callback(stop.set)
        assert self._plans.poll(20_000)
        self.publish(covert=False)

    def schedule(self):
        return Slot(0, time.monotonic())

    def exchange(self, burst, _slot, listen):
        self._burst = burst
        if self._echo is None:
            self._echo = self._air.carry(burst, PATTERN, 0.0, listen).radar
        return self._echo

    def publish(self, **fields):
        self._seq += 1
        self._plans.send(pack({"v": 1, "type": "plan", "seq": self._seq, "pattern_id": 1} | fields))

    def serve(self, scale=1.0, **fields):
        plan = {"covert": True, "csi_seq": self.measurement()["seq"], "valid_for_s": 600.0}
        arrays = {"w": scale * W, "R0": scale**2 * (R - W.mT @ W), "R": scale**2 * R}
        self.publish(**plan | {"scheme": "embedded"} | arrays | fields)

    def measurement(self, wanted=lambda _: True):
        def receive():
            message = unpack(self._csi.recv()) if self._csi.poll(20) else {"type": None}
            return message["type"] == "measurement" and wanted(message) and message

        return wait_for(receive)

    def next_frames(self, count=4):
        """Frames under the last plan whose packets were fetched after this call, each with its burst."""
        first = len(self.frames) + 2

        def found():
            frames = [each for each in self.frames[first:] if each[0].plan.get("seq") == self._seq]
            return len(frames) >= count and frames[:count]

        return wait_for(found)

    def assert_r_is_sent(self, frames, scale=1.0):
        payloads = np.hstack([burst[:, self.frame.payload_start :] for _, burst in frames])
        x = payloads * amplitude(HARDWARE.tx_full_scale_dbm) / scale
        assert x @ x.conj().T / x.shape[1] == pytest.approx(R[0], abs=0.05)

    def _note(self, sent):
        self.frames.append((sent, self._burst))
        for name, values in self.reports.items():
            for value in values:
                self._senders[name].send(Report(sent.number, np.full((48, 6), value, complex), 1e-6, FRESH))


@pytest.fixture
def start(tmp_path):
    with ExitStack() as parts:
        yield lambda version=2, traffic=None: Rig(tmp_path, parts, version, traffic)


def fail(*_):
    raise OSError("the queue is broken")


@pytest.mark.parametrize("waiting", [0, 100], ids=["empty queues", "full queues"])
def test_r_is_sent_with_a_stream_for_every_user_whatever_the_traffic(start, waiting):
    rig = start()
    rig.radio.on_frame.append(
        lambda _: [rig.radio.link.ends[0].queue.put(bytes(999)) for _ in range(waiting)]
    )
    rig.serve()
    frames = rig.next_frames()
    assert all(frame.permitted and None not in frame.packets for frame, _ in frames)
    assert all((bytes(999)[:99] in frame.packets[0]) == bool(waiting) for frame, _ in frames)
    rig.assert_r_is_sent(frames)


@pytest.mark.parametrize("step", ["prepare", "streams"])
def test_a_fault_in_the_traffic_costs_the_streams_and_no_frame(start, caplog, monkeypatch, step):
    rig = start()
    monkeypatch.setattr(rig.radio.link, step, fail)
    rig.serve()
    frames = rig.next_frames()
    assert not any(frame.has_streams for frame, _ in frames) and "the queue is broken" in caplog.text
    rig.assert_r_is_sent(frames)


@pytest.mark.parametrize(
    ("packets", "sent", "warning"),
    [
        ([None, *PACKETS[1:]], [None, *PACKETS[1:]], ""),
        ([b"short", b"", b"8 bytes!"], [None, None, b"8 bytes!"], "user 1 is not 8 bytes"),
        (PACKETS[1:], [None] * 3, "2 packets for 3 users"),
    ],
)
def test_version_1_sends_a_programs_own_packets(start, caplog, packets, sent, warning):
    rig = start(1, lambda: packets)
    rig.serve(scheme="additive")
    assert all(frame.packets == sent for frame, _ in rig.next_frames()) and warning in caplog.text


def test_a_measurement_gives_the_most_that_the_radio_is_on_air(start):
    assert start().measurement()["duty"] == pytest.approx(128 * 96 / 20e6 * 100 / 0.75)


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"lease_s": 1e-3}, "the lease ended"),
        ({"covert": False, "reason": "a test", "w": 0 * W, "R0": R}, "a test"),
        ({"w": W[:, :2], "R0": R - W[:, :2].mT @ W[:, :2]}, "the plan is for 2 users, and this radio has 3"),
        ({"R0": R}, "is not R0 +"),
    ],
)
def test_r_is_sent_whyever_the_streams_are_off(start, fields, why):
    rig = start()
    rig.serve(**fields)
    frames = rig.next_frames()
    assert not any(frame.permitted for frame, _ in frames) and why in rig.radio.client.why_off
    rig.assert_r_is_sent(frames)


def test_a_packet_that_is_sent_again_gets_new_chips(start):
    rig = start()
    rig.serve()
    x = np.array([burst[0, rig.frame.payload_start :] for _, burst in rig.next_frames(6)])
    likeness = np.abs(x @ x.conj().T)
    assert np.triu(likeness, 1).max() < 0.1 * likeness[0, 0]


def test_a_frame_that_would_clip_is_turned_down_and_keeps_its_embedded_streams(start, caplog):
    rig, scale = start(), amplitude(HARDWARE.tx_full_scale_dbm)
    rig.serve(scale)
    frames = rig.next_frames()
    assert all(frame.permitted for frame, _ in frames) and "would clip" in caplog.text
    assert all(peak(burst) == pytest.approx(CLIPPING) for _, burst in frames)


def heard(measurement):
    """Each user's first entry, at the scale of the reports."""
    return (measurement["users"][0, :, 0] * amplitude(40.0)).round(6).tolist()


@pytest.mark.parametrize("values", [[], [np.nan], [1e40]], ids=["silent", "not finite", "absurd"])
def test_a_user_without_a_sound_report_does_not_stop_the_measurements(start, caplog, values):
    rig = start()
    rig.reports["user 2"] = values
    assert rig.measurement(lambda message: heard(message) == [1, 0, 1])["can_embed"] is True
    rig.serve()
    rig.next_frames()
    rig.reports["user 1"] = rig.reports["user 3"] = values
    assert rig.measurement(lambda message: heard(message) == [0, 0, 0])["echoes"].any()
    assert "within report_wait_ms = 100" in caplog.text


def test_a_measurement_waits_its_time_even_when_every_report_has_come(start):
    measurement = start().measurement(lambda message: heard(message) == [1, 1, 1])
    assert time.time() - measurement["time"] >= 0.1


def test_a_second_report_of_a_frame_does_not_count(start):
    rig = start()
    rig.reports["user 1"] = [2.0, 3.0]
    assert heard(rig.measurement(lambda message: heard(message)[0] in (2, 3)))[0] == 2


def test_additive_streams_never_rest_on_a_measurement_that_lacked_a_report(start):
    rig = start()
    rig.reports["user 2"] = []
    rig.measurement(lambda message: heard(message) == [1, 0, 1])
    rig.serve(scheme="additive")
    assert not any(frame.permitted for frame, _ in rig.next_frames())
    assert "lacked a report" in rig.radio.client.why_off
    rig.reports["user 2"] = [2.0]
    rig.measurement(lambda message: heard(message) == [1, 2, 1])
    rig.serve(scheme="additive")
    assert all(frame.permitted for frame, _ in rig.next_frames())


def test_version_1_carries_no_embedded_streams_and_says_what_to_do(start, caplog):
    rig = start(version=1)
    assert "can_embed" not in rig.measurement()
    rig.serve()
    frames = rig.next_frames()
    assert not any(frame.permitted for frame, _ in frames) and "[frame] version = 2" in caplog.text
    rig.assert_r_is_sent(frames)
