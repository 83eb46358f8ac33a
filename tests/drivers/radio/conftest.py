from contextlib import ExitStack, closing

import pytest
from radio_peer import Peer, ack

from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry
from isaccd.simulation.scenarios.demo.configs import free_endpoints


@pytest.fixture
def closed_later():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def connect(closed_later):
    """Makes a link and its peer, and returns them once messages pass."""

    def make(geometry=None, prepare=lambda socket: None, encode_ack=ack, **keys):
        csi, plans = free_endpoints()
        settings = LinkSettings(**{"csi": csi, "plans": plans} | keys)
        peer = closed_later(Peer(settings, prepare, encode_ack))
        link = closed_later(RadioLink(settings, EstimateFormat(geometry or Geometry())))
        peer.settings = settings
        peer.deliver(link)
        return link, peer

    return make
