import os
import select
import socket
import time

import msgpack
import numpy as np
import pytest
import zmq
from radio_peer import SCENE, Peer, ack, array, collect, estimate

from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry, InputError, RunError
from isaccd.simulation.scenarios.demo.configs import free_endpoints

FORMAT = EstimateFormat(Geometry())


def causes(inbox):
    return [rejection.cause for rejection in inbox.rejections]


@pytest.mark.parametrize("csi_socket", ["sub", "pull"])
@pytest.mark.parametrize("bind", [False, True])
@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_every_wiring_carries_both_directions(connect, tmp_path, csi_socket, bind, transport):
    paths = {"csi": f"ipc://{tmp_path}/c", "plans": f"ipc://{tmp_path}/p"} if transport == "ipc" else {}
    link, peer = connect(csi_socket=csi_socket, csi_bind=bind, plans_bind=not bind, **paths)
    measurement = peer.deliver(link, estimate(7)).measurement
    assert measurement.seq == 7
    assert np.array_equal(measurement.estimate.h, SCENE.h)
    plan = msgpack.unpackb(peer.hear(link, {"type": "plan", "w": SCENE.h}))
    assert plan == {"v": 1, "type": "plan", "w": array(SCENE.h)}


def test_a_backlog_gives_its_newest_valid_estimate_and_every_ack(connect):
    link, peer = connect()
    backlog = [message for seq in range(300) for message in ([b"topic", estimate(seq)], ack(seq))]
    inbox = peer.deliver(link, *backlog, estimate(300, h=array(SCENE.h * np.nan)))
    assert inbox.measurement.seq == 299
    assert inbox.acks == list(range(300))
    assert inbox.superseded > 0
    assert [each.detail for each in inbox.rejections] == ["estimate 300: h has non-finite values"]


