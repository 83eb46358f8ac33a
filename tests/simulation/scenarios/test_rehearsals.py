"""The whole control loop on measured channels, through a flawed stack, judged on the true channels."""

from dataclasses import replace

import numpy as np
from measured_scene import STREET, measured_config, true_stack

from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.rehearsal import Rehearsal

BAND = Pilots(5e6, 12)
QUICK = "[control]\nbudget_ms = 15\nlease_ms = 200\n"
SETTLED_S, INTERVAL_S = 3.0, 0.04


def rehearse(seconds, changes=None, pilots=BAND, keys=QUICK, world=STREET):
    rehearsal = Rehearsal(measured_config(pilots, keys), world, true_stack(), pilots, 1 / INTERVAL_S)
    rehearsal.run(seconds, changes)
    return rehearsal


def turn_chains(rehearsal):
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(12))
    rehearsal.true_stack = rehearsal.true_stack.with_chains(turns)


def with_people(users, wardens):
    def change(rehearsal):
        links = (*STREET.links[:users], *STREET.links[3 : 3 + wardens])
        rehearsal.world = replace(STREET, links=links, users=users)

    return change


def test_it_learns_a_pattern_and_a_sudden_change_costs_one_plan():
    at = SETTLED_S + 0.9 * INTERVAL_S
    rehearsal = rehearse(5, {at: turn_chains})
    before, after = verdict_on(rehearsal, 0, at - 1e-3), verdict_on(rehearsal, at, 5)
    assert not before.broken and before.outside < 0.003 * before.balls
    assert sum(event.get("gain_db", 0) for event in rehearsal.events if event.get("kept")) > 1
    assert len(after.broken) <= 1 and all(end < at + 1.5 * INTERVAL_S for _, end in after.broken)
    assert rehearsal.monitor.counts["misses"] == len(after.broken)
    assert verdict_on(rehearsal, at + 0.5, 5).uptime > 0.3


def test_parties_come_and_go_and_the_radar_stays_lit():
    keys = QUICK + "[service]\nmin_wardens = 0\n"
    changes = {2.01: with_people(2, 1), 3.01: with_people(2, 0), 4.01: with_people(3, 1)}
    rehearsal = rehearse(6, changes, keys=keys)
    covert = [plan for _, plan in rehearsal.plans if plan["covert"]]
    assert {(plan["w"].shape[1], plan["u"].shape[1]) for plan in covert} >= {(2, 1), (2, 0), (3, 1)}
    assert all(plan["R0"].any() for plan in covert)
    assert not rehearsal.monitor.rejections


def test_wardens_with_a_receiver_that_stands_in():
    verdict = verdict_on(rehearse(SETTLED_S, pilots=replace(BAND, wardens="stand-ins")), 0, SETTLED_S)
    assert verdict.uptime > 0.1 and not verdict.broken


def test_fast_walkers_get_holds_and_no_false_promise():
    rehearsal = rehearse(2, pilots=Pilots(30e3, 1), world=STREET.walking(1.0))
    assert not rehearsal.airings
    assert rehearsal.monitor.holds["moving"]
