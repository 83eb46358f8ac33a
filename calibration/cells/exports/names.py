"""What the names of files say, where each holds one sweep: its control value, its layer and its atom."""

import re
from collections.abc import Sequence
from pathlib import Path

from ....model import InputError
from ..account import Account
from .choices import Choices
from .labels import SWITCH, UNIT, Label, label_values

_PLACE = re.compile(r"(?i)(layer|atom)[-_ ]?(\d{1,6})")
# The letters m and n count only at the start of a word, or after the V of Vm3.
_SIGN = r"-|–|−|minus_?|neg_?|(?<![a-uw-z])[mn]"
_PREFIXED = r"0x[0-9a-f]+|0b[01]+(?![0-9a-z])"
_NUMBER = re.compile(rf"(?i)(?P<sign>{_SIGN})?(?P<digits>{_PREFIXED}|\d+(?:[.,p]\d+)?)")
_NUMBER_WITH_UNDERSCORE = re.compile(rf"(?i)(?P<sign>{_SIGN})?(?P<digits>\d+(?:[.,p_]\d+)?)")
_NUMBER_WITH_EXPONENT = re.compile(rf"(?i)(?P<sign>{_SIGN})?(?P<digits>\d+(?:e\d+|[.,p]\d+)?)")
_HEXADECIMAL = re.compile(r"(?i)(?P<sign>)(?<![0-9a-z])(?P<digits>(?:0x)?[0-9a-f]+)h?(?![0-9a-z])")
# 1E0 or 3F. A word that begins with a letter, such as C1 or dac7, is taken for a name and a number.
_WORD_LIKE_HEXADECIMAL = re.compile(
    r"(?i)(?<![0-9a-z.,])(?!0b[01]+(?![0-9a-z]))\d+[a-f][0-9a-f]*(?![0-9a-z])"
)
_UNIT_AFTER = re.compile(rf"[_ ]?({UNIT})(?![a-zA-Z])")
# On or off as a word of its own, also where only the case shows that, as in diodeOn.
_SWITCH_WORD = re.compile(rf"(?:(?<![a-zA-Z])|(?<=[a-z])(?=O)|(?<=[A-Z])(?=o))(?:{SWITCH})+(?![a-z])")
# What may stand around the number, which is written {}, and the doubt that it raises.
_DOUBTS = {
    r"(?<![a-z])(port|element|elem|ch|channel|ant|antenna|run|trace)[-_ ]?\{|\}[kmg]hz": (
        "may be no control value; check that it tunes the cell"
    ),
    r"(?<![s\d])\d\d?[_v]\{|\}[_v]\d\d?(?![\d.,p]*[kmg]?hz|\d)|(?<!\d)\.\{|\}e[-+]?\d|\de[-+]?\{": (
        "may be only part of the control value; say which part it is with --control-pattern"
    ),
    r"hex[-_ ]?\{|\}h(ex)?(?![a-z])": "may be hexadecimal; say so with --radix 16 or --radix 10",
}
_PATTERN_ADVICE = "Say so with --control-pattern, such as 'V([0-9._]+)'"

Numbers = Sequence[re.Match[str]]  # one in each name


def places_in_name(path: Path) -> dict[str, int]:
    """{"layer": 2} for layer2_V3.s2p."""
    return {what.lower(): int(number) for what, number in _PLACE.findall(path.stem)}


def controls_in_names(paths: Sequence[Path], choices: Choices, account: Account) -> list[float]:
    """What differs between the names, or between the folders if the names are all the same."""
    names = [path.stem for path in paths]
    if len(set(names)) == 1 < len(paths):
        names = [f"{path.absolute().parent.name}/{path.stem}" for path in paths]
    if choices.control_pattern:
        texts = [
            _matched(path, name, choices.control_pattern) for path, name in zip(paths, names, strict=True)
        ]
        account.note("control", f"{texts[-1]} in the name {names[-1]}, and so on, by --control-pattern")
    else:
        texts = _varying_part(paths, [_PLACE.sub("_", name) for name in names], choices, account)
    labels = {
        Label(text): f"{path}: the control in its name" for text, path in zip(texts, paths, strict=True)
    }
    values = label_values(labels, choices.radix, account)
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


