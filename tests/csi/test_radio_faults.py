"""Data that claim more than was measured end in a true ball or a named hold. Mere flaws cost no service."""

from dataclasses import replace

import numpy as np
import pytest
from measured_scene import STREET, Watcher, true_pattern, true_stack
from structlog.testing import capture_logs

from isaccd.daemon.loop.safety import Cause
from isaccd.drivers.radio.fields import plan_fields
from isaccd.model import Service
from isaccd.optimizer.methods import solve_measured
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge import truth
from isaccd.simulation.judge.verdict import outside_balls

NARROW, BAND = Pilots(30e3, 1), Pilots(5e6, 12)
STAND_INS = replace(BAND, wardens="stand-ins")
TIMES = np.arange(40) / 20
CHANNELS = ("users", "echoes")


def watch(spoil, pilots=BAND, times=TIMES, world=STREET, keys=""):
    """Each assessment, where `spoil(fields, step, all earlier fields)` has changed the fields in place."""
    watcher, sent = Watcher(pilots, keys), []
    for step, at in enumerate(times):
        fields = pilots.measure(world, true_pattern(), at, watcher.rng)
        spoil(fields, step, sent)
        sent.append(fields)
        yield watcher.assess(fields, at)
        watcher.measuring.drift.pace.answered(1e-4)


def true_rows(pilots=BAND, world=STREET, at=0.0):
    return np.split(pilots.true_channels(world, at) @ true_pattern().G, [world.users], axis=2)


def plan_for(found):
    return solve_measured(found.band, true_stack(), Service()).plan


def radius(found):
    return np.median(found.band.h_radius / np.linalg.norm(found.band.h, axis=2))


def sound(*_):
    pass


@pytest.mark.parametrize("pilots", [NARROW, STAND_INS])
@pytest.mark.parametrize("back", [1, 2, 8])
@pytest.mark.parametrize(
    "copy", [np.copy, lambda x: (0.9j * x).astype(np.complex64)], ids=["bit for bit", "turned and rounded"]
)
@pytest.mark.parametrize(("field", "party", "name"), [("users", 1, "user 2"), ("echoes", 0, "warden 1")])
def test_a_link_from_an_old_buffer_is_a_hold_that_names_it(pilots, back, copy, field, party, name):
    field = "wardens" if field == "echoes" and pilots.wardens == "stand-ins" else field

    def stick(fields, step, sent):
        if 10 <= step < 13:
            fields[field][:, party] = copy(sent[-back][field][:, party])

    holds = [found.hold for found in watch(stick, pilots, TIMES[:15])]
    assert all(
        hold.cause is Cause.MEASURING and f"of {name} is bit for bit" in hold.detail for hold in holds[10:13]
    )
    assert holds[9] is holds[13] is None


def test_a_link_that_stays_stuck_under_a_new_pattern_is_a_hold():
    watcher, other = Watcher(BAND), true_stack().pattern((true_pattern().states + 1) % 2)
    old = BAND.measure(STREET, true_pattern(), 0.0, watcher.rng)
    watcher.assess(old, 0.0)
    for at in TIMES[1:15]:
        fields = BAND.measure(STREET, other, at, watcher.rng)
        fields["echoes"][:, 1] = old["echoes"][:, 1]
        assert "warden 2 is bit for bit" in watcher.assess(fields, at, 2, other).hold.detail


def test_one_antennas_stuck_buffer_is_a_hold_that_names_it():
    def stick(fields, step, sent):
        if step:
            fields["users"][:, 2, 3] = sent[0]["users"][:, 2, 3]

    *_, last = watch(stick, times=TIMES[:4])
    assert "antenna 4 of party 3 in users" in last.hold.detail


def test_subbands_from_an_old_buffer_carry_nothing_while_the_others_serve():
    def stick(fields, step, sent):
        if step:
            fields["echoes"][[3, 7]] = sent[0]["echoes"][[3, 7]]

    *_, last = watch(stick, times=TIMES[:4])
    plan = plan_for(last)
    assert last.hold is None and plan.covert
    assert (last.band.a_radius > np.linalg.norm(last.band.a, axis=2)).all(axis=1).nonzero()[0].tolist() == [
        3,
        7,
    ]
    assert truth.dep_bounds(true_rows()[1], plan_fields(plan), Service()).min() >= 0.9


