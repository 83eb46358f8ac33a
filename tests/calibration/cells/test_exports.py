"""Each kind of export and of naming gives the right table, or stops and names the option that settles it."""

import io
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from isaccd.calibration.cells.exports import blocks
from isaccd.calibration.cells.exports.limits import LIMITS
from isaccd.calibration.store.file import load_calibration
from isaccd.cli.main import main

GAINS_DB = np.array([-1, -2, -3, -1.5])
PHASES_DEG = np.array([10, 100, -170, -80])
RESPONSES = 10 ** (GAINS_DB / 20) * np.exp(1j * np.radians(PHASES_DEG))
STATES = [
    {
        "n": n,
        "c": (n + 1) / 5,
        "db": db,
        "deg": deg,
        "rad": np.angle(z),
        "mag": abs(z),
        "re": z.real,
        "im": z.imag,
    }
    for n, (db, deg, z) in enumerate(zip(GAINS_DB, PHASES_DEG, RESPONSES, strict=True))
]
CAPS = [0.2, 0.4, 0.6, 0.8]
COUNTS = [0, 1, 2, 3]


def each(template, separator="\n"):
    """The template once for each state."""
    return separator.join(template.format(**state) for state in STATES) + separator * (separator == "\n")


def per_state(name, template):
    return {name.format(**state): template.format(**state) for state in STATES}


def named(names):
    sweeps = per_state("{n}", "# GHz S RI R 50\n10 {re} {im}\n").values()
    return {f"{name}.s1p": text for name, text in zip(names.split(), sweeps, strict=False)}


def cst(title, value, parameters="h=1.5"):
    block = f'#Parameters = {{{{{parameters}; Cv={{c}}}}}}\n#"Frequency / GHz"\t{title}\n#------\n'
    return each(f"{block}9.9\t{value}\n10.1\t{value}")


def workbook(**pages):
    book = Workbook()
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture
def calibrate(tmp_path, monkeypatch, capsys):
    """Runs the command on files given by name and content. Gives the table, or None, and all it said."""
    monkeypatch.chdir(tmp_path)

    def run(files, options=""):
        files = files if isinstance(files, dict) else {"cell.csv": files}
        for name, content in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        words = ["calibrate", "cells", *files, "--carrier-hz", "1e10", "--out", "out.npz"]
        status = main(words + shlex.split(options))
        assert status in (0, 2)
        return load_calibration(Path("out.npz")).cells[0] if status == 0 else None, "".join(
            capsys.readouterr()
        )

    return run


def assert_is_the_cell(table, controls):
    assert table.controls.tolist() == controls
    np.testing.assert_allclose(table.responses, [RESPONSES], atol=1e-9)


