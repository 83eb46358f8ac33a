"""A plan: beams on a pattern, together with the certificate's verdict on them."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..band import Band
from ..estimate import Estimate
from ..service import Beams, Service
from ..stack.cascade import Pattern
from .any_receiver import added_divergence
from .certify import Certificate, certify, told_to_pool
from .detection import dep_for

# Per atom, or measured.
Channels = TypeVar("Channels", bound=Estimate | Band, covariant=True)


@dataclass(frozen=True, eq=False)
class Plan(Generic[Channels]):
    """Making a plan certifies it, so none can claim to be covert without the certificate.

    With a `hold_reason` the covert streams are muted, whatever beams were given. `exact` is as for `certify`.
    """

    estimate: Channels
    pattern: Pattern
    beams: Beams
    service: Service
    hold_reason: str = ""
    exact: bool = True
    certificate: Certificate = field(init=False)

    def __post_init__(self) -> None:
        if self.hold_reason:
            object.__setattr__(self, "beams", self.beams.muted())
        certificate = certify(self.estimate, self.pattern, self.beams, self.service, exact=self.exact)
        object.__setattr__(self, "certificate", certificate)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A plan that is copied, or comes from another process, is certified again."""
        return Plan, (self.estimate, self.pattern, self.beams, self.service, self.hold_reason, self.exact)

    @property
    def band(self) -> Band:
        """The effective channels that were judged."""
        return self.estimate.through(self.pattern)

    @property
    def covert(self) -> bool:
        return not self.hold_reason and self.certificate.passed

    @property
    def reason(self) -> str:
        """Why covert streams may not go on air; empty if they may."""
        return self.hold_reason or "; ".join(self.certificate.violations)

    @property
    def shortfall(self) -> str:
        """Whose `min_rate` is not certified though embedded streams are on; empty if nobody's."""
        return "; ".join(self.certificate.shortfalls) if self.covert else ""

    @property
    def dep_any_receiver(self) -> float:
        """The DEP bound for a receiver with any antennas, anywhere. Only embedded plans promise one."""
        if (certified := self.certificate.dep_any_receiver) is not None:
            return certified
        w, R0, _ = self.beams.by_row()
        return dep_for(added_divergence(w, R0, self.service.tx_evm), self.service.warden_samples)

    @property
    def dep_pooled(self) -> float:
        """The DEP bound for all wardens sharing their samples. Additive plans promise one only with
        `wardens_pool`, and otherwise it is worked out on each call.
        """
        if self.service.embedded:
            return self.dep_any_receiver
        if (certified := self.certificate.dep_pooled) is not None:
            return certified
        told = told_to_pool(self.band, self.beams, self.service, self.certificate.excess_ratio)
        return dep_for(told, self.service.warden_samples)

    def is_for(self, estimate: Estimate | Band, pattern: Pattern) -> bool:
        """Whether it was made for these very objects."""
        return self.estimate is estimate and self.pattern is pattern

    def held(self, reason: str) -> "Plan[Channels]":
        """The same pattern and receive beams with no covert streams, and what is sent without them."""
        return Plan(self.estimate, self.pattern, self.beams, self.service, reason, self.exact)
