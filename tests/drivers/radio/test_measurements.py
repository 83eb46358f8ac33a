import numpy as np
import pytest
import scipy.io
from measured_scene import GEOMETRY, STREET, true_pattern

from isaccd.drivers.estimate_files import read_measured
from isaccd.drivers.radio import msgpack_codec, pmt_codec
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.inbox import Inbox, sort_message
from isaccd.drivers.radio.measurements import _as_it_came, _converted, measured_from_fields
from isaccd.model import InputError
from isaccd.model.limits import MAX_SUBBANDS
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


def with_rows(name, where, value):
    array = FIELDS[name].copy()
    array[where] = value
    return {name: array}


@pytest.mark.parametrize("nan", [np.nan, complex(np.nan, np.nan)])
@pytest.mark.parametrize("way", ["msgpack", "gnuradio", "npz", "mat"])
def test_a_row_of_nan_is_a_row_of_zeros(way, nan, tmp_path):
    def marked(value):
        users = with_rows("users", np.s_[1, 2], value)
        return users | with_rows("echoes", np.s_[0], value) | with_rows("wardens", np.s_[3, 1], value)

    fields, path = FIELDS | {"rows": 4} | marked(nan), tmp_path / f"measurement.{way}"
    if way in ("msgpack", "gnuradio"):
        measured = received(msgpack_codec if way == "msgpack" else pmt_codec, fields)
    else:
        np.savez(path, **fields) if way == "npz" else scipy.io.savemat(path, fields)
        measured, _ = read_measured(path, FORMAT, pytest.fail)
    arrays = measured.to_users, measured.echoes, measured.to_wardens
    for array, expected in zip(arrays, marked(0).values(), strict=True):
        np.testing.assert_array_equal(array, expected)


def spoilt(name, value):
    array = FIELDS[name].copy()
    array.flat[1] = value
    return {name: array}


@pytest.mark.parametrize("codec", [msgpack_codec, pmt_codec])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            spoilt("users", np.nan),
            "users has non-finite values in subband 1 of user 1, .* all of its entries NaN",
        ),
        (spoilt("echoes", np.inf), "echoes has non-finite values in subband 1 of target 1"),
        (with_rows("wardens", np.s_[2, 1], np.inf), "wardens has non-finite values in subband 3 of warden 2"),
        (
            with_rows("echoes", np.s_[3, 0, 1], np.nan),
            "echoes has non-finite values in subband 4 of target 1",
        ),
        (with_rows("wardens", np.s_[:, 1], np.nan), "wardens is zero in every subband for warden 2"),
        (spoilt("echo_noise", -1), "echo_noise must be real and not negative"),
        (spoilt("warden_noise", np.nan), "warden_noise has non-finite values"),
        ({"user_noise": None}, "user_noise is missing"),
        ({"users": FIELDS["users"][..., :5]}, "users has shape"),
        ({"echoes": FIELDS["echoes"][:3]}, "echoes has shape"),
        ({"echoes": 0 * FIELDS["echoes"]}, "echoes is zero in every subband for warden 1"),
        ({"echoes": None, "wardens": None}, "echoes is missing"),
        (
            {"wardens": FIELDS["wardens"][:, :1], "warden_noise": np.ones(1)},
            "one reference receiver for each",
        ),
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

    assert received(msgpack_codec, tiled(MAX_SUBBANDS)).rows == MAX_SUBBANDS >= 273
    with pytest.raises(InputError, match=f"expected 1 to {MAX_SUBBANDS}"):
        received(msgpack_codec, tiled(MAX_SUBBANDS + 1))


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


USUAL = Pilots(rows=4).measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))


def outcome_of(read):
    try:
        measured = read()
    except InputError as error:
        return str(error)
    return [measured.to_users, measured.user_noise, measured.echoes, measured.echo_noise]


@pytest.mark.parametrize("name", sorted(USUAL))
@pytest.mark.parametrize("value", [None, 0.0, -1.0, 1e-300, 1e300, np.inf, np.nan])
@pytest.mark.parametrize("where", [np.s_[...], np.s_[1], np.s_[-1]])
def test_the_short_way_gives_what_the_long_way_does(name, value, where):
    fields = {key: np.array(array) for key, array in USUAL.items()}
    if value is None:
        assert _as_it_came(fields, FORMAT) is not None
    else:
        fields[name][where] = value
    np.testing.assert_equal(
        outcome_of(lambda: measured_from_fields(fields, FORMAT)),
        outcome_of(lambda: _converted(fields, FORMAT, flat=False)),
    )