TABLE = [[state["n"], state["db"], state["deg"]] for state in STATES]
HEADER = ["bias", "gain_db", "phase_deg"]
PLAIN = "bias,gain_db,phase_deg\n" + each("{n},{db},{deg}")
FLOQUET = "S(FloquetPort2:1,FloquetPort1:1)"
MAGNITUDE = '"S2,1 (7) [Magnitude]"'
PHASE = '"S2,1 (7) [Phase / deg]"'
READ = {
    "CST, in two files": ({"a.txt": cst(MAGNITUDE, "{db}"), "b.txt": cst(PHASE, "{deg}")}, CAPS),
    "CST, in one file": (cst(MAGNITUDE, "{mag}") + cst(PHASE, "{deg}"), CAPS),
    "CST, polar, with its impedance": (
        cst('"S1,1 (2) [Re]"\t"S1,1 (2) [Im]"\t"Ref.Imp. [Re]"\t"Ref.Imp. [Im]"', "{re}\t{im}\t376\t0"),
        CAPS,
    ),
    "CST, with two entries": (
        cst('"S1,1 [Magnitude]"', "-20") + cst(MAGNITUDE, "{db}") + cst(PHASE, "{deg}"),
        CAPS,
    ),
    "CST, the older form": (
        {
            "a.txt": each("   Frequency / GHz     S1,1 (Cv={c})/abs,dB\n-------\n   9   {db}\n  11   {db}\n"),
            "b.txt": each("  Frequency / GHz   S1,1 (Cv={c})/arg,degrees\n------\n  9  {deg}\n 11  {deg}\n"),
        },
        CAPS,
    ),
    "CST, in single precision": ("Cv,Frequency / GHz,Re,Im\n" + each("{c},9.9999998,{re},{im}"), CAPS),
    "HFSS, with fixed angles": (
        f'"Phi [deg]","$L [mm]","Freq [GHz]","dB({FLOQUET}) []","cang_deg({FLOQUET}) [deg]"\n'
        + each("0,{c},9,{db},{deg}\n0,{c},11,{db},{deg}"),
        CAPS,
    ),
    "HFSS, in two files": (
        {
            "a.csv": f'"Phi [deg]","L [mm]","mag({FLOQUET}) []"\n' + each("0,{c},{mag}"),
            "b.csv": f'"Phi [deg]","L [mm]","ang_deg({FLOQUET}) [rad]"\n' + each("0,{c},{rad}"),
        },
        CAPS,
    ),
    "HFSS, wide in frequency": (
        "L [mm]"
        + "".join(
            f",\"{part}(S(2,1)) [] - Freq='{f}GHz' Phi='0deg'\"" for part in ("re", "im") for f in (9, 11)
        )
        + "\n"
        + each("{c},{re},{re},{im},{im}"),
        CAPS,
    ),
    "HFSS, wide, with blanks and mixed units": (
        "Freq [GHz],"
        + each("dB(S(2,1)) [] - C='{c}pF',ang_deg(S(2,1)) [deg] - C='{c}pF'", ",").replace("0.2pF", "200fF")
        + f"\n9,{each('{db},{deg}', ',')}\n9.5,-1,10\n11,{each('{db},{deg}', ',')}\n",
        CAPS,
    ),
    "Keysight, with a block for each trace": (
        per_state(
            "V{n}.csv",
            "!CSV A.01.01\n!Keysight Technologies,N5222B,MY1,A.13\n\nBEGIN CH1_DATA\nFreq(Hz),S21(DB)\n"
            "1e10,{db}\nEND\n\nBEGIN CH2_DATA\nFreq(Hz),S21(DEG)\n1e10,{deg}\nEND\n",
        ),
        COUNTS,
    ),
    "Rohde & Schwarz": (
        per_state(
            "{n}V.csv",
            "# Version 1.00\n#\nfreq[Hz];re:Trc1_S11;im:Trc1_S11;re:Trc2_S21;im:Trc2_S21;\n"
            "1E10;0;0;{re};{im};\n",
        ),
        COUNTS,
    ),
    "a frequency for each trace, and a delay": (
        per_state(
            "V{n}.csv",
            "Freq (GHz),S21 Log Mag,Freq (MHz),S21 Phase,S21 Delay (ns),Point\n"
            "9,{db},9000,{deg},1,1\n11,{db},11000,{deg},2,2\n",
        ),
        COUNTS,
    ),
    "gain and phase in files of their own": (
        per_state("V{n}_mag.csv", "Freq(Hz),S21(DB)\n1e10,{db}\n")
        | per_state("V{n}_phase.csv", "Freq(Hz),S21(DEG)\n1e10,{deg}\n"),
        COUNTS,
    ),
    "ADS": ("Vb\tfreq\tdB(S(2,1))\tphase(S(2,1))\n" + each("{n}\t10.00 GHz\t{db}\t{deg}"), COUNTS),
    "both forms": ("V,re,im,gain,phase\n" + each("{n},{re},{im},{db},{rad}"), COUNTS),
    "a formula for a heading": ("V,20log|S21| (dB),phase\n" + each("{n},{db},{deg}"), COUNTS),
    "a footer and a note": (
        PLAIN.replace("deg\n", "deg,note\n").replace(",10\n", ',10,"a\nb"\n') + "End\n",
        COUNTS,
    ),
    "two switches": (
        "state,gain_db,phase_deg\noff/off,-1,10\nOFF/ON,-2,100\non/off,-3,190\non/on,-1.5,280\n",
        COUNTS,
    ),
    "hexadecimal": ("code,gain_db,phase_deg\n" + each("0x0{n},{db},{deg}"), COUNTS),
    "hexadecimal by its heading": (
        "V,code (hex),gain_db,phase_deg\n" + each("{n},1{n},{db},{deg}").replace(",13,", ",1A,"),
        COUNTS,
    ),
    "CST, as magnitude and phase": (cst('"S2,1 [Mag]"\t"S2,1 [Pha]"', "{mag}\t{deg}"), CAPS),
    "CST, with decimal commas": (cst('"S2,1 [Re]"\t"S2,1 [Im]"', "{re}\t{im}").replace(".", ","), CAPS),
    "HFSS, with lengths named like places": (
        f'"layer_gap [mm]","element_length [mm]","re({FLOQUET}) []","im({FLOQUET}) []"\n'
        + each("1.5,{c},{re},{im}"),
        CAPS,
    ),
    "Anritsu": (
        per_state("V{n}.csv", "MS46122B\n!PARAMETER:,S21\nPNT,FREQ1.GHZ,LOGMAG1,PHASE1\n1,10,{db},{deg}\n"),
        COUNTS,
    ),
    "FieldFox": (
        per_state(
            "V{n}.csv",
            "! FILETYPE CSV\n! DATA Freq,S21 Log Mag,S21 Phase (deg)\n! FREQ UNIT Hz\nBEGIN\n"
            "10000000000,{db},{deg}\nEND\n",
        ),
        COUNTS,
    ),
    "COMSOL": (
        "% Model,cell.mph\n% Cv (pF),freq (GHz),abs(emw.S21) (1),arg(emw.S21) (rad)\n"
        + each("{c},10,{mag},{rad}"),
        CAPS,
    ),
    "names that end in a quantity": (
        per_state("V{n}_db.csv", "Freq(Hz),S21(DB)\n1e10,{db}\n")
        | per_state("V{n}_deg.csv", "Freq(Hz),S21(DEG)\n1e10,{deg}\n"),
        COUNTS,
    ),
    "abbreviations": (
        "V,IL (dB),Phase delay (deg)\n" + "".join(f"{n},{-db},{deg}\n" for n, db, deg in TABLE),
        COUNTS,
    ),
    "a title that looks like a header": (
        "Voltage, gain, phase\nby Ann\n# V,re,im\n" + each("{n},{re},{im}"),
        COUNTS,
    ),
    "a two-port swept downwards": (
        per_state("V{n}.s2p", "# RI\n11 0 0 {re} {im} 0 0 0 0\n9 0 0 {re} {im} 0 0 0 0\n"),
        COUNTS,
    ),
    "a two-port with noise data": (
        per_state("V{n}.s2p", "# RI\n10 0 0 {re} {im} 0 0 0 0\n9 1 0.5 20 0.3\n"),
        COUNTS,
    ),
    "names with a letter before their signs": (named("n-2 n-1 n+0 n1"), [-2, -1, 0, 1]),
    "cells with units": (PLAIN.replace("\n1,", "\n1000 mV,").replace("bias", "bias (V)"), COUNTS),
    "repeated sweeps": (
        "run,V,freq_ghz,gain_db,phase_deg\n"
        + "".join(
            f"{run},{n},{f},{db},{deg + run - 1.5}\n"
            for run in (1, 2)
            for n, db, deg in TABLE
            for f in (9, 11)
        ),
        COUNTS,
    ),
    "a workbook with a title and notes": (
        {
            "c.xlsx": workbook(
                notes=[["by", "Ann"]], cell=[["Cell 7"], [], *([None, *r] for r in [HEADER, *TABLE])]
            )
        },
        COUNTS,
    ),
    "a worksheet for each bias": (
        {
            "c.xlsx": workbook(
                **{f"{n}V": [["GHz", "S21 dB", "S21 deg"], [10, db, deg]] for n, db, deg in TABLE}
            )
        },
        COUNTS,
    ),
    "a folder for each bias": (per_state("{n}V/cell.s1p", "# GHz S RI R 50\n10 {re} {im}\n"), COUNTS),
    "names with switches": (named("D1off_D2off D1off_D2on D1on_D2off D1on_D2on"), COUNTS),
    "names in binary": (named("s_00 s_01 s_10 s_11"), COUNTS),
    "names with a prefix of radix": (named("s_0b0 s_0b1 s_0b10 s_0b11"), COUNTS),
    "names with hyphens from 0": (named("state-0 state-1 state-2 state-3"), COUNTS),
    "names with a hyphen and a sign": (named("V--2 V--1 V-0 V-1"), [-2, -1, 0, 1]),
    "names with en dashes": (named("V–2 V–1 V0 V1"), [-2, -1, 0, 1]),
    "a polarisation along y": ("V,y gain (dB),y phase (deg)\n" + each("{n},{db},{deg}"), COUNTS),
    "a magnitude in both units": (
        "Bias (V),Magnitude,Magnitude (dB),Phase (deg)\n" + each("{n},{mag:.2f},{db},{deg}"),
        COUNTS,
    ),
    "a phase in both units, and a gain and a loss": (
        "V,Phase (deg),Phase (rad),Gain (dB),Loss (dB)\n"
        + "".join(f"{n},{deg},{np.radians(deg % 360):.2f},{db},{-db}\n" for n, db, deg in TABLE),
        COUNTS,
    ),
    "a magnitude in both units, in a file for each bias": (
        per_state("V{n}.csv", "Freq(Hz),S21 Lin Mag,S21 Log Mag,S21(DEG)\n1e10,{mag},{db},{deg}\n"),
        COUNTS,
    ),
    "pandas, with its index": (",L [mm],gain_db,phase_deg\n" + each("1{n},{c},{db},{deg}"), CAPS),
    "pandas, with an index that it read back, and repeats": (
        ",Unnamed: 0,V,gain_db,phase_deg\n"
        + "".join(
            f"{n + off},{n + off},{n},{db},{deg + off - 3}\n" for off in (1, 5) for n, db, deg in TABLE
        ),
        COUNTS,
    ),
    "an index that is the state": (",freq_ghz,gain_db,phase_deg\n" + each("{n},10,{db},{deg}"), COUNTS),
    "names with units": (named("C_200fF C_0p4pF C_600_fF C_0.8pF"), CAPS),
}


