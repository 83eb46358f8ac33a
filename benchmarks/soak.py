"""A long run with changing users, reloads, recording and metrics: memory, descriptors and latency.

    python benchmarks/soak.py [--estimates N]

A second daemon with recording and metrics off gets the same scenes and reloads, for the first quarter of
each turn, and latency is compared over that quarter. The two take short turns, so that the machine's slow
moments fall on both, and only one is at work at any time.
"""

import argparse
import os
import time
import urllib.request
from contextlib import ExitStack

import numpy as np
from latency import process_field, stolen_ticks

from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.service.control_socket import request
from isaccd.simulation.channel.paper import make_world
from isaccd.simulation.scenarios.demo.bench import Bench
from isaccd.simulation.scenarios.demo.configs import free_port

TURNS = 60
WARM_UP_TURNS = 12  # every number of users with every number of wardens


def take_turn(bench: Bench, turn: int, estimates: int) -> list[float]:
    """New users, a reload, and so many estimates with a scrape each second. Returns latencies in seconds."""
    radio, port = bench.radio, bench.config.metrics.port
    users, wardens = (3, 1, 4, 2)[turn % 4], (2, 1, 2)[turn % 3]
    radio.world = make_world(bench.config.geometry(), turn, users, wardens, 1.0, time.monotonic())
    radio.silent = False
    bench.configure({"service": {"min_rate": 0.1 + 0.02 * (turn % 2)}})
    request(bench.config_path, {"command": "reload"}, timeout_s=10)
    radio.latencies_s.clear()
    goal = radio.estimates + estimates
    while (left := goal - radio.estimates) > 0:
        bench.run(min(1.0, left / radio.rate_hz))
        if port is not None:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{port}/metrics") as page:
                page.read()
    radio.silent = True
    bench.run(0.15)  # until its search has ended
    return list(radio.latencies_s)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimates", type=int, default=108_000, help="for the daemon that records")
    parser.add_argument("--rate-hz", type=float, default=250.0)
    args = parser.parse_args()
    port = free_port()
    extras = {"recorder": {"directory": "recording", "file_mb": 8, "max_mb": 64}, "metrics": {"port": port}}
    with ExitStack() as opened:
        full, bare = (
            opened.enter_context(Bench(s, rate_hz=args.rate_hz, judged=False)) for s in (extras, {})
        )
        full.radio.silent = bare.radio.silent = True
        pid = full.start_daemon().process.pid
        bare.start_daemon()
        with_extras, without, memory_mb, descriptors = [], [], [], []
        each, ticks = args.estimates // TURNS, stolen_ticks()
        for turn in range(TURNS):
            with_extras += take_turn(full, turn, each)[: each // 4]
            memory_mb.append(process_field(pid, "VmRSS") / 1000)
            descriptors.append(len(os.listdir(f"/proc/{pid}/fd")))
            without += take_turn(bare, turn, each // 4)
            print(
                f"turn {turn + 1} of {TURNS}: {memory_mb[-1]:.1f} MB, {descriptors[-1]} descriptors",
                flush=True,
            )
        stolen, total = stolen_ticks() - ticks
        status = request(full.config_path, {"command": "status"})
        full.stop_daemon()
        on_disk_mb = sum(path.stat().st_size for path in (full.folder / "recording").iterdir()) / 1e6
        found = audit(Recording(full.folder / "recording"))

    growth = max(memory_mb[WARM_UP_TURNS:]) / memory_mb[WARM_UP_TURNS - 1] - 1
    on, off = (np.percentile(latencies, [50, 99]) * 1000 for latencies in (with_extras, without))
    print(f"{status['estimates']} estimates acted on, {status['handovers']} handovers, {TURNS} reloads")
    print(f"memory after warm-up: {memory_mb[WARM_UP_TURNS - 1]:.1f} MB, then at most {growth:+.1%}")
    print(f"descriptors: {descriptors[WARM_UP_TURNS - 1]} after warm-up, {descriptors[-1]} at the end")
    for name, ours, theirs in zip(("median", "p99"), on, off, strict=True):
        print(
            f"latency {name}: {ours:.3f} ms against {theirs:.3f} ms with both off ({ours / theirs - 1:+.1%})"
        )
    print(
        f"recording: {on_disk_mb:.1f} MB kept, {status['recorder']['dropped']} records dropped; "
        f"{found.certified} plans certified again, {found.failed} failed"
    )
    print(f"the host withheld {stolen / total:.0%} of the processor time")
    leaked = descriptors[-1] > descriptors[WARM_UP_TURNS - 1]
    return int(growth >= 0.05 or leaked or on[0] > 1.1 * off[0] or found.failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
