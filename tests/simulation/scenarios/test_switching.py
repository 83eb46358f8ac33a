"""The real daemon and the real OFDM radio, with streams that go off at a lease's end and in a hold."""

import pytest

from isaccd.simulation.channel.listeners import SIX_ANTENNAS
from isaccd.simulation.scenarios.demo.bench import scheme_keys
from isaccd.simulation.scenarios.ofdm.bench import YardBench
from isaccd.simulation.scenarios.ofdm.switching import Switching


@pytest.mark.parametrize(("embedded", "way"), [(False, "lease"), (True, "lease"), (True, "hold")])
def test_only_additive_streams_are_heard_to_go_off(embedded, way):
    with YardBench(scheme_keys(embedded), {"frames_per_s": 100}) as bench:
        bench.start_daemon()
        switching = Switching(bench)
        switching.listen(way, pairs=25)
        assert bench.stop_daemon() == 0
    successful = {score.listener for score in switching.listening.scores() if score.detects}
    assert successful == set() if embedded else SIX_ANTENNAS in successful
