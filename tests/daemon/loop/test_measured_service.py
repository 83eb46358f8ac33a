"""The real daemon on measured channels, with simulated boards and a radio on real sockets."""

from pathlib import Path

import pytest
from measured_scene import true_stack

from isaccd.cli.main import main
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.recording.timeline import Timeline
from isaccd.daemon.service.control_socket import request
from isaccd.optimizer.learning.follower import INHERITED
from isaccd.simulation.scenarios.demo.bench import Bench

pytestmark = pytest.mark.usefixtures("forked_benches")
VERSION_2 = Path(__file__).parents[2] / "data" / "recording-v2.rec"
SETTINGS = {
    "radio": {"estimates": "measured", "bandwidth_hz": 2e6, "channel_convention": "physical"},
    "control": {"lease_ms": 500, "budget_ms": 15},
    "service": {"warden_dwell_s": 4e-4},
}


def make_bench(**sections):
    settings = SETTINGS | {name: SETTINGS.get(name, {}) | keys for name, keys in sections.items()}
    return Bench(settings, true_stack=true_stack(), seed=1, speed_m_s=0, rate_hz=25, rows=6)


def ask(bench, command="status"):
    return request(bench.config_path, {"command": command}, timeout_s=20)


def settled(bench):
    status = ask(bench)
    served = status["covert"] and status["pattern_phase"] == "settled" and status["measured_dep_margin"]
    return served and status


def test_service_status_reload_restart_recording_and_report(tmp_path):
    with make_bench(recorder={"directory": tmp_path / "rec"}) as bench:
        bench.start_daemon()
        status = bench.wait_until(lambda: settled(bench), 90)
        assert status["rows"] == 6 and status["trials"] and not status["rejected"]
        assert min(status["measured_dep_margin"]) > 0 and min(status["dep_margin"]) >= 0
        assert min(status["listening_s"]) >= 4e-4
        assert bench.config.make_service().warden_samples == 800

        bench.configure({"service": {"min_rate": 0.05}})
        ask(bench, "reload")
        bench.wait_until(lambda: (status := settled(bench)) and 0.05 <= min(status["rate"]) < 0.1)
        bench.wait_until(lambda: any("measured_dep_margin" in line for line in bench.daemon.events("plan")))
        assert bench.stop_daemon() == 0

        bench.start_daemon()
        first = bench.wait_until(lambda: bench.daemon.events("handover", why=INHERITED))[0]
        bench.wait_until(lambda: settled(bench), 90)
        since = [line for line in bench.daemon.events("handover") if line["timestamp"] >= first["timestamp"]]
        assert not any("random" in line["why"] for line in since)
        assert bench.stop_daemon() == 0

    certified, gains = None, []
    for record in (item.record for item in Recording(tmp_path / "rec")):
        if record["type"] == "plan" and record["covert"]:
            certified = record["certificate"]["dep_margin"]
        elif record.get("measured_dep_margin"):
            gains.append(min(record["measured_dep_margin"]) - min(certified))
    assert gains and min(gains) > 0

    found = audit(Recording(tmp_path / "rec"))
    assert found.certified and (found.failed, found.unchecked) == (0, 0)
    assert main(["report", str(tmp_path / "rec"), "--out", str(tmp_path / "report.html")]) == 0
    assert 'alt="The plan by subband"' in (tmp_path / "report.html").read_text()


def test_an_observer_judges_measurements_and_sends_nothing():
    with make_bench(control={"observe_only": True}) as bench:
        bench.start_daemon()
        line = bench.wait_until(
            lambda: next((e for e in bench.daemon.events("plan") if e["feasible"]), None), 60
        )
        assert not line["covert"] and min(line["dep_margin"]) >= 0
        bench.wait_until(lambda: bench.radio.plan)
        assert not bench.radio.covert_on() and bench.judge.plans == 0


def test_a_method_of_the_paper_can_be_the_search():
    with make_bench(control={"method": "paper-lc", "search_budget_s": 2}) as bench:
        bench.start_daemon()
        bench.wait_until(lambda: (status := ask(bench))["trials"] and status["covert"], 120)
        assert {search["method"] for search in bench.daemon.events("search")} == {"paper-lc"}
        assert not bench.judge.violations


def test_version_2_opens_whole():
    recording = Recording(VERSION_2)
    found = audit(recording)
    assert found.certified and (found.failed, found.unchecked, recording.damage) == (0, 0, [])
    assert "measuring" in {span.cause for span in Timeline(recording).holds}
