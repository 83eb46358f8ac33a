"""The size of a recording: the real daemon on 48 subbands at 10 Hz, once its pattern has settled.

python benchmarks/recording.py [--seconds 30]
"""

import argparse
import tempfile
import time
from pathlib import Path

from isaccd.daemon.recording import records
from isaccd.daemon.service.control_socket import request
from isaccd.protocol.clock import steady_s
from isaccd.simulation.scenarios.demo.bench import Bench

RADIO = {"estimates": "measured", "bandwidth_hz": 20e6, "channel_convention": "physical"}
HOUR_S = 3600


def bytes_an_hour(folder: Path, prefix: str, since: float, until: float) -> float:
    kept = (
        each for path in records.numbered_files(folder, prefix) for each in records.read_file(path, print)
    )
    size = sum(len(records.frame(each)) for each in kept if since <= each.get("steady_s", 0) < until)
    return size * HOUR_S / (until - since)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        settings = {"radio": RADIO, "control": {"lease_ms": 500}, "recorder": {"directory": folder}}
        with Bench(settings, seed=1, speed_m_s=0, rate_hz=10, rows=48) as bench:

            def ask(command: str) -> dict:
                return request(bench.config_path, {"command": command}, timeout_s=20)

            bench.start_daemon()
            bench.wait_until(
                lambda: (found := ask("status"))["covert"] and found["pattern_phase"] == "settled", 120
            )
            since = steady_s()
            time.sleep(seconds)
            until = steady_s()
            time.sleep(1)
            ask("hold")
            time.sleep(1)
            bench.stop_daemon()
        whole, history = (
            bytes_an_hour(folder, each, since, until) for each in (records.WHOLE, records.HISTORY)
        )
        incident = bytes_an_hour(folder, records.HISTORY, until, until + HOUR_S)
        print(f"whole records {whole / 1e9:.2f} GB an hour, history {history / 1e6:.2f} MB an hour")
        print(f"one hold {incident / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
