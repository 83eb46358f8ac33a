"""What the patterns that were tried have shown of the parties' channels c at the outermost layer.

Each sighting is c·[G B] for one pattern, but for noise and for a phase of its own on either side.
"""

from typing import NamedTuple

import numpy as np

from ...csi.balls import taken_alone
from ...csi.following import UNKNOWN_GAIN
from ...csi.measured import Measured
from ...model import Complex, Real, States
from ...model.band import spread_rows
from .chains import Rows, turn_between, unit

# Further rows would mostly repeat these, since the model's error is the same in all.
_ROWS = 6
# The least correlation of one party's channel with itself a moment ago.
_SAME_PARTY = 0.8
# A wrong verdict on a turn costs only worse proposals here, so it needs no config key.
_TURN_CONFIDENCE = 0.999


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


def sighting_of(measured: Measured, states: States, travel: float) -> Sighting:
    """An echo s·u·vᴴ shows √s·conj(v) on the way out and √s·u on the way back."""
    taken, (rows, users, stand_ins, echoes, rx_antennas, _) = taken_alone(measured), measured.sizes
    exact, chosen, variances = taken.exact, spread_rows(rows, _ROWS), np.median(taken.variances, axis=1)
    wardens, noise = exact.a[chosen], variances[: users + stand_ins]
    back = np.zeros((len(chosen), users + (echoes or stand_ins), rx_antennas), np.complex128)
    if echoes:
        inward = UNKNOWN_GAIN * exact.left[chosen, :, 0]
        root = np.sqrt(np.linalg.norm(inward, axis=2, keepdims=True))
        wardens, back[:, users:] = exact.right[chosen, :, 0] * root / UNKNOWN_GAIN, inward / (root + 1e-300)
        noise = np.concatenate([variances[:users], variances[users + stand_ins :][:echoes]])
    out = np.concatenate([exact.h[chosen], wardens], axis=1).conj()
    return Sighting(states, travel, users, np.concatenate([out, back], axis=2), noise)


def chain_turns(before: Sighting, after: Sighting, tx_antennas: int) -> Complex:
    """(Nt + Nr,): the chains' new phases, on each side where they have turned beyond doubt; else ones."""
    turns = np.ones(after.rows.shape[2], np.complex128)
    for side in (np.s_[:tx_antennas], np.s_[tx_antennas:]):
        old, new = (Rows(each.rows[..., side], each.noise) for each in (before, after))
        if (turn := turn_between(old, new, _TURN_CONFIDENCE)).beyond_doubt:
            turns[side] = np.exp(1j * turn.angles)
    return turns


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
