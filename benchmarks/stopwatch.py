"""A radio that only times the answers. Its messages are made once, so that it takes little of a core."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zmq

# The arrays of a message, for a pattern's states (None if there is none yet) and a step of the walk.
Arrays = Callable[[np.ndarray | None, int], dict[str, Any]]
# People walk so many steps, and then back again. The way back has noise of its own.
_STEPS = 100


class Timing(NamedTuple):
    """answered: the share of the messages that got a plan. covert: the share of those plans."""

    median_ms: float
    p99_ms: float
    answered: float
    covert: float


def _packable(array: np.ndarray) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}


class Stopwatch:
    """It acknowledges every plan, as a radio does. plan_bytes: the size of the largest so far."""

    def __init__(self, csi: str, plans: str, kind: str, arrays: Arrays) -> None:
        self._context = zmq.Context()
        self._out, self._in = self._context.socket(zmq.PUB), self._context.socket(zmq.SUB)
        self._out.bind(csi)
        self._in.subscribe(b"")
        self._in.connect(plans)
        self._kind, self._arrays = kind, arrays
        self._made: dict[int, dict[str, Any]] = {}
        self._plan: dict[str, Any] = {}
        self._seq = self.plan_bytes = 0

    def close(self) -> None:
        self._context.destroy(0)

    def run(self, rate_hz: float, seconds: float) -> Timing:
        sent_at: dict[int, float] = {}
        latencies_ms, covert, first = [], [], self._seq
        due = time.monotonic()
        for _ in range(round(rate_hz * seconds)):
            frame = self._next_message()
            sent_at[self._seq] = time.monotonic()
            self._out.send(frame)
            due = max(due + 1 / rate_hz, sent_at[self._seq] + 0.5 / rate_hz)
            # ZeroMQ waits in whole milliseconds, so once the answer is in, a sleep ends the turn.
            while self._seq in sent_at and (left_s := due - time.monotonic()) > 0:
                if self._in.poll(math.ceil(left_s * 1000)):
                    frame, now = self._in.recv(), time.monotonic()
                    if (then := sent_at.pop(self._follow(frame), None)) is not None:
                        latencies_ms.append((now - then) * 1000)
                        covert.append(self._plan["covert"])
            time.sleep(max(due - time.monotonic(), 0))
        median_ms, p99_ms = np.percentile(latencies_ms or [math.inf], [50, 99], method="nearest")
        return Timing(median_ms, p99_ms, len(covert) / (self._seq - first), sum(covert) / max(len(covert), 1))

    def _next_message(self) -> bytes:
        self._seq += 1
        turn = self._seq % (2 * _STEPS)
        if turn not in self._made:
            states = self._plan.get("states")
            held = states and np.frombuffer(states["data"], states["dtype"]).reshape(states["shape"])
            arrays = self._arrays(held, abs(turn - _STEPS))
            self._made[turn] = {name: _packable(each) for name, each in arrays.items()}
        stamp = {"v": 1, "type": self._kind, "seq": self._seq, "time": time.time(), "can_embed": True}
        if self._kind == "measurement":
            stamp["pattern_id"] = self._plan.get("pattern_id")
        return msgpack.packb(stamp | self._made[turn])

    def _follow(self, frame: bytes) -> int | None:
        """Returns the number of the message that the plan answers."""
        plan = msgpack.unpackb(frame)
        if plan.get("pattern_id") != self._plan.get("pattern_id"):
            self._made.clear()
        if plan["seq"] != self._plan.get("seq"):
            self._out.send(msgpack.packb({"v": 1, "type": "ack", "seq": plan["seq"], "lease_s": 0.0}))
        self._plan, self.plan_bytes = plan, max(self.plan_bytes, len(frame))
        return plan["csi_seq"]
