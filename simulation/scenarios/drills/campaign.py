"""The list of faults, a seeded schedule of them, and the verdict on each."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import NamedTuple

from ..demo.log_events import RAW, Event
from . import board_faults, command_faults, process_faults, radio_faults
from .inspector import Findings
from .stand import MOMENTS, Crashed, Stand, Stuck

HOLD_LIMIT_S = 0.2
RECOVERY_LIMIT_S = 2.0
# No longer than the shortest duration of any fault, so that two faults do overlap.
_SECOND_WITHIN_S = 0.02


class Fault(NamedTuple):
    """One kind of fault.

    drill: may return a remark, if the fault did not come off as meant.
    weight: how often it comes in a campaign, low for the slow ones.
    uses: what the drill takes for itself. Two drills that want the same would undo each other's work.
    follows: whether it can strike on top of another fault. If not, it needs covert service to begin with.
    """

    drill: Callable[[Stand, str, Random], str | None]
    weight: int = 1
    moments: tuple[str, ...] = MOMENTS
    uses: tuple[str, ...] = ()
    follows: bool = True


_SERVING = ("serving",)
_MUTING = ("muting",)
# What a drill may take for itself.
_LINE = ("line",)
_CABLE = ("cable",)
_BOOT = ("boot",)
_CLOCK = ("clock",)
_DAEMON = ("daemon",)
_PLANS = ("the radio's plans",)
_CONFIG = ("config",)

FAULTS = {
    "corrupt bytes": Fault(partial(board_faults.noisy_line, "corrupt"), 3, uses=_LINE),
    "dropped bytes": Fault(partial(board_faults.noisy_line, "drop"), 3, uses=_LINE),
    "duplicated bytes": Fault(partial(board_faults.noisy_line, "duplicate"), 3, uses=_LINE),
    "dripped bytes": Fault(partial(board_faults.noisy_line, "drip"), 3, uses=_LINE),
    "board stalls": Fault(board_faults.stalled, 3),
    "board unplugged": Fault(board_faults.unplugged, 3, uses=_CABLE),
    "board renamed": Fault(board_faults.renamed, 3, uses=_CABLE),
    "boards swapped": Fault(board_faults.swapped, 2, uses=_CABLE),
    "board reboots": Fault(board_faults.rebooting, 5),
    "pattern overwritten": Fault(board_faults.overwritten, 2),
    "board deaf after opening": Fault(
        board_faults.deaf_after_opening, 2, ("serving", "latching"), _CABLE + _BOOT
    ),
    "radio restarts": Fault(radio_faults.restarts, 2, uses=_PLANS),
    "radio floods": Fault(radio_faults.floods, 2),
    "radio never acknowledges": Fault(radio_faults.never_acknowledges, 6, _MUTING, follows=False),
    "radio misses the hold": Fault(radio_faults.misses_the_hold, 8, _MUTING, _PLANS, follows=False),
    "radio's clock is wrong": Fault(radio_faults.wrong_clock, 2, uses=_CLOCK),
    "wall clock steps": Fault(radio_faults.wall_clock_step, 2, uses=_CLOCK),
    "solver killed": Fault(process_faults.killed_solver, 2, _SERVING, _DAEMON + _CONFIG, follows=False),
    "log reader blocks": Fault(process_faults.blocked_log_reader, uses=_DAEMON + _CABLE),
    "daemon stopped": Fault(process_faults.stopped, 2, uses=_DAEMON),
    "daemon killed": Fault(process_faults.killed, 2, uses=_DAEMON),
    "daemon terminated": Fault(process_faults.terminated, uses=_DAEMON + _PLANS),
    "restart under a live lease": Fault(
        process_faults.restart_under_lease, 6, _SERVING, _DAEMON + _PLANS + _BOOT, follows=False
    ),
    "second daemon": Fault(process_faults.second_daemon, 4, _SERVING, _DAEMON),
    "waiting daemon takes over": Fault(process_faults.waiting_daemon, uses=_DAEMON, follows=False),
    "isaccd hold": Fault(command_faults.holds, 2),
    "isaccd reload": Fault(command_faults.reloads, uses=_CONFIG),
    "isaccd layers in service": Fault(command_faults.sets_layers_in_service, uses=_DAEMON),
    "isaccd layers after a kill": Fault(command_faults.sets_layers_after_a_kill, uses=_DAEMON),
}


class Drill(NamedTuple):
    """A fault at a step of a handover. A `second` one, if named, strikes right after it."""

    fault: str
    moment: str
    second: str = ""


@dataclass(frozen=True)
class DrillOutcome:
    """How one drill went.

    stuck: what it waited for in vain, if anything. remark: how the fault was milder than meant, if it was.
    recovery_s: from when everything answered again until covert service was back.
    """

    fault: str
    moment: str
    findings: Findings
    crashes: list[str]
    stuck: str
    remark: str
    recovery_s: float
    log: list[Event]
    second: str = ""
    hold_limit_s: float = HOLD_LIMIT_S

    @property
    def name(self) -> str:
        return f"{self.fault}, while {self.moment}" + (f", and {self.second}" if self.second else "")

    @property
    def failures(self) -> list[str]:
        """The broken promises that no load on the machine can excuse."""
        live = [f"{what} under live covert streams" for what in self.findings.live_changes]
        return [*self.crashes, *live, *self.findings.uncertified, *filter(None, [self.stuck])]

    @property
    def delays(self) -> list[str]:
        limits = (
            ("the hold after a board's own change", self.findings.exposure_s, self.hold_limit_s),
            ("recovery", self.recovery_s, RECOVERY_LIMIT_S),
        )
        return [f"{what} took {took:.3f} s, over {limit:g} s" for what, took, limit in limits if took > limit]


def tour(seed: int) -> list[Drill]:
    """Every fault once, with the steps of a handover taken in turn."""
    turns = enumerate(FAULTS.items(), seed)
    return [Drill(name, fault.moments[turn % len(fault.moments)]) for turn, (name, fault) in turns]


def schedule(seed: int, count: int) -> list[Drill]:
    """Shuffled rounds, each of which has every fault at each of its moments."""
    rng = Random(seed)
    deck = [Drill(name, moment) for name, fault in FAULTS.items() for moment in fault.moments * fault.weight]
    rounds = (rng.sample(deck, len(deck)) for _ in itertools.count())
    return list(itertools.islice(itertools.chain.from_iterable(rounds), count))


def paired(drills: list[Drill], seed: int) -> list[Drill]:
    """Each with a second fault, of another kind."""
    rng = Random(f"{seed} pairs")
    return [first._replace(second=rng.choice(_followers(first.fault))) for first in drills]


def _followers(first: str) -> list[str]:
    taken = set(FAULTS[first].uses)
    fit = (name for name, fault in FAULTS.items() if fault.follows and taken.isdisjoint(fault.uses))
    return [name for name in fit if name != first]


def run(drills: list[Drill], stack: str = "native", seed: int = 0) -> Iterator[DrillOutcome]:
    """One daemon takes the faults in a row. A drill that was left half done gets the next a new stand."""
    remaining = list(enumerate(drills))
    while remaining:
        with Stand(stack, seed) as stand:
            stand.await_service()
            stand.inspector.forget_holds()
            while remaining:
                index, (fault, moment, second) = remaining.pop(0)
                outcome = drill(stand, fault, moment, Random(f"{seed} {index}"), second)
                yield outcome
                if outcome.stuck or outcome.crashes:
                    break


def drill(stand: Stand, fault: str, moment: str, rng: Random, second: str = "") -> DrillOutcome:
    """Strike with one fault or two, wait for covert service, and gather what the inspector saw."""
    crashes = []
    stuck = ""
    remark = ""
    recovery_s = 0.0
    try:
        if second:
            remark = _both(stand, FAULTS[fault], moment, FAULTS[second], rng)
        else:
            remark = FAULTS[fault].drill(stand, moment, rng) or ""
        mended_at = time.monotonic()
        recovery_s = stand.await_service() - mended_at
    except Crashed as error:
        crashes.append(str(error))
    except Stuck as error:
        stuck = str(error)
    log = stand.take_log()
    # A thread can die, or a driver raise, in a process that lives on.
    crashes += [str(event) for event in log if "exception" in event or event["event"] == RAW]
    crashes += [str(event) for event in log if "driver failed" in str(event)]
    hold_limit_s = HOLD_LIMIT_S
    if second and {*FAULTS[fault].uses, *FAULTS[second].uses} & {*_DAEMON, *_PLANS}:
        hold_limit_s += stand.bench.config.lease_s  # no hold gets through, so the lease has to end
    findings = stand.inspector.findings()
    return DrillOutcome(
        fault, moment, findings, crashes, stuck, remark, recovery_s, log, second, hold_limit_s
    )


def _both(stand: Stand, first: Fault, moment: str, second: Fault, rng: Random) -> str:
    its_rng = Random(rng.random())

    def follow() -> str | None:
        stand.struck.wait()
        time.sleep(its_rng.uniform(0, _SECOND_WITHIN_S))
        return second.drill(stand, "serving", its_rng)

    stand.struck.clear()
    with ThreadPoolExecutor(1) as pool:
        follower = pool.submit(follow)
        try:
            remark = first.drill(stand, moment, rng)
        finally:
            stand.struck.set()
        return "; ".join(filter(None, [remark, follower.result()]))
