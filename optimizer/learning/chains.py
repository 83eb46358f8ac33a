"""Whether the transmit chains have taken new phases, as far as the users' channels show it.

New phases d turn every user's row y into y·diag(d) alike. People who move change each row in its own way.
"""

import numpy as np

from ...csi.distances import BEYOND_DOUBT, change_between
from ...csi.links import Links
from ...model import Pattern, Real
from .sightings import common_turns

# A change of this share of a channel's norm goes unnoticed, so the model's error allows for it.
UNNOTICED_TURN = 0.02


class ChainWatch:
    """Compares each measurement with the first under its pattern, so that a slow drift adds up."""

    def __init__(self) -> None:
        self._first: tuple[Pattern, Links] | None = None

    def turned(self, pattern: Pattern, users: Links, before: Links | None) -> bool:
        """`before` is the measurement from which this one has suddenly broken away, if it has."""
        if before is not None:
            turned = not _someone_unmoved(before, users)
        elif (first := self._comparable(pattern, users)) is None:
            turned = False
        elif _drifted(first, users):
            turned = True
        else:
            return False
        self._first = pattern, users
        return turned

    def _comparable(self, pattern: Pattern, users: Links) -> Links | None:
        if self._first is None or self._first[0] is not pattern:
            return None
        first = self._first[1]
        return first if first.vectors.shape == users.vectors.shape else None


def _drifted(old: Links, new: Links) -> bool:
    """Whether common phases explain more of the change than they leave, and more than goes unnoticed."""
    if not new.power.size:
        return False
    whole = np.mean(_change(old, new, BEYOND_DOUBT) ** 2)
    if whole < UNNOTICED_TURN**2:
        return False
    turned = old._replace(vectors=old.vectors * common_turns(old.vectors, new.vectors))
    left = np.mean(_change(turned, new) ** 2)
    return bool(whole - left > UNNOTICED_TURN**2 + left)


def _someone_unmoved(old: Links, new: Links) -> bool:
    """The users may have come in another order."""
    return len(old.power) == len(new.power) and any(
        _change(old.of_party(i), new.of_party(j))[0] < UNNOTICED_TURN
        for i in range(old.power.shape[1])
        for j in range(new.power.shape[1])
    )


def _change(old: Links, new: Links, deviations: float = 0.0) -> Real:
    """(K,): over the band and with the noise taken out, as a share of each channel's norm."""
    return change_between(old, new, deviations) / old.norm
