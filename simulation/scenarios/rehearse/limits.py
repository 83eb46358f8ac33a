"""What limits a site. Each check follows one link of the chain from the converters to the promises.

They come in the order of cause and effect, so the first that fails is the limit, and later ones may be
its symptoms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....daemon.loop.safety import Cause
from ....model import Real
from ....wording import quantity
from ...channel.world import separation_deg
from ...hardware.budget import PEAK_DB, PREAMBLE_SNR_DB, dbm
from ...sites.keys import RunKeys
from ..baselines import DROP_A_PROMISE
from . import remedies
from .outcome import Outcome
from .remedies import Remedy

# A site serves if streams are on air, with their rates, for this share of the time.
ENOUGH = 0.8
# A remedy aims this far beyond what is needed.
_HEADROOM_DB = 6
# Pilots this far over the least SNR for a preamble lose next to no frames by fading.
_FADING_DB = 6.0
# A plan should outlast this many intervals between measurements. One interval is at most the second.
_INTERVALS_IN_A_LEASE = 4
_LONGEST_INTERVAL = 1.25
# Where the channels move too fast, measuring so many times as often is tried.
_FASTER = 4
# At this pace the frames that measure a new pattern take under a tenth of a second.
_BRISK_FRAMES_PER_S = 50.0
_DB_PER_BIT = 3.0
_CHANGING_PATTERN = (Cause.HANDOVER, Cause.MEASURING, Cause.STARTING)

_Found = tuple[str, list[Remedy]] | None


class Limit(NamedTuple):
    """kind: a fixed word, which docs/sites.md lists. It is "none" for a site that serves."""

    kind: str
    text: str
    remedies: list[Remedy]

    @property
    def rank(self) -> int:
        """How many of the checks come before it, and so were passed."""
        return [*_CHECKS, "none"].index(self.kind)


def limit_of(outcome: Outcome) -> Limit:
    """The first check that fails, or for a site that serves, its least margin."""
    for kind, check in _CHECKS.items():
        if (found := check(outcome)) is not None:
            return Limit(kind, *found)
    return Limit("none", *_least_margin(outcome))


def _radar_is_blind(outcome: Outcome) -> _Found:
    if not (doubt := outcome.pilots.doubt):
        return None
    references = Remedy("put a receiver at each warden's place", {"site.radio.stand_ins": True})
    return f"additive streams need every warden's channel, and {doubt}", [
        *remedies.embed(outcome),
        references,
    ]


def _radar_clips(outcome: Outcome) -> _Found:
    """A pattern under which nothing can be measured is never replaced, so the last moment decides."""
    last = outcome.pilot_levels[-1]
    if (
        outcome.verdict.uptime >= ENOUGH
        or dbm(last.radar.max()) + PEAK_DB < outcome.lab.site.radio.rx_full_scale_dbm
    ):
        return None
    over_db = -outcome.radar_headroom_db
    by_leak = bool(last.leak.max() >= last.radar.max() / 2)
    what = "the leak" if by_leak else "the echo of the walls and the people"
    found = [remedies.isolate(outcome, over_db + _HEADROOM_DB)] * by_leak
    found.append(remedies.set_radars_gain(outcome, -over_db - _HEADROOM_DB))
    return f"the radar's converters clip, so nothing is measured: {what} is {over_db} dB too strong", found


def _receiver_clips(outcome: Outcome) -> _Found:
    peaks_dbm = np.quantile(dbm([each.receivers for each in outcome.pilot_levels]), ENOUGH, axis=0) + PEAK_DB
    k = int(peaks_dbm.argmax())
    if (over_db := math.ceil(peaks_dbm[k] - outcome.lab.site.radio.user_full_scale_dbm)) <= 0:
        return None
    text = f"the converters of {_receiver(outcome, k)} clip: its signal is {over_db} dB too strong"
    return text, [remedies.set_users_gain(outcome, -over_db - _HEADROOM_DB)]


def _receiver_is_too_weak(outcome: Outcome) -> _Found:
    k = int(outcome.frames_found.argmin())
    if outcome.frames_found[k] >= ENOUGH:
        return None
    short_db = max(math.ceil(-_receivers_margins_db(outcome)[k]), 1)
    text = (
        f"the signal at {_receiver(outcome, k)} is {short_db} dB too weak, so it finds "
        f"{outcome.frames_found[k]:.0%} of the frames; {outcome.users_largest_noise} is the largest noise"
    )
    return text, remedies.strengthen_receiver(outcome, k, short_db + _HEADROOM_DB)


def _lease_is_too_short(outcome: Outcome) -> _Found:
    """A plan is on air from its arrival to the end of a lease that began with its measurement."""
    rehearsal, lease_s = outcome.rehearsal, outcome.lab.config.lease_s
    interval_s, delay_s = 1 / rehearsal.rate_hz, rehearsal.timing.delay_s
    if outcome.verdict.uptime >= ENOUGH or lease_s >= delay_s + _LONGEST_INTERVAL * interval_s:
        return None
    lease_ms = remedies.rounded_up(1e3 * (delay_s + _INTERVALS_IN_A_LEASE * interval_s))
    found = [Remedy(f"lengthen the lease to {lease_ms:g} ms", {"config.control.lease_ms": lease_ms})]
    if lease_s > _INTERVALS_IN_A_LEASE * delay_s:
        found.insert(0, remedies.measure_at(outcome, _INTERVALS_IN_A_LEASE / (lease_s - delay_s)))
    text = (
        f"the lease runs out between plans: lease_ms = {1e3 * lease_s:g}, but measurements come every "
        f"{1e3 * interval_s:.0f} ms and their plans {1e3 * delay_s:.0f} ms later"
    )
    return text, found


def _echo_is_too_weak(outcome: Outcome) -> _Found:
    """No pattern is aimed at somebody whom the radar does not see, so that echo's level says nothing."""
    margins_db = np.where(_seen(outcome), outcome.echo_margins_db, np.inf)
    q = int(margins_db.argmin())
    if margins_db[q] >= 0:
        return None
    short_db = math.ceil(-margins_db[q])
    text = (
        f"the echo of target {q + 1} is {short_db} dB too weak; {outcome.largest_noise} is the largest noise"
    )
    return text, remedies.strengthen_echo(outcome, q, short_db + _HEADROOM_DB)


