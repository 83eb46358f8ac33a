"""`isaccd demo --ofdm`: the OFDM radio against the real daemon, judged by what the samples show."""

import json
import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ....model import RunError
from ....sdr.ofdm.radio import SentFrame
from ...judge.frames import FrameJudge, UserTally, WardenTally
from ...judge.scores import PAIRS_FOR_A_VERDICT, Score
from ..demo.bench import scheme_keys
from ..demo.progress import start_in_view
from ..demo.summary import streams_are, what_is_promised
from .bench import YardBench
from .recording import WardenRecording

# With a warden that is assumed to hear one sample, and to be wrong almost never, nothing is left to hide.
# The beams spend no more power than the rates need, so those are raised until the streams stand out.
_LIMIT_LIFTED = {"service": {"covertness": 0.999, "warden_dwell_s": None, "warden_samples": 1, "min_rate": 3}}
_PATIENCE_S = 90.0
# The figures need frames. On a busy host a run goes on until it has so many of each kind for each second
# that was asked for, but for no more than so many times as long.
_FRAMES_PER_S = 7
_LONGEST_OVERRUN = 4


def show_ofdm(
    seconds: float,
    seed: int,
    log_format: str | None,
    record: Path | None,
    control: bool,
    embedded: bool = False,
) -> int:
    """Run it and print its figures. A broken promise raises a RunError. control: lift the DEP's limit."""
    settings = _LIMIT_LIFTED if control else scheme_keys(embedded)
    with YardBench(settings, seed=seed, frame={"version": 2}) as bench, ExitStack() as parts:
        bench.site.air.listeners = True
        frame = bench.radio_settings.frame
        carrier_hz = bench.radio_settings.radio.carrier_hz
        world = bench.site.air.world
        stems = [record / f"warden{q + 1}" for q in range(world.wardens)] if record else []
        recordings = [parts.enter_context(closing(WardenRecording(s, frame, carrier_hz))) for s in stems]
        print(
            f"{world.users} users and {world.wardens} wardens stand in a yard; OFDM frames of "
            f"{frame.bandwidth_hz / 1e6:g} MHz pass through a flawed, uncalibrated stack.\n"
            f"{streams_are(embedded)} {'Nothing limits what the wardens hear. ' if control else ''}"
            "All hardware is simulated.",
            flush=True,
        )
        show_the_radios_warnings(log_format)
        start_in_view(bench, log_format)
        run = _Run(bench, recordings, seed)
        run.serve(seconds)
        if status := bench.stop_daemon():
            raise RunError(f"the daemon ended with status {status}")
    print(f"\n{run.summary(control)}\n\n{_describe_stronger_wardens(run.judge, embedded)}", flush=True)
    breaches = run.judge.breaches(wardens_limited=not control)
    breaches += [f"user {k} got wrong bits" for k, flood in enumerate(run.floods, 1) if flood.wrong_bits]
    if breaches:
        raise RunError("; ".join(breaches))
    return 0


def show_the_radios_warnings(log_format: str | None) -> None:
    """They share standard error with the daemon's log."""
    handler = logging.StreamHandler()
    handler.setFormatter(
        _JsonLine() if log_format == "json" else logging.Formatter("       radio   %(message)s")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler])


