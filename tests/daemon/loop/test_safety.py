"""The safety rule against a separately written world of boards, a radio and a clock."""

import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from isaccd.daemon.loop.safety import (
    AWAITING_MEASUREMENTS,
    Began,
    Cause,
    Connect,
    Hold,
    Latch,
    Rules,
    Safety,
    Stage,
)
from isaccd.drivers.layers.events import Confirmed, Connected, Lost, Staged

RULES = Rules(lease_s=500, guard_s=2, expiry_guard_s=20, settle_s=5, link_timeout_s=150, min_wardens=1)
LAYERS = (1, 2)
layers = st.sampled_from(LAYERS)
MOVING = Hold(Cause.MOVING, "user 1 runs")
VETOES = (Cause.OPERATOR, Cause.MODEL)


def plan_for(pattern, covert=True):
    return SimpleNamespace(pattern=pattern, covert=covert)


class World(RuleBasedStateMachine):
    """Every message may be late, and the radio may lose any. It starts under a predecessor's lease."""

    def __init__(self):
        super().__init__()
        self.now = 0.0
        self.safety = Safety(len(LAYERS), RULES, 1000, inherited_lease_s=800)
        self.to_radio, self.acks = [], [999, 1000]
        self.on_air_until, self.muted_at = 800.0, 800.0
        self.orders = {layer: [] for layer in LAYERS}
        self.events = {layer: [] for layer in LAYERS}
        self.boards = {layer: SimpleNamespace(up=False, staged=None, latched=None, at=0) for layer in LAYERS}
        self.estimate, self.vetoes = None, set()
        self.served_at = -math.inf

    def decide(self, covert=True):
        """One turn of the loop."""
        for layer in LAYERS:
            while self.events[layer]:
                self.safety.layer_reported(self.events[layer].pop(0))
        self.act()
        expires_at = self.safety.admit(plan_for(self.safety.latched, covert), self.now)
        if expires_at is not None:
            assert covert
            self.check_estimate(expires_at)
            assert not self.vetoes
            self.served_at = self.now
            for board in self.boards.values():
                assert board.up
                assert board.latched[1] is self.safety.latched
                assert self.now >= board.at + RULES.settle_s
            assert not any(isinstance(o, Latch | Connect) for orders in self.orders.values() for o in orders)
        else:
            self.safety.hold(self.now)
        self.to_radio.append((self.safety.seq, expires_at))
        self.act()

    def check_estimate(self, expires_at):
        measured_at, wardens = self.estimate
        assert self.now < expires_at <= measured_at + RULES.lease_s
        assert wardens >= 1

    def act(self):
        for action in self.safety.advance(self.now):
            if not isinstance(action, Stage):
                self.check_quiet()
            for layer in [action.layer] if isinstance(action, Connect) else LAYERS:
                self.orders[layer].append(action)

    def check_quiet(self):
        assert self.now >= min(self.muted_at, self.on_air_until) + RULES.guard_s
        assert not any(expires_at and expires_at > self.now for _, expires_at in self.to_radio)

    @rule(covert=st.booleans())
    def turn(self, covert):
        self.decide(covert)

    @rule(step=st.sampled_from([1, 3, 10, 140, 490, 700]))
    def time_passes(self, step):
        self.now += step

    @rule(age=st.sampled_from([0, 100, 499]), wardens=st.integers(0, 2))
    def estimate_arrives(self, age=0, wardens=2):
        self.estimate = self.now - age, wardens
        self.safety.estimate_arrived(*self.estimate)

    @rule()
    def search_finds(self):
        self.safety.want(object())

    @rule(cause=st.sampled_from(VETOES), held=st.booleans())
    def veto(self, cause, held):
        if held:
            self.vetoes.add(cause)
            self.safety.impose(Hold(cause, "test"))
        else:
            self.vetoes.discard(cause)
            self.safety.lift(cause)

    @rule()
    def host_wakes(self):
        self.estimate = None
        self.safety.host_woke(self.now)

    @rule()
    def model_is_replaced(self):
        self.safety.model_replaced()

    @precondition(lambda self: self.to_radio)
    @rule(lost=st.booleans())
    def radio_receives(self, lost=False):
        seq, expires_at = self.to_radio.pop(0)
        if lost:
            return
        if expires_at is None:
            self.muted_at = min(self.muted_at, self.now)
        else:
            self.on_air_until, self.muted_at = expires_at, math.inf
        self.acks.append(seq)

    @precondition(lambda self: self.acks)
    @rule(index=st.integers(0, 50))
    def any_old_ack_arrives(self, index):
        self.safety.acknowledged(self.acks[index % len(self.acks)], self.now)

    @rule(layer=layers)
    def board_works(self, layer):
        board, events = self.boards[layer], self.events[layer]
        order = self.orders[layer].pop(0) if self.orders[layer] else None
        if isinstance(order, Connect | Latch):
            self.check_quiet()
        if isinstance(order, Connect):
            board.up, board.staged, board.latched = True, None, None
            events.append(Connected(layer, "board"))
        elif board.up and isinstance(order, Stage):
            board.staged = order.ticket, order.pattern
            events.append(Staged(layer, order.ticket))
        elif board.up:
            if isinstance(order, Latch):
                assert board.staged[0] == order.ticket
                board.latched, board.at = board.staged, self.now
            if board.latched:
                events.append(Confirmed(layer, board.latched[0], self.now, self.now))

    @rule(layer=layers)
    def board_is_lost(self, layer):
        self.boards[layer].up = False
        self.events[layer].append(Lost(layer, "unplugged"))

    @rule(turns=st.integers(1, 12))
    def all_goes_well(self, turns, step=3, acknowledged=True):
        for _ in range(turns):
            self.now += step
            self.estimate_arrives()
            self.safety.want(self.safety.wanted or object())
            self.decide()
            while self.to_radio:
                self.radio_receives()
            if acknowledged:
                self.any_old_ack_arrives(-1)
            for layer in LAYERS:
                self.board_works(layer)

    @invariant()
    def no_deadline_lies_in_the_past(self):
        assert self.safety.next_deadline(self.now) > self.now

    def teardown(self):
        """Liveness: whatever went before, plans are admitted again once the causes are gone."""
        for cause in VETOES:
            self.veto(cause, held=False)
        self.all_goes_well(30)
        assert self.served_at == self.now, f"service did not come back: {self.safety.required_hold(self.now)}"
        self.search_finds()
        self.all_goes_well(20, step=60, acknowledged=False)
        assert self.served_at == self.now, "a handover did not end without acknowledgements"
        assert self.safety.latched is self.safety.wanted