def _plans_are_false(outcome: Outcome) -> _Found:
    verdict, pilots = outcome.verdict, outcome.pilots
    if not verdict.false_share:
        return None
    promise = "a warden's DEP" if verdict.dep_broken >= verdict.rate_broken else "a user's rate"
    text = f"plans break {promise} for {verdict.false_share:.2%} of the air time"
    if outcome.method in DROP_A_PROMISE:
        return f"{text}, which {outcome.method} does not guard against", []
    service, hardware, truths = outcome.lab.config.make_service(), pilots.air.hardware, {}
    if verdict.rate_broken and pilots.user_noise_w > service.user_noise_w:
        truths["user_noise_dbm"] = math.ceil(dbm(pilots.user_noise_w))
    if verdict.dep_broken and hardware.thermal_w < service.warden_noise_w:
        truths["warden_noise_dbm"] = math.floor(hardware.noise_dbm)
    if hardware.distortion > service.tx_evm**2:
        truths["tx_evm_db"] = math.ceil(10 * math.log10(hardware.distortion))
    if truths:
        changes = {f"config.radio.{name}": value for name, value in truths.items()}
        text += f": the config flatters the hardware in {' and '.join(truths)}"
        return text, [Remedy("state the true levels in the config", changes)]
    text += ": the channels change between measurements in ways that those do not show"
    return text, [_measure_faster(outcome), *remedies.embed(outcome)]


def _streams_are_held(outcome: Outcome) -> _Found:
    if outcome.verdict.uptime >= ENOUGH:
        return None
    lab, world = outcome.lab, outcome.lab.world
    holds = {cause: share for cause, share in outcome.holds.items() if cause not in _CHANGING_PATTERN}
    cause, share = next(iter(holds.items()), ("", 0.0))
    # Trials of patterns go on for as long as there is no service, so they count only where nothing else does.
    if share < (1 - ENOUGH) / 2:
        return _patterns_take_too_long(outcome)
    text = f"streams are held for {sum(holds.values()):.0%} of the time, as "
    if cause in (Cause.MOVING, Cause.STALE, Cause.LATE) and world.speed_m_s:
        wavelengths = world.speed_m_s / outcome.rehearsal.rate_hz / world.geometry.wavelength_m
        text += f"people move too fast: {quantity(wavelengths, digits=2)} wavelengths between measurements"
        return text, [*remedies.embed(outcome), _measure_faster(outcome)]
    if cause != Cause.INFEASIBLE:
        return f"{text}the daemon says: {outcome.last_reason(cause)}", remedies.embed(outcome)
    users, wardens = world.links[: world.users], world.links[world.users :]
    apart_deg = np.median([separation_deg(users, wardens, at) for at, _ in outcome.moments])
    text += (
        f"no beams give min_rate and stay covert, with {lab.config.radio.tx_antennas} chains and a warden "
        f"{apart_deg:.0f}° from a user ({outcome.last_reason(cause)})"
    )
    return text, [remedies.ask_for(float(np.min(lab.config.service.min_rate)) / 10), *remedies.embed(outcome)]


