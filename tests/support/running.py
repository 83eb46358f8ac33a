"""The real daemon as a subprocess, with a scripted radio on real sockets."""

import atexit
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import cache
from pathlib import Path
from unittest.mock import patch

import msgpack
import numpy as np
import zmq
from radio_peer import ack, estimate
from waiting import wait_for

from isaccd.daemon.service.control_socket import request
from isaccd.optimizer.worker.tied import TiedProcess
from isaccd.simulation.scenarios.demo.configs import daemon_tables, free_endpoints, write_tables
from isaccd.simulation.scenarios.demo.log_events import RAW
from isaccd.simulation.scenarios.demo.process import DaemonProcess, run_command
from isaccd.simulation.scenarios.drills import processes


def isaccd(*words, **options):
    command = [sys.executable, "-m", "isaccd", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def _arrays(fields):
    if "dtype" in fields:
        return np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"])
    return fields


class ScriptedRadio:
    """Sends an estimate with `fields` 50 times a second, or none while that is None, and keeps every plan."""

    def __init__(self, binds_plans=False):
        self.csi, self.plans_endpoint = free_endpoints()
        self._binds_plans = binds_plans
        self.fields, self.acknowledge, self.extra = {}, True, []
        self.plans, self.seq = [], 0
        self.reads_lease, self.age_s, self.measured_at = True, None, {}
        self._closing = False
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        with zmq.Context() as context, context.socket(zmq.PUB) as out, context.socket(zmq.SUB) as plans:
            out.linger = 0
            out.bind(self.csi)
            plans.subscribe(b"")
            plans.reconnect_ivl = 10
            (plans.bind if self._binds_plans else plans.connect)(self.plans_endpoint)
            due = 0
            while not self._closing:
                if plans.poll(2):
                    plan = msgpack.unpackb(plans.recv(), object_hook=_arrays)
                    self.plans.append(plan | {"received_at": time.monotonic()})
                    if self.acknowledge:
                        out.send(ack(plan["seq"], lease_s=plan["lease_s"] if self.reads_lease else None))
                while self.extra:
                    out.send(self.extra.pop(0))
                if (fields := self.fields) is not None and time.monotonic() >= due:
                    self.seq, due = self.seq + 1, time.monotonic() + 0.02
                    age_s = self.age_s
                    self.measured_at[self.seq] = time.monotonic() - (age_s or 0)
                    stamp = {} if age_s is None else {"time": time.time() - age_s}
                    out.send(estimate(self.seq, **stamp | fields))

    def next_plan(self, condition=lambda plan: plan["covert"]):
        """The first plan from now on that meets the condition."""
        start = len(self.plans)
        return wait_for(lambda: next(filter(condition, self.plans[start:]), None), 60)

    def next_hold(self, cause):
        return self.next_plan(lambda plan: plan["reason"].startswith(cause))

    def close(self):
        self._closing = True
        self._thread.join()


# A daemon's workers have a low priority, so beside other tests they would get next to no time.
_FORK_SERVER = """
import os
from isaccd.simulation.scenarios.drills import fork_server
os.setpriority = lambda *_: None
fork_server._TRIALS_MORE_OFTEN = 1
fork_server.main()
"""


@cache
def _fork_server():
    def launch(command, **options):
        return TiedProcess([sys.executable, "-c", _FORK_SERVER, *command[3:]], **options)

    folder = tempfile.TemporaryDirectory()
    with patch.object(processes, "TiedProcess", launch):
        server = processes.ForkServer(Path(folder.name))
    atexit.register(folder.cleanup)
    atexit.register(server.close)
    return server


class ForkedProcess:
    """As much of `Popen` as the tests use, for a daemon that is forked with the solver already loaded."""

    def __init__(self, words, log_path):
        self.returncode = None
        with log_path.open("ab") as log:
            self.pid = _fork_server().ask(words, log.fileno())

    def poll(self):
        if self.returncode is None:
            self.returncode = _fork_server().ask(self.pid)
        return self.returncode

    def wait(self, timeout=20):
        wait_for(lambda: self.poll() is not None, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:  # until it is collected, the pid is nobody else's
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class ForkedDaemon(DaemonProcess):
    """It can take the place of a `DaemonProcess` with a JSON log, and starts over a second sooner."""

    def __init__(self, config, log, log_format="json", environment=None, flags=()):
        assert not environment
        self.log = log
        self._earlier_starts = len(self.events("ready")) if log.exists() else 0
        self.process = ForkedProcess(run_command(config, log_format, flags), log)

    def wait_ready(self, timeout_s=150):
        wait_for(lambda: self.check() or len(self.events("ready")) > self._earlier_starts, timeout_s)

    def stop(self):
        self.process.terminate()
        return self.process.wait()


class RunningDaemon:
    """The daemon with a scripted radio, and a config that a test may change or break."""

    def __init__(self, folder, layers=(), **sections):
        self.folder = folder
        self.radio = ScriptedRadio(binds_plans=not sections.get("radio", {}).get("plans_bind", True))
        self.config = folder / "isaccd.toml"
        self.log_path = folder / "log.jsonl"
        self.layers = layers
        self.process = None
        self.sections = {
            "radio": {"csi": self.radio.csi, "plans": self.radio.plans_endpoint},
            "daemon": {"state_dir": "state"},
            # Generous, so that a loaded machine loses no layer.
            "control": {"link_timeout_ms": 2000, "min_gain_db": 100},
        }
        if sections.get("control", {}).keys().isdisjoint({"min_gain_db", "method"}):
            self.sections["control"]["handover_interval_s"] = (
                3600  # which saves starting the search's process
            )
        self.configure(**sections)

    def configure(self, **sections):
        for name, keys in sections.items():
            self.sections[name] = self.sections.get(name, {}) | keys
        write_tables(self.config, daemon_tables(self.sections, self.layers))

    def start(self, *flags, launcher=None, until="ready", **environment):
        """Return once the event `until` is in the log, which each start begins anew.

        Only a `launcher` or an `environment` gets a new interpreter, which takes over a second.
        """
        self.log_path.unlink(missing_ok=True)
        words = self.config, self.log_path, "json", environment, flags
        if launcher or environment:
            self._daemon = DaemonProcess(*words, launcher or ("-m", "isaccd"))
        else:
            self._daemon = ForkedDaemon(*words)
        self.process = self._daemon.process
        wait_for(lambda: self._daemon.check() or self.events(until), 150)
        return self

    def events(self, name=None, **fields):
        assert not self._daemon.events(RAW), self.log_path.read_text()
        return self._daemon.events(name, **fields)

    def ask(self, command="status", **fields):
        return request(self.config, {"command": command, **fields}, timeout_s=20)

    def command(self, name, *words, **options):
        return isaccd(name, "--config", self.config, *words, **options)

    def stop(self):
        self.process.terminate()
        return self.process.wait(20)

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
        self.radio.close()
