"""The running daemon as its radio sees it: estimate to plan, handovers, memory, start and stop.

    python benchmarks/latency.py [latencies] [profile] [walkers] [handover] [starts] [--traced scenes.npz]

docs/performance.md gives the results. Run nothing else meanwhile.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from measured import BAND, ONE_SUBCARRIER, add_scene_options, moving, rehearsals, scenes_of, servable
from parts import add_parts
from stopwatch import Arrays, Stopwatch, Timing

from isaccd.daemon.config import Config
from isaccd.daemon.loop.measuring import AdditiveMeasuring
from isaccd.daemon.loop.planner import AdditivePlanner
from isaccd.model.certificate import plan
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.channel.paper import make_world
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.runtime import wires
from isaccd.simulation.scenarios.demo.bench import BareBench, Bench
from isaccd.simulation.scenarios.rehearsal import Rehearsal
from isaccd.wording import counted

ECHO = """
import msgpack, sys, zmq
estimates, plans = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUB)
estimates.subscribe(b""), estimates.connect(sys.argv[1]), plans.bind(sys.argv[2])
bulk = bytes(int(sys.argv[3]))
while message := msgpack.unpackb(estimates.recv()):
    if message["type"] != "ack":
        seq = message["seq"]
        plans.send(msgpack.packb({"seq": seq, "csi_seq": seq, "covert": False, "w": bulk}))
"""
# On measured channels the search runs only for a trial, so this takes its place for the rest of the time.
ENDLESS_SEARCH = """
import os
from isaccd import Geometry, Service, ideal_stack, solve
from isaccd.daemon.loop.search import NICENESS
from isaccd.model.scenes import random_scene
os.nice(NICENESS)
while True:
    solve(random_scene(Geometry(), 0), ideal_stack(Geometry()), Service(), budget_ms=100)
"""
SETTLING_S = 12.0
# No process of a run may map more than this, so that a leak ends the run and not the machine.
MEMORY_CAP = 8 * 2**30


class Work(NamedTuple):
    """With no `pilots` the estimates are per atom."""

    name: str
    rate_hz: float
    speed_m_s: float
    pilots: Pilots | None = None
    scheme: str = "additive"


WORK = (
    Work("Per atom, 1 kHz", 1000, 1.0),
    Work("One measured subband, 1 kHz", 1000, 0.25, ONE_SUBCARRIER),
    Work("48 subbands, 200 Hz", 200, 0.04, Pilots(20e6, 48)),
    Work("273 subbands, 50 Hz", 50, 0.01, Pilots(100e6, 273)),
    Work("Embedded, 48 subbands, 200 Hz", 200, 0.04, Pilots(20e6, 48), "embedded"),
)


def process_field(pid: int, name: str) -> float:
    """A line of /proc/PID/status; sizes are in kB."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return float(next(line for line in lines if line.startswith(f"{name}:")).split()[1])


def stolen_ticks() -> np.ndarray:
    """Processor time that a virtual machine's host has withheld so far, and all processor time."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return np.array([ticks[7], sum(ticks)])


def peak_mb(pid: int) -> float:
    """The daemon's peak, and what its workers have beside the libraries that they share with it."""
    children = [path.read_text().split() for path in Path(f"/proc/{pid}/task").glob("*/children")]
    workers_kb = sum(process_field(int(child), "RssAnon") for each in children for child in each)
    return (process_field(pid, "VmHWM") + workers_kb) / 1000


def settings_for(work: Work) -> dict[str, Any]:
    """Per atom, the search never pauses."""
    if work.pilots is None:
        control = {"search_interval_ms": 0, "handover_interval_s": 0}
        return {"control": control, "uncertainty": {"drift_per_s": 0.05}}
    radio = {"estimates": "measured", "bandwidth_hz": work.pilots.bandwidth_hz}
    return {"radio": radio, "service": {"scheme": work.scheme}}


