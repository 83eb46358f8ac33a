import time
import tomllib

import msgpack
import pytest
import zmq
import zmq.auth
from radio_peer import Peer, collect, estimate

from isaccd.cli.main import main
from isaccd.drivers.radio.curve import load_keys, read_key
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry, InputError
from isaccd.simulation.scenarios.demo.configs import free_endpoints


@pytest.fixture
def keys(tmp_path):
    assert main(["keys", str(tmp_path)]) == 0
    return {"secret_key": tmp_path / "daemon.key_secret", "radio_key": tmp_path / "radio.key"}


def client(folder, pair=None):
    def prepare(socket):
        socket.curve_serverkey = zmq.auth.load_certificate(folder / "daemon.key")[0]
        own = pair or zmq.auth.load_certificate(folder / "radio.key_secret")
        socket.curve_publickey, socket.curve_secretkey = own

    return prepare


def test_the_command_makes_private_keys_and_never_replaces_them(tmp_path, capsys):
    assert main(["keys", str(tmp_path / "new")]) == 0
    printed = tomllib.loads(capsys.readouterr().out)["radio"]
    secret = tmp_path / "new/daemon.key_secret"
    assert printed == {"secret_key": str(secret), "radio_key": str(tmp_path / "new/radio.key")}
    assert secret.stat().st_mode & 0o077 == 0
    before = secret.read_bytes()
    assert main(["keys", str(tmp_path / "new")]) == 2
    assert secret.read_bytes() == before


@pytest.mark.parametrize("bind", [False, True])
def test_the_radio_with_the_key_is_served(connect, keys, tmp_path, bind):
    link, peer = connect(prepare=client(tmp_path), csi_bind=bind, plans_bind=not bind, **keys)
    assert peer.deliver(link, estimate(4)).measurement.seq == 4
    assert msgpack.unpackb(peer.hear(link, {"seq": 5}))["seq"] == 5


@pytest.mark.parametrize("stranger", ["no key", "another key"])
def test_a_stranger_is_neither_heard_nor_told_and_the_radio_is_after_it(
    closed_later, keys, tmp_path, stranger
):
    settings = LinkSettings(*free_endpoints(), **keys)
    prepare = client(tmp_path, zmq.curve_keypair()) if stranger == "another key" else lambda socket: None
    peer = closed_later(Peer(settings, prepare))
    link = closed_later(RadioLink(settings, EstimateFormat(Geometry())))

    def talk():
        peer.csi.send(estimate())
        link.publish({"seq": 1})

    def refused_on_both(inbox):
        return all(any(f"on {key}" in each.detail for each in inbox.rejections) for key in ("csi", "plans"))

    inbox = collect(link, refused_on_both, meanwhile=talk)
    until = time.monotonic() + 0.2
    later = collect(link, lambda _: time.monotonic() > until, meanwhile=talk)
    assert (inbox.measurement, later.measurement, peer.plans.poll(0)) == (None, None, 0)
    assert {each.cause for each in inbox.rejections} == {"handshake"}
    peer.close()
    radio = closed_later(Peer(settings, client(tmp_path)))
    radio.deliver(link)
    assert radio.deliver(link, estimate(2)).measurement.seq == 2


# Settings open no socket, so nothing here is bound or connected.
@pytest.mark.parametrize(
    "host", ["*", "0.0.0.0", "192.0.2.1", "[::]", "eth0", "radio.example", "127.0.0.1.example"]
)
def test_an_endpoint_beyond_loopback_needs_keys_or_an_opt_out(keys, host):
    for key in ("csi", "plans"):
        endpoint = {key: f"tcp://{host}:7000", "csi_bind": True}
        with pytest.raises(InputError, match=f"{key} = .* beyond loopback.*isaccd keys.*allow_insecure"):
            LinkSettings(**endpoint)
        assert LinkSettings(**endpoint, **keys).secret_key
        assert LinkSettings(**endpoint, allow_insecure=True).secret_key is None


@pytest.mark.parametrize("csi", ["tcp://localhost:1", "tcp://127.0.0.2:1", "tcp://[::1]:1", "ipc:///run/x"])
def test_a_local_endpoint_needs_neither(csi):
    assert load_keys(LinkSettings(csi=csi)) is None


@pytest.mark.parametrize(
    ("csi", "words"),
    [
        ("127.0.0.1:5555", "expected tcp://HOST:PORT"),
        ("tcp://127.0.0.1:0;192.0.2.1:5555", "expected tcp://HOST:PORT"),
        ("udp://127.0.0.1:5555", "expected tcp://HOST:PORT"),
        ("tcp://127.0.0.1:65536", "port from 1 to 65535"),
        ("tcp://*:5555", "csi_bind"),
        ("ipc://" + "x" * 108, "108 bytes"),
        ("tcp://127.0.0.1:5556", "its own endpoint"),
    ],
)
def test_a_bad_endpoint_is_named(csi, words):
    with pytest.raises(InputError, match=words):
        LinkSettings(csi=csi)


def test_key_files_from_windows_and_from_pyzmq_are_read(keys, tmp_path):
    secret = read_key(keys["secret_key"], "secret")
    (tmp_path / "copy").write_text(keys["secret_key"].read_text(), "utf-16", newline="\r\n")
    assert read_key(tmp_path / "copy", "secret") == secret
    public, private = zmq.auth.create_certificates(tmp_path, "other")
    assert read_key(tmp_path / public, "public") == zmq.auth.load_certificate(private)[0]
    with pytest.raises(InputError, match="no valid secret-key"):
        read_key(keys["radio_key"], "secret")
    with pytest.raises(InputError, match="go together"):
        LinkSettings(radio_key=keys["radio_key"])
