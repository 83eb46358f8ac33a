"""Both ends of the link through the simulated air: its rate, datagrams, files and restarts."""

import logging
import os
import random
import secrets
import socket
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
from waiting import wait_for

from isaccd import InputError, RunError
from isaccd.sdr.link.datagrams import DatagramQueue
from isaccd.sdr.link.inbox import FileInbox
from isaccd.simulation.scenarios.ofdm.config import MESSAGES
from isaccd.simulation.scenarios.ofdm.flood import Flood
from isaccd.simulation.scenarios.ofdm.link_bench import IMPAIRED, LinkBench

CONTENT = np.random.default_rng(0).bytes(30_000)
FOLDERS = {"send_dir": "out", "receive_dir": "in"}


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    """The keys, the chips and the artificial noise."""
    draw = random.Random(0).randbytes
    monkeypatch.setattr(os, "urandom", draw)
    monkeypatch.setattr(secrets, "token_bytes", draw)
    monkeypatch.setattr("isaccd.sdr.ofdm.radio.fresh_nonce", lambda: draw(16))


@pytest.fixture
def parts():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(tmp_path, parts):
    return lambda *given, **user: parts.enter_context(closing(LinkBench(tmp_path, *given, user=user)))


@pytest.fixture
def udp(parts):
    def bound():
        each = parts.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        each.bind(("127.0.0.1", 0))
        return each, f"127.0.0.1:{each.getsockname()[1]}"

    return bound


def until(bench, condition):
    return wait_for(lambda: bench.send_frame() or condition(), 60)


def flooded(bench, frames):
    """The bits of the stream that arrive with each of so many frames."""
    queue, before = bench.downlink.ends[0].queue, bench.user.link.acknowledgement.delivered
    for _ in range(frames):
        while len(queue) < 5:
            queue.put(bytes(1470))
        bench.send_frame()
    return 8 * (bench.user.link.acknowledgement.delivered - before) / frames


def put(path, content=CONTENT):
    path.write_bytes(content)
    os.utime(path, (0, 0))


