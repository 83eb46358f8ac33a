#!/usr/bin/env python3
"""The bare protocol of docs/radio.md, as a model for a radio in another language. It transmits nothing.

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
# Direction cosines along x and z, of three users and then two wardens.
DIRECTIONS = [(0.2, -0.5), (0.7, -0.3), (0.5, -0.7), (-0.3, -0.4), (0.1, -0.1)]


def array(values: np.ndarray) -> dict:
    return {"dtype": values.dtype.str, "shape": values.shape, "data": values.tobytes()}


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
    lease_end = 0.0
    on_air = False
    clock_offset_s = time.time() - time.monotonic()
    while True:
        if time.monotonic() >= measured_at.get(seq, 0.0) + PERIOD_S:
            seq += 1
            measured_at[seq] = time.monotonic()
            measured_at.pop(seq - 1000, None)
            fields = {"seq": seq, "time": time.time(), "h": array(channels[:3]), "a": array(channels[3:])}
            to_daemon.send(msgpack.packb({"v": 1, "type": "csi", **fields}))

        newest = None
        while from_daemon.poll(0 if newest else 5):
            newest = msgpack.unpackb(from_daemon.recv())
        if newest and newest["seq"] != plan.get("seq"):  # a repeat never extends a lease
            plan = newest
            lease_end = 0.0
            if plan["covert"] and plan["csi_seq"] in measured_at:
                from_measurement = measured_at[plan["csi_seq"]] + plan["lease_s"]
                lease_end = min(from_measurement, time.monotonic() + plan["valid_for_s"])

        # The monotonic clock stands still while the host sleeps, which would stretch every lease.
        offset_before_s = clock_offset_s
        clock_offset_s = time.time() - time.monotonic()
        if clock_offset_s - offset_before_s > SLEPT_S:
            measured_at.clear()
            lease_end = 0.0

        # A real radio sends the mask here, and adds streams if they will have left before `lease_end`.
        if on_air != (time.monotonic() < lease_end):
            on_air = not on_air
            print("covert streams", "on" if on_air else "off", flush=True)
        # For a hold, a real radio waits here until its last covert sample has left the antennas.
        if newest:
            ack = {"v": 1, "type": "ack", "seq": plan["seq"], "lease_s": plan["lease_s"]}
            to_daemon.send(msgpack.packb(ack))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
