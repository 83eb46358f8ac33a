"""Every config key with its default and its allowed values. docs/config.md says what they mean.

Where a key sets a field of the model or of a driver, its default is that field's.
`Config` makes those objects.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

from ...drivers.layers.spec import LayerSpec
from ...drivers.radio.fields import EstimateFormat, Kind
from ...drivers.radio.settings import Format, LinkSettings
from ...model import Convention, Geometry, Service
from ...model.limits import MAX_ANTENNAS, MAX_ATOMS, MAX_LAYERS, MAX_WARDENS
from ...model.service import SchemeName
from ...model.stack.geometry import PropagationModel
from ...optimizer.methods import REALTIME
from ...protocol.toml_keys import FLAG, PATH, TABLE, TEXT, choice, integer, key, number, several

_DBM = number(-250, 100)
_WAVELENGTHS = number(0.01, 1000)


def _dbm(power_w: float) -> float:
    return round(10 * math.log10(power_w) + 30, 9)


@dataclass(frozen=True)
class SurfaceKeys:
    layers: int = key(Geometry.layers, integer(1, MAX_LAYERS))
    atoms: tuple[int, int] = key(Geometry.atoms, several(integer(1, MAX_ATOMS), "[along x, along z]", 2))
    carrier_hz: float = key(Geometry.carrier_hz, number(1e6, 1e13))
    phase_bits: int = key(3, integer(0, 12))
    calibration: Path | None = key(None, PATH, live=True)
    atom_spacing_wl: float | tuple[float, float] = key(
        Geometry.atom_spacing_wl[0], several(_WAVELENGTHS, "one value or [along x, along z]", 2, or_one=True)
    )
    atom_area_wl2: float = key(Geometry.atom_area_wl2, number(1e-4, 100))
    layer_gap_wl: float = key(Geometry.layer_gap_wl, _WAVELENGTHS)
    feed_gap_wl: float | None = key(None, _WAVELENGTHS)
    propagation: PropagationModel = key(Geometry.propagation_model, choice(*get_args(PropagationModel)))
    settle_ms: float = key(1.0, number(0, 10_000), live=True)


@dataclass(frozen=True)
class RadioKeys:
    estimates: Kind = key(EstimateFormat.kind, choice(*get_args(Kind)))
    bandwidth_hz: float | None = key(None, number(1, 1e11), live=True)
    tx_antennas: int = key(Geometry.tx_antennas, integer(1, MAX_ANTENNAS))
    rx_antennas: int = key(Geometry.rx_antennas, integer(1, MAX_ANTENNAS))
    antenna_spacing_wl: float = key(Geometry.antenna_spacing_wl, _WAVELENGTHS)
    max_power_dbm: float = key(_dbm(Service.max_power_w), number(-100, 100), live=True)
    max_antenna_power_dbm: float | None = key(None, number(-100, 100), live=True)
    tx_evm_db: float | None = key(None, number(-100, -1), live=True)
    noise_dbm: float = key(_dbm(Service.user_noise_w), _DBM, live=True)
    user_noise_dbm: float | None = key(None, _DBM, live=True)
    warden_noise_dbm: float | None = key(None, _DBM, live=True)
    echo_noise_dbm: float | None = key(None, _DBM, live=True)
    channel_convention: Convention = key(Geometry.convention, choice(*get_args(Convention)))
    csi: str = key(LinkSettings.csi, TEXT)
    plans: str = key(LinkSettings.plans, TEXT)
    detections: str | None = key(None, TEXT)
    format: Format = key(LinkSettings.format, choice(*get_args(Format)))
    csi_socket: Literal["sub", "pull"] = key(LinkSettings.csi_socket, choice("sub", "pull"))
    csi_bind: bool = key(LinkSettings.csi_bind, FLAG)
    plans_bind: bool = key(LinkSettings.plans_bind, FLAG)
    secret_key: Path | None = key(None, PATH)
    radio_key: Path | None = key(None, PATH)
    allow_insecure: bool = key(LinkSettings.allow_insecure, FLAG)
    clock_tolerance_ms: float = key(LinkSettings.clock_tolerance_ms, number(0, 1000))
    max_message_mb: float | None = key(None, number(0.01, 2048))


@dataclass(frozen=True)
class ServiceKeys:
    scheme: SchemeName = key(Service.scheme, choice(*get_args(SchemeName)))
    search_share: float = key(Service.search_share, number(0, 1), live=True)
    min_rate: float | tuple[float, ...] = key(
        Service.min_rate,
        several(number(0, 40), "one value or a list with one per user", or_one=True),
        live=True,
    )
    covertness: float = key(Service.covertness, number(1e-6, 0.999), live=True)
    warden_samples: int = key(Service.warden_samples, integer(1, 10**9), live=True)
    warden_dwell_s: float | None = key(None, number(1e-9, 1e6), live=True)
    wardens_pool: bool = key(Service.wardens_pool, FLAG, live=True)
    min_wardens: int = key(1, integer(0, MAX_WARDENS), live=True)


@dataclass(frozen=True)
class UncertaintyKeys:
    csi_error: float = key(EstimateFormat.csi_error, number(0, 1), live=True)
    drift_per_s: float = key(0.0, number(0, 1000), live=True)
    model_error: float = key(0.0, number(0, 1), live=True)
    track_multipath_db: float | None = key(None, number(-200, 20), live=True)
    confidence: float = key(0.999, number(0.9, 0.999999999), live=True)


@dataclass(frozen=True)
class ControlKeys:
    method: str = key(REALTIME, TEXT, live=True)
    budget_ms: float = key(100.0, number(1, 86_400_000), live=True)
    search_budget_s: float = key(600.0, number(0.1, 86_400), live=True)
    lease_ms: float = key(500.0, number(10, 600_000), live=True)
    guard_ms: float = key(1.0, number(0, 10_000), live=True)
    expiry_guard_ms: float = key(20.0, number(0, 10_000), live=True)
    min_gain_db: float = key(0.5, number(0.01, 1000), live=True)
    search_interval_ms: float = key(250.0, number(0, 86_400_000), live=True)
    handover_interval_s: float = key(1.0, number(0, 86_400), live=True)
    sensing_only_after_s: float = key(3.0, number(0, 86_400), live=True)
    poll_ms: float = key(LayerSpec.poll_ms, number(5, 100))
    link_timeout_ms: float = key(LayerSpec.link_timeout_ms, number(20, 10_000))
    observe_only: bool = key(False, FLAG)
    pattern: tuple[tuple[int, ...], ...] | None = key(
        None, several(several(integer(0, 2**16 - 1), "a list of states"), "one for each layer"), live=True
    )


@dataclass(frozen=True)
class DaemonKeys:
    state_dir: Path | None = key(None, PATH)
    log_level: str = key("info", choice("debug", "info", "warning", "error"), live=True)
    summary_interval_s: float = key(60.0, number(1, 86_400), live=True)
    headroom_warning: float = key(1.5, number(0, 100), live=True)


@dataclass(frozen=True)
class MetricsKeys:
    port: int | None = key(None, integer(1, 65535))
    address: str = key("127.0.0.1", TEXT)


@dataclass(frozen=True)
class RecorderKeys:
    directory: Path | None = key(None, PATH)
    file_mb: float = key(64.0, number(0.01, 10_000))
    max_mb: float = key(1024.0, number(0.02, 10_000_000))


@dataclass(frozen=True)
class LayerKeys:
    """`driver` and its `options` are checked by `Config.layer_specs`, so a recording needs no plug-in."""

    driver: str = key("native", TEXT)
    port: str | None = key(None, TEXT)
    baud: int = key(LayerSpec.baud, integer(1200, 12_000_000))
    phase_bits: int | None = key(None, integer(1, 12))
    boot_wait_s: float = key(LayerSpec.boot_wait_s, number(0, 60))
    dtr: bool = key(LayerSpec.dtr, FLAG)
    rts: bool = key(LayerSpec.rts, FLAG)
    mirror_x: bool = key(LayerSpec.mirror_x, FLAG)
    mirror_z: bool = key(LayerSpec.mirror_z, FLAG)
    serial_number: int | None = key(None, integer(0, 2**32 - 1))
    options: dict[str, Any] | None = key(None, TABLE)


SECTIONS = {
    "surface": SurfaceKeys,
    "radio": RadioKeys,
    "service": ServiceKeys,
    "uncertainty": UncertaintyKeys,
    "control": ControlKeys,
    "daemon": DaemonKeys,
    "metrics": MetricsKeys,
    "recorder": RecorderKeys,
}