@pytest.mark.parametrize(
    ("message", "cause", "words"),
    [
        (b"", "malformed", "not msgpack"),
        (b"\x80\x04\x95", "malformed", "pickle"),
        (b"\x09\x07\x02", "malformed", "gnuradio"),
        (msgpack.packb([1]), "malformed", "map"),
        (estimate(v=2), "version", "v is 2"),
        (estimate(v=array([1, 1])), "version", "expected 1"),
        (estimate(type="\x1b[2J"), "type", r"\x1b"),
        (estimate(seq="one"), "malformed", "seq is 'one'"),
        (estimate(time=float("nan")), "malformed", "time is nan"),
        (estimate(time=12.5), "stale", "lease_ms"),
        (estimate(time=time.time() * 1e3), "future", "Unix seconds"),
        (estimate(h=None), "invalid", "h is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_named_and_the_next_is_served(connect, message, cause, words):
    link, peer = connect()
    inbox = peer.deliver(link, message)
    assert (inbox.measurement, causes(inbox)) == (None, [cause])
    assert words in inbox.rejections[0].detail
    assert peer.deliver(link, estimate(2)).measurement.seq == 2


def test_a_number_may_be_a_float_or_an_array_of_one(connect):
    link, peer = connect()
    message = estimate(v=1.0, seq=array([[8]], "<f8"), time=array([time.time()], "<f8"))
    assert peer.deliver(link, message).measurement.seq == 8


def test_an_estimates_age_counts_from_its_time(connect):
    link, peer = connect()
    now = time.monotonic()
    measurement = peer.deliver(link, estimate(time=time.time() - 3)).measurement
    assert measurement.measured_at == pytest.approx(now - 3, abs=0.5)


def test_a_clock_slightly_ahead_is_accepted_and_stretches_no_lease(connect):
    link, peer = connect(clock_tolerance_ms=5000)
    measurement = peer.deliver(link, estimate(time=time.time() + 4)).measurement
    assert measurement.measured_at <= measurement.arrived_at <= time.monotonic()
    assert peer.deliver(link, estimate(2, time=time.time())).measurement.seq == 2


def test_order_follows_the_time_and_not_the_seq(connect):
    link, peer = connect()
    now = time.time() - 5
    assert peer.deliver(link, estimate(50, time=now), estimate(51, time=now - 1)).measurement.seq == 50
    assert causes(peer.deliver(link, estimate(52, time=now - 1))) == ["out_of_order"]
    assert peer.deliver(link, estimate(53, time=now - 0.002)).measurement.seq == 53  # only jitter
    assert peer.deliver(link, estimate(0, time=now + 1)).measurement.seq == 0  # a restart


def test_time_in_our_queue_counts_against_an_estimate_without_a_time(connect):
    link, peer = connect()
    peer.csi.send(estimate())
    assert link._csi.socket.poll(20_000)
    time.sleep(0.06)
    inbox = collect(link, lambda inbox: inbox.rejections, max_age_s=0.05)
    assert (inbox.measurement, causes(inbox)) == (None, ["stale"])


def test_discard_drops_the_backlog_that_waits_in_the_sender_too(connect):
    link, peer = connect()
    for seq in range(5000):
        peer.csi.send(estimate(seq))
    assert link._csi.socket.poll(20_000)
    assert link.discard() > 0
    assert peer.deliver(link).measurement is None
    assert peer.deliver(link, estimate(9)).measurement.seq == 9


def test_after_discard_a_bound_socket_trusts_only_estimates_with_a_time(connect, monkeypatch):
    monkeypatch.setattr("isaccd.drivers.radio.link._FLUSH_S", 60)
    link, peer = connect(csi_bind=True, csi_socket="pull")
    link.discard()
    assert peer.deliver(link, estimate(1, time=time.time()), estimate(2)).measurement.seq == 1


def test_an_oversized_frame_is_reported_and_leaves_the_link_hearing(connect):
    link, peer = connect(max_message_mb=0.1)
    assert causes(peer.deliver(link, bytes(200_000))) == ["too_large"]
    assert peer.deliver(link, estimate(2)).measurement.seq == 2


def test_a_restarted_radio_is_heard_without_complaint(connect, closed_later):
    link, peer = connect()
    peer.close()
    peer = closed_later(Peer(peer.settings))
    assert causes(peer.deliver(link)) == []
    assert peer.deliver(link, estimate(0)).measurement.seq == 0


def test_the_wake_descriptor_ends_a_wait(connect):
    link, _ = connect()
    link.drain(1)
    reader, writer = os.pipe()
    os.write(writer, b"x")
    assert link.wait(100, reader)
    os.close(reader), os.close(writer)


def test_the_last_message_leaves_before_the_link_closes(connect):
    link, peer = connect()
    peer.hear(link, {"seq": 1})
    link.publish({"seq": 2})
    link.close()
    peer.plans.rcvtimeo = 20_000
    while (seq := msgpack.unpackb(peer.plans.recv())["seq"]) == 1:
        pass
    assert seq == 2


def test_closing_does_not_hang_on_a_radio_that_reads_nothing(connect):
    link, peer = connect(prepare=lambda each: each.set(zmq.RCVHWM, 1))
    peer.hear(link, {"seq": 1})
    for _ in range(2000):
        link.publish({"padding": bytes(50_000)})
    started = time.monotonic()
    link.close()
    assert time.monotonic() - started < 20


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_second_daemon_cannot_take_the_endpoint(connect, tmp_path, transport):
    link, peer = connect(**({"plans": f"ipc://{tmp_path}/p"} if transport == "ipc" else {}))
    with pytest.raises(RunError, match="another daemon"):
        RadioLink(peer.settings, FORMAT)
    assert msgpack.unpackb(peer.hear(link, {"seq": 1}))["seq"] == 1


def test_binding_deletes_no_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="no socket"):
        RadioLink(LinkSettings(csi=f"ipc://{tmp_path}/c", plans=f"ipc://{tmp_path}/notes"), FORMAT)
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_radio_that_dies_while_our_queue_is_full_does_not_abort_us(connect):
    link, peer = connect()
    for seq in range(500):
        peer.csi.send(estimate(seq))
    time.sleep(0.1)
    peer.close()
    time.sleep(1.1)  # long enough for heartbeats, with which libzmq would fail an assertion here
    assert link.drain(60).measurement is not None


def test_a_link_that_died_without_a_word_is_dialled_again(closed_later, monkeypatch):
    monkeypatch.setattr("isaccd.drivers.radio.sockets._SILENCE_S", 0.2)
    csi, plans = free_endpoints()
    peer = closed_later(Peer(LinkSettings(csi, plans)))
    tunnel = closed_later(socket.create_server(("127.0.0.1", 0)))
    link = closed_later(RadioLink(LinkSettings(f"tcp://127.0.0.1:{tunnel.getsockname()[1]}", plans), FORMAT))
    near = closed_later(tunnel.accept()[0])
    far = closed_later(socket.create_connection(("127.0.0.1", int(csi.rpartition(":")[2]))))

    def forward():
        peer.csi.send(estimate())
        for end in select.select([near, far], [], [], 0)[0]:
            (far if end is near else near).sendall(end.recv(65536))

    collect(link, lambda inbox: inbox.measurement, meanwhile=forward)
    assert not collect(link, lambda _: select.select([tunnel], [], [], 0)[0]).rejections


def test_a_radio_with_the_wrong_type_of_socket_is_named(closed_later):
    endpoints = free_endpoints()
    closed_later(Peer(LinkSettings(*endpoints, csi_socket="pull")))
    link = closed_later(RadioLink(LinkSettings(*endpoints), FORMAT))
    assert "needs a PUB socket" in collect(link, lambda inbox: inbox.rejections).rejections[0].detail


def test_the_largest_stated_estimate_is_served(connect, monkeypatch):
    monkeypatch.setattr("isaccd.drivers.radio.sockets._SILENCE_S", 60)  # 67 MB can be slow under load
    link, peer = connect(Geometry(layers=8, atoms=(32, 32), tx_antennas=32, rx_antennas=32))
    h, a, A = (
        array(np.ones(shape, np.complex64), "<c8") for shape in ((32, 1024), (8, 1024), (8, 1024, 1024))
    )
    served = peer.deliver(link, estimate(h=h, a=a, A=A)).measurement.estimate
    assert (served.users, served.wardens, served.A.shape) == (32, 8, (8, 1024, 1024))
