"""Following the pattern on measured channels: the follower's decisions, made beside the loop."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..model import Pattern, Stack
from ..model.links import Parties, distance
from ..optimizer.learning.follower import Follower, Look, Step, Terms
from .search import PatternSearch
from .setup import Setup

# A user's channel that has moved by less than this share of its norm shows that the chains have not turned.
_UNMOVED = 0.02


class Trials:
    """Its methods belong to the loop. It runs jobs on the search's thread, and `post`s their results back.

    decided: called in the loop with each step, and with the check of the model if there was one.
    """

    def __init__(
        self,
        setup: Setup,
        search: PatternSearch,
        post: Callable[[Callable[[], object]], None],
        decided: Callable[[Step, tuple[Pattern, Stack | str] | None], None],
    ) -> None:
        self._search, self._post, self._decided = search, post, decided
        self._looked_at: Look | None = None
        self._checked: Pattern | None = None
        self._busy = self._checking = False
        self.start_again(setup)

    def start_again(self, setup: Setup) -> None:
        """Forget all that was learnt."""
        as_stated = self._checking or setup.config.calibrated
        self.follower, self._checked = Follower(setup.stack, as_stated), None

    def changed(self, before: Parties, after: Parties, setup: Setup) -> bool:
        """The channels have suddenly changed. Returns whether a check of the model still holds."""
        if self._checking and not _someone_unmoved(before, after):
            self.start_again(setup)
            return False
        self._search.submit(partial(self.follower.learner.changed, before, after))
        return True

    def look(self, look: Look, setup: Setup, check_model: bool) -> None:
        """With `check_model`, each pattern that is latched gets a check of the model and of the chains."""
        if check_model and not self._checking:
            self._checking = True
            self.start_again(setup)
        if self._busy or not self._search.idle or (self._looked_at and self._looked_at.at == look.at):
            return
        self._looked_at = look
        control = setup.config.control
        terms = Terms(
            setup.service,
            setup.config.uncertainty.confidence,
            control.min_gain_db,
            control.handover_interval_s,
            partial(self._search.for_scene, setup),
        )
        due = self.follower.due(look, terms)
        check = check_model and self._checked is not look.pattern
        if due or check:
            self._busy = True
            self._search.submit(partial(self._work, self.follower, look, terms if due else None, check_model))

    def _work(self, follower: Follower, look: Look, terms: Terms | None, check_model: bool) -> None:
        step, model = Step(), None
        try:
            if check_model and (checked := follower.check(look)) is not None:
                model = look.pattern, checked
            if terms is not None:
                step = follower.decide(look, terms)
        except (ArithmeticError, ValueError):  # numbers that defeat the fit must not be kept
            follower.learner.forget()
            raise
        finally:
            self._post(partial(self._done, follower, step, model))

    def _done(self, follower: Follower, step: Step, model: tuple[Pattern, Stack | str] | None) -> None:
        self._busy = False
        if follower is self.follower:
            self._checked = model and model[0]
            self._decided(step, model)


def _someone_unmoved(before: Parties, after: Parties) -> bool:
    old, new = before.users, after.users
    if len(old.power) != len(new.power):
        return False
    pairs = (
        (old.of_party(i), new.of_party(j))
        for i in range(old.power.shape[1])
        for j in range(new.power.shape[1])
    )
    return any(
        distance(one, other).pooled().bound(0)[0] < _UNMOVED * np.sqrt(one.power.mean())
        for one, other in pairs
    )
