"""The answer to: are there covert beams for this pattern?"""

from dataclasses import dataclass
from typing import Literal

from ...model import Plan


@dataclass(frozen=True)
class Feasibility:
    """`found` comes with a certified plan, and `none` rests on a checked proof. Else it is `unknown`.

    detail: one sentence for the log.
    """

    outcome: Literal["found", "none", "unknown"]
    plan: Plan | None
    detail: str
