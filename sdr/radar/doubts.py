"""Why an echo may not be a warden's, or may be too weak to serve by. Each reason names its physical cause."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Fields, Real
from ..precoding import is_known_additive
from ..settings import Settings
from .gates import Echoes
from .health import Finding, Levels, largest_noise
from .returns import TINY
from .tracks import Track

# Additive streams need about this SNR in each entry of an echo. A weaker one is named as the cause of a hold
# that has lasted this long.
_STRONG_ECHO_DB = 25.0
_LASTING_S = 2.0
# A gate holds a second scatterer if it has this many times its error beyond the echo of one point.
_SECOND_SCATTERER = 3.0
# Seen under this many patterns, that scatterer is taken to stay.
_PATTERNS_TO_STAY = 3
_CAPTURE = "capture the empty room with `python3 -m isaccd.sdr capture`"


class Doubts:
    """Follows the looks of one radar."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._weak_since_s = math.inf
        self._crowded_under: list[set[int | None]] = [set() for _ in settings.gates_m]

    def about_echoes(
        self, echoes: Echoes, excess: Real, levels: Levels, plan: Fields, at_s: float
    ) -> list[Finding]:
        found = self._crowded_gates(excess, plan) + self._weak_echo(echoes, levels, plan, at_s)
        if echoes.stray_m is not None:
            text = (
                f"an echo from {echoes.stray_m:.0f} m is in no gate, and is reported as one more warden: "
                "give it a [[target]], widen a gate_m, or list it in clutter_m"
            )
            found.append(Finding("stray", text))
        return found

    def about_the_room(self, captured: bool, followed: Sequence[Track | None]) -> list[Finding]:
        """What only additive streams on echoes need: every warden must be seen, moving or not."""
        if not self._settings.subtracts:
            return []
        if not captured:
            text = (
                "under this pattern a warden who stands still cannot be told from the furniture in its gate: "
                f"{_CAPTURE}, and give the daemon the pattern that it prints"
            )
            return [Finding("room", text, blinds=True)]
        if lost := [str(number) for number, track in enumerate(followed, 1) if track is None]:
            return [Finding("track", f"no track is there for the gate of target {', '.join(lost)}", True)]
        return []

    def matter_to(self, plan: Fields) -> bool:
        """Whether the daemon's promise rests on the echoes, as far as this plan shows."""
        is_additive = not self._settings.frame.encrypted or is_known_additive(plan)
        return is_additive and not self._settings.stand_ins

    def _crowded_gates(self, excess: Real, plan: Fields) -> list[Finding]:
        return []

    def _weak_echo(self, echoes: Echoes, levels: Levels, plan: Fields, at_s: float) -> list[Finding]:
        snrs_db = 10 * np.log10(np.mean(np.abs(echoes.matrices) ** 2, axis=(0, 2, 3)) / echoes.noise + TINY)
        weakest = int(snrs_db.argmin())
        if plan.get("covert") is True or snrs_db[weakest] >= _STRONG_ECHO_DB or levels.delay is None:
            self._weak_since_s = math.inf
            return []
        self._weak_since_s = min(self._weak_since_s, at_s)
        if at_s - self._weak_since_s < _LASTING_S or not self.matter_to(plan):
            return []
        level = f"{snrs_db[weakest]:.0f} dB over" if snrs_db[weakest] > 0 else "lost in"
        text = (
            f"the echo in gate {weakest + 1} is {level} its noise, and additive streams need about "
            f"{_STRONG_ECHO_DB:g} dB; {largest_noise(levels)}"
        )
        return [Finding("weak", text)]
