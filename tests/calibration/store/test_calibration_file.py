import io
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from isaccd.calibration.fit.procedure import fit_stack
from isaccd.calibration.store.file import Calibration, load_calibration, save_calibration
from isaccd.calibration.store.survey import load_survey
from isaccd.cli.main import main
from isaccd.model import Beams, Geometry, InputError, RunError, Service, certify, ideal_stack, make_estimate

FIXTURE = Path(__file__).parents[2] / "data" / "calibration" / "version-1.npz"
GEOMETRY = Geometry(layers=2, atoms=(3, 2), tx_antennas=2, rx_antennas=2, convention="physical")


def rewritten(header=None, **arrays):
    with np.load(FIXTURE) as stored:
        text = json.dumps(json.loads(stored["header"].tobytes()) | (header or {}))
        arrays = dict(stored) | {"header": np.frombuffer(text.encode(), np.uint8)} | arrays
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize("again", [False, True])
def test_a_version_1_file_keeps_its_meaning(again):
    calibration = load_calibration(FIXTURE)
    if again:
        calibration = Calibration.from_bytes(calibration.to_bytes())
    stack = calibration.stack(GEOMETRY, 3)
    pattern = stack.pattern(np.arange(12).reshape(2, 6) % 4)
    assert pattern.G[0, 0] == pytest.approx(-0.04821946237 - 0.16425531354j)
    assert pattern.B[5, 1] == pytest.approx(-0.10214825766 + 0.09821224647j)
    assert stack.model_error_tx == pytest.approx(0.0051778469)
    assert stack.codes.tolist() == [[0, 3, 4, 9]] * 2
    assert calibration.stack(GEOMETRY, 3, model_error=0.02).model_error_rx == 0.02


def test_a_version_1_file_gives_the_certificate_that_the_first_release_gave():
    stack = load_calibration(FIXTURE).stack(GEOMETRY, 3)
    h, a = 1e-3 * np.exp(1j * np.arange(12).reshape(2, 1, 6) ** 2)
    estimate = make_estimate(h, a, convention="paper").widened(0, stack.model_error_tx, stack.model_error_rx)
    pattern = stack.pattern(np.arange(12).reshape(2, 6) % 4)
    u = pattern.mirrored(np.array([[1, 1j]]) / np.sqrt(2))
    found = certify(estimate, pattern, Beams(np.array([[0.01, 0.01j]]), 0.4 * np.eye(2), u), Service())
    figures = found.rate[0], found.dep[0], found.sensing_sinr[0]
    assert figures == pytest.approx((6.02550554e-05, 0.99414993, 0.45575864), rel=1e-7)


def test_a_version_1_file_is_written_again_as_it_was():
    with np.load(FIXTURE) as stored, np.load(io.BytesIO(load_calibration(FIXTURE).to_bytes())) as written:
        assert list(stored) == list(written)
        for name in stored:
            np.testing.assert_array_equal(stored[name], written[name])


def test_version_2_files_keep_their_meaning():
    stack = load_calibration(FIXTURE.with_name("version-2.npz")).stack(GEOMETRY, 2)
    pattern = stack.pattern(np.arange(12).reshape(2, 6) % 4)
    assert pattern.G[0, 0] == pytest.approx(-0.059379691 - 0.071079312j)
    assert pattern.rx_triangle[1, 1] == pytest.approx(-0.262704563)
    assert stack.model_error_tx == pytest.approx(0.077965238)
    assert load_survey(FIXTURE.with_name("version-2.raw.npz")).probe_gain_dbi == 6


def test_version_1_measurements_can_be_fitted_again():
    stored = load_calibration(FIXTURE)
    again = fit_stack(load_survey(FIXTURE.with_suffix(".raw.npz")), stored, 3)
    np.testing.assert_array_equal(again.fit.corrections.stuck, stored.fit.corrections.stuck)
    assert again.fit.model_error_tx == pytest.approx(stored.fit.model_error_tx, rel=0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"carrier_hz": 10.1e9}, r"carrier_hz is 1e\+10 in it, 1.01e\+10 in the config"),
        ({"atoms": (2, 3)}, r"atoms is \[3, 2\] in it, \[2, 3\] in the config"),
        ({"convention": "paper"}, 'channel_convention is "physical" in it'),
        ({"layer_gap_wl": 0.5, "layers": 3}, "layers is 2 .*; layer_gap_wl is 0.25"),
    ],
)
def test_a_mismatch_is_refused_by_name(change, cause):
    with pytest.raises(InputError, match=cause):
        load_calibration(FIXTURE).stack(replace(GEOMETRY, **change), 3)


def test_a_fit_on_ideal_states_is_tied_to_their_number():
    calibration = replace(load_calibration(FIXTURE), cells=(), phase_bits=(2, 2))
    assert Calibration.from_bytes(calibration.to_bytes()).stack(GEOMETRY, 2).table.shape == (2, 6, 4)
    with pytest.raises(InputError, match=r"phase_bits is \[2, 2\] in it, \[2, 1\]"):
        calibration.stack(GEOMETRY, [2, 1])