def arrays_for(work: Work, config: Config) -> Arrays:
    rng, geometry, pilots = np.random.default_rng(0), config.geometry(), work.pilots
    if pilots is None:
        world = make_world(geometry, 0, 3, 2, work.speed_m_s, 0.0)
        return lambda _, step: world.measure(step / work.rate_hz, config.uncertainty.csi_error, rng)
    street, stack = make_multipath_world(geometry, 1).walking(work.speed_m_s), flawed_stack(geometry, seed=1)
    patterns: dict[bytes, Any] = {}

    def measure(states: np.ndarray | None, step: int) -> dict[str, Any]:
        states = np.zeros(stack.shape, np.uint16) if states is None else states
        if states.tobytes() not in patterns:
            patterns[states.tobytes()] = stack.pattern(states)
        return pilots.measure(street, patterns[states.tobytes()], step / work.rate_hz, rng)

    return measure


@contextmanager
def running(code: str, *arguments: str) -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", code, *arguments]) as process:
        try:
            yield
        finally:
            process.kill()


def measure(work: Work, seconds: float, real_time: bool = False) -> tuple[Timing, Timing, Timing, float]:
    """The daemon's timing; a bare echo's with as many bytes back, and with next to none; and the memory."""
    with BareBench(settings_for(work)) as bench, ExitStack() as stack:
        ends, kind = bench.config.radio, "csi" if work.pilots is None else "measurement"
        radio = stack.enter_context(
            closing(Stopwatch(ends.csi, ends.plans, kind, arrays_for(work, bench.config)))
        )
        with ExitStack() as beside:
            pid = bench.start_daemon().process.pid
            if work.pilots is not None:
                beside.enter_context(running(ENDLESS_SEARCH))
            radio.run(work.rate_hz, SETTLING_S)
            for thread in map(int, os.listdir(f"/proc/{pid}/task")) if real_time else ():
                os.sched_setaffinity(thread, {max(os.sched_getaffinity(0))})  # the others stay usable
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(20))
            found, memory_mb = radio.run(work.rate_hz, seconds), peak_mb(pid)
            bench.stop_daemon()
        echoes = []
        for reply_bytes in (radio.plan_bytes, 0):
            with running(ECHO, ends.csi, ends.plans, str(reply_bytes)):
                radio.run(work.rate_hz, 1.5)
                echoes.append(radio.run(work.rate_hz, seconds / 3))
        return found, *echoes, memory_mb


def latencies(args: argparse.Namespace) -> None:
    """From the radio's send to its receive. Times are in ms."""
    print("| Work | Median | p99 | Answered | Covert | Echo | Its p99 | Ratio | Empty echo | Ratio", end="")
    print(" | Memory | Steal |\n" + "|---" * 12 + "|")
    for work in WORK:
        if args.only and not work.name.startswith(args.only):
            continue
        ticks = stolen_ticks()
        found, echo, empty, memory_mb = measure(work, args.seconds, args.real_time)
        stolen, total = stolen_ticks() - ticks
        print(
            f"| {work.name} | {found.median_ms:.2f} | {found.p99_ms:.2f} | {found.answered:.1%} | "
            f"{found.covert:.1%} | {echo.median_ms:.2f} | {echo.p99_ms:.2f} | "
            f"{found.median_ms / echo.median_ms:.1f} | {empty.median_ms:.2f} | "
            f"{found.median_ms / empty.median_ms:.1f} | {memory_mb:.0f} MB | {stolen / total:.0%} |",
            flush=True,
        )


def profile(args: argparse.Namespace) -> None:
    """Where the loop's processor time goes for one measurement, back to back and in the median."""
    for pilots, rate_hz, speed_m_s in ((ONE_SUBCARRIER, 1000, 0.25), (BAND, 200, 0.04)):
        print(f"{counted(pilots.rows, 'subband')} at {rate_hz} Hz")
        _, run = next(rehearsals(scenes_of(args), pilots, rate_hz, 100, speed_m_s))
        profile_of(run)


