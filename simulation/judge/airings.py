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
from ..channel.world import World
from ..hardware.airing import Airing
from ..hardware.pilots import Pilots
from . import truth
from .hypotheses import Hypotheses
from .switches import Switch

_AIRINGS_KEPT = 2**16
_SWITCHES_KEPT = 100
_CARRIER_ALONE = Pilots(bandwidth_hz=0.0, rows=1)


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


class Moment(NamedTuple):
    """The truth at one time. latched: each board's last change, where there are boards that can misbehave."""

    at: float
    world: World
    pattern: Pattern
    latched: Sequence[Change] = ()


class Ruling(NamedTuple):
    """What a plan did at one moment. broken, cause: the details by their `Violation`'s kind, and its cause.

    rates: (K,), less what is lost with the frames that a user misses. certified_rates: (K,).
    deps, sensing: (Q,). channels: the `Effective` ones that all this is for.
    """

    at: float
    broken: dict[str, str]
    cause: str
    rates: Real
    certified_rates: Real
    deps: Real
    sensing: Real
    channels: tuple[Complex, ...]


@dataclass
class Lowest:
    """The least value of a figure, as the certificates promised it and as it truly was."""

    certified: float = math.inf
    true: float = math.inf

    def note(self, certified: Sequence[float], true: Real) -> None:
        self.certified = min([self.certified, *certified])
        self.true = min([self.true, *true.tolist()])