@pytest.mark.parametrize("name", READ)
def test_an_export_is_read(calibrate, name):
    files, controls = READ[name]
    table, said = calibrate(files)
    assert table and "warning" not in said, said
    assert_is_the_cell(table, controls)


TWO_ANGLES = '"Theta [deg]","L [mm]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"\n' + each(
    "0,{c},{db},{deg}\n5,{c},{db},{deg}.5"
)
ENA = per_state("V{n}.csv", '"# Channel 1"\nFrequency, Formatted Data, Formatted Data\n+1E+010, {re}, {im}\n')
# The files, the options that are not enough, what is said, the options that settle it, and the controls.
ASKED = {
    "two variables": (TWO_ANGLES, "", "which of 'Theta [deg]', 'L [mm]' is", "--where theta=0", CAPS),
    "a second variable": (
        TWO_ANGLES,
        "--control L",
        "--where 'Theta [deg]=0'",
        "--where 'Theta [deg]=0'",
        CAPS,
    ),
    "a second parameter": (
        cst(MAGNITUDE, "{db}") + cst(PHASE, "{deg}") + cst(MAGNITUDE, "-9", "h=2") + cst(PHASE, "7", "h=2"),
        "--control Cv",
        "at h = 1.5 and at h = 2",
        "--where h=1.50",
        CAPS,
    ),
    "Floquet ports": (
        "".join(
            cst(f'"S{ports} [Re]"\t"S{ports} [Im]"', values)
            for ports, values in (("Zmax(1),Zmax(1)", "0.1\t0"), ("Zmin(1),Zmax(1)", "{re}\t{im}"))
        ),
        "",
        "only for 'S(Zmax(1),Zmax(1))', 'S(Zmin(1),Zmax(1))'; choose one with --parameter",
        "--parameter 'SZmin(1),Zmax(1)'",
        CAPS,
    ),
    "columns that say nothing": (ENA, "", "with --real and --imaginary", "--real 2 --imaginary 3", COUNTS),
    "no header": (
        each("{n} 10 {db} {deg}"),
        "",
        "the columns' numbers with --control",
        "--control 1 --frequency 2 --frequency-unit GHz --gain 3 --phase 4",
        COUNTS,
    ),
    "another language": (
        "Spannung;Betrag;Winkel\n" + each("{n};{db};{deg}").replace(".", ","),
        "",
        "with --gain and --phase",
        "--gain betrag --phase Winkel --control Spannung",
        COUNTS,
    ),
    "two phases": (
        "V,gain_db,Angle (deg),Phase (deg)\n" + each("{n},{db},30,{deg}"),
        "",
        "look like the phase; choose with --phase",
        "--phase Phase",
        COUNTS,
    ),
    "two magnitudes that differ": (
        "V,Magnitude,Magnitude (dB),Phase (deg)\n" + each("{n},0.{n}5,{db},{deg}"),
        "",
        "both 'Magnitude' and 'Magnitude (dB)' look like the gain; choose with --gain",
        "--gain 3",
        COUNTS,
    ),
    "a first column of levels with no heading": (
        ",V,phase_deg\n" + each("{db},{n},{deg}"),
        "",
        "it has no gain column; if that is 'column 1'",
        "--gain 1",
        COUNTS,
    ),
    "parts of something else": (
        "V,gain_db,phase_deg,Re(n),Im(n)\n" + each("{n},{db},{deg},2,0.{n}"),
        "",
        "are not the parts of 'phase_deg'",
        "--phase phase_deg",
        COUNTS,
    ),
    "two worksheets": (
        {"c.xlsx": workbook(old=[HEADER, [0, -1, 11], [1, -2, 99]], new=[HEADER, *TABLE])},
        "",
        "--where 'sheet=old'",
        "--where sheet=new",
        COUNTS,
    ),
    "repeats that disagree": (
        "V,gain_db,phase_deg\n"
        + "".join(f"{n},{db},{deg + off}\n" for n, db, deg in TABLE for off in (-20, 20)),
        "",
        "give --average",
        "--average",
        COUNTS,
    ),
    "hexadecimal cells": (PLAIN.replace("\n3,", "\n0A,"), "", "give --radix 16", "--radix 16", [0, 1, 2, 10]),
    "hexadecimal names": (
        named("dac_00 dac_1F dac_3F dac_A0"),
        "",
        "--radix 16",
        "--radix 16",
        [0, 31, 63, 160],
    ),
    "binary that lost its zeros": (
        "state,gain_db,phase_deg\n" + each("{n:b},{db},{deg}"),
        "",
        "binary or decimal",
        "--radix 2",
        COUNTS,
    ),
    "a reflection's gain": (
        "V,Reflection (dB),Level,Transmission phase (deg)\n" + each("{n},-20,{db},{deg}"),
        "",
        "does not go with",
        "--gain Level",
        COUNTS,
    ),
    "some binary states": (named("s000 s001 s011 s111"), "", "binary or decimal", "--radix 2", [0, 1, 3, 7]),
    "a letter or a sign": (
        named("M0 M1 M2 M3"),
        "",
        "a minus sign?",
        "--control-pattern '[mM]([0-9.]+)'",
        COUNTS,
    ),
    "a point or a repeat": (
        named("V0 V0_1 V0_2 V0_3"),
        "",
        "--control-pattern",
        "--control-pattern 'V([0-9._]+)'",
        [0, 0.1, 0.2, 0.3],
    ),
    "f for the control": (
        "f,gain_db,phase_deg\n" + each("{c},{db},{deg}"),
        "",
        "is 'f' the control or the frequency? Give --control 'f'",
        "--control f",
        CAPS,
    ),
    "f for the frequency of a sweep": (
        per_state("V{n}.csv", "f,re,im\n9,{re},{im}\n11,{re},{im}\n"),
        "--frequency-unit GHz",
        "the control or the frequency? Give --control 'f', or else --frequency 1",
        "--frequency 1",
        COUNTS,
    ),
    "f for a single frequency": (
        per_state("V{n}.csv", "f,re,im\n10,{re},{im}\n"),
        "--frequency-unit GHz",
        "is 'f' the frequency? Give --frequency 1",
        "--frequency 1",
        COUNTS,
    ),
    "f in a wide table": (
        "L [mm],re f=10,im f=10\n" + each("{c},{re},{im}"),
        "",
        "is 'f' the frequency? Give --where f=VALUE",
        "--where f=10",
        CAPS,
    ),
    "an admittance or an axis": (
        per_state("V{n}.csv", "Freq(Hz),Y_re,Y_im\n1e10,{re},{im}\n"),
        "",
        "an admittance, or of the cell's response? Give --real 2 --imaginary 3",
        "--real 2 --imaginary 3",
        COUNTS,
    ),
    "hexadecimal names with an E": (
        named("1E0 1E1 1E2 1E3"),
        "",
        "--radix 16",
        "--radix 16",
        [480, 481, 482, 483],
    ),
    "some hexadecimal names with an E": (
        named("1E0 200 220 240"),
        "",
        "--radix 16",
        "--radix 16",
        [480, 512, 544, 576],
    ),
    "names with an exponent": (named("1E0 1E1 1E2 1E3"), "", "--radix 10", "--radix 10", [1, 10, 100, 1000]),
    "a variable in a comment": (
        per_state("x{n}_{n}.s1p", "! Parameters = {{h=1; Cv={c}}}\n# GHz S RI R 50\n10 {re} {im}\n"),
        "",
        "which number",
        "--control Cv",
        CAPS,
    ),
}


