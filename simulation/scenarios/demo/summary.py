"""One run on the bench, and what it showed."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ....model import RunError
from ....wording import counted
from ...judge.airings import Lowest, Violation
from ...judge.switches import ErrorRates, error_rates, warden_name
from ...judge.truth import LONG_LISTENING
from .bench import Bench

# The energy detector's blocks grow with the run's length, within these bounds.
_BLOCKS_PER_S = 200
_MIN_BLOCKS = 2000
_MAX_BLOCKS = 5000
_VIOLATIONS_SHOWN = 5
_LONGEST_SEARCH_S = 20.0


@dataclass(frozen=True)
class Summary:
    """The figures of one run.

    latency_ms: the median and the 99th percentile.
    detector_errors: one per warden, over `blocks` with streams on and as many with them off.
    stronger_wardens: the same for them and for every stronger warden, by name, also after long listening.
    any_receiver: the lowest true DEP bound for any receiver; infinite unless the streams were embedded.
    short_plans: the covert plans that could not certify `min_rate`.
    """

    seconds: float
    estimates: int
    covert_plans: int
    patterns: int
    uptime: float
    latency_ms: tuple[float, ...]
    dep_margin: Lowest
    rate: Lowest
    violations: list[Violation]
    holds: int
    blocks: int
    detector_errors: list[float]
    stronger_wardens: dict[str, ErrorRates]
    any_receiver: float
    short_plans: int


def run(bench: Bench, seconds: float, seed: int = 0) -> Summary:
    """Watch a daemon that has just become ready, then stop it. Ctrl-C ends the run early."""
    radio = bench.radio
    judge = bench.judge
    radio.latencies_s.clear()
    start = time.monotonic()
    estimates = radio.estimates
    latches = _Latches(bench)
    try:
        bench.run(seconds)
        # Measured channels have no service until some patterns have been tried, which a short run outlasts.
        while bench.config.measured and not judge.plans and time.monotonic() < start + _LONGEST_SEARCH_S:
            bench.run(0.1)
    except KeyboardInterrupt:
        print()
    end = time.monotonic()
    estimates = radio.estimates - estimates
    if status := bench.stop_daemon():
        raise RunError(f"the daemon ended with status {status}")
    bench.wait_until(lambda: not radio.covert_on())
    radio.close()

    # The time on air before the run began, and after it ended.
    outside_s = sum(max(min(off, start) - on, 0) + max(off - max(on, end), 0) for on, off, _ in judge.airings)
    blocks = int(np.clip(_BLOCKS_PER_S * (end - start), _MIN_BLOCKS, _MAX_BLOCKS))
    switches = list(judge.switches)
    errors = error_rates(switches, judge.service, blocks, np.random.default_rng(seed)) if switches else {}
    wardens = [name for name in map(warden_name, range(radio.world.wardens)) if name in errors]
    return Summary(
        seconds=end - start,
        estimates=estimates,
        covert_plans=judge.plans,
        patterns=latches.count,
        uptime=(judge.covert_s - outside_s) / (end - start),
        latency_ms=tuple(np.percentile(radio.latencies_s, [50, 99]) * 1e3) if radio.latencies_s else (),
        dep_margin=judge.dep_margin,
        rate=judge.rate,
        violations=judge.violations,
        holds=len(switches),
        blocks=blocks,
        detector_errors=[errors[name].brief for name in wardens],
        stronger_wardens=errors,
        any_receiver=judge.any_receiver,
        short_plans=judge.short_plans,
    )


class _Latches:
    """Counts handovers, each of which latches the first board once."""

    def __init__(self, bench: Bench) -> None:
        self.count = 0
        bench.boards[0].on_change = self._note

    def _note(self, _change: object) -> None:
        self.count += 1


def describe(summary: Summary, covertness: float, min_rate: float) -> str:
    rows = {
        "Run": f"{summary.seconds:.1f} s, {summary.estimates} estimates, "
        f"{summary.covert_plans} covert plans, {summary.patterns} patterns latched",
        "Covert uptime": f"{max(summary.uptime, 0):.1%}",
    }
    if summary.latency_ms:
        rows["Estimate to plan"] = "median {:.1f} ms, 99th percentile {:.1f} ms".format(*summary.latency_ms)
    if summary.covert_plans:
        margin = summary.dep_margin
        rate = summary.rate
        rows["Lowest DEP margin"] = (
            f"certified {margin.certified:+.6f}, true {margin.true:+.6f} (above a DEP of {1 - covertness:g})"
        )
        short = (
            f", which {counted(summary.short_plans, 'plan')} could not certify" if summary.short_plans else ""
        )
        rows["Lowest rate"] = (
            f"certified {rate.certified:.4f}, true {rate.true:.4f} bit/s/Hz (needs {min_rate:g}{short})"
        )
    if summary.detector_errors:
        # Two standard errors of a sum of two rates, each with a variance of at most 1/(4·blocks).
        errors = ", ".join(f"warden {q} {error:.2f}" for q, error in enumerate(summary.detector_errors, 1))
        rows["Energy detector"] = (
            f"error rate {errors} (± {2 * math.sqrt(0.5 / summary.blocks):.2f}; guessing gives 1)"
        )
        rows[""] = (
            f"on {summary.blocks} blocks with streams on and as many under a hold ({summary.holds} in all)"
        )
    elif summary.covert_plans:
        rows["Energy detector"] = "not run: no hold came straight after covert streams"
    rows["True violations"] = f"{len(summary.violations)} while covert streams were on"
    lines = [f"{name:<19}{text}" for name, text in rows.items()]
    lines += [f"  plan {each.seq}: {each.detail}" for each in summary.violations[:_VIOLATIONS_SHOWN]]
    return "\n".join(lines)


def describe_stronger_wardens(summary: Summary, embedded: bool) -> str:
    if not summary.stronger_wardens:
        return "The stronger wardens were not run: no hold came straight after covert streams."
    lines = [
        "Error rates of stronger wardens, who know the plans and their true channels (guessing gives 1):",
        f"{'':34}{'certified time':>16}{f'{LONG_LISTENING} times as long':>21}",
    ]
    lines += [
        f"  {name:<32}{errors.brief:>16.2f}{errors.long:>21.2f}"
        for name, errors in summary.stronger_wardens.items()
    ]
    return "\n".join([*lines, what_is_promised(embedded, summary.any_receiver)])


def streams_are(embedded: bool) -> str:
    return f"Streams are {'embedded in' if embedded else 'added to'} the radar's noise."


def what_is_promised(embedded: bool, any_receiver: float) -> str:
    """The last line about the stronger wardens. any_receiver: as in `Judge`."""
    if embedded:
        return (
            "Embedded streams must hide from them all. "
            f"The lowest true DEP bound for any receiver was {any_receiver:.6f}."
        )
    return "This is no breach: additive streams promise nothing against them. --embedded hides from them all."
