"""The OFDM radio's config: one TOML file, which the radio and its receivers share. See docs/sdr.md."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..protocol import DEFAULT_CSI, DEFAULT_PLANS
from ..protocol.text import naming, read_bytes
from ..protocol.timing import shortest
from ..protocol.toml_file import read_sections, read_toml, refuse
from .link.datagrams import parse_address
from .link.records import LONGEST_RECORD
from .ofdm.frame import FrameFormat
from .ofdm.front_end import CLIPPING, peak
from .ofdm.packets import check_message
from .radar.gates import Span, check_spans

_MIN_KEY_BYTES = 16
_MAX_KEY_BYTES = 4096
# Where no background is subtracted, the leak is rejected by its range.
_AROUND_THE_LEAK_M = ((-8.0, 8.0),)
_MOST_DWELL_FRAMES = 32
# Of the time between frames, unless build_ms says otherwise.
_BUILDING_SHARE = 0.25
_QUEUE_KB = 2, 1_000_000
# Gaussian samples that are this far under the full scale reach it in under one frame of a thousand.
PEAK_DB = 13.0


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
    build_ms: float | None = None
    report_wait_ms: float = 30.0
    device: str = ""
    carrier_hz: float = 10e9
    rx_antennas: int = 6
    clock_source: str = ""
    time_source: str = ""
    tx_gain_db: float = 0.0
    rx_gain_db: float = 0.0
    tx_antenna: str = ""
    rx_antenna: str = ""
    pilot_dbm: float = 30.0
    tx_full_scale_dbm: float
    rx_full_scale_dbm: float
    loop_delay_samples: int = 0
    leak_db: float | None = None
    noise_floor_dbm: float | None = None
    chain_drift_db: float | None = None
    clutter_m: tuple[Span, ...] | None = None

    def __post_init__(self) -> None:
        pace = ("frames_per_s", "measurements_per_s", "lead_ms", "report_wait_ms")
        for name in (*pace, "carrier_hz", "rx_antennas"):
            if not getattr(self, name) > 0:
                raise InputError(
                    f"{name} = {getattr(self, name):g} is not allowed: expected a number above 0"
                )
        if self.build_ms is not None and not 0 < self.build_ms < 1e3 / self.frames_per_s:
            raise InputError(
                f"build_ms = {self.build_ms:g} must be above 0, and under the "
                f"{1e3 / self.frames_per_s:.3g} ms between frames at frames_per_s = {self.frames_per_s:g}"
            )
        if self.loop_delay_samples < 0:
            raise InputError(f"loop_delay_samples = {self.loop_delay_samples} must not be negative")

    @property
    def build_s(self) -> float:
        return _BUILDING_SHARE / self.frames_per_s if self.build_ms is None else self.build_ms / 1e3

    @property
    def chain_drift(self) -> float:
        return 0.0 if self.chain_drift_db is None else 10 ** (self.chain_drift_db / 20)


@dataclass(frozen=True, kw_only=True)
class RadarSettings:
    """[radar]: the background, the detector, and where detections are published."""

    subtract_background: bool = False
    empty_room: Path | None = None
    dwell_frames: int = 8
    top_speed_m_s: float = 2.0
    false_alarm: float = 1e-3
    detections: str = ""

    def __post_init__(self) -> None:
        for name, allowed, expected in (
            ("dwell_frames", 3 <= self.dwell_frames <= _MOST_DWELL_FRAMES, f"3 to {_MOST_DWELL_FRAMES}"),
            ("top_speed_m_s", 0 < self.top_speed_m_s <= 100, "above 0, and at most 100"),
            ("false_alarm", 1e-30 <= self.false_alarm <= 0.1, "a probability from 1e-30 to 0.1"),
        ):
            if not allowed:
                raise InputError(f"{name} = {getattr(self, name):g} is not allowed: expected {expected}")


@dataclass(frozen=True, kw_only=True)
class ReceiverSettings:
    """What a user has in common with a warden's reference receiver."""

    key_file: Path | None = None
    device: str = ""
    antenna: str = ""
    gain_db: float = 0.0
    full_scale_dbm: float = math.nan

    def __post_init__(self) -> None:
        if self.key_file is not None and math.isnan(self.full_scale_dbm):
            raise InputError("full_scale_dbm is missing: the daemon needs channels on their true scale")

    def key(self) -> bytes:
        """Read only where it is needed, so that a user's machine holds no other key."""
        assert self.key_file is not None
        key = read_bytes(self.key_file, _MAX_KEY_BYTES)
        if len(key) < _MIN_KEY_BYTES:
            raise InputError(f"{self.key_file}: a key needs at least {_MIN_KEY_BYTES} random bytes")
        return key


