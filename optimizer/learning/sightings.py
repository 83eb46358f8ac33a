"""What the patterns that were tried have shown of the parties' channels c at the outermost layer.

Each sighting is c·[G B] for one pattern, but for noise and for a phase of its own on either side.
"""

from typing import NamedTuple

import numpy as np

from ...csi.links import Parties
from ...model import Complex, Real, States
from ...model.band import spread_rows

# Further rows would mostly repeat these, since the model's error is the same in all.
_ROWS = 6
# Correlations: of one party's channel with itself a moment ago, and with that under other chain phases.
_SAME_PARTY = 0.8
_SAME_CHANNEL = 0.98


class Sighting(NamedTuple):
    """One pattern's measurement, in a few rows R, of the P parties: users, then wardens.

    rows: (R, P, Nt + Nr). Only a party with an echo shows its way back through B; the others have zeros.
        So has a party who was not there yet.
    noise: (P,), the variance of one entry.
    travel: how far the channels had moved by then, as a share of their norms, counted from any origin.
    """

    states: States
    travel: float
    users: int
    rows: Complex
    noise: Real


def sighting_of(parties: Parties, states: States, travel: float) -> Sighting:
    """An echo s·u·vᴴ shows √s·conj(v) on the way out and √s·u on the way back."""
    users, stand_ins, outward, inward = parties.users, parties.stand_ins, parties.outward, parties.inward
    wardens = outward if outward.power.size else stand_ins
    chosen = spread_rows(len(users.power), _ROWS)
    out = np.concatenate([users.vectors[chosen], wardens.vectors[chosen]], axis=1)
    back = np.zeros((*out.shape[:2], inward.vectors.shape[2]), np.complex128)
    if outward.power.size:
        back[:, users.power.shape[1] :] = (inward.vectors / np.sqrt(outward.power)[..., None])[chosen]
    noise = np.concatenate([np.median(users.variance, axis=0), np.median(wardens.variance, axis=0)])
    return Sighting(states, travel, users.power.shape[1], np.concatenate([out, back], axis=2), noise)


def chain_turns(before: Sighting, after: Sighting, tx_antennas: int) -> Complex:
    """(Nt + Nr,): the chains' new phases, if they explain what changed under one pattern; else ones."""
    turns = np.ones(after.rows.shape[2], np.complex128)
    if before.rows.shape != after.rows.shape:
        return turns
    for side in (np.s_[:tx_antennas], np.s_[tx_antennas:]):
        old, new = unit(before.rows[..., side]), unit(after.rows[..., side])
        phases = common_turns(old, new)
        shown = new.any(axis=(0, 2))
        if (np.abs(np.vecdot(old * phases, new)).mean(axis=0)[shown] > _SAME_CHANNEL).all():
            turns[side] = phases
    return turns


def common_turns(old: Complex, new: Complex) -> Complex:
    """(A,): the phases d for which the rows new (…, A) are most like old·diag(d), each up to a factor."""
    products = (unit(new) * unit(old).conj()).reshape(-1, old.shape[-1])
    return np.exp(1j * np.angle(np.linalg.svd(products, full_matrices=False)[2][0]))


def same_parties(before: Sighting, after: Sighting, tx_antennas: int) -> list[int | None]:
    """For each party of `after`, who it was in `before` under the same pattern; None for a newcomer."""
    count = after.rows.shape[1]
    if len(before.rows) != len(after.rows) or not before.rows.size:
        return [None] * count
    old, new = unit(before.rows[..., :tx_antennas]), unit(after.rows[..., :tx_antennas])
    alike = np.abs(new @ old.conj().mT).mean(axis=0)
    alike[: after.users, before.users :] = alike[after.users :, : before.users] = 0
    return [int(row.argmax()) if row.max() > _SAME_PARTY else None for row in alike]


def regrouped(old: Sighting, sources: list[int | None], like: Sighting) -> Sighting:
    """An earlier sighting, with its parties in the order of `like`."""
    rows, noise = np.zeros_like(like.rows), like.noise.copy()
    for party, source in enumerate(sources):
        if source is not None:
            rows[:, party], noise[party] = old.rows[:, source], old.noise[source]
    return Sighting(old.states, old.travel, like.users, rows, noise)


def unit(vectors: Complex) -> Complex:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
