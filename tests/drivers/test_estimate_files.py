import io
import json
import pickle
import struct
import sys
import warnings
from contextlib import suppress

import h5py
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


def mat73(fields=FIELDS):
    """As MATLAB writes it: HDF5 behind a header, with the axes reversed and a class for everything."""

    def store(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for field, inner in value.items():
                store(item, field, inner)
        elif isinstance(value, h5py.ExternalLink):
            group[name] = value
            return
        elif isinstance(value, str):
            item = group.create_dataset(name, data=np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32))
        elif value.size == 0:
            item = group.create_dataset(name, data=np.array(value.shape, np.uint64))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            array = array.view([("real", "<f8"), ("imag", "<f8")]) if array.dtype.kind == "c" else array
            item = group.create_dataset(name, data=array, compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_({dict: "struct", str: "string"}.get(type(value), "double"))

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        root.create_group("#refs#")
        for name, value in fields.items():
            store(root, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + file.getvalue()[128:]


def matlab_object(name, kind):
    """A string or a table in a version 7 file: three names, and a reference to MATLAB's own storage."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, word) for word in (name, b"MCOS", kind))
    reference = mat({"r": np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T})[128:]
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)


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
    "mat 4": mat(format="4"),
    "mat with a string and a table": mat()
    + matlab_object(b"note", b"string")
    + matlab_object(b"t", b"table"),
    "mat with two structs": mat({"options": {"snr": 3}, "a": 1, "scene": FIELDS}),
    "mat with an empty struct": mat({"options": {}, "scene": FIELDS}),
    "mat 7.3": mat73(FIELDS | {"A": np.zeros((0, 0)), "note": "x"}),
    "mat 7.3 with two structs": mat73({"options": {"snr": np.ones(1)}, "scene": FIELDS}),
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


@pytest.mark.parametrize("save", [npz, mat, mat73, lambda fields: text(fields=fields).encode()])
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
    "a damaged .mat file: ": mat73()[:2000],
    "h is of MATLAB's class 'string'": mat73(FIELDS | {"h": "x"}),
    "h is of MATLAB's class 'cell'": mat(FIELDS | {"h": np.array([1, "x"], object)}),
    "h is missing; the file holds .'a'": mat73({"h": h5py.ExternalLink("other.h5", "h"), "a": SCENE.a}),
    "the structs .'one', 'two'. could be meant": mat({"one": FIELDS, "two": FIELDS}),
    "h has shape .1, 1000000., over the limit": mat73({"h": np.zeros(10**6)}),
    "h is over the limit": b'{"h": [' + b"0," * 300_000 + b"0]}",
    "over the limit of 4000000 values": b'{"h": [' + b"0," * 4_000_000,
    "h holds an integer that is too large": b'{"h": [1' + b"0" * 400 + b"]}",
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


def test_a_matlab_73_file_without_h5py_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"needs h5py.*`mat`.*-v7"):
        read(tmp_path, SAVED["mat 7.3"])


@pytest.mark.parametrize("save", [npz, mat, mat73, lambda fields: text(fields=fields).encode()])
def test_a_misspelt_field_and_a_real_channel_draw_warnings(tmp_path, save):
    with pytest.warns(UserWarning) as caught:
        read(tmp_path, save({"h": SCENE.h, "a": SCENE.a.real, "aRadius": np.ones(2), "snr": np.ones(1)}))
    name, real = (str(warning.message) for warning in caught if warning.category is UserWarning)
    assert name.endswith("estimate: the field 'aRadius' is unknown and ignored; did you mean a_radius?")
    assert "estimate: a has no imaginary part" in real


def test_a_mat_file_that_crashes_scipy_is_only_a_bad_file(tmp_path):
    data = bytearray(mat())
    data[176] = 0xF0  # the type of h's samples, which scipy looks up unchecked
    with pytest.raises(InputError, match=r"damaged \.mat"):
        read(tmp_path, bytes(data))


@pytest.mark.parametrize("kind", ["npz", "mat", "mat 4", "re and im"])
@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=2)), min_size=1, max_size=3))
def test_a_damaged_file_gives_a_finite_estimate_or_an_input_error(tmp_path_factory, kind, edits):
    data = bytearray(SAVED[kind])
    for position, replacement in edits:
        data[position : position + len(replacement)] = replacement
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=UserWarning):
        assert np.isfinite(read(tmp_path_factory.getbasetemp(), bytes(data)).h).all()
