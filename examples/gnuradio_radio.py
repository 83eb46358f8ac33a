#!/usr/bin/python3
"""A GNU Radio flowgraph that feeds isaccd and transmits its plans. Run it with GNU Radio's Python.

    estimator ──────────────────────────────────> ZMQ PUB message sink
    ZMQ SUB message source ──> precoder ── acks ──┘
    K symbol streams ────────> precoder ──> Nt antenna streams ──> the sink, which sets the pace

The daemon needs `format = "gnuradio"`. `measure` invents per-atom channels; the flowgraph
ofdm_radio.grc measures its own.
"""

import argparse
import os
import signal
import threading
import time

import checkout  # noqa: F401
import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

from isaccd.protocol.clock import SleepWatch
from isaccd.sdr.noise import secret_noise
from isaccd.sdr.rule import Follower

ANTENNAS = 6
USERS = [(0.2, -0.5), (0.7, -0.3), (0.5, -0.7)]  # direction cosines along x and z
WARDENS = [(-0.3, -0.4), (0.1, -0.1)]
BUFFER_SAMPLES = 512  # GNU Radio's default of 8192 would delay each hold by 160 ms at 50 kS/s
OUT = pmt.intern("out")
PLANS = pmt.intern("plans")


def measure() -> tuple[np.ndarray, np.ndarray]:
    """h (K, M) and a (Q, M): here, line-of-sight channels of a 5×5 surface."""
    z, x = np.divmod(np.arange(25), 5)
    rows = np.array([3e-5 * np.exp(1j * np.pi * (ux * x + uz * z)) for ux, uz in USERS + WARDENS])
    return rows[: len(USERS)], rows[len(USERS) :]


def message(fields: dict) -> object:
    """A PMT dict. Arrays go as c64 vectors, since GNU Radio 3.10.0 to 3.10.4 garble c32 ones."""
    result = pmt.make_dict()
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            item = pmt.init_c64vector(value.size, value.astype(complex).ravel().tolist())
        else:
            item = pmt.to_pmt(value)
        result = pmt.dict_add(result, pmt.intern(name), item)
    return result


class Estimator(gr.basic_block):
    """Publishes estimates."""

    def __init__(self, follower: Follower) -> None:
        super().__init__("estimator", None, None)
        self.message_port_register_out(OUT)
        self.follower = follower

    def publish(self) -> None:
        stamp = self.follower.begin(time.monotonic(), time.time())
        h, a = measure()
        self.message_port_pub(OUT, message(stamp.message("csi", {"h": h, "a": a})))


class Symbols(gr.sync_block):
    """Stands in for one user's data times keyed Gaussian chips, which is CN(0, 1) to anyone else."""

    def __init__(self) -> None:
        super().__init__("symbols", None, [np.complex64])

    def work(self, _inputs: list, outputs: list) -> int:
        outputs[0][:] = secret_noise(len(outputs[0]))
        return len(outputs[0])


