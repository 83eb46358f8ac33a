import pickle
import struct
import tracemalloc
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from radio_peer import SCENE, array, estimate

from isaccd.drivers.radio import msgpack_codec, pmt_codec
from isaccd.drivers.radio.fields import ESTIMATE_FIELDS, EstimateFormat, estimate_from_fields
from isaccd.drivers.radio.inbox import Inbox, sort_message
from isaccd.model import Geometry, InputError

FORMAT = EstimateFormat(Geometry())
GOOD = {"v": 1, "type": "csi", "seq": 1, "time": 1e9, "h": SCENE.h, "a": SCENE.a, "h_radius": [0.0] * 3}
CODECS = pytest.mark.parametrize("codec", [msgpack_codec, pmt_codec], ids=["msgpack", "pmt"])


def read(frame, codec=msgpack_codec):
    fields = codec.decode(frame)
    sort_message(fields, 0.0, Inbox())
    return estimate_from_fields(fields, FORMAT, flat=codec is pmt_codec)


@pytest.mark.parametrize("dtype", ["<c16", ">c16", "<c8", ">c8", "complex64", "c16"])
def test_both_precisions_in_both_byte_orders(dtype):
    assert np.array_equal(read(estimate(h=array(SCENE.h, dtype))).h, SCENE.h.astype(dtype))


def numpy_map(values, dtype):
    data = values.astype(dtype).tobytes()
    return {b"nd": True, b"type": dtype, b"kind": b"", b"shape": values.shape, b"data": data}


@pytest.mark.parametrize("use_bin_type", [True, False], ids=["bin", "samples as str"])
def test_msgpack_numpy_maps_and_scalars(use_bin_type):
    message = GOOD | {
        "seq": {b"nd": False, b"type": "<i8", b"data": struct.pack("<q", 9)},
        "h": numpy_map(SCENE.h, "<c8"),
        "a": numpy_map(SCENE.a, ">c16"),
        "alpha": [{b"complex": True, b"data": "(1+2j)"}, 1],
    }
    frame = msgpack.packb(message, use_bin_type=use_bin_type)
    result = read(frame)
    assert np.array_equal(result.h, SCENE.h.astype("<c8")) and np.array_equal(result.a, SCENE.a)
    assert result.alpha.tolist() == [1 + 2j, 1]
    assert msgpack_codec.decode(frame)["seq"] == 9


def test_an_object_array_is_never_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    h = {b"nd": True, b"type": "|O", b"kind": b"O", b"shape": [1], b"data": pickle.dumps(Marker())}
    with pytest.raises(InputError, match=r"h has dtype '\|O'"):
        read(estimate(h=h))
    assert not (tmp_path / "unpickled").exists()


def test_unknown_fields_are_ignored_however_odd():
    extras = {"raw": {"dtype": "O", "data": 1}, "by_id": {1: 2, (3,): 4}, "ext": msgpack.ExtType(5, b"x")}
    assert np.array_equal(read(estimate(data="x", dtype="y", **extras)).h, SCENE.h)


@pytest.mark.parametrize(
    ("h", "words"),
    [
        (array(SCENE.h) | {"data": b"123"}, "has 3 bytes"),
        (array(SCENE.h) | {"shape": [-1, 25]}, "list of sizes"),
        (array(SCENE.h) | {"shape": [2**30] * 4}, "has 1200 bytes"),
        (array([]) | {"shape": [0, *[2**30] * 4]}, "impossible shape"),
        (["x" * 100_000, *[1.0] * 4000], "expected an array of numbers"),
    ],
)
def test_a_broken_array_is_named(h, words):
    with pytest.raises(InputError, match=f"^h .*{words}"):
        read(estimate(h=h))


@pytest.mark.parametrize(
    ("codec", "frame", "words"),
    [
        (msgpack_codec, b"\x81\xa1x" + b"\x91" * 16 + b"\0", "nested"),
        (msgpack_codec, b"\x91" * 10**6, "nested"),
        (msgpack_codec, b"\xdd\x00\x0f\xff\xff" * 300_000, "max_array_len"),
        (msgpack_codec, msgpack.packb({"x": [[[]] * 4000] * 400}), "65536 values"),
        (msgpack_codec, b"\xc6\xff\xff\xff\xff", "incomplete"),
        (pmt_codec, b"\x07" * 10**6, "nested"),
        (pmt_codec, b"\x08\xff\xff\xff\xff" + b"\x06" * 10**6, "65536 values"),
        (pmt_codec, b"\x0a\x0b\xff\xff\xff\xff\x01\x00", "ends after 8 bytes"),
    ],
    ids=range(8),
)
def test_a_message_past_the_limits_is_refused_in_bounded_memory(codec, frame, words):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=words):
            codec.decode(frame)
        assert tracemalloc.get_traced_memory()[1] < 64 * 2**20
    finally:
        tracemalloc.stop()


