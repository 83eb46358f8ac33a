"""The control loop. It reads, lets the safety rule decide, and writes."""

import secrets
from collections.abc import Callable
from contextlib import suppress

from ...drivers.layers.bank import LayerBank
from ...drivers.radio.link import RadioLink
from ...errors import InputError
from ...model import Pattern, Plan
from ...optimizer.learning.learnt import Learnt
from ..reporting.monitor import Monitor
from .host import THIS_HOST, Host
from .intake import Accepted, Intake
from .mailbox import Mailbox
from .outbox import Outbox
from .planner import AdditivePlanner, EmbeddedPlanner
from .publisher import PlanPublisher
from .safety import AWAITING_MEASUREMENTS, Cause, Hold, Safety, Step
from .setup import Setup
from .sources import LoopParts, MeasuredSource, PerAtomSource, Source
from .surface import Latching, Observing

# The longest wait between two steps.
_TICK_S = 0.01
_MILLISECOND = 1e-3
# While it solves a wide band, the loop checks the layers and repeats its plan this often.
_PAUSE_INTERVAL_S = 0.005
# A random first number keeps an acknowledgement meant for a predecessor from matching. It fits an int32.
_FIRST_SEQS = range(2**20, 2**20 + 2**30)


class Controller:
    """Serves each estimate, and carries out handovers, as the safety rule allows.

    Each mode is one object, chosen at the start: the `source` by the kind of estimate, the planner by the
    scheme, and the surface by whether there is a `bank`. With none, it only observes.
    Only a rehearsal passes a `host` or a `source` of its own.
    """

    def __init__(
        self,
        setup: Setup,
        link: RadioLink,
        bank: LayerBank | None,
        mailbox: Mailbox,
        monitor: Monitor,
        inherited_lease_s: float,
        host: Host = THIS_HOST,
        source: Callable[[Setup, LoopParts], Source] | None = None,
        inherited: Learnt | None = None,
    ) -> None:
        self._clock = clock = host.clock
        self.setup = setup
        first_seq = secrets.choice(_FIRST_SEQS)
        self.safety = Safety(setup.stack.shape[0], setup.rules, first_seq, inherited_lease_s)
        self.outbox = Outbox(link, clock)
        self._link = link
        self._mailbox = mailbox
        self._monitor = monitor
        self._intake = Intake(link, monitor, clock)
        self._planner = (EmbeddedPlanner if setup.config.embedded else AdditivePlanner)(
            setup, self._between_subbands
        )
        self._publisher = PlanPublisher(self.safety, self.outbox, self._planner, monitor, clock)
        if bank is None:
            self._surface = Observing(self.safety, monitor)
        else:
            self._surface = Latching(self.safety, monitor, bank, self._publisher, clock)
        parts = LoopParts(self.safety, self._surface, self._planner, monitor, mailbox.post, host, inherited)
        self.source = (source or (MeasuredSource if setup.config.measured else PerAtomSource))(setup, parts)
        self._newest: Accepted | None = None
        self._decided_at = self._paused_at = 0.0

    def run(self, stopping: Callable[[], bool], tick: Callable[[float], None]) -> None:
        """Loop until `stopping()`. However it ends, the radio is left with a hold."""
        detail = "the daemon failed"
        try:
            while not stopping():
                self._step()
                tick(self._clock.monotonic())
                self._wait()
            detail = "the daemon was told to stop"
        finally:
            self._publisher.hold_at_once(Hold(Cause.STOPPING, detail))
            self.source.close()

    def use(self, setup: Setup) -> None:
        """Take a reloaded config. The plan on air is replaced within this same step."""
        if setup.stack is not self.setup.stack:
            self.safety.model_replaced()
            self.safety.lift(Cause.MODEL)
        same_radii = setup.same_radii(self.setup)
        self.setup = setup
        self.safety.rules_changed(setup.rules)
        self._link.format = setup.config.estimate_format()
        on_air = self._planner.last
        self._planner.use(setup)
        if self.outbox.hold is not None and self._planner.last is not on_air:
            self._publisher.send_hold(self.outbox.hold, self._planner.last)  # under the new power limit
        self.source.use(setup)
        if (previous := self._newest) is None:
            return
        self._withdraw(Hold(Cause.STALE, "no estimate since the config changed"))
        if same_radii:
            with suppress(InputError):  # the next estimate of this kind is rejected with the reason
                self._accept(self.source.accept_again(previous))

    def set_operator_hold(self, detail: str | None) -> None:
        """None lifts it, and forgets a failed comparison with the model, until the radio reports another."""
        if detail is None:
            self.safety.lift(Cause.OPERATOR)
            self.safety.lift(Cause.MODEL)
        else:
            self.safety.impose(Hold(Cause.OPERATOR, detail))
            self._publisher.hold(Hold(Cause.OPERATOR, detail), self._newest)

    def inherit_model_hold(self, detail: str) -> None:
        """Hold as the daemon before this one did, since the channels were off the model."""
        self.safety.impose(Hold(Cause.MODEL, detail))

    def _wait(self) -> None:
        """Until a message comes, or a decision can change."""
        due_at = min(self.safety.next_deadline(self._decided_at), self.outbox.repeat_at)
        left_s = min(max(due_at - self._clock.monotonic(), 0.0), _TICK_S)
        # ZeroMQ rounds a wait up to whole milliseconds, which would lengthen each step of a handover.
        if left_s < _MILLISECOND and self.safety.step is not Step.IDLE:
            self._clock.sleep(left_s)
        elif self._link.wait(max(left_s - _MILLISECOND, min(left_s, _MILLISECOND)), self._mailbox.fd):
            self._mailbox.awake()

    def _step(self) -> None:
        # Read: other threads, the boards, and the radio.
        self._mailbox.deliver()
        self._read_layers()
        self._notice_sleep()
        accepted, inbox = self._intake.read(
            self.setup.config.lease_s, self._surface.is_current, self._surface.place, self.source.accept
        )
        for seq in inbox.acks:
            self.safety.acknowledged(seq, self._clock.monotonic())
        if inbox.acks:
            self.outbox.radio_reads_lease = inbox.reads_lease
        self.outbox.unheard = inbox.unheard
        if accepted is not None:
            self._monitor.estimate(accepted.measurement, accepted.assessment)
            self._accept(accepted)

        # Decide and write. A handover that ends here is served at once; a hold sent here may let one go on.
        self._decided_at = self._clock.monotonic()
        self._drive_layers()
        self._solving(self._publish)
        self._drive_layers()
        self._repeat_if_due()
        self._monitor.follow(self.outbox)
        self._solving(self._refine)
        self._solving(lambda: self.source.find_patterns(self._newest))

    def _solving(self, work: Callable[[], None]) -> None:
        """Do the work. If a solver fails on an estimate's numbers, only that estimate is lost."""
        try:
            work()
        except (ArithmeticError, ValueError) as error:
            self._monitor.rejected("unsolvable", repr(error))
            self._withdraw(Hold(Cause.INFEASIBLE, "the solver failed on the newest estimate"))
            self._publish()

    def _repeat_if_due(self) -> None:
        if self._clock.monotonic() >= self.outbox.repeat_at and self._still_true():
            self.outbox.repeat()

    def _between_subbands(self) -> None:
        """A lost layer must not wait for a long solve, and nor must a radio that needs the plan repeated."""
        if (now := self._clock.monotonic()) < self._paused_at + _PAUSE_INTERVAL_S:
            return
        self._paused_at = now
        self._intake.busy()
        self._read_layers()
        if self.outbox.hold is None and (required := self.safety.required_hold(now)):
            self._publisher.hold_at_once(required)
        self._repeat_if_due()

    def _notice_sleep(self) -> None:
        """Call it before an estimate is read and before a covert plan leaves."""
        if self._intake.slept():
            self._forget_estimate()
            self.safety.host_woke(self._clock.monotonic())

    def _read_layers(self) -> None:
        self._surface.read()
        self._announce_latch()

    def _drive_layers(self) -> None:
        self._surface.drive(self.setup.stack)
        self._announce_latch()

    def _announce_latch(self) -> None:
        """A radio that measures must learn at once that a pattern has come or gone."""
        if self.outbox.announces(latch := self.source.latch):
            return
        self.outbox.latch = latch
        self._withdraw(AWAITING_MEASUREMENTS)
        self._publisher.hold_at_once(
            self.safety.required_hold(self._clock.monotonic()) or AWAITING_MEASUREMENTS
        )

    def _accept(self, accepted: Accepted) -> None:
        self._newest = accepted
        recall = self.source.arrived(accepted)
        if recall is not None and self.outbox.hold is None:
            self._publisher.hold_at_once(recall)

    def _withdraw(self, why: Hold) -> None:
        self._forget_estimate()
        self.safety.estimate_withdrawn(why)

    def _forget_estimate(self) -> None:
        self._newest = self._planner.served = self.source.search.newest = None

    def _publish(self) -> None:
        """Send the hold that the rule requires, or else serve an estimate or pattern that is new."""
        now = self._clock.monotonic()
        newest = self._newest
        pattern = self._surface.pattern
        served = self._planner.served
        if required := self.safety.required_hold(now):
            self._publisher.hold(required, newest)
        if self._surface.obstacle(now) or newest is None or pattern is None:
            self._planner.served = None
        elif newest.behind:
            return  # the hold stays, and the next measurement is met as it arrives
        elif served is None or not served.is_for(newest.estimate, pattern):
            self._serve(newest, pattern, now)

    def _serve(self, newest: Accepted, pattern: Pattern, started_at: float) -> None:
        plan = self._planner.serve(newest.estimate, pattern, started_at, newest.validity_s)
        now = self._deliver(plan, newest, started_at)
        self.source.answered(newest, plan, now - started_at, now)

    def _refine(self) -> None:
        """Once a plan is on air, a better one for the same estimate may follow it."""
        newest, started_at = self._newest, self._clock.monotonic()
        if (
            newest
            and self.outbox.hold is None
            and (plan := self._planner.refined(started_at, newest.validity_s))
        ):
            self._deliver(plan, newest, started_at)

    def _deliver(self, plan: Plan, newest: Accepted, started_at: float) -> float:
        """Send the plan if the rule admits it. If not, send a hold that says why. Returns when that was."""
        self._planner.served = plan
        self._read_layers()  # a layer may have been lost during the solve
        self._notice_sleep()
        now = self._clock.monotonic()
        if (until := self._surface.deliver(plan, newest, (now - started_at) * 1000, now)) is not None:
            self.source.promised(plan, until)
        return now

    def _still_true(self) -> bool:
        """Whether the message on air may be repeated. A hold always may."""
        self._notice_sleep()
        return self.outbox.hold is not None or self.safety.required_hold(self._clock.monotonic()) is None
