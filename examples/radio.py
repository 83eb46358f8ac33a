#!/usr/bin/env python3
"""A radio for isaccd in one file, which keeps the radio's side of the safety rule (docs/radio.md).

It needs numpy, pyzmq and msgpack. Start `isaccd run`, then this. `FrontEnd` stands in for the
hardware, with the paper's 5×5 surface; replace it and keep the rest.
"""

import argparse
import contextlib
import math
import os
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq
import zmq.auth

WAVELENGTH_M = 0.0299792458
BLOCK = 256
NOISE = 1e-4  # of a measured channel, relative to its power
# x + jz in wavelengths, with x running fastest.
ATOMS = np.array([complex(x, z) / 2 for z in range(-2, 3) for x in range(-2, 3)])
ANTENNAS = (np.arange(6) - 2.5) / 2
# Azimuth and elevation in degrees, and range in metres.
USERS = np.array([(14, -30, 30), (47, -17, 45), (45, -44, 22)])
WARDENS = np.array([(-19, -24, 37), (6, -6, 50)])


def secret_noise(*shape: int) -> np.ndarray:
    """CN(0, 1) samples from the kernel's random source. A warden who can predict the mask subtracts it."""
    bits = np.frombuffer(os.urandom(16 * math.prod(shape)), np.uint64).reshape(2, *shape)
    size, turn = ((bits >> np.uint64(11)) + 1) / 2.0**53
    return np.sqrt(-np.log(size)) * np.exp(2j * np.pi * turn)


def line_of_sight(places: np.ndarray) -> np.ndarray:
    """(N, M): far-field channels in the paper's convention."""
    azimuth, elevation = np.radians(places.T[:2, :, None])
    turns = ATOMS.real * np.sin(azimuth) * np.cos(elevation) + ATOMS.imag * np.sin(elevation)
    return WAVELENGTH_M / (4 * np.pi) * places[:, 2:] ** -1.25 * np.exp(2j * np.pi * turns)


