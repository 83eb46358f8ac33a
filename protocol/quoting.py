"""Quoting what the other side sent, in an error's text."""

import reprlib
from typing import Any

_MAX_CHARACTERS = 80
_MAX_BYTES = 30


class _Short(reprlib.Repr):
    """reprlib would spell out megabytes of samples before it cut them short."""

    def repr_bytes(self, value: bytes, _level: int) -> str:
        return repr(value[:_MAX_BYTES])


def shown(value: Any) -> str:
    """A sender's value, short and with its control characters escaped."""
    return _Short().repr(value)[:_MAX_CHARACTERS]
