"""The client on real sockets. The examples' tests cover its keys and soundings."""

import time

import numpy as np
import pytest
import zmq
from waiting import wait_for

from isaccd import InputError, RadioClient, RunError
from isaccd.sdr.wire import pack, unpack
from isaccd.simulation.scenarios.demo.configs import free_endpoints


def test_it_follows_the_newest_plan_keeps_the_last_R0_and_ignores_junk():
    csi, plans = free_endpoints()
    with zmq.Context() as context, context.socket(zmq.XPUB) as daemon, RadioClient(csi, plans) as client:
        daemon.bind(plans)
        assert daemon.poll(20_000)
        covert = {"v": 1, "type": "plan", "covert": True, "valid_for_s": 60.0, "w": np.ones((1, 2))}
        covert["csi_seq"] = client.begin_measurement().seq
        daemon.send(pack(covert | {"seq": 1, "R0": np.eye(2)}))
        assert client.poll(20) and client.permit(time.monotonic())
        daemon.send(pack(covert | {"seq": 2, "R0": 4 * np.eye(2)}))
        daemon.send(pack({"v": 1, "type": "plan", "seq": 3, "covert": False, "reason": "a test"}))
        for junk in (b"\xc1", pack({"w": {"dtype": "O"}}), pack({"v": 2, "type": "plan", "seq": 4})):
            daemon.send(junk)
        daemon.send(pack({"v": np.ones(2), "type": np.ones(2), "seq": 5}))
        wait_for(lambda: client.poll(0.05) and client.plan["seq"] == 3)
        assert not client.permit(time.monotonic()) and client.why_off == "a test"
        assert np.abs(client.precoding.mask_root[0]).sum() == pytest.approx(4)


def test_a_lease_does_not_outlast_a_sleep_of_the_radios_host(monkeypatch):
    def follow_a_plan(seq, stamp):
        plan = {"v": 1, "type": "plan", "covert": True, "valid_for_s": 60.0, "R0": np.eye(2)}
        client.follow(plan | {"seq": seq, "csi_seq": stamp.seq})

    with RadioClient(*free_endpoints()) as client:
        before = client.begin_measurement()
        follow_a_plan(1, before)
        assert client.permit(time.monotonic())
        awake = time.time
        monkeypatch.setattr(time, "time", lambda: awake() + 3600)  # only the wall clock has run on
        assert not client.permit(time.monotonic()) and "slept" in client.why_off
        follow_a_plan(2, before)  # it has waited in the socket
        assert not client.permit(time.monotonic())
        follow_a_plan(3, client.begin_measurement())
        assert client.permit(time.monotonic())


def test_what_cannot_be_opened_is_named(tmp_path):
    csi, plans = free_endpoints()
    with pytest.raises(InputError, match="plans = '5556'"):
        RadioClient(csi, "5556")
    with pytest.raises(InputError, match=r"daemon\.key"):
        RadioClient(csi, plans, keys=tmp_path)
    with RadioClient(csi, plans), pytest.raises(RunError, match="in use"):
        RadioClient(csi, plans)


def test_arrays_and_numpy_numbers_survive_the_wire():
    fields = unpack(pack({"a": np.arange(6).reshape(2, 3).T * 1j, "n": np.float32(0.5), "l": [np.int64(1)]}))
    assert fields["a"].tolist() == [[0, 3j], [1j, 4j], [2j, 5j]] and (fields["n"], fields["l"]) == (0.5, [1])


@pytest.mark.parametrize(("rate_hz", "least", "most"), [(20, 0.75, 1.25), (500, 1, 1)])
def test_measurements_are_due_at_varying_times_unless_they_are_too_fast_to_alias(
    monkeypatch, rate_hz, least, most
):
    with RadioClient(*free_endpoints()) as client:
        times = []
        for tick in range(20_000):
            monkeypatch.setattr(time, "monotonic", lambda tick=tick: (tick + 0.5) / (100 * rate_hz))
            times += [tick / 100] * client.measurement_due(rate_hz)
        intervals = np.diff(times)
        assert intervals.mean() == pytest.approx(1, abs=0.06)
        assert (intervals.min(), intervals.max()) == pytest.approx((least, most), abs=0.06)
        client.follower.plan = {"pattern_id": 7}
        assert client.measurement_due(rate_hz) and not client.measurement_due(rate_hz)
