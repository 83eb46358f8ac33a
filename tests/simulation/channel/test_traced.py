import json

import numpy as np
import pytest
import scipy.io

from isaccd.cli.main import main
from isaccd.model import Geometry, InputError
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.channel.traced import read_traced_worlds

GEOMETRY = Geometry(convention="physical")
WORLDS = [make_multipath_world(GEOMETRY, seed) for seed in (0, 1)]
LINKS = [link for world in WORLDS for link in world.links]
ARRAYS = {
    name: np.concatenate([getattr(link, name) for link in LINKS])
    for name in ("gain", "direction", "delay_s", "doppler_hz")
}
ARRAYS["start"] = np.cumsum([0, *(len(link.gain) for link in LINKS)])
ARRAYS["direct"] = np.isin(np.arange(len(ARRAYS["gain"])), ARRAYS["start"][1:]).astype(int)
ARRAYS["position_m"] = np.zeros((2, 5, 3))


def save_json(path, arrays):
    arrays = arrays | {"gain": np.column_stack([arrays["gain"].real, arrays["gain"].imag])}
    path.write_text(json.dumps({name: values.tolist() for name, values in arrays.items()}))


SAVERS = {"npz": lambda path, arrays: np.savez(path, **arrays), "mat": scipy.io.savemat, "json": save_json}


@pytest.mark.parametrize("kind", SAVERS)
def test_scenes_come_back_with_their_channels(tmp_path, kind):
    path, offsets_hz = tmp_path / f"scenes.{kind}", np.array([-5e6, 3e6])
    SAVERS[kind](path, ARRAYS)
    worlds = read_traced_worlds(path, GEOMETRY)
    for read, made in zip(worlds, WORLDS, strict=True):
        channels = [world.walking(1.0).band_channels(0.1, offsets_hz) for world in (read, made)]
        np.testing.assert_allclose(*channels)
    assert [link.in_sight for link in worlds[0].links] == [False, True, True, True, True]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"v": 2}, "v must be 1"),
        ({"delay_s": None}, "also needs delay_s"),
        ({"start": ARRAYS["start"] + 1}, "from 0 to"),
        ({"start": ARRAYS["start"][:-1]}, r"start has shape \(10,\)"),
        ({"direction": ARRAYS["direction"].T}, "direction has shape"),
        ({"direction": np.degrees(ARRAYS["direction"])}, "not angles"),
        ({"delay_s": ARRAYS["delay_s"] * 1e9}, "expected seconds"),
        ({"gain": ARRAYS["gain"] * np.nan}, "gain must hold finite"),
        ({"position_m": np.zeros((5, 2, 3))}, "at least one warden"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(tmp_path, change, cause):
    np.savez(tmp_path / "a.npz", **{name: v for name, v in (ARRAYS | change).items() if v is not None})
    with pytest.raises(InputError, match=f"a.npz: .*{cause}"):
        read_traced_worlds(tmp_path / "a.npz", GEOMETRY)


def test_the_demo_says_which_scenes_a_file_has(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    np.savez(tmp_path / "a.npz", **ARRAYS)
    assert main(["demo", "--traced", str(tmp_path / "a.npz"), "--seed", "2"]) == 2
    assert "scenes 0 to 1" in capsys.readouterr().err
