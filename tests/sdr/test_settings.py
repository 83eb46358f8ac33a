import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from isaccd import InputError
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.settings import RadarSettings, RadioSettings, TargetSettings, UserSettings, load_settings

ROOT = Path(__file__).parents[2]
EXAMPLE = (ROOT / "examples" / "sdr.toml").read_text()


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-8", "\r")])
def test_the_example_reads_alike_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "plain.toml").write_text(EXAMPLE)
    (tmp_path / "saved.toml").write_text(EXAMPLE, encoding, newline=line_end)
    settings = load_settings(tmp_path / "saved.toml")
    assert settings == load_settings(tmp_path / "plain.toml")
    assert settings.user[0].key_file == tmp_path / "user1.key" and settings.gates_m == [(10, 150)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pilot_dbm", "pilot_db", "did you mean pilot_dbm"),
        ("[[user]]", "[user]", "headed [[user]]"),
        ("5.8e9", '"5.8 GHz"', 'carrier_hz = "5.8 GHz" is not allowed'),
        ("5.8e9", "nan", "carrier_hz = nan is not allowed"),
        ("5.8e9", "5,8e9", "not valid TOML"),
        ("tx_full_scale_dbm = 15", "", "[radio] tx_full_scale_dbm is missing"),
        ("\nfull_scale_dbm = -20", "", "[[user]] 1: full_scale_dbm is missing"),
        ("[10, 150]", "[5, 150]", "overlap"),
        ("[10, 150]", "[150, 10]", "at least one sample"),
        ("[10, 150]", "[10, 200]", "cyclic_prefix = 32"),
        ("gate_m = [10, 150]", "gate_m = [10, 150]\n[[target]]", "either every [[target]] has a gate_m"),
        ("[frame]", "[radar]\nfalse_alarm = 2\n[frame]", "false_alarm = 2 is not allowed"),
        ("[frame]", "[radar]\nsubtract_background = 1\n[frame]", "expected true or false"),
        ("[frame]", "[frame]\npad_us = -1", "pad_us = -1 must be from 0"),
        ("[frame]", "[frame]\nrows = 24", "odd number"),
        ("[frame]", "[frame]\npayload_symbols = 8", "raise payload_symbols"),
        ("version = 2", "version = 3", "version = 3 is not allowed: expected 1 or 2"),
        ("[radio]", "[radio]\nreport_wait_ms = 0", "report_wait_ms = 0 is not allowed"),
        ("5.8e9", "9" * 5000, "not valid TOML"),
        ("5.8e9", "[" * 5000, "not valid TOML"),
        ("[radio]", "[radio]\nbuild_ms = 40", "under the 40 ms between frames"),
        ("version = 2", "chips_per_bit = 17", "cannot arrive at chips_per_bit = 17: raise it to 18"),
        (
            "version = 2",
            "[[user]]\nkey_file = 'k'\nfull_scale_dbm = 0\nsend_dir = 'a'",
            "send_dir needs [frame] ver",
        ),
        ("message =", "udp_in = '5601'\nmessage =", "udp_in = '5601' is not allowed: expected HOST:PORT"),
        ("message =", "udp_out = 'udp://a:1'\nmessage =", "expected HOST:PORT"),
        ("message =", "udp_out = 'a:65536'\nmessage =", "expected HOST:PORT"),
        ("message =", "udp_in = 'a:1'\nudp_out = 'a:1'\nmessage =", "datagrams would go round"),
        ("message =", "send_dir = 'a'\nreceive_dir = 'a/'\nmessage =", "files would go round"),
        ("message =", "queue_kb = 0\nmessage =", "queue_kb = 0 must be from 2"),
        ("Meet", "long" * 20_000, "[[user]] 1: the message has"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(tmp_path, old, new, cause):
    (tmp_path / "sdr.toml").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(InputError, match=re.escape(cause)):
        load_settings(tmp_path / "sdr.toml")


def test_a_key_in_the_home_of_an_unknown_user_is_a_missing_file(tmp_path):
    (tmp_path / "sdr.toml").write_text(EXAMPLE.replace('"user1.key"', '"~no-such-user/user1.key"'))
    with pytest.raises(InputError, match=r"user1\.key: cannot be read"):
        load_settings(tmp_path / "sdr.toml").user[0].key()


def test_every_key_is_in_the_docs():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("sdr.md", "radar.md", "link.md"))
    sections = (FrameFormat, RadioSettings, RadarSettings, UserSettings, TargetSettings)
    assert [key.name for section in sections for key in fields(section) if f"`{key.name}`" not in page] == []


def test_the_radios_side_needs_only_numpy_pyzmq_and_msgpack():
    script = (
        "import sys, numpy, zmq.auth, msgpack; before = set(sys.modules)\n"
        "import isaccd.sdr.commands, isaccd.sdr.ofdm.radio, isaccd.sdr.ofdm.user, isaccd.sdr.soapy\n"
        "import isaccd.sdr.convert; from isaccd import RadioClient\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert set(subprocess.check_output([sys.executable, "-c", script], text=True).split()) <= {
        "isaccd",
        "numpy",
    }


WITHOUT_THE_CIPHER = """
import sys
sys.modules["cryptography"] = None
from isaccd.sdr.__main__ import main
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.spreading import Spreading
Spreading(FrameFormat(), b"key", 1)
sys.exit(main())
"""


@pytest.mark.parametrize("version", [1, 2])
def test_only_version_2_needs_the_cipher_and_its_package_is_named(tmp_path, version):
    config = tmp_path / "sdr.toml"
    config.write_text(EXAMPLE.replace("version = 2", f"version = {version}"))
    command = [sys.executable, "-c", WITHOUT_THE_CIPHER, "check", "--config", config]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == version - 1
    assert ("needs the package cryptography" in result.stderr) == (version == 2)
    assert "Traceback" not in result.stderr
