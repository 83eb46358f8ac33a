"""The list of faults, a seeded schedule of them, and the verdict on each."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, NamedTuple

from . import board_faults, process_faults, radio_faults
from .inspector import Findings
from .stand import MOMENTS, Crashed, Stand, Stuck

HOLD_LIMIT_S = 0.2
RECOVERY_LIMIT_S = 2.0


class Fault(NamedTuple):
    """drill: may return a remark, if the fault did not come off as meant.
    weight: how often it comes in a campaign, low for the slow ones.
    """

    drill: Callable[[Stand, str, Random], str | None]
    weight: int = 1
    moments: tuple[str, ...] = MOMENTS


FAULTS = {
    "corrupt bytes": Fault(partial(board_faults.noisy_line, "corrupt"), 3),
    "dropped bytes": Fault(partial(board_faults.noisy_line, "drop"), 3),
    "duplicated bytes": Fault(partial(board_faults.noisy_line, "duplicate"), 3),
    "dripped bytes": Fault(partial(board_faults.noisy_line, "drip"), 3),
    "board stalls": Fault(board_faults.stalled, 3),
    "board unplugged": Fault(board_faults.unplugged, 3),
    "board renamed": Fault(board_faults.renamed, 3),
    "boards swapped": Fault(board_faults.swapped, 2),
    "board reboots": Fault(board_faults.rebooting, 5),
    "pattern overwritten": Fault(board_faults.overwritten, 2),
    "board deaf after opening": Fault(board_faults.deaf_after_opening, 2, ("serving", "latching")),
    "radio restarts": Fault(radio_faults.restarts, 2),
    "radio floods": Fault(radio_faults.floods, 2),
    "radio never acknowledges": Fault(radio_faults.never_acknowledges, 6, ("muting",)),
    "radio misses the hold": Fault(radio_faults.misses_the_hold, 8, ("muting",)),
    "radio's clock is wrong": Fault(radio_faults.wrong_clock, 2),
    "wall clock steps": Fault(radio_faults.wall_clock_step, 2),
    "solver killed": Fault(process_faults.killed_solver, 2, ("serving",)),
    "log reader blocks": Fault(process_faults.blocked_log_reader),
    "daemon stopped": Fault(process_faults.stopped, 2),
    "daemon killed": Fault(process_faults.killed),
    "daemon terminated": Fault(process_faults.terminated),
    "restart under a live lease": Fault(process_faults.restart_under_lease, 6, ("serving",)),
    "second daemon": Fault(process_faults.second_daemon, 4, ("serving",)),
}


@dataclass(frozen=True)
class Outcome:
    """recovery_s: from when everything answered again until covert service was back."""

    fault: str
    moment: str
    findings: Findings
    crashes: list[str]
    stuck: str
    remark: str
    recovery_s: float
    log: list[dict[str, Any]]

    @property
    def failures(self) -> list[str]:
        """The broken promises that no load on the machine can excuse."""
        live = [f"{what} under live covert streams" for what in self.findings.live_changes]
        return [*self.crashes, *live, *self.findings.uncertified, *filter(None, [self.stuck])]

    @property
    def delays(self) -> list[str]:
        limits = (
            ("the hold after a board's own change", self.findings.exposure_s, HOLD_LIMIT_S),
            ("recovery", self.recovery_s, RECOVERY_LIMIT_S),
        )
        return [f"{what} took {took:.3f} s, over {limit:g} s" for what, took, limit in limits if took > limit]


def tour(seed: int) -> list[tuple[str, str]]:
    """Every fault once, with the steps of a handover taken in turn."""
    turns = enumerate(FAULTS.items(), seed)
    return [(name, fault.moments[turn % len(fault.moments)]) for turn, (name, fault) in turns]


def schedule(seed: int, count: int) -> list[tuple[str, str]]:
    """Shuffled rounds, each of which has every fault at each of its moments."""
    rng = Random(seed)
    deck = [(name, moment) for name, fault in FAULTS.items() for moment in fault.moments * fault.weight]
    rounds = (rng.sample(deck, len(deck)) for _ in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(rounds), count))


def run(drills: list[tuple[str, str]], stack: str = "native", seed: int = 0) -> Iterator[Outcome]:
    """One daemon takes the faults in a row. A drill that was left half done gets the next a new stand."""
    remaining = list(enumerate(drills))
    while remaining:
        with Stand(stack, seed) as stand:
            stand.await_service()
            stand.inspector.forget_holds()
            while remaining:
                index, (fault, moment) = remaining.pop(0)
                outcome = drill(stand, fault, moment, Random(f"{seed} {index}"))
                yield outcome
                if outcome.stuck or outcome.crashes:
                    break


def drill(stand: Stand, fault: str, moment: str, rng: Random) -> Outcome:
    crashes, stuck, remark, recovery_s = [], "", "", 0.0
    try:
        remark = FAULTS[fault].drill(stand, moment, rng) or ""
        mended_at = time.monotonic()
        recovery_s = stand.await_service() - mended_at
    except Crashed as error:
        crashes.append(str(error))
    except Stuck as error:
        stuck = str(error)
    log = stand.take_log()
    # A thread can die, or a driver raise, in a process that lives on.
    crashes += [str(event) for event in log if "exception" in event or event["event"] == "raw"]
    crashes += [str(event) for event in log if "driver failed" in str(event)]
    return Outcome(fault, moment, stand.inspector.findings(), crashes, stuck, remark, recovery_s, log)