def test_cells_alone_fit_any_geometry_at_their_carrier():
    cells = Calibration(10e9, load_calibration(FIXTURE).cells)
    for geometry in (Geometry(), GEOMETRY):
        np.testing.assert_array_equal(cells.stack(geometry, 3).table[-1, -1], cells.cells[0].responses[0])
    with pytest.raises(InputError, match="carrier_hz"):
        cells.stack(Geometry(carrier_hz=5e9), 3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not an isaccd calibration file"),
        (FIXTURE.read_bytes()[:-100], "damaged"),
        (FIXTURE.with_suffix(".raw.npz").read_bytes(), "not an isaccd calibration file"),
        (rewritten({"version": 3}), "version 3, .* upgrade"),
        (rewritten({"geometry": {"layers": "two"}}), "layers is missing or malformed"),
        (rewritten({"geometry": None}), "damaged"),
        (rewritten(gains=np.array([{}], object)), "damaged"),
        (rewritten(gains=np.ones((2, 5), complex)), "gains is missing or malformed"),
        (rewritten(model_error_tx=np.nan), "model_error_tx is missing or malformed"),
        (rewritten(model_error_tx=-1.0), "model_error_tx is negative"),
    ],
    ids=range(10),
)
def test_a_damaged_newer_or_foreign_file_is_refused(tmp_path, data, cause):
    (tmp_path / "x.npz").write_bytes(data)
    with pytest.raises(InputError, match=f"x.npz: .*{cause}"):
        load_calibration(tmp_path / "x.npz")


@given(st.integers(0, FIXTURE.stat().st_size - 1), st.integers(0, 7))
def test_a_flipped_bit_is_refused_or_harmless(position, bit):
    data = bytearray(FIXTURE.read_bytes())
    data[position] ^= 1 << bit
    try:
        calibration = Calibration.from_bytes(bytes(data))
    except InputError:
        return
    assert calibration.to_bytes() == load_calibration(FIXTURE).to_bytes()


def test_the_previous_file_is_kept_and_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    path, old = tmp_path / "stack.npz", load_calibration(FIXTURE)
    assert save_calibration(old, path) is None
    previous = save_calibration(old.unfitted(), path)
    assert load_calibration(previous).fit and not load_calibration(path).fit

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(RunError, match="No space left"):
        save_calibration(old, path)
    assert load_calibration(previous).fit and not load_calibration(path).fit
    assert len(list(tmp_path.iterdir())) == 2


def test_show_prints_and_plots(tmp_path, capsys):
    path = shutil.copy(FIXTURE, tmp_path / "stack.npz")
    assert main(["calibrate", "show", str(path)]) == 0
    text = capsys.readouterr().out
    assert "Cells: 4 states over 250°" in text
    assert "Model error  0.0052 tx" in text
    assert (tmp_path / "stack.png").read_bytes().startswith(b"\x89PNG")
    assert main(["calibrate", "show", str(path), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert [cell["phase_deg"] for cell in shown["cells"]] == pytest.approx([10, 90, 170, 260])
    assert len(shown["fit"]["stuck"]) == 1


def test_measured_matrices_replace_the_formula(tmp_path, capsys):
    ideal, out = ideal_stack(Geometry()), tmp_path / "stack.npz"
    words = ["calibrate", "matrices", str(tmp_path / "m.npz"), "--out", str(out)]
    np.savez(tmp_path / "m.npz", between=ideal.between[0] / 2, to_layer_3=ideal.between[0] / 3)
    assert main(words) == 0
    stack = load_calibration(out).stack(Geometry(), 3)
    np.testing.assert_array_equal(stack.between, [ideal.between[0] / 2, ideal.between[0] / 3])
    np.testing.assert_array_equal(stack.feed_tx, ideal.feed_tx)
    for arrays, cause in (({"feed_tx": ideal.feed_tx.T}, "expected (25, 6)"), ({"W": 1}, "expected any of")):
        np.savez(tmp_path / "m.npz", **arrays)
        assert main(words) == 2
        assert cause in capsys.readouterr().err


def test_matrices_come_from_any_array_file_and_misspelt_ones_are_named(tmp_path, capsys):
    between, out = ideal_stack(Geometry()).between[0] / 2, tmp_path / "stack.npz"
    savemat(tmp_path / "m.mat", {"hops": {"between": between, "by": "Ann"}})
    (tmp_path / "m.json").write_text(
        json.dumps({"between": np.dstack([between.real, between.imag]).tolist(), "by": "Ann"})
    )
    for name in ("m.mat", "m.json"):
        assert main(["calibrate", "matrices", str(tmp_path / name), "--out", str(out)]) == 0
        assert "['by'] left unread" in capsys.readouterr().err
        np.testing.assert_array_equal(load_calibration(out).stack(Geometry(), 3).between[0], between)
    for name, cause in (("feedTx", "name it feed_tx"), ("to_layer_9", "has no hop to_layer_9")):
        savemat(tmp_path / "m.mat", {"between": between, name: between})
        assert main(["calibrate", "matrices", str(tmp_path / "m.mat"), "--out", str(out)]) == 2
        assert cause in capsys.readouterr().err


def test_the_daemon_reads_a_file_without_the_heavy_libraries():
    code = (
        "import sys, isaccd.calibration.store.file, isaccd.calibration.sounding.monitor; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"skrf", "matplotlib", "scipy.optimize", "scipy.stats"} & set(loaded)
