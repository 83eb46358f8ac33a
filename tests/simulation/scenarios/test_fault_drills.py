"""The short form of benchmarks/faults.py. The limits on time are left to the benchmark."""

import signal
import time
from collections import Counter
from random import Random

import numpy as np
import pytest

from isaccd.simulation.scenarios.drills import campaign
from isaccd.simulation.scenarios.drills.show import holds_to_show, show_faults
from isaccd.simulation.scenarios.drills.stand import SearchClock, Stand


def test_the_daemon_comes_through_every_fault(capsys):
    status = show_faults()
    shown = capsys.readouterr().out
    assert status == 0, shown
    assert all(f"{fault}, while" in shown for fault in campaign.FAULTS)
    holds = [line.strip() for line in shown.splitlines() if line.strip().startswith("hold: ")]
    for cause in ("layer", "operator", "starting", "stopping"):
        assert any(hold.startswith(f"hold: {cause}: ") for hold in holds), (cause, shown)
    assert any("was unplugged" in hold for hold in holds)


def test_many_holds_of_one_cause_do_not_hide_another():
    stale = [f"stale: {age} ms old" for age in (260, 270, 280, 290)]
    assert holds_to_show([*stale, "handover: a trial", "stopping: told to"]) == [
        *stale[:2],
        "stopping: told to",
    ]


def test_a_schedule_is_seeded_and_reaches_every_fault_at_every_moment():
    drills = campaign.schedule(3, 1000)
    assert drills == campaign.schedule(3, 1000) != campaign.schedule(4, 1000)
    counts = Counter(drills)
    assert all(
        counts[name, moment, ""] >= 3 for name, fault in campaign.FAULTS.items() for moment in fault.moments
    )


def test_pairs_never_want_the_same_thing_and_bring_in_every_fault_that_can_follow():
    pairs = campaign.paired(campaign.schedule(3, 500), 3)
    assert {pair.second for pair in pairs} == {
        name for name, fault in campaign.FAULTS.items() if fault.follows
    }
    for first, _, second in pairs:
        assert not set(campaign.FAULTS[first].uses) & set(campaign.FAULTS[second].uses)


def test_a_search_that_waits_for_a_core_uses_up_no_patience(monkeypatch):
    now, waits_s = [100.0], {7: 3.0}
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    clock = SearchClock(waits_s.copy)
    now[0], waits_s[7] = 120.0, 22.0
    assert clock.elapsed_s() == 1
    now[0] = 125.0
    waits_s.clear()  # the worker has ended
    assert clock.elapsed_s() == 6


@pytest.fixture(scope="module")
def stand():
    with Stand() as stand:
        yield stand


def verdict(stand, monkeypatch, misdeed):
    stand.await_service()
    monkeypatch.setitem(campaign.FAULTS, "misdeed", campaign.Fault(misdeed))
    return campaign.drill(stand, "misdeed", "serving", Random(0))


def test_two_faults_at_once(stand):
    stand.await_service()
    outcome = campaign.drill(stand, "daemon killed", "latching", Random(0), second="isaccd hold")
    assert outcome.failures == []
    assert any(reason.startswith("operator") for reason in outcome.findings.holds)


def test_measured_channels_come_through_faults_and_are_held_to_their_latch():
    drills = [
        campaign.Drill("pattern overwritten", "serving", "wall clock steps"),
        campaign.Drill("daemon killed", "latching", "radio restarts"),
        campaign.Drill("radio misses the hold", "muting", "isaccd hold"),
        campaign.Drill("waiting daemon takes over", "serving"),
    ]
    with Stand("measured") as stand:
        stand.await_service()
        outcomes = [
            campaign.drill(stand, fault, moment, Random(0), second) for fault, moment, second in drills
        ]
        assert [outcome.failures for outcome in outcomes] == [[]] * len(drills)
        assert sum(outcome.findings.plans for outcome in outcomes) >= len(drills)
        stand.wait("an audit", lambda: stand.inspector._audit_recording() or stand.inspector.audited)
        assert stand.inspector.audited

        def on_plan(plan, received_at):
            if plan["covert"]:
                stand.inspector._check_plan(plan | {"seq": 1, "pattern_id": 1}, received_at)
                stand.radio.on_plan.remove(on_plan)

        stand.radio.on_plan.append(on_plan)
        stand.wait("the plan", lambda: on_plan not in stand.radio.on_plan)
        assert any("plan 1 fails" in one for one in stand.inspector.findings().uncertified)


def test_a_latch_under_live_streams_would_be_found(stand, monkeypatch):
    def latch_at_once(stand, *_):
        board = stand.boards[0]

        def on_plan(plan, _received_at):  # on the radio's thread, so that the streams cannot stop first
            if stand.radio.covert_on():
                stand.radio.on_plan.remove(on_plan)
                codes = board.codes
                board._latch(codes ^ 1)
                board._latch(codes)

        stand.radio.on_plan.append(on_plan)
        stand.wait("the latch", lambda: on_plan not in stand.radio.on_plan)

    failures = verdict(stand, monkeypatch, latch_at_once).failures
    assert "latch of layer 1 under live covert streams" in failures
    assert any("another pattern" in failure for failure in failures)


def test_an_uncertified_plan_would_be_found(stand, monkeypatch):
    def unmask(stand, *_):
        def on_plan(plan, received_at):
            if plan["covert"]:
                stand.radio.on_plan.remove(on_plan)
                stand.inspector._check_plan(
                    plan | {"seq": 1, "w": np.roll(plan["w"], 1, axis=1)}, received_at
                )

        stand.radio.on_plan.append(on_plan)
        stand.wait("the plan", lambda: on_plan not in stand.radio.on_plan)

    assert any("plan 1 fails the certificate" in one for one in verdict(stand, monkeypatch, unmask).failures)


def test_a_crash_would_be_found(stand, monkeypatch):
    outcome = verdict(stand, monkeypatch, lambda stand, *_: stand.daemon.signal(signal.SIGKILL))
    stand.start_daemon()
    assert outcome.failures == ["the daemon ended with status -9"]
