"""The safety rule, as a state machine with no I/O and no clock of its own.

Covert streams are on air only under a plan that was certified for the pattern now latched on every
layer, from an estimate younger than the lease. Measured channels count only under the very latch
that they were measured under: they name it, and began after it had settled. The loop reports what
happened, publishes covert plans only through `admit`, and touches the layers only as `advance` says.
"""

import math
from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from ...drivers.layers.events import Confirmed, Connected, LayerEvent, Lost, Staged
from ...model import Pattern, Plan
from ...wording import counted


class Cause(StrEnum):
    """The fixed word that begins the reason of a hold. docs/holds.md explains each."""

    STARTING = "starting"
    STOPPING = "stopping"
    OPERATOR = "operator"
    OBSERVING = "observing"
    LAYER = "layer"
    HANDOVER = "handover"
    STALE = "stale"
    WARDENS = "wardens"
    MODEL = "model"
    INFEASIBLE = "infeasible"
    LATE = "late"
    UNHEARD = "unheard"
    MEASURING = "measuring"
    MOVING = "moving"
    RADIO = "radio"


@dataclass(frozen=True)
class Hold:
    """Why covert streams are off. As text it is the `reason` of the message to the radio."""

    cause: Cause
    detail: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.detail}"


OUTLIVED = Hold(
    Cause.STALE, "no measurement came within the time for which the channels' speed lets a plan be valid"
)
AWAITING_MEASUREMENTS = Hold(
    Cause.MEASURING, "waiting for measurements under this pattern; it takes two to show how the channels move"
)


def too_few_wardens(wardens: int, min_wardens: int) -> Hold | None:
    """A warden that the radar has missed must not lift its own constraint."""
    if wardens >= min_wardens:
        return None
    return Hold(
        Cause.WARDENS, f"the estimate has {counted(wardens, 'warden')}, under min_wardens = {min_wardens}"
    )


@dataclass(frozen=True)
class Rules:
    """The config's keys that the rule depends on.

    lease_s: how long after its estimate was measured a plan may be on air.
    guard_s, expiry_guard_s: the wait after an acknowledged hold, and after the end of the last lease.
    settle_s: from the last layer's latch until the atoms are steady.
    link_timeout_s: how old a layer's last confirmation of its pattern may be.
    clock_tolerance_s: how far the radio's clock may be from ours, either way.
    """

    lease_s: float
    guard_s: float
    expiry_guard_s: float
    settle_s: float
    link_timeout_s: float
    min_wardens: int
    clock_tolerance_s: float = 0.0


@dataclass(frozen=True)
class _Newest:
    """The newest estimate. `Safety.estimate_arrived` describes the fields."""

    measured_at: float
    wardens: int
    validity_s: float
    pattern_id: int | None
    doubt: Hold | None
    when_over: Hold


@dataclass(frozen=True)
class Connect:
    """Open a layer's port and greet its board. That can reset the board."""

    layer: int


@dataclass(frozen=True)
class Stage:
    """Load a pattern into every board, unseen on air. The ticket numbers the handover."""

    ticket: int
    pattern: Pattern


@dataclass(frozen=True)
class Latch:
    """Have every board apply the pattern that was staged under this ticket."""

    ticket: int


class Began(Enum):
    """When a measurement began, beside the latch that it names. Only one that began `AFTER` it counts.

    UNSURE: the radio may be honest, with a clock that lags or with none.
    BEFORE: by more than its clock may be wrong, so the radio named a latch that it could not know of yet.
    """

    AFTER = auto()
    UNSURE = auto()
    BEFORE = auto()


class Step(Enum):
    """The steps of a handover. Staging changes nothing on air, so the old pattern is served meanwhile."""

    IDLE = auto()
    STAGING = auto()
    MUTING = auto()
    LATCHING = auto()
    SETTLING = auto()


