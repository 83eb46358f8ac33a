"""What a launcher, a locale or a terminal may do to a command."""

import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from running import isaccd

from isaccd.daemon.service.state_dir import default_folder

ASCII = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
CALIBRATION = Path(__file__).parents[1] / "data" / "calibration" / "version-1.npz"


def test_an_ascii_locale_gets_symbols_spelled_out():
    shown = isaccd("calibrate", "show", CALIBRATION, "--no-plot", env=ASCII)
    assert shown.returncode == 0, shown.stderr
    assert " deg" in shown.stdout


def test_a_config_stays_valid_on_an_ascii_terminal_and_a_path_that_the_locale_lacks_is_named(tmp_path):
    config = tmp_path / "isaccd.toml"
    config.write_text('[daemon]\nstate_dir = "/srv/Köln"', encoding="utf-8")
    printed = isaccd("check", "--config", config, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert tomllib.loads(printed.stdout)["daemon"]["state_dir"] == "/srv/Köln"
    refused = isaccd("run", "--config", config, env=ASCII)
    assert refused.returncode == 2
    assert "needs a UTF-8 locale" in refused.stderr


def test_output_that_cannot_be_written_is_a_failure_with_one_line(tmp_path):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "isaccd", "keys", tmp_path]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert ended.returncode == 1
    assert ended.stderr == "isaccd: [Errno 28] No space left on device\n"


@pytest.mark.parametrize("name", ["XDG_STATE_HOME", "HOME"])
def test_the_state_folder_does_not_depend_on_the_working_folder(monkeypatch, name):
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setenv(name, "relative")
    assert default_folder("tcp://127.0.0.1:5556").is_absolute()


def test_the_daemon_serves_and_stops_under_a_careless_launcher(make_daemon, tmp_path):
    daemon, gone = make_daemon(), tmp_path / "gone"
    gone.mkdir()

    def careless():
        gone.rmdir()
        os.closerange(0, 3)
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)

    command = [sys.executable, "-m", "isaccd", "run", "--config", daemon.config]
    environment = ASCII | {"NUMBA_DISABLE_JIT": "1"}
    daemon.process = subprocess.Popen(command, cwd=gone, env=environment, preexec_fn=careless)
    daemon.radio.next_plan()
    assert {os.readlink(f"/proc/{daemon.process.pid}/fd/{fd}") for fd in range(3)} == {os.devnull}
    assert daemon.stop() == 0
