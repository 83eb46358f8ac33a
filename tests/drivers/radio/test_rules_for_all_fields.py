"""docs/radio.md gives some rules for all fields. Here each rule meets each field."""

import numpy as np
import pytest
from radio_peer import SCENE

from isaccd.calibration.sounding.monitor import check_report
from isaccd.drivers.radio import msgpack_codec
from isaccd.drivers.radio.doubts import MESSAGE_NAMES
from isaccd.drivers.radio.fields import EstimateFormat, estimate_from_fields
from isaccd.drivers.radio.inbox import Inbox, sort_message
from isaccd.drivers.radio.measurements import MEASUREMENT_FIELDS, measured_from_fields
from isaccd.model import Geometry, InputError, ideal_stack
from isaccd.model.scenes import complex_normal

FORMAT = EstimateFormat(Geometry())
PATTERN = ideal_stack(Geometry()).pattern(np.ones((3, 25), int))
RNG = np.random.default_rng(0)
COMMON = {
    "v": 1,
    "seq": 7,
    "time": 1.5,
    "can_embed": 1,
    "duty": 0.5,
    "track_azimuth_deg": np.array([30.0]),
    "track_elevation_deg": np.array([-20.0]),
    "track_range_m": np.array([40.0]),
    "track_angle_error_deg": np.array([0.1]),
    "track_range_error_m": np.array([0.2]),
    "track_path_loss_exponent": np.array([2.0]),
}
ESTIMATE = COMMON | {
    "type": "csi",
    "h": SCENE.h,
    "a": SCENE.a,
    "A": 1e-9 * complex_normal(RNG, 3, 25, 25),
    "alpha": np.array([1.0, 2.0, 3.0]),
    "h_radius": np.full(3, 1e-7),
    "a_radius": np.full(2, 2e-7),
    "A_radius": np.full(3, 1e-12),
    "effective_h": 1.1 * SCENE.h.conj() @ PATTERN.G,
    "effective_states": PATTERN.states,
    "effective_noise": np.full(3, 1e-14),
}
MEASUREMENT = COMMON | {
    "type": "measurement",
    "pattern_id": 5,
    "rows": 4,
    "tx_antennas": 6,
    "rx_antennas": 6,
    "users": complex_normal(RNG, 4, 2, 6),
    "echoes": complex_normal(RNG, 4, 1, 6, 6),
    "wardens": complex_normal(RNG, 4, 2, 6),
    "user_noise": np.full(2, 1e-6),
    "echo_noise": np.full(1, 1e-6),
    "warden_noise": np.full(2, 1e-6),
}
FIELDS = [(message, name) for message in (ESTIMATE, MEASUREMENT) for name in message if name != "type"]
CHANNELS = [(message, name) for message, name in FIELDS if np.iscomplexobj(message[name])]


def read(message):
    """All that the daemon makes of a message, as text."""
    kind = "per-atom" if message["type"] == "csi" else "measured"
    inbox = Inbox()
    candidate = sort_message(msgpack_codec.decode(msgpack_codec.encode(message)), 0.0, inbox, kind)
    if candidate is None:
        raise InputError(inbox.rejections[0].detail)
    fields = candidate.fields
    if kind == "measured":
        made = measured_from_fields(fields, FORMAT), fields.get("pattern_id")
    else:
        estimate = estimate_from_fields(fields, FORMAT)
        made = estimate, check_report(fields, estimate, PATTERN)
    with np.printoptions(formatter={"all": repr}):
        return repr((candidate.seq, candidate.stamp, made))


def read_or_refusal(message):
    try:
        return read(message)
    except InputError as error:
        return str(error)


def test_the_messages_here_have_every_field():
    assert set(ESTIMATE) == set(MESSAGE_NAMES)
    assert set(MEASUREMENT) >= set(MEASUREMENT_FIELDS)


def test_nil_counts_as_absent():
    for message, name in FIELDS:
        without = {key: value for key, value in message.items() if key != name}
        assert read_or_refusal(message | {name: None}) == read_or_refusal(without), name


@pytest.mark.parametrize(
    "respelt",
    [
        lambda array: array[None, ..., None],
        np.squeeze,
        lambda array: array.astype(array.dtype.newbyteorder(">")),
        lambda array: array if np.iscomplexobj(array) else np.atleast_1d(array).tolist(),
    ],
    ids=["more axes", "fewer axes", "big-endian", "a plain list"],
)
def test_another_spelling_means_the_same(respelt):
    for message, name in FIELDS:
        assert read_or_refusal(message | {name: respelt(np.array(message[name]))}) == read(message), name


def test_raw_integer_samples_are_refused():
    for message, name in CHANNELS:
        with pytest.raises(InputError, match=f"^{name} holds integers"):
            read(message | {name: np.ones(message[name].shape, np.int16)})


@pytest.mark.parametrize("nonsense", ["text", [[1], [1, 2]], {"x": 1}, True])
def test_nonsense_is_refused_by_name(nonsense):
    for message, name in FIELDS:
        # Any pattern_id but the present one is passed over, and any can_embed but true declares nothing.
        # Nor does any duty but a share.
        if name not in ("pattern_id", "can_embed", "duty"):
            assert read_or_refusal(message | {name: nonsense}).startswith(f"{name} "), name
