import io
import json
import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from radio_peer import SCENE
from scipy.io import savemat

from isaccd.drivers.estimate_files import read_estimate
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.model import Geometry, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

FORMAT = EstimateFormat(Geometry())
FIELDS = {"h": SCENE.h, "a": SCENE.a, "alpha": np.array([1j, 2]), "h_radius": np.array([1e-8, 2e-8, 0])}


def npz(fields=FIELDS, save=np.savez):
    save(file := io.BytesIO(), **fields)
    return file.getvalue()


def mat(fields=FIELDS, **options):
    savemat(file := io.BytesIO(), fields, **options)
    return file.getvalue()


def text(spell=lambda z: {"re": z.real.tolist(), "im": z.imag.tolist()}, fields=FIELDS):
    plain = {name: spell(z) if z.dtype.kind == "c" else z.tolist() for name, z in fields.items()}
    return json.dumps(plain, indent=1)


def each(spell):
    return lambda z: np.vectorize(lambda one: spell(complex(one)), otypes=[object])(z).tolist()


def read(folder, data):
    (folder / "estimate").write_bytes(data)
    return read_estimate(folder / "estimate", FORMAT)


SAVED = {
    "npz": npz(),
    "compressed npz": npz(save=np.savez_compressed),
    "npz with pickled extras": npz(FIELDS | {"notes": np.array([{}])}),
    "mat": mat(),
    "compressed mat with columns": mat(do_compression=True, oned_as="column"),
    "mat with one struct": mat({"scene": FIELDS}),
    "mat with an empty A": mat(FIELDS | {"A": np.zeros((0, 0)), "notes": "x"}),
    "re and im": text().encode(),
    "real and imag in each entry": text(each(lambda z: {"real": z.real, "imag": z.imag})).encode(),
    "pairs": text(each(lambda z: [z.real, z.imag])).encode(),
    "Python's text": text(each(repr)).encode(),
    "MATLAB's text": text(each(lambda z: f"{z.real!r}{z.imag:+.17g}i")).encode(),
    "BOM and CRLF": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": text().encode("utf-16"),
    "a code page": text().replace("{", '{"site": "Köln",', 1).encode("cp1252"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_estimate(tmp_path, name):
    result = read(tmp_path, SAVED[name])
    for field, values in FIELDS.items():
        assert np.array_equal(getattr(result, field), values)


@pytest.mark.parametrize("save", [npz, mat, lambda fields: text(fields=fields).encode()])
def test_files_carry_whole_echo_matrices_and_tracks(tmp_path, save):
    echoes = np.einsum("qm,qn->qmn", SCENE.a, SCENE.h[:2])
    assert np.array_equal(read(tmp_path, save(FIELDS | {"A": echoes})).A, echoes)
    names = ("azimuth_deg", "elevation_deg", "range_m", "angle_error_deg", "range_error_m")
    tracks = {f"track_{name}": np.array([value]) for name, value in zip(names, (9, 9, 30, 1, 1), strict=True)}
    assert read(tmp_path, save({"h": SCENE.h, **tracks})).wardens == 1


REFUSED = {
    "empty": b"",
    "transposed": mat(FIELDS | {"h": SCENE.h.T}),
    r"h is missing; the file holds \['H'\]": mat({"H": SCENE.h}),
    "MATLAB 7.3 file.*-v7": b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM",
    "Octave's text format.*-v7": b"# Created by Octave 9.2.0\n# name: h\n",
    "h holds pickled objects": npz(FIELDS | {"h": np.array([{}])}),
    "a pickle": pickle.dumps(FIELDS),
    "damaged .npz": npz()[:-30],
    "damaged .mat": mat()[:600],
    "h unpacks to .* over the limit": npz({"h": np.zeros(10**6)}, np.savez_compressed),
    "h has shape .* over the limit": mat({"h": np.zeros(10**6)}, do_compression=True),
    "line 1 column 7": b'{"h": ]',
    "'h' appears twice": b'{"h": [], "h": []}',
    "nested too deeply": b'{"h": ' + b"[" * 10**5,
    "h holds '1,5'": b'{"h": ["1,5"]}',
    "h has non-finite": text(fields=FIELDS | {"h": SCENE.h * np.nan}).encode(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_bad_file_is_named_with_its_cause(tmp_path, words):
    with pytest.raises(InputError, match=f"^{tmp_path}/estimate: .*{words}"):
        read(tmp_path, REFUSED[words])


def test_a_mat_file_that_crashes_scipy_is_only_a_bad_file(tmp_path):
    data = bytearray(mat())
    data[176] = 0xF0  # the type of h's samples, which scipy looks up unchecked
    with pytest.raises(InputError, match=r"damaged \.mat"):
        read(tmp_path, bytes(data))


@pytest.mark.parametrize("kind", ["npz", "mat", "re and im"])
@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=2)), min_size=1, max_size=3))
def test_a_damaged_file_gives_a_finite_estimate_or_an_input_error(tmp_path_factory, kind, edits):
    data = bytearray(SAVED[kind])
    for position, replacement in edits:
        data[position : position + len(replacement)] = replacement
    with suppress(InputError):
        assert np.isfinite(read(tmp_path_factory.getbasetemp(), bytes(data)).h).all()
