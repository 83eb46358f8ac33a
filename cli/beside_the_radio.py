"""Where the daemon's config and the OFDM radio's disagree. Neither process reads the other's."""

import math

from ..daemon.config import Config
from ..drivers.radio.settings import canonical, is_local
from ..protocol.toml_keys import spell
from ..sdr.settings import PEAK_DB, Settings

# Levels that are typed to a tenth of a dB agree within this.
_ROUNDING_DB = 0.05
_LEAST_BANDWIDTH_ERROR = 1e-3
# A noise key is named once it is this far on the hopeful side of what was measured.
_NOISE_MARGIN_DB = 3.0


def disagreements(config: Config, settings: Settings) -> list[str]:
    """What would stop service, or make a certificate false."""
    radio, found = config.radio, []
    for section, keys in settings.daemon_keys().items():
        for name in keys.keys() - {"propagation", "warden_dwell_s"}:
            ours, theirs = getattr(getattr(config, section), name), keys[name]
            tolerance = _LEAST_BANDWIDTH_ERROR if name == "bandwidth_hz" else 1e-9
            if ours != theirs and not (type(ours) is float and math.isclose(ours, theirs, rel_tol=tolerance)):
                given = "is not set" if ours is None else f"= {spell(ours)}"
                found.append(f"[{section}] {name} {given}, but the radio needs {spell(theirs)}")
    found.sort()
    limit_dbm = math.inf if radio.max_antenna_power_dbm is None else radio.max_antenna_power_dbm
    each_dbm, most_dbm = min(radio.max_power_dbm, limit_dbm), settings.power_keys()["max_antenna_power_dbm"]
    if each_dbm > most_dbm + _ROUNDING_DB:
        found.append(
            f"[radio] max_power_dbm and max_antenna_power_dbm let one antenna send {each_dbm:g} dBm, but its "
            f"full scale is {settings.radio.tx_full_scale_dbm:g} dBm and peaks need {PEAK_DB:g} dB of that: "
            f"set max_antenna_power_dbm = {most_dbm:g}"
        )
    if config.embedded and not settings.frame.encrypted:
        found.append('[service] scheme = "embedded" needs [frame] version = 2 in the radio')
    if radio.format != "msgpack" or radio.csi_socket != "sub" or radio.csi_bind or not radio.plans_bind:
        found.append("[radio] format, csi_socket, csi_bind and plans_bind must have their defaults")
    endpoints = {
        "csi": settings.radio.csi,
        "plans": settings.radio.plans,
        "detections": settings.radar.detections,
    }
    for name, theirs in endpoints.items():
        ours = getattr(radio, name)
        # Between two machines each side has its own name for an endpoint.
        if (
            ours
            and is_local(ours)
            and (not theirs or is_local(theirs))
            and canonical(ours) != canonical(theirs)
        ):
            found.append(f"[radio] {name} = {spell(ours)}, but the radio has {spell(theirs)}")
    if (radio.secret_key is None) != (settings.radio.keys is None):
        found.append("only one side has CURVE keys: [radio] secret_key goes with the radio's keys")
    rates, users = config.service.min_rate, len(settings.user)
    if isinstance(rates, tuple) and len(rates) != users:
        found.append(f"[service] min_rate has {len(rates)} values, but the radio has {users} [[user]]")
    if (needed := config.wardens_needed) > (targets := len(settings.target)):
        found.append(f"[service] min_wardens = {needed}, but the radio has {targets} [[target]]")
    return found


def advice(config: Config, settings: Settings) -> list[str]:
    """What may be meant, but seldom is."""
    radio, found = config.radio, []
    if radio.tx_evm_db is None:
        found.append("[radio] tx_evm_db is not set, so the certificate takes the transmitter for perfect")
    if config.lease_s * settings.radio.measurements_per_s < 2:
        found.append(
            f"[control] lease_ms = {config.control.lease_ms:g} covers under two of the radio's measurements"
        )
    echo_dbm = radio.noise_dbm if radio.echo_noise_dbm is None else radio.echo_noise_dbm
    if (floor_dbm := settings.radio.noise_floor_dbm) is not None and echo_dbm < floor_dbm - _NOISE_MARGIN_DB:
        found.append(
            f"the radar's noise is taken as {echo_dbm:g} dBm, but the radio measured a floor of "
            f"{floor_dbm:g}: set [radio] echo_noise_dbm"
        )
    if settings.radar.detections and radio.detections is None:
        found.append("[radio] detections is not set, so the radar's reports are not shown or recorded")
    if not config.embedded and not settings.stand_ins:
        if not settings.subtracts:
            found.append("the radio keeps no background, so whatever stands in a gate passes for its warden")
        elif settings.radar.empty_room is None or config.control.pattern is None:
            found.append("additive streams are held until the radio has an empty_room for [control] pattern")
    return found