def test_subbands_and_users_that_come_and_go_are_no_change_and_no_history():
    def drop(fields, step, sent):
        fields["users"][step % 12] = 0
        fields["users"][:, 0] *= step > 20

    found = list(watch(drop))
    assert all(each.hold is None for each in found[1:21]) and "user 1 has suddenly" in found[21].hold.detail
    assert found[-1].hold is None and not outside_balls(found[-1].band, *true_rows()).any()


@pytest.mark.parametrize("antennas", [6, 2])
@pytest.mark.parametrize("overstated_db", [0, 10, 30])
def test_a_second_target_in_a_gate_is_named_however_high_the_noise_is_stated(antennas, overstated_db):
    def two_in_one(fields, step, sent):
        first, second = fields["echoes"].swapaxes(0, 1)
        first += share * second * np.linalg.norm(first) / np.linalg.norm(second)
        fields["echoes"] = fields["echoes"][:, :1, :antennas]
        fields["echo_noise"] = fields["echo_noise"][:1] * 10 ** (overstated_db / 10)

    share = 0.2
    assert all("echo 1 is not that of one point" in each.hold.detail for each in list(watch(two_in_one))[2:])
    share = 0.0
    assert all(each.hold is None for each in list(watch(two_in_one))[1:])


def test_one_receive_antenna_cannot_vouch_for_a_warden_but_a_reference_receiver_can():
    def one_antenna(fields, step, sent):
        fields["echoes"] = fields["echoes"][:, :, :1]

    *_, alone = watch(one_antenna, times=TIMES[:3])
    assert alone.hold.cause is Cause.WARDENS and "rx_antennas = 1" in alone.hold.detail
    assert not plan_for(alone).covert
    *_, helped = watch(one_antenna, STAND_INS, TIMES[:3])
    assert helped.hold is None and plan_for(helped).covert


@pytest.mark.parametrize("misstated_db", [-30, -10, 10, 30])
@pytest.mark.parametrize("speed_m_s", [0.0, 0.01])
def test_balls_hold_whatever_noise_is_stated(misstated_db, speed_m_s):
    def misstate(fields, step, sent):
        for name in ("user_noise", "echo_noise"):
            fields[name] = fields[name] * 10 ** (misstated_db / 10)

    world = STREET.walking(speed_m_s)
    served = [
        (at, each) for at, each in zip(TIMES, watch(misstate, world=world), strict=True) if not each.hold
    ]
    beyond = [
        outside_balls(each.band, *true_rows(BAND, world, at + each.prediction.validity_s))
        for at, each in served
    ]
    assert len(served) > 35 and np.mean(beyond) < 0.002


def test_a_life_is_earned_by_having_watched_for_as_long():
    times = np.arange(80) / 100
    lives_s = np.array([each.prediction.validity_s for each in watch(sound, times=times)])
    assert (lives_s[1:] <= times[1:]).all() and lives_s[5] == times[5] and lives_s[-1] == 0.5


@pytest.mark.parametrize("pilots", [NARROW, BAND])
@pytest.mark.parametrize("odd_step", [1, 20])
@pytest.mark.parametrize("gain", [1.0, 1e12])
def test_one_odd_measurement_costs_that_measurement_alone(pilots, odd_step, gain):
    def scramble(fields, step, sent):
        if step == odd_step:
            fields["users"] *= gain * 1j ** np.arange(6)

    found, undisturbed = list(watch(scramble, pilots)), list(watch(sound, pilots))
    assert [step for step, each in enumerate(found) if each.hold] == [0, odd_step]
    assert not any(each.too_fast for each in found)
    assert radius(found[odd_step + 5]) == pytest.approx(radius(undisturbed[odd_step + 5]), rel=0.1)


def test_odd_measurements_that_keep_coming_are_the_channels_nature():
    def quarter_turns(fields, step, sent):
        for name in CHANNELS:
            fields[name] = fields[name] * 1j ** (np.arange(6) * (step % 5 == 4))

    assert all(each.hold for each in list(watch(quarter_turns, times=np.arange(80) / 20))[9:])


