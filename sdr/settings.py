"""The OFDM radio's config: one TOML file, which the radio and its receivers share. See docs/sdr.md."""

import difflib
import json
import math
import tomllib
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..protocol import DEFAULT_CSI, DEFAULT_PLANS
from .ofdm.frame import FrameFormat
from .ofdm.packets import to_packets
from .ofdm.radar import Span, check_spans

_KEY_BYTES = (16, 4096)
_MAX_CONFIG_BYTES = 1 << 20
# Powers and gains beyond this are mistakes, and would overflow single precision.
_MAX_DB = 200.0


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    """[radio]: the links, the pace, and the transmitter with its radar."""

    csi: str = DEFAULT_CSI
    plans: str = DEFAULT_PLANS
    keys: Path | None = None
    reports: str = "tcp://127.0.0.1:5557"
    frames_per_s: float = 25.0
    measurements_per_s: float = 8.0
    lead_ms: float = 10.0
    device: str = ""
    carrier_hz: float = 10e9
    rx_antennas: int = 6
    clock_source: str = ""
    time_source: str = ""
    tx_gain_db: float = 0.0
    rx_gain_db: float = 0.0
    pilot_dbm: float = 30.0
    tx_full_scale_dbm: float
    rx_full_scale_dbm: float
    loop_delay_samples: int = 0
    clutter_m: tuple[Span, ...] = ((-8.0, 8.0),)

    def __post_init__(self) -> None:
        for name in ("frames_per_s", "measurements_per_s", "lead_ms", "carrier_hz", "rx_antennas"):
            if not getattr(self, name) > 0:
                raise InputError(
                    f"{name} = {getattr(self, name):g} is not allowed: expected a number above 0"
                )
        if self.loop_delay_samples < 0:
            raise InputError(f"loop_delay_samples = {self.loop_delay_samples} must not be negative")


@dataclass(frozen=True, kw_only=True)
class ReceiverSettings:
    """What a user has in common with a receiver that stands in for a warden."""

    key_file: Path | None = None
    device: str = ""
    gain_db: float = 0.0
    full_scale_dbm: float = math.nan

    def __post_init__(self) -> None:
        if self.key_file is not None and math.isnan(self.full_scale_dbm):
            raise InputError("full_scale_dbm is missing: the daemon needs channels on their true scale")

    def key(self) -> bytes:
        """Read only where it is needed, so that a user's machine holds no other key."""
        assert self.key_file is not None
        shortest, longest = _KEY_BYTES
        key = _read(self.key_file, longest)
        if len(key) < shortest:
            raise InputError(f"{self.key_file}: a key needs at least {shortest} random bytes")
        return key


@dataclass(frozen=True, kw_only=True)
class UserSettings(ReceiverSettings):
    message: str = ""

    def __post_init__(self) -> None:
        if self.key_file is None:
            raise InputError("key_file is missing")
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class TargetSettings(ReceiverSettings):
    """With a `key_file`, a receiver stands in for this warden."""

    gate_m: Span


@dataclass(frozen=True)
class Settings:
    radio: RadioSettings
    frame: FrameFormat = field(default_factory=FrameFormat)
    user: tuple[UserSettings, ...] = ()
    target: tuple[TargetSettings, ...] = ()

    def __post_init__(self) -> None:
        if not self.target:
            raise InputError("there is no [[target]]: give one with its gate_m for each warden")
        if 0 < len(self.stand_ins) < len(self.target):
            raise InputError("either every [[target]] has a key_file for its receiver, or none")
        check_spans(self.frame, self.gates_m, self.radio.clutter_m)
        for number, user in enumerate(self.user, 1):
            try:
                to_packets(user.message.encode(), self.frame.packet_bytes)
            except InputError as error:
                raise InputError(f"[[user]] {number}: {error}") from error

    @property
    def gates_m(self) -> list[Span]:
        return [target.gate_m for target in self.target]

    @property
    def users(self) -> list[str]:
        return [f"user {k}" for k in range(1, len(self.user) + 1)]

    @property
    def stand_ins(self) -> list[str]:
        return [f"warden {q}" for q, target in enumerate(self.target, 1) if target.key_file is not None]

    @property
    def receivers(self) -> dict[str, ReceiverSettings]:
        """All that report their channels, by name."""
        return dict(zip(self.users + self.stand_ins, self.user + self.target, strict=False))

    def receiver(self, name: str) -> ReceiverSettings:
        if name not in self.receivers:
            raise InputError(f"the config has no {name!r}; it has: {', '.join(self.receivers) or 'nobody'}")
        return self.receivers[name]

    def daemon_keys(self) -> dict[str, dict[str, Any]]:
        """What the daemon's config must say, by section. A warden is taken to listen to one payload."""
        return {
            "surface": {"carrier_hz": self.radio.carrier_hz, "propagation": "passive"},
            "radio": {
                "estimates": "measured",
                "channel_convention": "physical",
                "bandwidth_hz": self.frame.bandwidth_hz,
                "tx_antennas": self.frame.tx_antennas,
                "rx_antennas": self.radio.rx_antennas,
            },
            "service": {"warden_dwell_s": self.frame.payload_s},
        }


