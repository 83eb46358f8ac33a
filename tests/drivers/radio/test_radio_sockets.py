"""Why a socket is down, and the ways in which ZeroMQ would leave it so."""

import errno
import os
import resource
import socket
import stat
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import msgpack
import pytest
from radio_peer import Peer, collect, estimate

from isaccd.drivers.radio import pmt_codec
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry, RunError
from isaccd.simulation.scenarios.demo.configs import free_endpoints

FORMAT = EstimateFormat(Geometry())
NOBODY = 65534


def states(link):
    return [each.state for each in link.sockets()]


def until_csi_says(link, words):
    collect(link, lambda _: words in link.sockets()[0].detail)


def test_both_sockets_follow_a_radio_that_comes_and_goes(closed_later):
    settings = LinkSettings(*free_endpoints())
    link = closed_later(RadioLink(settings, FORMAT))
    for _ in range(2):
        collect(link, lambda _: states(link) == ["connecting", "listening"])
        assert "nothing answers" in link.sockets()[0].detail
        assert "no radio has connected" in link.sockets()[1].detail
        peer = closed_later(Peer(settings))
        collect(link, lambda _: states(link) == ["connected", "connected"])
        peer.close()


def test_a_wrong_peer_is_no_connection(closed_later):
    endpoints = free_endpoints()
    closed_later(Peer(LinkSettings(*endpoints, csi_socket="pull")))
    until_csi_says(closed_later(RadioLink(LinkSettings(*endpoints), FORMAT)), "needs a PUB socket")


@pytest.mark.skipif(os.geteuid() != 0, reason="it takes two users")
def test_an_ipc_socket_that_is_absent_or_closed_to_us_is_named(closed_later):
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        settings = LinkSettings(f"ipc://{name}/csi", f"ipc://{name}/plans")
        link = closed_later(RadioLink(settings, FORMAT))
        until_csi_says(link, "no such socket")
        closed_later(socket.socket(socket.AF_UNIX)).bind(f"{name}/csi")
        Path(name, "csi").chmod(0o755)
        until_csi_says(link, "nothing listens")
        os.seteuid(NOBODY)
        try:
            detail = link.sockets()[0].detail
        finally:
            os.seteuid(0)
    assert "permission denied: the socket has mode 755" in detail


@pytest.mark.parametrize(("folder_mode", "shared"), [(0o770, True), (0o755, False), (0o1777, False)])
def test_a_bound_ipc_socket_is_open_to_a_group_that_owns_the_folder(
    closed_later, tmp_path, folder_mode, shared
):
    tmp_path.chmod(folder_mode)
    umask = os.umask(0o022)
    try:
        closed_later(RadioLink(LinkSettings(f"ipc://{tmp_path}/c", f"ipc://{tmp_path}/p"), FORMAT))
    finally:
        os.umask(umask)
    assert bool((tmp_path / "p").stat().st_mode & stat.S_IWGRP) == shared


@pytest.mark.skipif(os.geteuid() != 0, reason="it takes two users")
def test_the_manuals_ipc_set_up_admits_the_group_and_nobody_else(closed_later):
    def connect_as_nobody(group, path):
        os.setegid(group)
        os.seteuid(NOBODY)
        try:
            return closed_later(socket.socket(socket.AF_UNIX)).connect_ex(path)
        finally:
            os.seteuid(0)
            os.setegid(os.getgid())

    with tempfile.TemporaryDirectory() as name:
        os.chown(name, 0, NOBODY - 1)
        Path(name).chmod(0o2775)
        closed_later(
            RadioLink(LinkSettings(f"ipc://{name}/csi", f"ipc://{name}/plans", csi_bind=True), FORMAT)
        )
        for path in (f"{name}/csi", f"{name}/plans"):
            assert connect_as_nobody(NOBODY - 1, path) == 0
            assert connect_as_nobody(NOBODY, path) == errno.EACCES


