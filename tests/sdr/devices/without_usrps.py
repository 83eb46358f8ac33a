"""Runs a flowgraph that Companion generated, with the tests' simulated air in place of its USRP blocks.

usage: without_usrps.py radio|user SOCKET FLOWGRAPH.py [its options]. UHD itself is never imported.
"""

import queue
import runpy
import socket
import struct
import sys
import threading
import time
from unittest.mock import MagicMock

import gnuradio
import numpy as np
import pmt
from gnuradio import gr

CHAINS, LISTEN, RATE_HZ = 6, 20000, 20e6
EPOCH_NS = 7 * 10**12
EVENTS = {0: "burst_ack", -6: "time_error", -7: "underflow"}

role, path, *sys.argv = sys.argv[1:]
air = socket.socket(socket.AF_UNIX)
air.connect(path)
received = queue.SimpleQueue()
in_flight = threading.Lock()
opened = {}


def read(size):
    data = air.recv(size, socket.MSG_WAITALL)
    if len(data) < size:
        threading.Event().wait()  # unplugged: a device just falls silent
    return data


def split(device_ns):
    return pmt.from_uint64(device_ns // 10**9), pmt.from_double(device_ns % 10**9 / 1e9)


class Settable:
    """A block's settings, which read back as they were set. Its boards have no sensors."""

    def __init__(self, arguments):
        assert opened.setdefault("arguments", arguments) == arguments, "the device is already claimed"
        self.values = {}

    def __getattr__(self, name):
        verb, _, setting = name.partition("_")
        if name.endswith("sensor_names"):
            return lambda _: []
        if name == "get_num_mboards":
            return lambda: 3
        if verb == "set" and name != "set_msg_handler":
            return lambda value, *place: self.values.update({(setting, *place): value})
        if verb == "get" and any(key[0] == setting for key in self.values):
            return lambda *place: self.values[setting, *place]
        return super().__getattr__(name)


class Source(Settable, gr.sync_block):
    """To spare the processor it sends only scraps of the stream, each dated as UHD does after an overflow."""

    def __init__(self, arguments, _stream):
        Settable.__init__(self, arguments)
        self.chains = CHAINS if role == "radio" else 1
        gr.sync_block.__init__(self, "source", None, [np.complex64] * self.chains)
        self.rest = np.empty((self.chains, 0))

    def work(self, _inputs, outputs):
        if not self.rest.size:
            host_ns, self.rest = self.next_scrap()
            stamp = pmt.make_tuple(*split(host_ns + EPOCH_NS))
            self.add_item_tag(0, self.nitems_written(0), pmt.intern("rx_time"), stamp)
        count = min(len(outputs[0]), self.rest.shape[1])
        for output, samples in zip(outputs, self.rest, strict=True):
            output[:count] = samples[:count]
        self.rest = self.rest[:, count:]
        return count

    def next_scrap(self):
        if role == "user":
            (count,) = struct.unpack("q", read(8))
            return 0, np.frombuffer(read(8 * count), np.complex64)[None]
        while True:
            try:
                return received.get(timeout=0.004)
            except queue.Empty:
                if not in_flight.locked() and received.empty():
                    return time.monotonic_ns() - 1000, np.zeros((CHAINS, 8))


class Sink(Settable, gr.sync_block):
    """Only with a length tag does gr-uhd's sink leave out the empty packet that spoils the first burst."""

    def __init__(self, arguments, _stream, length_tag):
        Settable.__init__(self, arguments)
        self.length_tag = length_tag
        gr.sync_block.__init__(self, "sink", [np.complex64] * CHAINS, None)
        self.message_port_register_out(pmt.intern("async_msgs"))
        self.pieces = []

    def work(self, inputs, _outputs):
        tags = {pmt.to_python(tag.key): tag for tag in self.get_tags_in_window(0, 0, len(inputs[0]))}
        if not self.pieces:
            assert tags["tx_sob"].offset == tags["tx_time"].offset == self.nitems_read(0)
            self.length = pmt.to_long(tags[self.length_tag].value)
            seconds, fraction = pmt.to_python(tags["tx_time"].value)
            self.device_ns = seconds * 10**9 + round(fraction * 1e9)
        self.pieces.append(np.array(inputs))
        if "tx_eob" in tags:
            assert tags["tx_eob"].offset == self.nitems_read(0) + len(inputs[0]) - 1
            assert sum(piece.shape[1] for piece in self.pieces) == self.length
            self.transmit(np.hstack(self.pieces))
            self.pieces = []
        return len(inputs[0])

    def transmit(self, burst):
        host_ns = self.device_ns - EPOCH_NS
        with in_flight:
            air.sendall(struct.pack("3q", host_ns, burst.shape[1], LISTEN) + burst.tobytes())
            (status,) = struct.unpack("q", read(8))
            if not status:
                received.put(
                    (host_ns, np.frombuffer(read(8 * CHAINS * LISTEN), np.complex64).reshape(CHAINS, -1))
                )
        for chain in range(CHAINS):
            report = pmt.make_dict()
            for name, value in (
                ("event_code", pmt.list1(pmt.intern(EVENTS[status]))),
                ("time_spec", pmt.cons(*split(self.device_ns + 1000))),
                ("channel", pmt.from_uint64(chain)),
            ):
                report = pmt.dict_add(report, pmt.intern(name), value)
            self.message_port_pub(pmt.intern("async_msgs"), pmt.cons(pmt.intern("uhd_async_msg"), report))


gnuradio.uhd = sys.modules["gnuradio.uhd"] = MagicMock(usrp_source=Source, usrp_sink=Sink)
runpy.run_path(sys.argv[0], run_name="__main__")
