import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from labs import SITES, files

from isaccd.cli.main import main
from isaccd.model import Geometry, InputError
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.sites.keys import LISTS, SECTIONS
from isaccd.simulation.sites.lab import Files

ROOM, CONFIG = SITES / "b210-room.toml", SITES / "b210-room.isaccd.toml"


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"site.radio.isolaton_db": 50}, "[radio] isolaton_db is not a key; did you mean isolation_db?"),
        ({"site.room.isolation_db": 50}, "it belongs in [radio]"),
        ({"site.rooom.size_m": [1, 2, 3]}, "rooom is not a section; did you mean room?"),
        ({"site.sdr.frames_per_sec": 50}, "[sdr] frames_per_sec is not a key; did you mean frames_per_s?"),
        ({"config.radio.max_powr_dbm": 0}, "b210-room.isaccd.toml: [radio] max_powr_dbm is not a key"),
        ({"site.user.2.gain_dbi": 0}, "the site has no [[user]] with the number 2"),
        ({"isolation_db": 50}, "isolation_db names no key"),
        ({"site.street.size_m": [9, 90]}, "this has [room] and [street]"),
        ({"site.user.position_m": [6, 4]}, "user 1 at [6, 4, 1.2] is in or beyond a wall"),
        ({"site.user.position_m": [1, 4.5, 0.5]}, "user 1 at [1, 4.5, 0.5] is inside furniture 1"),
        ({"site.target.route_m": [[4, 8.6], [5.9, 8.6]]}, "target 1 has a route through furniture 2"),
        ({"site.target.position_m": [3, 0.5]}, "target 1 comes within 0.2 m of the stack"),
        ({"site.stack.heading_deg": 180}, "user 1 is behind the stack"),
        ({"site.furniture.1.to_m": [7, 5]}, "furniture 1, from [0.3, 4] to [7, 5], reaches outside"),
        ({"config.radio.tx_antennas": 4}, 'tx_antennas = 4, but device = "b210" has 2 chains'),
        ({"config.surface.carrier_hz": 1e10}, 'carrier_hz = 1e+10, but device = "b210" has at most 6e+09'),
        ({"config.radio.bandwidth_hz": 2e7}, "but the frames fill 1.5e+07 Hz"),
        ({"config.radio.max_antenna_power_dbm": 0}, "set [radio] max_antenna_power_dbm to -7 or less"),
        ({"config.radio.estimates": "per-atom"}, 'needs [radio] estimates = "measured"'),
        ({"config.service.min_rate": [1, 2]}, "min_rate lists 2 users"),
        ({"config.control.method": "non-robust"}, 'method = "non-robust" is not one of'),
        ({"site.radio.dead_rx": [1, 2]}, "dead_rx must name some of the chains 1 to 2, and not all"),
        ({"site.run.from_s": 30}, "leaves nothing of seconds = 30"),
    ],
)
def test_a_site_that_cannot_be_is_refused_by_name(changes, said):
    with pytest.raises(InputError) as refusal:
        files().changed(changes).lab()
    assert said in str(refusal.value)


def test_a_party_inside_an_inner_wall_or_beyond_the_prefix_is_refused():
    with pytest.raises(InputError, match=r"user 2 at \[1, 6.02, 1.2\] is inside wall 1"):
        files("x410-room", site__user__2__position_m=[1, 6.02]).lab()
    with pytest.raises(InputError, match="target 2 is up to 90 m away, beyond the 58 m"):
        files("street", site__target__2__position_m=[10, 90]).lab()


def test_all_mistakes_are_reported_at_once_and_before_any_run(tmp_path, capsys):
    site = tmp_path / "site.toml"
    site.write_text("version = 2\n[room]\n[[user]]\n[target]\n")
    assert main(["rehearse", str(site), "--config", str(CONFIG)]) == 2
    said = capsys.readouterr().err.splitlines()
    causes = "only version 1", "size_m is missing", "either position_m", "headed [[target]]"
    assert all(cause in line and str(site) in line for cause, line in zip(causes, said, strict=True))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_site_saved_on_windows_is_the_same_site(tmp_path, encoding):
    saved = tmp_path / "site.toml"
    saved.write_text(ROOM.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert Files.read(saved, CONFIG).lab().site == Files.read(ROOM).lab().site


def test_a_seed_fixes_the_channels_and_another_changes_the_fading():
    first, again, other = (files(site__run__seed=seed).lab().world.channels(0.0)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.allclose(first, other, atol=0)


def test_ray_traced_paths_are_a_site_too(tmp_path):
    links = make_multipath_world(Geometry(carrier_hz=5.8e9), 0, users=1, wardens=1).links
    names = ("gain", "direction", "delay_s", "doppler_hz")
    arrays = {name: np.concatenate([getattr(link, name) for link in links]) for name in names}
    start = np.cumsum([0, *(len(link.gain) for link in links)])
    np.savez(
        tmp_path / "paths.npz",
        **arrays,
        start=start,
        direct=np.ones(start[-1]),
        position_m=np.zeros((1, 2, 3)),
    )
    (tmp_path / "site.toml").write_text('[traced]\nfile = "paths.npz"\nusers = 1\n')
    world = Files.read(tmp_path / "site.toml", CONFIG).lab().world
    assert (world.users, world.wardens) == (1, 1)
    assert world.band_channels(0, np.zeros(1))[:, 1] == pytest.approx(
        links[1].channel(world.geometry, 0, np.zeros(1))
    )


def test_the_manual_has_every_key():
    page = (Path(__file__).parents[3] / "docs" / "sites.md").read_text()
    keys = {item.name for section in (SECTIONS | LISTS).values() for item in fields(section)}
    assert keys <= set(re.findall(r"`(\w+)`", page))
