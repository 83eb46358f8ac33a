"""What each type of record must hold. A right checksum alone does not show that its fields are valid."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...drivers.radio.fields import CERTIFICATE_FIELDS, PROMISED_BOUNDS

Check = Callable[[Any], bool]

# The last second that a date can be given for is in the year 9999.
_LATEST_S = 2.5e11
_MOST_IN_A_REPORT = 256
_LONGEST_FINDING = 1000


def _of(*types: type) -> Check:
    return lambda value: type(value) in types


def _optional(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _list_of(check: Check) -> Check:
    return lambda value: type(value) is list and all(map(check, value))


def _is_seconds(value: Any) -> bool:
    return type(value) is float and abs(value) < _LATEST_S


def _within(low: float, high: float, *types: type) -> Check:
    return lambda value: type(value) in (types or (int, float)) and low <= value <= high


def _few(check: Check) -> Check:
    return lambda value: _list_of(check)(value) and len(value) <= _MOST_IN_A_REPORT


def _map_of(checks: Mapping[str, Check]) -> Check:
    """A field that is absent counts as nil."""
    return lambda value: type(value) is dict and all(fits(value.get(name)) for name, fits in checks.items())


def _is_span(value: Any) -> bool:
    return _list_of(_FINITE)(value) and len(value) == 2


def _is_findings(value: Any) -> bool:
    texts = [*value, *value.values()] if type(value) is dict else None
    return _few(lambda text: _TEXT(text) and len(text) <= _LONGEST_FINDING)(texts)


def _is_picture(value: Any) -> bool:
    return _ARRAY(value) and value.dtype.kind == "u" and value.ndim == 2 and value.size > 0


def _is_certificate(value: Any) -> bool:
    if type(value) is not dict or not all(_optional(_NUMBER)(value.get(name)) for name in PROMISED_BOUNDS):
        return False
    return all(_NUMBERS(value.get(name)) for name in CERTIFICATE_FIELDS)


def _is_band(band: Any) -> bool:
    """The arrays of a `Band`, with sizes that agree."""
    if type(band) is not dict or not (_ARRAY(band.get("h")) and _ARRAY(band.get("left"))):
        return False
    if band["h"].ndim != 3 or band["left"].ndim != 4 or "right" not in band:
        return False
    subbands, users, antennas = band["h"].shape
    _, targets, terms, _ = band["left"].shape
    shapes = {"a": (subbands, targets, antennas), "alpha": (targets,), "h_radius": (subbands, users)}
    shapes |= {"a_radius": (subbands, targets), "echo_radius": (subbands, targets)}
    if band["right"] is not None:
        shapes["right"] = subbands, targets, terms, antennas
    fitting = (_ARRAY(band.get(name)) and band[name].shape == shape for name, shape in shapes.items())
    return len(band["left"]) == subbands > 0 and all(fitting)


_COUNT = _of(int)
_TEXT = _of(str)
_FLAG = _of(bool)
_ARRAY = _of(np.ndarray)
_NUMBER = _of(int, float)
_NUMBERS = _list_of(_NUMBER)

_EVERY = {"type": _TEXT, "time": _is_seconds}
_CONFIG = {"id": _COUNT, "toml": _TEXT, "calibration": _optional(_of(bytes))}
_LAYER = {"event": _TEXT, "layer": _COUNT}
_ESTIMATE = {"id": _COUNT, "seq": _COUNT, "age_s": _is_seconds}
_PER_ATOM = {"given": _list_of(_TEXT), "reciprocal": _FLAG, "A": _optional(_ARRAY)}
_PER_ATOM |= dict.fromkeys(("h", "a", "alpha", "h_radius", "a_radius", "A_radius"), _ARRAY)
_MEASURED = {"band": _is_band, "life_s": _is_seconds, "missed": _FLAG}
_MEASURED |= {"pattern_id": _optional(_COUNT), "doubt": _optional(_TEXT)}
_MEASURED |= dict.fromkeys(("measured_dep_margin", "measured_rate"), _optional(_NUMBERS))
_MISSED = dict.fromkeys(("measured_dep_margin", "measured_rate"), _NUMBERS)
_PLAN = {"covert": _FLAG, "reason": _TEXT, "valid_for_s": _is_seconds, "seq": _COUNT, "config": _COUNT}
_PLAN |= dict.fromkeys(("solve_ms", "latency_ms"), _optional(_NUMBER))
_COVERT = {"certificate": _is_certificate}
_BEAMS = dict.fromkeys(("states", "w", "R0", "u"), _ARRAY)
_SUMMARY = {"n": _COUNT, "span_s": _is_seconds}
_SUMMARY |= dict.fromkeys(("records", "plans", "estimates", "misses", "incidents"), _within(0, 2**32, int))
_FINITE = _within(-1e12, 1e12)
_MOVER = {"range_m": _FINITE, "speed_m_s": _FINITE, "target": _optional(_COUNT)}
_DETECTION = _MOVER | {"sinr_db": _FINITE, "gain_db": _FINITE, "planned_sinr_db": _optional(_FINITE)}
_DETECTION |= {"track": _optional(_COUNT)}
_TRACK = _MOVER | {"id": _COUNT, "age_s": _FINITE}
_RADAR = {"v": _COUNT, "seq": _COUNT, "pattern_id": _optional(_COUNT), "background": _TEXT, "frames": _COUNT}
_RADAR |= {"false_alarm": _within(1e-30, 0.5), "beam_dimensions": _within(1, 4096, int)}
_RADAR |= dict.fromkeys(("gain_db", "range_cell_m", "noise_dbm"), _FINITE)
_RADAR |= {"noise_floor_dbm": _optional(_FINITE), "findings": _is_findings, "gates_m": _few(_is_span)}
_RADAR |= {"detections": _few(_map_of(_DETECTION)), "tracks": _few(_map_of(_TRACK))}
_RADAR |= {"map": _is_picture, "map_ranges_m": _is_span, "map_speeds_m_s": _is_span}
RADAR_FIELDS = tuple(_RADAR)
# Not every version, or every record of a type, has these.
_IF_PRESENT = {"n": _COUNT, "lease_s": _is_seconds, "pattern_id": _optional(_COUNT), "R": _ARRAY}
_IF_PRESENT |= {"steady_s": _is_seconds} | dict.fromkeys(_MISSED, _optional(_NUMBERS))
_IF_PRESENT |= {"duty": lambda value: type(value) is float and 0 < value <= 1}


def wrong_field(record: Mapping[str, Any]) -> str | None:
    """The first field that is missing or of the wrong kind. Unknown types and fields are left alone."""
    if wrong := _first_wrong(record, _EVERY):
        return wrong
    checks = {name: check for name, check in _IF_PRESENT.items() if name in record}
    return _first_wrong(record, checks | _checks_for(record))


def radar_record(report: Mapping[str, Any]) -> dict[str, Any]:
    """A valid report, whose detections and tracks have just the fields that are known."""
    known = {"detections": _DETECTION, "tracks": _TRACK}
    lists = {key: [{name: each.get(name) for name in known[key]} for each in report[key]] for key in known}
    return {**report, **lists}


def _checks_for(record: Mapping[str, Any]) -> dict[str, Check]:
    match record["type"]:
        case "config":
            return _CONFIG
        case "layer":
            detail = {"connected": "identity", "lost": "reason"}.get(str(record.get("event")))
            return _LAYER | ({detail: _TEXT} if detail else {})
        case "estimate" if "band" in record:
            return _ESTIMATE | _MEASURED | (_MISSED if record.get("missed") is True else {})
        case "estimate":
            return _ESTIMATE | _PER_ATOM
        case "radar":
            return _RADAR
        case "plan":
            return _PLAN | {"estimate": _COUNT} | (_COVERT | _BEAMS if record.get("covert") is True else {})
        case "summary" if type(record.get("plans")) is int and record["plans"]:
            return _SUMMARY | _PLAN | (_COVERT if record.get("covert") is True else {})
        case "summary":
            return _SUMMARY
        case "part":
            return {"file": _TEXT}
    return {}


def _first_wrong(record: Mapping[str, Any], checks: Mapping[str, Check]) -> str | None:
    return next((name for name, fits in checks.items() if name not in record or not fits(record[name])), None)
