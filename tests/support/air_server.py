"""The simulated air behind sockets, for the devices in tests/sdr/devices, and a tap on the radio link."""

import socket
import struct
import threading
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import msgpack
import numpy as np
import zmq

from isaccd.sdr.link.modem import Modem
from isaccd.sdr.ofdm.packets import to_packets
from isaccd.sdr.ofdm.spreading import Spreading

CHAINS = 6
LATE, UNDERRUN, UNPLUG = -6, -7, "unplug"  # the first two are SoapySDR's codes


class Burst(NamedTuple):
    """When its last sample left, on the monotonic clock, and whether its samples hold a covert stream.

    power: that of its payload, at the converters' scale.
    """

    end: float
    covert: bool
    power: float


def _listener(path):
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(path))
    listener.listen()
    return listener


class AirServer:
    """The radio's device connects to `air`, and that of user 1 to `stream`.

    faults: each befalls the next burst with streams. faulted: when each did.
    """

    def __init__(self, bench, folder):
        self.air, self.stream = folder / "air", folder / "stream"
        self.faults, self.faulted, self.bursts = deque(), [], []
        self._site, self._frame = bench.site, bench.radio_settings.frame
        self._key = bench.radio_settings.user[0].key()
        self._packets = to_packets(bench.radio_settings.user[0].message.encode(), self._frame.packet_bytes)
        self._listeners = [_listener(self.air), _listener(self.stream)]
        self._listeners[1].setblocking(False)
        self._user = None
        self._local_user, self._site.users[0] = self._site.users[0], self
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def feed(self, samples):
        """In the place of user 1."""
        with suppress(OSError):
            self._user = self._user or self._listeners[1].accept()[0]
            self._user.sendall(struct.pack("q", len(samples)) + samples.tobytes())
        return []

    def close(self):
        self._listeners[0].shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._site.users[0] = self._local_user
        for each in filter(None, [*self._listeners, self._user]):
            each.close()

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._listeners[0].accept()[0] as device, suppress(ConnectionError):
                    while self._carry(device):
                        pass

    def _carry(self, device):
        if len(header := device.recv(24, socket.MSG_WAITALL)) < 24:
            return False
        at_ns, count, listen = struct.unpack("3q", header)
        if len(data := device.recv(8 * CHAINS * count, socket.MSG_WAITALL)) < 8 * CHAINS * count:
            return False
        at, late = at_ns / 1e9, time.monotonic_ns() > at_ns
        burst = np.frombuffer(data, np.complex64).reshape(CHAINS, count)
        assert not burst[:, self._frame.samples :].any()
        burst, count = burst[:, : self._frame.samples], self._frame.samples
        covert = self._holds_a_stream(burst)
        fault = LATE if late else self.faults.popleft() if covert and self.faults else None
        if fault is not None:
            if not late:
                self.faulted.append(time.monotonic())
            if fault != UNPLUG:
                device.sendall(struct.pack("q", fault))
            return fault != UNPLUG
        echo = self._site.carry(burst, at, listen)
        power = np.mean(np.abs(burst[:, self._frame.payload_start :]) ** 2)
        self.bursts.append(Burst(at + count / self._frame.sample_rate_hz, covert, power))
        device.sendall(struct.pack("q", 0) + echo.tobytes())
        return True

    def _holds_a_stream(self, burst):
        """Whether any mix of the antennas' samples is like user 1's stream. Without one, 6/128 of it is."""
        frame = self._frame
        blocks = frame.block_estimates(burst[0, frame.pilots_start : frame.payload_start])
        number = frame.read_header(blocks[frame.pilot_blocks :], blocks[0])
        grid = frame.demodulate(burst[:, frame.payload_start :]).T
        if frame.encrypted:
            return self._holds_its_pilots(grid, Modem(frame, self._key, number))
        spreading, span = Spreading(frame, self._key, number), np.linalg.qr(grid[::4])[0]
        streams = np.stack([spreading.spread(packet).T[::4] for packet in self._packets], axis=2)
        shares = np.sum(np.abs(span.conj().mT @ streams) ** 2, axis=1) / frame.payload_symbols
        return bool(shares.mean(axis=0).max() > 0.12)

    def _holds_its_pilots(self, grid, modem):
        """In a row of the stream's, some mix is just its pilots and its header's first byte."""
        places = np.nonzero(modem.pilots(b"\0").T)
        span = np.linalg.qr(grid[places].reshape(len(grid), -1, CHAINS))[0]
        known = [modem.pilots(bytes([first])).T[places].reshape(len(grid), -1) for first in range(0, 161)]
        known = np.stack(known, axis=2)
        shares = np.sum(np.abs(span.conj().mT @ known) ** 2, axis=1) / np.sum(np.abs(known) ** 2, axis=1)
        return bool(shares.max() > 0.998)


class Tap:
    """Every message of the radio and of the daemon, with the monotonic time `at` when it came here."""

    def __init__(self, *endpoints):
        self.messages, self._closing = [], False
        self._thread = threading.Thread(target=self._run, args=endpoints, daemon=True)
        self._thread.start()

    def of_type(self, kind):
        return [message for message in self.messages if message["type"] == kind]

    def close(self):
        self._closing = True
        self._thread.join()

    def _run(self, *endpoints):
        with zmq.Context() as context, context.socket(zmq.SUB) as tap:
            tap.linger, tap.reconnect_ivl = 0, 10
            tap.subscribe(b"")
            for endpoint in endpoints:
                tap.connect(endpoint)
            while not self._closing:
                if tap.poll(20):
                    self.messages.append(msgpack.unpackb(tap.recv()) | {"at": time.monotonic()})
