"""Cells from Touchstone files, one for each control value."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....model import Complex, InputError, Real
from ....protocol.text import naming, read_text
from ..readings import KEYS, NOT_GIVEN, Readings
from ..report import ReadReport
from ..sweeps import at_carrier
from .headings import entry_named
from .labels import Label, label_values, same_value
from .limits import MAX_FILE_BYTES
from .names import controls_in_names, places_in_names
from .options import ReadOptions

if TYPE_CHECKING:
    from skrf.io.touchstone import Touchstone

_MAX_PORTS = 16
_NOISE_COLUMNS = 5  # frequency, least noise figure, the best source reflection as a pair, noise resistance
_TWO_PORT_COLUMNS = 9  # frequency and four pairs
# The option line's units, kinds and forms. The first of each is the standard's default.
_OPTION_WORDS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "h", "g"), ("ma", "db", "ri"))
# For each port, +1 if the matrix takes its current and gives its voltage, and −1 if the reverse.
_PORT_SENSES = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}
_HEAD_CHARACTERS = 1 << 16  # searched for variables in comments
_VARIABLE = re.compile(r"(?<!\w)(\w++) ?= ?'?([-+.]*+\d(?:[^\s;,'}]|,\d)*+)")


class _Sweep(NamedTuple):
    """A file with the variables in its comments. It has one response, unless it repeats its sweep."""

    path: Path
    variables: Mapping[str, str]
    entry: str
    responses: Complex


def is_touchstone(path: Path) -> bool:
    """By its suffix: .s2p and the like, or .ts."""
    return bool(re.fullmatch(r"\.([syzgh]\d+p|ts)", path.suffix.lower()))


def sweep_readings(
    paths: Sequence[Path], options: ReadOptions, report: ReadReport, with_control: bool
) -> Readings:
    """The response in each Touchstone file. A reference sweep is read without `with_control`."""
    unusable = [f"--{role}" for role in options.columns if role != "control"]
    if unusable or options.where:
        option = unusable[0] if unusable else "--where"
        raise InputError(f"{option} is for tables, and {paths[0]} is a Touchstone file; see --parameter")
    sweeps = [_sweep(path, options, report) for path in paths]
    for sweep in sweeps:
        if sweep.entry != sweeps[0].entry:
            raise InputError(
                f"{paths[0]} would give {sweeps[0].entry} and {sweep.path} {sweep.entry}; "
                "choose one with --parameter"
            )
    keys = dict.fromkeys(KEYS, [float(NOT_GIVEN)] * len(paths))
    if with_control:
        keys |= places_in_names(paths) | {"control": _controls(sweeps, options, report)}
    for key in ("layer", "atom"):
        if max(keys[key]) != NOT_GIVEN:
            report.note(key, "from the files' names")
    files = np.repeat(np.arange(len(paths)), [len(sweep.responses) for sweep in sweeps])
    return Readings(
        {key: np.array(values)[files] for key, values in keys.items()},
        np.concatenate([sweep.responses for sweep in sweeps]),
        lambda index: (str(paths[files[index]]), {}),
    )


def _controls(sweeps: Sequence[_Sweep], options: ReadOptions, report: ReadReport) -> list[float]:
    """From the names, or with --control from a variable in the comments."""
    if name := options.columns.get("control"):
        labels = [Label(sweep.variables.get(name.lstrip("$"), "")) for sweep in sweeps]
        places = {label: str(sweep.path) for label, sweep in zip(labels, sweeps, strict=True)}
        if lacking := places.get(Label("")):
            raise InputError(f"{lacking}: no comment gives {name} = …; --control-pattern looks in the name")
        report.note("control", f"the variable {name} in the files' comments")
        values = label_values(
            {each: f"{path}: {name}" for each, path in places.items()}, options.radix, report
        )
        return [values[label] for label in labels]

    # CST and HFSS number their files in the order of the runs, and list the variables in a comment.
    controls = controls_in_names([sweep.path for sweep in sweeps], options, report)
    texts = {name: [sweep.variables.get(name, "") for sweep in sweeps] for name in sweeps[0].variables}
    varying = [name for name, own in texts.items() if len(set(own)) > 1]
    is_in_names = any(all(map(same_value, texts[name], map(str, controls))) for name in varying)
    if varying and not (is_in_names or options.control_pattern):
        report.warn(
            f"the files' comments differ in {varying[0]}; if their names only number the runs, "
            f"give --control {varying[0]}"
        )
    return controls


def _sweep(path: Path, options: ReadOptions, report: ReadReport) -> _Sweep:
    with naming(path):
        text = read_text(path, MAX_FILE_BYTES, fallback="latin-1")
        comments = "\n".join(re.findall("!.*", text[:_HEAD_CHARACTERS]))
        variables = {name: value.replace(",", ".") for name, value in _VARIABLE.findall(comments)}
        return _Sweep(path, variables, *_responses(text, path, options, report))


def _responses(text: str, path: Path, options: ReadOptions, report: ReadReport) -> tuple[str, Complex]:
    data, kind = _parse(text, path.suffix.lower())
    frequencies_hz, matrices = data.get_sparameter_arrays()
    if not (len(frequencies_hz) and np.isfinite(frequencies_hz).all()):
        raise InputError("it has no usable frequency points")
    if kind != "s":
        # Version 1 has values over the reference resistance, and version 2 has ohms and siemens.
        ohms = np.real(np.asarray(data.z0)[0]) if data.version.startswith("2") else np.ones(matrices.shape[1])
        matrices = _scattering(matrices, kind, ohms)

    ports = matrices.shape[1]
    if options.parameter is None and ports > 2:
        raise InputError(f"it has {ports} ports; choose an entry with --parameter")
    name = entry_named(options.parameter or ("S21" if ports == 2 else "S11"))
    numbers = re.fullmatch(r"S(\d)(\d)", name) or re.fullmatch(r"S\((\d{1,2}),(\d{1,2})\)", name)
    if not numbers or not all(1 <= int(port) <= ports for port in numbers.groups()):
        raise InputError(f"it has no {name}, being a {ports}-port")
    values = matrices[:, int(numbers[1]) - 1, int(numbers[2]) - 1]
    if not values.any():
        raise InputError(f"its {name} is zero throughout, so it was not measured; see --parameter")
    report.note("response", name if kind == "s" else f"{name}, from {kind.upper()} parameters")
    one_sweep = np.zeros(len(values), np.intp)
    return name, at_carrier(one_sweep, frequencies_hz, values, options.carrier_hz, lambda _: str(path))[1]


def _scattering(matrices: Complex, kind: str, ohms: Real) -> Complex:
    """S = D·(M + I)⁻¹·(M − I), for a normalised Z, Y, H or G matrix M with the ports' senses in D."""
    if kind in "hg" and len(ohms) != 2:
        raise InputError(f"{kind.upper()} parameters are for two ports only")
    senses = np.resize(_PORT_SENSES[kind], len(ohms))
    scale = ohms ** (-senses / 2)
    normalised = scale[:, None] * matrices * scale
    identity = np.eye(len(ohms))
    try:
        solved = np.linalg.solve(normalised + identity, normalised - identity)
    except np.linalg.LinAlgError:
        raise InputError(f"its {kind.upper()} parameters have no S-parameters; export those") from None
    return np.asarray(senses[:, None] * solved, np.complex128)


