"""`isaccd check --radio`, and the presets against the rehearsal sites."""

import subprocess
import sys

import pytest
from room import EXAMPLES, site

from isaccd.cli.main import main
from isaccd.sdr.settings import load_settings

RADIOS = [EXAMPLES / "sdr.toml", *sorted((EXAMPLES / "radios").glob("*.toml"))]


def check(config, radio):
    return main(["check", "--config", str(config), "--radio", str(radio)])


@pytest.mark.parametrize("radio", RADIOS, ids=lambda path: path.stem)
def test_the_keys_that_the_radio_prints_make_a_config_that_agrees_with_it(tmp_path, radio):
    command = [sys.executable, "-m", "isaccd.sdr", "check", "--config", radio]
    (tmp_path / "lab.toml").write_bytes(subprocess.check_output(command))
    assert check(tmp_path / "lab.toml", radio) == 0


@pytest.mark.parametrize("device", ["b210", "x410"])
def test_a_preset_is_the_radio_of_its_site(device):
    path, lab = EXAMPLES / "radios" / f"{device}.toml", site(f"{device}-room").lab()
    assert check(EXAMPLES / "sites" / f"{device}-room.isaccd.toml", path) == 0
    preset, rehearsed = load_settings(path), lab.settings
    assert (
        preset.frame == rehearsed.frame and preset.subtracts and len(preset.target) == len(rehearsed.target)
    )
    assert [user.full_scale_dbm for user in preset.user] == [user.full_scale_dbm for user in rehearsed.user]
    names = "carrier_hz rx_antennas tx_full_scale_dbm rx_full_scale_dbm pilot_dbm loop_delay_samples"
    for name in f"{names} frames_per_s measurements_per_s report_wait_ms lead_ms".split():
        assert getattr(preset.radio, name) == pytest.approx(getattr(rehearsed.radio, name), abs=0.05), name


def test_every_disagreement_is_named_with_both_values(capsys):
    assert check(EXAMPLES / "lab.toml", EXAMPLES / "sdr.toml") == 2
    said = capsys.readouterr().err
    assert "let one antenna send 30 dBm, but its full scale is 15 dBm" in said
    assert "set max_antenna_power_dbm = 2" in said
    assert "carrier_hz = 10e9, but the radio needs 5.8e9" in said
    assert "bandwidth_hz = 20e6, but the radio needs 15e6" in said
