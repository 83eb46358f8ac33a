"""What a recording's radar reports add up to."""

import math
from array import array
from collections import defaultdict

from ...protocol.detection import probabilities
from .records import Record


class RadarHistory:
    """Is shown the reports in order.

    detections: the times and ranges of them all, interleaved. tracks: the same for each identity.
    offsets_db: for each detection of a planned target, its SINR less the gain and the plan's figure.
    shown: the last report up to the Unix time `shown_until`, whose map is drawn.
    """

    def __init__(self) -> None:
        self.reports = 0
        self.detections: array[float] = array("d")
        self.tracks: dict[int, array[float]] = defaultdict(lambda: array("d"))
        self.offsets_db: array[float] = array("d")
        self.shown: Record | None = None
        self._last: Record | None = None

    def add(self, report: Record, now: float, shown_until: float) -> list[tuple[float, str]]:
        """`now` is on the steady time axis. Returns the findings that the last report lacked, as events."""
        before = self._last or {"findings": {}, "tracks": []}
        self._last = report
        self.reports += 1
        self.shown = report if report["time"] <= shown_until else self.shown
        for each in report["detections"]:
            self.detections.extend((now, each["range_m"]))
            if each.get("planned_sinr_db") is not None:
                self.offsets_db.append(each["sinr_db"] - each["gain_db"] - each["planned_sinr_db"])
        for track in report["tracks"]:
            self.tracks[track["id"]].extend((now, track["range_m"]))
        # A radio that starts again counts its tracks from 1, so a curve ends with its track.
        for lost in {track["id"] for track in before["tracks"]} - {track["id"] for track in report["tracks"]}:
            self.tracks[lost].extend((now, math.nan))
        new = report["findings"].keys() - before["findings"].keys()
        return [(report["time"], f"radar: {report['findings'][kind]}") for kind in sorted(new)]

    def probabilities(self, plan: Record) -> list[float]:
        """Of detecting each target under a covert plan, once a report has stated the processing gain."""
        return probabilities(plan["certificate"]["sensing_sinr_db"], self._last) if self._last else []