class Precoder(gr.basic_block):
    """x = Σ w_k·s_k + x0, with the covert streams s_k only while the newest plan's lease lasts.

    It never waits for its inputs, or one user's empty queue would silence the antennas. Noise takes the place
    of the symbols that are missing.

    Samples wait in GNU Radio's buffers until `sink` takes them, and `latency_s` bounds the time from there
    to the antennas. Streams stop early by both, and a hold is acknowledged only after both.
    """

    def __init__(self, follower: Follower, sink: gr.sync_block, sample_rate: float, latency_s: float) -> None:
        super().__init__("precoder", [np.complex64] * len(USERS), [np.complex64] * ANTENNAS)
        self.follower = follower
        self.sleep_watch = SleepWatch()
        self.sink = sink
        self.sample_rate = sample_rate
        self.latency_s = latency_s
        self.covert_until = 0  # the number of samples up to the last with additive streams
        self.on_air = False
        self.message_port_register_out(OUT)
        self.message_port_register_in(PLANS)
        self.set_msg_handler(PLANS, self.follow)

    def follow(self, received: object) -> None:
        """GNU Radio calls this on the thread that runs `general_work`, so there is nothing to lock."""
        self.follower.follow(pmt.to_python(received), time.monotonic())

    def forecast(self, _count: int, inputs: int) -> list[int]:
        return [0] * inputs

    def general_work(self, inputs: list, outputs: list) -> int:
        follower = self.follower
        precoding = follower.precoding
        count = len(outputs[0])
        symbols = secret_noise(1, len(inputs), count)
        for k, queue in enumerate(inputs):
            ready = min(len(queue), count)
            symbols[0, k, :ready] = queue[:ready]
            self.consume(k, ready)

        written = self.nitems_written(0)
        taken = self.sink.nitems_read(0)
        if self.sleep_watch.missed_s():  # the monotonic clock stood still, which would stretch the lease
            follower.mute("the host slept or its clock jumped")
        now = time.monotonic()
        until = now + (written + count - taken) / self.sample_rate + self.latency_s
        covert = follower.permit(until)
        x = precoding.signal(symbols, on=covert)[0] if precoding else np.zeros((ANTENNAS, count))
        if covert and precoding.embedded:
            follower.left(at=until)  # a hold then waits just as long as it would with the streams off
        elif covert:
            self.covert_until = written + count
        elif taken >= self.covert_until:
            follower.left(at=now + self.latency_s)
        for output, row in zip(outputs, x, strict=True):
            output[:] = row
        if ack := follower.acknowledgement(now):
            self.message_port_pub(OUT, message(ack))
        if self.on_air != covert:
            self.on_air = covert
            print("covert streams on" if covert else f"covert streams off: {follower.why_off}", flush=True)
        return count


class Radio(gr.top_block):
    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__("isaccd radio")
        follower = Follower(ANTENNAS, can_embed=True)
        # Python blocks must stay referenced, or GNU Radio calls into freed objects.
        self.estimator = Estimator(follower)
        size = gr.sizeof_gr_complex * ANTENNAS
        self.sink = blocks.file_sink(size, args.record) if args.record else blocks.null_sink(size)
        if args.record:
            self.sink.set_unbuffered(True)
        self.precoder = Precoder(follower, self.sink, args.sample_rate, args.latency_ms / 1e3)
        self.sources = [Symbols() for _ in USERS]
        umask = os.umask(0o007)  # or an ipc:// socket would shut out a daemon of another user
        to_daemon = zeromq.pub_msg_sink(args.csi, 100)
        os.umask(umask)
        from_daemon = zeromq.sub_msg_source(args.plans, 100)
        self.msg_connect(self.estimator, "out", to_daemon, "in")
        self.msg_connect(self.precoder, "out", to_daemon, "in")
        self.msg_connect(from_daemon, "out", self.precoder, "plans")

        for k, source in enumerate(self.sources):
            self.connect(source, (self.precoder, k))
        antennas = blocks.streams_to_vector(gr.sizeof_gr_complex, ANTENNAS)
        for n in range(ANTENNAS):
            self.connect((self.precoder, n), (antennas, n))
        throttle = blocks.throttle(size, args.sample_rate)  # an SDR's sink sets the pace by itself
        self.connect(antennas, throttle, self.sink)
        for block in (self.precoder, antennas, throttle):
            block.set_max_output_buffer(BUFFER_SAMPLES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--csi", default="tcp://127.0.0.1:5555", help="bound, for estimates")
    parser.add_argument("--plans", default="tcp://127.0.0.1:5556", help="connected to, for plans")
    parser.add_argument("--rate-hz", type=float, default=20, help="estimates a second")
    parser.add_argument("--sample-rate", type=float, default=50e3, help="samples a second, at each antenna")
    parser.add_argument("--latency-ms", type=float, default=10, help="from the sink to the antennas")
    parser.add_argument("--record", metavar="FILE", help="gets the antennas' samples, interleaved complex64")
    args = parser.parse_args()

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    radio = Radio(args)
    radio.start(256)  # short calls to `work` keep the reaction to a hold quick
    while not stop.is_set():
        radio.estimator.publish()
        time.sleep(1 / args.rate_hz)
    radio.stop()
    radio.wait()


if __name__ == "__main__":
    main()
