"""The stronger wardens on the OFDM radio's samples, under the real daemon and on a flawed stack.

It ends with status 1 if a detector finds embedded streams or tells a full queue from an empty one, or if none
finds additive streams.
"""

import argparse
import os
import sys
import time
from collections.abc import Sequence

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from parts import add_parts

from isaccd.simulation.judge.scores import Score
from isaccd.simulation.scenarios.ofdm.switching import WAYS, Switching, bench_for

# For each way of switching. Additive streams are the control, and are caught long before 1000 frames.
FRAMES = {"embedded": 1000, "additive": 200}


def listen(scheme: str, way: str, frames: int, seed: int) -> list[Score]:
    with bench_for(way, scheme == "embedded", seed) as bench:
        bench.start_daemon()
        began = time.monotonic()
        switching = Switching(bench, seed)
        switching.listen(way, frames // 2)
    print(
        f"\n{scheme}, off by {way}: {2 * switching.listening.pairs} frames across "
        f"{switching.switches} switches, in {time.monotonic() - began:.0f} s"
    )
    return switching.listening.scores()


def show(scores: Sequence[Score]) -> None:
    """A row for each detector and a column for each listener."""
    listeners = list(dict.fromkeys(score.listener for score in scores))
    cells = {(each.detector, each.listener): f"{each.higher:.1%}{' *'[each.detects]}" for each in scores}
    print(f"{'':28}" + "".join(f"{number:>8} " for number in range(1, len(listeners) + 1)))
    for detector in sorted({score.detector for score in scores}):
        print(f"{detector:<28}" + "".join(f"{cells.get((detector, name), ''):>9}" for name in listeners))
    print("; ".join(f"{number}: {name}" for number, name in enumerate(listeners, 1)))
    errors = [score.standard_error for score in scores]
    print(
        f"{sum(score.detects for score in scores)} of {len(scores)} detect. Standard errors are "
        f"{min(errors):.1%} to {max(errors):.1%}, and the least p-value is "
        f"{min(score.p_value for score in scores):.2g}.",
        flush=True,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add_parts(parser, FRAMES)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS), help="how streams go off")
    parser.add_argument("--frames", type=int, help=f"for each way (default: {FRAMES})")
    parser.add_argument("--seed", type=int, default=0, help="picks the yard and the stack's flaws")
    args = parser.parse_args()
    print(
        "Each figure is the share of pairs in which the frame with streams read higher. Guessing gives 50%,\n"
        "and * marks a detector that does better."
    )
    failed = []
    for scheme in args.parts:
        for way in args.ways:
            scores = listen(scheme, way, args.frames or FRAMES[scheme], args.seed)
            show(scores)
            if any(score.detects for score in scores) == (scheme == "embedded" or way == "queue"):
                failed.append(f"{scheme}, off by {way}")
    print(f"\nNot as promised: {'; '.join(failed)}" if failed else "\nAll as promised.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
