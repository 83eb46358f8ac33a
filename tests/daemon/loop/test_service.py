"""The daemon end to end, as a radio sees it."""

import signal
from itertools import pairwise

import numpy as np
import pytest
from radio_peer import SCENE, array, estimate
from waiting import wait_for

from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board import SimulatedBoard
from isaccd.model import Beams, Geometry, Service, certify, ideal_stack
from isaccd.model.scenes import random_scene

STACK = ideal_stack(Geometry())
ON_A_WARDEN = {"h": array([SCENE.h[0], SCENE.a[1]])}


@pytest.fixture
def boards():
    made = [SimulatedBoard(LayerSpec(layer)) for layer in (1, 2, 3)]
    yield made
    for board in made:
        board.close()


def layers_of(boards):
    return [{"driver": "native", "port": board.port} for board in boards]


def test_plans_are_certified_for_what_the_boards_latched(make_daemon, boards):
    daemon = make_daemon(layers=layers_of(boards), uncertainty={"drift_per_s": 0.01, "model_error": 0.002})
    radio = daemon.start().radio
    plan = radio.next_plan()
    latched = STACK.pattern([board.codes for board in boards])
    np.testing.assert_array_equal(plan["states"], latched.states)
    widened = SCENE.widened(0.01 * 0.5, 0.002, 0.002)
    certificate = certify(widened, latched, Beams(plan["w"], plan["R0"], plan["u"]), Service())
    assert certificate.passed
    for name, values in plan["certificate"].items():
        np.testing.assert_allclose(values, getattr(certificate, name), rtol=1e-9)
    assert 0 < plan["valid_for_s"] <= 0.5
    assert not radio.plans[0]["covert"]
    assert "w" not in radio.plans[0]
    line = wait_for(lambda: daemon.events("plan", covert=True))[0]
    assert {"seq", "csi_seq", "sensing_sinr_db", "rate", "solve_ms", "timestamp", "level"} <= set(line)
    assert len(line["dep_margin"]) == 2
    assert min(line["dep_margin"]) >= 0
    warnings = " ".join(line["detail"] for line in daemon.events("config_warning"))
    assert "channel_convention" in warnings
    assert "ideal model" in warnings
    assert "drift_per_s = 0.01" in warnings and "needs about 22" in warnings

    boards[1].reboot(0.05)
    assert "layer 2" in radio.next_hold("layer")["reason"]
    assert wait_for(lambda: daemon.events("layer_lost", layer=2))[0]["traffic"]
    np.testing.assert_array_equal(radio.next_plan()["states"], [board.codes for board in boards])

    assert daemon.stop() == 0
    wait_for(lambda: radio.plans[-1]["reason"].startswith("stopping"))
    assert not daemon.events("crashed")


def test_each_cause_gives_a_hold_that_keeps_the_noise_and_ends_by_itself(make_daemon):
    daemon = make_daemon(control={"sensing_only_after_s": 1000}).start()
    radio = daemon.radio
    for fields, cause in [
        (None, "stale"),
        ({"a": array(np.zeros((0, 25)))}, "wardens"),
        (ON_A_WARDEN, "inf"),
    ]:
        radio.next_plan()
        radio.fields = fields
        hold = radio.next_hold(cause)
        last = next(plan for plan in reversed(radio.plans) if plan["covert"])
        assert not hold["covert"]
        assert not hold["w"].any()
        np.testing.assert_array_equal(hold["R0"], last["R0"])
        if cause == "inf":
            assert "user 2" in hold["reason"] or "warden 2" in hold["reason"]
            assert wait_for(lambda: daemon.events("transmit_sdp"), 90)[0]["outcome"] == "none"
            causes = [line.get("cause") for line in daemon.events("state")]
            assert "infeasible" in causes  # and once only, unless a busy machine put another hold between
            assert ("infeasible", "infeasible") not in pairwise(causes)
            daemon.configure(control={"sensing_only_after_s": 0})
            daemon.ask("reload")
            radio.next_plan(lambda plan: not np.array_equal(plan["R0"], hold["R0"]))  # noqa: B023
        radio.fields = {}
    radio.fields = {"h": array(np.zeros((0, 25)))}
    no_users = radio.next_plan(lambda plan: plan["covert"] and len(plan["w"]) == 0)
    assert no_users["certificate"]["dep"] == [1, 1]


def test_bad_messages_are_counted_and_change_nothing(make_daemon):
    daemon = make_daemon(control={"lease_ms": 60_000}).start()
    radio = daemon.radio
    radio.next_plan()
    radio.fields = None
    plan = radio.next_plan(lambda plan: plan["covert"] and plan["csi_seq"] == radio.seq)
    radio.extra += [b"\xc1"] * 50
    wait_for(lambda: daemon.ask()["rejected"].get("malformed") == 50)
    for bad in ({"h": array(SCENE.h * np.nan)}, {"h": array(SCENE.h.T)}, {"time": 1.0}, {"time": 1e11}):
        count = sum(daemon.ask()["rejected"].values())
        radio.extra.append(estimate(10**6, **bad))
        wait_for(lambda: sum(daemon.ask()["rejected"].values()) == count + 1)  # noqa: B023
    assert daemon.ask()["rejected"] == {"malformed": 50, "invalid": 2, "stale": 1, "future": 1}
    repeat = radio.next_plan(lambda _: True)
    assert repeat["seq"] == plan["seq"]
    assert repeat["valid_for_s"] < plan["valid_for_s"]
    daemon.stop()
    lines = daemon.events("rejected", cause="malformed")
    assert len(lines) < 10
    assert sum(line["count"] for line in lines) == 50