@pytest.mark.parametrize(
    ("sinr_db", "every", "frames"), [(-11, 1, 100), (0, 1, 15), (15, 1, 15), (15, 3, 15)]
)
def test_goodput_is_over_40_percent_of_what_the_true_sinr_allows(start, sinr_db, every, frames):
    bench = start()
    allowed = 128 * np.log2(1 + bench.aim(sinr_db, every)).sum()
    flooded(bench, frames // 5)
    assert 0.4 * allowed < flooded(bench, frames) < allowed


def test_the_rate_falls_to_what_arrives_where_the_plan_promises_too_much(start, monkeypatch):
    bench = start()
    allowed = 128 * np.log2(1 + bench.aim(5)).sum()
    monkeypatch.setattr("isaccd.sdr.link.downlink.planned_sinr", lambda *_: np.full(48, 30.0))
    flooded(bench, 15)
    assert flooded(bench, 20) > 0.3 * allowed


def test_a_user_whose_oscillator_wanders_by_a_radian_in_a_payload_is_served(start):
    bench = start(replace(IMPAIRED, linewidth_hz=260.0))
    allowed = 128 * np.log2(1 + bench.aim(5)).sum()
    assert flooded(bench, 40) > 0.3 * allowed


def test_datagrams_cross_from_socket_to_socket_in_order_though_frames_and_reports_are_lost(start, udp):
    (sink, udp_out), (source, _), (spare, udp_in) = udp(), udp(), udp()
    address = spare.getsockname()
    spare.close()
    bench = start(udp_in=udp_in, udp_out=udp_out)
    bench.lost_share = 0.4
    datagrams = [CONTENT[size:][:size] for size in (0, 1, 1470, 20_000, 2, 1470)]
    for datagram in datagrams:
        source.sendto(datagram, address)
    tally = bench.downlink.ends[0].tally
    until(bench, lambda: tally.delivered_bytes == len(MESSAGES[0]) + sum(map(len, datagrams)))
    sink.settimeout(5)
    assert [sink.recv(65536) for _ in datagrams] == datagrams
    assert tally.lost_blocks and bench.user.messages == [MESSAGES[0].encode()]


def test_a_full_queue_says_what_it_drops_and_a_hold_loses_nothing(start, caplog):
    bench = start(queue_kb=2)
    flood = Flood(bench.downlink.ends[0], bench.user.link, waiting=25)
    flood.top_up()
    for _ in range(5):
        bench.send_frame(streams_on=False)
    assert not flood.bits and "6 have been dropped so far: send less, or raise queue_kb = 2" in caplog.text
    until(bench, lambda: flood.bits == 19 * 800)
    assert flood.wrong_bits == 0 and bench.downlink.ends[0].tally.dropped_datagrams == 6


def test_datagrams_that_overflow_the_socket_are_counted(udp, parts):
    (source, _), (spare, udp_in) = udp(), udp()
    address = spare.getsockname()
    spare.close()
    queue = parts.enter_context(closing(DatagramQueue(10**9, udp_in)))
    for count in (3000, 1):  # the count comes with the next datagram that fits
        for _ in range(count):
            source.sendto(bytes(8000), address)
        for _ in range(12):
            queue.listen()
    assert queue.dropped > 0 and queue.dropped + len(queue) == 3001


def test_a_port_or_a_folder_that_cannot_be_had_is_named(start, udp, tmp_path):
    with pytest.raises(RunError, match=r"udp_in = .* cannot be opened: Address already in use"):
        start(udp_in=udp()[1])
    with pytest.raises(InputError, match=r"receive_dir: .* a file is in the way"):
        start(receive_dir="sdr.toml")


@pytest.mark.parametrize("restart", [LinkBench.restart_the_radio, LinkBench.restart_the_user])
def test_a_file_arrives_whole_across_losses_and_a_restart_of_either_end(start, tmp_path, restart):
    bench, name = start(**FOLDERS), "résumé \n1.bin"
    bench.aim(20)
    bench.lost_share = 0.1
    put(tmp_path / "out" / name)
    until(bench, lambda: bench.user.link.inbox.size > 5000)
    assert not (tmp_path / "in" / name).exists()
    restart(bench)
    until(bench, (tmp_path / "out" / "sent" / name).exists)
    assert {path.name: path.read_bytes() for path in (tmp_path / "in").iterdir()} == {name: CONTENT}


def test_files_and_datagrams_share_the_link_and_no_older_file_is_lost(start, tmp_path):
    bench = start(**FOLDERS)
    flood = Flood(bench.downlink.ends[0], bench.user.link)
    for content in (CONTENT[:3000], b"", b""):
        put(tmp_path / "out" / "a", content)
        until(bench, lambda: flood.top_up() or not (tmp_path / "out" / "a").exists())
    stored = {path.name: path.read_bytes() for path in (tmp_path / "in").iterdir()}
    assert stored == {"a": b"", "a.~1~": CONTENT[:3000]} and flood.bits and not flood.wrong_bits


def test_a_file_that_the_user_cannot_store_stays_with_the_radio_and_the_next_one_goes(
    start, tmp_path, caplog
):
    bench = start(**FOLDERS)
    (tmp_path / "in" / "a").mkdir()
    put(tmp_path / "out" / "a", b"first")
    put(tmp_path / "out" / "b", b"second")
    until(bench, (tmp_path / "out" / "sent" / "b").exists)
    assert (tmp_path / "out" / "a").exists() and sorted(os.listdir(tmp_path / "in")) == ["a", "b"]
    assert (
        "cannot store 'a': a folder has that name" in caplog.text and "'a' stays in send_dir" in caplog.text
    )


@pytest.mark.parametrize(
    "name", [b"../up", b"/tmp/x", b"..", b"", b".bashrc", b"a\0b", b"\x1b[2J\n/", b"n" * 300]
)
def test_no_name_leaves_the_folder_or_drives_a_terminal(tmp_path, caplog, name):
    inbox = FileInbox(tmp_path / "in", "user 1")
    inbox.begin(name)
    assert not inbox.end(bytes.fromhex("e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"))
    assert list(tmp_path.rglob("*")) == [tmp_path / "in"] and "SHA-256" not in inbox.refusal
    assert caplog.messages[0].isprintable()


def test_a_file_whose_digest_is_wrong_is_not_stored(tmp_path):
    inbox = FileInbox(tmp_path, "user 1")
    inbox.begin(b"a")
    inbox.add(b"data")
    assert not inbox.end(bytes(32)) and not os.listdir(tmp_path)


def test_a_report_that_is_played_again_does_nothing(start, monkeypatch):
    bench, heard = start(), []
    hear = bench.downlink.hear
    monkeypatch.setattr(bench.downlink, "hear", lambda *report: heard.append(report) or hear(*report))
    flooded(bench, 3)
    bench.restart_the_user()
    flooded(bench, 3)
    monkeypatch.delattr("isaccd.sdr.link.sending.SendingEnd.acknowledge")
    assert [hear(*report) for report in heard] == [None] * 5


def test_the_log_gives_goodput_duty_and_losses_beside_the_certified_rate(start, caplog):
    link = start().downlink
    caplog.set_level(logging.INFO)
    for number in range(1, 252):
        link.prepare(number)
        link.streams(None)
        link.note({"certificate": {"rate": [0.5]}}, 1 + (number - 1) / 25)
    assert caplog.messages == [
        "user 1: goodput 0 bit/s with room for 1.2 kbit/s; certified 7.5 Mbit/s on air, so 116 kbit/s at a "
        "duty of 1.5%; 187 of 187 packets lost, 0 datagrams dropped"
    ]