@dataclass(frozen=True, kw_only=True)
class UserSettings(ReceiverSettings):
    """[[user]]: a receiver, with what is sent to it. All but the message needs version 2 of the frame."""

    message: str = ""
    udp_in: str = ""
    udp_out: str = ""
    queue_kb: float = 256.0
    send_dir: Path | None = None
    receive_dir: Path | None = None

    def __post_init__(self) -> None:
        if self.key_file is None:
            raise InputError("key_file is missing")
        super().__post_init__()
        ends = [parse_address(key, text) for key in ("udp_in", "udp_out") if (text := getattr(self, key))]
        if len(ends) > len(set(ends)):
            raise InputError("udp_in and udp_out are the same: on one machine, datagrams would go round")
        if self.send_dir is not None and self.send_dir == self.receive_dir:
            raise InputError("send_dir and receive_dir are the same: on one machine, files would go round")
        if not _QUEUE_KB[0] <= self.queue_kb <= _QUEUE_KB[1]:
            raise InputError(f"queue_kb = {self.queue_kb:g} must be from {_QUEUE_KB[0]} to {_QUEUE_KB[1]}")

    def check_for(self, frame: FrameFormat) -> None:
        message = self.message.encode()
        if frame.encrypted:
            if len(message) > LONGEST_RECORD:
                raise InputError(f"the message has {len(message)} bytes, over {LONGEST_RECORD}: send a file")
            return
        for key in ("udp_in", "udp_out", "send_dir", "receive_dir"):
            if getattr(self, key):
                raise InputError(f"{key} needs [frame] version = 2: version 1 carries only the message")
        check_message(message, frame)


@dataclass(frozen=True, kw_only=True)
class TargetSettings(ReceiverSettings):
    """[[target]]: a warden. With no `gate_m` its gate follows a track.

    With a `key_file`, that warden has a reference receiver.
    """

    gate_m: Span | None = None


@dataclass(frozen=True)
class Settings:
    """The whole file. Making one checks what its sections must agree on."""

    radio: RadioSettings
    frame: FrameFormat = field(default_factory=FrameFormat)
    user: tuple[UserSettings, ...] = ()
    target: tuple[TargetSettings, ...] = ()
    radar: RadarSettings = field(default_factory=RadarSettings)

    def __post_init__(self) -> None:
        if not self.target:
            raise InputError("there is no [[target]]: give one for each warden")
        if 0 < len(self.stand_ins) < len(self.target):
            raise InputError("either every [[target]] has a key_file for its receiver, or none")
        if 0 < len(self.gates_m) < len(self.target):
            raise InputError("either every [[target]] has a gate_m, or none, so that the gates follow tracks")
        if self.clutter_m and not self.gates_m:
            raise InputError("clutter_m needs a gate_m in every [[target]]; without, clutter is subtracted")
        check_spans(self.frame, self.gates_m, self.clutter_m)
        for number, user in enumerate(self.user, 1):
            try:
                user.check_for(self.frame)
            except InputError as error:
                raise InputError(f"[[user]] {number}: {error}") from error
        folders = [user.send_dir for user in self.user if user.send_dir is not None]
        if len(folders) > len(set(folders)):
            raise InputError("two users have the same send_dir, so each would get the other's files")

    @property
    def gates_m(self) -> list[Span]:
        """Those that were typed."""
        return [target.gate_m for target in self.target if target.gate_m is not None]

    @property
    def subtracts(self) -> bool:
        """Whether the radar takes out a background, and so sees next to the leak and the furniture."""
        return self.radar.subtract_background or self.radar.empty_room is not None or not self.gates_m

    @property
    def clutter_m(self) -> tuple[Span, ...]:
        if self.radio.clutter_m is not None:
            return self.radio.clutter_m
        return () if self.subtracts else _AROUND_THE_LEAK_M

    @property
    def most_duty(self) -> float:
        """The payloads' share of the time, if every frame follows the last as soon as it may."""
        return min(self.frame.payload_s / shortest(1 / self.radio.frames_per_s), 1.0)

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

    def check_the_pilots(self) -> None:
        """They are never turned down, since every channel is measured against them."""
        radio = self.radio
        excess_db = (
            radio.pilot_dbm - radio.tx_full_scale_dbm + 20 * math.log10(peak(self.frame.training) / CLIPPING)
        )
        if excess_db > 0:
            raise InputError(
                f"pilot_dbm = {radio.pilot_dbm:g} puts the pilots' peaks {excess_db:.1f} dB over "
                f"tx_full_scale_dbm = {radio.tx_full_scale_dbm:g}: lower it, or raise tx_gain_db"
            )

    def power_keys(self) -> dict[str, float]:
        """The daemon's [radio] limits that send as much as the pilots do, and never over the full scale."""
        each_dbm = self.radio.tx_full_scale_dbm - PEAK_DB
        total_dbm = min(self.radio.pilot_dbm, each_dbm + 10 * math.log10(self.frame.tx_antennas))
        return {"max_power_dbm": round(total_dbm, 1), "max_antenna_power_dbm": round(each_dbm, 6)}

    def link_keys(self) -> dict[str, str]:
        """The daemon's [radio] endpoints, where they are not its defaults."""
        ours = {"csi": self.radio.csi, "plans": self.radio.plans, "detections": self.radar.detections}
        return {key: value for key, value in ours.items() if value not in ("", DEFAULT_CSI, DEFAULT_PLANS)}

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
    single = {"radio": RadioSettings, "frame": FrameFormat, "radar": RadarSettings}
    repeated = {"user": UserSettings, "target": TargetSettings}
    sections, complaints = read_sections(read_toml(path), single, repeated, path.parent)
    refuse(path, complaints)
    with naming(path):
        return Settings(**sections)
