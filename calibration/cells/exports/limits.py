"""How large an export may be, so that a wrong file is refused before it fills the memory."""

from ....model import InputError
from ....model.limits import MAX_STATES

MAX_FILE_BYTES = 64 << 20
LIMITS = {
    "lines": 2**20,  # as many as a spreadsheet has
    "characters in a line": 2_000_000,
    "rows of text": 100_000,
    "cells in rows of text": 500_000,
    "columns": 10_000,
    "cells": 8_000_000,
    "blocks": 2 * MAX_STATES,  # a gain and a phase for each state
    "points": 1_500_000,
}


def check_count(count: int, what: str) -> None:
    """Refuse a file with more of `what` than LIMITS allows."""
    if count > LIMITS[what]:
        raise InputError(
            f"it has over the limit of {LIMITS[what]} {what}; export fewer sweeps or frequencies"
        )
