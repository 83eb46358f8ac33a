"""The real daemon as a subprocess, with a scripted radio on real sockets."""

import json
import os
import subprocess
import sys
import threading
import time

import msgpack
import numpy as np
import zmq
from radio_peer import ack, estimate, free_endpoints
from waiting import wait_for

from isaccd.daemon.config.schema import spell
from isaccd.daemon.control_socket import request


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


class RunningDaemon:
    def __init__(self, folder, layers=(), **sections):
        self.folder = folder
        self.radio = ScriptedRadio(binds_plans=not sections.get("radio", {}).get("plans_bind", True))
        self.config, self.log_path = folder / "isaccd.toml", folder / "log.jsonl"
        self.process, self.layers = None, layers
        self.sections = {
            "radio": {"csi": self.radio.csi, "plans": self.radio.plans_endpoint},
            "daemon": {"state_dir": "state"},
            # Generous, so that a loaded machine loses no layer.
            "control": {"link_timeout_ms": 2000, "min_gain_db": 100},
        }
        self.configure(**sections)

    def configure(self, **sections):
        for name, keys in sections.items():
            self.sections[name] = self.sections.get(name, {}) | keys
        tables = [(f"[{name}]", keys) for name, keys in self.sections.items()]
        tables += [("[[layer]]", keys) for keys in self.layers]
        lines = [[heading, *(f"{key} = {spell(v)}" for key, v in keys.items())] for heading, keys in tables]
        self.config.write_text("\n".join(line for table in lines for line in table) + "\n")

    def start(self, *flags, launcher=("-m", "isaccd"), until="ready", **environment):
        command = [sys.executable, *launcher, "run", "--config", self.config, "--log-format", "json"]
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen([*command, *flags], stderr=log, env=os.environ | environment)
        wait_for(lambda: self.events(until) or self.process.poll() is not None, 150)
        assert self.process.poll() is None, self.log_path.read_text()
        return self

    def events(self, name=None, **fields):
        lines = [json.loads(line) for line in self.log_path.read_text().split("\n")[:-1]]
        wanted = fields if name is None else {"event": name, **fields}
        return [line for line in lines if all(line.get(key) == value for key, value in wanted.items())]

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