def _parse(text: str, suffix: str) -> tuple["Touchstone", str]:
    """The file's matrices as they stand, and the letter of their kind. scikit-rf would scale all like Z."""
    text = _without_extras(text)
    if not (option := re.search(r"(?m)^[^\S\n]*#(.*)", text)):
        raise InputError("it has no option line, such as '# GHz S RI R 50', so it is no Touchstone file")
    _check_ports(text, suffix)
    unit, kind, form, ohms = _options(option[1])
    text = f"{text[: option.start()]}# {unit} s {form} r {ohms}{text[option.end() :]}"
    data = _parse_with_skrf(text, suffix)
    # In version 1, noise data begin where a two-port's frequencies step back. So may a further sweep.
    if data.noise is not None and np.shape(data.noise)[1] != _NOISE_COLUMNS:
        if np.shape(data.noise)[1] != _TWO_PORT_COLUMNS:
            raise InputError(f"its lines are not those of a two-port, but its suffix is {suffix}")
        data = _parse_with_skrf(f"[Version] 2.0\n[Two-Port Data Order] 21_12\n{text}", suffix)
        data.version = "1.0"
    if data.frequency_nb not in (None, len(data.f)):
        raise InputError(f"it announces {data.frequency_nb} frequencies and holds {len(data.f)}")
    return data, kind


