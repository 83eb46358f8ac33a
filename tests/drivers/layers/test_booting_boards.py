"""Boards that the host itself can keep from starting."""

import os
import termios

import pytest
import serial
from layer_rig import layer_spec
from waiting import wait_for

from isaccd.cli.main import main
from isaccd.daemon.config import parse_config
from isaccd.drivers.contract.rig import Rig
from isaccd.drivers.layers.events import Connected, Lost
from isaccd.drivers.simulated.board import Bootloader

FASTER = 0.1


@pytest.fixture
def mega(tmp_path):
    """An Arduino Mega, ten times as fast. It prints a banner, which ends the host's silence."""
    with Rig([layer_spec(tmp_path, link_timeout_ms=40, boot_wait_s=4 * FASTER)]) as rig:
        rig.board.bootloader = Bootloader(1 * FASTER, 5 * FASTER)
        yield rig


def test_a_board_that_the_first_opening_resets_hears_nothing_until_it_is_up(mega):
    mega.board.deaf_after_open_s = 0.0
    device = os.open(mega.board.port, os.O_RDWR | os.O_NOCTTY)
    modes = termios.tcgetattr(device)
    modes[2] |= termios.HUPCL  # as on a USB port that has just been plugged in
    termios.tcsetattr(device, termios.TCSANOW, modes)
    os.close(device)
    mega.connect()
    assert not mega.events(Lost)


def test_a_board_that_polls_have_caught_in_its_bootloader_is_let_out(mega):
    mega.connect()
    mega.board.reboot()
    mega.lost()
    mega.forget()
    mega.bank.connect(1)
    wait_for(lambda: mega.events(Connected), 10)


def test_the_layers_command_lets_it_out_too(mega):
    mega.board.deaf_after_open_s = 0.0
    assert main(["layers", mega.board.port, "--wait", "0.3"]) == 0


def test_dtr_and_rts_are_released_as_the_port_opens(tmp_path, monkeypatch):
    lines = []
    monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda port: lines.append(("dtr", port.dtr)))
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: lines.append(("rts", port.rts)))
    text = f'surface.layers = 1\n[[layer]]\nport = "{tmp_path}/port"\ndtr = false'
    with Rig(parse_config(text, "a test").layer_specs()) as rig:
        rig.connect()
        rig.bank.close()
        assert main(["layers", rig.board.port, "--no-rts"]) == 0
    assert lines == [("dtr", False), ("rts", True), ("dtr", True), ("rts", False)]
