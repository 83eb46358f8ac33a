import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from layer_rig import layer_spec
from waiting import wait_for

from isaccd.drivers.contract.rig import Rig
from isaccd.drivers.layers import registry
from isaccd.drivers.layers.bank import LayerBank
from isaccd.drivers.layers.events import Confirmed, Connected, Lost, Staged
from isaccd.drivers.layers.native import NativeDriver
from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board import SimulatedBoard
from isaccd.model import InputError


def test_a_simulated_layer_gets_a_board_and_leaves_nothing_behind():
    descriptors = len(os.listdir("/proc/self/fd"))
    events = []
    bank = LayerBank([LayerSpec(1)], lambda: events.extend(bank.events()))
    board = bank.simulated[1]
    assert board.opens == 0
    bank.connect(1)
    assert wait_for(lambda: events)[0] == Connected(
        1, "layer 1, 5×5 atoms, 8 states, serial number 0, boot 1"
    )
    bank.close()
    assert not os.path.exists(os.path.dirname(board.port))
    assert len(os.listdir("/proc/self/fd")) <= descriptors


def test_drivers_mix_and_a_stalled_layer_delays_no_other(tmp_path):
    specs = [layer_spec(tmp_path, 1, atoms=(16, 16), states=4), layer_spec(tmp_path, 2, "open-source-ris")]
    with Rig(specs) as rig:
        rig.connect()
        codes = rig.stage(1)
        rig.board.stall(60)
        rig.bank.latch(1)
        assert wait_for(lambda: rig.events(Confirmed))[0].layer == 2
        rig.board.stall(0)
        rig.everywhere(Confirmed)
        assert np.array_equal(rig.truth(), codes)


def test_polls_go_on_while_a_long_pattern_is_staged(tmp_path):
    with Rig([layer_spec(tmp_path, atoms=(32, 32), states=4096, poll_ms=50)]) as rig:
        rig.connect()
        assert np.array_equal(rig.show(1), rig.truth())
        steps = []
        rig.board.on_step = steps.append
        started = time.monotonic()
        rig.stage(2)
        assert time.monotonic() - started > 1536 * 10 / 115200
        # A chunk and its answer are 6.5 ms on the wire, so no more than 8 fit between two polls.
        assert "stage" * 10 not in "".join(steps)


def test_a_latch_does_not_wait_for_the_answer_to_a_poll(tmp_path):
    with Rig([layer_spec(tmp_path)]) as rig:
        rig.connect()
        codes = rig.stage(1)
        steps = []
        rig.board.disturb("drop", 1.0, inbound=False)
        rig.board.on_step = steps.append
        wait_for(lambda: steps.count("poll") > 1)
        rig.bank.latch(1)
        wait_for(lambda: np.array_equal(rig.truth(), codes))
        assert not rig.events(Confirmed)
        rig.board.disturb(None)
        rig.everywhere(Confirmed)
        assert rig.latches() == 1


def test_a_late_answer_is_dated_by_its_own_request(tmp_path):
    with Rig([layer_spec(tmp_path)]) as rig:
        rig.connect()
        rig.show(1)
        rig.board.delay_replies(0.06)
        slow_from = time.monotonic()
        late = wait_for(lambda: [event for event in rig.events(Confirmed) if event.at > slow_from][2:])
        assert all(event.done - event.at >= 0.06 for event in late)


def test_latching_a_ticket_that_was_replaced_changes_nothing(tmp_path):
    with Rig([layer_spec(tmp_path)]) as rig:
        rig.connect()
        rig.stage(1)
        rig.stage(2)
        rig.bank.latch(1)
        assert "not staged" in rig.lost()
        assert rig.latches() == 0


@pytest.mark.parametrize(
    ("board", "message"),
    [
        ({"layer": 2}, "it is layer 2"),
        ({"atoms": (25, 1)}, "it has 25×1 atoms, but atoms = [5, 5]"),
        ({"states": 4}, "it has 4 states"),
        ({"states": 16}, "it has 16 states"),
    ],
)
def test_the_wrong_board_is_refused(tmp_path, board, message):
    spec = layer_spec(tmp_path)
    with Rig([spec], [replace(spec, **board)]) as rig:
        rig.bank.connect(1)
        assert message in rig.lost()
        assert not rig.events(Connected)