def through_stack(rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(N, Nt): rows·G, for the paper's stack with 3-bit atoms in these states."""
    for layer in reversed(range(len(states))):
        r = np.hypot(0.25, np.abs(ATOMS[:, None] - (ATOMS if layer else ANTENNAS)))
        hop = (1 / (2 * np.pi * r) - 1j) * np.exp(2j * np.pi * r) / (4 * r) ** 2
        rows = rows * np.exp(2j * np.pi * states[layer] / 8) @ hop
    return rows


class FrontEnd:
    """The antennas and the channel estimator. Real ones measure what this one computes from the states."""

    def __init__(self, latency_s: float, tracks: bool, report: bool) -> None:
        """`latency_s` is the longest time from `transmit` until its last sample has left the antennas."""
        self.latency_s, self.tracks, self.report = latency_s, tracks, report

    def measure(self, plan: dict) -> dict:
        """The channel fields of an estimate, measured while `plan` is in force."""
        fields = {"h": line_of_sight(USERS)}
        if self.tracks:
            names = ("track_azimuth_deg", "track_elevation_deg", "track_range_m")
            fields |= dict(zip(names, WARDENS.T.tolist(), strict=True))
            fields |= {"track_angle_error_deg": 0.1, "track_range_error_m": 0.1}
        else:
            fields["a"] = line_of_sight(WARDENS)
        if self.report and "states" in plan:
            rows = through_stack(fields["h"].conj(), plan["states"])
            noise = NOISE * np.mean(np.abs(rows) ** 2, axis=1)
            measured = rows + np.sqrt(noise)[:, None] * secret_noise(*rows.shape)
            fields |= {"effective_h": measured, "effective_noise": noise, "effective_states": plan["states"]}
        return fields

    def sound(self, request: dict) -> dict:
        """Samples of the effective channels of the users, or of the probes in both directions."""
        if request["sound"] == "users":
            rows, sides = line_of_sight(USERS).conj(), ("tx",)
        else:  # probes stand so close that their wave fronts are curved
            azimuth, elevation = np.radians(request["sound_probes"].T[:2, :, None])
            across = np.sin(azimuth) * np.cos(elevation) + 1j * np.sin(elevation)
            range_wl = request["sound_probes"][:, 2:] / WAVELENGTH_M
            r = np.hypot(np.abs(range_wl * across - ATOMS), range_wl * np.cos(azimuth) * np.cos(elevation))
            rows, sides = np.exp(2j * np.pi * r) / (4 * np.pi * r), ("tx", "rx")
        clean = through_stack(rows, request["sound_codes"])
        spread = np.sqrt(NOISE) * np.linalg.norm(rows, axis=1, keepdims=True)
        return {side: clean + spread * secret_noise(request["sound_samples"], *clean.shape) for side in sides}

    def transmit(self, x: np.ndarray) -> None:
        """Send (Nt, samples) in √W."""
        self.sent = x


class Radio:
    """Estimates out, plans in, and covert streams on air only while a plan's lease lasts."""

    def __init__(self, front_end: FrontEnd, to_daemon: zmq.Socket, from_daemon: zmq.Socket) -> None:
        self.front_end, self.to_daemon, self.from_daemon = front_end, to_daemon, from_daemon
        # No plan for an earlier run of this program can then name one of our estimates.
        self.seq = int.from_bytes(os.urandom(4), "big")
        self.measured_at: dict[int, float] = {}
        self.plan: dict = {}
        self.sounded: dict = {}
        self.mask_root: np.ndarray | None = None
        self.lease_end = self.quiet_at = 0.0
        self.on_air = self.ack_due = False

    def publish_estimate(self) -> None:
        self.seq += 1
        self.measured_at[self.seq], now = time.monotonic(), time.time()
        self.measured_at.pop(self.seq - 1000, None)
        self.send(type="csi", seq=self.seq, time=now, **self.front_end.measure(self.plan) | self.sounded)

    def follow_newest_plan(self, timeout_s: float) -> None:
        frame = None
        while self.from_daemon.poll(math.ceil(timeout_s * 1e3) if frame is None else 0):
            frame = self.from_daemon.recv_multipart()[-1]
        plan = {} if frame is None else msgpack.unpackb(frame, object_hook=unpack_array)
        if (plan.get("v"), plan.get("type")) != (1, "plan"):
            return
        if plan["seq"] != self.plan.get("seq"):  # a repeat never extends a lease
            self.adopt(plan)
            self.help_calibration(plan)
        self.ack_due = True

    def acknowledge(self) -> None:
        """The daemon changes the pattern on our word that the streams are off, so a hold's has to wait."""
        if self.ack_due and (self.plan["covert"] or time.monotonic() >= self.quiet_at):
            self.ack_due = False
            self.send(type="ack", seq=self.plan["seq"], lease_s=self.plan.get("lease_s"))

    def adopt(self, plan: dict) -> None:
        self.plan, self.lease_end = plan, 0.0
        if "R0" in plan:  # otherwise the last mask goes on, unscaled
            powers, axes = np.linalg.eigh(plan["R0"])
            self.mask_root = axes * np.sqrt(np.maximum(powers, 0))
        # Counted from the measurement, so that no queue on the way can stretch it.
        measured_at = self.measured_at.get(plan.get("csi_seq"))
        if plan["covert"] and measured_at is not None:
            life_s = plan.get("lease_s", plan["valid_for_s"])
            self.lease_end = min(measured_at + life_s, time.monotonic() + plan["valid_for_s"])

    def help_calibration(self, hold: dict) -> None:
        """`isaccd calibrate` asks for soundings, and hands back the users' channels (docs/sounding.md)."""
        if "sound" in hold:
            self.send(type="sounding", sound_id=hold["sound_id"], **self.front_end.sound(hold))
        if "sounded_h" in hold:
            self.sounded = {"h": hold["sounded_h"], "h_radius": hold["sounded_h_radius"]}

    def transmit_block(self) -> None:
        if self.mask_root is None:
            return
        x = self.mask_root @ secret_noise(len(self.mask_root), BLOCK)
        done_at = time.monotonic() + self.front_end.latency_s
        covert = done_at < self.lease_end
        if covert:
            symbols = secret_noise(len(self.plan["w"]), BLOCK)  # stands in for the users' encrypted data
            x, self.quiet_at = x + self.plan["w"].T @ symbols, done_at
        self.front_end.transmit(x)
        if covert != self.on_air:
            self.on_air = covert
            on = f"on, DEP margins {np.round(self.plan.get('certificate', {}).get('dep_margin', []), 4)}"
            off = f"off: {self.plan['reason'] or 'the lease ended'}"
            print("covert streams", on if covert else off, flush=True)

    def send(self, **fields: object) -> None:
        self.to_daemon.send(msgpack.packb({"v": 1, **fields}, default=pack_array))


def pack_array(array: np.ndarray) -> dict:
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}