def test_a_lookup_that_hangs_or_fails_stops_no_plan_and_is_named(closed_later, monkeypatch):
    csi, plans = free_endpoints()
    peer = closed_later(Peer(LinkSettings(csi, plans)))
    answered, lookups = threading.Event(), []

    def look_up(name, port, *_):
        lookups.append(name)
        answered.wait()
        if len(lookups) == 1:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure")
        return [(0, 0, 0, "", ("127.0.0.1", port))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr("isaccd.drivers.radio.sockets._REROUTE_S", 0.2)
    settings = LinkSettings(csi.replace("127.0.0.1", "radio.localhost"), plans, allow_insecure=True)
    link = closed_later(RadioLink(settings, FORMAT))
    assert msgpack.unpackb(peer.hear(link, {"seq": 1}))["seq"] == 1
    until_csi_says(link, "the lookup of radio.localhost has had no answer")
    answered.set()
    until_csi_says(link, "failed: Temporary failure")
    peer.deliver(link)
    assert peer.deliver(link, estimate(7)).measurement.seq == 7


def test_an_interface_that_is_not_up_is_no_bad_config():
    settings = LinkSettings(plans="tcp://isaccd0:5556", allow_insecure=True)
    with pytest.raises(RunError, match="no interface that is up"):
        RadioLink(settings, FORMAT)


def test_a_subscriber_that_speaks_zmtp_3_0_gets_no_heartbeat_to_fail(closed_later):
    settings = LinkSettings(*free_endpoints())
    link = closed_later(RadioLink(settings, FORMAT))
    old = closed_later(socket.create_connection(("127.0.0.1", int(settings.plans.rpartition(":")[2]))))
    greeting = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
    ready = b"\x05READY\x0bSocket-Type\0\0\0\x03SUB"
    old.sendall(greeting + bytes([4, len(ready)]) + ready)
    received = b""
    while b"READY" not in received:
        received += old.recv(4096)
    old.sendall(b"\x00\x01\x01")  # the subscription
    time.sleep(0.7)  # heartbeats would have begun
    link.publish({"last": 1})
    link.close()
    while data := old.recv(4096):
        received += data
    assert b"last" in received
    assert b"PING" not in received


def test_a_moment_without_descriptors_does_not_end_the_link(connect):
    link, peer = connect()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        link.discard()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    collect(link, lambda inbox: inbox.measurement, meanwhile=lambda: peer.csi.send(estimate()))


# With so few ephemeral ports, a socket that dials one of them meets itself within a few attempts.
IN_A_NETWORK_OF_ITS_OWN = """
import fcntl, pathlib, socket, struct, time, zmq
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sh22x", b"lo", IFF_UP))
pathlib.Path("/proc/sys/net/ipv4/ip_local_port_range").write_text("40000 40003")
link = RadioLink(LinkSettings("tcp://127.0.0.1:40000"), EstimateFormat(Geometry()))
for _ in range(50):
    link.wait(0.01)
    assert not link.drain(1).rejections
radio = zmq.Context().socket(zmq.XPUB)
radio.bind("tcp://127.0.0.1:40000")
assert radio.poll(20_000)
"""


def test_a_port_in_the_ephemeral_range_does_not_connect_to_itself():
    unshare = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("network namespaces are not to be had")
    subprocess.run([*unshare, sys.executable, "-c", IN_A_NETWORK_OF_ITS_OWN], check=True)


def test_gnu_radio_3_8_gets_plain_pairs_or_else_the_operator_a_hint(connect):
    def ack(seq):
        return pmt_codec.encode({"v": 1, "type": "ack", "seq": seq})

    old_ack = pmt_codec.encode_for_3_8({"v": 1, "type": "ack", "seq": 5})
    link, peer = connect(format="gnuradio", encode_ack=ack)
    inbox = peer.deliver(link, old_ack, old_ack)
    assert inbox.acks == [5, 5]
    assert ['format = "gnuradio-3.8"' in warning for warning in inbox.warnings] == [True]
    link, peer = connect(format="gnuradio-3.8", encode_ack=ack)
    assert not peer.deliver(link, old_ack).warnings
    assert peer.hear(link, {"type": "ack", "seq": 5}) == old_ack
