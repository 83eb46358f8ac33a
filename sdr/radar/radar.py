"""The radar's steps in their order: from each frame's samples to echoes, detections and tracks.

It has no socket and no clock. docs/radar.md describes the method and the report.
"""

import logging
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...protocol.detection import MAP_STEP_DB, RADAR_VERSION
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from ..arrays import Complex, Fields
from ..settings import Settings
from .background import Background, has_jumped
from .capture import Capture, read_capture
from .detector import Detection, Scan, scan
from .doubts import EchoChecks
from .exchange import Exchange
from .gates import Echoes, GateFilter, Span, whole_span_m
from .health import DeviceLevels, Finding, findings_of, levels_of
from .range_doppler import Dwell
from .returns import Return
from .tracks import Track, Tracker

log = logging.getLogger(__name__)

# A background is told from one mover in three frames, and a fourth makes the speed less ambiguous.
_FRAMES_TO_LEARN = 4
_CHECK_INTERVAL_S = 1.0
# A certificate gives an SINR under this where the echo's error could make it zero.
_NO_SINR_DB = -200.0


class RadarMeasurement(NamedTuple):
    """One measurement. echoes: for the daemon. findings: for the log. report: the message to publish."""

    echoes: Echoes
    findings: list[Finding]
    report: Fields | None


