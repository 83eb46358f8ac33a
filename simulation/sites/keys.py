"""Every key of a site file with its default and its allowed values. docs/sites.md says what they mean."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...model.limits import MAX_ANTENNAS
from ...protocol.toml_keys import FLAG, PATH, Rule, choice, integer, key, number, several
from ..channel.room import PERMITTIVITIES

# The default of a key that must be given.
NEEDED: Any = None
LEVELS = ("channels", "samples")

Place = tuple[float, ...]

_METRES = number(-10_000, 10_000)
_LENGTH = number(0.01, 10_000)
_MATERIAL = choice(*PERMITTIVITIES)
_DBM = number(-150, 100)
_SPEED = number(0, 50)
_CROSS_SECTION = number(0, 1e6)
_CHAINS = several(integer(1, MAX_ANTENNAS), "a list of chains")
_CORNER = several(_METRES, "[x, y] in metres", 2)


def _place(value: Any) -> Place | None:
    place = several(_METRES, "").read(value)
    return place if place is not None and len(place) in (2, 3) else None


_PLACE = Rule("[x, y] or [x, y, z] in metres", _place)
_ROUTE = Rule("a list of places, such as [[1, 2], [4, 7]], in metres", several(_PLACE, "").read)


def needed(rule: Rule) -> Any:
    """A key with no default."""
    field = key(NEEDED, rule)
    field.metadata = {**field.metadata, "needed": True}
    return field


@dataclass(frozen=True)
class RoomKeys:
    size_m: Place = needed(several(_LENGTH, "[width, depth, height] in metres", 3))
    walls: str = key("concrete", _MATERIAL)
    floor: str = key("concrete", _MATERIAL)
    ceiling: str = key("concrete", _MATERIAL)


@dataclass(frozen=True)
class StreetKeys:
    size_m: Place = needed(several(_LENGTH, "[width, length] in metres", 2))
    walls: str = key("brick", _MATERIAL)
    floor: str = key("concrete", _MATERIAL)


@dataclass(frozen=True)
class TracedKeys:
    file: Path = needed(PATH)
    scene: int = key(0, integer(0, 10**6))
    users: int = key(3, integer(0, 1000))
    speed_m_s: float = key(0.0, _SPEED)
    cross_section_m2: float = key(1.0, number(1e-6, 1e6))


@dataclass(frozen=True)
class StackKeys:
    position_m: Place | None = key(None, _PLACE)
    heading_deg: float = key(0.0, number(-360, 360))
    tilt_deg: float = key(0.0, number(-90, 90))
    flawed: bool = key(True, FLAG)
    loss_db: float = key(1.2, number(0, 30))


@dataclass(frozen=True)
class HardwareKeys:
    """The defaults are those of a B210. `DEVICES` has what differs in the others."""

    device: str = key("b210", choice("b210", "x410", "other"))
    tx_full_scale_dbm: float = key(5.0, _DBM)
    rx_full_scale_dbm: float = key(-25.0, _DBM)
    user_full_scale_dbm: float = key(-20.0, _DBM)
    noise_figure_db: float = key(8.0, number(0, 80))
    isolation_db: float = key(40.0, number(0, 200))
    evm_db: float = key(-35.0, number(-100, -3))
    converter_bits: int = key(12, integer(2, 24))
    phase_noise_deg: float = key(1.5, number(0, 30))
    image_rejection_db: float = key(40.0, number(10, 200))
    dc_offset_db: float = key(-50.0, number(-200, -10))
    clock_ppm: float = key(2.0, number(0, 20))
    loop_delay_samples: int = key(165, integer(0, 100_000))
    skew_samples: float = key(0.1, number(0, 8))
    start_us: float = key(8.0, number(0, 1000))
    pull_deg: float = key(20.0, number(0, 3600))
    stand_ins: bool = key(False, FLAG)
    dead_tx: tuple[int, ...] = key((), _CHAINS)
    dead_rx: tuple[int, ...] = key((), _CHAINS)


@dataclass(frozen=True)
class Device:
    """What a device cannot exceed, its usual sample rate, and its keys where they differ from a B210's."""

    chains: int
    top_carrier_hz: float
    top_rate_hz: float
    sample_rate_hz: float
    keys: dict[str, Any]


_X410 = {
    "tx_full_scale_dbm": 15.0,
    "rx_full_scale_dbm": -15.0,
    "user_full_scale_dbm": -10.0,
    "evm_db": -40.0,
    "phase_noise_deg": 0.5,
    "image_rejection_db": 50.0,
    "clock_ppm": 2.5,
    "loop_delay_samples": 100,
}
DEVICES = {
    "b210": Device(2, 6e9, 30.72e6, 20e6, {}),
    "x410": Device(4, 7.2e9, 500e6, 62.5e6, _X410),
    "other": Device(MAX_ANTENNAS, 1e13, 1e11, 20e6, _X410),
}


@dataclass(frozen=True)
class PersonKeys:
    """One of `position_m` and `route_m` is needed."""

    position_m: Place | None = key(None, _PLACE)
    route_m: tuple[Place, ...] | None = key(None, _ROUTE)
    speed_m_s: float = key(1.0, _SPEED)
    cross_section_m2: float = key(1.0, _CROSS_SECTION)


@dataclass(frozen=True)
class UserKeys(PersonKeys):
    cross_section_m2: float = key(0.0, _CROSS_SECTION)
    gain_dbi: float = key(3.0, number(-60, 60))


@dataclass(frozen=True)
class TargetKeys(PersonKeys):
    cross_section_m2: float = key(1.0, number(1e-9, 1e6))
    gate_m: tuple[float, float] | None = key(None, several(_METRES, "[from, to] in metres", 2))


@dataclass(frozen=True)
class FurnitureKeys:
    from_m: Place = needed(_CORNER)
    to_m: Place = needed(_CORNER)
    height_m: float = key(0.8, _LENGTH)
    loss_db: float = key(6.0, number(0, 200))
    cross_section_m2: float = key(1.0, _CROSS_SECTION)


@dataclass(frozen=True)
class WallKeys(FurnitureKeys):
    """It reaches the ceiling unless it is lower."""

    height_m: float = key(10_000.0, _LENGTH)
    loss_db: float = key(10.0, number(0, 200))
    cross_section_m2: float = key(4.0, _CROSS_SECTION)
    thickness_m: float = key(0.1, _LENGTH)


@dataclass(frozen=True)
class RunKeys:
    seconds: float = key(30.0, number(0.1, 86_400))
    from_s: float = key(0.0, number(0, 86_400))
    level: str = key(LEVELS[0], choice(*LEVELS))
    seed: int = key(0, integer(0, 2**62))


SECTIONS = {
    "room": RoomKeys,
    "street": StreetKeys,
    "traced": TracedKeys,
    "stack": StackKeys,
    "radio": HardwareKeys,
    "run": RunKeys,
}
LISTS = {
    "user": UserKeys,
    "target": TargetKeys,
    "bystander": PersonKeys,
    "wall": WallKeys,
    "furniture": FurnitureKeys,
}
# These go into the OFDM radio's own config, whose reader checks them: the site's heading, and the radio's.
FOR_THE_RADIO = {"sdr": "radio", "frame": "frame", "radar": "radar"}
