"""The report's pictures."""

from datetime import UTC
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from ...model import Complex, Geometry, Plan, Real
from ...protocol.detection import MAP_STEP_DB
from .records import Record
from .timeline import Timeline

_PANELS = (
    ("dep_margin", "DEP margin", "warden"),
    ("rate", "rate (bit/s/Hz)", "user"),
    ("sensing_sinr_db", "sensing SINR (dB)", "target"),
    ("detection_probability", "probability of detection", "target"),
    ("time_ms", "time (ms)", ""),
)
_TIMES = ("estimate to plan", "solve")
_BUCKETS = 1500
_DAY_S = 86400
_RANGE_DB = 50
_LEAST_SINR_DB = -60
_MOST_DOTS = 20_000
_NAMED_TRACKS = 5
_CELLS_BEYOND = 3
_HALO = [withStroke(linewidth=2.5, foreground="white")]


def _thinned(points: Real) -> Real:
    """The lowest and highest point of each stretch and its first gap, so that no dip is lost."""
    if len(points) <= 3 * _BUCKETS:
        return points
    kept = []
    for part in np.array_split(points, _BUCKETS):
        gaps = np.isnan(part[:, 1])
        low = np.where(gaps, np.inf, part[:, 1]).argmin()
        high = np.where(gaps, -np.inf, part[:, 1]).argmax()
        kept.append(part[sorted({int(low), int(high), int(gaps.argmax()) if gaps.any() else int(low)})])
    return np.concatenate(kept)


def _days(timeline: Timeline, at: Any) -> Any:
    """matplotlib's dates for steady times, by the wall clock as it was set at the end of the recording."""
    return (at + timeline.offset_s) / _DAY_S


def over_time(timeline: Timeline) -> Figure:
    """Margins, rates, sensing SINR and latency, with the holds and gaps marked."""
    shown = [panel for panel in _PANELS if timeline.radar.reports or panel[0] != "detection_probability"]
    figure = Figure(figsize=(11, 1.875 * len(shown)), layout="constrained")
    panels: Any = figure.subplots(len(shown), sharex=True)
    for axes, (quantity, label, noun) in zip(panels, shown, strict=True):
        for (name, index), values in timeline.series.items():
            if name == quantity:
                times, curve = _thinned(np.frombuffer(values).reshape(-1, 2)).T
                party = f"{noun} {index + 1}" if noun else _TIMES[index]
                # A max-min design makes these curves coincide, so the earlier ones are drawn wider.
                width = max(3.0 - index, 0.9) if quantity in ("rate", "sensing_sinr_db") else 0.9
                style = {"color": f"C{index}", "linewidth": width, "marker": "." * (len(curve) < 100)}
                axes.plot(_days(timeline, times), curve, label=party, **style)
            elif name == f"measured_{quantity}":
                times, curve = _thinned(np.frombuffer(values).reshape(-1, 2)).T
                style = {"color": f"C{index}", "linestyle": "none", "marker": ".", "markersize": 2.5}
                axes.plot(_days(timeline, times), curve, label=f"{noun} {index + 1}, as measured", **style)
        _mark_holds(axes, timeline, labelled=quantity == "dep_margin")
        axes.set_ylabel(label)
        axes.grid(alpha=0.25)
        if quantity != "sensing_sinr_db":
            axes.set_ylim(min(axes.dataLim.y0 * 1.1, 0), axes.get_ylim()[1] * 1.1)
        elif axes.dataLim.y0 < _LEAST_SINR_DB < axes.dataLim.y1:  # an SINR of zero is given as −300 dB
            axes.set_ylim(_LEAST_SINR_DB, axes.dataLim.y1 + 5)
        if labels := axes.get_legend_handles_labels()[1]:
            columns = 1 + len(labels) // 8
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, ncols=columns)
    _date(panels[-1], timeline)
    return figure


def _date(axes: Any, timeline: Timeline) -> None:
    locator = dates.AutoDateLocator(tz=UTC)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=UTC))
    ends = np.array([timeline.start, max(timeline.end, timeline.start + 1)])
    axes.set(xlim=_days(timeline, ends), xlabel="UTC")


