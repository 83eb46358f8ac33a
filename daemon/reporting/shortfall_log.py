"""Saying so when embedded streams are on, and some user's `min_rate` is not certified."""

import math

import structlog

from ...model import Pattern

log = structlog.get_logger()

# A sudden change leaves a plan or two with no certified rate, which is no news.
_PLANS_IN_A_ROW = 3
_WARNING_INTERVAL_S = 10.0


class ShortfallLog:
    """Warns of a shortfall that outlasts a few plans, and says when it has ended."""

    def __init__(self) -> None:
        self._in_a_row = 0
        self._pattern: Pattern | None = None
        self._warned = False
        self._warned_at = -math.inf

    def note(self, shortfall: str, pattern: Pattern, now: float) -> None:
        """Call it for each covert plan."""
        if pattern is not self._pattern:
            self._pattern, self._in_a_row = pattern, 0
        self._in_a_row = self._in_a_row + 1 if shortfall else 0
        if self._warned and not shortfall:
            self._warned = False
            log.info("shortfall_ended")
        elif (
            not self._warned
            and self._in_a_row >= _PLANS_IN_A_ROW
            and now - self._warned_at >= _WARNING_INTERVAL_S
        ):
            self._warned, self._warned_at = True, now
            log.warning("shortfall", detail=f"streams stay on and covert, but as certified, {shortfall}")
