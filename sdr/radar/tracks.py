"""Tracks in range and speed, and the gates that follow them.

Each track is a Kalman filter with a constant speed. Its score sums the evidence of its detections and loses
some with time, which is Wald's sequential test: false alarms never confirm a track, nor keep one alive.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import Real
from .detector import Detection
from .gates import Span

# The spectral density of a person's acceleration, in m²/s³: the speed changes by 1 m/s in about a second.
_AGILITY = 1.0
# A range is known no better than this share of a cell, since a body and its reflections are no point.
_RANGE_ERROR_CELLS = 0.2
_SPEED_ERROR_M_S = 0.2
# Each other speed adds to that error, by its height in the track's spectrum to this power.
_CONTRAST = 6
# A detection belongs to a track within this many standard deviations.
_ASSOCIATION = 3.5
# One detection gives at most this evidence, so a track is confirmed by its third at the earliest.
_MOST_EVIDENCE = 10.0
_CONFIRMING_SCORE = 20.0
_HIGHEST_SCORE = 40.0
# A track with the highest score lives on for two seconds without a detection.
_SCORE_LOST_PER_S = 20.0
# The weight of one detection in a track's strength and spectrum, and the speeds that the spectrum has.
_NEWEST_WEIGHT = 0.25
_SPEEDS = 201
# A track must be this much stronger than another to take its gate over.
_TAKEOVER_DB = 3.0
# Walls repeat a person's echo at other ranges. What is this much under the strongest is taken for that.
_REFLECTION_DB = 20.0


@dataclass
class Track:
    """state: range and speed, with their `covariance`. number: its identity, or 0 until it is confirmed.

    sinr_db, spectrum: running means over its detections.
    """

    state: Real
    covariance: Real
    began_s: float
    sinr_db: float
    spectrum: Real
    score: float = 0.0
    number: int = 0

    @property
    def range_m(self) -> float:
        return float(self.state[0])

    @property
    def speed_m_s(self) -> float:
        return float(self.state[1])

    def predict(self, step_s: float) -> None:
        motion = np.array([[1, step_s], [0, 1]])
        jolts = _AGILITY * np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]])
        self.state = motion @ self.state
        self.covariance = motion @ self.covariance @ motion.T + jolts

    def distance(self, range_m: float, error_m: float) -> float:
        """From a measured range, in standard deviations."""
        return abs(range_m - self.range_m) / math.sqrt(self.covariance[0, 0] + error_m**2)

    def correct(self, axis: int, value: float, error: float) -> None:
        """By a measured range (axis 0) or speed (axis 1)."""
        gain = self.covariance[axis] / (self.covariance[axis, axis] + error**2)
        self.state = self.state + gain * (value - self.state[axis])
        self.covariance = self.covariance - np.outer(gain, self.covariance[axis])


class Tracker:
    """followed: for each target whose gate follows a track, that track, or None while it has none."""

    def __init__(self, range_cell_m: float, top_speed_m_s: float, followers: int) -> None:
        self.followed: list[Track | None] = [None] * followers
        self._cell_m = range_cell_m
        self._speeds_m_s = np.linspace(-top_speed_m_s, top_speed_m_s, _SPEEDS)
        self._tracks: list[Track] = []
        self._numbers = itertools.count(1)
        self._at_s: float | None = None

    @property
    def confirmed(self) -> list[Track]:
        return [track for track in self._tracks if track.number]

    def update(self, detections: Sequence[Detection], at_s: float, fresh: float) -> list[int | None]:
        """Returns the number of each detection's track. fresh: the share of the dwell that is new."""
        step_s = 0.0 if self._at_s is None else max(at_s - self._at_s, 0.0)
        self._at_s = at_s
        for track in self._tracks:
            track.predict(step_s)
            track.score = max(track.score - _SCORE_LOST_PER_S * step_s, 0.0)
        free = list(self._tracks)
        owners: list[Track | None] = []
        for rank, detection in enumerate(detections):
            expected = detection.target is not None or rank < len(self.followed)
            if not expected and detection.sinr_db < detections[0].sinr_db - _REFLECTION_DB:
                owners.append(None)
                continue
            track = self._take_nearest(free, detection) or self._begin(detection, at_s)
            self._correct(track, detection, fresh)
            owners.append(track)
        self._tracks = [track for track in self._tracks if track.score > 0]
        self._assign()
        return [track.number if track is not None and track.number else None for track in owners]

    def gates_m(self, whole: Span) -> list[Span]:
        """The span cut into a gate for each followed track. With none it is one gate.

        A target's reflections come after it, so each gate reaches to one cell before the next track.
        """
        ranges_m = [track.range_m for track in self.followed if track is not None] or [0.0]
        order = np.argsort(ranges_m)
        cuts = [max((near + far) / 2, far - self._cell_m) for near, far in pairwise(sorted(ranges_m))]
        spans = list(pairwise([whole[0], *cuts, whole[1]]))
        return [spans[place] for place in np.argsort(order)]

    def _range_error_m(self, detection: Detection) -> float:
        """With Cramér and Rao's bound for a flat spectrum, a variance of 3/(2π²·SINR) cells²."""
        from_noise = 3 / (2 * math.pi**2 * 10 ** (max(detection.sinr_db, 0.0) / 10))
        return self._cell_m * math.sqrt(_RANGE_ERROR_CELLS**2 + from_noise)

    def _take_nearest(self, free: list[Track], detection: Detection) -> Track | None:
        """The strongest detections choose first, and a confirmed track goes before any other."""
        error_m = self._range_error_m(detection)
        distances = [track.distance(detection.range_m, error_m) for track in free]
        near = [index for index, distance in enumerate(distances) if distance < _ASSOCIATION]
        if not near:
            return None
        return free.pop(min(near, key=lambda index: (not free[index].number, distances[index])))

    def _begin(self, detection: Detection, at_s: float) -> Track:
        covariance = np.diag([self._cell_m**2, self._speeds_m_s[-1] ** 2])
        track = Track(
            np.array([detection.range_m, 0.0]), covariance, at_s, detection.sinr_db, np.zeros(_SPEEDS)
        )
        self._tracks.append(track)
        return track

    def _correct(self, track: Track, detection: Detection, fresh: float) -> None:
        track.correct(0, detection.range_m, self._range_error_m(detection))
        # Frames come too seldom for a walker's Doppler shift, so one dwell may show an alias of the speed.
        # Their times vary, and so do the aliases' heights: over a few dwells the true speed stands out.
        map_speeds_m_s = np.linspace(self._speeds_m_s[0], self._speeds_m_s[-1], len(detection.spectrum))
        spectrum = np.interp(self._speeds_m_s, map_speeds_m_s, detection.spectrum)
        track.spectrum += _NEWEST_WEIGHT * (spectrum - track.spectrum)
        speed_m_s = float(self._speeds_m_s[track.spectrum.argmax()])
        rivals = (track.spectrum / track.spectrum.max()) ** _CONTRAST
        ambiguity = float(np.average((self._speeds_m_s - speed_m_s) ** 2, weights=rivals))
        track.correct(1, speed_m_s, math.sqrt(_SPEED_ERROR_M_S**2 + ambiguity))
        track.sinr_db += _NEWEST_WEIGHT * (detection.sinr_db - track.sinr_db)
        evidence = min(fresh * max(detection.evidence, 0.0), _MOST_EVIDENCE)
        track.score = min(track.score + evidence, _HIGHEST_SCORE)
        if not track.number and track.score >= _CONFIRMING_SCORE:
            track.number = next(self._numbers)

    def _assign(self) -> None:
        """The strongest tracks get the gates, and each keeps its place among the targets."""
        taken = {track.number for track in self.followed if track is not None}
        ranked = sorted(self.confirmed, key=lambda t: -t.sinr_db - _TAKEOVER_DB * (t.number in taken))
        chosen = {track.number: track for track in ranked[: len(self.followed)]}
        kept = [track and chosen.pop(track.number, None) for track in self.followed]
        newcomers = iter(chosen.values())
        self.followed = [track or next(newcomers, None) for track in kept]