def radar_pictures(timeline: Timeline, report: Record) -> Figure:
    """Ranges over time, and one report's range-Doppler map. Both end a little beyond the farthest track."""
    radar = timeline.radar
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    history, picture = figure.subplots(1, 2, width_ratios=(3, 2), sharey=True)
    points = np.frombuffer(radar.detections).reshape(-1, 2)
    times, ranges_m = points[:: 1 + len(points) // _MOST_DOTS].T
    history.plot(_days(timeline, times), ranges_m, ".", color="0.6", markersize=2.5, label="detection")
    farthest_m = -np.inf
    for place, (number, values) in enumerate(sorted(radar.tracks.items(), key=lambda each: -len(each[1]))):
        times, ranges_m = _thinned(np.frombuffer(values).reshape(-1, 2)).T
        history.plot(
            _days(timeline, times), ranges_m, label=f"track {number}" if place < _NAMED_TRACKS else None
        )
        farthest_m = max(farthest_m, np.nanmax(ranges_m))
    history.set(ylabel="range (m)")
    history.grid(alpha=0.25)
    history.legend(loc="upper left", fontsize=9, ncols=3)
    _date(history, timeline)

    levels_db = MAP_STEP_DB * report["map"]
    (nearest_m, last_m), (slowest, fastest) = report["map_ranges_m"], report["map_speeds_m_s"]
    ranges, speeds = (
        np.linspace(nearest_m, last_m, len(levels_db)),
        np.linspace(slowest, fastest, levels_db.shape[1]),
    )
    mesh = picture.pcolormesh(speeds, ranges, levels_db, vmin=0, vmax=max(levels_db.max(), 10))
    for each in report["detections"]:
        picture.plot(
            each["speed_m_s"], each["range_m"], "o", color="red", markerfacecolor="none", markersize=9
        )
    top_m = (
        min(ranges[-1], farthest_m + _CELLS_BEYOND * report["range_cell_m"]) if radar.tracks else ranges[-1]
    )
    picture.set(xlabel="speed away from the radar (m/s)", ylim=(ranges[0], max(top_m, ranges[0] + 1)))
    figure.colorbar(mesh, ax=picture, label="over the noise (dB)")
    return figure


def _mark_holds(axes: Any, timeline: Timeline, labelled: bool) -> None:
    for routine, colour, label in ((True, "0.55", "handover"), (False, "tab:red", "other hold")):
        spans = [
            (_days(timeline, span.start), span.duration_s / _DAY_S)
            for span in timeline.holds
            if span.routine == routine
        ]
        if spans:
            # The edge keeps a hold of a few milliseconds visible; thousands of handovers must stay faint.
            height = 0.04 if routine and len(spans) > 200 else 1
            style = {"color": colour, "alpha": 0.25, "linewidth": 0.6, "label": label if labelled else None}
            axes.broken_barh(spans, (0, height), transform=axes.get_xaxis_transform(), **style)
    if spans := [(_days(timeline, gap.start), gap.duration_s / _DAY_S) for gap in timeline.gaps]:
        style = {"facecolor": "none", "edgecolor": "0.5", "hatch": "//", "linewidth": 0.6}
        label = "not recorded" if labelled else None
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), label=label, **style)


