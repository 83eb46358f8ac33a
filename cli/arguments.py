"""Types of command-line values."""

import math
from argparse import ArgumentTypeError


def positive(text: str) -> float:
    value = float(text)
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"{text} is not a number above 0")
    return value


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text} is not an integer from 0 up")
    return int(text)
