"""The OFDM radio's link: its goodput against Shannon's, and the rate that the processor allows.

It ends with status 1 if a wrong byte arrives, the goodput is under 40%, or the speed under 1 Mbit/s.
"""

import argparse
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from parts import add_parts

from isaccd.daemon.config.config import config_of
from isaccd.sdr.link.tally import Tally, bit_rate
from isaccd.sdr.settings import load_settings
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air, Hardware
from isaccd.simulation.hardware.budget import BudgetPilots
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.scenarios.ofdm.config import write_config
from isaccd.simulation.scenarios.ofdm.link_bench import LinkBench
from isaccd.simulation.scenarios.sampled import SampledRehearsal

SINRS_DB = (-11, -8, -5, -2, 1, 5, 10, 15, 25)
LEAST_SHARE = 0.4
LEAST_BIT_RATE = 1e6
# As iperf sends them.
DATAGRAM = np.random.default_rng(0).bytes(1470)
SETTLING_FRAMES = 30
SETTLING_S = 1.0
PATTERN = np.random.default_rng(1).integers(8, size=(3, 25)).tolist()
# Users, payload_symbols, frames_per_s and build_ms: the defaults, and the most that leaves few frames late.
PACES = ((3, 128, 25, 10), (3, 512, 18, 26), (1, 512, 22, 20), (1, 1024, 14, 32))


@contextmanager
def full_link(symbols: int, sinr_db: float, every: int = 1) -> Iterator[tuple[LinkBench, float]]:
    """A link whose margin has settled, and Σ log2(1 + SINR) over the symbols of one payload."""
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(LinkBench(Path(folder), frame={"payload_symbols": symbols}, user={"queue_kb": 1e5})) as bench,
    ):
        sinr = bench.aim(sinr_db, every)
        for _ in range(60_000):
            bench.downlink.ends[0].queue.put(DATAGRAM)
        bench.user.link.on_datagram.append(lambda got: got == DATAGRAM or sys.exit("a wrong byte arrived"))
        for _ in range(SETTLING_FRAMES):
            bench.send_frame()
        yield bench, symbols * np.log2(1 + sinr).sum()


def goodput_bits(bench: LinkBench) -> float:
    """Of the datagrams, counting the one that is on its way in part."""
    return 8 * bench.user.link.acknowledgement.delivered * len(DATAGRAM) / (len(DATAGRAM) + 3)


def goodput(args: argparse.Namespace) -> bool:
    print("Goodput as a share of Σ log2(1 + SINR) over the payload's symbols, with the packets lost.")
    print("The cyclic prefix is a third of the payload's time, and is not counted.")
    columns = [(128, 1), (128, 3), (1024, 1)]
    print(f"{'SINR':>6}" + "".join(f"{f'{n} symbols, 1 subband in {every}':>30}" for n, every in columns))
    least = 1.0
    for sinr_db in args.sinr_db:
        print(f"{sinr_db:3g} dB", end="")
        for symbols, every in columns:
            # The rows in use have the SINR that gives the same capacity at low SINRs.
            with full_link(symbols, sinr_db + 10 * np.log10(every) * (sinr_db < 0), every) as (
                bench,
                allowed,
            ):
                frames = args.frames * 128 // symbols * (3 if sinr_db < -5 else 1)
                tally = bench.downlink.ends[0].tally
                before, earlier = goodput_bits(bench), replace(tally)
                for _ in range(frames):
                    bench.send_frame()
                bits, since = (goodput_bits(bench) - before) / frames, tally.since(earlier)
            cell = f"{bits:.0f} bit, {bits / allowed:.1%}, {since.lost_blocks / since.blocks:.0%} lost"
            print(f"{cell:>30}", end="", flush=True)
            least = min(least, bits / allowed) if every == 1 else least
        print()
    return least >= LEAST_SHARE


