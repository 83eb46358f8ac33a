"""The status screen. Every cell is a `Text`, so that nothing a board or radio says is read as markup."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from ..daemon.printable import printable
from ..wording import counted, quantity

Status = dict[str, Any]

_BARS = "▁▂▃▄▅▆▇█"
# The width of a pipe or a file, where a folded line would hide from grep.
_UNFOLDED = 10_000
_YEAR_S = 365 * 86_400


def _text(value: object, style: str = "") -> Text:
    return Text(printable(str(value)), style)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(box=None, pad_edge=False, show_header=any(headings), header_style="bold")
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else _text(cell) for cell in row))
    return table


def _headline(status: Status) -> Text:
    line = _text(status["state"].upper(), "bold green" if status["covert"] else "bold red")
    if "state_for_s" in status:
        line = Text.assemble(line, f" for {_duration(status['state_for_s'])}")
    return Text.assemble(line, _text(f"  {status['reason']}") if status["reason"] else "")


def _wardens(status: Status) -> Table:
    """A daemon that still runs an older release lacks some fields."""
    count = len(status["dep_margin"])
    columns = {
        "warden": range(1, count + 1),
        "DEP margin": [f"{margin:+.5f}" for margin in status["dep_margin"]],
        "as measured": [f"{margin:+.5f}" for margin in status.get("measured_dep_margin", ())],
        "exact DEP": [f"{exact:.4f}" for exact in status["dep_exact"]],
        "hidden for": [_brief(seconds) for seconds in status.get("listening_s", ())],
        "DEP so far": [f"{dep:.4f}" for dep in status.get("dep_cumulative", ())],
        "headroom": [f"×{factor:.2f}" for factor in status["error_headroom"]] or ["-"] * count,
        "sensing SINR": [f"{sinr:.1f} dB" for sinr in status["sensing_sinr_db"]],
        "detection": [f"{probability:.1%}" for probability in status.get("detection_probability", ())],
    }
    shown = {heading: cells for heading, cells in columns.items() if len(cells) == count}
    return _table(tuple(shown), zip(*shown.values(), strict=True))


def _tracks(status: Status) -> Table:
    def row(track: Status) -> tuple[object, ...]:
        found = next((each for each in status["detections"] if each["track"] == track["id"]), None)
        sinr = (
            f"{found['sinr_db']:.1f} dB, of which {found['gain_db']:.1f} are gain"
            if found
            else "not detected"
        )
        place = f"{track['range_m']:.1f} m", f"{track['speed_m_s']:+.2f} m/s"
        return track["id"], *place, track["target"] or "-", _duration(track["age_s"]), sinr

    return _table(("track", "range", "speed", "gate", "age", "detected at"), map(row, status["tracks"]))


def _radar(status: Status) -> Iterable[tuple[str, object]]:
    if status.get("radar_background"):
        found = (
            f"{counted(len(status['detections']), 'detection')}, {counted(len(status['tracks']), 'track')}"
        )
        noise = f"noise {status['radar_noise_dbm']:.1f} dBm"
        yield "radar", f"{found}, background: {status['radar_background']}, {noise}"
    elif status.get("radar_age_ms") is not None:
        yield "radar", _text(f"no report for {_duration(status['radar_age_ms'] / 1000)}", "yellow")
    for finding in status.get("radar_findings", ()):
        yield "radar says", _text(finding, "yellow")


def _brief(seconds: float) -> str:
    if seconds >= _YEAR_S:
        return "years"
    return _duration(seconds) if seconds >= 1 else quantity(seconds, "s")


def _layers(status: Status) -> Table:
    def row(link: Status) -> tuple[object, ...]:
        up = link["state"] == "connected"
        trip = f"{link['round_trip_ms']:.1f} ms" if up and link["round_trip_ms"] else "-"
        place = "simulated" if link["driver"] == "simulated" else f"{link['driver']} {link['port']}"
        state = _text(link["state"], "green" if up else "red")
        return link["layer"], state, trip, link["retries"], link["losses"], place

    return _table(("layer", "link", "round trip", "retries", "losses", "board"), map(row, status["layers"]))


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.items()) or "none"


def _facts(status: Status) -> Iterable[tuple[str, object]]:
    """The lines between the wardens and the layers, each with its label."""
    if "scheme" in status:
        yield "scheme", status["scheme"]
    embedded = status.get("scheme") == "embedded"
    for field, who, promised in (
        ("dep_pooled", "wardens pooled", embedded or status.get("wardens_pool")),
        ("dep_any_receiver", "any receiver", embedded),
    ):
        if (dep := status.get(field)) is not None:
            yield who, f"DEP at least {dep:.4f}{'' if promised else ', not promised'}"
    if status["rate"]:
        rates = "  ".join(f"{rate:.4f}" for rate in status["rate"])
        yield "user rates", f"{rates} bit/s/Hz (min_rate {status['min_rate']})"
    if status.get("shortfall"):
        yield "not certified", _text(status["shortfall"], "yellow")
    for socket in status.get("radio", ()):  # a daemon that still runs an older release gives none
        why = f": {socket['detail']}" if socket["detail"] else ""
        yield socket["socket"], _text(f"{socket['state']}, {socket['endpoint']}{why}", "red" if why else "")
    if status["estimate_age_ms"] is None:
        yield "estimates", "none yet"
    else:
        age = f"newest {status['estimate_age_ms']:.0f} ms old (lease {status['lease_ms']:g} ms)"
        yield "estimates", f"{status['estimate_rate_hz']:.1f} Hz, {age}, {status['estimates']} in all"
    if status.get("rows"):
        speed = f"the fastest moves {status['channel_speed_per_s']:.1%} a second"
        valid = _brief(status["plan_life_ms"] / 1000)
        yield "channels", f"{counted(status['rows'], 'subband')}, {speed}, plans last {valid}"
        yield "violations", f"{status['misses']}, radii ×{status['widening']:.2f}"
    if status.get("pattern_phase"):
        latched = "none latched" if status["pattern_id"] is None else f"id {status['pattern_id']}"
        yield "pattern", f"{status['pattern_phase']}, {latched}, {counted(status['trials'], 'trial')}"
    yield from _radar(status)
    yield "rejected", _counts(status["rejected"])
    for name, field in (("solve", "solve_ms"), ("latency", "latency_ms")):
        if status[field] is not None:
            yield name, f"median {status[f'{field}_median']:.2f} ms, p99 {status[f'{field}_p99']:.2f} ms"
    last = f", last {status['search_ms']:.0f} ms ({status['search_stop']})" if status["search_stop"] else ""
    yield "search", f"{status['method']}{last}, {counted(status['handovers'], 'handover')}"
    yield "holds", _counts(status["holds"])
    yield "calibration", status["calibration"] or "none (the ideal model)"
    if status["model_residual"] is not None:
        yield (
            "residual",
            f"{quantity(status['model_residual'])} of {quantity(status['model_residual_limit'])} allowed",
        )
    if recorder := status["recorder"]:
        place = recorder["error"] or recorder["file"] or "no file yet"
        yield "recorder", f"{place}, {counted(recorder['dropped'], 'record')} dropped"
    if status["reload_error"]:
        yield "reload", _text(f"refused: {status['reload_error']}", "red")
    if status["needs_restart"]:
        yield "restart for", _text(", ".join(status["needs_restart"]), "yellow")
    share = status["covert_s"] / status["uptime_s"]
    uptime = f"up {_duration(status['uptime_s'])}, covert {share:.1%} of it"
    yield "daemon", f"isaccd {status['version']}, pid {status['pid']}, {uptime}"


def show(view: RenderableType) -> None:
    """Print it, folded only if it goes to a terminal."""
    if (console := Console()).is_terminal:
        console.print(view)
        return
    for line in console.render_lines(view, console.options.update(width=_UNFOLDED), pad=False):
        print("".join(segment.text for segment in line).rstrip(), flush=True)


def screen(status: Status) -> RenderableType:
    """What `isaccd status` shows."""
    if status["state"] in ("starting", "unreachable"):
        return _headline(status)
    parts: list[RenderableType] = [_headline(status)]
    if status["dep_margin"]:
        parts.append(_wardens(status))
    if status.get("tracks"):
        parts.append(_tracks(status))
    parts.append(_table(("", ""), ((_text(name, "bold"), value) for name, value in _facts(status))))
    if status["layers"]:
        parts.append(_layers(status))
    return Group(*parts)


def _sparkline(values: Sequence[float | None], unit: str) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return ""
    low, span = min(known), (max(known) - min(known)) or 1.0
    step = span / (len(_BARS) - 1)
    bars = "".join(" " if value is None else _BARS[round((value - low) / step)] for value in values)
    return f"{bars} {quantity(low)} to {quantity(max(known), unit)}"


def history(samples: Sequence[Status], changes: Sequence[str]) -> RenderableType:
    """Recent samples, oldest first, and the last changes of state."""

    def least(field: str) -> list[float | None]:
        return [min(sample[field], default=None) if sample.get("covert") else None for sample in samples]

    marks = (_text("█", "green") if sample.get("covert") else _text("░", "red") for sample in samples)
    rows = [
        ("covert", Text.assemble(*marks)),
        ("least SINR", _sparkline(least("sensing_sinr_db"), "dB")),
        ("least margin", _sparkline(least("dep_margin"), "")),
        ("latency", _sparkline([sample.get("latency_ms") for sample in samples], "ms")),
    ]
    table = _table(("", ""), ((_text(name, "bold"), value) for name, value in rows))
    return Group(table, *(_text(change, "dim") for change in changes))
