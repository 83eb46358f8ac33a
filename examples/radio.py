#!/usr/bin/env python3
"""A radio that gives per-atom estimates, built on `isaccd.RadioClient` (docs/radio.md).

It needs numpy, pyzmq and msgpack. Start `isaccd run`, then this. `FrontEnd` invents the channels of the
paper's 5×5 surface. For a radio that measures its own on SDRs, see docs/sdr.md.
"""

import argparse
import contextlib
import math
import sys
import time
from pathlib import Path

import checkout  # noqa: F401
import numpy as np

from isaccd import InputError, RadioClient, RunError
from isaccd.sdr.noise import secret_noise

WAVELENGTH_M = 0.0299792458
BLOCK = 256  # samples that are sent at a time
NOISE = 1e-4  # of a measured channel, relative to its power
# x + jz in wavelengths, with x running fastest.
ATOMS = np.array([complex(x, z) / 2 for z in range(-2, 3) for x in range(-2, 3)])
ANTENNAS = (np.arange(6) - 2.5) / 2
# Azimuth and elevation in degrees, and range in metres.
USERS = np.array([(14, -30, 30), (47, -17, 45), (45, -44, 22)])
WARDENS = np.array([(-19, -24, 37), (6, -6, 50)])


def line_of_sight(places: np.ndarray) -> np.ndarray:
    """(N, M): far-field channels in the paper's convention, with a path loss exponent of 2.5."""
    azimuth, elevation = np.radians(places.T[:2, :, None])
    turns = ATOMS.real * np.sin(azimuth) * np.cos(elevation) + ATOMS.imag * np.sin(elevation)
    return WAVELENGTH_M / (4 * np.pi) * places[:, 2:] ** -1.25 * np.exp(2j * np.pi * turns)


def through_stack(rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(N, Nt): rows·G, for the paper's stack with 3-bit atoms in these states."""
    for layer in reversed(range(len(states))):
        # Rayleigh–Sommerfeld: area·cos χ/r·(1/(2πr) − j)·exp(j2πr), in wavelengths, with area = gap = ¼.
        r = np.hypot(0.25, np.abs(ATOMS[:, None] - (ATOMS if layer else ANTENNAS)))
        hop = (1 / (2 * np.pi * r) - 1j) * np.exp(2j * np.pi * r) / (4 * r) ** 2
        rows = rows * np.exp(2j * np.pi * states[layer] / 8) @ hop
    return rows


class FrontEnd:
    """The antennas and the channel estimator. Real ones measure what this one computes from the states."""

    def __init__(self, latency_s: float, tracks: bool, report: bool) -> None:
        """`latency_s` is the longest time from `transmit` until its last sample has left the antennas."""
        self.latency_s = latency_s
        self.tracks = tracks
        self.report = report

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
            rows = line_of_sight(USERS).conj()
            sides = ("tx",)
        else:  # probes stand so close that their wave fronts are curved
            azimuth, elevation = np.radians(request["sound_probes"].T[:2, :, None])
            across = np.sin(azimuth) * np.cos(elevation) + 1j * np.sin(elevation)
            range_wl = request["sound_probes"][:, 2:] / WAVELENGTH_M
            r = np.hypot(np.abs(range_wl * across - ATOMS), range_wl * np.cos(azimuth) * np.cos(elevation))
            rows = np.exp(2j * np.pi * r) / (4 * np.pi * r)
            sides = ("tx", "rx")
        clean = through_stack(rows, request["sound_codes"])
        spread = np.sqrt(NOISE) * np.linalg.norm(rows, axis=1, keepdims=True)
        return {side: clean + spread * secret_noise(request["sound_samples"], *clean.shape) for side in sides}

    def transmit(self, x: np.ndarray) -> None:
        """Send (Nt, samples) in √W."""
        self.sent = x


def serve(client: RadioClient, front_end: FrontEnd, rate_hz: float, seconds: float) -> None:
    on_air = False
    started = time.monotonic()
    while time.monotonic() < started + seconds:
        if client.measurement_due(rate_hz):
            stamp = client.begin_measurement()
            client.send_estimate(stamp, **front_end.measure(client.plan))
        client.poll(timeout_s=0.005)
        if (covert := transmit_block(client, front_end)) != on_air:
            on_air = covert
            margins = np.round(client.plan.get("certificate", {}).get("dep_margin", []), 4)
            state = f"on, DEP margins {margins}" if covert else f"off: {client.why_off}"
            print("covert streams", state, flush=True)


def transmit_block(client: RadioClient, front_end: FrontEnd) -> bool:
    """Send the plan's signal, with the streams if they are permitted. Return whether they were."""
    if (precoding := client.precoding) is None:
        return False
    symbols = secret_noise(1, precoding.w.shape[1], BLOCK)  # stands in for the users' data times keyed chips
    covert = client.permit(until=time.monotonic() + front_end.latency_s)
    x = precoding.signal(symbols, on=covert)
    front_end.transmit(x[0])
    client.left(at=time.monotonic() + front_end.latency_s)
    return covert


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

    front_end = FrontEnd(args.latency_ms / 1e3, args.tracks, args.report)
    with RadioClient(args.csi, args.plans, keys=args.keys, can_embed=True, sounder=front_end.sound) as client:
        print(f"estimates on {args.csi}, waiting for plans from {args.plans}", flush=True)
        serve(client, front_end, args.rate_hz, args.seconds)


if __name__ == "__main__":
    try:
        with contextlib.suppress(KeyboardInterrupt):
            main()
    except (InputError, RunError) as error:
        sys.exit(str(error))