def test_the_bytes_of_a_pdu_from_gnu_radio():
    pdu = "07 09 07 02 0003 736571 03 00000007 06 0a 0a 00000001 01 00 3f800000 40000000"
    assert pmt_codec.decode(bytes.fromhex(pdu)) == {"seq": 7}
    assert pmt_codec.encode({"seq": 7}) == bytes.fromhex("09 07 02 0003 736571 03 00000007 06")


@pytest.mark.parametrize(("seq", "tag"), [(2**31 - 1, 0x03), (2**31, 0x0D), (2**63, 0x0B), (-1, 0x03)])
def test_a_pmt_counter_survives_its_change_of_tag(seq, tag):
    assert pmt_codec.encode(seq)[0] == tag
    assert pmt_codec.decode(pmt_codec.encode({"seq": seq})) == {"seq": seq}


def test_complex_samples_leave_as_c64_which_no_gnu_radio_swaps():
    sent = pmt_codec.encode(np.array([[1 + 2j]], np.complex64))
    assert sent == bytes.fromhex("0a 0b 00000001 01 00") + struct.pack(">dd", 1, 2)


def test_a_long_pmt_dict_is_not_a_deep_one():
    fields = {f"key{index}": index for index in range(2000)}
    assert pmt_codec.decode(pmt_codec.encode(fields)) == fields


NAMES = st.text("abcxyzé", max_size=4)
SCALARS = st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text(max_size=9)
ARRAYS = arrays(st.sampled_from(["<c16", "<c8", "<f8", "<u2"]), array_shapes(min_side=0, max_side=3))


@CODECS
@given(st.dictionaries(NAMES, SCALARS, min_size=1), ARRAYS)
def test_what_is_encoded_is_decoded(codec, scalars, samples):
    decoded = codec.decode(codec.encode({**scalars, "samples": samples, "inner": scalars}))
    assert np.array_equal(decoded.pop("samples").ravel(), samples.ravel(), equal_nan=True)
    assert decoded == {**scalars, "inner": scalars}


@CODECS
@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 2200), st.integers(0, 2), st.binary(max_size=3)), max_size=4))
def test_a_damaged_message_gives_a_finite_estimate_or_an_input_error(codec, edits):
    frame = bytearray(codec.encode({"h_radius": GOOD["h_radius"], **GOOD}))
    for position, length, replacement in edits:
        frame[position : position + length] = replacement
    with suppress(InputError):
        result = read(bytes(frame), codec)
        assert np.isfinite(result.h).all() and result.a.shape[1] == 25


LEAVES = st.none() | SCALARS | st.floats() | st.binary(max_size=16) | st.sampled_from(["<c16", "<f8"])
KEYS = st.sampled_from(["dtype", "shape", "data", "nd", "type", "complex"])
ANYTHING = st.recursive(
    LEAVES | ARRAYS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=6
)


@settings(max_examples=300)
@given(st.sampled_from(["v", "type", "seq", "time", *ESTIMATE_FIELDS]), ANYTHING)
def test_any_value_in_any_field_gives_an_estimate_or_a_printable_error(name, value):
    try:
        assert np.isfinite(read(msgpack_codec.encode(GOOD | {name: value})).A_radius).all()
    except InputError as error:
        assert str(error).isprintable() and len(str(error)) < 300


OLD_DICT = "07 07 02 0003 736571 03 00000007 07 07 02 0001 76 03 00000001 06"


@pytest.mark.parametrize("frame", [OLD_DICT, f"07 {OLD_DICT} 0a 00 00000001 01 00 2a"], ids=["bare", "pdu"])
def test_the_dicts_of_gnu_radio_3_8_are_plain_pairs(frame):
    assert pmt_codec.decode(bytes.fromhex(frame)) == {"seq": 7, "v": 1}
    assert pmt_codec.is_from_3_8(bytes.fromhex(frame))
    assert pmt_codec.encode_for_3_8({"seq": 7, "v": 1}) == bytes.fromhex(OLD_DICT)


def test_a_long_or_nested_dict_of_gnu_radio_3_8():
    fields = {f"field{n}": {"inner": n} for n in range(100)}
    assert pmt_codec.decode(pmt_codec.encode_for_3_8(fields)) == fields