def _varying_part(paths: Sequence[Path], names: list[str], choices: Choices, account: Account) -> list[str]:
    found = _numbers(names, choices.radix, account)
    columns = list(zip(*found, strict=False))
    varying = [column for column in columns if len({number[0].lower() for number in column}) > 1]

    switches = ["-".join(_SWITCH_WORD.findall(name)).lower() for name in names]
    if all(switches) and len(set(switches)) > 1:
        if not varying:
            account.note("control", f"on and off in names like {paths[-1].name}")
            return switches
        account.warn(
            "the names differ in on and off too; if that is the control, give --control-pattern 'on|off'"
        )

    for path, numbers in zip(paths, found, strict=True):
        if not numbers:
            raise InputError(
                f"{path}: its name has no control value; is it meant for --reference? "
                "Otherwise see --control-pattern, --control and --radix"
            )
    if len(varying) > 1 or len(set(map(len, found))) > 1:
        may_be_hexadecimal = choices.radix is None and any(map(_WORD_LIKE_HEXADECIMAL.search, names))
        advice = _PATTERN_ADVICE + (", or give --radix 16 if it is hexadecimal" if may_be_hexadecimal else "")
        longest = max(paths, key=lambda path: len(path.name)).name
        raise InputError(f"which number in names like {longest} is the control value? {advice}")
    numbers = (varying or columns)[-1]
    signs = _signs(numbers, choices.hyphen, account)
    units = _units(numbers, choices.radix)
    if choices.radix is None:
        _doubt_hexadecimal(numbers, account)

    last = numbers[-1]
    start = last.start() if signs[-1] else last.start("digits")
    template = last.string[:start] + "{}" + last.string[last.end() :]
    account.note("control", f"the number in names like {template}")
    for surroundings, doubt in _DOUBTS.items():
        if re.search(surroundings, template.lower()) and not (choices.radix and "--radix" in doubt):
            account.warn(f"the number in names like {template} {doubt}")
    return [
        sign + _with_point(number["digits"]) + unit
        for sign, number, unit in zip(signs, numbers, units, strict=True)
    ]


def _numbers(names: list[str], radix: int | None, account: Account) -> list[Numbers]:
    """The numbers in each name."""
    pattern = {16: _HEXADECIMAL, 10: _NUMBER_WITH_EXPONENT, 2: _NUMBER, None: _NUMBER}[radix]
    found: list[Numbers] = [list(pattern.finditer(name)) for name in names]
    if radix == 16 or len(set(map(len, found))) == 1:
        return found
    # V2_5 beside V5 has an underscore for a point. But V2_1 and V2_2 may be further sweeps of V2.
    joined: list[Numbers] = [list(_NUMBER_WITH_UNDERSCORE.finditer(name)) for name in names]
    counts_sweeps = any(re.search("_0*[12]$", number[0]) for numbers in joined for number in numbers)
    if len(set(map(len, joined))) > 1 or counts_sweeps:
        return found
    account.note("control", "an underscore is a decimal point")
    return joined


def _doubt_hexadecimal(numbers: Numbers, account: Account) -> None:
    """For a number that is only part of a word of hexadecimal digits."""
    warning = None
    for number in numbers:
        for word in _WORD_LIKE_HEXADECIMAL.finditer(number.string):
            is_within = word.start() <= number.start("digits") < word.end()
            if not is_within or _UNIT_AFTER.match(number.string, number.end()):
                continue
            question = f"is {word[0]} in the name {number.string} hexadecimal?"
            advice = "Say so with --radix 16 or --radix 10"
            # Whether 2E3 is 739 or 2000, it is neither 2 nor 3. But 2E0 may well be 2.
            if re.fullmatch(r"(?i)\d+e0*[1-9]\d*", word[0]):
                raise InputError(f"{question} Or has it an exponent? {advice}")
            warning = f"{question} Only its {number['digits']} was read, as decimal. {advice}"
    if warning:
        account.warn(warning)


