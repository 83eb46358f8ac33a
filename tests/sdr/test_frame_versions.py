"""The chips and the reports of both versions of the frame."""

import hmac
import itertools
import os
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from waiting import wait_for

from isaccd.sdr import cipher
from isaccd.sdr.link.equaliser import Equaliser
from isaccd.sdr.link.layout import BitLoading
from isaccd.sdr.link.modem import Modem
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.radio import frame_numbers
from isaccd.sdr.ofdm.receiver import FrameReceiver
from isaccd.sdr.ofdm.report_formats import Acknowledgement, Report, report_format
from isaccd.sdr.ofdm.reports import ReportCollector, ReportSender
from isaccd.sdr.ofdm.spreading import Spreading
from isaccd.sdr.ofdm.transmitter import make_burst, spread_packets
from isaccd.sdr.precoding import Precoding

V1 = FrameFormat(tx_antennas=2, rows=16, pilot_blocks=2, payload_symbols=16, chips_per_bit=12)
V2 = replace(V1, version=2, payload_symbols=24)
KEY = bytes(range(32))
KEYS = {"user 10": b"another", "user 1": KEY}
REPORT = Report(2**62 + 5, np.arange(32).reshape(16, 2) * (1 + 2j), 0.5)
ACKNOWLEDGED = REPORT._replace(acknowledgement=Acknowledgement(b"session!", False, 9, 2**127, 5, 3, True))
BLOCKS = [b"a first block, of 24 ...", b"and a second one as long"]
LOADING = BitLoading(24, blocks=2, order=2, rows=(True, True, True, False) * 4, slots=1, used=2)


def made(frame):
    """What the stored file of this version holds: a burst, and a report."""
    precoding = Precoding(np.tile([[[0.1, 0.05j]]], (16, 1, 1)), np.zeros((16, 2, 0)))
    if frame.encrypted:
        streams, report = Modem(frame, KEY, REPORT.number).modulate(LOADING, BLOCKS)[None], ACKNOWLEDGED
    else:
        streams, report = spread_packets(frame, REPORT.number, [KEY], [b"released"]), REPORT
    return make_burst(frame, REPORT.number, 0.02, precoding, streams).with_streams, report


@pytest.mark.parametrize("frame", [V1, V2], ids=["v1", "v2"])
def test_a_stored_frame_and_report_are_read_and_made_again(frame):
    stored = np.load(Path(__file__).parents[1] / "data" / f"ofdm-v{frame.version}.npz")
    burst, written = made(frame)
    assert burst == pytest.approx(np.pad(stored["burst"], ((0, 0), (frame.pad_samples, 0))), abs=1e-6)
    (reception,) = FrameReceiver(frame).feed(np.pad(stored["burst"].sum(axis=0), 500))
    assert reception.number == REPORT.number
    if frame.encrypted:
        assert (
            Modem(frame, KEY, REPORT.number).demodulate(reception.levelled(), Equaliser(48), bytes) == BLOCKS
        )
    else:
        assert reception.packet(KEY) == b"released"

    parts = [stored[name].tobytes() for name in stored.files if name != "burst"]
    name, report = report_format(frame).read(parts, KEYS)
    assert (name, report._replace(channel=None)) == ("user 1", written._replace(channel=None))
    assert np.array_equal(report.channel, REPORT.channel)
    assert (report_format(frame).write(name, KEY, written) == parts) == (frame.version == 1)


def test_a_sealed_report_is_as_the_manual_describes_it():
    (message,) = report_format(V2).write("user 1", KEY, ACKNOWLEDGED)
    info = b"isaccd OFDM frame 2report" + message[1:17]
    key = hmac.digest(hmac.digest(bytes(32), KEY, "sha256"), info + b"\1", "sha256")  # HKDF, by RFC 5869
    content = ChaCha20Poly1305(key).decrypt(bytes(12), message[17:], None)
    assert message[0] == 2
    nine, five, three = (count.to_bytes(8, "little") for count in (9, 5, 3))
    acknowledgement = b"session!\0" + nine + (2**127).to_bytes(16) + five + three + b"\1"
    noise = np.array(0.5, "<f8").tobytes()
    assert content == REPORT.number.to_bytes(16) + noise + acknowledgement + REPORT.channel.tobytes()


