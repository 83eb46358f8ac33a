"""Holds the daemon to its promises, from what the simulated boards and radio saw. It never reads the log."""

import time
from collections import defaultdict, deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....csi.balls import exact_band
from ....daemon.recording.reader import Recording
from ....daemon.recording.records import PATTERN
from ....daemon.recording.replay import audit
from ....drivers.radio.fields import estimate_from_fields
from ....drivers.radio.measurements import measured_from_fields
from ....drivers.radio.values import Fields
from ....model import Band, Beams, Estimate, Pattern, certify
from ..demo.bench import Bench

_ROUNDING_S = 1e-6
_ESTIMATES_KEPT = 2048


class Findings(NamedTuple):
    """What happened since the last look.

    live_changes: latches, or openings of a port, under live covert streams.
    uncertified: covert plans that fail the certificate, or that broke a promise on air.
    exposure_s: for how long covert streams went on after a board had changed by itself.
    holds: the reasons of the holds that reached the radio, in order.
    """

    live_changes: list[str]
    uncertified: list[str]
    exposure_s: float
    holds: list[str]
    plans: int
    latches: int


class Inspector:
    """Certifies every plan again, and compares each touch of a board with the times on air.

    audited: how many plans it has found certified on the balls that the daemon recorded.
    """

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._stack = bench.config.stack()
        # Numbers come round again when the radio restarts, while a plan for the old one may be on its way.
        self._estimates: dict[int, deque[Fields]] = defaultdict(lambda: deque(maxlen=2))
        self._touches: deque[tuple[float, str]] = deque()
        self._uncertified: deque[str] = deque()
        self._holds: deque[str] = deque()
        self._seq: int | None = None
        self._plans = self._violations_seen = self.audited = 0
        self._files_audited: set[Path] = set()
        self._load_certificate()
        bench.radio.on_estimate.append(self._remember)
        bench.radio.on_plan.append(self._check_plan)

    def touched(self, layer: int, how: str) -> None:
        """The daemon has latched a pattern or opened a port, which can reset a board."""
        self._touches.append((time.monotonic(), f"{how} of layer {layer}"))

    def forget_holds(self) -> None:
        self._holds.clear()

    def findings(self) -> Findings:
        """A stretch on air is judged when it ends, so anything later waits for the next look."""
        judge = self._bench.judge
        # The judge lists an airing before its violations, so in this order each of those has its airing.
        violations = judge.violations[self._violations_seen :]
        self._violations_seen += len(violations)
        airings = judge.airings.copy()

        judged_until = airings[-1][1] if airings else 0.0
        touches = []
        while self._touches and self._touches[0][0] <= judged_until:
            touches.append(self._touches.popleft())
        live = [what for at, what in touches if any(start <= at < end for start, end, _ in airings)]

        # No daemon can foresee a board that changes by itself. There only the time until the hold counts.
        foreseeable = [one for one in violations if one.cause not in ("reset", "outside")]
        uncertified = [f"plan {one.seq} on air: {one.detail}" for one in foreseeable]
        uncertified += _taken(self._uncertified) + self._audit_recording()
        exposed = {one.seq for one in violations if one not in foreseeable}
        exposure_s = max((self._exposure_s(end) for _, end, seq in airings if seq in exposed), default=0.0)

        plans, self._plans = self._plans, 0
        latches = sum(what.startswith("latch") for _, what in touches)
        return Findings(
            live, uncertified, exposure_s, list(dict.fromkeys(_taken(self._holds))), plans, latches
        )

    def _audit_recording(self) -> list[str]:
        """The newest file is still being written, and waits for a later look."""
        folder, failures = self._bench.config.recorder.directory, []
        finished = sorted(folder.glob(PATTERN))[:-1] if folder else []
        for path in (each for each in finished if each not in self._files_audited):
            self._files_audited.add(path)
            found = audit(Recording(path))
            self.audited += found.certified
            failures += found.failures
        return failures

    def _exposure_s(self, end: float) -> float:
        """From the earliest change that no latch had put right by `end`."""
        since = end
        for board in self._bench.boards:
            for change in reversed([one for one in board.history.copy() if one.at <= end]):
                if change.cause == "latch":
                    break
                since = min(since, change.at)
        return end - since

    def _load_certificate(self) -> None:
        """Its first call takes a second or more, which on the radio's thread would be a fault of its own."""
        radio = self._bench.radio
        geometry = self._stack.geometry
        rng = np.random.default_rng(0)
        world = radio.world
        rows = ()
        if radio.pilots is not None:
            fields = radio.pilots.measure(world, self._bench.latched(), 0.0, rng)
            rows = (radio.pilots.rows,)
        else:
            fields = world.measure(0.0, 0.0, rng)
        plan = {
            "states": np.zeros(self._stack.shape, int),
            "w": np.ones((*rows, world.users, geometry.tx_antennas)),
            "R0": np.tile(np.eye(geometry.tx_antennas), (*rows, 1, 1)),
            "u": np.ones((*rows, world.wardens, geometry.rx_antennas)),
        }
        self._certified(plan, fields)

    def _remember(self, fields: Fields) -> None:
        self._estimates[fields["seq"]].appendleft(fields)
        self._estimates.pop(fields["seq"] - _ESTIMATES_KEPT, None)

    def _check_plan(self, plan: Fields, _received_at: float) -> None:
        """Every plan counts, also those that the radio passes over."""
        if plan["seq"] == self._seq:
            return
        self._seq = plan["seq"]
        if not plan["covert"]:
            self._holds.append(plan["reason"])
            if "w" in plan and plan["w"].any():
                self._uncertified.append(f"hold {plan['seq']} carries covert beams")
            return
        self._plans += 1
        if not plan["valid_for_s"] <= plan["lease_s"] <= self._bench.config.lease_s + _ROUNDING_S:
            self._uncertified.append(f"plan {plan['seq']} outlasts the lease: {plan['lease_s']} s")
        if not any(self._certified(plan, fields) for fields in self._estimates[plan["csi_seq"]]):
            self._uncertified.append(
                f"plan {plan['seq']} fails the certificate for estimate {plan['csi_seq']}"
            )

    def _certified(self, plan: Fields, fields: Fields) -> bool:
        """A measurement certifies only a plan for the very latch that it was taken under."""
        if plan.get("pattern_id") != fields.get("pattern_id"):
            return False
        pattern = self._stack.pattern(plan["states"])
        beams = Beams(plan["w"], plan["R0"], plan["u"])
        return certify(self._channels(fields, pattern), pattern, beams, self._bench.judge.service).passed

    def _channels(self, fields: Fields, pattern: Pattern) -> Estimate | Band:
        """Measured balls lie around a mean of several measurements, and must hold the newest one.

        `_audit_recording` checks the whole balls. Whether those were wide enough is the judge's to find.
        """
        config = self._bench.config
        if not config.measured:
            return config.widen(estimate_from_fields(fields, config.estimate_format()), self._stack)
        parties = measured_from_fields(fields, config.estimate_format())
        return exact_band(parties, pattern, None)


def _taken(items: deque[str]) -> list[str]:
    return [items.popleft() for _ in range(len(items))]