@pytest.mark.parametrize("name", ASKED)
def test_two_readings_stop_it_until_an_option_settles_them(calibrate, name):
    files, options, question, answer, controls = ASKED[name]
    table, said = calibrate(files, options)
    assert table is None and question in said, said
    table, said = calibrate(files, f"{options} {answer}")
    assert table, said
    assert_is_the_cell(table, controls)


WITH_F = "V,f,gain_db,phase_deg\n" + each("{n},10,{db},{deg}")
# The files, their options, the warning, the controls as read, the options that end it, and the controls then.
ASSUMED = {
    "f is the frequency": (
        WITH_F,
        "--frequency-unit GHz",
        "is 'f' the frequency?",
        COUNTS,
        "--frequency f",
        COUNTS,
    ),
    "f is something else": (WITH_F, "", "--frequency none if not", COUNTS, "--frequency none", COUNTS),
    "Y is an axis": (
        "V,Y_re,Y_im\n" + each("{n},{re},{im}"),
        "",
        "part of an admittance",
        COUNTS,
        "--real 2 --imaginary 3",
        COUNTS,
    ),
    "hexadecimal cells with an E": (
        "code,re,im\n" + each("{n}E0,{re},{im}"),
        "--codes 1",
        "like 0E0 hexadecimal",
        COUNTS,
        "--radix 16",
        [224, 480, 736, 992],
    ),
    "names with an exponent of 0": (
        named("0E0 1E0 2E0 3E0"),
        "",
        "{}E0 may be hexadecimal",
        COUNTS,
        "--radix 10",
        COUNTS,
    ),
    "a pattern that finds an E": (
        named("d0E0 d1E0 d2E0 d3E0"),
        "--control-pattern d(.*) --codes 1",
        "like 0E0 hexadecimal",
        COUNTS,
        "--radix 16",
        [224, 480, 736, 992],
    ),
    "hexadecimal names with one letter": (
        named("0F 1F 2F 3F"),
        "--codes 1",
        "{}F may be hexadecimal",
        COUNTS,
        "--radix 16",
        [15, 31, 47, 63],
    ),
    "a hyphen after a word separates": (
        named("cell-1 cell-2 cell-3 cell-4"),
        "",
        "taken for no sign",
        [1, 2, 3, 4],
        "--hyphen separator",
        [1, 2, 3, 4],
    ),
    "a hyphen after a word is a sign": (
        named("bias-4 bias-3 bias-2 bias-1"),
        "",
        "taken for no sign",
        [4, 3, 2, 1],
        "--hyphen minus",
        [-4, -3, -2, -1],
    ),
    "two hyphens separate": (
        named("a--1 a--2 a--3 a--4"),
        "",
        "taken for a minus sign",
        [-1, -2, -3, -4],
        "--hyphen separator",
        [1, 2, 3, 4],
    ),
    "a hyphen after a bracket separates": (
        named("(a)-1 (a)-2 (a)-3 (a)-4"),
        "",
        "taken for a minus sign",
        [-1, -2, -3, -4],
        "--hyphen separator",
        [1, 2, 3, 4],
    ),
}


