"""What limits a site. Each check follows one link of the chain from the converters to the promises.

They come in the order of cause and effect, so the first that fails is the limit, and later ones may be
its symptoms. Each sizes its remedies by the link budget.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....daemon.loop.safety import Cause
from ....model import Real
from ...channel.world import separation_deg
from ...hardware.budget import CLUTTER, LEAK, PEAK_DB, PREAMBLE_SNR_DB, QUANTISATION, THERMAL
from ...sites.changes import Changes
from ...sites.radio_settings import total_power_dbm
from .outcome import Outcome

# A site serves if streams are on air, with their rates, for this share of the time.
ENOUGH = 0.8
# A remedy aims this far beyond what is needed.
_HEADROOM_DB = 6.0
# Pilots this far over the least SNR for a preamble lose next to no frames by fading.
_FADING_DB = 6.0
# A converter that clips at more than this share of the moments stops the search for a pattern.
_CLIPPING_SHARE = 0.1
# A plan should outlast this many intervals between measurements.
_INTERVALS_IN_A_LEASE = 4
_CHANGING_PATTERN = (Cause.HANDOVER, Cause.MEASURING, Cause.STARTING)
_EMBEDDED = {"config.service.scheme": "embedded", "site.frame.version": 2}


class Remedy(NamedTuple):
    """What to do in the lab, and the keys that say so."""

    text: str
    changes: Changes


class Limit(NamedTuple):
    """kind: a fixed word. docs/sites.md lists them. It is "none" for a site that serves."""

    kind: str
    text: str
    remedies: tuple[Remedy, ...] = ()

    @property
    def rank(self) -> int:
        """How many of the checks come before it, and so were passed."""
        return [*_CHECKS, "none"].index(self.kind)


def limit_of(outcome: Outcome) -> Limit:
    for kind, check in _CHECKS.items():
        if (found := check(outcome)) is not None:
            return Limit(kind, found[0], tuple(found[1]))
    return Limit("none", *_tightest(outcome))


_Found = tuple[str, list[Remedy]] | None


def _radar_clips(outcome: Outcome) -> _Found:
    radio, levels = outcome.lab.site.radio, outcome.pilot_levels
    peaks_dbm = _dbm([each.radar.max() for each in levels]) + PEAK_DB
    if np.quantile(peaks_dbm, 1 - _CLIPPING_SHARE) < radio.rx_full_scale_dbm and not _is_stuck(
        outcome, peaks_dbm[-1] >= radio.rx_full_scale_dbm
    ):
        return None
    over_db = peaks_dbm.max() - radio.rx_full_scale_dbm
    step_db = math.ceil(over_db + _HEADROOM_DB)
    by_leak = levels[-1].leak.max() >= levels[-1].radar.max() / 2
    remedies = [_isolate(outcome, step_db)] * int(by_leak)
    change = {"site.radio.rx_full_scale_dbm": radio.rx_full_scale_dbm + step_db}
    remedies.append(Remedy(f"lower the radar's gain by {step_db} dB", change))
    what = "the leak" if by_leak else "the echo of the walls and the people"
    return (
        f"the radar's converters clip, so nothing is measured: {what} is {over_db:.0f} dB too strong",
        remedies,
    )


def _user_clips(outcome: Outcome) -> _Found:
    full_scale_dbm = outcome.lab.site.radio.user_full_scale_dbm
    peaks_dbm = _dbm([each.users for each in outcome.pilot_levels]) + PEAK_DB
    over_db = np.quantile(peaks_dbm, 1 - _CLIPPING_SHARE, axis=0) - full_scale_dbm
    if not (over_db >= 0).any():
        return None
    step_db = math.ceil(over_db.max() + _HEADROOM_DB)
    remedy = Remedy(
        f"lower the users' gain by {step_db} dB", {"site.radio.user_full_scale_dbm": full_scale_dbm + step_db}
    )
    return (
        f"the converters of user {over_db.argmax() + 1} clip: its signal is {over_db.max():.0f} dB too strong",
        [remedy],
    )


def _user_is_too_weak(outcome: Outcome) -> _Found:
    if not (outcome.frames_found < ENOUGH).any():
        return None
    k = int(outcome.frames_found.argmin())
    short_db = max(-_user_margins_db(outcome)[k], 1.0)
    noise = (
        THERMAL if outcome.pilots.air.hardware.thermal_w > outcome.pilots.user_noise_w / 2 else QUANTISATION
    )
    text = (
        f"the signal at user {k + 1} is {short_db:.0f} dB too weak, so it finds {outcome.frames_found[k]:.0%} "
        f"of the frames; {noise} is the largest noise"
    )
    return text, _strengthen_user(outcome, k, math.ceil(short_db + _HEADROOM_DB))


def _lease_is_too_short(outcome: Outcome) -> _Found:
    """A plan is on air from its arrival to the end of a lease that began with its measurement."""
    rehearsal, lease_s = outcome.rehearsal, outcome.lab.config.lease_s
    interval_s, delay_s = 1 / rehearsal.rate_hz, rehearsal.timing.delay_s
    if outcome.verdict.uptime >= ENOUGH or lease_s >= delay_s + 1.25 * interval_s:
        return None
    lease_ms = _rounded_up(1e3 * (delay_s + _INTERVALS_IN_A_LEASE * interval_s))
    remedies = [Remedy(f"lengthen the lease to {lease_ms:g} ms", {"config.control.lease_ms": lease_ms})]
    if lease_s > 2 * delay_s:
        remedies.insert(0, _measure_at(outcome, _INTERVALS_IN_A_LEASE / (lease_s - delay_s)))
    text = (
        f"the lease runs out between plans: lease_ms = {1e3 * lease_s:g}, but measurements come every "
        f"{1e3 * interval_s:.0f} ms and their plans {1e3 * delay_s:.0f} ms later"
    )
    return text, remedies


def _echo_is_too_weak(outcome: Outcome) -> _Found:
    if not (outcome.echo_margins_db < 0).any():
        return None
    q, noises_w = int(outcome.echo_margins_db.argmin()), outcome.radar_noises_w
    short_db = -outcome.echo_margins_db[q]
    text = f"the echo of target {q + 1} is {short_db:.0f} dB too weak; {max(noises_w, key=noises_w.__getitem__)} is the largest noise"
    return text, _strengthen_echo(outcome, q, math.ceil(short_db + _HEADROOM_DB))


def _plans_are_false(outcome: Outcome) -> _Found:
    verdict, config, pilots = outcome.verdict, outcome.lab.config, outcome.pilots
    if not verdict.false_share:
        return None
    promise = "a warden's DEP" if verdict.dep_broken >= verdict.rate_broken else "a user's rate"
    text = f"plans break {promise} for {verdict.false_share:.2%} of the air time"
    if outcome.rehearsal.setup or outcome.rehearsal.source:
        return f"{text}, which {outcome.method} does not guard against", []
    service, hardware = config.make_service(), pilots.air.hardware
    truths = {
        "user_noise_dbm": (pilots.user_noise_w > service.user_noise_w, math.ceil(_dbm(pilots.user_noise_w))),
        "warden_noise_dbm": (
            hardware.thermal_w < service.warden_noise_w and verdict.dep_broken,
            math.floor(hardware.noise_dbm),
        ),
        "tx_evm_db": (
            hardware.distortion > service.tx_evm**2,
            math.ceil(10 * math.log10(hardware.distortion)),
        ),
    }
    if wrong := {name: value for name, (flatters, value) in truths.items() if flatters}:
        remedy = Remedy(
            "state the true levels in the config", {f"config.radio.{name}": wrong[name] for name in wrong}
        )
        return f"{text}: the config flatters the hardware in {' and '.join(wrong)}", [remedy]
    remedies = [_measure_at(outcome, 4 * outcome.rehearsal.rate_hz), *_embed(outcome)]
    return f"{text}: the channels change between measurements in ways that those do not show", remedies


def _streams_are_held(outcome: Outcome) -> _Found:
    if outcome.verdict.uptime >= ENOUGH:
        return None
    lab, holds = outcome.lab, outcome.holds.copy()
    changing = sum(holds.pop(cause, 0) for cause in _CHANGING_PATTERN)
    cause, share = max(holds.items(), key=lambda item: item[1], default=("", 0))
    # Trials of patterns go on for as long as there is no service, so they count only where nothing else does.
    if share < (1 - ENOUGH) / 2:
        return _patterns_take_too_long(outcome, changing)
    text = f"streams are held for {share:.0%} of the time, as "
    if cause in (Cause.MOVING, Cause.STALE, Cause.LATE):
        speed_m_s, wavelength_m = lab.world.speed_m_s, lab.world.geometry.wavelength_m
        text += (
            f"people move too fast: {speed_m_s:g} m/s is {speed_m_s / outcome.rehearsal.rate_hz / wavelength_m:.2g} "
            "wavelengths between measurements"
        )
        return text, [*_embed(outcome), _measure_at(outcome, 4 * outcome.rehearsal.rate_hz)]
    if cause != Cause.INFEASIBLE:
        return f"{text}the daemon says: {outcome.last_reason(cause)}", _embed(outcome)
    users, wardens = lab.world.links[: lab.world.users], lab.world.links[lab.world.users :]
    apart_deg = np.median([separation_deg(users, wardens, at) for at, _ in outcome.moments])
    text += (
        f"no beams give min_rate and stay covert, with {lab.config.radio.tx_antennas} chains and a warden "
        f"{apart_deg:.0f}° from a user ({outcome.last_reason(cause)})"
    )
    return text, [_ask_for(float(np.min(lab.config.service.min_rate)) / 10), *_embed(outcome)]


def _patterns_take_too_long(outcome: Outcome, share: float) -> _Found:
    lab, handovers = outcome.lab, outcome.rehearsal.monitor.counts["handovers"]
    run, settle_ms = lab.site.run, lab.config.surface.settle_ms
    each_ms = 1e3 * share * (run.seconds - run.from_s) / max(handovers, 1)
    text = f"changes of pattern hold the streams for {share:.0%} of the time: {handovers} of {each_ms:.0f} ms each"
    if settle_ms > each_ms / 2:
        remedy = Remedy("use atoms that settle in 1 ms", {"config.surface.settle_ms": 1})
        return f"{text}, mostly for settle_ms = {settle_ms:g}", [remedy]
    frames_per_s = 2 * lab.settings.radio.frames_per_s
    return f"{text}, mostly for the frames that measure a new one", [
        Remedy(f"send {frames_per_s:g} frames a second", {"site.sdr.frames_per_s": frames_per_s}),
        Remedy("run for longer, since most trials come at the start", {"site.run.seconds": 4 * run.seconds}),
    ]


def _rate_is_too_low(outcome: Outcome) -> _Found:
    verdict, lab = outcome.verdict, outcome.lab
    if verdict.rate_met >= ENOUGH:
        return None
    wanted = lab.config.make_service().min_rates(lab.world.users)
    k = int((verdict.rates - wanted).argmin())
    text = (
        f"the users have their min_rate for only {verdict.rate_met:.0%} of the air time: user {k + 1} gets "
        f"{verdict.rates[k]:.2g} bit/s/Hz on average, and asks for {wanted[k]:g}"
    )
    # Each bit/s/Hz takes 3 dB.
    step_db = math.ceil(3 * max(wanted[k] - verdict.rates[k], 0) + _HEADROOM_DB)
    faster = _measure_at(outcome, 4 * outcome.rehearsal.rate_hz)
    return text, [*_strengthen_user(outcome, k, step_db)[:1], faster, _ask_for(verdict.least_rate / 2)]


_CHECKS: dict[str, Callable[[Outcome], _Found]] = {
    "radar-clips": _radar_clips,
    "user-clips": _user_clips,
    "weak-user": _user_is_too_weak,
    "short-lease": _lease_is_too_short,
    "weak-echo": _echo_is_too_weak,
    "false-plans": _plans_are_false,
    "holds": _streams_are_held,
    "low-rate": _rate_is_too_low,
}


def _tightest(outcome: Outcome) -> tuple[str, tuple[Remedy, ...]]:
    """Of a site that serves: the margin that would run out first."""
    echoes_db, users_db, noises_w = outcome.echo_margins_db, _user_margins_db(outcome), outcome.radar_noises_w
    opening, step_db = "nothing stops service; the least margin is that of", round(_HEADROOM_DB)
    if echoes_db.min(initial=np.inf) < users_db.min(initial=np.inf):
        q, largest = int(echoes_db.argmin()), max(noises_w, key=noises_w.__getitem__)
        text = f"{opening} the echo of target {q + 1}, {echoes_db[q]:.0f} dB; {largest} is the largest noise"
        return text, tuple(_strengthen_echo(outcome, q, step_db)[:1])
    k = int(users_db.argmin())
    text = f"{opening} the signal at user {k + 1}, {max(users_db[k], 0):.0f} dB over what it needs to find its frames"
    return text, tuple(_strengthen_user(outcome, k, step_db)[:1])


def _is_stuck(outcome: Outcome, clips_at_the_end: bool) -> bool:
    """A pattern under which nothing can be measured is never replaced."""
    return clips_at_the_end and outcome.verdict.uptime < ENOUGH


def _user_margins_db(outcome: Outcome) -> Real:
    received_dbm = np.median(_dbm([each.users for each in outcome.pilot_levels]), axis=0)
    return received_dbm - _dbm(outcome.pilots.user_noise_w) - PREAMBLE_SNR_DB - _FADING_DB


def _strengthen_user(outcome: Outcome, k: int, step_db: int) -> list[Remedy]:
    site, remedies = outcome.lab.site, [_amplify(outcome, step_db)]
    if site.user:
        change = {f"site.user.{k + 1}.gain_dbi": site.user[k].gain_dbi + step_db}
        remedies.insert(
            0, Remedy(f"give user {k + 1} {step_db} dB more, by its antenna or a clearer path", change)
        )
    if outcome.pilots.air.hardware.thermal_w < outcome.pilots.user_noise_w / 2:
        change = {"site.radio.user_full_scale_dbm": site.radio.user_full_scale_dbm - step_db}
        remedies.insert(0, Remedy(f"raise the users' gain by {step_db} dB", change))
    return remedies


def _strengthen_echo(outcome: Outcome, q: int, step_db: int) -> list[Remedy]:
    """The first remedy brings each noise that matters under its part of what the echo can bear."""
    site, noises_w = outcome.lab.site, outcome.radar_noises_w
    radio = site.radio
    bearable_w = sum(noises_w.values()) / 10 ** (step_db / 10)
    over = {source: power_w for source, power_w in noises_w.items() if power_w > bearable_w / 2}
    cuts_db = {
        source: math.ceil(10 * math.log10(power_w * len(over) / bearable_w))
        for source, power_w in over.items()
    }
    # More power lifts the echo over both noises of the receiver, and lifts the leak too.
    power_db = max(cuts_db.get(THERMAL, 0), 0)
    steps = [_amplify(outcome, power_db, isolate=False)] * (power_db > 0)
    if (isolation_db := max(cuts_db.get(LEAK, 0), power_db, cuts_db.get(QUANTISATION, 0))) > 0:
        steps.insert(0 if cuts_db.get(LEAK, 0) >= power_db else 1, _isolate(outcome, isolation_db))
    if (gain_db := cuts_db.get(QUANTISATION, 0) - power_db) > 0:
        change = {"site.radio.rx_full_scale_dbm": radio.rx_full_scale_dbm - gain_db}
        steps.append(Remedy(f"raise the radar's gain by {gain_db} dB", change))
    if (cleaner_db := cuts_db.get(CLUTTER, 0)) > 0:
        changes = {
            "site.radio.evm_db": radio.evm_db - cleaner_db,
            "site.radio.image_rejection_db": radio.image_rejection_db + cleaner_db,
            "site.radio.phase_noise_deg": round(radio.phase_noise_deg / 10 ** (cleaner_db / 20), 3),
        }
        steps.append(Remedy(f"use a radio with {cleaner_db} dB less distortion", changes))
    together = Remedy(
        ", and ".join(each.text for each in steps), {k: v for each in steps for k, v in each.changes.items()}
    )
    section_m2 = _rounded_up(outcome.lab.cross_sections_m2[q] * 10 ** (step_db / 10))
    key = f"site.target.{q + 1}.cross_section_m2" if site.target else "site.traced.cross_section_m2"
    return [together, Remedy(f"give target {q + 1} a reflector of {section_m2:g} m²", {key: section_m2})]


def _isolate(outcome: Outcome, step_db: int) -> Remedy:
    change = {"site.radio.isolation_db": outcome.lab.site.radio.isolation_db + step_db}
    return Remedy(f"isolate the antennas by {step_db} dB more", change)


def _amplify(outcome: Outcome, step_db: int, isolate: bool = True) -> Remedy:
    """The leak grows with the power, unless the isolation does too."""
    lab = outcome.lab
    changes = {
        "site.radio.tx_full_scale_dbm": lab.site.radio.tx_full_scale_dbm + step_db,
        "config.radio.max_power_dbm": round(total_power_dbm(lab.config) + step_db, 1),
    }
    if (each_dbm := lab.config.radio.max_antenna_power_dbm) is not None:
        changes["config.radio.max_antenna_power_dbm"] = each_dbm + step_db
    if "pilot_dbm" in lab.site.for_the_radio.get("sdr", {}):
        changes["site.sdr.pilot_dbm"] = lab.settings.radio.pilot_dbm + step_db
    if not isolate:
        return Remedy(f"amplify by {step_db} dB", changes)
    return Remedy(
        f"amplify by {step_db} dB, with as much more isolation",
        {**changes, **_isolate(outcome, step_db).changes},
    )


def _measure_at(outcome: Outcome, rate_hz: float) -> Remedy:
    rate_hz = _rounded_up(rate_hz)
    changes = {"site.sdr.measurements_per_s": rate_hz}
    if rate_hz > outcome.lab.settings.radio.frames_per_s:
        changes["site.sdr.frames_per_s"] = rate_hz
    return Remedy(f"measure {rate_hz:g} times a second", changes)


def _embed(outcome: Outcome) -> list[Remedy]:
    if outcome.lab.config.embedded:
        return []
    return [Remedy("embed the streams, which then need no warden's channel", _EMBEDDED)]


def _ask_for(rate: float) -> Remedy:
    rate = float(f"{rate:.2g}")
    return Remedy(f"ask for {rate:g} bit/s/Hz", {"config.service.min_rate": rate})


def _dbm(powers_w: object) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.asarray(powers_w, float), np.finfo(float).tiny)) + 30


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step) * step:.2g}")
