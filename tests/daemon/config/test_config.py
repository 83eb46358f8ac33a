import re
from dataclasses import fields, replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from isaccd.cli.main import main
from isaccd.daemon.config import Config, load_config, parse_config
from isaccd.daemon.config.advice import config_warnings, estimate_warnings
from isaccd.daemon.config.sections import SECTIONS, LayerKeys
from isaccd.daemon.loop.setup import Setup
from isaccd.daemon.service.reloading import prepare_reload
from isaccd.model import Geometry, InputError, Service
from isaccd.protocol.toml_keys import spell

ROOT = Path(__file__).parents[3]
KEYS = [(f"[{name}]", item.name) for name, keys in SECTIONS.items() for item in fields(keys)]
KEYS += [("[[layer]]", item.name) for item in fields(LayerKeys)]


def test_the_defaults_are_the_papers_system():
    assert Config().geometry() == Geometry()
    assert Config().make_service() == Service()
    assert [spec.driver for spec in Config().layer_specs()] == ["simulated"] * 3
    assert config_warnings(Config()) == []


@pytest.mark.parametrize("text", ["", "# to do\n[surface]\n"])
def test_an_empty_config_draws_a_warning(text):
    (warning,) = config_warnings(parse_config(text, "lab.toml"))
    assert warning.startswith("lab.toml is empty")
    assert config_warnings(parse_config(f"{text}[service]\nmin_wardens = 2", "lab.toml")) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[surface]\nlayers = 0", "[surface] layers = 0 is not allowed: expected an integer from 1 to 32"),
        ("[surface]\nlayers = true", "layers = true is not allowed"),
        ("[surface]\natoms = [5]", "expected [along x, along z], each an integer"),
        ("[surface]\natoms = [99, 99]", "makes 9801, over the limit of 2048"),
        ("[service]\ncovertness = nan", "covertness = nan is not allowed"),
        ("[service]\ncovertnes = 0.1", "did you mean covertness?"),
        ("[radio]\nlease_ms = 5", "it belongs in [control]"),
        ("lease_ms = 5", "it belongs in [control]"),
        ("[servcie]", "did you mean service?"),
        ("[layer]\nport = 'x'", "[[layer]], once for each layer"),
        ("[[layer]]\nport = 'x'", "layers = 3, but there are 1 [[layer]] sections"),
        ("[[layer]]\nport = 'x'\n" * 3, "is also the port of layer 1"),
        ("[[layer]]\n" * 3, "needs a port"),
        ("[service]\nmin_rate = 0,1", "write decimals with a point"),
        ("[radio]\nformat = “msgpack”", "U+201C"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=f"^lab.toml: .*{re.escape(message)}"):
        parse_config(text, "lab.toml")


def test_all_mistakes_are_reported_at_once(tmp_path, capsys):
    (tmp_path / "c.toml").write_text("[surface]\nlayers = 0\n[control]\nmethod = 'fast'\n")
    assert main(["check", "--config", str(tmp_path / "c.toml")]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 2


values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8), st.lists, max_leaves=3
)


@given(st.sampled_from(KEYS), values)
def test_any_value_is_taken_or_refused_by_name(key, value):
    try:
        config = parse_config(f"{key[0]}\n{key[1]} = {spell(value)}", "f")
    except InputError as error:
        assert str(error).startswith("f: ")
    else:
        assert parse_config(config.as_toml(), "f") == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_a_file_saved_on_windows_gives_the_same_config(tmp_path, encoding):
    clean, saved = ROOT / "systemd" / "isaccd.toml", tmp_path / "saved.toml"
    saved.write_bytes(clean.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_config(saved).as_toml() == load_config(clean).as_toml()


def test_check_prints_a_valid_config_with_its_warnings(tmp_path, capsys):
    path = tmp_path / "real.toml"
    path.write_text("[surface]\nlayers = 2\n[[layer]]\nport = 'a'\nphase_bits = 1\n[[layer]]\nport = 'b'\n")
    assert main(["check", "--config", str(path)]) == 0
    printed = capsys.readouterr().out
    assert parse_config(printed, str(path)) == load_config(path)
    for words in ("drift_per_s = 0 with real layers", 'convention = "paper" with', "a gain of up to 1.55"):
        assert words in printed
    assert [spec.states for spec in load_config(path).layer_specs()] == [2, 8]


def test_continuous_phases_cannot_be_latched():
    with pytest.raises(InputError, match="for `solve` only"):
        parse_config("[surface]\nphase_bits = 0", "f").layer_specs()


def test_a_reload_takes_live_keys_and_names_the_others():
    old = Setup.of(Config())
    new = parse_config("[service]\nmin_rate = 0.5\n[surface]\nlayers = 2", "f")
    setup, changes, waiting = prepare_reload(old, new)
    assert (changes, waiting) == (["[service] min_rate: 0.1 -> 0.5"], ["[surface] layers"])
    assert setup.stack is old.stack
    assert setup.config == replace(old.config, service=new.service)
    setup, _, _ = prepare_reload(old, parse_config("[uncertainty]\nmodel_error = 0.01", "f"))
    assert setup.stack.model_error_tx == 0.01


def test_every_key_is_documented():
    page = (ROOT / "docs" / "config.md").read_text()
    assert [name for _, name in KEYS if f"`{name}`" not in page] == []


def test_real_layers_draw_warnings_about_tracks_and_a_wide_band():
    layers = "".join(f'[[layer]]\ndriver = "native"\nport = "/dev/ttyACM{i}"\n' for i in range(3))
    plain = parse_config("[radio]\nbandwidth_hz = 20e6\n" + layers, "test")
    assert any("hold at the carrier alone" in warning for warning in config_warnings(plain))
    assert any("a walker at 1 m/s needs about 22" in warning for warning in config_warnings(plain))
    assert "track_multipath_db is not set" in estimate_warnings(plain, True, None)[0]
    assert "one subband stands for a wide band" in estimate_warnings(plain, False, 1)[0]
    allowed = parse_config("[uncertainty]\ntrack_multipath_db = -20\n" + layers, "test")
    assert not estimate_warnings(allowed, True, None)
    assert allowed.estimate_format().track_multipath == pytest.approx(0.1)


def test_beams_are_solved_within_a_quarter_of_a_short_life():
    setup = Setup.of(Config())
    assert setup.fast_budget_ms(1, validity_s=0.002) == pytest.approx(0.5)
    assert setup.fast_budget_ms(1, validity_s=10) == setup.fast_budget_ms(1)
    assert setup.fast_budget_ms(48, validity_s=0.002) == pytest.approx(0.5)
    assert setup.fast_budget_ms(48) > setup.fast_budget_ms(1)
