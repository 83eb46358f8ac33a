"""What the estimates' `seq` shows of who sends them. No I/O and no clock.

A radio counts upwards. When it restarts, or its counter wraps, it begins a new count and never returns to
the old one. Two radios on one link give two counts that go on side by side. Connections show nothing of
this: one radio may have several, and two may share one behind a proxy.
"""

import math

# One step back into an earlier count can be two messages that changed places. A second one cannot.
_RETURNS_OF_A_RIVAL = 2
_COUNTS_KEPT = 8


class Counts:
    """Follows each run of consecutive `seq`.

    last: the newest `seq`. rivals: the last two that showed two radios. rivals_at: when they did.
    """

    def __init__(self) -> None:
        self.last: int | None = None
        self.rivals = 0, 0
        self.rivals_at = -math.inf
        # For the end of each count, how often `seq` has stepped back to it.
        self._returns: dict[int, int] = {}

    def note(self, seq: int, now: float) -> bool:
        """Take the estimates in the order of their arrival. Returns whether this one stepped back."""
        last, self.last = self.last, seq
        stepped_back = last is not None and seq < last
        returns = self._returns.pop(seq - 1, None)
        if returns is not None and last is not None and stepped_back:
            returns += 1
            if returns >= _RETURNS_OF_A_RIVAL:
                self.rivals, self.rivals_at = (seq, last), now
        self._returns.pop(seq, None)
        self._returns[seq] = returns or 0
        if len(self._returns) > _COUNTS_KEPT:
            del self._returns[next(iter(self._returns))]
        return stepped_back
