"""What can be done about a limit, each sized by the link budget and spelt out as changes of keys."""

import math
from typing import NamedTuple

import numpy as np

from ...hardware.budget import CLUTTER, LEAK, PEAK_DB, QUANTISATION, THERMAL
from ...sites.changes import Changes
from ...sites.layout import route_of
from ...sites.radio_settings import total_power_dbm
from .outcome import Outcome


class Remedy(NamedTuple):
    """What to do in the lab, and the keys that say so."""

    text: str
    changes: Changes


def together(*remedies: Remedy) -> Remedy:
    changes = {name: value for remedy in remedies for name, value in remedy.changes.items()}
    return Remedy(", and ".join(remedy.text for remedy in remedies), changes)


def strengthen_receiver(outcome: Outcome, index: int, step_db: int) -> list[Remedy]:
    """index: among the users, and then the reference receivers."""
    users, remedies = outcome.lab.site.user, []
    if outcome.users_largest_noise == QUANTISATION:
        remedies.append(set_users_gain(outcome, step_db))
    if index < len(users):
        change = {f"site.user.{index + 1}.gain_dbi": users[index].gain_dbi + step_db}
        remedies.append(
            Remedy(f"give user {index + 1} {step_db} dB more, by its antenna or a clearer path", change)
        )
    return [*remedies, together(amplify(outcome, step_db), isolate(outcome, step_db))]


def strengthen_echo(outcome: Outcome, q: int, step_db: int) -> list[Remedy]:
    """The first remedy brings each noise that matters under its part of what the echo can bear.

    More power lifts the echo over the receiver's own noises, and so does more gain over the quantisation.
    Both bring the leak nearer to the full scale, unless the isolation grows as much.
    """
    site, noises_w = outcome.lab.site, outcome.radar_noises_w
    bearable_w = sum(noises_w.values()) / 10 ** (step_db / 10)
    over = [source for source, power_w in noises_w.items() if power_w > bearable_w / len(noises_w)]
    cuts_db = dict.fromkeys(noises_w, 0)
    cuts_db |= {
        each: max(math.ceil(10 * math.log10(noises_w[each] * len(over) / bearable_w)), 0) for each in over
    }
    power_db = cuts_db[THERMAL]
    gain_db = max(cuts_db[QUANTISATION] - power_db, 0)
    steps = {
        LEAK: (isolate, max(cuts_db[LEAK], power_db + gain_db - max(outcome.radar_headroom_db, 0))),
        THERMAL: (amplify, power_db),
        QUANTISATION: (set_radars_gain, gain_db),
        CLUTTER: (clean_up, cuts_db[CLUTTER]),
    }
    in_order = (steps[source] for source in sorted(steps, key=lambda source: -noises_w[source]))
    quieter = together(*(step(outcome, size_db) for step, size_db in in_order if size_db > 0))
    section_m2 = rounded_up(outcome.lab.cross_sections_m2[q] * 10 ** (step_db / 10))
    key = f"site.target.{q + 1}.cross_section_m2" if site.target else "site.traced.cross_section_m2"
    return [quieter, Remedy(f"give target {q + 1} a reflector of {section_m2:g} m²", {key: section_m2})]


def isolate(outcome: Outcome, step_db: int) -> Remedy:
    change = {"site.radio.isolation_db": outcome.lab.site.radio.isolation_db + step_db}
    return Remedy(f"isolate the antennas by {step_db} dB more", change)


