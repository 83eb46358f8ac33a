"""The log of the radio's side, and warnings that may come with every frame."""

import logging
import math
import time
from collections import Counter

_INTERVAL_S = 5.0


def show_the_log() -> None:
    """On standard error, unless the program has set up logging itself."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")


class Warner:
    """Logs each kind of warning at a limited rate, with a count of those left out."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._said_at: dict[str, float] = {}
        self._left_out: Counter[str] = Counter()

    def warn(self, kind: str, text: str) -> None:
        now = time.monotonic()
        if now < self._said_at.get(kind, -math.inf) + _INTERVAL_S:
            self._left_out[kind] += 1
            return
        self._said_at[kind] = now
        left_out = self._left_out.pop(kind, 0)
        self._log.warning("%s%s", text, f" ({left_out} more since the last such line)" if left_out else "")
