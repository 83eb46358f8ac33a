"""Why an echo may not be a warden's, or may be too weak to serve by. Each reason names its physical cause."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...protocol.detection import threshold
from ..arrays import Fields
from ..precoding import is_known_additive
from ..settings import Settings
from .gates import Echoes
from .health import DeviceLevels, Finding, largest_noise
from .returns import TINY
from .tracks import Track

# Additive streams need about this SNR in each entry of an echo. A weaker one is named as the cause of a hold
# that has lasted this long.
_STRONG_ECHO_DB = 25.0
_LASTING_S = 2.0
# Noise alone passes for a second echo in a gate this seldom.
_FALSE_SECOND_ECHO = 1e-9
# Another pattern may hide that echo. So it is remembered: for this long, or for good once it has been seen
# under this many patterns. It has left only if it falls to this share under the pattern that last showed it.
_REMEMBERED_S = 10.0
_PATTERNS_TO_STAY = 3
_GONE_SHARE = 0.25
_NEXT_TO_THE_BACKGROUND = (
    "it is so near the leak or a wall in range that it cannot be told from a change in the chains' gains: "
    "a wider band helps"
)
_CAPTURE = "capture the empty room with `python3 -m isaccd.sdr capture`"


class _Observation(NamedTuple):
    """A second echo as it was last seen: its power beyond the noise's, and how many patterns showed it."""

    pattern_id: int | None
    at_s: float
    excess: float
    patterns: int


class EchoChecks:
    """Follows the looks of one radar."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._weak_for_s, self._last_at_s = 0.0, math.inf
        self._second_echoes: dict[int, _Observation] = {}

    def about_echoes(self, echoes: Echoes, levels: DeviceLevels, plan: Fields, at_s: float) -> list[Finding]:
        found = self._weak_echo(echoes, levels, plan, at_s)
        if echoes.stray_m is not None:
            text = (
                f"an echo from {echoes.stray_m:.0f} m is in no gate, and is reported as one more warden: "
                "give it a [[target]], widen a gate_m, or list it in clutter_m"
            )
            found.append(Finding("stray", text))
        return found

    def about_the_room(self, captured: bool, followed: Sequence[Track | None]) -> list[Finding]:
        """What only additive streams on echoes need: every warden must be seen, moving or not."""
        if not captured:
            text = (
                "under this pattern a warden who stands still cannot be told from the furniture in its gate: "
                f"{_CAPTURE}, and give the daemon the pattern that it prints"
            )
            return [Finding("room", text, blinds=True)]
        if lost := [str(number) for number, track in enumerate(followed, 1) if track is None]:
            return [Finding("track", f"no track is there for the gate of target {', '.join(lost)}", True)]
        return []

    def about_the_gates(self, echoes: Echoes, pattern_id: int | None, at_s: float) -> list[Finding]:
        """With no background, a gate is believed to hold only its warden until it shows a second echo."""
        _, _, rx_antennas, tx_antennas = echoes.matrices.shape
        dimensions = max((rx_antennas - 1) * (tx_antennas - 1), 1)
        for gate, power in enumerate(echoes.second):
            last = self._second_echoes.get(gate)
            same_pattern = last is not None and last.pattern_id == pattern_id
            if power > threshold(_FALSE_SECOND_ECHO, dimensions):
                patterns = (last.patterns if last else 0) + (not same_pattern)
                self._second_echoes[gate] = _Observation(pattern_id, at_s, power - dimensions, patterns)
            elif last is not None:
                has_left = same_pattern and last.excess * _GONE_SHARE > max(power - dimensions, dimensions)
                if has_left or (last.patterns < _PATTERNS_TO_STAY and abs(at_s - last.at_s) > _REMEMBERED_S):
                    del self._second_echoes[gate]
        text = (
            "the gate from {:g} to {:g} m has shown two echoes, and the stronger may be furniture and not "
            f"the warden: narrow the gate and restart the radio, or {_CAPTURE}"
        )
        gates_m = self._settings.gates_m
        return [Finding("gate", text.format(*gates_m[gate]), blinds=True) for gate in self._second_echoes]

    def matter_to(self, plan: Fields) -> bool:
        """Whether the daemon's promise rests on the echoes, as far as this plan shows."""
        is_additive = not self._settings.frame.encrypted or is_known_additive(plan)
        return is_additive and not self._settings.stand_ins

    def _weak_echo(self, echoes: Echoes, levels: DeviceLevels, plan: Fields, at_s: float) -> list[Finding]:
        snrs_db = 10 * np.log10(np.mean(np.abs(echoes.matrices) ** 2, axis=(0, 2, 3)) / echoes.noise + TINY)
        weakest = int(snrs_db.argmin())
        # Time in service takes as much off as time in a hold adds, so that a lone covert plan hides nothing.
        step_s, self._last_at_s = max(at_s - self._last_at_s, 0.0), at_s
        if plan.get("covert") is True or snrs_db[weakest] >= _STRONG_ECHO_DB or levels.delay is None:
            self._weak_for_s = max(self._weak_for_s - step_s, 0.0)
            return []
        self._weak_for_s = min(self._weak_for_s + step_s, _LASTING_S)
        if self._weak_for_s < _LASTING_S or not self.matter_to(plan):
            return []
        level = f"{snrs_db[weakest]:.0f} dB over" if snrs_db[weakest] > 0 else "lost in"
        cause = (
            _NEXT_TO_THE_BACKGROUND if 2 * echoes.adrift > echoes.noise[weakest] else largest_noise(levels)
        )
        text = (
            f"the echo in gate {weakest + 1} is {level} its noise, and additive streams need about "
            f"{_STRONG_ECHO_DB:g} dB; {cause}"
        )
        return [Finding("weak", text)]
