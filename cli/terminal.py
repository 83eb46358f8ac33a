"""Speaking to whoever started a command, whatever their terminal can show."""

import codecs
import io
import os
import sys

from ..daemon.printable import printable

_SPELLED_OUT = "isaccd-spelled-out"
_IN_ASCII = {"°": " deg", "×": "x", "·": "*", "−": "-", "–": "-", "…": "...", "±": "+/-", "µ": "u"}
_IN_ASCII |= {"ε": "epsilon", "ρ": "rho", "≤": "<=", "≥": ">=", "█": "#", "░": "."}
_IN_ASCII |= dict(zip("▁▂▃▄▅▆▇", "_.-:=+*", strict=True))


def say(text: str) -> None:
    """A remark beside a command's result."""
    print(printable(text), file=sys.stderr, flush=True)


def typed_text(argument: str) -> str:
    """What an argument says, also if the terminal that it was typed in does not match the locale."""
    data = os.fsencode(argument)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def tolerate_any_encoding() -> None:
    """Have standard output and error spell out what their encoding lacks."""
    codecs.register_error(_SPELLED_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELLED_OUT)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(character) or _escaped(character) for character in lacking), error.end


def _escaped(character: str) -> str:
    """As TOML does, so that what `check` prints stays a valid config."""
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
