import re
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isaccd.drivers.layers import frames
from isaccd.drivers.layers.frames import Deframer, Kind, SerialFrame
from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board_firmware import NativeFirmware

any_frame = st.builds(SerialFrame, st.integers(0, 255), st.integers(0, 0xFFFF), st.binary(max_size=50))


@given(st.lists(st.tuples(st.binary(max_size=200), any_frame)), st.integers(1, 70))
def test_every_intact_frame_is_found_whatever_precedes_it_and_however_it_is_cut(parts, size):
    stream = b"".join(noise + frames.encode(frame) for noise, frame in parts)
    deframer = Deframer()
    found = [frame for at in range(0, len(stream), size) for frame in deframer.feed(stream[at : at + size])]
    assert found == [frame for _, frame in parts]


@given(any_frame, st.data())
def test_a_flipped_bit_never_gives_another_frame(frame, data):
    wire = bytearray(frames.encode(frame))
    wire[data.draw(st.integers(0, len(wire) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assert Deframer().feed(bytes(wire)) in ([], [frame])


def test_an_endless_frame_takes_no_memory():
    deframer = Deframer()
    assert deframer.feed(b"\x01" * 100_000) == []
    assert len(deframer._rest) <= frames.MAX_FRAME_BYTES + 1


@given(st.integers(1, 4096), st.data())
def test_codes_survive_packing(states, data):
    codes = np.array(data.draw(st.lists(st.integers(0, states - 1), min_size=1)), np.uint16)
    assert np.array_equal(frames.unpack(frames.pack(codes, states), len(codes), states), codes)


def test_the_example_in_the_specification_is_what_a_board_answers():
    page = (Path(__file__).parents[3] / "docs" / "serial-protocol.md").read_text()
    lines = [
        bytes.fromhex(line) for line in re.findall(r"^(?:host |board) +((?:[0-9a-f]{2} ?)+)", page, re.M)
    ]
    shown = []
    board = NativeFirmware(LayerSpec(1, atoms=(2, 2)), shown.append, lambda step: None)
    assert [board.receive(request) for request in lines[::2]] == lines[1::2]
    assert [codes.tolist() for codes in shown] == [[1, 2, 3, 7]]
    assert Deframer().feed(lines[-2])[0].kind == Kind.LATCH