class Judge:
    """The one judge, of benches, rehearsals and frames of samples.

    stack: the true one. codes: (L, S), the daemon's code for each state, if not the state itself.
    pilots: the subbands, each judged from edge to edge, and the true noises. With none, only the carrier.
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

    def judge(self, airing: Airing) -> None:
        """At its start, at its end, and after every change of a board in between, in its estimate's world."""
        histories = [changes_since(board.history.copy(), airing.start) for board in self.boards]
        changes = [change.at for history in histories for change in history[1:] if change.at < airing.end]
        moments = []
        for at in (airing.start, *sorted(changes), airing.end):
            latched = [changes_since(history, at)[0] for history in histories]
            pattern = self.pattern([change.codes for change in latched])
            moments.append(Moment(at, airing.sent.world, pattern, latched))
        rulings = self.rule_on(airing, moments)
        self._note_switch(airing, rulings[-1].channels[1], moments[-1].pattern.G)

    def rule_on(self, airing: Airing, moments: Sequence[Moment], with_sensing: bool = False) -> list[Ruling]:
        """Hold a plan to each of its promises at each moment. Sensing, which is none, is for the first."""
        plan = airing.plan
        self.plans += 1
        self.covert_s += airing.end - airing.start
        self.airings.append((airing.start, airing.end, plan["seq"]))
        throughout = self._faults_of_plan(plan)
        rulings = [
            self._rule_at(airing, moment, throughout, with_sensing and moment is moments[0])
            for moment in moments
        ]
        found: dict[tuple[str, str], Violation] = {}
        for ruling in rulings:
            for kind, detail in ruling.broken.items():
                found.setdefault(
                    (kind, ruling.cause), Violation(ruling.at, plan["seq"], kind, ruling.cause, detail)
                )
        self.violations += found.values()
        return rulings

    def _faults_of_plan(self, plan: truth.Fields) -> dict[str, str]:
        """These depend on no channel and no pattern."""
        service, faults = self.service, {}
        if not truth.within_power_limits(plan, service):
            powers_w = truth.antenna_powers_w(plan)
            faults["power"] = f"a power of {powers_w.sum():.6g} W, with {powers_w.max():.6g} W on one antenna"
        if truth.is_embedded(plan):
            self.short_plans += bool(np.any(truth.promised_rates(plan, service) < service.min_rate))
            dep = truth.dep_any_receiver(plan, service)
            self.any_receiver = min(self.any_receiver, dep)
            if not dep >= 1 - service.covertness:
                faults["dep"] = (
                    f"a true DEP bound of {dep:.6f} for the best receiver, since R0 + Σ w·wᴴ is not R"
                )
        return faults

    def _rule_at(self, airing: Airing, moment: Moment, faults: dict[str, str], with_sensing: bool) -> Ruling:
        plan, pilots = airing.plan, self.pilots or _CARRIER_ALONE
        channels = users, wardens, inward = pilots.effective(moment.world, moment.pattern, moment.at)
        service = pilots.true_service(self.service, moment.pattern, truth.covariance_on(plan))
        rates = truth.rates(users, plan, service, pilots.receiver_distortion)
        deps = truth.dep_bounds(wardens, plan, service)
        certified = plan["certificate"]["rate"]
        self.rate.note(certified, rates)
        self.dep_margin.note(plan["certificate"]["dep_margin"], deps - (1 - service.covertness))

        broken = dict(faults)
        if cause := self._cause_of_mismatch(plan["states"], moment):
            broken["pattern"] = "the boards hold another pattern than the plan's"
        if not np.all(rates >= truth.promised_rates(plan, service)):
            broken["rate"] = f"true rates of {rates.round(6).tolist()} bit/s/Hz"
        if not np.all(deps >= 1 - service.covertness):
            broken["dep"] = f"true DEP bounds of {deps.round(6).tolist()}"
        sensing = np.zeros(0)
        if with_sensing and plan["u"].shape[-2] == (targets := moment.world.wardens) > 0:
            in_gate = pilots.in_each_gate(moment.world, moment.at)[:, :targets]
            judged = truth.sensing_sinrs if airing.frame is None else truth.sensing_sinrs_in_any_order
            sensing = judged(wardens, inward, plan, service, in_gate)
        rates = rates * pilots.frames_found(users) if airing.frame is None else airing.frame.rates
        return Ruling(moment.at, broken, cause, rates, np.array(certified), deps, sensing, channels)

    def _note_switch(self, airing: Airing, wardens: Complex, G: Complex) -> None:
        plan = airing.plan
        w, R0 = truth.by_row(plan)
        if airing.covariance_after is None or airing.covariance_after.size != R0.size:
            return
        # An embedded hold has an R of its own, which follows the echoes whether or not streams are on.
        off = (
            truth.covariance_off(plan)
            if truth.is_embedded(plan)
            else airing.covariance_after.reshape(R0.shape)
        )
        offsets_hz = (self.pilots or _CARRIER_ALONE).middles_hz
        middles = wardens[:, wardens.shape[1] // 2]
        per_atom = listeners_channels(airing.sent.world, airing.end, offsets_hz)
        listeners = {name: rows @ G for name, rows in per_atom.items()}
        self.switches.append(Switch(Hypotheses.at_the_antennas(w, R0, off), middles, listeners))

    def _cause_of_mismatch(self, states: States, moment: Moment) -> str:
        """Why the boards differ from the plan, or "". A latch is the daemon's doing, so it is named first."""
        wanted = states if self.codes is None else np.take_along_axis(self.codes, states.astype(int), axis=1)
        if not moment.latched:
            assert moment.pattern.states is not None
            return "" if np.array_equal(self.stack.board_codes(moment.pattern.states), wanted) else "latch"
        causes = [
            one.cause for one, row in zip(moment.latched, wanted, strict=True) if (one.codes != row).any()
        ]
        return "latch" if "latch" in causes else next(iter(causes), "")

    def pattern(self, codes: Sequence[States]) -> Pattern:
        """The true stack under the boards' codes."""
        key = (self.stack, b"".join(row.tobytes() for row in codes))
        cached = self._cached  # read once, since several threads ask
        if cached is None or cached[0] != key:
            cached = self._cached = key, self.stack.pattern(states_for(self.stack, np.array(codes)))
        return cached[1]


def states_for(stack: Stack, codes: States) -> States:
    """(L, M): the states of a true stack that the boards' codes select."""
    if stack.codes is None:
        return codes
    return (codes[:, :, None] == stack.codes[:, None, :]).argmax(axis=2).astype(np.uint16)


def changes_since(history: Sequence[Change], at: float) -> list[Change]:
    """The change that was in force at a time, and all later ones."""
    changes = []
    for change in reversed(history):
        changes.append(change)
        if change.at <= at:
            break
    return changes[::-1]