@pytest.mark.parametrize(
    "times",
    [
        np.add.outer(np.arange(30) / 20, np.arange(3) / 4000).ravel(),
        np.arange(900) / 6000,
        np.arange(900) / 50_000,
    ],
    ids=["bursts", "6 kHz", "50 kHz"],
)
def test_scatter_between_close_measurements_is_no_speed(times):
    def understate(fields, step, sent):
        fields["user_noise"] = fields["user_noise"] / 4

    late = list(watch(understate, NARROW, times))[len(times) // 2 :]
    assert all(each.hold is None and radius(each) < 0.08 for each in late)
    assert late[-1].prediction.validity_s > 0.9 * min(times[-1], 0.5) and plan_for(late[-1]).covert


@pytest.mark.parametrize("pilots", [NARROW, STAND_INS])
def test_steps_of_gain_cost_no_direction_are_allowed_for_in_the_rate_and_are_named(pilots):
    rng = np.random.default_rng(0)

    def step_gain(fields, step, sent):
        for name in fields.keys() & {*CHANNELS, "wardens"}:
            fields[name] = fields[name] * 10 ** (rng.integers(-1, 2) / 20)

    with capture_logs() as logged:
        found = list(watch(step_gain, pilots))
    *_, steady = watch(sound, pilots)
    assert all(each.hold is None for each in found[1:]) and radius(found[-1]) < 1.1 * radius(steady)
    assert [event["event"] for event in logged if "gain control" in event["detail"]] == ["radio"]
    users, wardens = true_rows(pilots)
    for each in found[-5:]:
        plan = plan_fields(plan_for(each))
        assert plan["covert"] and truth.rates(users * 10 ** (-1 / 20), plan, Service()).min() >= 0.1
        assert truth.dep_bounds(wardens * 10 ** (1 / 20), plan, Service()).min() >= 0.9


def test_a_noise_level_that_varies_fourfold_is_learnt_and_costs_no_service():
    rng = np.random.default_rng(0)

    def vary(fields, step, sent):
        noisier = replace(BAND, snr_db=35 - 20 * np.log10(2) * rng.uniform(-1, 1))
        fields |= {name: noisier.measure(STREET, true_pattern(), 0.0, rng)[name] for name in CHANNELS}

    found = list(watch(vary, times=np.arange(150) / 20))
    assert sum(bool(each.hold) for each in found) <= 3 and plan_for(found[-1]).covert
    assert not any(outside_balls(each.band, *true_rows()).any() for each in found[10:] if not each.hold)


@pytest.mark.parametrize("gap_s", [0.02, 0.4, 5.0])
def test_a_gap_in_the_measurements_does_not_make_a_walker_look_slow(gap_s):
    world, times = STREET.walking(0.5), np.arange(100) / 1000 + gap_s * (np.arange(100) >= 50)
    after = zip(times[50:], list(watch(sound, NARROW, times, world))[50:], strict=True)
    beyond = [
        outside_balls(each.band, *true_rows(NARROW, world, at + each.prediction.validity_s))
        for at, each in after
        if each.hold is None
    ]
    assert len(beyond) > 40 and np.mean(beyond) < 0.01


def test_a_clock_that_stands_still_while_people_run_is_a_hold():
    watcher, runners = Watcher(BAND), STREET.walking(3.0)
    for at in TIMES:
        found = watcher.assess(BAND.measure(runners, true_pattern(), at, watcher.rng), 0.0)
        assert found.hold is not None


def across_a_new_pattern(world, understated=1.0):
    """The assessments under a second pattern from 2 s on, each with the true channels as it expires."""
    watcher, other = Watcher(NARROW), true_stack().pattern((true_pattern().states + 1) % 8)
    for at in np.arange(100) / 40:
        pattern_id, pattern = (1, true_pattern()) if at < 2 else (2, other)
        fields = NARROW.measure(world, pattern, at, watcher.rng)
        fields["user_noise"] = fields["user_noise"] / understated
        found = watcher.assess(fields, at, pattern_id, pattern)
        watcher.measuring.drift.pace.answered(1e-4)
        if at > 2:
            true = NARROW.true_channels(world, at + found.prediction.validity_s) @ pattern.G
            yield found, np.split(true, [world.users], axis=2)


def test_a_radios_scatter_is_not_taken_for_motion_again_under_a_new_pattern():
    first, *_ = (found for found, _ in across_a_new_pattern(STREET, understated=100))
    assert first.hold is None and first.prediction.drift < 0.01


@pytest.mark.parametrize("speed_m_s", [0.005, 0.01, 0.025])
def test_a_walk_that_starts_with_a_new_pattern_stays_within_its_balls(speed_m_s):
    world = STREET.with_link(3, STREET.links[3].walking(speed_m_s, 2.0))
    served = [(found, true) for found, true in across_a_new_pattern(world) if found.hold is None]
    assert len(served) > 15
    assert not any(outside_balls(found.band, *true).any() for found, true in served)
