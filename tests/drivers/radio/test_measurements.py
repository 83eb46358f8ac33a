import numpy as np
import pytest
from measured_scene import GEOMETRY, STREET, true_pattern

from isaccd.drivers.radio import msgpack_codec, pmt_codec
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.inbox import Inbox, sort_message
from isaccd.drivers.radio.measurements import measured_from_fields
from isaccd.model import InputError
from isaccd.model.limits import MAX_ROWS
from isaccd.simulation.hardware.pilots import Pilots

FORMAT = EstimateFormat(GEOMETRY, kind="measured")
FIELDS = Pilots(rows=4, wardens="stand-ins").measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))


def received(codec, fields):
    return measured_from_fields(codec.decode(codec.encode(fields)), FORMAT, flat=codec is pmt_codec)


@pytest.mark.parametrize("codec", [msgpack_codec, pmt_codec])
def test_both_formats_carry_every_array(codec):
    measured = received(codec, FIELDS | {"rows": 4})
    arrays = {"users": measured.to_users, "wardens": measured.to_wardens}
    for name, sent in FIELDS.items():
        np.testing.assert_array_equal(arrays[name] if name in arrays else getattr(measured, name), sent)


def spoilt(name, value):
    array = FIELDS[name].copy()
    array.flat[1] = value
    return {name: array}


@pytest.mark.parametrize("codec", [msgpack_codec, pmt_codec])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (spoilt("users", np.nan), "users has non-finite values"),
        (spoilt("echoes", np.inf), "echoes has non-finite values"),
        (spoilt("echo_noise", -1), "echo_noise must be real and not negative"),
        (spoilt("warden_noise", np.nan), "warden_noise has non-finite values"),
        ({"user_noise": None}, "user_noise is missing"),
        ({"users": FIELDS["users"][..., :5]}, "users has shape"),
        ({"echoes": FIELDS["echoes"][:3]}, "echoes has shape"),
        ({"echoes": 0 * FIELDS["echoes"]}, "echoes is zero in every row for warden 1"),
        ({"echoes": None, "wardens": None}, "echoes is missing"),
        ({"wardens": FIELDS["wardens"][:, :1], "warden_noise": np.ones(1)}, "one stand-in for each"),
        ({"tx_antennas": 4}, "tx_antennas is 4, but the config"),
        ({"rows": 0}, "rows is 0"),
    ],
)
def test_a_bad_measurement_is_refused_with_its_cause(codec, change, cause):
    with pytest.raises(InputError, match=cause):
        received(codec, FIELDS | {"rows": 4} | change)


def test_flat_arrays_need_their_rows():
    with pytest.raises(InputError, match="rows is missing"):
        received(pmt_codec, FIELDS)


def test_the_limit_on_rows():
    def tiled(rows):
        return FIELDS | {name: FIELDS[name][:1].repeat(rows, 0) for name in ("users", "echoes", "wardens")}

    assert received(msgpack_codec, tiled(MAX_ROWS)).rows == MAX_ROWS >= 273
    with pytest.raises(InputError, match=f"expected 1 to {MAX_ROWS}"):
        received(msgpack_codec, tiled(MAX_ROWS + 1))


@pytest.mark.parametrize(("sent", "expected"), [("csi", "measured"), ("measurement", "per-atom")])
def test_the_wrong_kind_of_message_names_the_key(sent, expected):
    inbox = Inbox()
    assert sort_message({"v": 1, "type": sent, "seq": 1}, 0.0, inbox, expected) is None
    assert f'[radio] estimates = "{expected}"' in inbox.rejections[0].detail


def test_a_copy_of_the_measurement_in_use_is_passed_over(connect):
    link, peer = connect()
    link.format = FORMAT
    message = FIELDS | {"v": 1, "type": "measurement", "seq": 1, "pattern_id": 1}
    assert peer.deliver(link, msgpack_codec.encode(message)).measurement
    copied = peer.deliver(link, msgpack_codec.encode(message))
    assert (copied.measurement, copied.superseded, copied.rejections) == (None, 1, [])
    for news in ({"seq": 2}, {"seq": 2, "users": 1j * FIELDS["users"]}):
        assert peer.deliver(link, msgpack_codec.encode(message | news)).measurement
