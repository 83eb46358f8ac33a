"""The change that would help most, found by rehearsing each remedy of a limit."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ....errors import InputError
from ...sites.lab import Files
from ..baselines import lab_for
from .limits import Limit, limit_of
from .outcome import Outcome, rehearse
from .remedies import Remedy

# A remedy is rehearsed on channels for at most so long, and judged from this share of that time on, when the
# first search for a pattern is over.
_TRIAL_S = 14.0
_SETTLED = 0.65
_BETTER = 0.2

# Shows the progress of a trial, whose remedy and length it is given.
Watch = Callable[[Remedy, float], AbstractContextManager[Callable[[float], None]]]


class Advice(NamedTuple):
    """after: the limit once the remedy is applied, and uptime: the uptime then. None if it was not tried."""

    remedy: Remedy
    after: Limit | None = None
    uptime: float | None = None


def advise(files: Files, outcome: Outcome, limit: Limit, watch: Watch) -> Advice | None:
    """The first remedy that restores service, or else the one that gets furthest, if any helps."""
    if limit.kind == "none":
        return next(map(Advice, limit.remedies), None)
    tried = []
    for remedy in limit.remedies:
        seconds = min(remedy.changes.get("site.run.seconds", outcome.lab.site.run.seconds), _TRIAL_S)
        trial = {
            "site.run.level": "channels",
            "site.run.seconds": seconds,
            "site.run.from_s": _SETTLED * seconds,
        }
        try:
            lab = lab_for(files.changed({**remedy.changes, **trial}), outcome.method)
        except InputError:  # it asks for more than a key allows
            continue
        with watch(remedy, seconds) as reached:
            after = rehearse(lab, outcome.method, reached)
        tried.append((found := limit_of(after), after.verdict.uptime, remedy))
        if found.kind == "none":
            break
    # A remedy helps if a later check becomes the limit, or if the streams are on air for longer.
    tried = [
        each for each in tried if each[0].rank > limit.rank or each[1] > outcome.verdict.uptime + _BETTER
    ]
    if not tried:
        return None
    found, uptime, remedy = max(tried, key=lambda each: (each[0].rank, each[1]))
    return Advice(remedy, found, uptime)
