"""Types of command-line values, each for argparse's `type=`."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable

from ..wording import quantity


def positive(text: str) -> float:
    value = float(text)
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"{text} is not a number above 0")
    return value


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text} is not an integer from 0 up")
    return int(text)


def integer_within(low: int, high: int) -> Callable[[str], int]:
    def integer(text: str) -> int:  # argparse shows this name when `int` refuses the text
        if not low <= int(text) <= high:
            raise ArgumentTypeError(f"{text} is not an integer from {low} to {high}")
        return int(text)

    return integer


def number_within(low: float, high: float, unit: str) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise ArgumentTypeError(f"{text} is not a number from {quantity(low)} to {quantity(high)} {unit}")
        return float(text)

    return number