@pytest.mark.parametrize("name", ASSUMED)
def test_an_assumed_reading_draws_a_warning_until_an_option_settles_it(calibrate, name):
    files, options, warning, assumed, answer, controls = ASSUMED[name]
    table, said = calibrate(files, options)
    assert any(warning in line for line in said.split("\n") if line.startswith("warning: ")), said
    assert table.controls.tolist() == sorted(assumed)
    np.testing.assert_allclose(table.responses, [RESPONSES[np.argsort(assumed)]], atol=1e-9)
    table, said = calibrate(files, f"{options} {answer}")
    assert table and "warning" not in said, said
    assert_is_the_cell(table, controls)


def test_a_reference_with_a_column_f_is_not_averaged_over_it(calibrate):
    Path("through.csv").write_text("f,re,im\n9,1,0\n10,1,0.05\n")
    table, said = calibrate(PLAIN, "--reference through.csv")
    assert table is None and "through.csv: is 'f' the frequency?" in said, said


@pytest.mark.parametrize(
    ("header", "numbers"),
    [
        (",voltage,phase_deg", [0, 1, 2, 3]),
        (",voltage,phase_deg", [7, 2, 9, 4]),
        ('"","voltage","phase_deg"', ['"1"', '"2"', '"3"', '"4"']),
        (",voltage,phase_deg", [0.0, 1.0, 2.0, 3.0]),
        ("Unnamed: 0,voltage,phase_deg", [0, 1, 2, 3]),
        ("Nr.,voltage,phase_deg", [1, 2, 3, 4]),
    ],
)
def test_the_rows_numbers_are_not_taken_for_a_gain(calibrate, header, numbers):
    table, said = calibrate("\n".join([header, *(f"{numbers[n]},{n},{deg}" for n, _, deg in TABLE)]))
    assert table and "warning" not in said, said
    assert table.controls.tolist() == COUNTS
    np.testing.assert_allclose(table.responses, [RESPONSES / np.abs(RESPONSES)], atol=1e-9)


