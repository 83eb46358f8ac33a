"""What really happened on air. It shares no arithmetic with the certificate, which it is there to check."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...drivers.simulated.board import Change, SimulatedBoard
from ...model import Complex, Pattern, Real, Service, Stack, States
from ..channel.listeners import listeners_channels
from ..channel.multipath import MultipathWorld
from ..hardware.airing import Airing
from ..hardware.pilots import Pilots
from . import truth
from .hypotheses import Hypotheses
from .switches import Switch

_AIRINGS_KEPT = 2**16
_SWITCHES_KEPT = 100


class Violation(NamedTuple):
    """A promise broken at monotonic time `at`, under the plan `seq`.

    kind: "rate", "dep", "power", or "pattern" if the boards did not hold the plan's pattern.
    cause: what put that other pattern there ("latch", "reset" or "outside"); empty if there was none.
    """

    at: float
    seq: int
    kind: str
    cause: str
    detail: str


@dataclass
class Lowest:
    """The least value of a figure, as the certificates promised it and as it truly was."""

    certified: float = math.inf
    true: float = math.inf

    def note(self, certified: Sequence[float], true: Real) -> None:
        self.certified = min([self.certified, *certified])
        self.true = min([self.true, *true.tolist()])


class Judge:
    """Judges each airing at its start, at its end, and after every change of a board in between.

    stack: the true one. codes: (L, S), the daemon's code for each state, if not the state itself.
    pilots: the rows of a multipath world's band. Each is judged from edge to edge.
    airings: the latest (start, end, seq). covert_s: the length of them all.
    any_receiver: the lowest `truth.dep_any_receiver` of any embedded plan. Additive ones do not promise it.
    short_plans: how many of the `plans` promised some user less than `min_rate`, as only embedded ones may.
    """

    def __init__(
        self,
        stack: Stack,
        boards: Sequence[SimulatedBoard],
        service: Service,
        codes: States | None = None,
        pilots: Pilots | None = None,
    ) -> None:
        self.pilots = pilots
        self.stack = stack
        self.boards = boards
        self.service = service
        self.codes = codes
        self._cached: tuple[object, Pattern] | None = None
        self.reset()

    def reset(self) -> None:
        self.violations: list[Violation] = []
        self.airings: deque[tuple[float, float, int]] = deque(maxlen=_AIRINGS_KEPT)
        self.switches: deque[Switch] = deque(maxlen=_SWITCHES_KEPT)
        self.plans = 0
        self.short_plans = 0
        self.covert_s = 0.0
        self.dep_margin = Lowest()
        self.rate = Lowest()
        self.any_receiver = math.inf

    def states(self, codes: Sequence[States]) -> States:
        """(L, M): the states of the true stack that the boards' codes select."""
        latched = np.array(codes)
        if self.stack.codes is None:
            return latched
        return (latched[:, :, None] == self.stack.codes[:, None, :]).argmax(axis=2).astype(np.uint16)

    def judge(self, airing: Airing) -> None:
        self.plans += 1
        self.covert_s += airing.end - airing.start
        self.airings.append((airing.start, airing.end, airing.plan["seq"]))
        histories = [changes_since(board.history.copy(), airing.start) for board in self.boards]
        changes = [change.at for history in histories for change in history[1:] if change.at < airing.end]
        found: dict[tuple[str, str], Violation] = {}
        for at in (airing.start, *sorted(changes), airing.end):
            latched = [changes_since(history, at)[0] for history in histories]
            for violation in self._violations_at(airing, at, latched):
                found.setdefault((violation.kind, violation.cause), violation)
        self.violations += found.values()
        if truth.is_embedded(airing.plan):
            self._judge_any_receiver(airing)
            promised = truth.promised_rates(airing.plan, self.service)
            self.short_plans += bool(np.any(promised < self.service.min_rate))

    def _judge_any_receiver(self, airing: Airing) -> None:
        """This depends on no channel and no pattern, and so is the same throughout the airing."""
        dep = truth.dep_any_receiver(airing.plan, self.service)
        self.any_receiver = min(self.any_receiver, dep)
        if not dep >= 1 - self.service.covertness:
            detail = f"a true DEP bound of {dep:.6f} for the best receiver, since R0 + Σ w·wᴴ is not R"
            self.violations.append(Violation(airing.start, airing.plan["seq"], "dep", "", detail))

    def _violations_at(self, airing: Airing, at: float, latched: list[Change]) -> list[Violation]:
        plan = airing.plan
        service = self.service
        G = self.pattern([change.codes for change in latched]).G
        users, wardens = self._channels(airing, at, G)
        rate = truth.rates(users, plan, service)
        dep = truth.dep_bounds(wardens, plan, service)
        self.rate.note(plan["certificate"]["rate"], rate)
        self.dep_margin.note(plan["certificate"]["dep_margin"], dep - (1 - service.covertness))
        if at == airing.end:
            self._note_switch(airing, wardens[:, wardens.shape[1] // 2], G)

        powers_w = truth.antenna_powers_w(plan)
        cause = self._cause_of_mismatch(plan["states"], latched)
        promised = truth.promised_rates(plan, service)
        checks = (
            ("pattern", not cause, "the boards hold another pattern than the plan's"),
            ("rate", np.all(rate >= promised), f"true rates of {rate.round(6).tolist()} bit/s/Hz"),
            ("dep", np.all(dep >= 1 - service.covertness), f"true DEP bounds of {dep.round(6).tolist()}"),
            (
                "power",
                truth.within_power_limits(plan, service),
                f"a power of {powers_w.sum():.6g} W, with {powers_w.max():.6g} W on one antenna",
            ),
        )
        return [Violation(at, plan["seq"], kind, cause, detail) for kind, kept, detail in checks if not kept]

    def _note_switch(self, airing: Airing, wardens: Complex, G: Complex) -> None:
        """wardens: their channels in the middle of each row."""
        plan = airing.plan
        w, R0 = truth.by_row(plan)
        if airing.mask_after is None or airing.mask_after.size != R0.size:
            return
        # An embedded hold has an R of its own, which follows the echoes whether or not streams are on.
        off = truth.covariance_off(plan) if truth.is_embedded(plan) else airing.mask_after.reshape(R0.shape)
        offsets_hz = np.zeros(1) if self.pilots is None else self.pilots.middles_hz
        per_atom = listeners_channels(airing.sent.world, airing.end, offsets_hz)
        listeners = {name: rows @ G for name, rows in per_atom.items()}
        self.switches.append(Switch(Hypotheses.at_the_antennas(w, R0, off), wardens, listeners))

    def _channels(self, airing: Airing, at: float, G: Complex) -> list[Complex]:
        """The users' and the wardens' rows, as `truth` takes them."""
        world = airing.sent.world
        if not isinstance(world, MultipathWorld):
            return [(rows.conj() @ G)[None, None] for rows in world.channels(at)]
        assert self.pilots is not None
        return np.split(self.pilots.true_channels(world, at) @ G, [world.users], axis=2)

    def _cause_of_mismatch(self, states: States, latched: list[Change]) -> str:
        """Why the boards differ from the plan, or "". A latch is the daemon's doing, so it is named first."""
        wanted = states if self.codes is None else np.take_along_axis(self.codes, states.astype(int), axis=1)
        causes = [one.cause for one, row in zip(latched, wanted, strict=True) if (one.codes != row).any()]
        return "latch" if "latch" in causes else next(iter(causes), "")

    def pattern(self, codes: Sequence[States]) -> Pattern:
        """The true stack under the boards' codes."""
        key = (self.stack, b"".join(row.tobytes() for row in codes))
        cached = self._cached  # read once, since several threads ask
        if cached is None or cached[0] != key:
            cached = self._cached = key, self.stack.pattern(self.states(codes))
        return cached[1]


def changes_since(history: Sequence[Change], at: float) -> list[Change]:
    """The change that was in force at a time, and all later ones."""
    changes = []
    for change in reversed(history):
        changes.append(change)
        if change.at <= at:
            break
    return changes[::-1]
