"""Radii, lives and misses, held against the true channels."""

from dataclasses import replace

import numpy as np
import pytest
from measured_scene import STREET, Watcher, true_pattern, true_stack

from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.daemon.loop.safety import Cause
from isaccd.model import Service
from isaccd.optimizer.methods import solve_measured
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge.verdict import outside_balls

NARROW, WIDE = Pilots(30e3, 1), Pilots(20e6, 48)
LEASE = "[control]\nlease_ms = 100\n"


def outside(band, pilots, world, at):
    users, wardens = np.split(pilots.true_channels(world, at) @ true_pattern().G, [world.users], axis=2)
    return outside_balls(band, users, wardens)


def snapshot(fields, confidence=0.999, pilots=NARROW):
    return snapshot_band(make_measured(**fields), true_pattern(), confidence, pilots.bandwidth_hz)


def measure(pilots=NARROW, world=STREET, seed=0):
    return pilots.measure(world, true_pattern(), 0.0, np.random.default_rng(seed))


@pytest.mark.parametrize(("confidence", "least", "most"), [(0.8, 0.1, 0.22), (0.99, 0.002, 0.015)])
def test_noise_leaves_the_ball_as_often_as_the_confidence_says(confidence, least, most):
    tone = replace(NARROW, bandwidth_hz=1.0)  # it has no edges to allow for
    bands = (snapshot(measure(tone, seed=seed), confidence, tone) for seed in range(600))
    beyond = [outside(band, tone, STREET, 0) for band in bands]
    assert least < np.mean(beyond) < most


def test_a_subbands_ball_holds_its_edges_and_grows_with_its_width():
    sizes = []
    for pilots in (Pilots(20e6, 48, snr_db=50), Pilots(20e6, 16, snr_db=50)):
        band = snapshot(measure(pilots), pilots=pilots)
        assert outside(band, pilots, STREET, 0).mean() < 0.003
        sizes.append(np.median(band.h_radius / np.linalg.norm(band.h, axis=2)))
    assert sizes[1] > 1.3 * sizes[0]


def test_an_understated_echo_noise_is_replaced_by_what_the_echo_shows():
    fields = measure(WIDE)
    honest, boastful = (snapshot(fields | {"echo_noise": fields["echo_noise"] * f}) for f in (1, 1e-3))
    assert np.median(boastful.a_radius / honest.a_radius) == pytest.approx(1, abs=0.1)


def test_two_targets_in_one_gate_get_no_covert_plan():
    fields = measure()
    assert solve_measured(snapshot(fields), true_stack(), Service()).plan.covert
    first, second = (echo / np.linalg.norm(echo) for echo in fields["echoes"][0])
    fields["echoes"][0, 0] = (first + 0.3 * second) * np.linalg.norm(fields["echoes"][0, 0])
    assert not solve_measured(snapshot(fields), true_stack(), Service()).plan.covert


def test_a_subband_in_which_a_user_has_faded_carries_nothing_for_it():
    fields = measure(WIDE)
    fields["users"][10:14, 1] = 0
    plan = solve_measured(snapshot(fields, pilots=WIDE), true_stack(), Service()).plan
    assert plan.covert and plan.certificate.rate[1] >= 0.1
    assert not plan.beams.w[10:14, 1].any() and plan.beams.w[10:14, 0].any()


@pytest.mark.parametrize(
    ("speed_m_s", "rate_hz", "snr_db"), [(0.025, 40, 35), (0.25, 1000, 35), (0.25, 1000, 55)]
)
def test_a_walkers_ball_holds_its_channel_for_the_plans_life(speed_m_s, rate_hz, snr_db):
    pilots, world = replace(NARROW, snr_db=snr_db), STREET.walking(speed_m_s)
    watcher, beyond = Watcher(pilots, LEASE), []
    for at in np.arange(300) / rate_hz:
        found = watcher.look(world, at)
        if found.hold is None:
            assert 0.999 / rate_hz < found.prediction.validity_s < 0.1
            beyond += [
                outside(found.band, pilots, world, at + share * found.prediction.validity_s)
                for share in (0, 1)
            ]
    assert len(beyond) > 550 and np.mean(beyond) < 0.003


def test_people_who_stand_still_are_served_from_the_second_measurement_and_soon_for_the_whole_lease():
    watcher = Watcher(WIDE, LEASE)
    first, second, third = (watcher.look(STREET, at) for at in (0.0, 0.05, 0.1))
    assert first.hold.cause is Cause.MEASURING
    assert second.hold is None and (second.prediction.validity_s, third.prediction.validity_s) == (0.05, 0.1)


def test_channels_too_fast_for_the_measurements_get_a_hold_that_names_a_rate():
    watcher, world = Watcher(NARROW, LEASE), STREET.walking(1.0)
    holds = [watcher.look(world, at).hold for at in np.arange(20) / 20]
    assert all(hold.cause is Cause.MOVING for hold in holds[1:])
    assert "which come at 20 Hz" in holds[-1].detail and "Hz or more" in holds[-1].detail


def test_a_broken_promise_is_a_miss():
    watcher = Watcher(NARROW, LEASE)
    moved = STREET.with_link(3, STREET.links[3].blocked())
    verdicts = []
    watcher.look(STREET, 0.0)
    found = watcher.look(STREET, 0.02)
    for at, world in ((0.04, STREET), (0.06, moved)):
        plan = solve_measured(found.band, true_stack(), Service()).plan
        assert plan.covert
        watcher.measuring.promised(plan, at + 0.05)
        verdicts.append(found := watcher.look(world, at))
    kept, broken = verdicts
    assert not kept.missed and kept.post_hoc_check.dep_margin.min() > 0 and kept.prediction.widening == 1
    assert broken.missed and broken.post_hoc_check.violation.startswith("warden 1 had a DEP of")
    assert broken.recall and "warden 1 has suddenly changed" in broken.hold.detail


