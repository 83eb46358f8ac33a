"""Plans that nobody hears, and socket files that vanish."""

import shutil
import socket
from itertools import count

import msgpack
import pytest
import zmq
from radio_peer import Peer, ack, collect, estimate

from isaccd.drivers.radio.audience import Audience
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry


def until_unheard(link, words, meanwhile=lambda: None):
    collect(link, lambda inbox: words in inbox.unheard, meanwhile=meanwhile)
    assert link.sockets()[1].state != "connected"


def until_heard(link, meanwhile=lambda: None):
    collect(link, lambda inbox: not inbox.unheard and not link.sockets()[1].detail, meanwhile=meanwhile)


def in_folder(folder):
    return {"csi": f"ipc://{folder}/csi", "plans": f"ipc://{folder}/plans", "csi_bind": True}


@pytest.mark.parametrize("plans_bind", [False, True])
@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_radio_that_is_gone_or_takes_only_a_topic_does_not_hear(
    connect, closed_later, tmp_path, transport, plans_bind
):
    link, peer = connect(plans_bind=plans_bind, **(in_folder(tmp_path) if transport == "ipc" else {}))
    peer.hear(link, {"seq": 1})
    until_heard(link)
    peer.plans.subscribe(b"plans")
    peer.plans.unsubscribe(b"")
    until_unheard(link, "has not subscribed")
    peer.plans.subscribe(b"")
    until_heard(link)
    peer.close()
    collect(link, lambda inbox: inbox.unheard and link.sockets()[1].state in ("listening", "connecting"))
    peer = closed_later(Peer(peer.settings))
    until_heard(link, lambda: peer.plans.poll(0))


@pytest.mark.parametrize("name", ["plans", "csi"])
def test_a_removed_file_is_bound_again_and_the_radio_that_is_there_stays(
    connect, closed_later, tmp_path, name
):
    link, peer = connect(**in_folder(tmp_path))
    until_heard(link)
    events = peer.plans.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    (tmp_path / name).unlink()
    (warning,) = collect(link, lambda inbox: inbox.warnings).warnings
    assert f"{tmp_path / name} was removed" in warning and "bound again" in warning
    assert peer.hear(link, {"seq": 1}) and not events.poll(0)
    peer.plans.disable_monitor()
    peer.close()
    peer = closed_later(Peer(peer.settings))
    peer.deliver(link)
    assert peer.deliver(link, estimate(5)).measurement.seq == 5
    assert msgpack.unpackb(peer.hear(link, {"seq": 2}))["seq"] == 2


@pytest.mark.parametrize("obstacle", ["no folder", "another listener"])
def test_a_file_that_cannot_be_bound_again_is_named_until_it_can(closed_later, tmp_path, obstacle):
    (folder := tmp_path / "run").mkdir()
    settings = LinkSettings(**in_folder(folder))
    link = closed_later(RadioLink(settings, EstimateFormat(Geometry())))
    shutil.rmtree(folder)
    with socket.socket(socket.AF_UNIX) as other:
        if obstacle == "another listener":
            folder.mkdir()
            other.bind(f"{folder}/plans")
            other.listen()
        until_unheard(link, "No such file" if obstacle == "no folder" else "the address is in use")
    folder.mkdir(exist_ok=True)
    peer = closed_later(Peer(settings))
    until_heard(link, lambda: peer.plans.poll(0))


@pytest.mark.parametrize("plans_bind", [False, True])
def test_a_radio_that_stops_acknowledging_is_unheard_until_it_is_back(connect, monkeypatch, plans_bind):
    monkeypatch.setattr("isaccd.drivers.radio.audience._PATIENCE_S", 0.1)
    link, peer = connect(plans_bind=plans_bind)
    seqs = count(1)

    def serve():
        link.publish({"seq": (seq := next(seqs)), "covert": True})
        peer.plans.poll(0)
        return seq

    until_heard(link, lambda: peer.plans.poll(0))
    peer.deliver(link, ack(serve()))
    until_unheard(link, "used to acknowledge", lambda: (serve(), peer.csi.send(ack(1))))  # a replayed one
    peer.deliver(link, ack(serve()))
    until_heard(link, lambda: peer.plans.poll(0))


def audience_after(*acknowledged):
    """It has published a hold and three covert plans, all at the time 0."""
    audience = Audience()
    audience.subscription(b"\x01")
    for seq in range(4):
        audience.published({"seq": seq, "covert": seq > 0}, b"plan", 0.0)
        if seq in acknowledged:
            audience.acknowledged(seq)
    return audience


def test_only_a_radio_that_has_acknowledged_covert_plans_is_expected_to():
    assert not audience_after().problem(100.0)
    assert not audience_after(0).problem(100.0)
    assert not audience_after(1, 2, 3).problem(100.0)
    audience = audience_after(1, 2)
    assert not audience.problem(1.0) and audience.problem(100.0)
    assert [audience.newly_silent(100.0) for _ in range(2)] == [True, False]
    audience.radio_replaced()
    assert not audience.problem(100.0)
