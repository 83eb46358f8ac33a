"""The daemon's JSON log, read back as it is being written."""

import json
from typing import Any

Event = dict[str, Any]

# The name of the event that stands for a line that is no JSON, such as one of a traceback.
RAW = "raw"


class EventReader:
    """Takes a log in pieces of any size, and returns an event for each whole line."""

    def __init__(self) -> None:
        self._unfinished = b""

    def feed(self, data: bytes) -> list[Event]:
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        return [_event(line) for line in lines if line]


def _event(line: bytes) -> Event:
    try:
        event = json.loads(line)
    except ValueError:
        event = None
    if isinstance(event, dict):
        return event
    return {"event": RAW, "level": "error", "detail": line.decode(errors="replace")}
