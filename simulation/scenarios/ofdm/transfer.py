"""`isaccd demo --ofdm --send FILE --receive DIR`: a file to user 1, over the OFDM radio's link."""

import filecmp
import time
from collections.abc import Iterator
from pathlib import Path

from ....daemon.service.control_socket import request
from ....model import InputError, RunError
from ....sdr.link.folders import make_folder
from ....sdr.link.tally import bit_rate
from ....sdr.ofdm.radio import OfdmRadio, SentFrame
from ....wording import counted
from ...judge.frames import FrameJudge
from ..demo.bench import scheme_keys
from ..demo.progress import say, start_in_view
from ..demo.summary import streams_are
from .bench import YardBench
from .demo import describe_user, show_the_radios_warnings

# Embedded streams are covert for any time, so their frames are long. An additive plan holds for one payload.
_LONG_FRAME = {"payload_symbols": 512}
# The radio's host also carries the air and decodes for the users, and gets about this far.
_LONG_FRAMES_PACE = {"frames_per_s": 10, "build_ms": 30}
_PATIENCE_S = 90.0
_PROGRESS_S = 5.0
_LOST_SHARE = 0.1
_HOLD_S = 2.0


def show_transfer(
    file: Path, folder: Path, seed: int, log_format: str | None, embedded: bool, disturb: bool
) -> int:
    """Send the file and compare what arrives. disturb: with lost frames, a hold and a daemon's restart."""
    size = _size_of(file)
    make_folder("--receive", folder)
    radio_keys, frame_keys = (_LONG_FRAMES_PACE, _LONG_FRAME) if embedded else ({}, {})
    user_keys = {"send_dir": "outbox", "receive_dir": folder.absolute()}
    with YardBench(scheme_keys(embedded), radio_keys, seed, {"version": 2} | frame_keys, user_keys) as bench:
        radio = bench.open_radio()
        # The radio moves what it has sent, so it gets a link to the file.
        (bench.folder / "outbox" / file.name).symlink_to(file.absolute())
        bench.site.lost_share = _LOST_SHARE if disturb else 0.0
        print(
            f"Sending {file.name!r}, {size} bytes, to user 1 of 3 in a yard with 2 wardens.\n"
            f"{streams_are(embedded)} All hardware is simulated.",
            flush=True,
        )
        show_the_radios_warnings(log_format)
        start_in_view(bench, log_format)
        transfer = _Transfer(bench, radio, size, log_format)
        try:
            bench.run_radio(radio, transfer.steps(disturb).__next__)
        except KeyboardInterrupt:
            raise RunError(
                f"interrupted after {transfer.inbox.size} of {size} bytes; no file is left"
            ) from None
        if status := bench.stop_daemon():
            raise RunError(f"the daemon ended with status {status}")
    received = transfer.inbox.stored
    assert received is not None
    print(f"\n{transfer.summary(received)}", flush=True)
    if not filecmp.cmp(file, received, shallow=False):
        raise RunError(f"{str(received)!r} differs from {str(file)!r}, which may have changed meanwhile")
    if breaches := transfer.judge.breaches(wardens_limited=False):
        raise RunError("; ".join(breaches))
    return 0


def _size_of(file: Path) -> int:
    if file.name.startswith(".") and file.is_file():
        raise InputError(f"--send {str(file)!r}: a user takes no file whose name begins with a dot")
    if not file.is_file():
        raise InputError(f"--send {str(file)!r}: {'not a plain file' if file.exists() else 'no such file'}")
    try:
        with file.open("rb") as opened:
            return opened.seek(0, 2)
    except OSError as error:
        raise InputError(f"--send {str(file)!r}: cannot be read: {error.strerror}") from error


class _Transfer:
    def __init__(self, bench: YardBench, radio: OfdmRadio, size: int, log_format: str | None) -> None:
        link = bench.site.users[0].link
        assert link is not None and radio.link is not None
        self.inbox = link.inbox
        self.judge = FrameJudge(bench.site, bench.radio_settings.frame, bench.config.make_service())
        self._bench = bench
        self._radio = radio
        self._tally = radio.link.ends[0].tally
        self._size = size
        self._log_format = log_format
        self._patterns: set[int] = set()
        self._disturbed: list[str] = []
        self._began_at = self._ended_at = time.monotonic()
        radio.on_frame.append(self._note)

    def steps(self, disturb: bool) -> Iterator[bool]:
        """Says, many times a second, whether the file has arrived."""
        bench = self._bench
        if disturb:
            yield from self._until(self._size // 3)
            self._disturb("a hold")
            request(bench.config_path, {"command": "hold"})
            bench.run(_HOLD_S)
            request(bench.config_path, {"command": "resume"})
            yield from self._until(2 * self._size // 3)
            self._disturb("a restart of the daemon")
            assert bench.daemon is not None
            bench.daemon.process.kill()
            start_in_view(bench, self._log_format)
        yield from self._until(self._size + 1)
        self._ended_at = time.monotonic()
        yield True

    def summary(self, received: Path) -> str:
        seconds = self._ended_at - self._began_at
        rows = {
            "File": f"{str(received)!r}, {self._size} bytes in {seconds:.1f} s: "
            f"{bit_rate(8 * self._size / seconds)}",
            "User 1": describe_user(self.judge.users[0]),
            "  link 1": self._tally.describe(self._bench.radio_settings.frame, seconds),
            "Across": ", ".join([counted(len(self._patterns), "latched pattern"), *self._disturbed]),
        }
        if self._bench.site.lost_share:
            rows["Across"] += f", and {self._bench.site.lost_share:.0%} of the frames lost"
        return "\n".join(f"{name:<13}{text}" for name, text in rows.items())

    def _until(self, size: int) -> Iterator[bool]:
        """Until so many bytes have arrived, or the whole file."""
        arrived, moved_at, said_at = self.inbox.size, time.monotonic(), time.monotonic()
        while self.inbox.size < size and not self.inbox.stored:
            now = time.monotonic()
            if self.inbox.refusal:
                raise RunError(f"user 1 cannot store the file: {self.inbox.refusal}")
            if self.inbox.size != arrived:
                arrived, moved_at = self.inbox.size, now
            elif now > moved_at + _PATIENCE_S:
                raise RunError(f"nothing has arrived for {_PATIENCE_S:g} s: {self._radio.client.why_off}")
            if now > said_at + _PROGRESS_S:
                said_at = now
                self._say(f"{arrived} of {self._size} bytes have arrived")
            yield False

    def _disturb(self, what: str) -> None:
        if not self.inbox.stored:
            self._disturbed.append(what)
        self._say(f"now {what}")

    def _say(self, text: str) -> None:
        if self._log_format is None:
            say(f"       file    {text}")

    def _note(self, sent: SentFrame) -> None:
        aired = self._bench.site.last
        assert aired is not None
        if sent.permitted:
            self._patterns.add(sent.plan["pattern_id"])
            self.judge.judge(sent, aired)
