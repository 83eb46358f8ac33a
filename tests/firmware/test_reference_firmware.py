"""The C core. It also passes the drivers' contract test, as one more kind of board."""

import os
import subprocess
import tty

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layer_rig import CFirmware, host_firmware, layer_spec, make_firmware

from isaccd.drivers.contract.rig import Rig
from isaccd.drivers.layers import frames
from isaccd.drivers.layers.frames import Deframer, Kind, Result, SerialFrame
from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board_firmware import NativeFirmware

SPEC = LayerSpec(1, atoms=(4, 2), states=4)


def handover(packed, salt):
    digest = frames.digest(salt, packed)
    stage = Kind.STAGE, frames.OFFSET.pack(0) + packed
    return [stage, (Kind.SEAL, frames.SEAL.pack(salt, digest)), (Kind.LATCH, frames.DIGEST.pack(digest))]


@pytest.fixture(params=[NativeFirmware, CFirmware])
def board(request):
    """Send (kind, body) under a sequence number, and get the result, or None for no reply."""

    def send(seq, request):
        replies = Deframer().feed(firmware.receive(frames.encode(SerialFrame(request[0], seq, request[1]))))
        return replies[0].body[0] if replies else None

    send.shown = []
    firmware = request.param(SPEC, send.shown.append, lambda step: None)
    assert send(1, (Kind.POLL, b"")) == Result.NOT_GREETED
    send(0xFFFE, (Kind.HELLO, b""))
    return send


def test_a_repeated_handover_latches_nothing(board):
    old = list(zip([0xFFFF, 0, 1], handover(b"ab", 1), strict=True))
    for seq, request in [*old, *enumerate(handover(b"cd", 2), 2)]:
        assert board(seq, request) == Result.OK
    assert [board(seq, request) for seq, request in old] == [None] * 3
    assert len(board.shown) == 2


def test_a_latch_names_one_staging_and_not_just_a_pattern(board):
    for seq, request in enumerate(handover(b"ab", 1)[:2] + handover(b"ab", 2)[:2]):
        board(seq, request)
    assert board(4, handover(b"ab", 1)[2]) == Result.WRONG_DIGEST
    assert not board.shown


@pytest.mark.parametrize("between", [(Kind.HELLO, b""), handover(b"cd", 2)[0]])
def test_a_greeting_or_new_data_cancels_what_was_sealed(board, between):
    stage, seal, latch = handover(b"ab", 1)
    results = [board(seq, request) for seq, request in enumerate([stage, seal, between, latch])]
    assert results[-1] == Result.WRONG_DIGEST
    assert not board.shown


def test_a_pattern_with_a_chunk_missing_cannot_be_sealed(board):
    assert [board(seq, request) for seq, request in enumerate(handover(b"ab", 1)[1:])] == [
        Result.WRONG_DIGEST
    ] * 2


requests = st.one_of(
    st.builds(handover, st.binary(min_size=2, max_size=2), st.integers(0, 2)),
    st.lists(st.tuples(st.sampled_from(list(Kind)), st.binary(max_size=70)), max_size=2),
    st.just([(Kind.HELLO, b"")]),
)


@given(st.lists(st.tuples(requests, st.integers(-2, 0x8001), st.binary(max_size=300)), min_size=3))
def test_the_core_and_the_simulated_board_agree_on_any_bytes(script):
    stream, seq = frames.encode(SerialFrame(Kind.HELLO, 0)), 0
    for group, jump, noise in script:
        for kind, body in group:
            seq += 1
            stream += frames.encode(SerialFrame(kind, seq & 0xFFFF, body))
        seq += jump
        stream += noise
    shown = []
    replies = NativeFirmware(SPEC, shown.append, lambda step: None).receive(stream)
    command = [host_firmware() / "layer", "1", "4", "2", "2"]
    core = subprocess.run(command, input=stream, capture_output=True, check=True)
    assert core.stdout == replies
    assert core.stderr.split() == [b"%d" % code for codes in shown for code in codes]


@pytest.mark.parametrize(("side", "bits"), [(5, 3), (16, 1), (32, 12)])
def test_the_real_driver_runs_the_core_over_a_pty(tmp_path, side, bits):
    command = [host_firmware() / "layer", "1", str(side), str(side), str(bits)]
    spec = layer_spec(tmp_path, atoms=(side, side), states=2**bits)
    master, slave = os.openpty()
    tty.setraw(slave)
    os.symlink(os.ttyname(slave), spec.port)
    with subprocess.Popen(command, stdin=master, stdout=master, stderr=subprocess.PIPE) as core:
        try:
            with Rig([spec], []) as rig:
                rig.connect()
                for ticket in range(3):
                    codes = rig.show(ticket)
                    assert np.array_equal(np.array(core.stderr.readline().split(), int), codes[0])
        finally:
            core.kill()
            os.close(master)
            os.close(slave)


def test_the_sketch_compiles_and_needs_no_heap():
    folder = make_firmware("sketch", "avr-gcc")
    symbols = subprocess.run(["avr-nm", folder / "layer1.elf"], capture_output=True, text=True).stdout.split()
    assert "layer_receive" in symbols
    assert "malloc" not in symbols
    assert (folder / "layer1.hex").read_text().startswith(":")
