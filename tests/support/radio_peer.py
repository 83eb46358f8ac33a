"""A radio's end of the link, written from docs/radio.md and sharing no code with the product."""

import time

import msgpack
import numpy as np
import zmq

from isaccd.model import Geometry
from isaccd.model.scenes import random_scene

SCENE = random_scene(Geometry(), seed=1)


def array(values, dtype="<c16"):
    values = np.asarray(values).astype(dtype)
    return {"dtype": dtype, "shape": list(values.shape), "data": values.tobytes()}


def estimate(seq=1, **fields):
    message = {"v": 1, "type": "csi", "seq": seq, "h": array(SCENE.h), "a": array(SCENE.a)}
    return msgpack.packb(message | fields)


def ack(seq, **fields):
    return msgpack.packb({"v": 1, "type": "ack", "seq": seq} | fields)


def collect(link, done, max_age_s=60.0, meanwhile=lambda: None):
    """Drain a link until `done(all that came so far)`, and return that as one inbox."""
    total, deadline = link.drain(max_age_s), time.monotonic() + 20
    while not done(total):
        assert time.monotonic() < deadline, total.rejections[-3:]
        meanwhile()
        link.wait(0.01)
        inbox = link.drain(max_age_s)
        total.measurement = inbox.measurement or total.measurement
        total.superseded += inbox.superseded
        total.unheard = inbox.unheard
        for name in ("acks", "rejections", "others", "warnings"):
            getattr(total, name).extend(getattr(inbox, name))
    return total


class Peer:
    """The sockets that match a link's settings. `prepare` sets options on each."""

    def __init__(self, settings, prepare=lambda socket: None, encode_ack=ack):
        self.context, self.encode_ack, self.marker = zmq.Context(), encode_ack, 10**6
        self.csi = self.context.socket(zmq.PUSH if settings.csi_socket == "pull" else zmq.PUB)
        self.plans = self.context.socket(zmq.SUB)
        self.plans.subscribe(b"")
        self.csi.sndhwm = 0
        for each in (self.csi, self.plans):
            prepare(each)
        (self.csi.connect if settings.csi_bind else self.csi.bind)(settings.csi)
        (self.plans.connect if settings.plans_bind else self.plans.bind)(settings.plans)

    def deliver(self, link, *messages, max_age_s=60.0):
        """Send messages and return all that the link made of them. An ack marks their end."""
        for message in messages:
            self.csi.send_multipart(message if isinstance(message, list) else [message])
        self.marker += 1
        inbox = collect(link, lambda inbox: self.marker in inbox.acks, max_age_s, self._mark)
        inbox.acks = [seq for seq in inbox.acks if seq < 10**6]
        return inbox

    def _mark(self):
        if self.csi.poll(0, zmq.POLLOUT):
            self.csi.send(self.encode_ack(self.marker))

    def hear(self, link, fields):
        """Publish until a copy arrives, and return its bytes."""
        deadline = time.monotonic() + 20
        while not self.plans.poll(10):
            assert time.monotonic() < deadline
            link.publish(fields)
        return self.plans.recv()

    def close(self):
        self.context.destroy(linger=0)
