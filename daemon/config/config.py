"""The config in force, and the model's objects that follow from it."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...calibration.store.file import Calibration, load_calibration
from ...drivers.layers.registry import make_spec
from ...drivers.layers.spec import LayerSpec, real_ports, two_names_of_one_device
from ...drivers.radio.fields import EstimateFormat
from ...drivers.radio.settings import LinkSettings
from ...errors import InputError
from ...model import Estimate, Geometry, Pattern, Service, Stack, ideal_stack, watts
from ...model.service import EMBEDDED
from ...optimizer.methods import Method, method_named
from ...protocol.text import naming
from ...protocol.toml_file import parse_toml, read_toml
from ...protocol.toml_keys import spell
from ..printable import encodable
from .config_file import read_config
from .sections import (
    SECTIONS,
    ControlKeys,
    DaemonKeys,
    LayerKeys,
    MetricsKeys,
    RadioKeys,
    RecorderKeys,
    ServiceKeys,
    SurfaceKeys,
    UncertaintyKeys,
)


@dataclass(frozen=True)
class Config:
    """A config file: one attribute for each section, and methods that make what the sections describe.

    source: its name in messages. calibration: the content of the file that `surface.calibration` names.
    """

    surface: SurfaceKeys = field(default_factory=SurfaceKeys)
    radio: RadioKeys = field(default_factory=RadioKeys)
    service: ServiceKeys = field(default_factory=ServiceKeys)
    uncertainty: UncertaintyKeys = field(default_factory=UncertaintyKeys)
    control: ControlKeys = field(default_factory=ControlKeys)
    daemon: DaemonKeys = field(default_factory=DaemonKeys)
    metrics: MetricsKeys = field(default_factory=MetricsKeys)
    recorder: RecorderKeys = field(default_factory=RecorderKeys)
    layer: tuple[LayerKeys, ...] = ()
    source: str = "the default config"
    calibration: Calibration | None = None

    @property
    def lease_s(self) -> float:
        return self.control.lease_ms / 1000

    @property
    def measured(self) -> bool:
        return self.radio.estimates == "measured"

    @property
    def embedded(self) -> bool:
        return self.service.scheme == EMBEDDED

    @property
    def wardens_needed(self) -> int:
        """Embedded streams are hidden from a warden that the radar has missed too, so they need none."""
        return 0 if self.embedded else self.service.min_wardens

    @property
    def bandwidth_hz(self) -> float:
        """0 if it is not known."""
        return self.radio.bandwidth_hz or 0.0

    @property
    def calibrated(self) -> bool:
        """Whether the stack was fitted over the air."""
        return self.calibration is not None and self.calibration.fit is not None

    @property
    def warden_samples(self) -> int:
        """T, which for a dwell is dwell × bandwidth, rounded up."""
        dwell_s, bandwidth_hz = self.service.warden_dwell_s, self.radio.bandwidth_hz
        if dwell_s is None or bandwidth_hz is None:
            return self.service.warden_samples
        # Rounding first keeps a product such as 1000.0000000001 from becoming 1001.
        return max(math.ceil(round(dwell_s * bandwidth_hz, 6)), 1)

    @property
    def layers(self) -> tuple[LayerKeys, ...]:
        """The [[layer]] sections, or simulated layers if there are none."""
        return self.layer or (LayerKeys(driver="simulated"),) * self.surface.layers

    @property
    def phase_bits(self) -> list[int]:
        """For each layer. All are 0 for continuous phases."""
        bits = self.surface.phase_bits
        return [(layer.phase_bits or bits) if bits else 0 for layer in self.layers]

    @property
    def all_simulated(self) -> bool:
        return all(layer.driver == "simulated" for layer in self.layers)

    def geometry(self) -> Geometry:
        surface, spacing = self.surface, self.surface.atom_spacing_wl
        return Geometry(
            layers=surface.layers,
            atoms=surface.atoms,
            carrier_hz=surface.carrier_hz,
            tx_antennas=self.radio.tx_antennas,
            rx_antennas=self.radio.rx_antennas,
            atom_spacing_wl=spacing if isinstance(spacing, tuple) else (spacing, spacing),
            atom_area_wl2=surface.atom_area_wl2,
            layer_gap_wl=surface.layer_gap_wl,
            feed_gap_wl=surface.feed_gap_wl or surface.layer_gap_wl,
            antenna_spacing_wl=self.radio.antenna_spacing_wl,
            convention=self.radio.channel_convention,
            propagation_model=surface.propagation,
        )

    def stack(self) -> Stack:
        """The model of the stack: calibrated if there is a calibration, and otherwise ideal."""
        if self.calibration is None:
            return ideal_stack(self.geometry(), self.phase_bits, self.uncertainty.model_error)
        with naming(f"{self.source}: calibration {self.surface.calibration}"):
            return self.calibration.stack(self.geometry(), self.phase_bits, self.uncertainty.model_error)

    def fixed_pattern(self, stack: Stack) -> Pattern | None:
        """The one that is to stay latched, if the config names one."""
        if (states := self.control.pattern) is None:
            return None
        with naming(f"{self.source}: [control] pattern"):
            if not self.measured:
                raise InputError('it needs [radio] estimates = "measured"')
            if [len(layer) for layer in states] != [stack.shape[1]] * stack.shape[0]:
                raise InputError("expected {} lists of {} states".format(*stack.shape))
            return stack.pattern(np.array(states, np.uint16))

    def make_service(self) -> Service:
        radio = self.radio
        user, warden, echo = (
            watts(radio.noise_dbm if level is None else level)
            for level in (radio.user_noise_dbm, radio.warden_noise_dbm, radio.echo_noise_dbm)
        )
        antenna_dbm = radio.max_antenna_power_dbm
        return Service(
            max_power_w=watts(radio.max_power_dbm),
            max_antenna_power_w=math.inf if antenna_dbm is None else watts(antenna_dbm),
            tx_evm=0.0 if radio.tx_evm_db is None else 10 ** (radio.tx_evm_db / 20),
            user_noise_w=user,
            warden_noise_w=warden,
            echo_noise_w=echo,
            min_rate=self.service.min_rate,
            covertness=self.service.covertness,
            warden_samples=self.warden_samples,
            scheme=self.service.scheme,
            search_share=self.service.search_share,
            wardens_pool=self.service.wardens_pool,
        )

    def method(self, name: str | None = None, budget_ms: float | None = None) -> Method:
        """The search for a pattern, with this name or budget in place of the config's."""
        control = self.control
        budgets_ms = (budget_ms,) if budget_ms else (control.budget_ms, control.search_budget_s * 1000)
        return method_named(name or control.method, *budgets_ms)

    def widen(self, estimate: Estimate, stack: Stack) -> Estimate:
        """The estimate as it is certified: with one lease's drift and the stack's error in its radii."""
        drift = self.uncertainty.drift_per_s * self.lease_s
        return estimate.widened(drift, stack.model_error_tx, stack.model_error_rx)

    def estimate_format(self) -> EstimateFormat:
        multipath_db = self.uncertainty.track_multipath_db
        multipath = 0.0 if multipath_db is None else 10 ** (multipath_db / 20)
        return EstimateFormat(self.geometry(), self.uncertainty.csi_error, self.radio.estimates, multipath)

    def link_settings(self) -> LinkSettings:
        radio = self.radio
        with naming(self.source):
            return LinkSettings(
                csi=radio.csi,
                plans=radio.plans,
                detections=radio.detections,
                format=radio.format,
                csi_socket=radio.csi_socket,
                csi_bind=radio.csi_bind,
                plans_bind=radio.plans_bind,
                secret_key=radio.secret_key,
                radio_key=radio.radio_key,
                allow_insecure=radio.allow_insecure,
                clock_tolerance_ms=radio.clock_tolerance_ms,
                max_message_mb=radio.max_message_mb,
            )

    def layer_specs(self, stack: Stack | None = None) -> list[LayerSpec]:
        """What each board must be. This loads the drivers, and has them check their options."""
        stack = stack or self.stack()
        with naming(self.source):
            if stack.table is None:
                raise InputError(
                    "[surface] phase_bits = 0 (continuous phases) is for `solve` only: "
                    "layers need an integer from 1 to 12"
                )
            states = [stack.table.shape[2]] * len(self.layers)
            if stack.codes is not None:
                states = [int(codes.max()) + 1 for codes in stack.codes]
            specs = [self._layer_spec(i + 1, keys, states[i]) for i, keys in enumerate(self.layers)]
            if twins := two_names_of_one_device(real_ports(specs)):
                raise InputError(f"[[layer]] ports {twins[0]!r} and {twins[1]!r} are one device")
        return specs

    def _layer_spec(self, layer: int, keys: LayerKeys, states: int) -> LayerSpec:
        return make_spec(
            layer,
            keys.driver,
            keys.options or {},
            port=keys.port or "",
            atoms=self.surface.atoms,
            states=states,
            baud=keys.baud,
            poll_ms=self.control.poll_ms,
            link_timeout_ms=self.control.link_timeout_ms,
            boot_wait_s=keys.boot_wait_s,
            mirror_x=keys.mirror_x,
            mirror_z=keys.mirror_z,
            serial_number=keys.serial_number,
            calibrated=bool(self.calibration and self.calibration.cells),
            dtr=keys.dtr,
            rts=keys.rts,
        )

    def tables(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each TOML heading with the keys that have a value."""
        sections = [(f"[{name}]", getattr(self, name)) for name in SECTIONS]
        for heading, keys in sections + [("[[layer]]", layer) for layer in self.layer]:
            values = {name: value for name, value in asdict(keys).items() if value is not None}
            if "warden_dwell_s" in values:
                del values["warden_samples"]
            yield heading, values

    def as_toml(self) -> str:
        """Everything in force, as text that `parse_config` reads back to the same config."""
        return "\n".join(
            heading + "\n" + "".join(f"{name} = {spell(value)}\n" for name, value in values.items())
            for heading, values in self.tables()
            if values
        )

    def reloaded(self, new: "Config") -> tuple["Config", list[str], list[str]]:
        """Take the live keys from `new`. Also return the changes made, and the keys that need a restart."""
        sections, changes = {}, []
        waiting = ["[[layer]]"] if new.layer != self.layer else []
        for name in SECTIONS:
            section = getattr(self, name)
            for item in fields(section):
                before, after = getattr(section, item.name), getattr(getattr(new, name), item.name)
                if before != after and item.metadata["live"]:
                    section = replace(section, **{item.name: after})
                    changes.append(f"[{name}] {item.name}: {spell(before)} -> {spell(after)}")
                elif before != after:
                    waiting.append(f"[{name}] {item.name}")
            sections[name] = section
        return replace(self, calibration=new.calibration, **sections), changes, waiting


def parse_config(text: str, source: str, folder: Path = Path()) -> Config:
    """Read TOML text, with relative paths counted from `folder`. No calibration file is opened."""
    return Config(source=source, **read_config(parse_toml(text, source), source, folder))


def load_config(path: str | Path | None = None, open_calibration: bool = True) -> Config:
    """Read a config file and the calibration that it names. With no file: the paper's system."""
    if path is None:
        return Config()
    path = Path(path)
    return config_of(read_toml(path, encodable(str(path))), path, open_calibration)


def config_of(document: dict[str, Any], path: Path, open_calibration: bool = True) -> Config:
    """The same for that file's parsed TOML."""
    source = encodable(str(path))
    config = Config(source=source, **read_config(document, source, path.absolute().parent, to_be_run=True))
    if config.surface.calibration is None or not open_calibration:
        return config
    with naming(f"{path}: [surface] calibration"):
        return replace(config, calibration=load_calibration(config.surface.calibration))


def load_stack(config: str | Path) -> Stack:
    """The stack of a config file, with its calibration. `.pattern(states)` has G and B for a pattern."""
    return load_config(config).stack()
