"""The report: one HTML page that loads nothing else and runs no script."""

import base64
import io
import math
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from ...drivers.radio.fields import PROMISED_BOUNDS
from ...model import Band
from ...wording import counted, quantity
from ..printable import printable
from .figures import across_subbands, beam_patterns, over_time, phase_maps, radar_pictures
from .reader import Recording, stamp
from .timeline import Timeline

_MAX_TABLE_ROWS = 300
_MAX_WARNINGS = 10
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>isaccd report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222 }
body { max-width: 1100px; margin: 1.5em auto; padding: 0 1em }
img { width: 100% }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .2em 1.4em .2em 0; border-bottom: 1px solid #e3e3e3 }
td:first-child { white-space: nowrap }
td:last-child { overflow-wrap: anywhere }
pre { background: #f5f5f5; padding: 1em; overflow-x: auto }
</style></head><body>
"""


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(printable(str(text)))}</{name}>"


def _table(headings: Sequence[str], rows: Sequence[Iterable[object]]) -> str:
    lines = ["".join(_tag("th", heading) for heading in headings)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows[:_MAX_TABLE_ROWS]]
    more = len(rows) - _MAX_TABLE_ROWS
    note = _tag("p", f"{more} more; narrow the time with --since and --until.") if more > 0 else ""
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>{note}"


def _image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    return (
        f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
    )


def _holds(timeline: Timeline) -> list[str]:
    counts = Counter(span.cause for span in timeline.holds)
    seconds = dict[str, float]()
    for span in timeline.holds:
        seconds[span.cause] = seconds.get(span.cause, 0.0) + span.duration_s
    totals = [(cause, count, f"{seconds[cause]:.3f}") for cause, count in counts.most_common()]
    events = timeline.events + [
        (span.time, f"held for {quantity(span.duration_s, 's')}, {span.reason}")
        for span in timeline.holds
        if not span.routine
    ]
    events += [(gap.time, f"nothing is recorded from here on: {gap.reason}") for gap in timeline.gaps]
    return [
        _tag("h2", "Holds and events"),
        _table(("cause", "holds", "seconds"), totals),
        "<br>",
        _table(("time", "what happened"), [(stamp(time), text) for time, text in sorted(events)]),
    ]


def _stronger_wardens(timeline: Timeline) -> list[str]:
    least, samples = timeline.listeners.least()
    if len(least) < len(PROMISED_BOUNDS) or timeline.setting is None:
        return []
    embedded = timeline.setting.service.embedded
    sentences = [
        f"The streams were {timeline.setting.service.scheme}, with a dep_pooled of at least "
        f"{least['dep_pooled']:.6f} for all wardens sharing their samples, and a dep_any_receiver of "
        f"at least {least['dep_any_receiver']:.6f} for a receiver with any antennas, anywhere."
    ]
    if embedded:
        sentences += [f"{counted(timeline.short_plans, 'plan')} could not certify min_rate for every user."]
    elif samples < timeline.covert_plans:
        sentences += [f"Where such a bound was not promised, it is that of {samples} evenly spread plans."]
    if overall := timeline.listeners.exposure.dep(timeline.end):
        bounds = ", ".join(f"{dep:.4f}" for dep in overall)
        sentences += [
            f"Over all recorded plans since each appeared, the wardens' dep_cumulative is {bounds}."
        ]
    return [_tag("p", " ".join(sentences))]


def _radar(timeline: Timeline) -> list[str]:
    radar = timeline.radar
    if (report := radar.shown) is None:
        return []
    sentences = [
        f"{counted(radar.reports, 'report')} had {counted(len(radar.detections) // 2, 'detection')} and "
        f"{counted(len(radar.tracks), 'track')}, at a false-alarm rate of {report['false_alarm']:g} a cell."
    ]
    if radar.offsets_db:
        sentences += [
            "Less the processing gain, a target's measured SINR was a median of "
            f"{statistics.median(radar.offsets_db):+.1f} dB from the plan's figure."
        ]
    sentences += [
        f"The map is of the {counted(report['frames'], 'frame')} up to {stamp(report['time'])}, with a gain "
        f"of {report['gain_db']:.1f} dB and a range cell of {quantity(report['range_cell_m'], 'm')}. "
        "Detections are ringed."
    ]
    picture = _image(radar_pictures(timeline, report), "Ranges over time, and a range-Doppler map")
    return [_tag("h2", "Radar"), _tag("p", " ".join(sentences)), picture]


def _pattern(timeline: Timeline) -> list[str]:
    item = timeline.shown
    if item is None or item.setting is None or item.estimate is None:
        return [_tag("p", "No covert plan up to that time is kept whole, so no pattern and beams are drawn.")]
    plan = item.setting.plan(item.record, item.estimate)
    geometry = item.setting.stack.geometry
    if isinstance(plan.estimate, Band):
        beams = _image(across_subbands(plan, item.setting.config.bandwidth_hz), "The plan by subband")
    else:
        beams = _image(beam_patterns(plan, geometry), "Beam patterns with the users and wardens")
    return [
        _tag("h2", f"Plan {item.record['seq']} at {stamp(item.record['time'])}"),
        beams,
        _image(phase_maps(plan, geometry), "The phase of each atom on each layer"),
    ]


def render(recording: Recording, at: float = math.inf) -> str:
    """The page. It draws the last covert plan and radar map up to the Unix time `at`."""
    timeline = Timeline(recording, at)
    parts = [
        _tag("h1", "isaccd report"),
        _tag(
            "p",
            f"{recording.path.absolute().name}: {stamp(timeline.first_time)} to "
            f"{stamp(timeline.end + timeline.offset_s)}. "
            f"{timeline.covert_plans} covert plans; covert streams were allowed "
            f"{timeline.covert_share:.1%} of the recorded time. "
            "All figures are the certificate's worst cases, but for those marked as measured.",
        ),
        *_stronger_wardens(timeline),
        *(_tag("p", f"Warning: {problem}") for problem in recording.warnings[:_MAX_WARNINGS]),
        _image(over_time(timeline), "DEP margins, rates, sensing SINR and latency over time, with the holds"),
        *_radar(timeline),
        *_pattern(timeline),
        *_holds(timeline),
    ]
    if timeline.setting is not None:
        config = timeline.setting.config
        parts += [
            _tag("h2", "Config at the end"),
            _tag("p", f"Calibration: {config.calibration.summary() if config.calibration else 'none'}"),
            f"<pre>{escape(config.as_toml())}</pre>",
        ]
    return _HEAD + "\n".join(parts) + "\n</body></html>\n"
