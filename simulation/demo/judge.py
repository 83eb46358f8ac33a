"""What really happened on air. It shares no arithmetic with the certificate, which it is there to check."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...drivers.simulated.board import Change, SimulatedBoard
from ...model import Complex, Real, Service, Stack, States
from ..transmitter import Airing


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


class Switch(NamedTuple):
    """Covert streams going off: the wardens' true channels aᴴ·G (Q, Nt) and the signal on either side."""

    wardens: Complex
    w: Complex
    mask_before: Complex
    mask_after: Complex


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
    airings: the latest (start, end, seq). covert_s: the length of them all.
    """

    def __init__(
        self, stack: Stack, boards: Sequence[SimulatedBoard], service: Service, codes: States | None = None
    ) -> None:
        self.stack, self.boards, self.service, self.codes = stack, boards, service, codes
        self._known: tuple[bytes, Complex] | None = None
        self.reset()

    def reset(self) -> None:
        self.violations: list[Violation] = []
        self.airings: deque[tuple[float, float, int]] = deque(maxlen=2**16)
        self.switches: deque[Switch] = deque(maxlen=100)
        self.plans, self.covert_s = 0, 0.0
        self.dep_margin, self.rate = Lowest(), Lowest()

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
        histories = [_since(board.history.copy(), airing.start) for board in self.boards]
        changes = [change.at for history in histories for change in history[1:] if change.at < airing.end]
        found: dict[tuple[str, str], Violation] = {}
        for at in (airing.start, *sorted(changes), airing.end):
            latched = [_since(history, at)[0] for history in histories]
            for violation in self._moment(airing, at, latched):
                found.setdefault((violation.kind, violation.cause), violation)
        self.violations += found.values()

    def _moment(self, airing: Airing, at: float, latched: list[Change]) -> list[Violation]:
        plan, service = airing.plan, self.service
        G = self._transfer([change.codes for change in latched])
        users, wardens = (rows.conj() @ G for rows in airing.sent.world.channels(at))
        rate, dep = _rates(users, plan, service), _dep_bounds(wardens, plan, service)
        self.rate.note(plan["certificate"]["rate"], rate)
        self.dep_margin.note(plan["certificate"]["dep_margin"], dep - (1 - service.covertness))
        if at == airing.end and airing.mask_after is not None:
            self.switches.append(Switch(wardens, plan["w"], plan["R0"], airing.mask_after))

        power_w = np.sum(np.abs(plan["w"]) ** 2) + np.trace(plan["R0"]).real
        cause = self._foreign(plan["states"], latched)
        checks = (
            ("pattern", not cause, "the boards hold another pattern than the plan's"),
            ("rate", np.all(rate >= service.min_rate), f"true rates of {rate.round(6).tolist()} bit/s/Hz"),
            ("dep", np.all(dep >= 1 - service.covertness), f"true DEP bounds of {dep.round(6).tolist()}"),
            ("power", power_w <= service.max_power_w * (1 + 1e-9), f"a power of {power_w:.6g} W"),
        )
        return [Violation(at, plan["seq"], kind, cause, detail) for kind, kept, detail in checks if not kept]

    def _foreign(self, states: States, latched: list[Change]) -> str:
        """Why the boards differ from the plan. A latch is the daemon's doing, so it is named first."""
        wanted = states if self.codes is None else np.take_along_axis(self.codes, states.astype(int), axis=1)
        causes = [one.cause for one, row in zip(latched, wanted, strict=True) if (one.codes != row).any()]
        return "latch" if "latch" in causes else "".join(causes[:1])

    def _transfer(self, codes: list[States]) -> Complex:
        key = b"".join(row.tobytes() for row in codes)
        if self._known is None or self._known[0] != key:
            self._known = key, self.stack.pattern(self.states(codes)).G
        return self._known[1]


def _since(history: Sequence[Change], at: float) -> list[Change]:
    """The change that was in force at a time, and all later ones."""
    changes = []
    for change in reversed(history):
        changes.append(change)
        if change.at <= at:
            break
    return changes[::-1]


def mask_powers(rows: Complex, R0: Complex) -> Real:
    """What receivers with the channels `rows` (N, Nt) get of the mask."""
    return np.sum((rows @ R0) * rows.conj(), axis=1).real


def _rates(users: Complex, plan: dict, service: Service) -> Real:
    heard = np.abs(users @ plan["w"].T) ** 2
    others = (heard * (1 - np.eye(len(heard)))).sum(axis=1)
    return np.log2(1 + np.diag(heard) / (others + mask_powers(users, plan["R0"]) + service.user_noise_w))


def _dep_bounds(wardens: Complex, plan: dict, service: Service) -> Real:
    quiet = mask_powers(wardens, plan["R0"]) + service.warden_noise_w
    excess = np.sum(np.abs(wardens @ plan["w"].T) ** 2, axis=1) / quiet
    divergence = service.warden_samples * np.maximum(excess - np.log1p(excess), 0)
    return np.maximum(1 - np.sqrt(divergence / 2), 0)