class MeasuringWorld(World):
    """The radio measures under the latch that its newest plan names, and a measurement may arrive late."""

    def __init__(self):
        super().__init__()
        self.ids, self.under_way = {}, []

    def latches(self):
        return [board.latched and board.latched[0] for board in self.boards.values()]

    def decide(self, covert=True):
        super().decide(covert)
        self.ids[self.safety.seq] = self.safety.pattern_id

    def check_estimate(self, expires_at):
        measured_at, validity_s, doubt, latches = self.estimate
        assert self.now < expires_at <= measured_at + min(validity_s, RULES.lease_s)
        assert doubt is None
        assert latches == self.latches(), "the measurement is of another latch"

    @rule(validity_s=st.sampled_from([20, 900]), doubt=st.sampled_from([None, AWAITING_MEASUREMENTS, MOVING]))
    def radio_measures(self, validity_s=900, doubt=None):
        if self.acks and (pattern_id := self.ids.get(self.acks[-1])) is not None:
            self.under_way.append((pattern_id, self.now, validity_s, doubt, self.latches()))

    @precondition(lambda self: self.under_way)
    @rule(index=st.integers(0, 50))
    def any_old_measurement_arrives(self, index):
        pattern_id, *self.estimate = self.under_way[index % len(self.under_way)]
        measured_at, validity_s, doubt, _ = self.estimate
        self.safety.estimate_arrived(measured_at, 2, validity_s, pattern_id, doubt)

    @precondition(lambda self: self.under_way and self.safety.pattern_id is not None)
    @rule(index=st.integers(0, 50))
    def an_old_measurement_arrives_under_the_newest_number(self, index):
        _, *self.estimate = self.under_way[index % len(self.under_way)]
        measured_at, validity_s, doubt, latches = self.estimate
        assert self.safety.place(measured_at) is not Began.AFTER or latches == self.latches()
        self.safety.estimate_arrived(measured_at, 2, validity_s, self.safety.pattern_id, doubt)

    @rule()
    def estimate_arrives(self):
        self.radio_measures()
        if self.under_way:
            self.any_old_measurement_arrives(-1)