@pytest.mark.parametrize(("pilots", "speed_m_s"), [(NARROW, 0.0), (NARROW, 0.025), (Pilots(5e6, 12), 0.01)])
def test_the_balls_hold_their_share_and_shrink_with_the_confidence(pilots, speed_m_s):
    world, sizes = STREET.walking(speed_m_s), []
    for confidence in (0.999, 0.99, 0.9):
        watcher = Watcher(pilots, f"{LEASE}[uncertainty]\nconfidence = {confidence}")
        found = [(at, each) for at in np.arange(300) / 40 if not (each := watcher.look(world, at)).hold]
        moments = [
            (each.band, at + share * each.prediction.validity_s)
            for at, each in found
            for share in (0, 0.5, 1)
        ]
        assert np.mean([outside(band, pilots, world, at) for band, at in moments]) <= 1 - confidence
        sizes.append(np.mean([each.band.h_radius for _, each in found]))
    assert sizes[0] > 1.02 * sizes[1] > 1.02**2 * sizes[2]


def test_outcomes_that_the_model_does_not_expect_widen_the_radii_until_they_fit():
    """One row of twelve wanders far more than the others, and the model has one speed for all."""
    pilots, shares = Pilots(12.0, 12), []
    watcher = Watcher(pilots, f"{LEASE}[uncertainty]\nconfidence = 0.99")
    for step in range(200):
        turns = np.exp(0.2j * np.sin((step + np.arange(3)) / 5)[:, None] * (np.arange(6) % 2))
        fields = pilots.measure(STREET, true_pattern(), 0.0, watcher.rng)
        fields["users"][0] *= turns[0]
        found = watcher.assess(fields, step / 20)
        users, wardens = np.split(pilots.true_channels(STREET, 0.0) @ true_pattern().G, [3], axis=2)
        users[0] *= turns[2]
        shares.append(outside_balls(found.band, users, wardens).mean())
    assert found.prediction.widening > 1.2 and np.mean(shares[50:]) <= 0.01


def watch_a_walk(speed_m_s, times, spoil=lambda at: at):
    """For each forecast: the share of the plain drift that it leaves, and who left a ball during its life."""
    world, watcher = STREET.walking(speed_m_s), Watcher(NARROW, LEASE)
    plain = Watcher(NARROW, f"{LEASE}[surface]\ncarrier_hz = 1e12\n")  # at which no rate allows a forecast
    left, beyond = [], []
    for at in times:
        found = watcher.look(world, at, true_at := spoil(at))
        without = plain.look(world, at, true_at).prediction
        for each in (watcher, plain):
            each.measuring.drift.pace.answered(0.0007)
        if (prediction := found.prediction).forecast:
            left.append(prediction.drift / without.drift)
            moments = at + prediction.validity_s * np.array([0, 0.5, 1])
            beyond += [outside(found.band, NARROW, world, moment) for moment in moments]
    return np.array(left), np.mean(beyond)


@pytest.mark.parametrize("passed_over", [0.0, 0.1])
def test_a_forecast_halves_a_walkers_drift_and_the_balls_still_hold(passed_over):
    times = np.flatnonzero(np.random.default_rng(0).random(400) >= passed_over) / 1000
    left, beyond = watch_a_walk(1.0, times)
    assert len(left) > 0.9 * len(times)
    assert np.median(left) < 0.55 and beyond < 0.002


@pytest.mark.parametrize("rate_hz", [20, 33, 50, 100])
def test_a_walker_whose_doppler_shift_is_aliased_gets_no_ball_that_is_wrong_between_measurements(rate_hz):
    world, watcher = STREET.walking(1.0), Watcher(NARROW, LEASE)
    for at in np.arange(200) / rate_hz:
        found = watcher.look(world, at)
        assert not found.prediction.forecast
        assert found.hold or not outside(found.band, NARROW, world, at + 0.5 / rate_hz).any()


@pytest.mark.parametrize(("carrier_hz", "forecast"), [(10e9, True), (28e9, False)])
def test_the_rate_that_a_forecast_needs_grows_with_the_carrier(carrier_hz, forecast):
    watcher = Watcher(NARROW, f"{LEASE}[surface]\ncarrier_hz = {carrier_hz}\n")
    outlooks = [watcher.look(STREET.walking(0.5), at).prediction for at in np.arange(40) / 400]
    assert outlooks[-1].forecast is forecast


def test_a_walkers_balls_hold_under_time_stamps_that_jitter():
    rng = np.random.default_rng(0)
    _, beyond = watch_a_walk(1.0, np.arange(300) / 1000, lambda at: at + rng.uniform(-0.002, 0.002))
    assert beyond < 0.01


def test_a_single_subbands_ball_allows_for_its_edges():
    pilots = Pilots(100e3, 1, snr_db=60)
    assert not outside(snapshot(measure(pilots), pilots=pilots), pilots, STREET, 0).any()
    no_width = replace(pilots, bandwidth_hz=1.0)
    assert outside(snapshot(measure(pilots), pilots=no_width), pilots, STREET, 0).any()
