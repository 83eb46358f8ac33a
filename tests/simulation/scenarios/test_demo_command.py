import json
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from isaccd.cli.main import main
from isaccd.model import RunError
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.simulation.scenarios.demo.bench import Bench
from isaccd.simulation.scenarios.demo.progress import Progress
from isaccd.simulation.scenarios.demo.summary import describe, run
from isaccd.simulation.scenarios.ofdm.config import MESSAGES


@pytest.fixture
def demo(tmp_path_factory, monkeypatch):
    """Runs the command, which must succeed and leave nothing behind."""
    folder = tmp_path_factory.mktemp("demo")
    monkeypatch.setenv("TMPDIR", str(folder))

    def run_it(*options):
        command = [sys.executable, "-m", "isaccd", "demo", *options]
        result = subprocess.run(command, capture_output=True, text=True, cwd=folder)
        assert result.returncode == 0, result.stdout + result.stderr
        assert not list(folder.iterdir())
        return result

    return run_it


def figures(pattern, text):
    return np.array(re.findall(pattern, text), float)


def check_summary(text):
    ((certified, true),) = figures(r"DEP margin +certified (\S+), true (\S+)", text)
    assert 0 <= certified <= true
    assert re.search(r"True violations +0 ", text) and "Energy detector" in text


def test_the_demo_shows_short_lines_and_a_summary(demo):
    result = demo("--seconds", "3")
    check_summary(result.stdout)
    assert figures(r"six antennas, unreported place +(\S+)", result.stdout) < 0.1
    assert "This is no breach" in result.stdout
    first, *lines = result.stderr.splitlines()
    assert "--log-format text" in first and len(lines) >= 2
    assert [line for line in lines if not re.match(r" *\d+ s  (hold|covert)", line) or len(line) > 100] == []


def test_the_whole_log_is_shown_when_asked_for(demo):
    result = demo("--paper", "--seconds", "3", "--log-format", "json")
    check_summary(result.stdout)
    events = [json.loads(line) for line in result.stderr.splitlines()]
    assert any(event["event"] == "plan" and event["covert"] for event in events)


@pytest.mark.parametrize("world", [(), ("--paper",)], ids=["measured", "paper"])
def test_every_warden_can_only_guess_at_embedded_streams(demo, world):
    said = demo("--embedded", "--seconds", "2", *world).stdout
    check_summary(said)
    errors = figures(r"(?m)^  \w.* +(\d\.\d\d) +(\d\.\d\d)$", said)
    assert errors.shape == (8, 2) and errors == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("others", [("--ofdm", "--control"), ("--faults",), ("--calibrate",)])
def test_what_cannot_go_with_embedded_streams_is_refused(others, capsys):
    assert main(["demo", "--embedded", *others]) == 2
    assert others[-1] in capsys.readouterr().err


def test_a_radio_that_cannot_embed_gets_holds_until_it_can():
    with Bench({"service": {"scheme": "embedded"}}) as bench:
        bench.radio.can_embed = False
        daemon = bench.start_daemon()
        bench.wait_until(lambda: "can_embed" in (bench.radio.plan or {}).get("reason", ""))
        assert bench.wait_until(lambda: daemon.events("state", cause="radio")) and not bench.judge.plans
        bench.radio.can_embed = True
        bench.wait_until(lambda: bench.judge.plans)
        assert bench.judge.violations == []


def test_a_calibration_ends_the_violations_of_a_flawed_stack(demo):
    said = demo("--calibrate", "--seconds", "1.5").stdout
    ((before, after),) = figures(r"True violations: (\d+) before, (\d+) after", said)
    assert before > 0 and after == 0
    check_summary(said.partition("After:")[2])


