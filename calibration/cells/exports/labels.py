"""Control values and codes as people write them: 2.5, 500mV, 0x40, 0110, on."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from ....model import InputError
from ..report import ReadReport

# Farads and amperes need a prefix, and FF is no unit, because hexadecimal numbers end in those letters.
UNIT = r"(?i:[muµμk]?v(?:olts?)?|(?!(?-i:FF))[fpnuµμ]f|[nuµμm]a|[pnuµμ]h|[nuµμmc]m|mil|k?ohms?|deg|°)"
SWITCH = r"(?i:on|off)"

_QUANTITY = re.compile(rf"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?({UNIT})?", re.ASCII)
_SWITCHES = re.compile(rf"{SWITCH}(?:[-_/ ]?{SWITCH})*")
_PREFIX_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "k": 3}
_MAX_LENGTH = 64  # of a label; a longer one is prose


class Label(NamedTuple):
    """A value as it was written, with the unit that its column's heading gives, if any."""

    text: str
    unit: str = ""


def label_values(
    labels: Mapping[Label, str], radix: int | None, report: ReadReport, topic: str = "control"
) -> dict[Label, float]:
    """The value of each label. `labels` says where each was found, for messages.

    All are read together, since only the others show that 10 is binary, or that 500 mV is to become volts.
    """
    for label, where in labels.items():
        if len(label.text) > _MAX_LENGTH:
            raise _no_number(label, where)
    if all(_SWITCHES.fullmatch(label.text) for label in labels):
        report.note(topic, "off is 0 and on is 1")
        return {label: _switch_value(label.text) for label in labels}
    if radix is None:
        radix = _evident_radix(labels, report, topic)
    if radix == 10:
        return _quantities(labels, report, topic)
    report.note(topic, "binary" if radix == 2 else "hexadecimal")
    return {label: _whole_number(label, where, radix) for label, where in labels.items()}


def same_value(text: str, wanted: str) -> bool:
    """Whether a variable has the value that the user typed, who may leave out its unit."""
    text, wanted = (each.strip().casefold().replace(",", ".") for each in (text, wanted))
    given, typed = _QUANTITY.fullmatch(text), _QUANTITY.fullmatch(wanted)
    if given and typed and (not given[2] or not typed[2] or given[2] == typed[2]):
        return float(given[1]) == float(typed[1])
    return text == wanted


def _switch_value(text: str) -> float:
    """Several diodes make a binary number, with the first as its highest bit."""
    return float(int("".join("01"[word.lower() == "on"] for word in re.findall(SWITCH, text)), 2))


def _evident_radix(labels: Mapping[Label, str], report: ReadReport, topic: str) -> int:
    texts = {label.text.lower() for label in labels}
    for prefix, radix in (("0x", 16), ("0b", 2)):
        if all(re.fullmatch(f"{prefix}.+|0+", text) for text in texts) and any(
            prefix in text for text in texts
        ):
            return radix
    if any(label.unit for label in labels):
        return 10
    with_exponent = [label.text for label in labels if re.fullmatch(r"\d+[eE]\d+", label.text)]
    if with_exponent and all(re.fullmatch(r"\d+(?:e\d+)?", text) for text in texts):
        report.warn(
            f"are {topic} values like {with_exponent[0]} hexadecimal, or decimal with an exponent? "
            "They were taken as decimal; say so with --radix 16 or --radix 10"
        )
    if not all(re.fullmatch("[01]+", text) for text in texts):
        return 10

    # Only 0 and 1 occur. Leading zeros speak for binary, and so does a full set of bit patterns.
    values = {int(text, 2) for text in texts}
    padded = any(len(text) > 1 and text[0] == "0" for text in texts)
    if max(values) < 2 or (len(values) < 3 and not padded):
        return 10
    has_every_pattern = len(values) == 2 ** max(values).bit_length()
    if padded and has_every_pattern:
        return 2
    question = f"are {topic} values like {max(texts, key=lambda text: int(text, 2))} binary or decimal?"
    if has_every_pattern or (padded and len(values) > 3):
        raise InputError(f"{question} Say so with --radix 2 or --radix 10")
    report.warn(f"{question} They were taken as decimal; say so with --radix 2 or --radix 10")
    return 10


def _whole_number(label: Label, where: str, radix: int) -> float:
    try:
        return float(int(label.text, radix))
    except ValueError:
        raise InputError(f"{where} is {label.text!r}, which is no number of radix {radix}") from None


def _quantities(labels: Mapping[Label, str], report: ReadReport, topic: str) -> dict[Label, float]:
    """Decimal numbers. If their units differ, all are brought to the largest."""
    numbers = {}
    units = {}
    for label, where in labels.items():
        found = _QUANTITY.fullmatch(label.text)
        if not found or not math.isfinite(float(found[1])):
            raise _no_number(label, where)
        numbers[label] = float(found[1]) + 0.0  # −0 becomes 0
        units[label] = found[2] or label.unit
    scales = {unit: _scale(unit) for unit in sorted(set(units.values())) if unit}
    if not scales:
        return numbers

    largest = max(scales, key=lambda unit: scales[unit])
    power, base = scales[largest]
    if other := next((unit for unit, (_, own_base) in scales.items() if own_base != base), None):
        raise InputError(f"some {topic} values are in {largest} and others in {other}")
    bare = next((label for label in labels if numbers[label] and not units[label]), None)
    if bare and set(scales.values()) != {(0, base)}:
        raise InputError(
            f"{labels[bare]} is {bare.text!r} with no unit, while others are in {min(scales)}; add it"
        )
    report.note(topic, f"in {largest}")
    for label, unit in units.items():
        if unit:
            numbers[label] /= 10 ** (power - scales[unit][0])
            # 100 mV must be the very same control value as 0.1 V.
            if scales[unit][0] != power:
                numbers[label] = float(f"{numbers[label]:.14g}")
    return numbers


def _scale(unit: str) -> tuple[int, str]:
    """(−3, "v") for mV."""
    unit = re.sub("olts?$|s$", "", unit.lower())
    if unit[0] in _PREFIX_POWERS and unit != "mil":
        return _PREFIX_POWERS[unit[0]], unit[1:]
    return 0, unit


def _no_number(label: Label, where: str) -> InputError:
    advice = "; if it is hexadecimal, give --radix 16" if re.fullmatch("[0-9a-fA-F]+", label.text) else ""
    return InputError(f"{where} is {label.text[:40]!r}, expected a finite number, or on and off{advice}")