class Safety:
    """The state machine. Others read its fields, and change them only through its methods.

    Times are seconds on one monotonic clock. Layers count from 1.

    latched: the pattern that every layer has confirmed and that has settled, if there is one.
    wanted: the pattern to hand over to, and to restore after a layer was lost.
    vetoes: holds that are imposed from outside, by cause.
    """

    def __init__(self, layers: int, rules: Rules, first_seq: int, inherited_lease_s: float) -> None:
        self.rules = rules
        self.latched: Pattern | None = None
        self.wanted: Pattern | None = None
        self.vetoes: dict[Cause, str] = {}
        self.step = Step.IDLE
        self.seq = first_seq
        self.faults: dict[int, str] = {}
        self._layers = frozenset(range(1, layers + 1))
        self._unconnected = set(self._layers)
        self._connecting: set[int] = set()
        self._first_id = first_seq
        self._estimate: _Newest | None = None
        self._no_estimate = Hold(Cause.STARTING, "no estimate yet")
        self._ticket = self._latched_ticket = 0
        self._incoming: Pattern | None = None
        self._awaited: set[int] = set()
        self._confirmed_at: dict[int, float] = {}
        self._settled_at = -math.inf
        self._named_id: int | None = None  # by the last measurement that was placed
        self._misnames = False
        self._woke_at = -math.inf
        self._inherited_lease_s: float | None = inherited_lease_s
        self._leased_until = -math.inf
        self._first_hold_seq: int | None = None  # of the unbroken run of holds now on air
        self._acknowledged_at = math.inf

    # What happened

    def place(self, began_at: float | None) -> Began:
        """Judge a measurement that names the present latch by its `time`, if it has one to believe.

        An honest radio learns of a latch only after that has settled. One that copies `pattern_id` as it
        sends also names it for the measurements that were under way by then.
        """
        first, self._named_id = self._named_id != self.pattern_id, self.pattern_id
        if began_at is None:  # the second began after the first was sent, if one is made at a time
            return Began.UNSURE if first else Began.AFTER
        tolerance_s = self.rules.clock_tolerance_s
        if began_at < self._settled_at - tolerance_s:
            self._misnames = True
            return Began.BEFORE
        # Once its `pattern_id` is known to prove nothing, its time must, even from a clock that is ahead.
        margin_s = tolerance_s if self._misnames else 0.0
        return Began.UNSURE if began_at < self._settled_at + margin_s else Began.AFTER

    def estimate_arrived(
        self,
        measured_at: float,
        wardens: int,
        validity_s: float = math.inf,
        pattern_id: int | None = None,
        doubt: Hold | None = None,
        when_over: Hold = OUTLIVED,
    ) -> None:
        """Measured channels hold for `life_s` at most, and only under `pattern_id`.

        `when_over` is the hold that follows that time. With a `doubt` they allow no covert plan at all.
        """
        self._estimate = _Newest(measured_at, wardens, validity_s, pattern_id, doubt, when_over)

    def estimate_withdrawn(self, why: Hold) -> None:
        self._estimate = None
        self._no_estimate = why

    def acknowledged(self, seq: int, now: float) -> None:
        if self._first_hold_seq is not None and self._first_hold_seq <= seq <= self.seq:
            self._acknowledged_at = min(self._acknowledged_at, now)

    def layer_reported(self, event: LayerEvent) -> None:
        match event:
            case Lost(layer=layer):
                self.faults[layer] = event.reason
                self._unconnected.add(layer)
                self.latched = None
                self.step = Step.IDLE
            case Connected(layer=layer):
                self.faults.pop(layer, None)
                self._unconnected.discard(layer)
                self._connecting.discard(layer)
            case Staged() if self.step is Step.STAGING and event.ticket == self._ticket:
                self._awaited.discard(event.layer)
            case Confirmed() if event.ticket == self._latched_ticket:
                self._confirmed_at[event.layer] = event.at
                if self.step is Step.LATCHING and event.layer in self._awaited:
                    self._awaited.discard(event.layer)
                    self._settled_at = max(self._settled_at, event.done + self.rules.settle_s)

    def model_replaced(self) -> None:
        """The same states now mean other responses, so no known pattern may be relied on."""
        self.latched = None
        self.wanted = None
        self.step = Step.IDLE

    def rules_changed(self, rules: Rules) -> None:
        self.rules = rules

    def host_woke(self, now: float) -> None:
        """The clock has missed some time, so nothing that it has timed is known to be fresh."""
        self._woke_at = now
        self.estimate_withdrawn(Hold(Cause.STALE, "no estimate since the host woke or its clock jumped"))

    # What is asked for

    def want(self, pattern: Pattern) -> None:
        self.wanted = pattern

    def impose(self, veto: Hold) -> None:
        """Hold until `lift` is called with the same cause."""
        self.vetoes[veto.cause] = veto.detail

    def lift(self, cause: Cause) -> None:
        self.vetoes.pop(cause, None)

    # What may be published

    @property
    def pattern_id(self) -> int | None:
        """A new number for every latch, even of the same pattern. None unless one is latched and settled."""
        return None if self.latched is None else self._first_id + self._latched_ticket

    def required_hold(self, now: float) -> Hold | None:
        """Why no covert plan may be on air now, whatever its beams."""
        for cause in Cause if self.vetoes else ():
            if cause in self.vetoes:
                return Hold(cause, self.vetoes[cause])
        if self.faults:
            return Hold(Cause.LAYER, self.faults[min(self.faults)])
        if self._unconnected:
            return Hold(Cause.STARTING, "waiting for the radio to fall quiet and for the layers to answer")
        if self.step not in (Step.IDLE, Step.STAGING):
            return Hold(Cause.HANDOVER, "latching a pattern")
        if self.latched is None and self.wanted is not None:
            return Hold(Cause.HANDOVER, "latching a pattern")
        if unusable := self.estimate_hold(now):
            return unusable
        if self.latched is None:
            return Hold(Cause.STARTING, "searching for a first pattern")
        for layer, at in self._confirmed_at.items():
            if now - at > self.rules.link_timeout_s:
                limit = f"link_timeout_ms = {self.rules.link_timeout_s * 1000:g}"
                return Hold(Cause.LAYER, f"layer {layer} has not confirmed its pattern within {limit}")
            if at < self._woke_at:
                return Hold(Cause.LAYER, f"layer {layer} has not confirmed its pattern since the host woke")
        return None

    def estimate_hold(self, now: float) -> Hold | None:
        """The part of `required_hold` that concerns the newest estimate."""
        if (newest := self._estimate) is None:
            return self._no_estimate
        if newest.pattern_id not in (None, self.pattern_id):
            return AWAITING_MEASUREMENTS
        if newest.pattern_id is not None and newest.measured_at < self._settled_at:
            return AWAITING_MEASUREMENTS
        if now >= newest.measured_at + self.rules.lease_s:
            return Hold(Cause.STALE, f"no estimate younger than lease_ms = {self.rules.lease_s * 1000:g}")
        if too_few := too_few_wardens(newest.wardens, self.rules.min_wardens):
            return too_few
        if newest.doubt is None and now >= newest.measured_at + newest.validity_s:
            return newest.when_over
        return newest.doubt

    def admit(self, plan: Plan, now: float) -> float | None:
        """Let a plan for the newest estimate go on air as number `seq`, and return when it expires."""
        if self.required_hold(now) or self._estimate is None:
            return None
        if not plan.covert or plan.pattern is not self.latched:
            return None
        validity_s = min(self._estimate.validity_s, self.rules.lease_s)
        expires_at = self._estimate.measured_at + validity_s
        self.seq += 1
        # The radio counts the lease from when it really measured. That may be later than we think, if its
        # clock lags or the estimate has no time, but it cannot be later than now.
        self._leased_until = max(self._leased_until, now + validity_s)
        self._first_hold_seq = None
        self._acknowledged_at = math.inf
        return expires_at

    def hold(self, now: float) -> None:
        """A hold goes on air as number `seq`."""
        self.seq += 1
        if self._first_hold_seq is None:
            self._first_hold_seq = self.seq
        if self._inherited_lease_s is not None:  # a predecessor may have promised a whole lease just now
            self._leased_until = now + max(self._inherited_lease_s, self.rules.lease_s)
            self._inherited_lease_s = None

    @property
    def quiet_at(self) -> float:
        """From when on no covert stream can be on air."""
        if self._first_hold_seq is None:
            return math.inf
        return min(self._acknowledged_at + self.rules.guard_s, self._leased_until + self.rules.expiry_guard_s)

    # What may be done to the layers

    def advance(self, now: float) -> list[Connect | Stage | Latch]:
        """Take every step of a handover that is due. Only staging may happen before the radio is quiet."""
        if self._unconnected:
            due = sorted(self._unconnected - self._connecting) if now >= self.quiet_at else []
            self._connecting.update(due)
            return [Connect(layer) for layer in due]
        if self.step is Step.IDLE and self.wanted is not None and self.wanted is not self.latched:
            self._ticket += 1
            self._incoming = self.wanted
            self._awaited = set(self._layers)
            self.step = Step.STAGING
            return [Stage(self._ticket, self.wanted)]
        if self.step is Step.STAGING and not self._awaited:
            self.step = Step.MUTING
        if self.step is Step.MUTING and now >= self.quiet_at:
            self.latched = None
            self._latched_ticket = self._ticket
            self._awaited = set(self._layers)
            self.step = Step.LATCHING
            return [Latch(self._ticket)]
        if self.step is Step.LATCHING and not self._awaited:
            self.step = Step.SETTLING
        if self.step is Step.SETTLING and now >= self._settled_at:
            self.latched = self._incoming
            self.step = Step.IDLE
        return []

    def next_deadline(self, now: float) -> float:
        """The next time at which a decision can change with no event."""
        times = [self.quiet_at, self._settled_at]
        times += [at + self.rules.link_timeout_s for at in self._confirmed_at.values()]
        if self._estimate is not None:
            times.append(self._estimate.measured_at + min(self._estimate.validity_s, self.rules.lease_s))
        return min((time for time in times if time > now), default=math.inf)
