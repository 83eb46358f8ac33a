import json
import re
import subprocess
import sys

import pytest

from isaccd.model import RunError
from isaccd.simulation.demo.bench import Bench
from isaccd.simulation.demo.summary import describe, run


@pytest.mark.parametrize("scene", [[], ["--paper"]], ids=["measured", "paper"])
def test_the_demo_runs_the_daemon_and_clears_up(tmp_path_factory, monkeypatch, scene):
    folder = tmp_path_factory.mktemp("demo")
    monkeypatch.setenv("TMPDIR", str(folder))
    command = [sys.executable, "-m", "isaccd", "demo", "--seconds", "3", "--log-format", "json", *scene]
    result = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert result.returncode == 0, result.stderr
    events = [json.loads(line) for line in result.stderr.splitlines()]
    assert any(event["event"] == "plan" and event["covert"] for event in events)
    certified, true = re.search(r"DEP margin +certified (\S+), true (\S+)", result.stdout).groups()
    assert 0 <= float(certified) <= float(true)
    assert re.search(r"True violations +0 ", result.stdout) and "Energy detector" in result.stdout
    assert not list(folder.iterdir())


def test_a_drift_setting_that_does_not_cover_the_walkers_is_shown_up():
    settings = {"uncertainty": {"drift_per_s": 0, "csi_error": 1e-6}, "control": {"lease_ms": 1000}}
    with Bench(settings, rate_hz=10, speed_m_s=5) as bench:
        bench.start_daemon()
        bench.wait_until(lambda: bench.judge.violations)
        summary = run(bench, 0.1)
    assert {violation.kind for violation in summary.violations} <= {"rate", "dep"}
    assert re.search(r"True violations +[1-9]", describe(summary, 0.1, 0.1))


def test_a_daemon_that_cannot_start_is_reported_with_its_log():
    with Bench() as bench:
        bench.config_path.write_text("[surface]\nlayers = 0")
        with pytest.raises(RunError, match=r"(?s)status 2.*layers = 0"):
            bench.start_daemon()
