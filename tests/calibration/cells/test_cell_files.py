"""The same cells, saved in many ways, give the same table or a message that names the cause."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isaccd.calibration.cells.exports import ReadOptions, read_cells
from isaccd.calibration.cells.readings import cell_tables
from isaccd.calibration.cells.report import ReadReport
from isaccd.calibration.store.file import load_calibration
from isaccd.cli.main import main
from isaccd.model import Geometry, InputError

CARRIER_HZ = 5.8e9
CONTROLS = [0, 2.5, 10]
GAINS_DB = [-1.5, -3.25, -2]
PHASES_DEG = [10.5, 120, 250]
RESPONSES = 10 ** (np.array(GAINS_DB) / 20) * np.exp(1j * np.radians(PHASES_DEG))
CLEAN = "control,gain_db,phase_deg\n0,-1.5,10.5\n2.5,-3.25,120\n10,-2,250\n"


def touchstone(response, form="RI", unit="GHz", ports=2, version=1, order="21_12"):
    """Behind a cable that turns the phase by 60° from point to point, with the carrier between two."""
    lines = ["! VNA at 23 °C", f"# {unit} S {form} R 50"]
    if version == 2:
        lines = ["[Version] 2.0", *lines, f"[Number of Ports] {ports}", f"[Two-Port Data Order] {order}"]
        lines += ["[Number of Frequencies] 3", "[Network Data]"]
    for step in (-1.25, -0.25, 0.75):
        wanted = response * np.exp(-1j * np.radians(60) * step)
        entries = (
            [wanted] if ports == 1 else [0.1, *([wanted, 0.2] if order == "21_12" else [0.2, wanted]), 0.3]
        )
        size, angle = np.abs(entries), np.angle(entries, deg=True)
        pairs = {
            "RI": (np.real(entries), np.imag(entries)),
            "MA": (size, angle),
            "DB": (20 * np.log10(size), angle),
        }
        frequency = (CARRIER_HZ + 1e7 * step) / {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}[unit]
        lines.append(" ".join(map(str, [frequency, *np.column_stack(pairs[form]).ravel()])))
    return "\n".join(lines + ["[End]"] * (version == 2)) + "\n"


def sweeps(
    folder, name="V{}.s2p", change=lambda text: text, encoding="utf-8", responses=RESPONSES, **options
):
    paths = [folder / name.format(control) for control in CONTROLS]
    for path, response in zip(paths, responses, strict=True):
        path.write_bytes(change(touchstone(response, **options)).encode(encoding))
    return paths[::-1]


def tables_in(paths, carrier_hz=CARRIER_HZ, **options):
    report = ReadReport()
    return cell_tables(read_cells(paths, ReadOptions(carrier_hz, **options), report), report)


def from_csv(folder, text, encoding="utf-8"):
    (folder / "cells.csv").write_bytes(text.encode(encoding))
    return tables_in([folder / "cells.csv"])


def assert_is_the_table(tables):
    (table,) = tables
    assert table.controls.tolist() == CONTROLS
    np.testing.assert_allclose(table.responses, [RESPONSES], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"form": "RI", "unit": "Hz"},
        {"form": "MA", "unit": "MHz", "name": "cell_5.8GHz_bias-{}V.S2P"},
        {"form": "DB", "unit": "kHz", "ports": 1, "name": "{}.s1p"},
        {"version": 2, "order": "12_21", "name": "V{}.ts"},
        {"version": 2, "order": "21_12"},
        {"encoding": "utf-16", "change": lambda text: text.replace("\n", "\r\n")},
        {"encoding": "cp1252", "change": lambda text: text.replace(".", ",")},
        {"change": lambda text: text.replace("# GHz S RI R 50", " #\tri R 50 s")},
    ],
)
def test_touchstone_files(tmp_path, options):
    assert_is_the_table(tables_in(sweeps(tmp_path, **options)))


def test_a_reference_and_a_background_are_taken_out(tmp_path):
    fixture = 0.3 * np.exp(2j)
    leak = 0.02j
    paths = sweeps(tmp_path, responses=RESPONSES * fixture + leak)
    (through := tmp_path / "through.s2p").write_text(touchstone(fixture + leak))
    (blocked := tmp_path / "blocked.s2p").write_text(touchstone(leak))
    assert_is_the_table(tables_in(paths, reference=through, background=blocked))


@pytest.mark.parametrize(
    ("names", "pattern", "controls"),
    [
        (["V-2", "V0", "V1p5"], None, [-2, 0, 1.5]),
        (["bias_-3V", "bias_-2V", "bias_-1V"], None, [-3, -2, -1]),
        (["Vm2", "V0", "V0,5"], None, [-2, 0, 0.5]),
        (["layer2_state00", "layer2_state01", "layer2_state10"], None, [0, 1, 10]),
        (["run7_V1", "run8_V2", "run9_V4"], "V([0-9.]+)", [1, 2, 4]),
    ],
)
def test_the_control_value_comes_from_the_name(tmp_path, names, pattern, controls):
    paths = [
        path.rename(tmp_path / f"{name}.s2p")
        for path, name in zip(sweeps(tmp_path, "x{}"), names, strict=True)
    ]
    readings = read_cells(paths, ReadOptions(CARRIER_HZ, control_pattern=pattern), ReadReport())
    assert readings.keys["control"].tolist() == controls


@pytest.mark.parametrize(
    ("options", "carrier_hz", "cause"),
    [
        ({}, 5.9e9, "5.9 GHz is outside its band, 5.7875 to 5.8075 GHz"),
        ({"name": "run{0}_V{0}.s2p"}, CARRIER_HZ, "--control-pattern"),
        ({"change": lambda text: text[:-30]}, CARRIER_HZ, "cut short"),
        ({"change": lambda text: text.replace("# GHz", "! GHz")}, CARRIER_HZ, "no option line"),
        (
            {"change": lambda text: text.replace("cies] 3", "cies] 4"), "version": 2},
            CARRIER_HZ,
            "announces 4",
        ),
        ({"responses": [0.5] * 3}, CARRIER_HZ, "same response"),
    ],
)
def test_bad_touchstone_files_are_refused(tmp_path, options, carrier_hz, cause):
    with pytest.raises(InputError, match=cause):
        tables_in(sweeps(tmp_path, **options), carrier_hz)


def test_a_pickle_named_as_a_sweep_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    paths = sweeps(tmp_path)
    paths[0].write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="Touchstone"):
        tables_in(paths)
    assert not (tmp_path / "sprung").exists()


def table_of(header, *columns, separator=","):
    return "\n".join(
        [header, *(separator.join(map(str, row)) for row in zip(CONTROLS, *columns, strict=True))]
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Bias, phase of cell 7\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;\n", "utf-8"),
        ('Voltage (V),S21 (dB),Phase (°)\n10,-2,250°\n0,"-1,5","10,5°"\n"2,5","-3,25",120°', "cp1252"),
        ("Bias;Magnitude;Angle\nV;dB;deg\n0;−1.5;10.5\n2.5;−3.25;120\n10;−2;-110\n10;−2;-110", "utf-8"),
        (
            table_of("# V  loss [dB]  phase [rad]", np.abs(GAINS_DB), np.radians(PHASES_DEG), separator="  "),
            "utf-8",
        ),
        (table_of("voltage,amplitude,phase", np.abs(RESPONSES), PHASES_DEG), "utf-8"),
        (
            table_of("V,S11 re,S11 im,S21 re,S21 im", [1] * 3, [1] * 3, RESPONSES.real, RESPONSES.imag),
            "utf-8",
        ),
        (
            table_of("control,freqGHz,gain_dB,phase_deg", [5.7] * 3, GAINS_DB, np.add(PHASES_DEG, 30))
            + table_of("", [5.9] * 3, GAINS_DB, np.add(PHASES_DEG, -30)),
            "utf-8",
        ),
    ],
)
def test_csv_files(tmp_path, text, encoding):
    assert_is_the_table(from_csv(tmp_path, text, encoding))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found no header"),
        ("0,-1.5,10.5\n1,-2,100\n", "found no header"),
        ("control,phase\n0,0\n1,3.1\n", "is 'phase' in deg or rad"),
        ("control,gain,phase_deg\n0,2,0\n1,3,90\n", "is 'gain' in db or linear"),
        ("control,level,phase_deg\n0,2,0\n1,3,90\n", "if that is 'level'"),
        ("control;phase_deg\n1,500;0\n2,500;90\n", "line 2: .* decimals or thousands"),
        (CLEAN.replace("120", "n/a"), "line 3: 'phase_deg' is 'n/a'"),
        (CLEAN.replace("2.5", "#DIV/0!"), "line 3: 'control' is '#DIV/0!'"),
        (CLEAN.replace("120", "inf"), "line 3: .* finite"),
        (CLEAN.replace(".", ","), "line 2 has 5 cells"),
        (CLEAN + "10,-2,251\n", "line 4 and .* line 5 differ"),
        ("control,phase_deg\n0,0\n", "needs 2 to 4096"),
        ("control,phase_deg,angle_rad\n0,0,0\n", "both 'phase_deg' and 'angle_rad'"),
        ("layer,control,phase_deg\n1,0,0\n1,1,90\n3,0,0\n3,1,90\n", "none for layer 2"),
        ("atom,control,phase_deg\n0,0,0\n0,1,90\n1,0,0\n", "atom 1 has no reading for control 1"),
        ("control,code,phase_deg\n0,1,0\n1,1,90\n", "same code"),
    ],
)
def test_bad_csv_files_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        from_csv(tmp_path, text)


@given(st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("cells")

    def damage(text):
        at = data.draw(st.integers(0, len(text)))
        return (
            text[:at]
            + data.draw(st.text(',;"\n\0 .-e9#[]!', max_size=4))
            + text[at + data.draw(st.integers(0, 9)) :]
        )

    for read in (
        lambda: from_csv(folder, damage(CLEAN)),
        lambda: tables_in(sweeps(folder, change=damage, version=2)),
    ):
        try:
            assert np.isfinite(read()[0].responses).all()
        except InputError as error:
            assert str(error)


def calibrate_cells(folder, text, *options):
    (folder / "cells.csv").write_text(text)
    words = ["calibrate", "cells", folder / "cells.csv", "--carrier-hz", 1e10, "--out", folder / "cells.npz"]
    assert main([*map(str, words), *options]) == 0
    return load_calibration(folder / "cells.npz")


@pytest.mark.parametrize(
    ("text", "options", "codes"),
    [
        (CLEAN, [], [0, 1, 2]),
        (CLEAN, ["--codes", "0.5"], [0, 5, 20]),
        (CLEAN.replace("2.5", "3"), [], [0, 3, 10]),
        (CLEAN.replace("2.5", "3"), ["--codes", "rank"], [0, 1, 2]),
        ("volts,dac code,phase_deg\n0,255,0\n1.5,128,90\n3,7,200\n", [], [255, 128, 7]),
    ],
)
def test_the_boards_get_the_matching_codes(tmp_path, text, options, codes):
    stack = calibrate_cells(tmp_path, text, *options).stack(Geometry(layers=1, atoms=(3, 1)), 3)
    assert stack.board_codes(np.array([[0, 1, 2]], np.uint16)).tolist() == [codes]


def test_tables_per_layer_and_per_atom(tmp_path):
    rows = [
        f"{layer},{atom},{s},{layer * 50 * s + atom}"
        for layer in (1, 2)
        for atom in (0, 1)
        for s in range(layer + 1)
    ]
    calibration = calibrate_cells(tmp_path, "\n".join(["layer,atom,state,phase_deg", *rows]))
    stack = calibration.stack(Geometry(layers=2, atoms=(2, 1)), 3)
    expected = [[[0, 50, 0], [1, 51, 1]], [[0, 100, 200], [1, 101, 201]]]
    np.testing.assert_allclose(stack.table, np.exp(1j * np.radians(expected)))
    assert stack.codes.tolist() == [[0, 1, 0], [0, 1, 2]]
    for geometry, cause in ((Geometry(), "for 2 layers"), (Geometry(layers=2), "for 2 atoms")):
        with pytest.raises(InputError, match=cause):
            calibration.stack(geometry, 3)


def test_the_measured_phase_shifter(outside_data, tmp_path, capsys):
    folder = outside_data / "measured" / "phase-shifter"
    out = str(tmp_path / "cells.npz")
    assert main(["calibrate", "cells", str(folder), "--carrier-hz", "5.79795e9", "--out", out]) == 0
    capsys.readouterr()
    assert main(["calibrate", "show", out, "--json"]) == 0
    cells = {cell["control"]: cell for cell in json.loads(capsys.readouterr().out)["cells"]}
    assert list(cells) == [step / 2 for step in range(45) if step != 15]
    for control, gain_db, phase_deg in ((0, -7.83, 19.4), (9.5, -10.94, 160.7), (22, -8.33, 283.8)):
        assert cells[control]["gain_db"] == pytest.approx(gain_db, abs=0.005)
        assert cells[control]["phase_deg"] == pytest.approx(phase_deg, abs=0.05)
