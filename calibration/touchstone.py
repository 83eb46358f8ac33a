"""Cells from a network analyser: one Touchstone file for each control value."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

# skrf.Network tries to unpickle whatever file it is given. This reader only parses text.
from skrf.io.touchstone import Touchstone

from ..drivers.text import read_text
from ..model import InputError
from .readings import Reading, at_carrier

_MAX_BYTES = 64 << 20
_MAX_PORTS = 16
_PLACE = re.compile(r"(layer|atom)[-_ ]?(\d{1,6})")
_NUMBER = re.compile(r"(-|−|minus_?|neg_?|(?<![a-uw-z])m)?(\d+(?:[.,p]\d+)?)")
_OPTIONS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "h", "g"), ("ma", "db", "ri"))


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def touchstone_readings(
    paths: Sequence[Path],
    carrier_hz: float,
    parameter: str | None = None,
    reference: Path | None = None,
    background: Path | None = None,
    control_pattern: str | None = None,
) -> list[Reading]:
    """Each response is (S − background)/(reference − background)."""
    leak = _response(background, carrier_hz, parameter) if background else 0
    unit = _response(reference, carrier_hz, parameter) - leak if reference else 1
    if abs(unit) < 1e-9:
        raise InputError(f"{reference}: the reference is zero at the carrier, or equal to the background")
    controls = _matched(paths, control_pattern) if control_pattern else _varying_numbers(paths)
    readings = []
    for path, control in zip(paths, controls, strict=True):
        place = {name: int(number) for name, number in _PLACE.findall(path.stem.lower())}
        response = (_response(path, carrier_hz, parameter) - leak) / unit
        readings.append(Reading(str(path), control, response, place.get("layer"), place.get("atom")))
    return readings


def _varying_numbers(paths: Sequence[Path]) -> list[float]:
    """The one number that differs between the files' names, as in cell_5.8GHz_V2.5.s2p."""
    found = [list(_NUMBER.finditer(_PLACE.sub("_", path.stem.lower()))) for path in paths]
    for path, numbers in zip(paths, found, strict=True):
        if not numbers:
            raise InputError(f"{path}: its name has no control value; is it meant for --reference?")
    columns = list(zip(*found, strict=False))
    varying = [column for column in columns if len({number[0] for number in column}) > 1] or columns[-1:]
    if len(varying) > 1 or len(set(map(len, found))) > 1:
        raise InputError(
            f"which number in names like {max(paths, key=lambda path: len(path.name)).name} is the control "
            "value? Say so with --control-pattern, such as 'V([0-9.]+)'"
        )
    # In cell-1, cell-2 and so on the hyphen only separates.
    hyphens = all(
        number[1] == "-" and number.string[: number.start()][-1:].isalnum() for number in varying[0]
    )
    return [_value(number[2]) * (-1 if number[1] and not hyphens else 1) + 0.0 for number in varying[0]]


def _matched(paths: Sequence[Path], pattern: str) -> list[float]:
    controls = []
    for path in paths:
        try:
            controls.append(_value(re.findall(pattern, path.stem)[0]))
        except (re.error, IndexError, ValueError, TypeError) as error:
            raise InputError(
                f"{path}: --control-pattern must find a number, in one group, in its name"
            ) from error
    return controls


def _value(text: str) -> float:
    return float(re.sub("[,p]", ".", text))


def _response(path: Path, carrier_hz: float, parameter: str | None) -> complex:
    text = read_text(path, _MAX_BYTES, fallback="latin-1")
    try:
        data = _parse(text, path.suffix.lower())
        frequencies_hz, matrices = data.get_sparameter_arrays()
        ports = matrices.shape[1]
        if parameter is None and ports > 2:
            raise InputError(f"it has {ports} ports; choose an entry with --parameter")
        name = parameter or ("S21" if ports == 2 else "S11")
        to, source = int(name[1]), int(name[2])
        if max(to, source) > ports:
            raise InputError(f"it has no {name}, being a {ports}-port")
        response = at_carrier(frequencies_hz, matrices[:, to - 1, source - 1], carrier_hz)
        if response == 0 and not matrices[:, to - 1, source - 1].any():
            raise InputError(f"its {name} is zero throughout, so it was not measured; see --parameter")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return response


def _parse(text: str, suffix: str) -> Touchstone:
    text = re.sub(r"!.*", "", text)
    text = re.sub(r"(?is)\[begin information\].*?(\[end information\]|\Z)", "", text)
    if "." not in re.sub(r"[#\[].*", "", text):  # saved under a locale with decimal commas
        text = text.replace(",", ".")
    if not (option := re.search(r"(?m)^[^\S\n]*#(.*)", text)):
        raise InputError("it has no option line, such as '# GHz S RI R 50', so it is no Touchstone file")
    ports = re.findall(r"(?i)\[number of ports\]\s*(\d+)", text) + re.findall(r"\d+", suffix)
    if not ports or not all(len(count) < 4 and 1 <= int(count) <= _MAX_PORTS for count in ports):
        raise InputError(f"its suffix or [Number of Ports] must give 1 to {_MAX_PORTS} ports")
    source = io.StringIO(text[: option.start()] + _option_line(option[1]) + text[option.end() :])
    source.name = f"cell{suffix}"
    try:
        with warnings.catch_warnings(action="ignore"):
            data = Touchstone(source)
    except Exception as error:  # the reader lets through whatever its parsing runs into
        raise InputError(f"it is cut short or is no valid Touchstone file: {str(error)[:200]}") from error
    if data.frequency_nb not in (None, len(data.f)):
        raise InputError(f"it announces {data.frequency_nb} frequencies and holds {len(data.f)}")
    return data


def _option_line(options: str) -> str:
    """The standard allows the options in any order and any of them left out. The reader does not."""
    named, _, resistance = f" {' '.join(options.lower().split())}".partition(" r ")
    words = named.split() + [word for word in resistance.split() if word.isalpha()]
    if unknown := set(words).difference(*_OPTIONS):
        raise InputError(f"its option line has the unknown word {min(unknown)[:20]!r}")
    chosen = [next((word for word in words if word in group), group[0]) for group in _OPTIONS]
    ohms = [word for word in resistance.split() if not word.isalpha()] or ["50"]
    return " ".join(["#", *chosen, "r", *ohms])