@pytest.fixture
def serving():
    world = World()
    world.decide()
    world.now += 1000
    world.all_goes_well(12)
    assert world.safety.required_hold(world.now) is None
    return world.safety, world.now


def test_only_a_covert_plan_for_the_latched_pattern_is_admitted(serving):
    safety, now = serving
    assert safety.admit(plan_for(object()), now) is None
    assert safety.admit(plan_for(safety.latched, covert=False), now) is None
    assert safety.admit(plan_for(safety.latched), now + 7) == now + 500


def test_layers_that_stop_confirming_give_a_hold_even_with_no_event(serving):
    safety, now = serving
    assert safety.required_hold(now + 140) is None
    assert safety.required_hold(now + 151).cause is Cause.LAYER
    assert safety.required_hold(now + 500).cause is Cause.STALE


def test_too_few_wardens_give_a_hold(serving):
    safety, now = serving
    safety.estimate_arrived(now, wardens=0)
    assert safety.required_hold(now).cause is Cause.WARDENS


def test_a_measurement_in_doubt_or_past_its_life_names_its_cause(serving):
    safety, now = serving
    safety.estimate_arrived(now, 2, 20, safety.pattern_id, MOVING)
    assert safety.required_hold(now + 30) is MOVING
    assert safety.required_hold(now + 500).cause is Cause.STALE
    safety.estimate_arrived(now, 2, 20, safety.pattern_id - 1)
    assert safety.required_hold(now).cause is Cause.MEASURING
    safety.estimate_arrived(now, 2, 20, safety.pattern_id)
    assert safety.next_deadline(now + 19) == now + 20
    assert safety.required_hold(now + 19) is None
    assert safety.required_hold(now + 20).cause is Cause.STALE


def test_a_layer_that_came_back_is_not_trusted_with_its_old_pattern(serving):
    safety, now = serving
    old = safety.latched
    safety.layer_reported(Lost(1, "rebooted"))
    safety.layer_reported(Connected(1, "board"))
    assert safety.admit(plan_for(old), now) is None
    assert [stage.pattern for stage in safety.advance(now)] == [old]


def test_a_new_model_forgets_the_pattern(serving):
    safety, now = serving
    old = safety.latched
    safety.model_replaced()
    assert safety.admit(plan_for(old), now) is None
    assert safety.advance(now) == []


def test_a_handover_waits_for_the_acknowledgement_of_its_own_hold(serving):
    safety, now = serving
    covert_seq = safety.seq
    safety.want(object())
    (stage,) = safety.advance(now)
    for ticket in (stage.ticket - 1, stage.ticket):
        for layer in LAYERS:
            assert safety.required_hold(now) is None
            safety.layer_reported(Staged(layer, ticket))
            assert safety.advance(now) == []
    assert safety.required_hold(now).cause is Cause.HANDOVER
    safety.hold(now)
    for wrong in (covert_seq, safety.seq + 1):
        safety.acknowledged(wrong, now)
    assert safety.quiet_at == now + 500 + 20
    safety.acknowledged(safety.seq, now + 1)
    assert safety.advance(now + 2.9) == []
    assert safety.advance(now + 3) == [Latch(stage.ticket)]
    for layer in LAYERS:
        safety.layer_reported(Confirmed(layer, stage.ticket - 1, now + 4, now + 4))
    safety.advance(now + 100)
    assert safety.latched is None


def test_a_lease_is_waited_out_from_the_latest_time_at_which_the_radio_may_have_measured(serving):
    safety, now = serving
    safety.estimate_arrived(now - 300, wardens=2)  # or so says a clock that lags
    assert safety.admit(plan_for(safety.latched), now + 1) == now + 200
    safety.hold(now + 2)
    assert safety.quiet_at == now + 1 + 500 + 20


