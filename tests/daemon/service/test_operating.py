"""What an operator does to a running daemon."""

import json
import os
import re
import signal
import socket
import stat
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families
from running import isaccd
from waiting import wait_for

from isaccd.cli.screen import history
from isaccd.daemon.reporting import metrics
from isaccd.errors import RunError
from isaccd.simulation.scenarios.demo.configs import free_port

MANUAL = (Path(__file__).parents[3] / "docs" / "operating.md").read_text()
ALERTS = (Path(__file__).parents[3] / "examples" / "alerts.yml").read_text()


def test_status_and_metrics(make_daemon):
    port = free_port()
    daemon = make_daemon(metrics={"port": port}, daemon={"state_dir": "a-long-name-" * 12})
    absent = daemon.command("status")
    assert absent.returncode == 1
    assert "no daemon is running" in absent.stderr
    assert daemon.command("status", "--wait", "0.1").returncode == 1

    daemon.start()
    status = json.loads(daemon.command("status", "--json", "--wait", "60").stdout)
    assert status["covert"]
    assert len(status["dep_margin"]) == 2
    assert min(status["dep_exact"]) > 0.92
    assert min(status["error_headroom"]) > 1
    assert [link["state"] for link in status["layers"]] == ["connected"] * 3
    shown = daemon.command("status").stdout
    assert "DEP margin" in shown
    assert len(shown.splitlines()) <= 24
    assert len(history([status, {"covert": False}], ["a change"]).renderables) == 2
    (control,) = daemon.folder.glob("*/control.sock")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (control, control.parent)] == [0o600, 0o700]

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    samples = [sample for family in families for sample in family.samples]
    assert [s.labels["warden"] for s in samples if s.name == "isaccd_dep_margin"] == ["1", "2"]
    used = {name.removesuffix("_total") for name in re.findall(r"isaccd_\w+", ALERTS)}
    assert used - {family.name for family in families} == {"isaccd_recorder_dropped"}

    documented = set(re.findall(r"`(\w+)`", MANUAL.partition("## Status fields and metrics")[2]))
    assert {*status, *status["radio"][0], *status["layers"][0]} - documented == set()
    every_value = {name: 1 if value is None else value for name, value in status.items()}
    names = {
        family.name for family in (*families, *metrics.families(every_value | {"recorder": {"dropped": 0}}))
    }
    assert {
        name.removeprefix("isaccd_") for name in names if name.startswith("isaccd_")
    } - documented == set()

    second = daemon.command("run")
    assert second.returncode == 1
    assert f"another daemon (pid {daemon.process.pid})" in second.stderr


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_a_watched_status_follows_a_hold_and_outlives_the_daemon(make_daemon, tmp_path, flags):
    daemon, shown = make_daemon().start(), tmp_path / "shown"
    command = [sys.executable, "-u", "-m", "isaccd", "status", "--config", daemon.config, "--wait", "--watch"]
    with shown.open("w") as out, subprocess.Popen([*command, *flags], stdout=out) as watcher:
        try:
            wait_for(lambda: ('"covert": true' if flags else "COVERT") in shown.read_text(), 60)
            daemon.ask("hold", reason="[red]lunch")
            wait_for(lambda: "operator: [red]lunch" in shown.read_text())
            daemon.stop()
            wait_for(lambda: "no daemon is running" in shown.read_text())
        finally:
            watcher.send_signal(signal.SIGINT)
        assert watcher.wait(20) == 0


def test_too_little_headroom_is_warned_of_once(make_daemon):
    daemon = make_daemon(daemon={"headroom_warning": 99}).start()
    (warning,) = wait_for(lambda: daemon.events("headroom"), 60)
    assert 1 < min(warning["error_headroom"]) < 99
    assert "under headroom_warning = 99" in warning["detail"]
    daemon.configure(daemon={"headroom_warning": 1})
    daemon.ask("reload")
    wait_for(lambda: daemon.events("headroom_restored"))
    assert daemon.events("headroom") == [warning]