def unpack_array(item: dict) -> dict | np.ndarray:
    return np.frombuffer(item["data"], item["dtype"]).reshape(item["shape"]) if "dtype" in item else item


def share_with_the_daemon(endpoint: str) -> None:
    """An ipc:// socket gets its creator's group and umask, which shut out a daemon of another user."""
    if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
        path = Path(endpoint.removeprefix("ipc://"))
        with contextlib.suppress(PermissionError):  # we are not in the folder's group
            os.chown(path, -1, path.parent.stat().st_gid)
            path.chmod(0o660)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--csi", default="tcp://127.0.0.1:5555", help="bound, for estimates")
    parser.add_argument("--plans", default="tcp://127.0.0.1:5556", help="connected to, for plans")
    parser.add_argument("--rate-hz", type=float, default=20, help="estimates a second")
    parser.add_argument("--seconds", type=float, default=math.inf, help="how long to run")
    parser.add_argument("--latency-ms", type=float, default=1, help="from `transmit` to the antennas")
    parser.add_argument("--keys", type=Path, metavar="DIR", help="holds radio.key_secret and daemon.key")
    parser.add_argument("--tracks", action="store_true", help="give the wardens by direction and range")
    parser.add_argument("--report", action="store_true", help="add the measured effective channels")
    args = parser.parse_args()

    context = zmq.Context()
    context.linger = 0
    to_daemon, from_daemon = context.socket(zmq.PUB), context.socket(zmq.SUB)
    for socket in (to_daemon, from_daemon) if args.keys else ():
        socket.curve_serverkey, _ = zmq.auth.load_certificate(args.keys / "daemon.key")
        own_keys = zmq.auth.load_certificate(args.keys / "radio.key_secret")
        socket.curve_publickey, socket.curve_secretkey = own_keys
    # TCP's keepalive, since ZeroMQ's heartbeats can abort a process whose receive queue is full.
    from_daemon.tcp_keepalive = from_daemon.tcp_keepalive_idle = from_daemon.tcp_keepalive_intvl = 1
    from_daemon.subscribe(b"")
    to_daemon.bind(args.csi)
    share_with_the_daemon(args.csi)
    from_daemon.connect(args.plans)
    print(f"estimates on {args.csi}, waiting for plans from {args.plans}", flush=True)

    radio = Radio(FrontEnd(args.latency_ms / 1e3, args.tracks, args.report), to_daemon, from_daemon)
    due = started = time.monotonic()
    while (now := time.monotonic()) < started + args.seconds:
        if now >= due:
            radio.publish_estimate()
            due = max(due + 1 / args.rate_hz, now)
        radio.follow_newest_plan(timeout_s=0.001 if radio.ack_due else 0.005)
        radio.acknowledge()
        radio.transmit_block()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
