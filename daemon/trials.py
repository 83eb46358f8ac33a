"""Following the pattern on measured channels: the follower's decisions, made beside the loop."""

from collections.abc import Callable
from functools import partial
from itertools import count

from ..model import Pattern, Plan, Stack
from ..model.measured import Measured
from ..optimizer.learning.chains import ChainWatch
from ..optimizer.learning.follower import Decision, Follower, Look, Terms
from .intake import Accepted
from .measuring import Assessment, Measuring
from .safety import Cause, Hold
from .search import PatternSearch
from .setup import Setup

_CHAINS_TURNED = Hold(Cause.MEASURING, "the chains may have taken new phases, which are being fitted")
_SEEDS = count()


class Trials:
    """Its methods belong to the loop. It runs jobs on the search's thread, and `post`s their results back.

    decided: called in the loop with each decision.
    """

    def __init__(
        self,
        setup: Setup,
        search: PatternSearch,
        measuring: Measuring,
        post: Callable[[Callable[[], object]], None],
        decided: Callable[[Decision], None],
    ) -> None:
        self._search, self._measuring, self._post, self._decided = search, measuring, post, decided
        self._looked_at: Accepted | None = None
        self._busy = False
        self._chains = ChainWatch()
        self._checking = False  # once a warden has rested on the model, the model stays as it is stated
        self.start_again(setup)

    def start_again(self, setup: Setup) -> None:
        """Forget all that was learnt."""
        self.follower = Follower(setup.stack, self._checking or setup.config.calibrated, next(_SEEDS))
        self._measuring.model = None

    def arrived(self, assessment: Assessment, setup: Setup) -> Hold | None:
        """Take note of a change. Returns why no covert plan may rest on the measurement, if so."""
        before, after = assessment.before, assessment.parties
        if self._checking and self._chains.turned(
            assessment.band.pattern, after.users, before and before.users
        ):
            self.start_again(setup)
            return assessment.hold or _CHAINS_TURNED
        if before is not None:
            self._search.submit(partial(self.follower.learner.changed, before, after))
        return assessment.hold

    def look(self, newest: Accepted, served: Plan | None, setup: Setup) -> None:
        """Offer the follower the newest measurement, with the plan that was made of it if there is one."""
        measured, assessment = newest.measurement.estimate, newest.assessment
        assert isinstance(measured, Measured) and assessment is not None
        check_model = measured.rests_on_model
        if check_model and not self._checking:
            self._checking = True
            self.start_again(setup)
        if self._busy or not self._search.idle or newest is self._looked_at:
            return
        drift, plan = self._measuring.drift, served if served and served.estimate is newest.estimate else None
        look = Look(
            pattern=assessment.band.pattern,
            at=newest.measurement.measured_at,
            parties=assessment.parties,
            tracks=measured.tracks,
            drift=assessment.outlook.drift,
            travel=drift.travel,
            interval_s=drift.interval_s,
            covert=None if plan is None or (assessment.too_fast and not plan.covert) else plan.covert,
            sensing_db=plan.certificate.worst_sinr_db if plan and plan.covert else None,
        )
        self._looked_at = newest
        control = setup.config.control
        terms = Terms(
            setup.service,
            setup.config.uncertainty.confidence,
            setup.config.bandwidth_hz,
            control.min_gain_db,
            control.handover_interval_s,
            partial(self._search.for_scene, setup),
            setup.config.widen,
        )
        due = self.follower.due(look, terms)
        model = self._measuring.model
        check = check_model and (model is None or model[0] is not look.pattern)
        if due or check:
            self._busy = True
            self._search.submit(partial(self._work, self.follower, look, terms if due else None, check_model))

    def _work(self, follower: Follower, look: Look, terms: Terms | None, check_model: bool) -> None:
        decision, model = Decision(), None
        try:
            if check_model and (checked := follower.check(look)) is not None:
                model = look.pattern, checked
            if terms is not None:
                decision = follower.decide(look, terms)
        except (ArithmeticError, ValueError):  # numbers that defeat the fit must not be kept
            follower.learner.forget()
            raise
        finally:
            self._post(partial(self._done, follower, decision, model))

    def _done(
        self, follower: Follower, decision: Decision, model: tuple[Pattern, Stack | str] | None
    ) -> None:
        self._busy = False
        if follower is self.follower:
            self._measuring.model = model or self._measuring.model
            self._decided(decision)
