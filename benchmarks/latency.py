"""The running daemon as its radio sees it: estimate to plan, handovers, memory, start and stop.

python benchmarks/latency.py [--seconds N] [--starts]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from isaccd.simulation.demo.bench import Bench

LARGE = {"surface": {"atoms": [16, 16], "phase_bits": 1}, "control": {"lease_ms": 50}}
IDLE = {"control": {"search_interval_ms": 1e6}}
ECHO = """
import msgpack, sys, zmq
estimates, plans = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUB)
estimates.subscribe(b""), estimates.connect(sys.argv[1]), plans.bind(sys.argv[2])
while message := msgpack.unpackb(estimates.recv()):
    if message["type"] == "csi":
        plans.send(msgpack.packb({"seq": message["seq"], "csi_seq": message["seq"], "covert": False}))
"""


def process_field(pid: int, name: str) -> float:
    """A line of /proc/PID/status; sizes are in kB."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return float(next(line for line in lines if line.startswith(f"{name}:")).split()[1])


def stolen_ticks() -> np.ndarray:
    """Processor time that a virtual machine's host has withheld so far, and all processor time."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return np.array([ticks[7], sum(ticks)])


def measure(settings: dict[str, Any], rate_hz: float, seconds: float) -> dict[str, float]:
    """People walk, and by default the search never pauses. Latency is that at the radio."""
    busy = {"search_interval_ms": 0, "handover_interval_s": 0}
    settings = settings | {"control": busy | settings.get("control", {})}
    with Bench(settings, rate_hz=rate_hz, judged=False) as bench:
        pid = bench.start_daemon().process.pid
        bench.wait_until(bench.radio.covert_on)
        bench.run(1)
        bench.radio.latencies_s.clear()
        before, ticks = bench.radio.estimates, stolen_ticks()
        bench.run(seconds)
        stolen, total = stolen_ticks() - ticks
        latencies_ms = np.array(bench.radio.latencies_s) * 1000
        return {
            "median_ms": float(np.median(latencies_ms)),
            "p99_ms": float(np.percentile(latencies_ms, 99)),
            "answered": len(latencies_ms) / (bench.radio.estimates - before),
            "stolen": stolen / total,
            "peak_mb": process_field(pid, "VmHWM") / 1000,
        }


def floor(seconds: float) -> np.ndarray:
    """The median and 99th percentile, in ms, of a program that answers each estimate and solves nothing."""
    with Bench(rate_hz=200, judged=False) as bench:
        echo = subprocess.Popen(
            [sys.executable, "-c", ECHO, bench.config.radio.csi, bench.config.radio.plans]
        )
        try:
            bench.wait_until(lambda: bench.radio.latencies_s)
            bench.run(seconds)
        finally:
            echo.kill()
            echo.wait()
        return np.percentile(bench.radio.latencies_s, [50, 99]) * 1000


def handovers(seconds: float) -> tuple[np.ndarray, float]:
    """How long covert streams were off for each handover, in ms, and the settling time within that."""
    changes: list[tuple[float, str]] = []

    def note(plan: dict[str, Any], received_at: float) -> None:
        cause = plan["reason"].partition(":")[0]
        if not changes or changes[-1][1] != cause:
            changes.append((received_at, cause))

    eager = {"min_gain_db": 0.01, "handover_interval_s": 0.1, "search_interval_ms": 0, "budget_ms": 40}
    with Bench({"control": eager}, rate_hz=200, judged=False) as bench:
        bench.start_daemon()
        bench.wait_until(bench.radio.covert_on)
        bench.radio.on_plan.append(note)
        bench.run(seconds)
    steps = pairwise(changes)
    off_s = [end - start for (start, cause), (end, then) in steps if cause == "handover" and not then]
    return np.array(off_s) * 1000, bench.config.surface.settle_ms


def rows(seconds: float = 15.0) -> Iterator[tuple[str, str, str, bool]]:
    """The work, its target, what was measured, and whether that meets the target."""
    for name, settings, rate_hz, median_ms, p99_ms in (
        ("5×5×3, 50 Hz", {}, 50, None, 20),
        ("5×5×3, 200 Hz", {}, 200, 2, 5),
        ("16×16×3, 200 Hz", LARGE, 200, None, 10),
    ):
        found = measure(settings, rate_hz, seconds)
        yield (
            f"Estimate to plan, {name}, search running",
            (f"median {median_ms} ms, " if median_ms else "") + f"p99 {p99_ms} ms",
            f"median {found['median_ms']:.2f} ms, p99 {found['p99_ms']:.2f} ms; "
            f"{found['answered']:.1%} answered; {found['peak_mb']:.0f} MB; {found['stolen']:.0%} steal",
            found["p99_ms"] <= p99_ms and found["median_ms"] <= (median_ms or p99_ms),
        )
    off_ms, settle_ms = handovers(seconds)
    yield (
        "Covert streams off in a handover, 5×5×3, 115200 baud",
        f"10 ms + {settle_ms:g} ms of settling",
        f"median {np.median(off_ms):.1f} ms, longest {off_ms.max():.1f} ms of {len(off_ms)}",
        bool(off_ms.max() <= 10 + settle_ms),
    )


def starts() -> Iterator[tuple[str, str, str, bool]]:
    with tempfile.TemporaryDirectory() as cache, Bench(judged=False) as bench:
        for name, limit_s in (("First start, compiling", 30), ("Later start", 3)):
            started = time.monotonic()
            daemon = bench.start_daemon(environment={"NUMBA_CACHE_DIR": cache})
            took_s = time.monotonic() - started
            bench.wait_until(bench.radio.covert_on)
            peak_mb = process_field(daemon.process.pid, "VmHWM") / 1000
            yield name, f"{limit_s} s", f"{took_s:.1f} s; {peak_mb:.0f} MB", took_s <= limit_s
            started = time.monotonic()
            daemon.process.terminate()
            daemon.process.wait()
            took_s = time.monotonic() - started
            bench.stop_daemon()
        yield "SIGTERM to exit", "2 s", f"{took_s:.2f} s", took_s <= 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15.0, help="for each measurement")
    parser.add_argument("--starts", action="store_true", help="measure start and stop in place of latency")
    args = parser.parse_args()
    print("| Work | Target | Measured | Met |\n|---|---|---|---|")
    for work, target, measured, met in starts() if args.starts else rows(args.seconds):
        print(f"| {work} | {target} | {measured} | {'yes' if met else 'no'} |", flush=True)
    if not args.starts:
        idle, (median_ms, p99_ms) = measure(IDLE, 200, args.seconds), floor(args.seconds)
        print(f"\n200 Hz with no search: median {idle['median_ms']:.2f} ms, p99 {idle['p99_ms']:.2f} ms")
        print(f"200 Hz with a bare echo for a daemon: median {median_ms:.2f} ms, p99 {p99_ms:.2f} ms")


if __name__ == "__main__":
    main()
