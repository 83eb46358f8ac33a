"""structlog to standard error or the journal, through a queue: a reader that blocks never stalls control."""

import json
import logging
import os
import queue
import select
import socket
import struct
import threading
from collections.abc import MutableMapping
from contextlib import suppress
from typing import Any

import structlog

from ...wording import quantity
from ..printable import printable

JOURNAL_SOCKET = "/run/systemd/journal/socket"
_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}
_QUEUE_LINES = 2000
_STDERR = 2

Event = MutableMapping[str, Any]


def _clean(value: Any) -> Any:
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, dict):
        return {name: _clean(item) for name, item in value.items()}
    return [_clean(item) for item in value] if isinstance(value, list | tuple) else value


def _readable(value: Any) -> str:
    if isinstance(value, float):
        return quantity(value, digits=4)
    if isinstance(value, list):
        return f"[{', '.join(map(_readable, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name}: {_readable(item)}' for name, item in value.items())}}}"
    if isinstance(value, str) and value.replace("-", "").replace("_", "").isalnum():
        return value
    # Quotes keep a sentence from passing for further fields.
    return json.dumps(value, default=str, ensure_ascii=False)


def _stderr_is_journal() -> bool:
    with suppress(OSError):
        stream = os.fstat(_STDERR)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


def _journal_field(name: str, value: str) -> bytes:
    """The length-prefixed form of the native protocol, which is safe for any value."""
    data = value.encode(errors="replace")
    return name.encode() + b"\n" + struct.pack("<Q", len(data)) + data + b"\n"


class LogWriter:
    """Configures structlog and writes its events from a thread. A full queue drops lines, and says so."""

    def __init__(self, log_format: str, level: str = "info", journal_socket: str = JOURNAL_SOCKET) -> None:
        self.level = level
        self.dropped = 0
        self._json = log_format == "json"
        self._journal = journal_socket if _stderr_is_journal() else None
        self._console = structlog.dev.ConsoleRenderer(
            colors=os.isatty(_STDERR) and not os.environ.get("NO_COLOR"),
            pad_event_to=0 if self._journal else 10,
            sort_keys=False,
        )
        self._queue: queue.Queue[Event | None] = queue.Queue(_QUEUE_LINES)
        self._thread = threading.Thread(target=self._write_all, name="log", daemon=True)
        self._stamp = structlog.processors.TimeStamper(fmt="iso", utc=True)
        structlog.configure(
            processors=[
                structlog.processors.add_log_level,
                self._stamp,
                structlog.processors.format_exc_info,
                self._enqueue,
            ]
        )
        # A library's warning would otherwise be written straight to a stream that may block.
        logging.captureWarnings(True)
        logging.getLogger().handlers = [_Forward()]
        self._thread.start()

    def close(self, timeout_s: float = 0.3) -> None:
        with suppress(queue.Full):
            self._queue.put_nowait(None)
        self._thread.join(timeout_s)

    def _enqueue(self, _logger: Any, _method: str, event: Event) -> Event:
        if _PRIORITIES[event["level"]] <= _PRIORITIES[self.level]:
            try:
                self._queue.put_nowait(event)
            except queue.Full:
                self.dropped += 1
        raise structlog.DropEvent

    def _write_all(self) -> None:
        reported = 0
        while (event := self._queue.get()) is not None:
            try:
                self._write(event)
            except Exception as error:  # nobody could report the death of this thread
                failure = {
                    "event": "log_line_failed",
                    "detail": f"{event['event']}: {error!r}",
                    "level": "error",
                }
                self._write(self._stamp(None, "error", failure))
            if self._queue.empty() and (lost := self.dropped - reported):
                reported += lost
                notice = {"event": "log_lines_dropped", "count": lost, "level": "warning"}
                self._write(self._stamp(None, "warning", notice))

    def _write(self, event: Event) -> None:
        priority = _PRIORITIES[event["level"]]
        lines = [json.dumps(event, default=str)] if self._json else self._text(event)
        if self._journal and self._sent_to_journal(self._journal, event, priority, "\n".join(lines)):
            return
        prefix = f"<{priority}>" if self._journal else ""
        data = "".join(f"{prefix}{line}\n" for line in lines).encode(errors="replace")
        while data:
            try:
                data = data[os.write(_STDERR, data) :]
            except BlockingIOError:  # the launcher made the stream non-blocking
                select.select([], [_STDERR], [])
            except OSError:  # a closed reader or a full disk is no reason to stop control
                return

    def _text(self, event: Event) -> list[str]:
        values = dict(event)
        block = [f"    {printable(line)}" for line in values.pop("exception", "").splitlines()]
        head = {name: values.pop(name) for name in ("timestamp", "level", "event")}
        if self._journal:  # it keeps the time and the priority itself
            head = {"event": head["event"]}
        else:
            head["timestamp"] = head["timestamp"][:23] + "Z"
        values = {name: _Verbatim(_readable(_clean(value))) for name, value in values.items()}
        return [self._console(None, "", head | values), *block]

    def _sent_to_journal(self, address: str, event: Event, priority: int, message: str) -> bool:
        entry = {"MESSAGE": message, "PRIORITY": str(priority), "SYSLOG_IDENTIFIER": "isaccd"}
        for name, value in event.items():
            if name not in ("timestamp", "level", "exception"):
                text = printable(value) if isinstance(value, str) else json.dumps(value, default=str)
                entry.setdefault(name.upper(), text)
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal:
                journal.sendto(b"".join(_journal_field(*field) for field in entry.items()), address)
        except OSError:
            return False
        return True


class _Verbatim:
    """Keeps the console renderer from quoting a value a second time."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text


class _Forward(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning("library", name=record.name, detail=record.getMessage())