class _JsonLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        timestamp = datetime.fromtimestamp(record.created, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        event = {"detail": record.getMessage(), "event": "ofdm_radio", "level": record.levelname.lower()}
        return json.dumps(event | {"timestamp": timestamp})


class _Run:
    """Every queue is full. Streams go on and off from frame to frame, in pairs of a random order."""

    def __init__(self, bench: YardBench, recordings: Sequence[WardenRecording], seed: int) -> None:
        self._bench = bench
        self._recordings = recordings
        settings = bench.radio_settings
        self._radio = radio = bench.open_radio()
        radio.streams_wanted = _pairs(np.random.default_rng(seed)).__next__
        radio.on_frame.append(self._note)
        self.floods = bench.floods(radio)
        self.judge = FrameJudge(bench.site, settings.frame, bench.config.make_service())
        self._frames = 0
        self._began_at = self._ended_at = time.monotonic()
        self._served_at: float | None = None

    def serve(self, seconds: float) -> None:
        """Run for at least so long from the first frame under a covert plan. Ctrl-C ends it early."""
        why_off = "it was interrupted"
        with suppress(KeyboardInterrupt):
            self._bench.run_radio(self._radio, lambda: self._is_over(seconds))
            why_off = self._radio.client.why_off
        self._ended_at = time.monotonic()
        if not all(warden.on and warden.off for warden in self.judge.wardens):
            raise RunError(f"covert streams never came on, or the run was too short: {why_off}")

    def summary(self, control: bool) -> str:
        assert self._served_at is not None
        judge = self.judge
        site = self._bench.site
        on = len(judge.wardens[0].on)
        off = len(judge.wardens[0].off)
        rows = {
            "Run": f"{self._ended_at - self._served_at:.1f} s from the first covert plan, "
            f"which took {self._served_at - self._began_at:.1f} s",
            "Frames": f"{on} with streams on and {off} off under the same plans, "
            f"{self._frames - on - off} with no covert plan",
        }
        assert self._radio.link is not None
        users = zip(judge.users, site.users, self._radio.link.ends, self.floods, strict=True)
        for k, (tally, user, end, flood) in enumerate(users, 1):
            rows[f"User {k}"] = f"{describe_user(tally)}; {flood.wrong_bits} of {flood.bits} bits wrong"
            rows[f"  link {k}"] = end.tally.describe(
                self._radio.settings.frame, self._ended_at - self._served_at
            )
            rows[f"  message {k}"] = repr(user.messages[-1].decode()) if user.messages else "not yet whole"
        for q, tally in enumerate(judge.wardens, 1):
            rows[f"Warden {q}"] = _describe_warden(tally, control)
        rows[""] = "± is two standard errors. A radiometer that guesses has an error rate of 1."
        return "\n".join(f"{name:<13}{text}" for name, text in rows.items())

    def _is_over(self, seconds: float) -> bool:
        now = time.monotonic()
        tally = self.judge.wardens[0]
        if self._served_at is None:
            return now >= self._began_at + _PATIENCE_S
        has_frames = min(len(tally.on), len(tally.off)) >= _FRAMES_PER_S * seconds
        return now >= self._served_at + seconds * (1 if has_frames else _LONGEST_OVERRUN)

    def _note(self, sent: SentFrame) -> None:
        aired = self._bench.site.last
        assert aired is not None
        for flood in self.floods:
            flood.top_up()
        if sent.permitted:
            self._served_at = self._served_at or aired.at
            self.judge.judge(sent, aired)
            for recording, samples in zip(self._recordings, aired.wardens, strict=False):
                recording.add(samples, sent.has_streams)
        self._frames += self._served_at is not None


def _pairs(rng: np.random.Generator) -> Iterator[bool]:
    while True:
        yield from rng.permutation([True, False]).tolist()


def describe_user(tally: UserTally) -> str:
    if not tally.rates:
        return f"found none of its {tally.frames_missed} frames"
    sinr_db = 10 * math.log10(max(np.mean(tally.sinrs), 1e-9))
    missed = f"; {tally.frames_missed} frames missed" if tally.frames_missed else ""
    return (
        f"SINR {sinr_db:.1f} dB, rate {tally.rate.value:.4f} ± {2 * tally.rate.error:.4f} bit/s/Hz "
        f"(certified {np.mean(tally.certified):.4f}){missed}"
    )


def _describe_warden(tally: WardenTally, control: bool) -> str:
    promise = f"certified DEP {tally.certified:.3f}; the lowest bound in the true channel {tally.true:.3f}"
    return (
        f"radiometer's error rate {tally.errors.value:.2f} ± {2 * tally.errors.error:.2f} "
        f"({'its limit is lifted' if control else promise})"
    )


def _describe_stronger_wardens(judge: FrameJudge, embedded: bool) -> str:
    by_listener: dict[str, list[Score]] = {}
    for score in judge.listening.scores():
        by_listener.setdefault(score.listener, []).append(score)
    pairs = judge.listening.pairs
    if pairs < PAIRS_FOR_A_VERDICT:
        return (
            f"The stronger wardens need {PAIRS_FOR_A_VERDICT} pairs of frames, not {pairs}: raise --seconds."
        )
    lines = [
        f"Stronger wardens pick the frame with streams from each of {pairs} pairs "
        f"(guessing gives 50% ± {1 / math.sqrt(pairs):.0%}):"
    ]
    lines += [f"  {name:<32}{_describe_scores(scores)}" for name, scores in by_listener.items()]
    return "\n".join([*lines, what_is_promised(embedded, judge.promises.any_receiver)])


def _describe_scores(scores: Sequence[Score]) -> str:
    if successful := [score for score in scores if score.detects]:
        best = max(successful, key=lambda score: score.right)
        return (
            f"detected by {len(successful)} of {len(scores)} detectors: {best.right:.0%} by {best.detector}"
        )
    shares = [score.higher for score in scores]
    return f"not detected: {len(scores)} detectors gave {min(shares):.0%} to {max(shares):.0%}"
