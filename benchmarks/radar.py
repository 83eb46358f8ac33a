"""The radar in the rehearsal sites' rooms, on samples and with the real control loop.

Parts: walkers (detection, tracks and SINR), empty (false alarms), still (additive plans on a capture).
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from parts import add_parts

from isaccd.protocol.detection import threshold
from isaccd.sdr.bench import measure_the_device
from isaccd.sdr.radar import radar
from isaccd.sdr.radar.detector import Scan
from isaccd.sdr.radar.range_doppler import Dwell
from isaccd.simulation.hardware.site import Aired
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.radar_bench import BenchFrontEnd, emptied, focused_states, with_capture
from isaccd.simulation.sites.lab import Files

SITES = Path(__file__).parents[1] / "examples" / "sites"
ROOMS = ("b210-room", "x410-room")
ADDITIVE = {"config.service.scheme": "additive", "config.service.min_rate": 0.05, "site.sdr.frames_per_s": 20}
# The stack is at (3, 0.3), and the room is 6 m wide and 9 m deep.
PLACES = {
    "beside a wall": ([5.7, 2.0], [5.7, 4.0], [5.75, 6.5], [3.6, 8.7], [4.9, 8.1]),
    "near the antennas": ([3.3, 1.0], [3.5, 1.2], [3.7, 1.6], [4.0, 2.0], [4.2, 2.6]),
}


def room(name: str, seed: int) -> Files:
    """Each seed has another leak. The daemon is told the noise that the bench measures with it."""
    files = Files.read(SITES / f"{name}.toml").changed({"site.run.level": "samples", "site.run.seed": seed})
    lab = files.lab()
    pattern = lab.stack.pattern(np.random.default_rng(seed).integers(8, size=lab.stack.shape))
    measured = measure_the_device(lab.settings, BenchFrontEnd(emptied(lab), pattern))
    return files.changed({"config.radio.echo_noise_dbm": measured.echo_noise_dbm})


def reports_of(files: Files, seconds: float) -> list[tuple[dict, float, float]]:
    """Each report, with the first target's true range and speed."""
    lab = files.lab()
    rehearsal, walker = lab.rehearsal(), lab.world.links[lab.world.users]
    new, found = [], []

    def note(_sent: object, aired: Aired) -> None:
        rehearsal.radio.on_report[:] = [new.append]
        range_m = walker.range_m(aired.at)
        found.extend((report, range_m, (range_m - walker.range_m(aired.at - 0.01)) / 0.01) for report in new)
        new.clear()

    rehearsal.on_frame.append(note)
    rehearsal.run(seconds)
    return found


def walkers(name: str, seeds: int, seconds: float) -> None:
    detected, range_errors, speed_errors, offsets_db, identities = [], [], [], [], []
    for seed in range(seeds):
        numbers = set()
        for report, range_m, speed_m_s in reports_of(room(name, seed), seconds):
            cell_m = report["range_cell_m"]
            near = [each for each in report["detections"] if abs(each["range_m"] - range_m) < cell_m]
            detected.append(bool(near))
            planned = [each for each in near if each["planned_sinr_db"] is not None]
            offsets_db += [each["sinr_db"] - each["gain_db"] - each["planned_sinr_db"] for each in planned]
            track = min(report["tracks"], key=lambda each: abs(each["range_m"] - range_m), default=None)
            range_errors.append(np.inf if track is None else abs(track["range_m"] - range_m) / cell_m)
            if range_errors[-1] < 1 and track is not None:
                speed_errors.append(abs(track["speed_m_s"] - speed_m_s))
                numbers.add(track["id"])
        identities.append(len(numbers))
    low, median, high = np.percentile(offsets_db, [10, 50, 90])
    print(
        f"{name}: {len(detected)} measurements, detected in {np.mean(detected):.1%}, tracked within a cell "
        f"in {np.mean(np.array(range_errors) < 1):.1%}, median errors {np.median(range_errors):.2f} cells "
        f"and {np.median(speed_errors):.2f} m/s, identities in each run {identities}\n"
        f"  measured SINR less the gain and the plan's: median {median:+.1f} dB, 80% from {low:+.1f} to "
        f"{high:+.1f}, {np.mean(np.abs(offsets_db) < 2):.0%} within 2 dB, of {len(offsets_db)}",
        flush=True,
    )


def empty(name: str, seeds: int, seconds: float) -> None:
    """A report's map is rounded, so the cells are counted where the detector has them."""
    over, tracks, scan = [], 0, radar.scan

    def counting(dwell: Dwell, false_alarm: float, *rest: Any) -> Scan:
        found = scan(dwell, false_alarm, *rest)
        dimensions = dwell.dimensions(dwell.all_antennas())
        over.append((found.levels * dimensions > threshold(false_alarm, dimensions)).ravel())
        return found

    for seed in range(seeds):
        with patch.object(radar, "scan", counting):
            reports = reports_of(room(name, seed).changed({"site.target.cross_section_m2": 1e-9}), seconds)
        tracks += len({track["id"] for report, *_ in reports for track in report["tracks"]})
    rate = np.concatenate(over).mean()
    print(
        f"{name}, empty: {rate:.2g} of the cells of {len(over)} maps are false alarms, {tracks} tracks",
        flush=True,
    )


def still(name: str, seeds: int, _seconds: float) -> None:
    for kind, places in PLACES.items():
        verdicts = []
        for index, place in enumerate(places):
            files = room(name, index % seeds).changed(ADDITIVE | {"site.target.position_m": place})
            with tempfile.TemporaryDirectory() as folder:
                captured = with_capture(files, focused_states(files.lab()), Path(folder, "room.npz"))
                rehearsal = captured.lab().rehearsal()
                rehearsal.run(3)
            verdicts.append(verdict_on(rehearsal, 0, 3))
        print(
            f"{name}, {kind}: uptimes {[round(each.uptime, 2) for each in verdicts]}, false shares "
            f"{[each.false_share for each in verdicts]}, "
            f"least true DEP {min(each.deps[0] for each in verdicts):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (walkers, empty, still)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, parts)
    parser.add_argument("--rooms", nargs="+", choices=ROOMS, default=ROOMS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=15.0)
    args = parser.parse_args()
    for part in args.parts:
        for name in args.rooms:
            parts[part](name, args.seeds, args.seconds)
