"""Following the pattern on measured channels: the follower's decisions, made beside the loop."""

import math
from collections.abc import Callable
from functools import partial
from itertools import count

from ...csi.measured import Measured
from ...model import Pattern, Plan, Stack
from ...optimizer.jobs import JobResult, Turn, follow
from ...optimizer.learning.chains import ChainWatch, NoisyChannels, allowing_for
from ...optimizer.learning.follower import Decision, PatternFollower, TrialTerms
from ...optimizer.learning.learnt import Learnt
from ...protocol.clock import Clock
from .intake import Accepted
from .measuring import Assessment, Measuring
from .safety import Cause, Hold
from .search import RETRY_S, PatternSearch
from .setup import Setup

_CHAINS_TURNED = Hold(Cause.MEASURING, "the chains may have taken new phases, which are being fitted")
# With the chains' phases this uncertain, in radians, no track can be certified, so they are fitted again.
_HOPELESS_TURN = 1.0
# After this many sudden changes during one job, nothing that was learnt is worth keeping.
_MOST_CHANGES = 64


class Trials:
    """Call its methods from the loop. The follower goes to the search's process for each job, and is
    `post`ed back with the result.

    decided: called in the loop with each decision.
    learnt: what the next daemon could start from, as of the last time that the follower settled.
    """

    def __init__(
        self,
        setup: Setup,
        search: PatternSearch,
        measuring: Measuring,
        post: Callable[[Callable[[], object]], None],
        decided: Callable[[Decision], None],
        clock: Clock,
        inherited: Learnt | None = None,
    ) -> None:
        self._clock = clock
        self._search, self._measuring, self._post, self._decided = search, measuring, post, decided
        self._looked_at: Accepted | None = None
        self._busy = False
        self._rests_until = -math.inf
        self._seeds, self._beginnings = count(1), count()
        self._chains = ChainWatch()
        self._checking = False  # once a warden has rested on the model, the model stays as it is stated
        self.start_again(setup, inherited)

    def start_again(self, setup: Setup, inherited: Learnt | None = None) -> None:
        """Forget all that this daemon has learnt."""
        as_stated = self._checking or setup.config.calibrated
        self.follower = PatternFollower(setup.stack, as_stated, next(self._beginnings), inherited)
        self.learnt: Learnt | None = None
        self._measuring.model = None
        self._checked: tuple[Pattern, Stack | str] | None = None
        self._chains.start_again()
        self._changes: list[tuple[Measured, Measured]] = []

    def watch_chains(self, measured: Measured, pattern: Pattern, at: float, setup: Setup) -> None:
        """Before a measurement gets its balls: put what the chains may have turned into the model's error."""
        if not self._checking:
            return
        users = NoisyChannels(measured.to_users, measured.user_noise)
        self._chains.follow(pattern, users, at, setup.config.uncertainty.confidence)
        model = self._checked
        if model is not None and isinstance(model[1], Stack):
            model = model[0], allowing_for(self._chains.unnoticed, model[1])
        self._measuring.model = model

    def arrived(self, assessment: Assessment, setup: Setup) -> Hold | None:
        """Take note of a sudden change. Returns why no covert plan may rest on the measurement, if so."""
        before, after = assessment.before, assessment.parties
        if self._chains.turned or (before is not None and self._chains.unnoticed > _HOPELESS_TURN):
            self.start_again(setup)
            return assessment.hold or _CHAINS_TURNED
        if before is not None:
            self._changes.append((before, after))
            if len(self._changes) > _MOST_CHANGES:
                self.start_again(setup)
        return assessment.hold

    def look(self, newest: Accepted, served: Plan | None, setup: Setup) -> None:
        """Offer the follower the newest measurement, with the plan that was made of it if there is one."""
        measured, assessment = newest.measurement.estimate, newest.assessment
        assert isinstance(measured, Measured) and assessment is not None
        check_model = self._measuring.rests_on_model(measured)
        if check_model and not self._checking:
            self._checking = True
            self.start_again(setup)
            self.watch_chains(measured, assessment.band.pattern, newest.measurement.measured_at, setup)
        if (
            self._busy
            or not self._search.idle
            or newest is self._looked_at
            or self._clock.monotonic() < self._rests_until
        ):
            return
        plan = served if served and served.estimate is newest.estimate else None
        look = self._measuring.look(assessment, newest.measurement.measured_at, measured.tracks, plan)
        self._looked_at = newest
        control = setup.config.control
        terms = TrialTerms(
            setup.scheme.search_service,
            setup.config.uncertainty.confidence,
            setup.config.bandwidth_hz,
            control.min_gain_db,
            control.handover_interval_s,
            setup.config.uncertainty.drift_per_s * setup.config.lease_s,
        )
        due = self.follower.due(look, terms)
        check = check_model and (self._checked is None or self._checked[0] is not look.pattern)
        if due or check:
            check_at = terms.confidence if check_model else None
            self._submit(setup, Turn(self._changes, look, check_at, terms if due else None))
        elif self._changes:
            self._submit(setup, Turn(self._changes))

    def _submit(self, setup: Setup, turn: Turn) -> None:
        self._busy, self._changes = True, []
        self._search.submit(partial(self._work, setup, self.follower, turn, next(self._seeds)))

    def _work(self, setup: Setup, follower: PatternFollower, turn: Turn, seed: int) -> None:
        outcome = None
        try:
            job = partial(follow, follower, turn, setup.config.method(), seed)
            outcome = self._search.run(setup, job)
        finally:
            self._post(partial(self._done, follower, turn, outcome))

    def _done(self, sent: PatternFollower, turn: Turn, outcome: JobResult | None) -> None:
        self._busy = False
        if sent is not self.follower:
            return
        if outcome is None:  # numbers that defeat the fit must not be kept
            self.follower.forget()
            self._rests_until = self._clock.monotonic() + RETRY_S
            return
        self.follower = outcome.follower
        if turn.look is not None and outcome.model is not None:
            self._checked = turn.look.pattern, outcome.model
        if turn.look is not None and outcome.decision.settled:
            states = turn.look.pattern.states if outcome.decision.states is None else outcome.decision.states
            assert states is not None
            self.learnt = self.follower.learnt(states)
        self._decided(outcome.decision)
