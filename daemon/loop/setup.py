"""A config with everything that the daemon derives from it, replaced as a whole on a reload."""

import math
from dataclasses import dataclass
from functools import cached_property

from ...csi.drift import DriftSettings
from ...model import Pattern, Service, Stack
from ...optimizer.schemes import Scheme, scheme_of
from ..config import Config
from .safety import Rules

# The loop cannot repeat a plan or react to a lost layer while it solves, so its solves stay short.
# Between subbands it can, so those may add to the time.
_MAX_FAST_BUDGET_MS = 40.0
_MS_PER_SUBBAND = 3.0


@dataclass(frozen=True, eq=False)
class Setup:
    """A reload that leaves the model alone keeps the very same `stack`, and so the latched pattern."""

    config: Config
    stack: Stack
    service: Service
    fixed_pattern: Pattern | None = None

    @staticmethod
    def of(config: Config, stack: Stack | None = None) -> "Setup":
        stack = stack or config.stack()
        config.method().check_size(stack, 1, max(config.service.min_wardens, 1))
        return Setup(config, stack, config.make_service(), config.fixed_pattern(stack))

    @cached_property
    def scheme(self) -> Scheme:
        return scheme_of(self.service)

    @cached_property
    def drift_terms(self) -> DriftSettings:
        config = self.config
        return DriftSettings(
            config.lease_s,
            self.stack.geometry.wavelength_m,
            config.uncertainty.confidence,
            config.bandwidth_hz,
        )

    def same_radii(self, other: "Setup") -> bool:
        """Whether an estimate that was accepted under the other can be taken over."""
        ours, theirs = self.config.uncertainty, other.config.uncertainty
        if self.config.measured:
            return (
                (ours, self.config.bandwidth_hz) == (theirs, other.config.bandwidth_hz)
                and self.stack is other.stack
                and self.config.lease_s <= other.config.lease_s
            )
        return (ours.csi_error, ours.track_multipath_db) == (theirs.csi_error, theirs.track_multipath_db)

    def fast_budget_ms(self, rows: int = 1, validity_s: float = math.inf) -> float:
        """For one solve of the beams. It leaves a plan at least half of its lease.

        Where plans are valid for less, it gets a quarter of that. A longer solve would let the plan on air
        run out, and lengthen the next validity, whose wider balls would slow the next solve in turn.
        """
        control = self.config.control
        one_subband_ms = min(control.budget_ms, control.lease_ms / 4, _MAX_FAST_BUDGET_MS)
        return min(one_subband_ms + (rows - 1) * _MS_PER_SUBBAND, control.lease_ms / 2, 1000 * validity_s / 4)

    @property
    def rules(self) -> Rules:
        control = self.config.control
        return Rules(
            lease_s=self.config.lease_s,
            guard_s=control.guard_ms / 1000,
            expiry_guard_s=control.expiry_guard_ms / 1000,
            settle_s=self.config.surface.settle_ms / 1000,
            link_timeout_s=control.link_timeout_ms / 1000,
            min_wardens=self.config.wardens_needed,
            clock_tolerance_s=self.config.radio.clock_tolerance_ms / 1000,
        )
