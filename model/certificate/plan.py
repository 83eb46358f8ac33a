"""A plan: beams on a pattern, together with the certificate's verdict on them."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ..band import Band
from ..estimate import Estimate
from ..service import Beams, Service
from ..stack.cascade import Pattern
from .certify import Certificate, certify

# Per atom, or measured.
Channels = TypeVar("Channels", bound=Estimate | Band, covariant=True)


@dataclass(frozen=True, eq=False)
class Plan(Generic[Channels]):
    """Making a plan certifies it, so none can claim to be covert without the certificate.

    With a `hold_reason` the covert streams are muted, whatever beams were given.
    """

    estimate: Channels
    pattern: Pattern
    beams: Beams
    service: Service
    hold_reason: str = ""
    certificate: Certificate = field(init=False)

    def __post_init__(self) -> None:
        if self.hold_reason and np.any(self.beams.w):
            object.__setattr__(self, "beams", self.beams.muted())
        certificate = certify(self.estimate, self.pattern, self.beams, self.service)
        object.__setattr__(self, "certificate", certificate)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A plan that is copied, or comes from another process, is certified again."""
        return Plan, (self.estimate, self.pattern, self.beams, self.service, self.hold_reason)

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

    def held(self, reason: str) -> "Plan[Channels]":
        """The same pattern, mask and receive beams with no covert streams."""
        return Plan(self.estimate, self.pattern, self.beams, self.service, reason)
