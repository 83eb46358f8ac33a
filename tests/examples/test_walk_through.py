"""The commands of docs/walk-through.md, run in their order. Only the radio's endpoints differ."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from running import isaccd

from isaccd.simulation.scenarios.demo.configs import free_endpoints

ROOT = Path(__file__).parents[2]


def test_the_walk_through_leads_to_covert_service_and_breaks_no_promise(tmp_path):
    csi, plans = free_endpoints()
    config = (ROOT / "examples" / "lab.toml").read_text()
    config = config.replace("[radio]", f'[radio]\ncsi = "{csi}"\nplans = "{plans}"')
    (tmp_path / "lab.toml").write_text(f'{config}\n[daemon]\nstate_dir = "state"\n')
    commands = re.findall(r"^\$ isaccd (.*)", (ROOT / "docs" / "walk-through.md").read_text(), re.M)
    said = {}

    with ExitStack() as processes:

        def start(*words, **options):
            process = subprocess.Popen([sys.executable, *words], cwd=tmp_path, text=True, **options)
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        desk = start(ROOT / "examples" / "desk.py", "lab.toml", stdout=subprocess.PIPE)
        assert "3 boards are plugged in" in desk.stdout.readline()
        for command in commands:
            words = shlex.split(command.removesuffix("2> log &"))
            if words[0] == "run":
                daemon = start("-m", "isaccd", *words, stderr=subprocess.DEVNULL)
                continue
            if words[0] == "replay":
                daemon.terminate()
                assert daemon.wait() == 0
            done = isaccd(*words, cwd=tmp_path)
            assert done.returncode == 0, f"{command}: {done.stderr}"
            said[words[0]] = done.stdout
        desk.terminate()
        assert " 0 promises broken" in desk.stdout.read()

    assert said["status"].startswith("COVERT")
    assert re.search(r"^recorder +/\S+\.rec, 0 records dropped$", said["status"], re.M)
    assert " 0 failed" in said["replay"] and (tmp_path / "report.html").exists()
