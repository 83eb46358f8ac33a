"""The traps of serial ports."""

import os
import termios
import time

import pytest
import serial
from layer_rig import layer_spec
from waiting import wait_for

from isaccd.drivers.contract.rig import Rig
from isaccd.drivers.layers.events import Connected
from isaccd.drivers.layers.port import Port, PortBusy, PortError


@pytest.fixture
def line():
    master, slave = os.openpty()
    port = Port(os.ttyname(slave), 115200)
    with open(master, "r+b", buffering=0) as far_end:
        yield port, far_end, slave
    port.dispose()
    os.close(slave)


def test_a_pty_opens_although_it_has_no_dtr_and_no_low_latency_mode(line):
    port, far_end, _ = line
    port.open()
    port.write(b"\0\r\n\x11\x13\xff")
    assert far_end.read(6) == b"\0\r\n\x11\x13\xff"


def test_low_latency_is_asked_for_rts_stays_up_and_closing_drops_no_dtr(line, monkeypatch):
    port, _, slave = line
    modes = termios.tcgetattr(slave)
    modes[2] |= termios.HUPCL
    termios.tcsetattr(slave, termios.TCSANOW, modes)
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda self, on: asked.append((on, self.rts)))
    port.open()
    assert asked == [(True, True)]
    assert not termios.tcgetattr(slave)[2] & termios.HUPCL


def test_every_call_on_an_unplugged_port_gives_the_same_error(line):
    port, far_end, _ = line
    port.open()
    far_end.close()
    for call in (lambda: port.read(time.monotonic() + 5), lambda: port.write(b"x")):
        with pytest.raises(PortError, match="unplugged"):
            call()
    port.close()
    assert not port.is_open


def test_a_locked_port_is_refused_and_its_unread_bytes_stay(line):
    port, far_end, _ = line
    port.open()
    far_end.write(b"mine")
    second = Port(port.path, 9600)
    with pytest.raises(PortBusy):
        second.open()
    second.dispose()
    assert port.read(time.monotonic() + 5) == b"mine"


def test_writing_to_a_device_that_takes_nothing_never_blocks(line):
    port, far_end, _ = line
    port.open()
    for _ in range(300):
        port.write(bytes(1000))
    assert far_end.read(1) == b"\0"
    port.close()


def test_what_is_no_serial_port_is_named(tmp_path):
    (tmp_path / "file").touch()
    for name, message in (("file", "cannot be set up as a serial port"), ("absent", "no such port")):
        port = Port(str(tmp_path / name), 115200)
        with pytest.raises(PortError, match=message):
            port.open()
        port.dispose()


def test_logged_traffic_cannot_drive_a_terminal(line):
    port, far_end, _ = line
    port.open()
    far_end.write(b"\x1b[2J\nforged")
    port.read(time.monotonic() + 5)
    assert "forged" in port.traffic()[0]
    assert port.traffic()[0].isprintable()


@pytest.mark.parametrize("driver", ["native", "open-source-ris"])
def test_an_endless_drip_does_not_put_off_the_deadline(tmp_path, line, driver):
    port, far_end, _ = line
    spec = layer_spec(tmp_path, driver=driver, link_timeout_ms=50, boot_wait_s=0)
    os.symlink(port.path, spec.port)
    with Rig([spec], []) as rig:
        rig.bank.connect(1)
        wait_for(lambda: far_end.write(b"#") and rig.bank.links()[0].last_fault)
        assert "no answer" in rig.lost()


def test_a_path_that_leads_to_a_new_device_is_reopened_and_the_old_one_closed(tmp_path, line):
    stale, _, _ = line
    spec = layer_spec(tmp_path, link_timeout_ms=50)
    with Rig([spec]) as rig:
        rig.board.unplug()
        os.symlink(stale.path, spec.port)
        rig.bank.connect(1)
        wait_for(lambda: rig.bank.recent_traffic(1))
        rig.board.plug()
        rig.everywhere(Connected)
        stale.open()
