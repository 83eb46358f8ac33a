"""Speaking to whoever started a command."""

import sys

from ..daemon.printable import printable


def say(text: str) -> None:
    """A remark beside a command's result."""
    print(printable(text), file=sys.stderr, flush=True)