def test_a_measured_table_may_use_some_of_a_boards_codes(tmp_path):
    spec = layer_spec(tmp_path, states=44, calibrated=True)
    with Rig([spec], [replace(spec, states=256)]) as rig:
        rig.connect()
        assert np.array_equal(rig.show(1), rig.truth())


def test_swapped_boards_are_refused_once_and_accepted_when_put_right(tmp_path):
    specs = [layer_spec(tmp_path, layer) for layer in (1, 2)]
    with Rig(specs, [replace(specs[0], port=specs[1].port), replace(specs[1], port=specs[0].port)]) as rig:
        hellos = []
        rig.board.on_step = hellos.append
        rig.bank.connect(1)
        rig.bank.connect(2)
        rig.everywhere(Lost)
        wait_for(lambda: hellos.count("hello") > 3)
        assert len(rig.events(Lost)) == 2
        for board in rig.boards:
            board.unplug()
        for board, spec in zip(rig.boards, specs, strict=True):
            board.plug(spec.port)
        rig.everywhere(Connected)
        assert np.array_equal(rig.show(1), rig.truth())


def test_a_board_that_stays_deaf_is_reported_and_its_port_reopened(tmp_path):
    with Rig([layer_spec(tmp_path, link_timeout_ms=40, boot_wait_s=0.1)]) as rig:
        rig.board.reboot(60)
        rig.bank.connect(1)
        assert "no answer within boot_wait_s = 0.1" in rig.lost()
        wait_for(lambda: rig.board.opens > 1)
        assert any("sent" in line for line in rig.bank.recent_traffic(1))


def test_a_driver_that_raises_loses_its_layer_and_not_its_thread(tmp_path, monkeypatch):
    class Faulty(NativeDriver):
        def latch(self):
            raise KeyError("oops")

    monkeypatch.setitem(registry.BUILT_IN, "native", Faulty)
    with Rig([layer_spec(tmp_path)]) as rig:
        rig.connect()
        rig.stage(1)
        rig.bank.latch(1)
        assert "driver failed: KeyError" in rig.lost()
        rig.connect()


def test_codes_that_a_board_lacks_reach_no_layer(tmp_path):
    with Rig([layer_spec(tmp_path, 1), layer_spec(tmp_path, 2, states=2)]) as rig:
        rig.connect()
        with pytest.raises(InputError, match="layer 2 takes 25 codes below 2"):
            rig.bank.stage(1, np.full((2, 25), 2))
        rig.stage(2)
        assert not rig.events(Staged, ticket=1)


_HOST = """
import sys, numpy
from isaccd.drivers.layers.bank import LayerBank
from isaccd.drivers.layers.spec import LayerSpec
def report():
    for event in bank.events():
        print(type(event).__name__, flush=True)
bank = LayerBank([LayerSpec(1, "native", sys.argv[1], poll_ms=1, link_timeout_ms=400)], report)
bank.connect(1)
input()
bank.stage(1, numpy.ones((1, 25)))
bank.latch(1)
input()
"""


def test_a_stall_of_our_own_is_not_blamed_on_the_board(tmp_path):
    board = SimulatedBoard(layer_spec(tmp_path))
    command = [sys.executable, "-c", _HOST, board.port]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as host:
        try:
            assert host.stdout.readline() == "Connected\n"
            print(file=host.stdin, flush=True)
            assert host.stdout.readline() == "Staged\n"
            host.send_signal(signal.SIGSTOP)
            time.sleep(0.5)  # the stall itself
            host.send_signal(signal.SIGCONT)
            assert [host.stdout.readline() for _ in range(20)] == ["Confirmed\n"] * 20
        finally:
            host.kill()
            board.close()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"driver": "navite"}, "not one of"),
        ({"driver": "native"}, "needs a port"),
        ({"driver": "open-source-ris", "port": "p"}, "16×16"),
        ({"baud": 4800}, "link_timeout_ms = 150 must be over 217"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        registry.make_spec(1, **{"driver": "simulated", "options": {}} | settings)
