#!/usr/bin/env python3
"""The bare protocol of docs/radio.md, as a model for a radio in another language. It has no antennas.

In Python use `isaccd.RadioClient`, as radio.py does. Start `isaccd run`, then this.
"""

import argparse
import contextlib
import secrets
import time

import msgpack
import numpy as np
import zmq

PERIOD_S = 0.05
# If the wall clock gains this much on the monotonic one in a turn of the loop, the host has slept.
SLEPT_S = 0.02
BLOCK = 256  # samples that are made at a time
MAX_MISMATCH = 1e-6  # of R0 + Σ w·wᴴ against R, as a share of its norm
# Direction cosines along x and z, of three users and then two wardens.
DIRECTIONS = [(0.2, -0.5), (0.7, -0.3), (0.5, -0.7), (-0.3, -0.4), (0.1, -0.1)]


def array(values: np.ndarray) -> dict:
    return {"dtype": values.dtype.str, "shape": values.shape, "data": values.tobytes()}


def read(field: dict) -> np.ndarray:
    return np.frombuffer(field["data"], field["dtype"]).reshape(field["shape"])


def noise(count: int) -> np.ndarray:
    """(count, BLOCK): CN(0, 1) samples from a cryptographic source, by Box and Muller's method."""
    words = np.frombuffer(secrets.token_bytes(8 * count * BLOCK), np.uint32).reshape(2, count, BLOCK)
    a, b = (words + 1.0) / 2**32
    return np.sqrt(-np.log(a)) * np.exp(2j * np.pi * b)


def may_carry_streams(plan: dict) -> bool:
    """Whether the plan's scheme is known, and an embedded one has R0 + Σ w·wᴴ = R."""
    if plan.get("scheme") in (None, "additive"):
        return True
    if plan["scheme"] != "embedded" or plan.get("R") is None:
        return False
    w, R0, R = (read(plan[name]) for name in ("w", "R0", "R"))
    return np.linalg.norm(R0 + w.T @ w.conj() - R) <= MAX_MISMATCH * np.linalg.norm(R)


def block(plan: dict, streams_on: bool) -> np.ndarray:
    """(Nt, BLOCK): Σ w_k·s_k + x0 with streams on. With them off it is noise of R, or of R0 if additive.

    To turn off one user's embedded stream alone, put `noise` in the place of its symbols.
    """
    is_radar_alone = not streams_on and plan.get("R") is not None
    powers, axes = np.linalg.eigh(read(plan["R" if is_radar_alone else "R0"]))
    x = axes * np.sqrt(np.maximum(powers, 0)) @ noise(len(powers))
    if streams_on or (plan.get("scheme") == "embedded" and not is_radar_alone):
        w = read(plan["w"])
        x += w.T @ noise(len(w))  # with streams on, this stands in for the users' data times keyed chips
    return x


def transmit(x: np.ndarray) -> None:
    """A real radio sends these samples, which are in √W."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--csi", default="tcp://127.0.0.1:5555", help="bound, for estimates")
    parser.add_argument("--plans", default="tcp://127.0.0.1:5556", help="connected to, for plans")
    args = parser.parse_args()
    context = zmq.Context()
    context.linger = 0
    to_daemon = context.socket(zmq.PUB)
    to_daemon.bind(args.csi)
    from_daemon = context.socket(zmq.SUB)
    from_daemon.subscribe(b"")
    from_daemon.connect(args.plans)

    # Lines of sight from 5×5 atoms that lie half a wavelength apart.
    z, x = np.divmod(np.arange(25), 5)
    channels = np.array([3e-5 * np.exp(1j * np.pi * (ux * x + uz * z)) for ux, uz in DIRECTIONS])
    seq = secrets.randbits(31)  # so that no plan for an earlier run names one of our estimates
    measured_at = {}
    plan = {}
    last_with_beams = None
    lease_end = 0.0
    on_air = False
    clock_offset_s = time.time() - time.monotonic()
    while True:
        if time.monotonic() >= measured_at.get(seq, 0.0) + PERIOD_S:
            seq += 1
            measured_at[seq] = time.monotonic()
            measured_at.pop(seq - 1000, None)
            fields = {"seq": seq, "time": time.time(), "h": array(channels[:3]), "a": array(channels[3:])}
            to_daemon.send(msgpack.packb({"v": 1, "type": "csi", "can_embed": True, **fields}))

        newest = None
        while from_daemon.poll(0 if newest else 5):
            newest = msgpack.unpackb(from_daemon.recv())
        if newest and newest["seq"] != plan.get("seq"):  # a repeat never extends a lease
            plan = newest
            lease_end = 0.0
            if plan.get("R0") is not None:
                last_with_beams = plan
            if plan["covert"] and plan["csi_seq"] in measured_at and may_carry_streams(plan):
                from_measurement = measured_at[plan["csi_seq"]] + plan["lease_s"]
                lease_end = min(from_measurement, time.monotonic() + plan["valid_for_s"])

        # The monotonic clock stands still while the host sleeps, which would stretch every lease.
        offset_before_s = clock_offset_s
        clock_offset_s = time.time() - time.monotonic()
        if clock_offset_s - offset_before_s > SLEPT_S:
            measured_at.clear()
            lease_end = 0.0

        # A real radio sends streams only if they will have left before `lease_end`.
        if on_air != (time.monotonic() < lease_end):
            on_air = not on_air
            print("covert streams", "on" if on_air else "off", flush=True)
        if last_with_beams:
            transmit(block(last_with_beams, on_air))
        # For a hold, a real radio waits here until the samples made before it have left the antennas.
        if newest:
            ack = {"v": 1, "type": "ack", "seq": plan["seq"], "lease_s": plan["lease_s"]}
            to_daemon.send(msgpack.packb(ack))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