def _parse_with_skrf(text: str, suffix: str) -> "Touchstone":
    # skrf.Network tries to unpickle whatever file it is given. This reader only parses text.
    from skrf.io.touchstone import Touchstone

    source = io.BytesIO(text.encode())  # a quarter of the size of a StringIO
    source.name = "cell" + re.sub("[yzgh]", "s", suffix)
    try:
        with warnings.catch_warnings(action="ignore"):
            return Touchstone(io.TextIOWrapper(source, "utf-8"))
    except Exception as error:  # the reader lets through whatever its parsing runs into
        raise InputError(f"it is cut short or is no valid Touchstone file: {str(error)[:200]}") from error


def _without_extras(text: str) -> str:
    """Take out, or rewrite, what scikit-rf would misread."""
    text = re.sub(r"!.*", "", text).replace("−", "-")
    text = re.sub(r"(?is)\[begin information\].*?(\[end information\]|\Z)", "", text)
    if "." not in re.sub(r"[#\[].*", "", text):  # saved under a locale with decimal commas
        text = text.replace(",", ".")
    if re.search(r"(?i)\[mixed-mode order\]", text):
        raise InputError(
            "it holds mixed-mode parameters; export single-ended ones, or the one mode as a two-port"
        )
    # Half a matrix has no order, but scikit-rf transposes it and then mirrors the empty half.
    if re.search(r"(?i)\[matrix format\]\s*(upper|lower)", text):
        text = re.sub(r"(?i)\[two-port data order\].*", "", text)
        text = re.sub(r"(?i)(?=\[matrix format\])", "[Two-Port Data Order] 12_21\n", text)
    return text


def _check_ports(text: str, suffix: str) -> None:
    ports = re.findall(r"(?i)\[number of ports\]\s*(\d+)", text) + re.findall(r"\d+", suffix)
    if not ports or not all(len(count) < 4 and 1 <= int(count) <= _MAX_PORTS for count in ports):
        raise InputError(f"its suffix or [Number of Ports] must give 1 to {_MAX_PORTS} ports")
    # Three lines of a one-port have as many numbers as one of a two-port.
    lines = re.finditer(r"(?m)^[^\S\n]*[-+.\d].*", text)
    widths = [len(line[0].split()) for line in islice(lines, 2)]
    if int(ports[0]) > 1 and widths == [3, 3] and "[" not in text:
        raise InputError(f"its lines are those of a one-port, but its suffix is {suffix}; rename it to .s1p")


def _options(line: str) -> tuple[str, str, str, str]:
    """Unit, kind, form and resistance. The standard allows them in any order, and any of them left out."""
    named, _, resistance = f" {' '.join(line.lower().split())} ".partition(" r ")
    words = named.split() + [word for word in resistance.split() if word.isalpha()]
    if unknown := set(words).difference(*_OPTION_WORDS):
        raise InputError(f"its option line has the unknown word {min(unknown)[:20]!r}")
    unit, kind, form = (next((word for word in words if word in group), group[0]) for group in _OPTION_WORDS)
    return unit, kind, form, " ".join(word for word in resistance.split() if not word.isalpha()) or "50"
