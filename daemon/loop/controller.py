"""The control loop. It reads, lets the safety rule decide, and writes."""

import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...calibration.sounding.monitor import ModelCheck
from ...drivers.layers.bank import LayerBank
from ...drivers.radio.link import RadioLink
from ...errors import InputError
from ...model import Estimate, Pattern, Plan
from ...optimizer.learning.follower import Decision
from ..reporting.monitor import Monitor
from .intake import Accepted, Intake
from .mailbox import Mailbox
from .outbox import Outbox
from .planner import Planner
from .safety import AWAITING_MEASUREMENTS, Cause, Connect, Hold, Latch, Safety, Stage, Step
from .search import PatternSearch, SecondOpinion
from .setup import Setup
from .trials import Trials

# The longest wait between two steps.
_TICK_S = 0.01
_MILLISECOND = 1e-3
# While it solves a wide band, the loop looks up this often.
_PAUSE_INTERVAL_S = 0.005
# Most infeasible spells are ended sooner by a new pattern, and are not worth a second process.
_SECOND_OPINION_AFTER_S = 0.3
# A random first number keeps an acknowledgement meant for a predecessor from matching. It fits an int32.
_FIRST_SEQS = range(2**20, 2**20 + 2**30)


class Controller:
    """Serves each estimate, and carries out handovers, as the safety rule allows.

    With no `bank` it only observes: patterns are taken as latched, and no plan leaves.
    """

    def __init__(
        self,
        setup: Setup,
        link: RadioLink,
        bank: LayerBank | None,
        mailbox: Mailbox,
        monitor: Monitor,
        inherited_lease_s: float,
    ) -> None:
        self.setup = setup
        first_seq = secrets.choice(_FIRST_SEQS)
        self.safety = Safety(setup.stack.shape[0], setup.rules, first_seq, inherited_lease_s)
        self.outbox = Outbox(link)
        self.search = PatternSearch(lambda *found: mailbox.post(partial(self._consider, *found)))
        self._second_opinion = SecondOpinion(lambda plan: mailbox.post(partial(self._try_beams, plan)))
        self._link = link
        self._bank = bank
        self._mailbox = mailbox
        self._monitor = monitor
        self._intake = Intake(link, monitor)
        self._planner = Planner(setup, self._between_rows)
        self.trials = None
        if setup.config.measured:
            self.trials = Trials(setup, self.search, self._intake.measuring, mailbox.post, self._hand_over)
            self.search.prepare(setup)
        self._newest: Accepted | None = None
        self._served: Plan | None = None  # the fast path's answer, while nothing else is in the way
        self._decided_at = self._paused_at = 0.0
        if bank is None:
            self.safety.impose(Hold(Cause.OBSERVING, "observe_only is set: nothing is latched or sent"))

    def run(self, stopping: Callable[[], bool], tick: Callable[[float], None]) -> None:
        """Loop until `stopping()`. However it ends, the radio is left with a hold."""
        detail = "the daemon failed"
        try:
            while not stopping():
                self._step()
                tick(time.monotonic())
                self._wait()
            detail = "the daemon was told to stop"
        finally:
            self._hold(Hold(Cause.STOPPING, detail))
            self.search.close()
            self._second_opinion.close()

    def use(self, setup: Setup) -> None:
        """Take a reloaded config. The plan on air is replaced within this same step."""
        if setup.stack is not self.setup.stack:
            self.safety.model_replaced()
            self.safety.lift(Cause.MODEL)
            if self.trials is not None:
                self.trials.start_again(setup)
        same_radii = setup.same_radii(self.setup)
        self.setup = setup
        self.safety.rules_changed(setup.rules)
        self._link.format = setup.config.estimate_format()
        on_air = self._planner.last
        self._planner.use(setup)
        if self.outbox.hold is not None and self._planner.last is not on_air:
            self._send_hold(self.outbox.hold, self._planner.last)  # with its mask under the new power limit
        self.search.cancel()
        if (previous := self._newest) is None:
            return
        self._withdraw(Hold(Cause.STALE, "no estimate since the config changed"))
        if same_radii:
            with suppress(InputError):  # the next estimate of this kind is rejected with the reason
                self._accept(previous.under(setup, self.safety.latched))

    def set_operator_hold(self, detail: str | None) -> None:
        """Lifting it also forgets a failed comparison with the model, until the radio reports another."""
        if detail is None:
            self.safety.lift(Cause.OPERATOR)
            self.safety.lift(Cause.MODEL)
        else:
            self.safety.impose(Hold(Cause.OPERATOR, detail))
            self._hold(Hold(Cause.OPERATOR, detail))

    def inherit_model_hold(self, detail: str) -> None:
        self.safety.impose(Hold(Cause.MODEL, detail))

    def _wait(self) -> None:
        """Until a message comes, or a decision can change."""
        due_at = min(self.safety.next_deadline(self._decided_at), self.outbox.repeat_at)
        left_s = min(max(due_at - time.monotonic(), 0.0), _TICK_S)
        # ZeroMQ rounds a wait up to whole milliseconds, which would lengthen each step of a handover.
        if left_s < _MILLISECOND and self.safety.step is not Step.IDLE:
            time.sleep(left_s)
        elif self._link.wait(max(left_s - _MILLISECOND, min(left_s, _MILLISECOND)), self._mailbox.fd):
            self._mailbox.awake()

    def _step(self) -> None:
        # Read: other threads, the boards, and the radio.
        self._mailbox.deliver()
        self._read_layers()
        self._notice_sleep()
        accepted, inbox = self._intake.read(self.setup, self._measured_under, self._is_current)
        for seq in inbox.acks:
            self.safety.acknowledged(seq, time.monotonic())
        if inbox.acks:
            self.outbox.radio_reads_lease = inbox.reads_lease
        if accepted is not None:
            self._monitor.estimate(accepted.measurement, accepted.assessment)
            self._accept(accepted)

        # Decide and write. A handover that ends here is served at once; a hold sent here may let one go on.
        self._decided_at = time.monotonic()
        self._drive_layers()
        try:
            self._publish()
        except (ArithmeticError, ValueError) as error:  # numbers that defeat a solver cost one estimate
            self._monitor.rejected("unsolvable", repr(error))
            self._withdraw(Hold(Cause.INFEASIBLE, "the solver failed on the newest estimate"))
            self._publish()
        self._drive_layers()
        self._repeat_if_due()
        self._monitor.follow(self.outbox)
        self._start_background_work()

    def _repeat_if_due(self) -> None:
        if time.monotonic() >= self.outbox.repeat_at and self._still_true():
            self.outbox.repeat()

    def _between_rows(self) -> None:
        """A lost layer must not wait for a long solve, and nor must a radio that needs the plan repeated."""
        if (now := time.monotonic()) < self._paused_at + _PAUSE_INTERVAL_S:
            return
        self._paused_at = now
        self._intake.busy()
        self._read_layers()
        if self.outbox.hold is None and (required := self.safety.required_hold(now)):
            self._hold_at_once(required)
        self._repeat_if_due()

    def _is_current(self, pattern_id: int | None) -> bool:
        """An observer latches nothing, so it takes measurements under any pattern."""
        if self._bank is None:
            return self.safety.wanted is not None
        return pattern_id is not None and pattern_id == self.safety.pattern_id

    @property
    def _measured_under(self) -> Pattern | None:
        return self._pattern if self.trials else self.safety.latched

    def _notice_sleep(self) -> None:
        """Call it before an estimate is read and before a covert plan leaves."""
        if self._intake.slept():
            self._forget_estimate()
            self.safety.host_woke(time.monotonic())

    def _read_layers(self) -> None:
        if self._bank is not None:
            for event in self._bank.events():
                self.safety.layer_reported(event)
                self._monitor.layer(event, self._bank)
            self._announce_latch()

    def _announce_latch(self) -> None:
        """A radio that measures must learn at once that a pattern has come or gone."""
        pattern_id = self.safety.pattern_id
        latched = self.safety.latched
        if self.trials is None or self.outbox.latch.get("pattern_id", ...) == pattern_id:
            return
        self.outbox.latch = {"pattern_id": pattern_id, "states": latched and latched.states}
        self._withdraw(AWAITING_MEASUREMENTS)
        self._hold_at_once(self.safety.required_hold(time.monotonic()) or AWAITING_MEASUREMENTS)

    def _drive_layers(self) -> None:
        if self._bank is None:
            return
        for action in self.safety.advance(time.monotonic()):
            match action:
                case Connect(layer):
                    self._bank.connect(layer)
                case Stage(ticket, pattern):
                    assert pattern.states is not None
                    self._bank.stage(ticket, self.setup.stack.board_codes(pattern.states))
                case Latch(ticket):
                    self._bank.latch(ticket)
        self._announce_latch()

    def _accept(self, accepted: Accepted) -> None:
        self._newest = accepted
        message = accepted.measurement
        estimate = accepted.estimate
        assessment = accepted.assessment
        if isinstance(estimate, Estimate):
            self.search.newest = estimate
            self.safety.estimate_arrived(message.measured_at, estimate.wardens)
        elif assessment is not None and self.trials is not None:
            doubt = self.trials.arrived(assessment, self.setup)
            pattern_id = None if self._bank is None else message.pattern_id
            life_s = assessment.outlook.life_s
            self.safety.estimate_arrived(message.measured_at, estimate.wardens, life_s, pattern_id, doubt)
            if assessment.missed and self.outbox.hold is None:
                self._hold_at_once(
                    doubt or Hold(Cause.MOVING, "the last plan missed; solving with wider radii")
                )
        if accepted.model_check is not None:
            self._note_model_check(accepted.model_check)

    def _note_model_check(self, check: ModelCheck) -> None:
        """A failed comparison holds until one passes: an estimate that allows none proves nothing."""
        self._monitor.report = check
        if check.passed:
            self.safety.lift(Cause.MODEL)
        elif Cause.MODEL not in self.safety.vetoes:
            self.safety.impose(Hold(Cause.MODEL, check.reason))

    def _withdraw(self, why: Hold) -> None:
        self._forget_estimate()
        self.safety.estimate_withdrawn(why)

    def _forget_estimate(self) -> None:
        self._newest = self._served = self.search.newest = None

    @property
    def _pattern(self) -> Pattern | None:
        return self.safety.wanted if self._bank is None else self.safety.latched

    def _publish(self) -> None:
        """Send the hold that the rule requires, or else serve an estimate or pattern that is new."""
        now = time.monotonic()
        required = self.safety.required_hold(now)
        newest = self._newest
        pattern = self._pattern
        served = self._served
        if required is not None:
            self._hold(required)
        if self._bank is None:
            required = self.safety.estimate_hold(now)
        if required is not None or newest is None or pattern is None:
            self._served = None
        elif newest.assessment is not None and newest.assessment.outlook.behind:
            return  # the hold stays, and the next measurement is met as it arrives
        elif served is None or served.estimate is not newest.estimate or served.pattern is not pattern:
            self._serve(newest, pattern, now)

    def _serve(self, newest: Accepted, pattern: Pattern, started_at: float) -> None:
        """Solve for the beams, and send them if the rule admits them. If not, send a hold that says why."""
        life_s = math.inf if newest.assessment is None else newest.assessment.outlook.life_s
        plan = self._served = self._planner.serve(newest.estimate, pattern, started_at, life_s)
        self._read_layers()  # a layer may have been lost during the solve
        self._notice_sleep()
        now = time.monotonic()
        solve_ms = (now - started_at) * 1000
        if newest.assessment is not None:
            failed_s = 0.0 if plan.covert else now - started_at
            self._intake.measuring.drift.answered(now - newest.measurement.measured_at, failed_s)
        if self._bank is None:
            self._monitor.observed(plan, newest.measurement, solve_ms)
            if plan.covert and newest.assessment is not None:
                self._intake.measuring.promised(plan, newest.measurement.measured_at + life_s)
        elif (expires_at := self.safety.admit(plan, now)) is not None:
            self.outbox.send_covert(self.safety.seq, newest.measurement, plan, expires_at)
            self._sent(plan, newest, solve_ms)
            self._second_opinion.settled(now)
            self._intake.measuring.promised(plan, expires_at)
        elif required := self.safety.required_hold(now):
            self._hold(required)
        elif newest.assessment is not None and newest.assessment.too_fast:
            self._send_hold(Hold(Cause.MOVING, newest.assessment.too_fast), plan, newest, solve_ms)
        else:
            self._send_hold(Hold(Cause.INFEASIBLE, plan.reason), plan, newest, solve_ms)

    def _still_true(self) -> bool:
        """Whether the message on air may be repeated. A hold always may."""
        self._notice_sleep()
        return self.outbox.hold is not None or self.safety.required_hold(time.monotonic()) is None

    def _hold(self, hold: Hold) -> None:
        """A new hold leaves at once. One that goes on gets receive beams for each new estimate."""
        last = self._planner.last
        newest = self._newest
        pattern = self.safety.latched
        if hold != self.outbox.hold:
            self._hold_at_once(hold)
        elif newest is None or pattern is None or self.safety.step is Step.MUTING:
            return
        elif last is None or last.estimate is not newest.estimate or last.pattern is not pattern:
            self._send_hold(hold, self._planner.hold(newest.estimate, pattern, str(hold)), newest)

    def _hold_at_once(self, hold: Hold) -> None:
        """It is urgent, so nothing is solved for it."""
        last = self._planner.last
        self._served = None
        self._send_hold(hold, last and last.held(str(hold)))

    def _send_hold(
        self, hold: Hold, plan: Plan | None, newest: Accepted | None = None, solve_ms: float | None = None
    ) -> None:
        self.safety.hold(time.monotonic())
        csi_seq = self.outbox.fields.get("csi_seq") if newest is None else newest.measurement.seq
        self.outbox.send_hold(self.safety.seq, csi_seq, plan, hold)
        self._sent(plan, newest, solve_ms)

    def _sent(self, plan: Plan | None, newest: Accepted | None, solve_ms: float | None) -> None:
        if plan is not None:
            self._planner.sent(plan)
        self._monitor.published(self.outbox, plan, newest and newest.measurement, solve_ms)

    def _start_background_work(self) -> None:
        now = time.monotonic()
        served = self._served
        safety = self.safety
        if self.trials is not None:
            self._follow_the_pattern(self.trials)
        elif safety.wanted is None:
            self.search.start_if_due(self.setup, None, True, now)
        elif served is not None and served.pattern is safety.wanted:
            infeasible_s = self._planner.infeasible_for_s(now)
            hurry = not served.covert and infeasible_s < self.setup.config.control.sensing_only_after_s
            self.search.start_if_due(self.setup, served, hurry, now)
            if not served.covert and infeasible_s >= _SECOND_OPINION_AFTER_S:
                self._second_opinion.ask_if_due(served, now)

    def _follow_the_pattern(self, trials: Trials) -> None:
        """A radio can measure only under a pattern, so the first one is random."""
        newest = self._newest
        safety = self.safety
        if safety.wanted is None:
            self._hand_over(Decision(trials.follower.random_states(), "first pattern"))
        elif newest is not None and safety.latched is safety.wanted and not safety.vetoes:
            trials.look(newest, self._served, self.setup)

    def _hand_over(self, decision: Decision) -> None:
        self._monitor.trial(decision)
        if decision.states is not None:
            self.safety.want(self.setup.stack.pattern(decision.states))
            self._monitor.handover(decision.why, None)

    def _consider(self, setup: Setup, found: Plan) -> None:
        """Hand over to a pattern that the search found, if that is worth a hold."""
        served = self._served
        safety = self.safety
        if setup is not self.setup:
            return
        if safety.wanted is None:
            why = "first pattern"
            gain_db = None
        elif served is None or served.pattern is not safety.wanted:
            return
        elif np.array_equal(found.pattern.coefficients, served.pattern.coefficients):
            if found.covert and not served.covert:
                self._try_beams(Plan(found.estimate, served.pattern, found.beams, setup.service))
            return
        elif found.covert and not served.covert:
            why = "restores covert service"
            gain_db = None
        else:
            why = "better sensing"
            gain_db = found.certificate.worst_sinr_db - served.certificate.worst_sinr_db
            comparable = found.covert or (not served.covert and self._planner.sensing_only)
            if not comparable or gain_db < setup.config.control.min_gain_db:
                return
            if not self.search.may_hand_over(setup, time.monotonic()):
                return
        safety.want(found.pattern)
        self._planner.hint = found if found.covert else None
        self.search.handed_over(time.monotonic())
        self._monitor.handover(why, gain_db)

    def _try_beams(self, plan: Plan) -> None:
        """Covert beams were found for the pattern on hold, so the next step solves again from them."""
        if self._served is not None and not self._served.covert and plan.pattern is self._served.pattern:
            self._planner.hint = plan
            self._served = None