def levels(heading, values):
    return f"V,{heading},phase_deg\n" + "".join(f"{n},{values[n]},{deg}\n" for n, _, deg in TABLE)


def gains_db(table):
    return 20 * np.log10(np.abs(table.responses[0]))


@pytest.mark.parametrize(
    ("heading", "values", "gains", "is_relative"),
    [
        ("Relative loss (dB)", [0, 1, -1.5, 0.5], [0, -1, 1.5, -0.5], True),
        ("Loss (dB)", [0, 1, -1.5, 0.5], [0, -1, 1.5, -0.5], True),
        ("ΔIL (dB)", [0, 0.1, -0.2, 0.3], [0, -0.1, 0.2, -0.3], True),
        ("Rel. loss (dB)", [0, 1, 2, 3], [0, -1, -2, -3], True),
        ("Normalized magnitude", [1, 0.1, 1, 0.1], [0, -20, 0, -20], True),
        ("Level (dBm)", [-20, -21, -22, -23], [-20, -21, -22, -23], True),
        ("Loss (dB)", [-2, -1, 0.05, -3], [-2, -1, -0.05, -3], False),
        ("Gain at normal incidence (dB)", [0, -1, -2, -3], [0, -1, -2, -3], False),
    ],
)
def test_a_relative_level_keeps_its_signs_and_draws_a_warning(calibrate, heading, values, gains, is_relative):
    table, said = calibrate(levels(heading, values))
    assert (f"warning: cell.csv: {heading!r} is a relative level" in said) == is_relative, said
    np.testing.assert_allclose(gains_db(table), gains, atol=1e-9)


def test_the_signs_of_a_loss_are_those_at_the_carrier_in_all_files(calibrate):
    def sweeps(losses):
        text = "GHz,Loss (dB),phase_deg\n5,4,0\n10,{},{}\n"
        return {f"V{n}.csv": text.format(losses[n], deg) for n, _, deg in TABLE}

    table, said = calibrate(sweeps(GAINS_DB))
    assert "warning" not in said, said
    assert_is_the_cell(table, COUNTS)
    table, said = calibrate(sweeps([0, 1, -1.5, 0.5]))
    assert "is a relative level" in said
    np.testing.assert_allclose(gains_db(table), [0, -1, 1.5, -0.5], atol=1e-9)


def test_a_reference_on_the_same_scale_makes_a_relative_level_absolute(calibrate):
    Path("through.csv").write_text("Relative gain (dB),phase_deg\n2,0\n")
    table, said = calibrate(levels("Relative loss (dB)", [0, 1, -1.5, 0.5]), "--reference through.csv")
    assert "warning" not in said, said
    np.testing.assert_allclose(gains_db(table), [-2, -3, -0.5, -2.5])


