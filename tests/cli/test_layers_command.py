import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from layer_rig import layer_spec
from waiting import wait_for

from isaccd.cli.main import main
from isaccd.drivers.contract.rig import Rig
from isaccd.drivers.layers import probe


@pytest.fixture
def rig(tmp_path):
    specs = [layer_spec(tmp_path, 1, atoms=(16, 16), states=2), layer_spec(tmp_path, 2, "open-source-ris")]
    with Rig(specs) as rig:
        rig.ports = [spec.port for spec in specs]
        yield rig


def config(path, specs):
    layers = [
        f'[[layer]]\ndriver = "{s.driver}"\nport = "{s.port}"\nmirror_x = {s.layer == 2}\n' for s in specs
    ]
    text = "[surface]\nlayers = 2\natoms = [16, 16]\nphase_bits = 1\n" + "".join(layers)
    path.write_text(text.replace("True", "true").replace("False", "false"))
    return str(path)


def test_found_boards_are_identified_and_left_alone(rig, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(probe, "find_ports", lambda: [*rig.ports, str(tmp_path / "gone")])
    assert main(["layers"]) == 0
    native, other, gone = capsys.readouterr().out.splitlines()
    assert "native, layer 1, 16×16 atoms, 2 states" in native
    assert "open-source-ris, 16×16 atoms" in other
    assert "round trip" in other
    assert "no such port" in gone
    assert rig.latches() == 0


def test_only_usb_ports_are_found_under_their_stable_names(tmp_path, monkeypatch):
    (tmp_path / "usb-FTDI").symlink_to(tmp_path / "tty" / "USB0")
    vendors = {"USB0": 0x0403, "ACM0": 0x2341, "S0": None}
    ports = [
        SimpleNamespace(device=str(tmp_path / "tty" / name), vid=vid, serial_number="A1")
        for name, vid in vendors.items()
    ]
    monkeypatch.setattr(probe.list_ports, "comports", lambda: ports)
    assert probe.find_ports(tmp_path) == [str(tmp_path / "tty" / "ACM0"), str(tmp_path / "usb-FTDI")]


def test_bridges_with_no_serial_number_go_by_their_socket(tmp_path, monkeypatch):
    for link, device in (("by-id/ch340", "USB1"), ("by-path/usb-1", "USB0"), ("by-path/usb-2", "USB1")):
        (tmp_path / link).parent.mkdir(exist_ok=True)
        (tmp_path / link).symlink_to(tmp_path / device)
    ports = [
        SimpleNamespace(device=str(tmp_path / f"USB{n}"), vid=0x1A86, serial_number=None) for n in (0, 1)
    ]
    monkeypatch.setattr(probe.list_ports, "comports", lambda: ports)
    assert probe.find_ports(tmp_path / "by-id") == [str(tmp_path / "by-path" / f"usb-{n}") for n in (1, 2)]


@pytest.mark.parametrize(
    ("second", "words"), [("alias", "are one device"), ("socket://127.0.0.1:1", "is a URL")]
)
def test_ports_that_cannot_work_are_refused_by_check_and_by_name(
    rig, tmp_path, monkeypatch, capsys, second, words
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "alias").symlink_to(rig.ports[0])
    path = config(tmp_path / "c.toml", [rig.specs[0], SimpleNamespace(layer=2, driver="native", port=second)])
    for command in (["check", "--config", path], ["layers", rig.ports[0], second]):
        assert main(command) == 2
        assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("all:1", [1] * 18),
        ("atom:17", [0] * 17 + [1]),
        ("first-row", [1] * 16 + [0, 0]),
        ("checker", [0, 1] * 8 + [1, 0]),
        ("ramp", [0, 1] * 9),
    ],
)
def test_patterns(rig, name, start):
    assert main(["layers", rig.ports[0], "--set", name]) == 0
    assert rig.board.codes[:18].tolist() == start


def test_a_config_brings_its_mirroring(rig, tmp_path):
    assert main(["layers", "--config", config(tmp_path / "c.toml", rig.specs), "--set", "left"]) == 0
    left = np.tile(np.repeat([1, 0], 8), 16)
    assert np.array_equal(rig.truth(), [left, 1 - left])


def test_no_pattern_is_set_if_a_board_is_not_the_configured_one(rig, tmp_path, capsys):
    swapped = [replace(rig.specs[1], layer=1), replace(rig.specs[0], layer=2)]
    assert main(["layers", "--config", config(tmp_path / "c.toml", swapped), "--set", "left"]) == 1
    assert "is not the board of layer 2: it is layer 1" in capsys.readouterr().out
    assert rig.latches() == 0


def test_a_port_that_a_daemon_holds_stops_everything(rig, capsys):
    rig.bank.connect(2)
    wait_for(lambda: rig.bank.links()[1].state == "connected")
    steps = []
    rig.board.on_step = steps.append
    assert main(["layers", *rig.ports, "--set", "all:1"]) == 1
    assert "held by another process" in capsys.readouterr().err
    assert "hello" not in steps
    assert rig.latches() == 0


def test_a_silent_port_is_named(rig, capsys):
    rig.board.stall(60)
    assert main(["layers", rig.ports[0], "--wait", "0"]) == 1
    assert "no answer within 0 s as native or open-source-ris at 115200 baud" in capsys.readouterr().out


@pytest.mark.parametrize("words", [["--set", "all:2"], ["--set", "stripes"], ["--baud", "0"]])
def test_bad_arguments_change_nothing(rig, words):
    with pytest.raises(SystemExit) as ended:
        sys.exit(main(["layers", rig.ports[0], *words]))
    assert ended.value.code == 2
    assert rig.latches() == 0
