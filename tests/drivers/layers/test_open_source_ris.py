"""The traps of Open Source RIS firmware 1.1: that the twin has them, and that the driver avoids them."""

from itertools import count
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st
from layer_rig import layer_spec
from waiting import wait_for

from isaccd.drivers.contract.rig import Rig
from isaccd.drivers.layers import driver as base_driver
from isaccd.drivers.layers import open_source_ris
from isaccd.drivers.layers.events import Confirmed, Lost
from isaccd.drivers.layers.open_source_ris import OpenSourceRisDriver
from isaccd.drivers.layers.port import LinkError
from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board import SimulatedBoard
from isaccd.drivers.simulated.board_firmware import OpenSourceRisFirmware

SPEC = LayerSpec(1, "open-source-ris", "port", (16, 16), 2, serial_number=12)
LEFT_HALF = b"!0x" + b"FF00" * 16
BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:  12\nRow count: 16\nColumn count: 16\n\n#READY!\n"
)


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        (LEFT_HALF + b"\n", b"#OK\n"),
        (b"?Pattern\n", b"#0X" + b"0" * 64 + b"\n"),
        (b"?SerialNo\n", b"#SerNo:  12\n"),
        (b"?Vext\n", b"#09.14 V\n"),
        (b"?Nonsense\n", b""),
        (LEFT_HALF[:-1] + b"\n", b""),
        (LEFT_HALF + b"\r\n", b""),
        (b"!0x FF" + b"0" * 62 + b"\n", b""),
        (LEFT_HALF + b"\r?Vext\n", b"#09.14 V\n"),
        (b"?Vext\n?SerialNo\n", b"#09.14 V\n"),
    ],
)
def test_the_twin_answers_as_the_firmware_does(sent, reply):
    assert OpenSourceRisFirmware(SPEC, lambda codes: None, lambda step: None).receive(sent) == reply


def test_the_twin_answers_a_reset_only_with_its_banner():
    board = SimulatedBoard(SPEC)
    with serial.Serial(board.port, timeout=20) as port:
        port.write(LEFT_HALF + b"\n")
        assert port.readline() == b"#OK\n"
        port.write(b"!Reset\n")
        assert port.read(len(BANNER)) == BANNER
    board.close()
    assert not board.codes.any()


class Tapped(OpenSourceRisFirmware):
    """Passes what arrives and what is answered through the test's functions."""

    inbound = outbound = staticmethod(lambda data: data)

    def receive(self, data):
        return Tapped.outbound(super().receive(Tapped.inbound(data)))


@pytest.fixture
def rig(tmp_path):
    with Rig([layer_spec(tmp_path, driver="open-source-ris")], firmware=Tapped) as rig:
        rig.connect()
        yield rig


def damage_once(monkeypatch, direction, start, damage):
    done = []

    def tap(data):
        if done or start not in data:
            return data
        done.append(data)
        return damage(data)

    monkeypatch.setattr(Tapped, direction, tap)
    return done


def test_the_left_half_is_ff00_sixteen_times_with_a_bare_line_feed(rig, monkeypatch):
    sent = damage_once(monkeypatch, "inbound", b"!", lambda data: data)
    rig.show(1, np.tile(np.repeat([1, 0], 8), (1, 16)))
    assert sent[0].endswith(LEFT_HALF + b"\n")


def test_a_corrupt_digit_is_acknowledged_but_found_by_reading_back(rig, monkeypatch):
    damage_once(monkeypatch, "inbound", b"!", lambda data: data.replace(b"xF", b"xE"))
    rig.show(1, np.ones((1, 256), int))
    assert [int(change.codes.sum()) for change in rig.board.history][:3] == [0, 255, 256]


def test_a_board_that_never_takes_the_pattern_is_lost(rig, monkeypatch):
    monkeypatch.setattr(Tapped, "inbound", lambda data: data.replace(b"xF", b"xE"))
    rig.stage(1, np.ones((1, 256), int))
    rig.bank.latch(1)
    assert "read back another pattern" in rig.lost()
    assert not rig.events(Confirmed)


def test_one_misread_digit_is_no_reason_to_hold(rig, monkeypatch):
    rig.show(1, np.ones((1, 256), int))
    damaged = damage_once(monkeypatch, "outbound", b"#0X", lambda data: data.replace(b"XF", b"XE"))
    wait_for(lambda: damaged)
    rig.polls()
    assert not rig.events(Lost)


def test_half_a_frame_left_by_a_predecessor_is_dropped_and_not_run(tmp_path):
    with Rig([layer_spec(tmp_path, driver="open-source-ris")]) as rig:
        with serial.Serial(rig.board.port) as port:
            port.write(LEFT_HALF)
        rig.connect()
        assert rig.latches() == 0


def test_a_write_with_no_reply_is_sent_again(rig, monkeypatch):
    dropped = damage_once(monkeypatch, "inbound", b"!", lambda data: data[:-1])
    assert np.array_equal(rig.show(1), rig.truth())
    assert dropped


def test_a_late_reply_is_not_taken_for_the_answer_to_a_later_question(rig, monkeypatch):
    codes = rig.show(1)[0].astype(np.uint16)
    late = []

    def lag(reply):
        if not late and reply.startswith(b"#0X"):
            late.append(reply)
            rig.board.overwrite(1 - codes)
            return b""
        if reply and len(late) == 1:
            late.append(rig.events(Confirmed))
            return late[0] + reply
        return reply

    monkeypatch.setattr(Tapped, "outbound", lag)
    assert "another pattern" in rig.lost()
    assert rig.events(Confirmed) == late[1]


class Script:
    """A port that answers every command with the same bytes."""

    def __init__(self, reply):
        self.reply, self.waiting = reply, b""

    def write(self, data):
        self.waiting = self.reply

    def read(self, deadline):
        data, self.waiting = self.waiting, b""
        return data


@given(
    st.lists(st.sampled_from([b"#SerNo:", b" ", b"9" * 5000, b"\n", b"#0X", b"\xff", b"12"]) | st.binary())
)
def test_any_reply_gives_an_identity_or_a_link_error(pieces):
    driver = OpenSourceRisDriver(SPEC, Script(b"".join(pieces)))
    clock = SimpleNamespace(monotonic=count(0, 0.002).__next__)  # each look at it takes 2 ms
    try:
        with patch.object(base_driver, "time", clock), patch.object(open_source_ris, "time", clock):
            identity = driver.identify()
    except LinkError as error:
        assert "silent" in str(error)
    else:
        assert str(identity.serial_number).encode() in b"".join(pieces)
