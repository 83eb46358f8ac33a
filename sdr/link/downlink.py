"""The traffic of frame version 2: a link to each user, under one frame number and one plan."""

import logging
from collections import deque
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from ..arrays import Complex, Fields, Real
from ..ofdm.front_end import amplitude
from ..ofdm.report_formats import Report
from ..precoding import Precoding
from ..settings import Settings
from .modem import Modem
from .rate import next_channel, planned_sinr
from .sending import SendingEnd

log = logging.getLogger(__name__)

_LOG_INTERVAL_S = 10.0
# A report counts only if it is of one of so many frames.
_RECENT_FRAMES = 256


class Downlink:
    """The radio's `Traffic`. ends: each user's, in the config's order."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._keys = [user.key() for user in settings.user]
        with ExitStack() as parts:
            self.ends = [
                parts.enter_context(closing(SendingEnd(user, name, settings.frame)))
                for user, name in zip(settings.user, settings.users, strict=True)
            ]
            self._parts = parts.pop_all()
        self._numbers: deque[int] = deque(maxlen=_RECENT_FRAMES)
        self._reports: dict[str, Report] = {}
        self._channels: dict[str, Complex] = {}
        self._logged_at: float | None = None
        self._logged = [replace(end.tally) for end in self.ends]
        # The code's and the constellation's tables are made now, so that they do not delay a frame.
        self.prepare(0)
        self.streams(None)
        self.note(None, 0.0)

    def prepare(self, number: int) -> None:
        self._numbers.append(number)
        self._modems = [Modem(self._settings.frame, key, number) for key in self._keys]
        for end in self.ends:
            end.fetch()

    def streams(self, precoding: Precoding | None) -> tuple[Complex, list[bytes | None]]:
        """Every user gets a stream, with data or without, so that no queue can be heard."""
        frame = self._settings.frame
        grids = np.empty((len(self.ends), frame.payload_symbols, frame.subcarriers), np.complex64)
        contents: list[bytes | None] = []
        modems, self._modems = self._modems, []  # no chip may serve twice, whatever has gone wrong
        for user, (end, modem) in enumerate(zip(self.ends, modems, strict=True)):
            grids[user], content = end.stream(self._numbers[-1], modem, self._sinr(precoding, user))
            contents.append(content)
        return grids, contents

    def note(self, plan: Fields | None, now: float) -> None:
        rates = () if plan is None else np.ravel((plan.get("certificate") or {}).get("rate", ())).tolist()
        for user, end in enumerate(self.ends):
            end.note(self._numbers[-1], None if plan is None else sum(rates[user : user + 1]))
        if not self._logged_at:
            self._logged_at = now
        elif (seconds := now - self._logged_at) >= _LOG_INTERVAL_S:
            for name, end, logged in zip(self._settings.users, self.ends, self._logged, strict=True):
                log.info("%s: %s", name, end.tally.since(logged).describe(self._settings.frame, seconds))
            self._logged_at, self._logged = now, [replace(end.tally) for end in self.ends]

    def hear(self, name: str, report: Report) -> None:
        """Only a report of a later frame than the last counts, so one that is played again does nothing."""
        users, numbers, last = self._settings.users, list(self._numbers), self._reports.get(name)
        if last is not None and last.number in numbers:
            later = numbers[numbers.index(last.number) + 1 :]
        else:
            later = numbers
        if name not in users or report.number not in later:
            return
        self._reports[name] = report
        ahead = next_channel(report.channel, (last or report).channel, report.noise)
        self._channels[name] = ahead / amplitude(self._settings.radio.pilot_dbm)
        ack = report.acknowledgement
        older = numbers[: numbers.index(ack.number)] if ack.number in numbers else []
        self.ends[users.index(name)].acknowledge(ack, set(older))

    def close(self) -> None:
        self._parts.close()

    def _sinr(self, precoding: Precoding | None, user: int) -> Real:
        """By the user's newest reports, which also show how stale the plan's beams have become."""
        frame, name = self._settings.frame, self._settings.users[user]
        if name not in self._reports or precoding is None or precoding.w.shape[1] != len(self.ends):
            return np.zeros(frame.rows)
        # An entry of the channel is a mean over the pilots' blocks, and has so much less noise than a symbol.
        return planned_sinr(
            precoding, user, self._channels[name], self._reports[name].noise * frame.pilot_blocks
        )