def _patterns_take_too_long(outcome: Outcome) -> _Found:
    lab, run = outcome.lab, outcome.lab.site.run
    share = sum(outcome.holds.get(cause, 0) for cause in _CHANGING_PATTERN)
    handovers = max(sum(since > run.from_s for since, _, _ in outcome.rehearsal.history), 1)
    each_ms = 1e3 * share * (run.seconds - run.from_s) / handovers
    text = f"changes of pattern hold the streams for {share:.0%} of the time"
    text += f": {handovers} of {each_ms:.0f} ms each"
    if (settle_ms := lab.config.surface.settle_ms) > each_ms / 2:
        remedy = Remedy("use atoms that settle in 1 ms", {"config.surface.settle_ms": 1})
        return f"{text}, mostly for settle_ms = {settle_ms:g}", [remedy]
    frames_per_s = max(2 * lab.settings.radio.frames_per_s, _BRISK_FRAMES_PER_S)
    found = [Remedy(f"send {frames_per_s:g} frames a second", {"site.sdr.frames_per_s": frames_per_s})]
    # The first search takes some 25 patterns, which a long run makes up for.
    if handovers * each_ms / 1e3 < (1 - ENOUGH) * RunKeys.seconds:
        found.insert(
            0, Remedy("run for longer, as most come at the start", {"site.run.seconds": RunKeys.seconds})
        )
    return f"{text}, mostly for the frames that measure a new one", found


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
    step_db = math.ceil(_DB_PER_BIT * max(wanted[k] - verdict.rates[k], 0) + _HEADROOM_DB)
    stronger = remedies.strengthen_receiver(outcome, k, step_db)[0]
    # Another run finds another pattern, so only half of what the users mostly had is asked for.
    mostly = float(np.quantile([each.rates.min() for each in verdict.rulings], 1 - ENOUGH))
    return text, [stronger, _measure_faster(outcome), remedies.ask_for(mostly / 2)]


def _target_stands_still(outcome: Outcome) -> _Found:
    for q in np.flatnonzero(~_seen(outcome)).tolist():
        return f"target {q + 1} stands still, so the radar takes it for furniture", [
            remedies.walk(outcome, q)
        ]
    return None


def _echoes_merge(outcome: Outcome) -> _Found:
    world = outcome.lab.world
    shared = np.mean([outcome.pilots.in_each_gate(world, at) for at, _ in outcome.moments], axis=0)
    np.fill_diagonal(shared, 0)
    q, other = np.unravel_index(shared.argmax(), shared.shape)
    if shared[q, other] <= ENOUGH:
        return None
    name = f"target {other + 1}" if other < world.wardens else f"bystander {other + 1 - world.wardens}"
    cell_m = outcome.lab.settings.frame.range_cell_m
    text = f"the radar cannot part target {q + 1} from {name}: they are within one range cell of "
    text += quantity(cell_m, "m", 2)
    return text, [remedies.widen_band(outcome, factor) for factor in (2, 4)]


_CHECKS: dict[str, Callable[[Outcome], _Found]] = {
    "blind-radar": _radar_is_blind,
    "radar-clips": _radar_clips,
    "user-clips": _receiver_clips,
    "weak-user": _receiver_is_too_weak,
    "short-lease": _lease_is_too_short,
    "weak-echo": _echo_is_too_weak,
    "false-plans": _plans_are_false,
    "holds": _streams_are_held,
    "low-rate": _rate_is_too_low,
    "still-target": _target_stands_still,
    "merged-echoes": _echoes_merge,
}


def _least_margin(outcome: Outcome) -> tuple[str, list[Remedy]]:
    """Of a site that serves: the one that would run out first."""
    echoes_db, receivers_db = outcome.echo_margins_db, _receivers_margins_db(outcome)
    opening = "nothing stops service; the least margin is"
    if echoes_db.min() < receivers_db.min():
        q = int(echoes_db.argmin())
        text = f"{opening} {echoes_db[q]:.0f} dB, in the echo of target {q + 1}"
        found = remedies.strengthen_echo(outcome, q, _HEADROOM_DB)
        return f"{text}; {outcome.largest_noise} is the largest noise", found
    k = int(receivers_db.argmin())
    text = f"{opening} {max(receivers_db[k], 0):.0f} dB, in the signal at {_receiver(outcome, k)}"
    return text, remedies.strengthen_receiver(outcome, k, _HEADROOM_DB)


def _receivers_margins_db(outcome: Outcome) -> Real:
    received_dbm = np.median(dbm([each.receivers for each in outcome.pilot_levels]), axis=0)
    return received_dbm - dbm(outcome.pilots.user_noise_w) - PREAMBLE_SNR_DB - _FADING_DB


def _receiver(outcome: Outcome, index: int) -> str:
    users = outcome.lab.world.users
    return f"user {index + 1}" if index < users else f"the reference receiver at warden {index + 1 - users}"


def _seen(outcome: Outcome) -> np.ndarray:
    """(Q,): whether the radar's subtraction leaves each target's own echo."""
    return outcome.pilots.in_each_gate(outcome.lab.world, 0.0).diagonal()


def _measure_faster(outcome: Outcome) -> Remedy:
    return remedies.measure_at(outcome, _FASTER * outcome.rehearsal.rate_hz)