WARNED = {
    "a negative value was taken for more loss": levels("Relative loss (dB)", [0, -1, -2, -3]),
    "the states cover only 3.0°": "V,phase_deg\n" + each("{n},{n}"),
    "the gain reaches +3.0 dB": "V,gain_db,phase_deg\n" + each("{n},{n},{deg}"),
    "the strongest state has only -60 dB": "V,gain_db,phase_deg\n" + each("{n},-6{n},{deg}"),
    "as codes, with gaps such as from 2 to 7": PLAIN.replace("\n3,", "\n7,"),
    "have a gap from 1 to 2: if a sweep is missing": named("V0 V0.5 V1 V2"),
    "'Return loss (dB)' was taken for the gain": "V,Return loss (dB),phase_deg\n" + each("{n},{n},{deg}"),
    "names like Port{} may be no control value": named("Port1 Port2 Port3 Port4"),
    "the hyphen in names like V-4 was taken for no sign": named("V-1 V-2 V-3 V-4"),
    "is the m in names like Vm4 a minus sign? It was": named("Vm1 Vm2 Vm3 Vm4"),
    "differ in on and off too": named("1_on 2_off"),
    "V{}_5 may be only part of the control value": named("V0_5 V1_5 V2_5"),
    "0V{} may be only part": named("0V2 0V3 0V4"),
    "C{}e-13 may be only part": named("C1e-13 C2e-13"),
    "{}FF may be hexadecimal": named("1FF 2FF 3FF"),
    "{}h may be hexadecimal": named("10h 11h 12h"),
    "if their names only number the runs, give --control Cv": per_state(
        "cell_{n}.s1p", "! Variables:\n!   $Cv = {c}pF\n# GHz S RI\n10 {re} {im}\n"
    ),
    "there is no magnitude of S21": cst(PHASE, "{deg}"),
    "are they in degrees?": PLAIN.replace("_deg", "_rad"),
    "from line 1 on are left unread up to the header on line 2": "4,-1,50\n" + PLAIN,
}


@pytest.mark.parametrize("words", WARNED)
def test_a_doubtful_table_draws_a_warning(calibrate, words):
    table, said = calibrate(WARNED[words])
    assert table and any(words in line for line in said.split("\n") if line.startswith("warning: ")), said


