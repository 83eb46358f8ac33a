"""What every driver promises. A new driver needs only a simulated twin to be tested here."""

import time
from dataclasses import replace

import numpy as np
import pytest
from layer_rig import CFirmware, Rig, host_firmware, layer_spec
from waiting import wait_for

from isaccd.drivers.layers import registry, spec
from isaccd.drivers.layers.events import Confirmed, Connected, Lost


@pytest.fixture(params=[*sorted(set(registry.DRIVERS) - {"simulated"}), "C firmware"])
def make_rig(request, tmp_path):
    driver, firmware = request.param, None
    if driver == "C firmware":
        driver, firmware = "native", CFirmware
        host_firmware()

    def make(board=None, **settings):
        expected = layer_spec(tmp_path, driver=driver, **settings)
        return Rig([expected], [replace(expected, **board or {})], firmware)

    return make


@pytest.fixture
def rig(make_rig):
    with make_rig() as rig:
        rig.connect()
        yield rig


def test_the_config_offers_every_driver():
    assert set(spec.DRIVERS) == set(registry.DRIVERS)


def test_only_a_latch_changes_the_atoms(rig):
    first = rig.show(1)
    second = rig.stage(2)
    rig.polls()
    assert np.array_equal(rig.truth(), first)
    assert not rig.events(Confirmed, ticket=2)
    rig.bank.latch(2)
    rig.everywhere(Confirmed, ticket=2)
    assert np.array_equal(rig.truth(), second)
    assert rig.board.history[-1].at <= rig.events(Confirmed, ticket=2)[0].done


def test_connecting_and_closing_leave_the_pattern_alone(rig):
    codes = rig.show(1)
    rig.bank.close()
    with Rig(rig.specs, []) as successor:
        successor.connect()
        assert not successor.events(Confirmed)
    assert np.array_equal(rig.truth(), codes)


def test_a_reboot_is_noticed_even_on_the_pattern_that_a_reboot_gives(rig):
    rig.show(1, np.zeros((1, rig.specs[0].atom_count), int))
    rig.board.reboot()
    assert "rebooted" in rig.lost()
    rig.connect()
    assert np.array_equal(rig.show(2), rig.truth())
    assert rig.board.opens == 1


def test_a_pattern_changed_from_outside_is_noticed(rig):
    codes = rig.show(1)[0].astype(np.uint16)
    codes[7] ^= 1
    rig.board.overwrite(codes)
    assert "another pattern" in rig.lost()
    assert all(event.at <= rig.board.history[-1].at for event in rig.events(Confirmed))


def test_a_lost_layer_obeys_nothing_until_it_is_connected_again(rig):
    rig.show(1)
    rig.board.unplug()
    assert "unplugged" in rig.lost()
    rig.board.plug()
    rig.bank.stage(2, np.ones((1, rig.specs[0].atom_count), int))
    rig.bank.latch(2)
    rig.connect()
    assert rig.latches() == 1
    assert np.array_equal(rig.show(3), rig.truth())


def test_a_silent_board_is_lost_and_its_late_answers_confirm_nothing(make_rig):
    with make_rig(link_timeout_ms=300) as rig:
        rig.connect()
        rig.show(1)
        rig.stage(2)
        rig.board.stall(60)
        rig.bank.latch(2)
        assert "over link_timeout_ms = 300" in rig.lost()
        rig.bank.connect(1)
        rig.board.stall(0)
        wait_for(lambda: len(rig.events(Connected)) == 2)
        assert not rig.events(Confirmed, ticket=2)
        assert np.array_equal(rig.show(3), rig.truth())


def test_a_board_that_is_deaf_after_opening_is_waited_for_and_not_reset_again(make_rig):
    with make_rig(link_timeout_ms=60) as rig:
        rig.board.deaf_after_open_s = 0.25
        rig.connect()
        assert rig.board.opens == 1


def test_another_serial_number_is_refused(make_rig):
    with make_rig(serial_number=12, board={"serial_number": 13}) as rig:
        rig.bank.connect(1)
        assert "its serial number is 13, but serial_number = 12" in rig.lost()
        assert not rig.events(Connected)


def test_replies_held_back_by_a_usb_bridge_do_no_harm(make_rig):
    with make_rig() as rig:
        rig.board.delay_replies(0.016)
        rig.connect()
        assert np.array_equal(rig.show(1), rig.truth())
        assert rig.bank.links()[0].round_trip_ms > 16


@pytest.mark.parametrize("axis", ["x", "z"])
def test_mirroring(make_rig, axis):
    with make_rig(board={f"mirror_{axis}": False}, **{f"mirror_{axis}": True}) as rig:
        rig.connect()
        width, count = rig.specs[0].atoms[0], rig.specs[0].atom_count
        rig.show(1, np.eye(1, count, 1, dtype=int))
        assert np.flatnonzero(rig.board.codes).tolist() == [width - 2 if axis == "x" else count - width + 1]


@pytest.mark.parametrize("noise", ["corrupt", "drop", "duplicate", "drip"])
def test_on_a_noisy_line_every_confirmation_is_true(rig, noise):
    rig.board.disturb(noise, 0.1 if noise == "drip" else 0.004 if rig.specs[0].atom_count > 25 else 0.03)
    shown = {}
    for ticket in range(4):
        shown[ticket] = np.random.default_rng(ticket).integers(2, size=(1, rig.specs[0].atom_count))
        rig.bank.stage(ticket, shown[ticket])
        rig.bank.latch(ticket)
        wait_for(lambda ticket=ticket: rig.events(Confirmed, ticket=ticket) or rig.events(Lost))
        for event in rig.events(Confirmed):
            truth = [change for change in rig.board.history.copy() if change.at <= event.done][-1]
            assert np.array_equal(truth.codes, shown[event.ticket][0])
            assert event.at <= event.done <= time.monotonic()
        if rig.events(Lost):
            shown.pop(ticket)
            rig.connect()
    assert shown
