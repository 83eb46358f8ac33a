"""The OFDM radio's link: its goodput against Shannon's, and the rate that the processor allows.

It ends with status 1 if a wrong byte arrives, the goodput is under 40%, or the speed under 1 Mbit/s.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from parts import add_parts

from isaccd.sdr.link.tally import bit_rate
from isaccd.simulation.scenarios.ofdm.link_bench import LinkBench

SINRS_DB = (-11, -8, -5, -2, 1, 5, 10, 15, 25)
LEAST_SHARE = 0.4
LEAST_BIT_RATE = 1e6
# As iperf sends them.
DATAGRAM = np.random.default_rng(0).bytes(1470)
SETTLING_FRAMES = 30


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
    columns = [(128, 1), (128, 3), (512, 1)]
    print(f"{'SINR':>6}" + "".join(f"{f'{n} symbols, 1 row in {every}':>30}" for n, every in columns))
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


def main() -> int:
    parts = {"goodput": goodput, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, parts)
    parser.add_argument("--frames", type=int, default=200, help="of 128 symbols, for each figure")
    parser.add_argument("--sinr-db", type=float, nargs="+", default=SINRS_DB, help="for the goodput")
    args = parser.parse_args()
    failed = [name for name in args.parts if not parts[name](args)]
    print(f"Short of the aim: {', '.join(failed)}" if failed else "All as aimed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