REFUSED = {
    "has no phase with the same variables": cst(MAGNITUDE, "{db}"),
    "Cv=0.8 has no gain": cst(MAGNITUDE, "{db}").rpartition("#Parameters")[0] + cst(PHASE, "{deg}"),
    "at h=1.5, Cv=0.2 has no phase": cst(MAGNITUDE, "{db}") + cst(PHASE, "{deg}").replace("9.9", "9.8"),
    "is not the gain of S21": "V,Return loss (dB),S21 phase\n" + each("{n},{n},{deg}"),
    "is named as a gain or a phase": "V,Re(Z) (ohm),Im(Z) (ohm)\n" + each("{n},{re},{im}"),
    "'re(Zt(a,a)) []', 'im(Zt(a,a)) []' is named as": 'V,"re(Zt(a,a)) []","im(Zt(a,a)) []"\n'
    + each("{n},{re},{im}"),
    "'re (mS)', 'im (mS)' is named as": "V,re (mS),im (mS)\n" + each("{n},{re},{im}"),
    "is not in linear amplitude": "V,Power gain (linear),phase_deg\n" + each("{n},{mag},{deg}"),
    "is not in radians": "V,Phase (rad/π)\n" + each("{n},{c}"),
    "its real and imaginary parts in two columns": "V,S21\n" + each("{n},{re:.2f}{im:+.2f}i"),
    "C=2' has no values": "GHz,re C=1,im C=1,re C=2,im C=2\n10,1,0,-1,\n",
    "would give S11 and V1.s2p S21": named("V0") | {"V1.s2p": "# RI\n10 1 0 0 1 0 1 1 0\n"},
    "not those of a two-port": per_state("V{n}.s2p", "# RI\n10" + " 0 0 {re} {im} 0 0 0 0\n" * 4),
    "was not measured, choose another": per_state("V{n}.s2p", "# DB\n10 {db} {deg}" + " -200 45" * 3),
    "outside its band, 5.8 to 5.8 GHz": "V,Phase at 5.8 GHz\n" + each("{n},{deg}"),
    "it has no control among": "Freq(Hz),S21(DB),S21(DEG)\n1e10,-1,10\n",
    "line 3 opens a quotation mark": PLAIN.replace("deg\n", "deg,note\n").replace("100\n", '100,"hot\n'),
    "line 6: 'bias' is 'n/a'": PLAIN + "n/a,n/a,n/a\n",
    "with no unit, while others are in mV": named("b_500mV b_1 b_2"),
    "some control values are in": named("b_1V b_2mA"),
    "seem to differ in scale": named("C500f C1p C2p"),
    "those of a one-port": per_state("V{n}.s2p", "# GHz S RI\n10 1 0\n11 {re} {im}\n12 0 1\n"),
    "mixed-mode": per_state("V{n}.ts", "[Version] 2.0\n# GHz S RI\n[Mixed-Mode Order] D1,2 C1,2\n"),
    "this is a Touchstone file": {"V1.txt": "# GHz S RI R 50\n10 1 0\n"},
    "this is a CITIfile": "CITIFILE A.01.00\nNAME DATA\n",
    "this is a MATLAB file": b"MATLAB 5.0 MAT-file",
    "this is an old Excel workbook": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "this is an HFSS project": {"cell.aedt": "$begin 'AnsoftProject'"},
    "a damaged workbook": workbook(cell=[HEADER, *TABLE])[:-40],
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_its_cause(calibrate, words):
    table, said = calibrate(REFUSED[words])
    assert table is None and words in said, said


@pytest.mark.parametrize("what", ["lines", "characters in a line", "cells", "columns", "points"])
def test_the_limits_are_named(calibrate, monkeypatch, what):
    monkeypatch.setitem(LIMITS, what, 2)
    assert f"over the limit of 2 {what}" in calibrate(PLAIN)[1]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_a_damaged_export_gives_a_finite_table_or_a_message(calibrate, data):
    text = data.draw(st.sampled_from([files for files, _ in READ.values() if isinstance(files, str)]))
    at = data.draw(st.integers(0, len(text)))
    damage = data.draw(st.sampled_from([*',;"\n\t #(={', "", "1e999", "nan", "0x", "S(", " x=1 "]))
    table, said = calibrate(text[:at] + damage + text[at + data.draw(st.integers(0, 9)) :])
    assert np.isfinite(table.responses).all() if table else "isaccd: " in said


def test_rows_are_whole_across_the_pieces_of_a_large_file(calibrate, monkeypatch):
    monkeypatch.setitem(LIMITS, "characters in a line", 40)
    monkeypatch.setattr(blocks, "_CHUNK_CELLS", 6)
    assert_is_the_cell(calibrate(PLAIN)[0], COUNTS)
    assert "line 5: 'phase_deg' is 'x'" in calibrate(PLAIN.replace("-80", "x"))[1]


def test_an_s_parameter_that_cannot_be_checked_draws_a_warning(calibrate):
    assert "warning: the headings name no S-parameter" in calibrate(PLAIN, "--parameter S21")[1]


def test_it_says_what_it_read_and_keeps_text_as_text(calibrate):
    _, said = calibrate("Cap\x1b[2J [pF],Freq [GHz],S21,ang_rad(S(2,1)),T\n" + each("{c},10,{db},{rad},23"))
    assert said.startswith(
        "Read from cell.csv:\n"
        "  control    the column 'Cap\\x1b[2J [pF]'; in pF\n"
        "  code       the control value's rank\n"
        "  frequency  the column 'Freq [GHz]', in GHz\n"
        "  gain       the column 'S21', in dB, going by its values\n"
        "  phase      the column 'ang_rad(S(2,1))', in radians\n"
        "  unread     'T'\n"
    )


def test_an_analysers_table_can_be_the_reference(calibrate):
    sweep = "Freq(Hz),S21(DB),S21(DEG)\n1e10,{},{}\n"
    files = {f"V{n}.csv": sweep.format(db - 40, deg + 33) for n, db, deg in TABLE}
    table, _ = calibrate(files | {"through.csv": sweep.format(-40, 33)}, "--reference through.csv")
    assert_is_the_cell(table, COUNTS)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", "ZYHG")
def test_other_network_parameters_become_s_parameters(calibrate, kind, version):
    from skrf import network

    files = {}
    for state, response in enumerate(RESPONSES):
        scattering = np.array([[[0.1j, 0.3], [response, -0.2]]])
        # Version 1 is normalised to its resistance, which is the same as ports of one ohm.
        matrix = getattr(network, f"s2{kind.lower()}")(scattering, [50, 75] if version == 2 else 1)[0]
        row = " ".join(f"{z.real} {z.imag}" for z in matrix.T.ravel())
        keywords = "[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Reference] 50 75\n[Network Data]\n"
        head = f"# GHz {kind} RI R 50\n"
        files[f"V{state}.s2p"] = (
            f"[Version] 2.0\n{head}{keywords}" if version == 2 else head
        ) + f"10 {row}\n"
    assert_is_the_cell(calibrate(files)[0], COUNTS)


@pytest.mark.parametrize("half", ["Upper", "Lower"])
def test_half_a_matrix_is_mirrored(calibrate, half):
    head = "[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
    files = per_state(
        "V{n}.ts", head + f"[Matrix Format] {half}\n" + "[Network Data]\n10 0.1 0 {re} {im} 0.2 0\n[End]\n"
    )
    assert_is_the_cell(calibrate(files)[0], COUNTS)
