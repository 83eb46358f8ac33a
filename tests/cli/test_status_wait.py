"""`status --wait` on a scripted daemon and a scripted clock."""

from types import SimpleNamespace

import pytest

from isaccd.cli import status
from isaccd.cli.main import main


@pytest.fixture
def waited(monkeypatch):
    """The exit status and the time that it took, for service that is up for `up_s` of each period."""

    def wait(up_s, period_s, *words, began_s=0.0):
        now = [began_s + 0.001]

        def ask(_config):
            if now[0] < 0:
                return {"state": "starting", "covert": False, "reason": "starting"}
            periods, into_s = divmod(now[0], period_s)
            on_air_s = periods * up_s + min(into_s, up_s)
            return {"covert": into_s < up_s, "reason": "moving", "state_for_s": into_s, "covert_s": on_air_s}

        clock = SimpleNamespace(
            monotonic=lambda: now[0], sleep=lambda seconds: now.append(now.pop() + seconds)
        )
        monkeypatch.setattr(status, "time", clock)
        monkeypatch.setattr(status, "_ask", ask)
        return main(["status", "--json", "--wait", *words]), round(now[0] - began_s, 1)

    return wait


def test_blips_are_no_service_though_every_look_meets_one(waited, capsys):
    assert waited(0.002, 0.05, "5")[0] == 1
    assert "it is up for under 80% of the time" in capsys.readouterr().err
    assert waited(0.002, 0.05, "5", "--lasting", "0") == (0, 0)


def test_handovers_do_not_keep_service_from_lasting(waited):
    code, took_s = waited(0.45, 0.5, "5")
    assert code == 0 and 1 <= took_s <= 1.2


def test_service_that_has_lasted_needs_no_wait_and_one_that_has_just_begun_gets_its_time(waited):
    assert waited(100, 200, "0", began_s=50) == (0, 0)
    assert waited(100, 200, "0") == (0, 1)


def test_a_daemon_that_is_still_starting_is_waited_for(waited):
    assert waited(100, 200, "5", began_s=-2)[0] == 0
