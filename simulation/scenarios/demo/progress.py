"""What a demo shows while it runs: one short line a second, taken from the daemon's JSON log."""

import sys
import textwrap
import time
from collections import Counter
from pathlib import Path

from ....daemon.printable import printable
from .bench import BareBench
from .log_events import RAW, Event, EventReader

_INTERVAL_S = 1.0
_REASON_COLUMNS = 80
_COVERT = "covert"
_HANDOVER = "handover"


def start_in_view(bench: BareBench, log_format: str | None) -> None:
    """Start the daemon, and show its whole log in this format, or with None the short lines."""
    if log_format is not None:
        bench.start_daemon(log_format, show_log=True)
        return
    say("Starting the daemon; its first start compiles the solver. --log-format text shows its whole log.")
    log = bench.start_daemon().log
    assert log is not None
    progress = Progress(log, time.monotonic())

    def show() -> None:
        for line in progress.lines(time.monotonic()):
            say(line)

    bench.on_tick = show


class Progress:
    """Each line gives the state that was seen most often since the last. Errors get lines of their own."""

    def __init__(self, log: Path, now: float) -> None:
        self._log = log
        self._read_bytes = 0
        self._reader = EventReader()
        self._began_at = now
        self._due = now + _INTERVAL_S
        self._state = "starting"  # _COVERT, or a hold's cause
        self._seen: Counter[str] = Counter()
        self._reasons: dict[str, str] = {}
        self._plan: Event | None = None

    def lines(self, now: float) -> list[str]:
        """Call this many times a second. It returns the lines that are due."""
        lines = []
        for event in self._new_events():
            self._note(event)
            if event["level"] in ("error", "critical"):
                lines.append(f"error   {event['event']}: {event.get('detail', 'see the whole log')}")
        self._seen[self._state] += 1
        if now >= self._due:
            lines.append(self._describe(self._seen.most_common(1)[0][0]))
            self._seen.clear()
            self._due += _INTERVAL_S * (1 + (now - self._due) // _INTERVAL_S)
        return [f"{now - self._began_at:3.0f} s  {line}" for line in lines]

    def _new_events(self) -> list[Event]:
        with self._log.open("rb") as file:
            file.seek(self._read_bytes)
            data = file.read()
        self._read_bytes += len(data)
        return [event for event in self._reader.feed(data) if event["event"] != RAW]

    def _note(self, event: Event) -> None:
        if event["event"] == "state":
            self._state = event.get("cause", _COVERT)
            if self._state != _HANDOVER:
                self._reasons[self._state] = event.get("reason", "")
        elif event["event"] == _HANDOVER:  # it says more than the hold that follows
            self._reasons[_HANDOVER] = f"handover: {event['why']}"
        elif event["event"] == "plan" and event["covert"]:
            self._plan = event

    def _describe(self, state: str) -> str:
        if state != _COVERT:
            reason = self._reasons.get(state, state)
            return f"hold    {textwrap.shorten(reason, _REASON_COLUMNS, placeholder=' …')}"
        if self._plan is None:
            return _COVERT
        margins = " ".join(f"{margin:+.4f}" for margin in self._plan["dep_margin"])
        return (
            f"covert  DEP margins {margins}  lowest rate {min(self._plan['rate']):.3f}  "
            f"lowest sensing SINR {min(self._plan['sensing_sinr_db']):.1f} dB"
        )


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)