def across_subbands(plan: Plan, bandwidth_hz: float) -> Figure:
    """Gains, radii and power in each subband. Measured channels have no directions to draw."""
    band = plan.band
    w = plan.beams.w
    offsets_mhz = ((np.arange(band.rows) + 0.5) / band.rows - 0.5) * bandwidth_hz / 1e6
    users, wardens = (np.linalg.norm(channels, axis=2) + 1e-300 for channels in (band.h, band.a))
    stream_w = np.where(w.any(axis=2), np.linalg.norm(w, axis=2) ** 2, np.nan)
    panels = {
        "channel gain (dB)": {"user": 20 * np.log10(users)},
        "radius over norm": {"user": band.h_radius / users, "warden": band.a_radius / wardens},
        "stream's power (dBm)": {"user": 10 * np.log10(stream_w) + 30},
    }
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (label, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for noun, values in curves.items():
            for index, curve in enumerate(values.T):
                style = ".-" if noun == "user" else "x--"
                axes.plot(offsets_mhz, curve, style, markersize=3, linewidth=0.9, label=f"{noun} {index + 1}")
        axes.set(xlabel="from the carrier (MHz)", ylabel=label)
        axes.grid(alpha=0.25)
    if (named := figure.axes[1].get_legend_handles_labels())[1]:
        figure.legend(*named, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def phase_maps(plan: Plan, geometry: Geometry) -> Figure:
    """The phase of each atom, one picture for each layer."""
    columns = min(geometry.layers, 4)
    rows = -(-geometry.layers // columns)
    figure = Figure(figsize=(11, 0.5 + 2.7 * rows), layout="constrained")
    images = []
    for index, layer in enumerate(plan.pattern.coefficients):
        axes = figure.add_subplot(rows, columns, index + 1)
        degrees = np.round(np.angle(layer, deg=True), 6).reshape(geometry.atoms[::-1]) % 360
        images.append(axes.imshow(degrees, origin="lower", cmap="twilight", vmin=0, vmax=360))
        axes.set(title=f"layer {index + 1}", xlabel="atom along x", ylabel="atom along z")
        axes.locator_params(integer=True)
    figure.colorbar(images[0], ax=figure.axes, label="phase (degrees)", ticks=[0, 90, 180, 270, 360])
    return figure


def _far_field(geometry: Geometry, cosines: Real, fields: Complex) -> Complex:
    """(N, uz, ux): what each direction receives of the fields (N, M) on the outermost layer."""
    count_x = geometry.atoms[0]
    along_x = geometry.steering(cosines, np.zeros_like(cosines))[:, :count_x].conj()
    along_z = geometry.steering(np.zeros_like(cosines), cosines)[:, ::count_x].conj()
    return along_z @ fields.reshape(-1, *geometry.atoms[::-1]) @ along_x.T


def beam_patterns(plan: Plan, geometry: Geometry) -> Figure:
    """An estimate has no directions, so each party is drawn where its channel's strongest path points."""
    cosines = np.linspace(-1, 1, 241)
    visible = np.hypot(*np.meshgrid(cosines, cosines)) <= 1
    powers, eigenvectors = np.linalg.eigh(plan.beams.when_off)
    title = "radar signal, streams included" if plan.service.embedded else "artificial noise and radar signal"
    sources = {title: eigenvectors * np.sqrt(powers.clip(0)), "covert streams": plan.beams.w.T}
    gains = [
        (np.abs(_far_field(geometry, cosines, (plan.pattern.G @ beams).T)) ** 2).sum(axis=0)
        for beams in sources.values()
    ]
    peak = max(*(gain[visible].max() for gain in gains), 1e-300)
    figure = Figure(figsize=(11, 4.9), layout="constrained")
    images = []
    for axes, title, gain in zip(figure.subplots(1, 2), sources, gains, strict=True):
        level = np.where(visible, 10 * np.log10(np.maximum(gain / peak, 1e-30)), np.nan)
        images.append(axes.imshow(level, origin="lower", extent=(-1, 1, -1, 1), vmin=-_RANGE_DB, vmax=0))
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.4"))
        for channels, marker, colour, noun in (
            (plan.estimate.h, "o", "white", "user"),
            (plan.estimate.a, "X", "red", "warden"),
        ):
            for number, match in enumerate(np.abs(_far_field(geometry, cosines, channels)) * visible, 1):
                row, column = np.unravel_index(match.argmax(), match.shape)
                place = (cosines[column], cosines[row])
                label = noun if number == 1 else None
                axes.plot(*place, marker, color=colour, markeredgecolor="black", markersize=8, label=label)
                axes.annotate(number, place, (5, 5), textcoords="offset points", path_effects=_HALO)
        axes.set(title=title, xlabel="direction cosine along x", ylabel="direction cosine along z")
        if axes.get_legend_handles_labels()[1]:
            axes.legend(loc="upper left", fontsize=9)
    figure.colorbar(images[0], ax=figure.axes, label="dB below the strongest direction")
    return figure
