"""From a plan, through the simulated air, to a user's channel estimate and packets."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from yard import FRAME, GEOMETRY, HARDWARE, PATTERN, PILOT_W, send

from isaccd import InputError
from isaccd.model.scenes import complex_normal
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.packets import Assembler, to_packets
from isaccd.sdr.ofdm.receiver import FrameReceiver
from isaccd.sdr.ofdm.transmitter import aligned, make_burst, spread_packets
from isaccd.sdr.rule import Precoding
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air

KEYS = [bytes([k]) * 32 for k in range(3)]
FORMATS = [
    FRAME,
    FrameFormat(rows=16),
    FrameFormat(fft_size=128, subcarriers=96, rows=32, payload_symbols=64),
]


def make_air(**flaws):
    return Air(make_yard(GEOMETRY), CROSS_SECTIONS_M2, replace(HARDWARE, **flaws))


@pytest.mark.parametrize("flaws", [{}, {"offset_ppm": 12.0}, {"noise_dbm": -75.0}, {"evm_db": -20.0}])
def test_a_user_measures_its_channel_to_within_the_noise_that_it_states(flaws):
    air = make_air(**flaws)
    true = air.channels(PATTERN, 0.0, FRAME.offsets_hz)[0]
    scale = amplitude(HARDWARE.user_full_scale_dbm) / PILOT_W**0.5
    for k, samples in enumerate(send(air, number=2**63 + 9).users):
        (reception,) = FrameReceiver(FRAME).feed(samples + 0.001)
        phases = np.angle(np.sum(true[:, k] * reception.channel.conj(), axis=1, keepdims=True))
        error = np.mean(np.abs(scale * reception.channel * np.exp(1j * phases) - true[:, k]) ** 2)
        assert reception.number == 2**63 + 9
        assert 0.6 < error / (scale**2 * reception.noise) < 1.3


@pytest.mark.parametrize("frame", FORMATS)
def test_a_stream_at_minus_11_db_is_recovered_and_its_sinr_measured(frame):
    air, rng, sinr = make_air(), np.random.default_rng(0), 2**0.1 - 1
    users = air.channels(PATTERN, 0.0, frame.offsets_hz)[0][frame.row_middles, :3]
    # Each user hears the artificial noise and its own stream only, in a random phase that `aligned` has to
    # undo.
    forcing = np.linalg.pinv(users).mT
    forcing *= 1 / np.linalg.norm(forcing, axis=(1, 2)).max()
    turns = np.exp(2j * np.pi * rng.random((frame.rows, 3, 1)))
    precoding = aligned(Precoding(sinr**0.5 * forcing * turns, forcing.mT), users)
    wrong_bits, measured = 0, []
    for number in range(3):
        packets = [rng.bytes(frame.packet_bytes) for _ in KEYS]
        streams = spread_packets(frame, number, KEYS, packets)
        heard = send(air, frame, number, precoding, streams)
        for samples, key, packet, stream in zip(heard.users, KEYS, packets, streams, strict=True):
            (reception,) = FrameReceiver(frame).feed(samples)
            wrong_bits += (int.from_bytes(reception.packet(key)) ^ int.from_bytes(packet)).bit_count()
            measured.append(reception.sinr(stream).mean())
            assert abs(reception.sinr(stream[::-1]).mean()) < 0.01
    assert wrong_bits <= 4
    assert np.mean(measured) == pytest.approx(sinr, rel=0.12)


@pytest.mark.parametrize("sent", [1, 2])
def test_a_receiver_takes_only_frames_of_its_own_version(sent):
    number = 2 ** (64 * sent) - 1
    samples = np.pad(send(make_air(), FrameFormat(version=sent), number).users[0], (0, 2000))
    for version in (1, 2):
        found = [reception.number for reception in FrameReceiver(FrameFormat(version=version)).feed(samples)]
        assert found == ([number] if version == sent else [])


def test_the_two_forms_of_a_frame_differ_only_by_the_streams():
    rng = np.random.default_rng(0)
    precoding = Precoding(complex_normal(rng, 48, 3, 6), complex_normal(rng, 48, 6, 2))
    streams = spread_packets(FRAME, 1, KEYS, [b"8 bytes!", None, b"8 more!!"])
    plain, with_streams = make_burst(FRAME, 1, PILOT_W, precoding, streams)
    start = FRAME.payload_start
    assert np.array_equal(plain[:, :start], with_streams[:, :start]) and not streams[1].any()
    assert np.sum(np.abs(plain[:, FRAME.pad_samples : start]) ** 2, axis=0).mean() == pytest.approx(
        PILOT_W, rel=0.02
    )
    added = FRAME.demodulate((with_streams - plain)[:, start:])
    assert added == pytest.approx(np.einsum("fkn,ksf->nsf", precoding.w, streams), abs=1e-4)
    again = make_burst(FRAME, 1, PILOT_W, precoding, streams).plain
    assert abs(np.vdot(again[:, start:], plain[:, start:])) < 0.05 * np.sum(np.abs(plain[:, start:]) ** 2)


@pytest.mark.parametrize("piece", [97, 4096, 10**6])
def test_frames_are_found_once_each_in_pieces_of_any_size(piece):
    air, receiver = make_air(), FrameReceiver(FRAME)
    frames = [send(air, number=number).users[0] for number in range(4)]
    tone = 0.01 * np.exp(0.3j * np.arange(1000), dtype=np.complex64)
    stream = np.concatenate([frames[0][3000:], tone, frames[1], np.zeros(5000, np.complex64), *frames[2:]])
    found = [each for i in range(0, len(stream), piece) for each in receiver.feed(stream[i : i + piece])]
    assert [reception.number for reception in found] == [1, 2, 3]


@given(st.binary(max_size=60), st.randoms())
def test_a_message_survives_loss_disorder_and_damage_and_comes_once(message, random):
    packets, assembler = to_packets(message, 8), Assembler()
    arriving = [*to_packets(b"an older one" * 9, 8)[1:], *random.sample(packets, len(packets) // 2)]
    arriving += [bytes([packets[0][0] ^ 1]) + packets[0][1:], *random.sample(packets, len(packets)), *packets]
    assert [got for packet in arriving if (got := assembler.add(packet)) is not None] == [message]


def test_a_message_that_is_too_long_is_refused():
    with pytest.raises(InputError, match="carries 1274"):
        to_packets(bytes(1275), 8)


def test_a_steady_tone_is_not_searched_for_frames(monkeypatch):
    receiver, searched = FrameReceiver(FRAME), []
    monkeypatch.setattr(receiver, "_receive", searched.append)
    receiver.feed(np.exp(0.3j * np.arange(100_000)).astype(np.complex64))
    assert len(searched) <= 2