def _hyphen_signs(numbers: Numbers, hyphen: str | None, account: Account) -> list[str]:
    """Where every number follows a hyphen, which may be its sign or only separate it from a word."""
    before = [number.string[: number.start()] for number in numbers]
    second_hyphens = ["-" if text.endswith("-") else "" for text in before]
    if len(set(second_hyphens)) > 1:  # cell--1 beside cell-1
        return second_hyphens
    if hyphen is None:
        hyphen = "separator" if any(text[-1:].isalnum() for text in before) else "minus"
        if hyphen == "separator" and _has_zero(numbers):
            account.note("control", "the hyphen is no sign, since 0 has one too")
        else:
            account.warn(
                f"the hyphen in names like {numbers[-1].string} was taken for "
                f"{'a minus sign' if hyphen == 'minus' else 'no sign'}; "
                "say which it is with --hyphen minus or --hyphen separator"
            )
    return ["-" if hyphen == "minus" else ""] * len(numbers)


def _has_zero(numbers: Numbers) -> bool:
    return any(not re.search("[1-9]", number["digits"]) for number in numbers)


def _signs(numbers: Numbers, hyphen: str | None, account: Account) -> list[str]:
    """A minus or nothing for each. What stands before every number may be no sign at all."""
    marks = [(number["sign"] or "").lower().replace("–", "-") for number in numbers]
    if set(marks) == {"-"}:
        return _hyphen_signs(numbers, hyphen, account)
    if hyphen == "separator":
        marks = ["" if mark == "-" else mark for mark in marks]
    if set(marks) != {"n", ""}:  # n is a sign only beside numbers with none, and as the only one
        marks = ["" if mark == "n" else mark for mark in marks]
    if set(marks) == {"m"}:
        last = numbers[-1]
        in_volts = last.string.endswith(("v", "V"), 0, last.start()) or re.match(
            "(?i)m?v", last.string[last.end() :]
        )
        question = f"is the m in names like {last.string} a minus sign?"
        advice = "Give --control-pattern '([mM][0-9.]+)' if it is, and '[mM]([0-9.]+)' if not"
        if _has_zero(numbers) or (last["sign"] == "M" and not in_volts):
            raise InputError(f"{question} {advice}")
        account.warn(f"{question} It was taken for one. {advice}")
    for letter in sorted({"m", "n"} & set(marks)):
        account.note("control", f"{letter} is a minus sign")
    return ["-" if mark else "" for mark in marks]


def _units(numbers: Numbers, radix: int | None) -> list[str]:
    """The unit after each number. Other letters that touch it must not be part of its value."""
    found = [_UNIT_AFTER.match(number.string, number.end()) for number in numbers]
    befores = set()
    afters = set()
    for number, unit in zip(numbers, found, strict=True):
        before = re.findall(r"(?i)[a-z]*\Z", number.string[: number.start()].removesuffix("+"))[0]
        after = "" if unit else re.findall(r"(?i)\A[a-z]*", number.string[number.end() :])[0]
        befores.add(before.lower())
        afters.add(after.lower())
    # What all names share, such as "dac", is no digit.
    shared = min(befores, key=len)
    varying = {text.removeprefix(shared) for text in befores} | (afters if len(afters) > 1 else set())
    name = max((number.string for number in numbers), key=len)
    if radix is None and any(varying) and all(re.fullmatch("[a-f]*", text) for text in varying):
        raise InputError(
            f"are the numbers in names like {name} hexadecimal? Say so with --radix 16 or --radix 10"
        )
    if len(afters) > 1 and afters & set("pnumk"):  # pico to kilo, with no unit after them
        raise InputError(
            f"the numbers in names like {name} seem to differ in scale; write their units in full"
        )
    # V1_deg beside V1_db names a quantity, and not the control's unit.
    bare = {number["digits"] for number, unit in zip(numbers, found, strict=True) if not unit}
    if bare == {number["digits"] for number in numbers}:
        return [""] * len(numbers)
    return [unit[1] if unit else "" for unit in found]
