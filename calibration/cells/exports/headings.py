"""What a column holds, going by its heading."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

from .labels import UNIT

CONTROL_ROLES = ("control", "code", "state")
VARIABLE_ROLES = (*CONTROL_ROLES, "layer", "atom", "repeat", "index")
RESPONSE_ROLES = ("phase", "real", "imaginary", "gain")
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}

# The first role with a word in a heading is that column's, so "Phase state" is a state.
_ROLE_WORDS = {
    "frequency": "frequency freq stimulus hz khz mhz ghz thz",
    "layer": "layer",
    "atom": "atom element",
    "control": "control ctrl voltage volt volts v mv bias vbias vctrl vtune capacitance pf",
    "code": "code dac",
    "state": "state",
    "phase": "phase pha angle ang cang arg phi deg degree degrees ° rad radian radians",
    "real": "real re",
    "imaginary": "imaginary imag im",
    "gain": "gain magnitude mag logmag linmag amplitude amp abs loss attenuation db linear lin",
    "repeat": "run repeat repetition rep trial sweep pass take time timestamp date index no",
}
_ROLE_WORD_SETS = {role: set(words.split()) for role, words in _ROLE_WORDS.items()}
_UNIT_WORDS = {
    "phase": {"deg": "deg degree degrees °", "rad": "rad radian radians"},
    "gain": {"db": "db log logmag", "linear": "linear lin linmag"},
    "frequency": {unit: f"{unit} f{unit} freq{unit} frequency{unit}" for unit in HERTZ},
}
# Quantities that have a magnitude, a phase or a real part too, and are not the cell's response.
_OTHER_QUANTITY = re.compile(
    r"(?i)ohm|ω|siemens|impedance|admittance|ref\. ?imp|swr|permittivity|permeability|db10"
    r"|delay(?!.{0,3}(?:deg|°|rad))|\(y\)|(?-i:[(\[/ _][mμu]S\b)"
    r"|(?<![a-z])(?:z|[zy](?:in|ref|[sto])|y ?\(?\d|eps|epsilon|error|err|std|stdev|uncertainty)(?![a-z])"
)
# Scales that look like an amplitude or like radians, and are neither.
_OTHER_SCALE = {
    ("gain", "linear"): r"(?i)power|\^ ?2|\| ?2",
    ("phase", "rad"): r"(?i)[/(\[×] ?(?:π|pi)(?![a-z])",
}
# A level that is counted from another than the incident wave: one state's, the peak, or a milliwatt.
_RELATIVE_LEVEL = re.compile(
    r"(?i)relativ|normali[sz]|variation|deviation|[Δ∆]|(?<![a-z])(?:rel|norm|delta|w\.?r\.?t|dB[cmr])(?![a-z])"
)
_PORT = r"[\w.]{1,40}(?::\w{1,9}|\(\d{1,3}\))?"
_CST_PORT = r"(?:Zm(?:in|ax)|\d{1,3})(?:\(\d{1,3}\))?"
_ENTRY = re.compile(
    rf"(?<![a-z])St?[(\[] ?({_PORT}) ?, ?({_PORT}) ?[)\]]"  # S(2,1), S(FloquetPort2:1,FloquetPort1:1)
    rf"|(?<![a-z])S({_CST_PORT}),({_CST_PORT})"  # S2,1 and SZmax(1),Zmin(1)
    r"|(?:(?<![a-z])S[_ ]?\{?|(?-i:S))(\d)_?(\d)\}?(?!\d)",  # S21, S_21, magS21
    re.IGNORECASE,
)
# Port2, FloquetPort2:1 or 2(1): the first mode of a port with a number.
_NUMBERED_PORT = re.compile(r"(?i)(?:floquet_?)?(?:wave|lumped)?(?:port|p)?_?(\d+)(?::1|\(1\))?")
# Cap='0.2pF' or f=10 GHz: the name, and the value with or without quotation marks.
_VARIABLE = re.compile(
    r"(?<![\w$])([\w$]+) ?= ?(?:'([^']*)'|([^\s;)\]]+?(?: ?[kKMGT]?Hz)?)(?=,?(?:[\s;)\]]|$)))"
)
_FREQUENCY = re.compile(r"(?i)(?<![\d.,])(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[ _]?([kmgt]?hz)(?![a-z])")
_MAX_LENGTH = 2000  # of a heading that is searched, which bounds the time


@dataclass(frozen=True)
class Heading:
    """A column's heading, taken apart.

    role: one of those above; "other" for another quantity; None for what may be a swept variable.
    entry: the S-parameter that it names, as `entry_named` spells it.
    variables: what a wide table says of the whole column, as in "dB(S(2,1)) [] - Cap='0.2pF'".
    words: all but those of the entry and the variables, in lower case.
    is_hint: it only hints at its role, like "Theta [deg]" at a phase, or a bare "S21" at a gain.
    is_chosen: the user has given it its role.
    """

    text: str
    role: str | None
    unit: str | None
    entry: str | None
    variables: Mapping[str, str]
    frequency_hz: float | None
    words: frozenset[str]
    is_hint: bool
    is_chosen: bool = False

    def says(self, words: str) -> bool:
        """Whether it has any of these words."""
        return not self.words.isdisjoint(words.split())

    @property
    def is_loss(self) -> bool:
        return self.role == "gain" and self.says("loss attenuation il rl")

    @property
    def is_return_loss(self) -> bool:
        return self.role == "gain" and self.says("return rl")

    @property
    def is_relative(self) -> bool:
        return self.role == "gain" and bool(
            _RELATIVE_LEVEL.search(_VARIABLE.sub(" ", self.text[:_MAX_LENGTH]))
        )

    @property
    def reflects(self) -> bool | None:
        """True for a reflection, False for a transmission, and None if it does not say."""
        if self.says("reflection reflected return rl"):
            return True
        return False if self.says("transmission transmitted insertion il") else None

    def chosen_as(self, role: str) -> "Heading":
        return replace(self, role=role, unit=self.unit_as(role), entry=None, is_hint=False, is_chosen=True)

    def without(self, roles: Collection[str]) -> "Heading":
        """The heading, if it must not have any of these roles. A mere angle may still be a variable."""
        if self.role not in roles:
            return self
        is_angle = self.role == "phase" and self.is_hint
        return replace(self, role=None if is_angle else "other", unit=None, entry=None)

    def has_other_scale(self, unit: str | None) -> bool:
        """Whether its values are powers and no amplitudes, or multiples of π and no radians."""
        scale = _OTHER_SCALE.get((self.role or "", unit or ""))
        return bool(scale and re.search(scale, self.text))

    def unit_as(self, role: str) -> str | None:
        """The unit that it names, if the user gives it this role."""
        return self.unit if role == self.role else _unit(role, self.text, _words(self.text))


@lru_cache(maxsize=1 << 15)
def heading(text: str) -> Heading:
    """Take a heading apart: first its variables, frequency and S-parameter, then the words that are left."""
    rest = text[:_MAX_LENGTH]
    variables = {name: quoted or bare for name, quoted, bare in _VARIABLE.findall(rest)}
    frequency_hz = _frequency_hz(rest)
    if frequency_hz is not None:
        variables = {name: value for name, value in variables.items() if _frequency_hz(value) is None}
    rest = _FREQUENCY.sub(" ", _VARIABLE.sub(" ", rest))
    entry = _ENTRY.search(rest)
    without_entry = _ENTRY.sub(" ", rest)
    words = _words(without_entry)

    roles = RESPONSE_ROLES if entry else _ROLE_WORDS
    role = next((role for role in roles if not _ROLE_WORD_SETS[role].isdisjoint(words)), None)
    if role is None and frequency_hz is not None and not entry:  # "Offset from 10 GHz"
        role = "other"
    is_measured = role in RESPONSE_ROLES or entry or "swr" in rest.lower()
    if is_measured and _OTHER_QUANTITY.search(without_entry):
        role = "other"
    if role in ("layer", "atom", "repeat") and _unit(None, rest, words):  # "layer_gap [mm]" counts nothing
        role = None
    is_hint = (
        (role is None and entry is not None)
        or (role == "phase" and not entry and "phase" not in words)
        or (role == "frequency" and not {"frequency", "freq"} & set(words))
    )
    role = role or ("gain" if entry else None)
    return Heading(
        text=text,
        role=role,
        unit=_unit(role, rest, words),
        entry=_entry_name(entry) if entry and role != "other" else None,
        variables=variables,
        frequency_hz=frequency_hz,
        words=frozenset(words),
        is_hint=is_hint,
    )


def entry_named(text: str) -> str:
    """One spelling for an S-parameter: S21 for S(2,1), S2,1 and S(FloquetPort2:1,FloquetPort1:1) alike."""
    found = _ENTRY.fullmatch(text.strip())
    return _entry_name(found) if found else text


def _entry_name(found: re.Match[str]) -> str:
    ports = [port for port in found.groups() if port]
    to, source = (numbered[1] if (numbered := _NUMBERED_PORT.fullmatch(port)) else port for port in ports)
    return f"S{to}{source}" if re.fullmatch(r"\d\d", to + source) else f"S({to},{source})"


def _frequency_hz(text: str) -> float | None:
    found = _FREQUENCY.search(text)
    return float(found[1].replace(",", ".")) * HERTZ[found[2].lower()] if found else None


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?=[kMGT]Hz)", " ", text.replace("dB", " db "))
    return re.findall(r"[a-z]+|°", spaced.lower())


def _unit(role: str | None, text: str, words: list[str]) -> str | None:
    """The last that is named: HFSS has "ang_deg(…) [rad]" once a plot is set to radians."""
    if role not in _UNIT_WORDS:
        found = re.search(rf"[\s(\[_/]({UNIT})[)\]]?$", text.strip())
        return found[1] if found else None
    units = [unit for word in words for unit, own in _UNIT_WORDS[role].items() if word in own.split()]
    if role == "gain" and "db" in units:
        return "db"
    if role == "gain" and re.match(r"mag\(St?\(", text):  # the function of HFSS and ADS
        return "linear"
    return units[-1] if units else None
