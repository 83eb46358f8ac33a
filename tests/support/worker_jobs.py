"""Jobs that a worker's process can import."""

import os
from dataclasses import replace


def count_and_return(counter, send):
    counter["uses"] += 1
    send((counter["uses"], os.getpid()))
    return counter


def fail(_send):
    return 1 / 0


def forge(plan, _send):
    """Other beams under the old certificate."""
    object.__setattr__(plan, "beams", replace(plan.beams, w=100 * plan.beams.w))
    return plan
