"""The real daemon, with a radio on real sockets that misnames its measurements or does not hear its plans."""

from collections import deque

import pytest
from measured_scene import true_stack
from waiting import wait_for

from isaccd.daemon.reporting.metrics import families
from isaccd.daemon.service.control_socket import request
from isaccd.simulation.scenarios.demo.bench import Bench

pytestmark = pytest.mark.usefixtures("forked_benches")
SETTINGS = {
    "radio": {"estimates": "measured", "bandwidth_hz": 2e6, "channel_convention": "physical"},
    "control": {"lease_ms": 500, "budget_ms": 15},
}


@pytest.fixture
def bench():
    with Bench(SETTINGS, true_stack=true_stack(), seed=1, speed_m_s=0, rate_hz=50, rows=2) as bench:
        yield bench


def status(bench):
    return request(bench.config_path, {"command": "status"}, timeout_s=20)


def warnings(bench, words):
    return [event for event in bench.daemon.events("radio") if words in event["detail"]]


@pytest.mark.parametrize(("stamp", "under_way"), [("true", 4), ("none", 1), ("when sending", 1)])
def test_no_plan_rests_on_a_measurement_that_took_its_pattern_id_when_it_was_sent(bench, stamp, under_way):
    queue, measured_under, plans = deque(maxlen=under_way + 1), {}, {}

    def send_late(fields):
        queue.append((dict(fields), bench.latched().states))
        old, measured_under[fields["seq"]] = queue[0]
        time = {"true": old["time"], "none": None, "when sending": fields["time"]}[stamp]
        fields |= old | {"seq": fields["seq"], "pattern_id": fields["pattern_id"], "time": time}

    def keep(plan, _received_at):
        if plan["covert"]:
            plans[plan["seq"]] = plan

    bench.radio.on_estimate.append(send_late)
    bench.radio.on_plan.append(keep)
    bench.start_daemon()
    bench.wait_until(lambda: plans and status(bench)["handovers"] > 4, 120)
    assert all((plan["states"] == measured_under[plan["csi_seq"]]).all() for plan in list(plans.values()))
    if stamp == "true":
        line = bench.wait_until(lambda: bench.daemon.events("rejected", cause="before_latch"))[0]
        assert "Copy pattern_id when the pilots begin" in line["detail"]
    assert len(warnings(bench, "have no time")) == (stamp == "none")


def test_an_honest_radio_whose_clock_lags_is_served_and_not_blamed(bench):
    bench.radio.clock_offset_s = -0.008
    bench.start_daemon()
    found = bench.wait_until(lambda: (found := status(bench))["covert"] and found["trials"] and found, 120)
    assert "before_latch" not in found["rejected"]


def test_the_pattern_id_of_an_earlier_daemon_gives_a_hold_and_one_warning(bench):
    bench.start_daemon()
    old_id = bench.wait_until(lambda: (bench.radio.plan or {}).get("pattern_id"))
    bench.radio.on_estimate.append(lambda fields: fields.update(pattern_id=old_id))
    bench.start_daemon()
    assert len(bench.wait_until(lambda: warnings(bench, "ignored for their pattern_id"))) == 1
    found = status(bench)
    assert (found["cause"], found["estimates"]) == ("measuring", 0)
    bench.radio.on_estimate.clear()
    bench.wait_until(lambda: status(bench)["estimates"])


def test_a_radio_that_restarts_after_the_file_for_plans_was_removed_gets_plans(tmp_path):
    (folder := tmp_path / "run").mkdir()
    settings = {"radio": {"plans": f"ipc://{folder}/plans"}, "control": {"lease_ms": 1000}}
    with Bench(settings, speed_m_s=0) as bench:
        bench.start_daemon()
        bench.wait_until(bench.radio.covert_on, 60)
        folder.rename(tmp_path / "gone")
        bench.radio.restart()
        found = bench.wait_until(lambda: "was removed" in (found := status(bench))["reason"] and found)
        assert (found["covert"], found["cause"]) == (False, "unheard")
        samples = {(s.name, *s.labels.values()): s.value for each in families(found) for s in each.samples}
        assert samples["isaccd_hold", "unheard"] == 1
        assert samples["isaccd_covert",] == samples["isaccd_radio_up", "plans"] == 0
        wait_for(lambda: bench.daemon.events("state", cause="unheard"))

        folder.mkdir()
        bench.wait_until(lambda: bench.radio.covert_on() and status(bench)["covert"])
        wait_for(lambda: warnings(bench, "it is bound again"))
