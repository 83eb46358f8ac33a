import numpy as np
import pytest
from radio_peer import SCENE

from isaccd.drivers.radio.fields import EstimateFormat, estimate_from_fields, plan_fields
from isaccd.model import Beams, Geometry, InputError, Plan, Service, ideal_stack

FORMAT = EstimateFormat(Geometry())
H, A = SCENE.h, SCENE.a
ECHOES = np.einsum("qm,qn->qmn", A, A.conj())
TRACK = {
    "track_azimuth_deg": [30],
    "track_elevation_deg": [-20],
    "track_range_m": [40],
    "track_angle_error_deg": 0.1,
    "track_range_error_m": 0.2,
}


def read(flat=False, **fields):
    return estimate_from_fields({"h": H, "a": A} | fields, FORMAT, flat)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (H[0], H[:1]),
        (H[0][:, None], H[:1]),
        (H.reshape(1, 3, 1, 1, 25, 1).astype(np.complex64), H.astype(np.complex64)),
        (np.asfortranarray(H), H),
        (H[[0, 0]], H[[0, 0]]),
        ([], H[:0]),
        (np.zeros((0, 0)), H[:0]),
    ],
    ids=["flat", "column", "axes of size 1", "column-major", "duplicated rows", "no users", "MATLAB's []"],
)
def test_channels_as_people_send_them(given, meant):
    assert np.array_equal(read(h=given).h, meant)


def test_a_single_targets_fields_may_drop_its_axis():
    result = read(a=A[0], A=ECHOES[0], alpha=2, a_radius=np.array([[1e-9]]), h_radius=np.ones((3, 1)))
    assert np.array_equal(result.A, ECHOES[:1])
    assert (result.alpha.tolist(), result.a_radius.tolist(), len(result.h_radius)) == ([2], [1e-9], 3)


def test_flat_vectors_are_cut_into_rows():
    result = read(flat=True, h=H.ravel(), a=A.ravel(), A=ECHOES.ravel())
    assert np.array_equal(result.h, H) and np.array_equal(result.A, ECHOES)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"h": H.T}, r"h has shape \(25, 3\), expected \(users, 25\): it looks transposed"),
        ({"h": np.full(50, 0x7F800001, np.uint32).view(np.complex64)}, "non-finite"),
        ({"h": H.ravel()}, r"h has shape \(75,\)"),
        ({"h": H.reshape(3, 5, 5)}, "grid of atoms"),
        ({"a": A[:, :16]}, r"atoms = \[5, 5\]"),
        ({"h": np.ones((3, 25, 2), np.int16)}, "scale raw I/Q"),
        ({"h": np.ones((3, 25, 2))}, "pairs of I and Q"),
        ({"h": np.ones(50, np.float32), "flat": True}, "real vector"),
        ({"h": H.ravel()[1:], "flat": True}, "multiple of 25"),
        ({"A": ECHOES.transpose(1, 2, 0)}, "first axis"),
        ({"h_radius": [1e-9]}, r"h_radius has shape \(1,\), expected \(3,\)"),
        ({"alpha": [[1], [1, 2]]}, "different lengths"),
        ({"alpha": ["1", "2"]}, "array of numbers"),
        ({"h": np.tile(H, (11, 1))}, "33 users, over the limit of 32"),
        ({"a": np.tile(A, (11, 1))}, "22 targets, over the limit of 20"),
        ({"a_radius": [0, 0, 0], **TRACK}, "tracks bring their own"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("error")
def test_anything_ambiguous_is_refused_with_its_cause(fields, words):
    with pytest.raises(InputError, match=words):
        read(**fields)


def test_tracks_follow_the_rows_of_a():
    alone, both = read(a=None, **TRACK), read(**TRACK)
    assert np.array_equal(both.a, np.vstack([A, alone.a]))
    assert both.a_radius == pytest.approx([*SCENE.a_radius, *alone.a_radius], rel=1e-12, abs=0)
    assert alone.wardens == 1 and alone.a_radius[0] > 1e-3 * np.linalg.norm(alone.a)


def test_beams_that_failed_the_certificate_leave_as_a_hold():
    pattern = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))
    beams = Beams(np.full((3, 6), 0.1), 0.01 * np.eye(6), np.ones((2, 6)))
    fields = plan_fields(Plan(SCENE, pattern, beams, Service()))
    assert fields["covert"] is False and "warden 1" in fields["reason"]
    assert not fields["w"].any() and np.array_equal(fields["R0"], beams.R0)
    assert fields["certificate"]["rate"] == [0, 0, 0]
