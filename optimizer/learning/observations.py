"""What the patterns that were tried have shown of the parties' channels c at the outermost layer.

Each observation is c·[G B] for one pattern, but for noise and for a phase of its own on either side.
"""

from typing import NamedTuple

import numpy as np

from ...csi.balls import taken_alone
from ...csi.following import UNKNOWN_GAIN
from ...csi.measured import Measured
from ...model import Complex, Real, States
from ...model.band import spread_subbands
from .chains import NoisyChannels, turn_between, unit

# Further subbands would mostly repeat these, since the model's error is the same in all.
_SUBBANDS = 6
# The least correlation |ĉ₁ᴴ·ĉ₂| at which two channels count as one party's. Unrelated ones have about 1/√Nt.
_SAME_PARTY = 0.8
# A wrong verdict on a turn costs only worse proposals here, so it needs no config key.
_TURN_CONFIDENCE = 0.999


class Observation(NamedTuple):
    """One pattern's measurement, in a few subbands R, of the P parties: users, then wardens.

    channels: (R, P, Nt + Nr). Only a party with an echo shows its way back through B. The others have
        zeros there, and a party who had not come yet has only zeros.
    noise: (P,), the variance of one entry.
    travel: how far the channels had moved by then, as a share of their norms, counted from any origin.
    """

    states: States
    travel: float
    users: int
    channels: Complex
    noise: Real


def observation_of(measured: Measured, states: States, travel: float) -> Observation:
    """An echo s·u·vᴴ shows √s·conj(v) on the way out and √s·u on the way back."""
    taken, (subbands, users, references, echoes, rx_antennas, _) = taken_alone(measured), measured.sizes
    exact, chosen, variances = (
        taken.exact,
        spread_subbands(subbands, _SUBBANDS),
        np.median(taken.variances, axis=1),
    )
    wardens, noise = exact.a[chosen], variances[: users + references]
    back = np.zeros((len(chosen), users + (echoes or references), rx_antennas), np.complex128)
    if echoes:
        inward = UNKNOWN_GAIN * exact.left[chosen, :, 0]
        root = np.sqrt(np.linalg.norm(inward, axis=2, keepdims=True))
        wardens, back[:, users:] = exact.right[chosen, :, 0] * root / UNKNOWN_GAIN, inward / (root + 1e-300)
        noise = np.concatenate([variances[:users], variances[users + references :][:echoes]])
    out = np.concatenate([exact.h[chosen], wardens], axis=1).conj()
    return Observation(states, travel, users, np.concatenate([out, back], axis=2), noise)


def chain_turns(before: Observation, after: Observation, tx_antennas: int) -> Complex:
    """(Nt + Nr,): the chains' new phases, on each side where they have turned beyond doubt; else ones."""
    turns = np.ones(after.channels.shape[2], np.complex128)
    for side in (np.s_[:tx_antennas], np.s_[tx_antennas:]):
        old, new = (NoisyChannels(each.channels[..., side], each.noise) for each in (before, after))
        if (turn := turn_between(old, new, _TURN_CONFIDENCE)).beyond_doubt:
            turns[side] = np.exp(1j * turn.angles)
    return turns


def same_parties(before: Observation, after: Observation, tx_antennas: int) -> list[int | None]:
    """For each party of `after`, who it was in `before` under the same pattern; None for a newcomer."""
    count = after.channels.shape[1]
    if len(before.channels) != len(after.channels) or not before.channels.size:
        return [None] * count
    old, new = unit(before.channels[..., :tx_antennas]), unit(after.channels[..., :tx_antennas])
    alike = np.abs(new @ old.conj().mT).mean(axis=0)
    alike[: after.users, before.users :] = alike[after.users :, : before.users] = 0
    return [int(row.argmax()) if row.max() > _SAME_PARTY else None for row in alike]


def distance(before: Observation, after: Observation, tx_antennas: int) -> float:
    """√(1 − |ĉ₁ᴴ·ĉ₂|²) in the mean over the parties that both have: the share of its norm that each moved."""
    old, new = unit(before.channels[..., :tx_antennas]), unit(after.channels[..., :tx_antennas])
    alike = np.abs(np.vecdot(old, new))[old.any(axis=2) & new.any(axis=2)]
    return float(np.sqrt(max(1 - np.mean(alike**2), 0))) if alike.size else 1.0


def regrouped(old: Observation, sources: list[int | None], like: Observation) -> Observation:
    """An earlier observation, with its parties in the order of `like`."""
    channels, noise = np.zeros_like(like.channels), like.noise.copy()
    for party, source in enumerate(sources):
        if source is not None:
            channels[:, party], noise[party] = old.channels[:, source], old.noise[source]
    return Observation(old.states, old.travel, like.users, channels, noise)