def speed(args: argparse.Namespace) -> bool:
    print("Processor time for a frame to one user, and the goodput that a core at each end allows.")
    least = np.inf
    for symbols, sinr_db in [(128, 5), (128, 15), (128, 25), (512, 5), (512, 15), (512, 25)]:
        with full_link(symbols, sinr_db) as (bench, _):
            frames, before, spent_s = args.frames * 64 // symbols, goodput_bits(bench), np.zeros(3)
            for _ in range(frames):
                times = [time.process_time()]
                burst = bench.build()
                times.append(time.process_time())
                samples = bench.carry(burst)
                times.append(time.process_time())
                bench.user.feed(samples)
                spent_s += np.diff([*times, time.process_time()])
            bits, (build_s, _, user_s) = (goodput_bits(bench) - before) / frames, spent_s / frames
            frame_s = max(build_s, user_s)
            print(
                f"{symbols} symbols at {sinr_db:2} dB: {bits:6.0f} bit; radio {build_s * 1e3:4.1f} ms, user "
                f"{user_s * 1e3:4.1f} ms; {bit_rate(bits / frame_s)} at a duty of "
                f"{bench.settings.frame.payload_s / frame_s:.0%}",
                flush=True,
            )
            least = min(least, bits / frame_s) if sinr_db >= 15 else least
    return least >= LEAST_BIT_RATE


def whole_radio(args: argparse.Namespace) -> bool:
    """The radio is charged its processor time, and its waits. The air and the users take none."""
    print("The radio's loop and the daemon's on a simulated clock, with embedded streams and full queues.")
    best = 0.0
    for users, symbols, frames_per_s, build_ms in PACES:
        with tempfile.TemporaryDirectory() as folder:
            rehearsal = rehearse(Path(folder), users, symbols, frames_per_s, build_ms)
            frames, tallies = itertools.count(), []

            def fill(
                *_: object, rehearsal: SampledRehearsal = rehearsal, frames: Iterator[int] = frames
            ) -> None:
                next(frames)
                for end in rehearsal.radio.link.ends:
                    while len(end.queue) < 100:
                        end.queue.put(DATAGRAM)

            def note(rehearsal: SampledRehearsal, tallies: list[Tally] = tallies) -> None:
                tallies.append(replace(rehearsal.radio.link.ends[0].tally))

            rehearsal.on_frame.append(fill)
            rehearsal.run(
                SETTLING_S + args.seconds + 0.01, {SETTLING_S: note, SETTLING_S + args.seconds: note}
            )
        tally = tallies[1].since(tallies[0])
        print(
            f"{users} users, {symbols} symbols, {frames_per_s} frames a second, build_ms = {build_ms}: "
            f"{rehearsal.radio.late_frames} of {next(frames)} frames late\n"
            f"  user 1: {tally.describe(rehearsal.settings.frame, args.seconds)}",
            flush=True,
        )
        best = max(best, 8 * tally.delivered_bytes / args.seconds)
    return best >= LEAST_BIT_RATE


def rehearse(
    folder: Path, users: int, symbols: int, frames_per_s: float, build_ms: float
) -> SampledRehearsal:
    """In the demo's yard, under a fixed pattern, so that no trial interrupts the streams."""
    hardware = Hardware(one_crystal=True)
    pace = {"frames_per_s": frames_per_s, "build_ms": build_ms, "lead_ms": 5}
    settings = load_settings(write_config(folder, hardware, pace, {"version": 2, "payload_symbols": symbols}))
    settings = replace(settings, user=settings.user[:users])
    keys = settings.daemon_keys() | {"control": {"lease_ms": 500, "pattern": PATTERN}}
    keys["radio"] |= {"max_power_dbm": 40, "max_antenna_power_dbm": 34, "tx_evm_db": -38, "noise_dbm": -96}
    keys["service"] |= {"scheme": "embedded"}
    config = config_of(keys, folder / "isaccd.toml")
    world = make_yard(config.geometry())
    world = replace(world, links=world.links[:users] + world.links[world.users :], users=users)
    air = Air(world, CROSS_SECTIONS_M2, hardware)
    parts = config, world, flawed_stack(config.geometry()), BudgetPilots.of(air, settings.frame), 8
    return SampledRehearsal(*parts, settings=settings, air=air)


def main() -> int:
    parts = {"goodput": goodput, "speed": speed, "radio": whole_radio}
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, parts)
    parser.add_argument("--frames", type=int, default=200, help="of 128 symbols, for each figure")
    parser.add_argument("--sinr-db", type=float, nargs="+", default=SINRS_DB, help="for the goodput")
    parser.add_argument("--seconds", type=float, default=3.0, help="of the whole radio, for each figure")
    args = parser.parse_args()
    failed = [name for name in args.parts if not parts[name](args)]
    print(f"Short of the aim: {', '.join(failed)}" if failed else "All as aimed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