def test_sealed_reports_have_one_length_and_nothing_in_common():
    silent = Report(0, 0 * REPORT.channel, 0.0)
    written = [
        report_format(V2).write(*who, each) for who in KEYS.items() for each in (ACKNOWLEDGED, silent, silent)
    ]
    assert len({len(message) for (message,) in written}) == 1
    words = [message[start : start + 8] for (message,) in written for start in range(1, len(message) - 7, 8)]
    assert len(set(words)) == len(words)


def test_a_sealed_report_with_any_byte_changed_is_refused():
    reports = report_format(V2)
    (message,) = reports.write("user 1", KEY, REPORT)
    for index, byte in enumerate(message):
        with pytest.raises(ValueError, match=r"no report|no receiver"):
            reports.read([message[:index] + bytes([byte ^ 1]) + message[index + 1 :]], KEYS)


@pytest.mark.parametrize(
    ("radio", "user", "name", "key", "refusal"),
    [
        (V1, V1, "user 1", KEY, None),
        (V1, V1, "user 1", b"wrong", "does not match the key of user 1"),
        (V1, V1, "user 9", KEY, "no receiver in the config"),
        (V1, replace(V1, rows=48), "user 1", KEY, "no channel of shape (16, 2)"),
        (V1, V2, "user 1", KEY, "of version 2, and this radio has [frame] version = 1"),
        (V2, V2, "user 1", KEY, None),
        (V2, V2, "user 1", b"wrong", "matches the key of no receiver"),
        (V2, replace(V2, rows=48), "user 1", KEY, "no channel of shape (16, 2)"),
        (V2, V1, "user 1", KEY, "of version 1, and this radio has [frame] version = 2"),
    ],
)
def test_a_report_counts_only_under_its_receivers_key(tmp_path, radio, user, name, key, refusal):
    endpoint, report = f"ipc://{tmp_path}/r", Report(2**63 + 1, np.ones((user.rows, 2), complex), 0.5)
    with (
        closing(ReportCollector(endpoint, KEYS, radio)) as collector,
        closing(ReportSender(endpoint, name, key, user)) as sender,
    ):

        def exchange():
            sender.send(report)
            return found if any(found := collector.collect()) else None

        reports, refusals = wait_for(exchange)
    if refusal is None:
        assert not refusals and (reports[0][0], reports[0][1].number) == ("user 1", report.number)
    else:
        assert not reports and refusal in refusals[0]


@pytest.mark.parametrize("frozen", ["clocks", "random source"], ids=["clock set back", "cloned machine"])
def test_no_frame_number_comes_again_after_a_restart(monkeypatch, frozen):
    numbers = []
    for _ in range(2):
        with monkeypatch.context() as patch:
            patch.setattr(cipher, "_nonces_drawn", itertools.count())
            if frozen == "clocks":
                patch.setattr(time, "time_ns", lambda: 0)
                patch.setattr(time, "monotonic_ns", lambda: 0)
            else:
                patch.setattr(os, "urandom", bytes)
            numbers += itertools.islice(frame_numbers(V2), 1000)
    assert len(set(numbers)) == 2000 and max(numbers).bit_length() == 128


def test_chips_are_gaussian_and_differ_with_the_key_the_version_and_every_bit_of_the_number():
    choices = [(KEY, 0), (b"another", 0), *((KEY, 1 << bit) for bit in range(128))]
    grids = [Modem(V2, *choice).modulate(LOADING, [bytes(24)] * 2) for choice in choices]
    grids.append(Spreading(replace(V2, version=1, chips_per_bit=18), KEY, 0).spread(bytes(8)))
    chips = np.reshape(grids, (len(grids), -1))
    likeness = np.abs(chips @ chips.conj().T) / chips.shape[1]
    assert np.triu(likeness, 1).max() < 0.15
    assert np.mean(np.abs(chips) ** 2) == pytest.approx(1, abs=0.015)
    assert np.mean(np.abs(chips) ** 4) == pytest.approx(2, abs=0.06)
    assert abs(np.mean(chips**2)) < 0.02 and abs(np.mean(chips**4)) < 0.06
