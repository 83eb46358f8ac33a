"""A config with everything that the daemon derives from it, replaced as a whole on a reload."""

from dataclasses import dataclass

from ..model import Service, Stack
from ..optimizer.methods import check_size
from .config import Config
from .safety import Rules

# The loop cannot repeat a plan or react to a lost layer while it solves, so its solves stay short.
_MAX_FAST_BUDGET_MS = 40.0


@dataclass(frozen=True, eq=False)
class Setup:
    config: Config
    stack: Stack
    service: Service

    @staticmethod
    def of(config: Config, stack: Stack | None = None) -> "Setup":
        stack = stack or config.stack()
        check_size(config.control.method, stack, 1, max(config.service.min_wardens, 1))
        return Setup(config, stack, config.make_service())

    @property
    def fast_budget_ms(self) -> float:
        control = self.config.control
        return min(control.budget_ms, control.lease_ms / 4, _MAX_FAST_BUDGET_MS)

    @property
    def rules(self) -> Rules:
        control = self.config.control
        return Rules(
            lease_s=self.config.lease_s,
            guard_s=control.guard_ms / 1000,
            expiry_guard_s=control.expiry_guard_ms / 1000,
            settle_s=self.config.surface.settle_ms / 1000,
            link_timeout_s=control.link_timeout_ms / 1000,
            min_wardens=self.config.service.min_wardens,
        )
