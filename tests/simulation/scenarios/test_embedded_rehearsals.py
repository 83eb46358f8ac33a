"""The whole control loop on embedded streams, through a flawed stack, judged on the true channels."""

from dataclasses import replace

import numpy as np
import pytest
from measured_scene import STREET, measured_config, true_pattern, true_stack

from isaccd.csi.measured import make_measured
from isaccd.daemon.loop.measuring import EmbeddedMeasuring
from isaccd.daemon.loop.planner import EmbeddedPlanner
from isaccd.daemon.loop.setup import Setup
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.rehearsal import Rehearsal

BAND = Pilots(5e6, 12)
KEYS = '[service]\nscheme = "embedded"\n[control]\nbudget_ms = 15\nlease_ms = 200\n'
RATE_HZ = 20


def rehearse(seconds, world=STREET, changes=None, pilots=BAND, keys=KEYS):
    rehearsal = Rehearsal(measured_config(pilots, keys), world, true_stack(), pilots, RATE_HZ)
    rehearsal.run(seconds, changes)
    return rehearsal


def test_a_user_in_line_with_a_warden_is_served_and_a_sudden_change_is_no_hold():
    def block(rehearsal):
        rehearsal.world = rehearsal.world.with_link(1, STREET.links[1].blocked())

    rehearsal = rehearse(6, STREET.with_link(0, STREET.links[3]), {5.01: block})
    before = verdict_on(rehearsal, 4, 5)
    assert before.uptime > 0.8 and before.least_rate > 1.5 and not verdict_on(rehearsal, 0, 5).broken
    assert verdict_on(rehearsal, 0, 6).dep_broken == 0
    assert rehearsal.monitor.holds.keys() <= {"starting", "handover", "measuring", "stopping"}


def test_walkers_are_served_and_the_log_says_that_their_rates_are_not_certified():
    rehearsal = rehearse(5, STREET.walking(1.0))
    verdict = verdict_on(rehearsal, 3.5, 5)
    assert verdict.uptime > 0.8 and verdict.least_rate > 0.5 and verdict.dep_broken == 0
    (warning, *_) = (event for event in rehearsal.events if event["event"] == "shortfall")
    assert "under min_rate" in warning["detail"] and "measure at" in warning["detail"]


def test_trials_and_R_go_on_in_an_operators_hold():
    rehearsal = rehearse(3, changes={0.0: lambda each: each.controller.set_operator_hold("testing")})
    assert not rehearsal.airings and rehearsal.monitor.counts["trials"] > 3
    assert len({plan["R"].tobytes() for _, plan in rehearsal.plans if "R" in plan}) > 20


def test_targets_that_are_only_tracks_need_no_hold_and_get_a_pattern():
    rehearsal = rehearse(2, pilots=replace(BAND, wardens="tracks"))
    sensing_db = [
        min(plan["certificate"]["sensing_sinr_db"]) for _, plan in rehearsal.plans if plan["covert"]
    ]
    assert verdict_on(rehearsal, 0.5, 2).uptime > 0.8 and sensing_db[-1] > sensing_db[0] + 3


def watch(users_of, times, latency_s=0.0):
    """Each plan and what the follower is told with it, for the same echoes and any users."""
    setup, measuring = Setup.of(measured_config(BAND, KEYS)), EmbeddedMeasuring()
    planner = EmbeddedPlanner(setup)
    for step, at in enumerate(times):
        fields = BAND.measure(STREET.walking(0.02), true_pattern(), at, np.random.default_rng(step))
        fields["users"], fields["user_noise"] = users_of(fields["users"], fields["user_noise"], step)
        assessment = measuring.assess(make_measured(**fields), 1, at, true_pattern(), setup)
        plan = planner.serve(assessment.band, true_pattern(), at)
        measuring.drift.pace.answered(latency_s)
        measuring.promised(plan, at + assessment.prediction.validity_s)
        yield assessment, plan, measuring.look(assessment, at, None, plan)


def test_nothing_about_the_users_reaches_R_or_the_follower():
    def restless(users, noise, step):
        """They come and go, and one fades so suddenly that a plan misses."""
        count = 3 if step < 8 else step % 3
        return users[:, :count] * (1e-6 if step == 5 else 1), noise[:count]

    times = np.arange(12) / RATE_HZ
    runs = list(zip(watch(lambda *same: same[:2], times), watch(restless, times, 0.03), strict=True))
    assert any(assessment.missed for _, (assessment, _, _) in runs)
    for (ours, plan, look), (theirs, other_plan, other_look) in runs:
        assert np.array_equal(plan.beams.R, other_plan.beams.R)
        assert (ours.before is None) == (theirs.before is None)
        assert np.array_equal(look.parties.echoes, other_look.parties.echoes)
        assert look.parties.users == other_look.parties.users == 0
        assert look[3:] == other_look[3:]
        assert theirs.hold is None and theirs.recall is None


def test_no_rate_is_certified_until_the_speed_is_known_and_a_plan_outlasts_the_longest_gap():
    def scrambled(users, noise, step):
        return users * np.exp(2j * np.pi * np.random.default_rng(step).random(6)), noise

    (_, first, _), *_, (_, fourth, _) = watch(lambda *same: same[:2], [0, 0.05, 0.1, 0.15])
    assert first.covert and not first.certificate.rate.any() and not fourth.shortfall

    bursts = np.add.outer(0.1 * np.arange(3), 0.001 * np.arange(12)).ravel()
    lives_s = [assessment.prediction.validity_s for assessment, _, _ in watch(scrambled, bursts)]
    assert min(lives_s[14:]) > 0.089 and np.median(lives_s[14:]) < 0.15  # the lease is 0.2


@pytest.mark.parametrize("unheard", [range(3), range(4, 5), range(4, 9)])
def test_a_user_who_was_not_heard_for_a_while_gets_finite_figures_and_then_a_rate_again(unheard):
    def gaps(users, noise, step):
        heard = np.array([step not in unheard, True, True])
        return users * heard[:, None], noise * heard

    plans = [plan for _, plan, _ in watch(gaps, np.arange(40) / RATE_HZ)]
    for plan in plans:
        assert np.isfinite(plan.band.h_radius).all() and np.isfinite(plan.certificate.rate).all()
        assert np.isfinite(replace(plan, exact=True).certificate.rate).all()
    assert plans[-1].certificate.rate.min() > 0.1