def amplify(outcome: Outcome, step_db: int) -> Remedy:
    """What the device has in reserve comes first, and an amplifier gives the rest. No user may then clip."""
    lab = outcome.lab
    radio, total_dbm = lab.config.radio, total_power_dbm(lab.config)
    each_dbm = round(total_dbm + step_db, 1)
    changes = {"config.radio.max_power_dbm": each_dbm}
    if radio.max_antenna_power_dbm is not None:
        changes["config.radio.max_antenna_power_dbm"] = radio.max_antenna_power_dbm + step_db
        each_dbm = min(radio.max_antenna_power_dbm + step_db, each_dbm)
    if "pilot_dbm" in lab.site.for_the_radio.get("sdr", {}):
        changes["site.sdr.pilot_dbm"] = lab.settings.radio.pilot_dbm + step_db
    text = f"send {step_db} dB more"
    if (lacking_db := math.ceil(each_dbm + PEAK_DB - lab.site.radio.tx_full_scale_dbm)) > 0:
        changes["site.radio.tx_full_scale_dbm"] = lab.site.radio.tx_full_scale_dbm + lacking_db
        text += f" through amplifiers of {lacking_db} dB"
    if (over_db := step_db - outcome.users_headroom_db) > 0:
        return together(Remedy(text, changes), set_users_gain(outcome, -over_db))
    return Remedy(text, changes)


def set_radars_gain(outcome: Outcome, step_db: int) -> Remedy:
    change = {"site.radio.rx_full_scale_dbm": outcome.lab.site.radio.rx_full_scale_dbm - step_db}
    return Remedy(f"{'raise' if step_db > 0 else 'lower'} the radar's gain by {abs(step_db)} dB", change)


def set_users_gain(outcome: Outcome, step_db: int) -> Remedy:
    change = {"site.radio.user_full_scale_dbm": outcome.lab.site.radio.user_full_scale_dbm - step_db}
    return Remedy(f"{'raise' if step_db > 0 else 'lower'} the users' gain by {abs(step_db)} dB", change)


def clean_up(outcome: Outcome, step_db: int) -> Remedy:
    """Lower the EVM and the phase noise by so many dB."""
    radio = outcome.lab.site.radio
    changes = {
        "site.radio.evm_db": radio.evm_db - step_db,
        "site.radio.phase_noise_deg": round(radio.phase_noise_deg / 10 ** (step_db / 20), 3),
    }
    return Remedy(f"use a radio with {step_db} dB less distortion", changes)


def measure_at(outcome: Outcome, rate_hz: float) -> Remedy:
    """Measure so often, with as many frames as that takes."""
    rate_hz = rounded_up(rate_hz)
    changes = {"site.sdr.measurements_per_s": rate_hz}
    if rate_hz > outcome.lab.settings.radio.frames_per_s:
        changes["site.sdr.frames_per_s"] = rate_hz
    return Remedy(f"measure {rate_hz:g} times a second", changes)


def embed(outcome: Outcome) -> list[Remedy]:
    """Change to embedded streams, unless the site has them."""
    changes = {"config.service.scheme": "embedded", "site.frame.version": 2}
    remedy = Remedy("embed the streams, which then need no warden's channel", changes)
    return [] if outcome.lab.config.embedded else [remedy]


def ask_for(rate: float) -> Remedy:
    rate = float(f"{rate:.2g}")
    return Remedy(f"ask for {rate:g} bit/s/Hz", {"config.service.min_rate": rate})


def walk(outcome: Outcome, q: int) -> Remedy:
    """A fifth of the way towards the stack and back."""
    lab, text = outcome.lab, f"let target {q + 1} walk"
    if lab.room is None:
        return Remedy(text, {"site.traced.speed_m_s": 1.0})
    place_m = route_of(lab.site.target[q])[0]
    route_m = np.array([place_m, 0.8 * place_m + 0.2 * np.append(lab.room.stack_m[:2], place_m[2])])
    key = f"site.target.{q + 1}"
    return Remedy(text, {f"{key}.route_m": route_m.round(2).tolist(), f"{key}.speed_m_s": 1.0})


def widen_band(outcome: Outcome, factor: int) -> Remedy:
    frame = outcome.lab.settings.frame
    changes = {
        "site.frame.sample_rate_hz": factor * frame.sample_rate_hz,
        "config.radio.bandwidth_hz": factor * frame.bandwidth_hz,
    }
    return Remedy(f"sample {factor} times as fast", changes)


def rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