def load_settings(path: str | Path) -> Settings:
    """Read a config, or raise an InputError that names the file, the key and what is allowed."""
    path = Path(path)
    content = _read(path, _MAX_CONFIG_BYTES)
    try:
        text = content.decode(json.detect_encoding(content)).lstrip("\ufeff").rstrip("\x1a")
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        return _settings(document, path.parent)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not valid text; save the file as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        hint = "" if content.isascii() else "; a pasted space or quote may need retyping"
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(content) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes} bytes")
    return content


def _settings(document: dict[str, Any], folder: Path) -> Settings:
    _refuse_unknown(document, Settings, "a section")

    def one(name: str, section: Any) -> Any:
        return _section(f"[{name}]", section, document.get(name, {}), folder)

    def several(name: str, section: Any) -> tuple[Any, ...]:
        tables = document.get(name, [])
        if not isinstance(tables, list):
            raise InputError(f"each {name} needs a section headed [[{name}]]")
        return tuple(_section(f"[[{name}]] {i}:", section, each, folder) for i, each in enumerate(tables, 1))

    return Settings(
        radio=one("radio", RadioSettings),
        frame=one("frame", FrameFormat),
        user=several("user", UserSettings),
        target=several("target", TargetSettings),
    )


def _section(heading: str, section: Any, table: Any, folder: Path) -> Any:
    try:
        if not isinstance(table, dict):
            raise InputError("must be a section with this heading")
        _refuse_unknown(table, section, "a key")
        values = {}
        for key in fields(section):
            if key.name in table:
                values[key.name] = _value(key.name, key.type, table[key.name], folder)
            elif key.default is MISSING:
                raise InputError(f"{key.name} is missing")
        return section(**values)
    except InputError as error:
        raise InputError(f"{heading} {error}") from error


def _refuse_unknown(table: dict[str, Any], section: Any, what: str) -> None:
    known = [key.name for key in fields(section)]
    for name in table:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"known here: {', '.join(known)}"
            raise InputError(f"{name!r} is not {what}; {hint}")


def _value(name: str, kind: Any, given: Any, folder: Path) -> Any:
    def is_number(value: Any) -> bool:
        limit = _MAX_DB if name.endswith(("_db", "_dbm")) else 1e12
        return type(value) in (int, float) and abs(value) <= limit

    def is_span(value: Any) -> bool:
        return isinstance(value, list) and len(value) == 2 and all(map(is_number, value))

    if kind is float:
        expected, value = "a number in its range, without quotes", float(given) if is_number(given) else None
    elif kind is int:
        expected, value = "an integer", int(given) if is_number(given) and given == int(given) else None
    elif kind is str:
        expected, value = "text in quotes", given if isinstance(given, str) else None
    elif kind == Span:
        expected, value = "[from, to] in metres", tuple(given) if is_span(given) else None
    elif kind == tuple[Span, ...]:
        valid = isinstance(given, list) and all(map(is_span, given))
        expected, value = "a list of [from, to] in metres", tuple(map(tuple, given)) if valid else None
    else:
        valid = isinstance(given, str) and given.isprintable()
        expected, value = "a path in quotes", folder / Path(given.strip()).expanduser() if valid else None
    if value is None:
        raise InputError(f"{name} = {given!r:.80} is not allowed: expected {expected}")
    return value