def test_the_ofdm_demo_delivers_its_messages_and_records_the_wardens(demo, tmp_path):
    result = demo("--ofdm", "--seconds", "4", "--record", tmp_path / "new", "--log-format", "json")
    assert all("event" in json.loads(line) for line in result.stderr.splitlines())
    assert all(message in result.stdout for message in MESSAGES)
    ((on, off),) = figures(r"(\d+) with streams on and (\d+) off", result.stdout)
    frame = FrameFormat(version=2)
    for stem in ("warden1", "warden2"):
        meta = json.loads((tmp_path / "new" / f"{stem}.sigmf-meta").read_text())
        samples = np.fromfile(tmp_path / "new" / f"{stem}.sigmf-data", "<c8")
        assert meta["global"]["core:datatype"] == "cf32_le"
        assert Counter(each["core:label"] for each in meta["annotations"]) == {"on": on, "off": off}
        ends = [each["core:sample_start"] + each["core:sample_count"] for each in meta["annotations"]]
        assert ends == list(range(frame.samples, len(samples) + 1, frame.samples))


def test_the_ofdm_demo_delivers_its_messages_in_embedded_streams_that_nobody_detects(demo):
    said = demo("--ofdm", "--embedded", "--seconds", "5").stdout
    assert all(message in said for message in MESSAGES)
    assert said.count("not detected") == 5


def test_the_radiometers_detect_streams_when_their_limit_is_lifted(demo):
    errors = figures(r"radiometer's error rate (\S+)", demo("--ofdm", "--control", "--seconds", "3").stdout)
    assert len(errors) == 2 and errors.min() < 0.3


def test_short_lines_give_the_prevailing_state_and_every_error(tmp_path):
    log = tmp_path / "log"
    progress = Progress(log, now=0.0)

    def after(now, *events, unfinished=""):
        with log.open("a") as file:
            file.writelines(json.dumps({"level": "info"} | event) + "\n" for event in events)
            file.write(unfinished)
        return progress.lines(now)

    hold = {"event": "state", "cause": "infeasible", "reason": "infeasible: " + "far too long " * 20}
    plan = {"event": "plan", "covert": True, "dep_margin": [0.01, 0.02], "rate": [0.3, 0.2]}
    assert after(0.1, hold) == []
    (line,) = after(1.0)
    assert line.startswith("  1 s  hold    infeasible: far too long") and len(line) <= 100
    assert after(1.1, {"event": "state"}, plan | {"sensing_sinr_db": [-3, -4]}) == after(1.5) == []
    assert after(2.0, hold) == [
        "  2 s  covert  DEP margins +0.0100 +0.0200  lowest rate 0.200  lowest sensing SINR -4.0 dB"
    ]
    assert after(2.1, unfinished='{"event": "layer_lost", "level": "err') == []
    assert after(2.2, unfinished='or", "detail": "silent"}\n') == ["  2 s  error   layer_lost: silent"]
    handover = [{"event": "handover", "why": "a trial"}, {"event": "state", "cause": "handover"}]
    assert after(2.3, *handover) == after(2.4) == []
    assert after(3.0) == ["  3 s  hold    handover: a trial"]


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


def test_a_file_arrives_across_a_hold_lost_frames_and_a_restart_of_the_daemon(demo, tmp_path):
    content = np.random.default_rng(0).bytes(90_000)
    (tmp_path / "a file").write_bytes(content)
    options = "--send", tmp_path / "a file", "--receive", tmp_path / "new", "--disturb"
    assert "a hold, a restart of the daemon" in demo("--ofdm", "--embedded", *options).stdout
    assert (tmp_path / "new" / "a file").read_bytes() == (tmp_path / "a file").read_bytes() == content


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--send", __file__], "give all of"),
        (["--send", "no such file", "--receive", "."], "'no such file': no such file"),
        (["--send", ".", "--receive", "."], "not a plain file"),
        (["--send", __file__, "--receive", __file__], "a file is in the way"),
        (["--send", __file__, "--receive", ".", "--seconds", "1"], "leave out --seconds"),
    ],
)
def test_a_file_that_cannot_be_sent_is_refused_at_once(options, cause, capsys):
    assert main(["demo", "--ofdm", *options]) == 2 and cause in capsys.readouterr().err