def test_with_no_acknowledgement_the_layers_wait_for_the_lease(make_daemon, boards):
    daemon = make_daemon(
        layers=layers_of(boards), control={"min_gain_db": 1, "lease_ms": 600, "handover_interval_s": 0}
    )
    radio = daemon.radio
    radio.acknowledge = False
    daemon.start()
    first = radio.next_plan()
    moved = random_scene(Geometry(), seed=8)
    radio.fields = {"h": array(moved.h), "a": array(moved.a)}
    radio.next_plan(lambda plan: plan["covert"] and not np.array_equal(plan["states"], first["states"]))
    daemon.process.send_signal(signal.SIGINT)
    assert daemon.process.wait(20) == 0
    changes = [change.at for board in boards for change in board.history if change.cause == "latch"]
    assert len(changes) >= 6
    for plan in filter(lambda plan: plan["covert"], radio.plans):
        # All on the monotonic clock, as a radio counts. A step of the wall clock would shift `time`.
        ends_at = radio.measured_at[plan["csi_seq"]] + plan["lease_s"]
        assert not any(plan["received_at"] <= at <= ends_at for at in changes)


def test_with_no_target_the_radar_stays_lit_so_that_it_can_find_one(make_daemon):
    daemon = make_daemon()
    daemon.radio.fields = {"a": array(np.zeros((0, 25)))}
    hold = daemon.start().radio.next_plan(lambda plan: plan["reason"].startswith("wardens") and "R0" in plan)
    assert np.linalg.eigvalsh(hold["R0"]) == pytest.approx(Service().max_power_w / 6)


def test_a_lower_power_limit_reaches_the_noise_of_any_hold(make_daemon):
    daemon = make_daemon().start()
    radio = daemon.radio
    radio.next_plan()
    daemon.ask("hold")
    for power_dbm, fields in ((20, {}), (10, None)):
        radio.fields = fields
        assert radio.next_hold("operator")["R0"].trace().real > 10 ** (power_dbm / 10 - 3) * 2
        daemon.configure(radio={"max_power_dbm": power_dbm})
        daemon.ask("reload")
        seq = daemon.ask()["seq"]
        hold = radio.next_plan(lambda plan: plan["seq"] >= seq)  # noqa: B023
        assert hold["R0"].trace().real == pytest.approx(10 ** (power_dbm / 10 - 3), rel=0.01)


def test_the_pause_between_handovers_never_delays_service(make_daemon):
    control = {"handover_interval_s": 3600, "sensing_only_after_s": 0, "min_gain_db": 0.01}
    daemon = make_daemon(control=control).start()
    radio = daemon.radio
    states = radio.next_plan()["states"]
    # The latched pattern sends nothing towards this user, and other patterns do.
    unlit = np.linalg.svd(STACK.pattern(states).G)[0][:, -1] * np.linalg.norm(SCENE.h[0])
    radio.fields = {"h": array([unlit])}
    radio.next_hold("infeasible")
    radio.next_plan()
    assert [line["why"] for line in daemon.events("handover")] == ["first pattern", "restores covert service"]


def test_a_paper_method_improves_the_pattern_while_the_fast_path_serves(make_daemon):
    daemon = make_daemon(
        surface={"atoms": [3, 3], "layers": 1},
        control={"method": "paper-lc", "min_gain_db": 0.5, "handover_interval_s": 0},
    )
    scene = random_scene(Geometry(atoms=(3, 3)), seed=1, users=1, targets=1)
    radio = daemon.radio
    radio.fields = {"h": array(scene.h), "a": array(scene.a)}
    daemon.start()
    first = radio.next_plan()
    better = radio.next_plan(lambda plan: plan["covert"] and (plan["states"] != first["states"]).any())
    assert better["certificate"]["sensing_sinr_db"][0] > first["certificate"]["sensing_sinr_db"][0]
    assert better["csi_seq"] > first["csi_seq"]


def test_observing_opens_no_port_and_sends_no_covert_plan(make_daemon, boards):
    steps = []
    for board in boards:
        board.on_step = steps.append
    daemon = make_daemon(layers=layers_of(boards)).start("--observe-only")
    line = wait_for(lambda: daemon.events("plan", feasible=True))[0]
    assert not line["covert"]
    assert len(line["dep_margin"]) == 2
    daemon.radio.next_hold("observing")
    assert not any(plan["covert"] or "w" in plan for plan in daemon.radio.plans)
    assert not steps


FAILS_ON_TWO_USERS = """
from isaccd.daemon import cli
from isaccd.daemon.loop import planner
serve = planner.AdditivePlanner.serve
planner.AdditivePlanner.serve = lambda self, e, *rest: serve(self, e, *rest) if e.users != 2 else 1 / 0
cli.main()
"""


def test_a_solver_that_fails_gives_a_hold_and_the_next_estimate_is_served(make_daemon):
    daemon = make_daemon().start(launcher=("-c", FAILS_ON_TWO_USERS))
    daemon.radio.next_plan()
    daemon.radio.fields = {"h": array(SCENE.h[:2])}
    assert "R0" in daemon.radio.next_hold("infeasible: the solver failed")
    daemon.radio.fields = {}
    daemon.radio.next_plan()
    assert daemon.ask()["rejected"]["unsolvable"] > 0