def profile_of(run: Rehearsal) -> None:
    parts = {
        "checking the fields": (wires, "measured_from_fields"),
        "judging the last plan, and the radii": (AdditiveMeasuring, "assess"),
        "new beams in all": (AdditivePlanner, "serve"),
        "of which the certificate": (plan, "certify"),
    }
    spans_s: dict[str, list[float]] = {name: [] for name in parts}

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began = time.thread_time()
            result = function(*arguments, **options)
            spans_s[name].append(time.thread_time() - began)
            return result

        return call

    with ExitStack() as patches:
        for name, (owner, attribute) in parts.items():
            patches.enter_context(patch.object(owner, attribute, timed(name, getattr(owner, attribute))))
        run.run(4)
    for name, spans in spans_s.items():
        print(f"  {name}: {1e6 * np.median(spans):.0f} µs")


def walkers(args: argparse.Namespace) -> None:
    """People measured at 1 kHz, on a simulated clock that charges processor time; from 2 to 8 s."""
    scenes = {name: world for name, world in scenes_of(args).items() if servable(world)}
    for pilots, speed_m_s in product((ONE_SUBCARRIER, BAND), args.speeds):
        if str(pilots.rows).startswith(args.only or ""):
            print(f"{counted(pilots.rows, 'subband')}, {speed_m_s} m/s")
            moving(scenes, pilots, 1000, speed_m_s, 8)


def handover(args: argparse.Namespace) -> None:
    """How long covert streams are off for a handover, at 115200 baud and with 1 ms of settling."""
    changes: list[tuple[float, str]] = []

    def note(fields: dict[str, Any], received_at: float) -> None:
        cause = fields["reason"].partition(":")[0]
        if not changes or changes[-1][1] != cause:
            changes.append((received_at, cause))

    eager = {"min_gain_db": 0.01, "handover_interval_s": 0.1, "search_interval_ms": 0, "budget_ms": 40}
    with Bench({"control": eager}, rate_hz=200, judged=False) as bench:
        bench.start_daemon()
        bench.wait_until(bench.radio.covert_on)
        bench.radio.on_plan.append(note)
        bench.run(args.seconds)
    steps = pairwise(changes)
    off_ms = [
        (end - start) * 1000 for (start, cause), (end, then) in steps if cause == "handover" and not then
    ]
    print(f"median {np.median(off_ms):.1f} ms, longest {max(off_ms):.1f} ms of {len(off_ms)}")


def starts(_: argparse.Namespace) -> None:
    """Until the daemon is ready, and from SIGTERM to its exit."""
    with tempfile.TemporaryDirectory() as cache, Bench(judged=False) as bench:
        for name in ("first start, compiling", "later start"):
            began = time.monotonic()
            daemon = bench.start_daemon(environment={"NUMBA_CACHE_DIR": cache})
            ready_s = time.monotonic() - began
            bench.wait_until(bench.radio.covert_on)
            began = time.monotonic()
            daemon.process.terminate()
            daemon.process.wait()
            print(f"{name}: {ready_s:.1f} s; stop: {time.monotonic() - began:.2f} s", flush=True)
            bench.stop_daemon()


def main() -> None:
    parts = {part.__name__: part for part in (latencies, profile, walkers, handover, starts)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_parts(parser, parts)
    parser.add_argument("--seconds", type=float, default=15.0, help="for each measurement (default: 15)")
    parser.add_argument("--only", metavar="TEXT", help="only the cases whose name begins so")
    parser.add_argument("--speeds", type=float, nargs="+", default=[1.0], help="of the walkers, in m/s")
    parser.add_argument("--real-time", action="store_true", help="give the daemon a real-time priority")
    add_scene_options(parser)
    args = parser.parse_args()
    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP if hard < 0 else min(MEMORY_CAP, hard), hard))
    for name in args.parts:
        print(f"\n{parts[name].__doc__}")
        parts[name](args)


if __name__ == "__main__":
    main()