class Radar:
    """Let it `hear` every frame, and `look` whenever a measurement is due."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._frame = frame = settings.frame
        self._keys = keys = settings.radar
        self._capture = _load_capture(settings)
        self._filter = GateFilter(frame, settings.clutter_m)
        followers = 0 if settings.gates_m else len(settings.target)
        self._tracker = Tracker(frame.range_cell_m, keys.top_speed_m_s, followers)
        self._gates_m = self._present_gates()
        self._doubts = EchoChecks(settings)
        self._returns: deque[Return] = deque(maxlen=keys.dwell_frames)
        self._planned_db: deque[Sequence[float]] = deque(maxlen=keys.dwell_frames)
        self._unseen_frames = 0
        self._newest: Exchange | None = None
        # Detection is most of the radar's work, so it is left out where nothing would come of it.
        self._detects = settings.subtracts or bool(keys.detections)
        self._pattern_id: int | None = None
        self._background: Background | None = None
        self._levels: DeviceLevels | None = None
        self._checked_s = -math.inf

    def hear(self, sent: Complex, heard: Complex, at_s: float, plan: Fields) -> None:
        """Take a frame that was sent under this plan, at this time of the device's clock.

        sent: (Nt, samples). heard: (Nr, loop_delay_samples + samples). Both have a full scale of 1.
        """
        pattern_id = plan.get("pattern_id")
        if pattern_id != self._pattern_id or (self._newest is not None and at_s < self._newest.at_s):
            self.forget()
            self._pattern_id = pattern_id
        if pattern_id is None:
            return
        exchange, capture = Exchange(self._settings, sent, heard, at_s), self._capture
        if self._detects and has_jumped([*self._returns, exchange.whole]):
            self.forget()
        if self._newest is None and capture and np.array_equal(capture.states, plan.get("states", ())):
            self._background = Background(capture.channel, capture.certainty)
        self._newest = exchange
        if self._detects:
            self._returns.append(exchange.whole)
            self._planned_db.append((plan.get("certificate") or {}).get("sensing_sinr_db", ()))
            self._unseen_frames += 1

    def forget(self) -> None:
        """After a new pattern or a fault of the device, no earlier frame is like the next."""
        self._returns.clear()
        self._planned_db.clear()
        self._newest = self._background = None

    @property
    def ready(self) -> bool:
        """Whether it has heard enough under this pattern for a `look`."""
        if self._settings.subtracts and not self._has_capture:
            return len(self._returns) >= min(_FRAMES_TO_LEARN, self._keys.dwell_frames)
        return self._newest is not None

    def look(self, plan: Fields) -> RadarMeasurement:
        """Measure in the newest frame, and detect in the dwell that ends with it."""
        newest, report = self._newest, None
        assert newest is not None
        rests = self._less_the_background()
        if self._detects:
            dwell, found, owners = self._detect(rests, plan)
            report = self._report(dwell, found, owners)
            rests = self._learn(rests, dwell, found.detections)
        echoes = self._echoes(newest, rests)

        if self._levels is None or abs(newest.at_s - self._checked_s) >= _CHECK_INTERVAL_S:
            self._levels, self._checked_s = levels_of(newest), newest.at_s
        findings = findings_of(self._levels, self._settings)
        findings += self._doubts.about_echoes(echoes, self._levels, plan, newest.at_s)
        if self._settings.subtracts:
            of_the_room = self._doubts.about_the_room(self._has_capture, self._tracker.followed)
        else:
            of_the_room = self._doubts.about_the_gates(echoes, self._pattern_id, newest.at_s)
        doubt = next((finding.text for finding in findings + of_the_room if finding.blinds), "")
        if self._doubts.matter_to(plan):
            findings += of_the_room
        return RadarMeasurement(
            echoes._replace(doubt=doubt), findings, report and report | _of_the_device(self._levels, findings)
        )

    @property
    def _has_capture(self) -> bool:
        return self._background is not None and self._background.certainty > 0

    def _present_gates(self) -> list[Span]:
        return self._settings.gates_m or self._tracker.gates_m(whole_span_m(self._frame))

    def _less_the_background(self) -> list[Return]:
        if not self._settings.subtracts:
            return list(self._returns)
        if self._background is None:
            mean = np.mean([each.channel for each in self._returns], axis=0)
            self._background = Background(mean, chain_drift=self._settings.radio.chain_drift)
        return self._background.subtracted(self._returns, self._filter.covariance)

    def _beams(self, plan: Fields) -> list[tuple[Span, Complex]]:
        """Each gate with the plan's u for it. A plan for other targets, or with no beams, gives none."""
        u = plan.get("u")
        if not isinstance(u, np.ndarray) or u.ndim != 3 or not np.isfinite(u).all():
            return []
        rows, targets, antennas = u.shape
        fits = (rows, antennas) == (self._frame.rows, self._settings.radio.rx_antennas)
        if not fits or targets < len(self._gates_m):
            return []
        return [(gate_m, u[:, target]) for target, gate_m in enumerate(self._gates_m)]

    def _detect(self, rests: Sequence[Return], plan: Fields) -> tuple[Dwell, Scan, list[int | None]]:
        """With the number of each detection's track. The gates then follow the tracks."""
        certainty = math.inf if self._background is None else self._background.certainty
        wavelength_m = SPEED_OF_LIGHT_M_S / self._settings.radio.carrier_hz
        dwell = Dwell(self._frame, rests, certainty, wavelength_m, self._keys.top_speed_m_s)
        found = scan(dwell, self._keys.false_alarm, self._beams(plan), self._settings.clutter_m)
        fresh = min(self._unseen_frames / len(rests), 1.0)
        self._unseen_frames = 0
        owners = self._tracker.update(found.detections, rests[-1].at_s, fresh)
        self._gates_m = self._present_gates()
        return dwell, found, owners

    def _learn(self, rests: list[Return], dwell: Dwell, detections: Sequence[Detection]) -> list[Return]:
        """Without a capture, what has stood still in these frames is background, and is taken out of them."""
        if self._background is None or self._has_capture:
            return rests
        strongest_m_s = [each.speed_m_s for each in detections if each.evidence > 0][
            : len(self._settings.target)
        ]
        still = self._background.learn(rests, dwell.turns(np.array(strongest_m_s)))
        return [each._replace(channel=each.channel - still) for each in rests]

    def _echoes(self, newest: Exchange, rests: Sequence[Return]) -> Echoes:
        if (background := self._background) is None:
            # Gates alone need strong echoes in any case, and the pilots' noise is the same in every entry.
            return self._filter.separate(*newest.by_pilots(), self._gates_m)
        variance = rests[-1].worst_variance + (1 / background.certainty if background.certainty else 0)
        return self._filter.separate(rests[-1].channel, variance, self._gates_m, background)

    def _report(self, dwell: Dwell, found: Scan, owners: Sequence[int | None]) -> Fields:
        detections = [
            {
                "range_m": each.range_m,
                "speed_m_s": each.speed_m_s,
                "sinr_db": each.sinr_db,
                "gain_db": each.gain_db,
                "target": None if each.target is None else each.target + 1,
                "planned_sinr_db": self._planned_sinr_db(each.target),
                "track": track,
            }
            for each, track in zip(found.detections, owners, strict=True)
        ]
        tracks = [
            {
                "id": track.number,
                "range_m": track.range_m,
                "speed_m_s": track.speed_m_s,
                "age_s": self._returns[-1].at_s - track.began_s,
                "target": self._target_of(track),
            }
            for track in self._tracker.confirmed
        ]
        levels_db = 10 * np.log10(np.maximum(found.levels, 1))
        learnt = "motion" if self._settings.subtracts else "gated"
        return {
            "v": RADAR_VERSION,
            "type": "radar",
            "pattern_id": self._pattern_id,
            "background": "capture" if self._has_capture else learnt,
            "frames": len(self._returns),
            "false_alarm": self._keys.false_alarm,
            "noise_dbm": 30 + 10 * math.log10(np.mean([each.noise_w for each in self._returns])),
            "beam_dimensions": self._frame.tx_antennas,
            "gain_db": 10 * math.log10(dwell.gain()),
            "range_cell_m": self._frame.range_cell_m,
            "gates_m": [[float(near), float(far)] for near, far in self._gates_m],
            "detections": detections,
            "tracks": tracks,
            "map": np.minimum(levels_db / MAP_STEP_DB, np.iinfo(np.uint8).max).round().astype(np.uint8),
            "map_ranges_m": (dwell.delays[[0, -1]] * self._frame.metres_per_sample).tolist(),
            "map_speeds_m_s": dwell.speeds_m_s[[0, -1]].tolist(),
        }

    def _planned_sinr_db(self, target: int | None) -> float | None:
        """The mean of what the plans of the dwell's frames promised, if each promised something."""
        if target is None or not all(
            len(each) > target and each[target] > _NO_SINR_DB for each in self._planned_db
        ):
            return None
        return float(10 * np.log10(np.mean([10 ** (each[target] / 10) for each in self._planned_db])))

    def _target_of(self, track: Track) -> int | None:
        """The number of the gate that a track is in."""
        inside = (near <= track.range_m < far for near, far in self._gates_m)
        return next((number for number, holds in enumerate(inside, 1) if holds), None)


def _of_the_device(levels: DeviceLevels, findings: Sequence[Finding]) -> Fields:
    return {
        "noise_floor_dbm": levels.floor_dbm,
        "findings": {finding.kind: finding.text for finding in findings},
    }


def _load_capture(settings: Settings) -> Capture | None:
    """It may not have been made yet, since it takes a pattern that the radio has helped to find."""
    path = settings.radar.empty_room
    if path is None:
        return None
    if not path.exists():
        log.warning("%s does not exist, so only what moves is seen until the empty room is captured", path)
        return None
    return read_capture(path, settings)
