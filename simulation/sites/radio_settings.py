"""The hardware and the OFDM radio's settings for a site, checked against the daemon's config."""

import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from ...daemon.config import Config
from ...errors import InputError
from ...sdr.cipher import fresh_nonce
from ...sdr.settings import ReceiverSettings, Settings, TargetSettings, UserSettings, load_settings
from ..channel.world import World
from ..hardware.budget import PEAK_DB
from ..hardware.transceiver import Hardware
from ..scenarios.demo.configs import Table, write_tables
from .keys import DEVICES, FOR_THE_RADIO
from .site_file import SiteFile

THERMAL_DBM_PER_HZ = -174.0
# The share of the leak's power that the first layer reflects. It is a guess.
_LEAK_BY_STACK = 0.3
_MESSAGE = "A rehearsal."


@dataclass(frozen=True, kw_only=True)
class _Keyed(ReceiverSettings):
    """A receiver whose key is in no file."""

    secret: bytes = b""

    def key(self) -> bytes:
        return self.secret


@dataclass(frozen=True, kw_only=True)
class _KeyedUser(_Keyed, UserSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class _KeyedTarget(_Keyed, TargetSettings):
    pass


def radio_settings(site: SiteFile, config: Config, world: World) -> Settings:
    """What an operator would write for the radio, with the site's [sdr], [frame] and [radar] on top."""
    radio = site.radio
    defaults = {
        "sdr": {
            "carrier_hz": config.surface.carrier_hz,
            "rx_antennas": config.radio.rx_antennas,
            "pilot_dbm": total_power_dbm(config),
            "tx_full_scale_dbm": radio.tx_full_scale_dbm,
            "rx_full_scale_dbm": radio.rx_full_scale_dbm,
            "loop_delay_samples": radio.loop_delay_samples,
        },
        "frame": {
            "version": 2,
            "tx_antennas": config.radio.tx_antennas,
            "sample_rate_hz": DEVICES[radio.device].sample_rate_hz,
        },
        "radar": {"subtract_background": True},
    }
    sections = {
        name: defaults.get(name, {}) | dict(site.for_the_radio.get(name, {})) for name in FOR_THE_RADIO
    }
    tables: list[Table] = [(f"[{FOR_THE_RADIO[name]}]", keys) for name, keys in sections.items() if keys]
    receiver = {"key_file": "none", "full_scale_dbm": radio.user_full_scale_dbm}
    tables += [("[[user]]", receiver | {"message": _MESSAGE})] * world.users
    gates_m = [target.gate_m for target in site.target] or [None] * world.wardens
    tables += [
        ("[[target]]", {"gate_m": gate_m} | (receiver if radio.stand_ins else {})) for gate_m in gates_m
    ]
    with tempfile.TemporaryDirectory(prefix="isaccd-") as folder:
        write_tables(path := Path(folder, "sdr.toml"), tables)
        try:
            settings = load_settings(path)
        except InputError as error:
            raise InputError(str(error).removeprefix(f"{path}: ").replace("[radio]", "[sdr]")) from error
    users = (_KeyedUser(**vars(each), secret=2 * fresh_nonce()) for each in settings.user)
    targets = (_KeyedTarget(**vars(each), secret=2 * fresh_nonce()) for each in settings.target)
    return replace(settings, user=tuple(users), target=tuple(targets))


def total_power_dbm(config: Config) -> float:
    """The most that all antennas send together, within both of the config's limits."""
    radio = config.radio
    each_dbm = math.inf if radio.max_antenna_power_dbm is None else radio.max_antenna_power_dbm
    return min(radio.max_power_dbm, each_dbm + 10 * math.log10(radio.tx_antennas))


def hardware_of(site: SiteFile, settings: Settings) -> Hardware:
    """The site's radio for the simulator. Its noise is −174 dBm/Hz + 10·log10(bandwidth) + noise figure."""
    radio, frame = site.radio, settings.frame
    return Hardware(
        sample_rate_hz=frame.sample_rate_hz,
        bandwidth_hz=frame.bandwidth_hz,
        tx_full_scale_dbm=radio.tx_full_scale_dbm,
        radar_full_scale_dbm=radio.rx_full_scale_dbm,
        user_full_scale_dbm=radio.user_full_scale_dbm,
        converter_bits=radio.converter_bits,
        evm_db=radio.evm_db,
        leakage_db=-radio.isolation_db,
        leak_by_stack=_LEAK_BY_STACK,
        noise_dbm=THERMAL_DBM_PER_HZ + 10 * math.log10(frame.bandwidth_hz) + radio.noise_figure_db,
        offset_ppm=radio.clock_ppm,
        one_crystal=True,
        loop_delay_samples=radio.loop_delay_samples,
        phase_noise_deg=radio.phase_noise_deg,
        image_db=-radio.image_rejection_db,
        dc_offset_db=radio.dc_offset_db,
        skew_samples=radio.skew_samples,
        start_s=radio.start_us / 1e6,
        pull_deg=radio.pull_deg,
        dead_tx=radio.dead_tx,
        dead_rx=radio.dead_rx,
    )


def beyond_the_device(site: SiteFile, config: Config, settings: Settings) -> list[str]:
    """What the config asks for and the site's radio cannot do."""
    device, radio, frame = DEVICES[site.radio.device], config.radio, settings.frame
    has = f'device = "{site.radio.device}" has'
    found = [
        f"the config has [radio] {name} = {count}, but {has} {device.chains} chains"
        for name, count in (("tx_antennas", radio.tx_antennas), ("rx_antennas", radio.rx_antennas))
        if count > device.chains
    ]
    if (carrier_hz := config.surface.carrier_hz) > device.top_carrier_hz:
        found.append(
            f"the config has [surface] carrier_hz = {carrier_hz:g}, "
            f"but {has} at most {device.top_carrier_hz:g}"
        )
    if frame.sample_rate_hz > device.top_rate_hz:
        found.append(
            f"[frame] sample_rate_hz = {frame.sample_rate_hz:g}, but {has} at most {device.top_rate_hz:g}"
        )
    if (frame.tx_antennas, settings.radio.rx_antennas) != (radio.tx_antennas, radio.rx_antennas):
        found.append("[frame] tx_antennas and [sdr] rx_antennas follow the config: leave them out")
    if not math.isclose(config.bandwidth_hz, frame.bandwidth_hz, rel_tol=1e-3):
        found.append(
            f"the config has [radio] bandwidth_hz = {config.bandwidth_hz:g}, but the frames fill "
            f"{frame.bandwidth_hz:g} Hz at [frame] sample_rate_hz = {frame.sample_rate_hz:g}"
        )
    for name, count in (("dead_tx", radio.tx_antennas), ("dead_rx", radio.rx_antennas)):
        if (dead := set(getattr(site.radio, name))) and not dead < set(range(1, count + 1)):
            found.append(f"[radio] {name} must name some of the chains 1 to {count}, and not all")
    if site.run.level != "samples" and not (settings.subtracts or site.traced):
        found.append('only [run] level = "samples" shows a radar among walls that subtracts no background')
    if config.embedded and not frame.encrypted:
        found.append('the config has scheme = "embedded", which needs [frame] version = 2')
    most_dbm = site.radio.tx_full_scale_dbm - PEAK_DB
    each_dbm = min(
        radio.max_power_dbm, math.inf if radio.max_antenna_power_dbm is None else radio.max_antenna_power_dbm
    )
    if each_dbm > most_dbm:
        found.append(
            f"the config lets one antenna send {each_dbm:g} dBm, which would clip at tx_full_scale_dbm = "
            f"{site.radio.tx_full_scale_dbm:g}: set [radio] max_antenna_power_dbm to {most_dbm:g} or less"
        )
    return found
