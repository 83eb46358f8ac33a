"""What is allowed in an estimate, be it a message or a file, and yet most likely a mistake.

Unknown fields are ignored, so a misspelt radius falls back to its default. A channel may be real, so one
that lost its imaginary part passes. Either gives a certificate for channels that nobody has.
"""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from ...protocol.quoting import shown
from .fields import ESTIMATE_FIELDS, Kind
from .measurements import CHANNEL_FIELDS, MEASUREMENT_FIELDS

_HEADER = ("v", "type", "seq", "time", "can_embed", "duty")
# Every name that a message with an estimate may hold, and those of them that are complex channels.
MESSAGE_NAMES = (
    *_HEADER,
    *ESTIMATE_FIELDS,
    *("effective_h", "effective_noise", "effective_states"),
)
CHANNEL_NAMES = ("h", "a", "A", "effective_h")

_WORD = r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+"
_LEAST_SIMILARITY = 0.75
# Shorter names resemble too much: they are missed only by case and punctuation.
_LEAST_LETTERS = 4
_MAX_NAME_LENGTH = 64
# The control loop must not be kept busy, nor the log filled, by a sender of ever new names.
_MAX_NEW_NAMES_PER_MESSAGE = 8
_MAX_NAMES_PER_LINK = 1024
_MAX_WARNINGS_PER_LINK = 32


def near_misses(names: Iterable[str], fields: Mapping[str, Any], known: tuple[str, ...]) -> dict[str, str]:
    """Those of the `names` that nearly are a `known` one which `fields` lacks, each with that one."""
    return {name: meant for name in names if (meant := _meant(name, known)) and fields.get(meant) is None}


def misspelt(names: Iterable[str], fields: Mapping[str, Any], known: tuple[str, ...]) -> list[str]:
    """A warning for each of the `near_misses`."""
    return [
        f"the field {shown(name)} is unknown and ignored; did you mean {meant}?"
        for name, meant in near_misses(names, fields, known).items()
    ]


def real_valued(fields: Mapping[str, Any], channels: Sequence[str] = CHANNEL_NAMES) -> list[str]:
    """A warning for each of the `channels` that has no imaginary part at all."""
    return [
        f"{name} has no imaginary part: if that was lost, or its real and imaginary parts are rows of "
        "their own, the certificate is for the wrong channels; give complex numbers"
        for name in channels
        if _is_real(fields.get(name))
    ]


class MessageWarnings:
    """The warnings about a radio's messages, each only the first time."""

    def __init__(
        self, known: tuple[str, ...] = MESSAGE_NAMES, channels: Sequence[str] = CHANNEL_NAMES
    ) -> None:
        self._known = known
        self._channels = channels
        self._seen_names = set(known)
        self._given: set[str] = set()

    def about(self, fields: Mapping[str, Any]) -> list[str]:
        found = real_valued(fields, self._channels)
        if len(self._seen_names) < _MAX_NAMES_PER_LINK and not self._seen_names.issuperset(fields):
            unseen = (name for name in fields if name not in self._seen_names and _is_name(name))
            names = list(islice((n for n in unseen if fields[n] is not None), _MAX_NEW_NAMES_PER_MESSAGE))
            self._seen_names.update(names)
            found += misspelt(names, fields, self._known)
        new = [warning for warning in found if warning not in self._given]
        new = new[: _MAX_WARNINGS_PER_LINK - len(self._given)]
        self._given.update(new)
        return [f"in the radio's estimates, {warning}" for warning in new]


def warnings_for(kind: Kind) -> MessageWarnings:
    """The watcher for messages of this kind."""
    if kind == "measured":
        return MessageWarnings((*_HEADER, *MEASUREMENT_FIELDS), CHANNEL_FIELDS)
    return MessageWarnings()


def _is_real(value: Any) -> bool:
    if not isinstance(value, np.ndarray | list):
        return False
    try:
        array = np.asarray(value, np.complex128) if isinstance(value, list) else value
    except (TypeError, ValueError, OverflowError):  # whoever uses the field says what is wrong with it
        return False
    if array.size < 2 or array.dtype.kind not in "iufc":
        return False
    # The last sample nearly always settles it, so that a large array is not gone through.
    return not array.flat[-1].imag and not array.imag.any() and bool(array.any())


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and len(name) <= _MAX_NAME_LENGTH


def _meant(name: str, known: tuple[str, ...]) -> str | None:
    """The known name that an unknown one resembles most, if any does."""
    if name in known or not _is_name(name):
        return None
    words = _words(name)
    # a_radius and A_radius differ only in case, so that breaks a tie.
    ranked = [(_similarity(words, _words(other)), _same_case(name, other), other) for other in known]
    similarity, _, best = max(ranked)
    return best if similarity >= _LEAST_SIMILARITY else None


def _same_case(name: str, known: str) -> bool:
    """Whether the first word of `known` is in the name just so."""
    return known.partition("_")[0] in re.findall(_WORD, name) or known[0] == name[:1]


@lru_cache(maxsize=256)
def _words(name: str) -> tuple[str, ...]:
    """("a", "radius") for a_radius, aRadius, ARadius and a-radius."""
    return tuple(word.lower() for word in re.findall(_WORD, name))


def _similarity(words: tuple[str, ...], known_words: tuple[str, ...]) -> float:
    """From 0 to 1, which is for the same words in any order."""
    text = "".join(words)
    known = "".join(known_words)
    if text == known or sorted(words) == sorted(known_words):
        return 1.0
    if min(len(text), len(known)) < _LEAST_LETTERS:
        return 0.0
    matcher = difflib.SequenceMatcher(None, text, known)
    # A unit left off or added, as in track_range or time_s, or a word cut short.
    if text.startswith(known) or known.startswith(text) or sorted(text) == sorted(known):
        return max(_LEAST_SIMILARITY, matcher.ratio())
    return matcher.ratio() if matcher.quick_ratio() >= _LEAST_SIMILARITY else 0.0