def test_an_operators_hold_survives_a_kill(make_daemon):
    daemon = make_daemon().start()
    radio = daemon.radio
    radio.next_plan()
    assert daemon.command("hold", "--reason", "[red]cabling\n\x1b[2J").returncode == 0
    assert not radio.plans[-1]["covert"]
    assert "[red]cabling\\n\\x1b[2J" in daemon.command("status").stdout
    daemon.process.kill()
    daemon.process.wait()
    held_from = len(radio.plans)
    daemon.start()
    assert "cabling" in radio.next_plan(lambda plan: "R0" in plan)["reason"]
    assert not any(plan["covert"] for plan in radio.plans[held_from:])
    assert daemon.command("resume").returncode == 0
    radio.next_plan()


def test_a_reload_applies_new_limits_and_refuses_a_bad_file(make_daemon, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0isaccd-test-{tmp_path.name}-{id(systemd)}")
        systemd.settimeout(30)

        def notified(start):
            while not (message := systemd.recv(4096).decode()).startswith(start):
                pass
            return message

        daemon = make_daemon()
        daemon.start(NOTIFY_SOCKET="@" + systemd.getsockname()[1:].decode(), WATCHDOG_USEC="1500000")
        notified("READY=1")
        notified("WATCHDOG=1")
        notified("STATUS=covert: DEP margin")

        daemon.configure(service={"min_rate": 0.3, "covertness": 0.08}, surface={"layers": 4})
        daemon.process.send_signal(signal.SIGHUP)
        assert "MONOTONIC_USEC=" in notified("RELOADING=1\n")
        notified("READY=1")
        seq = daemon.ask()["seq"]
        certificate = daemon.radio.next_plan(lambda plan: plan["covert"] and plan["seq"] > seq)["certificate"]
        assert min(certificate["rate"]) >= 0.3
        assert min(certificate["dep"]) >= 0.92
        assert wait_for(lambda: daemon.events("restart_needed"))[0]["keys"] == ["[surface] layers"]

        daemon.configure(service={"min_rate": -1})
        refused = daemon.command("reload")
        assert refused.returncode == 2
        assert "min_rate = -1" in refused.stderr
        assert min(daemon.radio.next_plan()["certificate"]["rate"]) >= 0.3
        assert "min_rate = -1" in daemon.ask()["reload_error"]


def test_the_daemon_is_found_while_its_config_is_broken(make_daemon, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    daemon = make_daemon()
    del daemon.sections["daemon"]
    daemon.configure()
    daemon.start(XDG_STATE_HOME=str(tmp_path / "home"))
    daemon.config.write_text("[radio")
    assert daemon.ask("hold")["cause"] == "operator"
    (tmp_path / "other.toml").write_text(f'[radio]\nplans = "ipc://{tmp_path}/none"')
    assert f"--config {daemon.config}" in isaccd("status", "--config", tmp_path / "other.toml").stderr
    with pytest.raises(ValueError, match="must be status"):
        daemon.ask("reboot")


HANGS_ON_A_HOLD = """
import threading
from isaccd.daemon import cli
from isaccd.daemon.loop import controller
controller.Controller.set_operator_hold = lambda self, detail: detail and threading.Event().wait()
cli.main()
"""


def test_a_loop_that_hangs_starves_the_watchdog_and_status_says_so(make_daemon):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0isaccd-test-{os.getpid()}-hang")
        address = "@" + systemd.getsockname()[1:].decode()
        daemon = make_daemon()
        daemon.start(launcher=("-c", HANGS_ON_A_HOLD), NOTIFY_SOCKET=address, WATCHDOG_USEC="60000")
        systemd.settimeout(30)
        while systemd.recv(4096) != b"WATCHDOG=1":
            pass
        with pytest.raises(RunError, match="control loop does not answer"):
            daemon.ask("hold")
        systemd.setblocking(False)
        with suppress(BlockingIOError):
            while systemd.recv(4096):
                pass
        with pytest.raises(RunError, match="control loop does not answer"):
            daemon.ask("status")
        with pytest.raises(BlockingIOError):
            systemd.recv(4096)


def test_a_first_start_says_that_it_compiles_and_can_be_stopped_meanwhile(make_daemon, tmp_path):
    daemon = make_daemon().start(until="compiling", NUMBA_CACHE_DIR=str(tmp_path / "empty"))
    assert "compiling" in daemon.ask()["reason"]
    assert daemon.stop() == 0
    assert not daemon.events("ready")