def test_after_a_sleep_the_estimate_and_every_layer_must_be_heard_again(serving):
    safety, now = serving
    safety.host_woke(now + 1)
    assert safety.required_hold(now + 1).cause is Cause.STALE
    safety.estimate_arrived(now + 2, wardens=2)
    assert safety.required_hold(now + 2).cause is Cause.LAYER


def test_a_start_waits_out_the_longer_lease_of_a_predecessor():
    safety = Safety(1, RULES, 1000, inherited_lease_s=800)
    assert safety.advance(10_000) == []
    safety.hold(10_000)
    assert safety.advance(10_819) == []
    assert safety.advance(10_820) == [Connect(1)]


def staged(safety, now):
    """Take a handover as far as its hold, and return the ticket."""
    safety.want(object())
    (stage,) = safety.advance(now)
    for layer in LAYERS:
        safety.layer_reported(Staged(layer, stage.ticket))
    assert safety.advance(now) == []
    return stage.ticket


def latching(safety, now):
    """Take a handover as far as its latch, `guard_s` from now, and return the ticket."""
    ticket = staged(safety, now)
    safety.hold(now)
    safety.acknowledged(safety.seq, now)
    assert safety.advance(now + RULES.guard_s) == [Latch(ticket)]
    return ticket


def test_each_step_of_a_start_names_what_it_waits_for():
    safety = Safety(1, RULES, 1000, inherited_lease_s=0)
    assert "the layers to answer" in safety.required_hold(0).detail
    safety.hold(0)
    assert safety.advance(520) == [Connect(1)]
    assert safety.advance(521) == []
    safety.layer_reported(Connected(1, "board"))
    assert safety.required_hold(521) == Hold(Cause.STARTING, "no estimate yet")
    safety.estimate_arrived(521, wardens=1)
    assert safety.required_hold(521) == Hold(Cause.STARTING, "searching for a first pattern")
    safety.want(object())
    assert safety.required_hold(521).cause is Cause.HANDOVER


def test_the_first_lost_layer_is_named_and_each_is_connected_again_once_the_radio_is_quiet(serving):
    safety, now = serving
    for layer in (2, 1):
        safety.layer_reported(Lost(layer, f"fault {layer}"))
    assert safety.required_hold(now) == Hold(Cause.LAYER, "fault 1")
    assert safety.advance(now) == []
    safety.hold(now)
    assert safety.advance(safety.quiet_at) == [Connect(1), Connect(2)]
    safety.layer_reported(Connected(1, "board"))
    assert safety.required_hold(now) == Hold(Cause.LAYER, "fault 2")


@pytest.mark.parametrize("event", ["a lost layer", "a new model"])
def test_an_interrupted_handover_is_not_finished(serving, event):
    safety, now = serving
    ticket = latching(safety, now)
    for layer in LAYERS:
        safety.layer_reported(Confirmed(layer, ticket, now + 3, now + 3))
    if event == "a new model":
        safety.model_replaced()
    else:
        safety.layer_reported(Lost(1, "rebooted"))
        safety.layer_reported(Connected(1, "board"))
    safety.advance(now + 100)
    assert safety.latched is None


def test_the_atoms_settle_from_the_last_layers_latch_and_polls_do_not_put_that_off(serving):
    safety, now = serving
    old_id, ticket = safety.pattern_id, latching(safety, now)
    assert safety.pattern_id is None
    safety.layer_reported(Staged(2, ticket))  # a late copy is no confirmation
    safety.layer_reported(Confirmed(1, ticket, now + 3, now + 4))
    safety.layer_reported(Confirmed(1, ticket, now + 8, now + 8))
    assert safety.advance(now + 20) == []
    assert safety.latched is None
    safety.layer_reported(Confirmed(2, ticket, now + 3, now + 3))
    assert safety.next_deadline(now + 5) == now + 9
    safety.advance(now + 8.9)
    assert safety.latched is None
    safety.advance(now + 9)
    assert safety.latched is safety.wanted
    assert safety.pattern_id == old_id + 1


