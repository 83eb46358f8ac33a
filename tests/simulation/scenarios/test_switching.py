"""The real daemon and the real OFDM radio, with streams that go off at a lease's end and in a hold."""

import pytest

from isaccd.simulation.channel.listeners import SIX_ANTENNAS
from isaccd.simulation.scenarios.ofdm.switching import Switching, bench_for


@pytest.mark.parametrize(("embedded", "way"), [(False, "lease"), (True, "lease"), (True, "hold")])
def test_only_additive_streams_are_heard_to_go_off(embedded, way):
    with bench_for(way, embedded) as bench:
        bench.configure({"control": {"lease_ms": 1000}})  # so that even a busy host sends frames within it
        bench.start_daemon()
        switching = Switching(bench)
        switching.listen(way, pairs=25)
        assert bench.stop_daemon() == 0
    successful = {score.listener for score in switching.listening.scores() if score.detects}
    assert successful == set() if embedded else SIX_ANTENNAS in successful
