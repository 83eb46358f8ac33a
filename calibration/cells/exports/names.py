"""What the names of files say, where each holds one sweep: its control value, its layer and its atom.

The control value is the one number in which the names differ, with its sign and its unit. Where the text
around that number allows a second reading, the user is asked.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ....model import InputError
from ..readings import NOT_GIVEN
from ..report import ReadReport
from .labels import SWITCH, UNIT, Label, label_values
from .options import ReadOptions

_PLACE = re.compile(r"(?i)(layer|atom)[-_ ]?(\d{1,6})")
# The letters m and n count only at the start of a word, or after the V of Vm3.
_SIGN = r"-|–|−|minus_?|neg_?|(?<![a-uw-z])[mn]"
# A number's sign and digits, by --radix.
_NUMBERS = {
    10: rf"({_SIGN})?(\d+(?:e\d+|[.,p]\d+)?)",
    16: r"()(?<![0-9a-z])((?:0x)?[0-9a-f]+)h?(?![0-9a-z])",
}
_ANY_NUMBER = rf"({_SIGN})?(0x[0-9a-f]+|0b[01]+(?![0-9a-z])|\d+(?:[.,p]\d+)?)"
_NUMBER_WITH_UNDERSCORE = rf"({_SIGN})?(\d+(?:[.,p_]\d+)?)"
_unit_at_start = re.compile(rf"[_ ]?({UNIT})(?![a-zA-Z])").match
# On or off as a word of its own, also where only the case shows that, as in diodeOn.
_SWITCH_WORD = re.compile(rf"(?:(?<![a-zA-Z])|(?<=[a-z])(?=O)|(?<=[A-Z])(?=o))(?:{SWITCH})+(?![a-z])")

_PATTERN_ADVICE = "Say so with --control-pattern, such as 'V([0-9._]+)'"
_MAY_BE_HEXADECIMAL = "may be hexadecimal; say so with --radix 16 or --radix 10"
# What may stand around the number, which is written {}, and the warning that it draws.
_WARNINGS = {
    r"(?<![a-z])(port|element|elem|ch|channel|ant|antenna|run|trace)[-_ ]?\{|\}[kmg]hz": (
        "may be no control value; check that it tunes the cell"
    ),
    r"(?<![s\d])\d\d?[_v]\{|\}[_v]\d\d?(?![\d.,p]*[kmg]?hz|\d)|(?<!\d)\.\{|\}e[-+]?\d|\de[-+]?\{": (
        "may be only part of the control value; say which part it is with --control-pattern"
    ),
    r"hex[-_ ]?\{|\}h(ex)?(?![a-z])": _MAY_BE_HEXADECIMAL,
}
# 3F and 1E0 may be hexadecimal. A word that begins with a letter, such as C1 or dac7, is a name and a number.
_has_letters = re.compile(r"(?i)(?<![0-9a-z.,])(\{\}[a-f]|\d+[a-f][0-9a-f]*\{\})[0-9a-f]*(?![0-9a-z])").search
# Whether 2E3 is 739 or 2000, it is neither 2 nor 3. But 2E0 may well be 2.
_has_exponent = re.compile(r"(?i)(?<![0-9a-z.,])(\{\}e0*[1-9]\d*|\d+e\{\})(?![0-9a-z])").search


class _Number(NamedTuple):
    """A name, cut around one of its numbers."""

    before: str
    sign: str
    digits: str
    after: str

    def __str__(self) -> str:
        return "".join(self)


def places_in_names(paths: Sequence[Path]) -> dict[str, list[float]]:
    """The layer and the atom of each file, as in layer2_V3.s2p, or NOT_GIVEN."""
    places = [{key.lower(): float(number) for key, number in _PLACE.findall(path.stem)} for path in paths]
    return {key: [own.get(key, NOT_GIVEN) for own in places] for key in ("layer", "atom")}


def controls_in_names(paths: Sequence[Path], options: ReadOptions, report: ReadReport) -> list[float]:
    """What differs between the names, or between the folders if the names are all the same."""
    names = [path.stem for path in paths]
    if len(set(names)) == 1 < len(paths):
        names = [f"{path.absolute().parent.name}/{path.stem}" for path in paths]
    if pattern := options.control_pattern:
        texts = [_matched(path, name, pattern) for path, name in zip(paths, names, strict=True)]
        report.note("control", f"{texts[-1]} in the name {names[-1]}, and so on, by --control-pattern")
    else:
        texts = _varying_part(paths, [_PLACE.sub("_", name) for name in names], options, report)
    labels = {
        Label(text): f"{path}: the control in its name" for text, path in zip(texts, paths, strict=True)
    }
    values = label_values(labels, options.radix, report)
    return [values[Label(text)] for text in texts]


def _matched(path: Path, name: str, pattern: str) -> str:
    try:
        text = re.findall(pattern, name)[0].strip("_ ")
    except (re.error, IndexError, AttributeError) as error:
        raise InputError(
            f"{path}: --control-pattern must find a number, in one group, in its name"
        ) from error
    return re.sub(rf"(?i)^(?:{_SIGN})(?=[\d.])", "-", _with_point(text))


def _with_point(digits: str) -> str:
    """A name may have 2,5 or 2p5 or 2_5 or 2V5 for 2.5."""
    return re.sub(r"(?i)(?<=\d)[,p_v](?=\d)", ".", digits)


def _varying_part(
    paths: Sequence[Path], names: list[str], options: ReadOptions, report: ReadReport
) -> list[str]:
    found = _numbers(names, options.radix, report)
    places = list(zip(*found, strict=False))
    varying = [place for place in places if len({(each.sign + each.digits).lower() for each in place}) > 1]

    switches = ["-".join(_SWITCH_WORD.findall(name)).lower() for name in names]
    if all(switches) and len(set(switches)) > 1:
        if not varying:
            report.note("control", f"on and off in names like {paths[-1].name}")
            return switches
        report.warn(
            "the names differ in on and off too; if that is the control, give --control-pattern 'on|off'"
        )
    if not all(found):
        raise InputError(
            f"{paths[found.index([])]}: its name has no control value; is it meant for --reference? "
            "Otherwise see --control-pattern, --control and --radix"
        )
    if len(varying) > 1 or len(set(map(len, found))) > 1:
        raise InputError(
            f"which number in names like {max((path.name for path in paths), key=len)} is the control value? "
            f"{_PATTERN_ADVICE}, or give --radix 16 if it is hexadecimal"
        )

    numbers = (varying or places)[-1]
    signs = _signs(numbers, options.hyphen, report)
    units = [found[1] if (found := _unit_at_start(number.after)) else "" for number in numbers]
    _check_surroundings(numbers, signs[-1], units, options.radix, report)
    # V1_deg beside V1_db names a quantity, and not the control's unit.
    bare = {number.digits for number, unit in zip(numbers, units, strict=True) if not unit}
    if bare == {number.digits for number in numbers}:
        units = [""] * len(numbers)
    return [
        sign + _with_point(each.digits) + unit for sign, each, unit in zip(signs, numbers, units, strict=True)
    ]


def _numbers(names: list[str], radix: int | None, report: ReadReport) -> list[list[_Number]]:
    """The numbers in each name."""

    def cut(name: str, pattern: str) -> list[_Number]:
        matches = re.finditer(pattern, name, re.IGNORECASE)
        return [_Number(name[: each.start()], each[1] or "", each[2], name[each.end() :]) for each in matches]

    found = [cut(name, _NUMBERS.get(radix or 0, _ANY_NUMBER)) for name in names]
    if radix == 16 or len(set(map(len, found))) == 1:
        return found
    # V2_5 beside V5 has an underscore for a point. But V2_1 and V2_2 may be further sweeps of V2.
    joined = [cut(name, _NUMBER_WITH_UNDERSCORE) for name in names]
    counts_sweeps = any(re.search("_0*[12]$", number.digits) for numbers in joined for number in numbers)
    if len(set(map(len, joined))) > 1 or counts_sweeps:
        return found
    report.note("control", "an underscore is a decimal point")
    return joined


def _signs(numbers: Sequence[_Number], hyphen: str | None, report: ReadReport) -> list[str]:
    """A minus or nothing for each. What stands before every number, even before 0, may be no sign at all."""
    marks = [number.sign.lower().replace("–", "-") for number in numbers]
    has_zero = any(not re.search("[1-9]", number.digits) for number in numbers)
    last = numbers[-1]
    if set(marks) == {"-"}:
        doubled = ["-" * number.before.endswith("-") for number in numbers]
        if len(set(doubled)) > 1:  # cell--1 beside cell-1
            return doubled
        if hyphen is None:
            hyphen = "separator" if any(number.before[-1:].isalnum() for number in numbers) else "minus"
            if hyphen == "separator" and has_zero:
                report.note("control", "the hyphen is no sign, since 0 has one too")
            else:
                report.warn(
                    f"the hyphen in names like {last} was taken for "
                    f"{'a minus sign' if hyphen == 'minus' else 'no sign'}; "
                    "say which it is with --hyphen minus or --hyphen separator"
                )
    if hyphen == "separator":
        marks = ["" if mark == "-" else mark for mark in marks]
    if set(marks) != {"n", ""}:  # n is a sign only beside numbers with none, and as the only one
        marks = ["" if mark == "n" else mark for mark in marks]
    if set(marks) == {"m"}:
        in_volts = last.before.endswith(("v", "V")) or re.match("(?i)m?v", last.after)
        question = f"is the m in names like {last} a minus sign?"
        advice = "Give --control-pattern '([mM][0-9.]+)' if it is, and '[mM]([0-9.]+)' if not"
        if has_zero or (last.sign == "M" and not in_volts):
            raise InputError(f"{question} {advice}")
        report.warn(f"{question} It was taken for one. {advice}")
    for letter in sorted({"m", "n"} & set(marks)):
        report.note("control", f"{letter} is a minus sign")
    return ["-" if mark else "" for mark in marks]


def _check_surroundings(
    numbers: Sequence[_Number], last_sign: str, units: Sequence[str], radix: int | None, report: ReadReport
) -> None:
    """Stop if the letters that touch the number must be part of its value, and warn if they may be."""
    befores = {re.findall(r"[a-z]*\Z", each.before.removesuffix("+").lower())[0] for each in numbers}
    afters = {
        "" if unit else re.findall(r"\A[a-z]*", each.after.lower())[0]
        for each, unit in zip(numbers, units, strict=True)
    }
    # What all names share, such as "dac", is no digit.
    shared = min(befores, key=len)
    varying = {text.removeprefix(shared) for text in befores} | (afters if len(afters) > 1 else set())
    longest = max(map(str, numbers), key=len)
    if len(afters) > 1 and afters & set("pnumk"):  # pico to kilo, with no unit after them
        raise InputError(
            f"the numbers in names like {longest} seem to differ in scale; write their units in full"
        )
    may_be_digits = any(varying) and all(re.fullmatch("[a-f]*", text) for text in varying)
    # A number with a point or a unit is no part of a longer word.
    whole = [each for each, unit in zip(numbers, units, strict=True) if each.digits.isdecimal() and not unit]
    words = [f"{each.before}{each.sign}{{}}{each.after}" for each in whole]
    if radix is None and (may_be_digits or any(map(_has_exponent, words))):
        raise InputError(f"the numbers in names like {longest} {_MAY_BE_HEXADECIMAL}")

    last = numbers[-1]
    template = f"{last.before}{'' if last_sign else last.sign}{{}}{last.after}"
    report.note("control", f"the number in names like {template}")
    warnings = [warning for around, warning in _WARNINGS.items() if re.search(around, template.lower())]
    for warning in warnings + [_MAY_BE_HEXADECIMAL] * any(map(_has_letters, words)):
        if not (radix and warning == _MAY_BE_HEXADECIMAL):
            report.warn(f"the number in names like {template} {warning}")