def settled(safety, now):
    """Take a whole handover, for a clock tolerance of 10, and return when its pattern settled."""
    safety.rules_changed(replace(RULES, clock_tolerance_s=10))
    safety.estimate_arrived(now, wardens=2)
    assert safety.admit(plan_for(safety.latched), now)
    ticket = latching(safety, now)
    for layer in LAYERS:
        safety.layer_reported(Confirmed(layer, ticket, now + 3, now + 3))
    safety.advance(now + 8)
    assert safety.latched is safety.wanted
    return now + 8


def test_a_measurement_from_before_its_latch_had_settled_gives_no_plan(serving):
    safety, now = serving
    at = settled(safety, now)
    safety.estimate_arrived(at - 1, 2, pattern_id=safety.pattern_id)
    assert safety.required_hold(at + 1) is AWAITING_MEASUREMENTS
    safety.estimate_arrived(at, 2, pattern_id=safety.pattern_id)
    assert safety.required_hold(at + 1) is None
    safety.estimate_arrived(at - 1, 2)  # a channel for each atom holds under any pattern
    assert safety.required_hold(at + 1) is None


def test_a_clock_that_lags_within_its_tolerance_costs_only_that_lag_and_no_blame(serving):
    safety, now = serving
    at = settled(safety, now)
    assert [safety.place(at + late) for late in (-10, -1, 0)] == [Began.UNSURE, Began.UNSURE, Began.AFTER]


def test_a_radio_that_was_caught_must_begin_a_whole_tolerance_after_every_latch(serving):
    safety, now = serving
    assert safety.place(settled(safety, now) - 11) is Began.BEFORE
    at = settled(safety, now + 50)
    assert [safety.place(at + late) for late in (0, 9, 10)] == [Began.UNSURE, Began.UNSURE, Began.AFTER]


def test_with_no_time_the_first_measurement_under_each_latch_does_not_count(serving):
    safety, now = serving
    for start in (now, now + 50):
        settled(safety, start)
        assert [safety.place(None) for _ in range(3)] == [Began.UNSURE, Began.AFTER, Began.AFTER]


def test_a_poll_of_the_old_pattern_does_not_count_as_staging_the_new(serving):
    safety, now = serving
    safety.want(object())
    (stage,) = safety.advance(now)
    for layer in LAYERS:
        safety.layer_reported(Confirmed(layer, stage.ticket - 1, now, now))
    safety.advance(now)
    assert safety.required_hold(now) is None


def test_a_veto_holds_until_it_is_lifted_and_the_operators_comes_first(serving):
    safety, now = serving
    for cause in reversed(VETOES):
        safety.impose(Hold(cause, "test"))
    for cause in VETOES:
        assert safety.required_hold(now) == Hold(cause, "test")
        assert safety.admit(plan_for(safety.latched), now) is None
        safety.lift(cause)
    assert safety.required_hold(now) is None


def test_any_hold_since_the_last_covert_plan_may_be_the_one_that_is_acknowledged(serving):
    safety, now = serving
    seq = safety.seq
    safety.admit(plan_for(safety.latched), now)
    assert safety.seq == seq + 1
    safety.hold(now)
    safety.hold(now + 1)
    safety.acknowledged(seq + 2, now + 2)
    safety.acknowledged(seq + 3, now + 3)
    assert safety.quiet_at == now + 2 + RULES.guard_s


def test_a_shorter_lease_counts_at_once_but_the_longer_one_is_still_waited_out(serving):
    safety, now = serving
    safety.rules_changed(replace(RULES, lease_s=100))
    assert safety.admit(plan_for(safety.latched), now + 1) == now + 100
    safety.hold(now + 2)
    assert safety.quiet_at == now + 500 + 20


def test_the_loop_is_woken_when_a_layer_or_the_estimate_runs_out(serving):
    safety, now = serving
    assert now + 140 < safety.next_deadline(now) <= now + 150
    assert safety.next_deadline(now + 150) == now + 500
    assert safety.next_deadline(now + 500) == math.inf


# Last, so that a run which stops at the first failure tries the quick tests first.
TestWorld, TestMeasuringWorld = World.TestCase, MeasuringWorld.TestCase
TestWorld.settings = TestMeasuringWorld.settings = settings(max_examples=150, stateful_step_count=40)
