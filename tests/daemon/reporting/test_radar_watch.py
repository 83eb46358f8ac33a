"""The radar's reports, from its own socket to the real daemon's status, log, recording and report."""

from contextlib import closing

import numpy as np
import pytest
from room import looks, site
from waiting import wait_for

from isaccd.cli.main import main
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.reporting.radar_watch import RadarWatch
from isaccd.drivers.radio.settings import LinkSettings
from isaccd.errors import InputError
from isaccd.protocol.detection import detection_probability
from isaccd.sdr.radar.publisher import Publisher
from isaccd.simulation.scenarios.demo.configs import free_endpoints
from isaccd.simulation.scenarios.radar_bench import focused_states

FINDING = "the leak is <b>[red]large"


@pytest.fixture(scope="module")
def report():
    lab = site().lab()
    *_, (_, look) = looks(lab, focused_states(lab), 4)
    return look.report | {"seq": 1, "time": 0.0, "findings": {"leak": FINDING}}


def test_reports_reach_the_status_the_log_the_recording_and_the_page(make_daemon, tmp_path, report):
    endpoint = free_endpoints()[0]
    daemon = make_daemon(radio={"detections": endpoint}, recorder={"directory": "rec"}).start()
    broken = [
        {"v": 2},
        report | {"tracks": [{"id": "one"}]},
        report | {"gain_db": np.nan},
        report | {"map": 1},
    ]
    with closing(Publisher(endpoint, None)) as publisher:

        def shown(command):
            for message in (*broken, report):
                publisher.send(message)
            return command()

        def covert_status():
            status = shown(daemon.ask)
            return status["covert"] and status["detection_probability"] and status

        status = wait_for(covert_status)
        screen = wait_for(
            lambda: "radar says" in (text := shown(lambda: daemon.command("status")).stdout) and text
        )
    assert status["tracks"] == report["tracks"] and status["radar_findings"] == [FINDING]
    sinr_db = status["sensing_sinr_db"][0] + report["gain_db"]
    assert status["detection_probability"][0] == detection_probability(sinr_db, 1e-3, 2)
    assert FINDING in screen and f"{report['tracks'][0]['range_m']:.1f} m" in screen
    assert daemon.stop() == 0
    assert len(daemon.events("track", state="found")) == 1
    assert [line["detail"] == FINDING for line in daemon.events("radar")].count(True) == 1
    assert len(daemon.events("radar")) == 2

    recording = Recording(tmp_path / "rec")
    kept = [item.record for item in recording if item.record["type"] == "radar"]
    assert kept and all(np.array_equal(each["map"], report["map"]) for each in kept)
    assert not recording.warnings and audit(recording).failed == 0
    assert main(["report", str(tmp_path / "rec"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "a range-Doppler map" in page and "&lt;b&gt;[red]large" in page


def test_beyond_loopback_reports_need_keys_and_with_keys_they_arrive(tmp_path, report):
    with pytest.raises(InputError, match=r"detections = .* reaches beyond loopback"):
        LinkSettings(detections="tcp://192.0.2.1:5558")
    assert main(["keys", str(tmp_path)]) == 0
    keys = {"secret_key": tmp_path / "daemon.key_secret", "radio_key": tmp_path / "radio.key"}
    settings = LinkSettings(detections=free_endpoints()[0], **keys)
    with (
        closing(Publisher(settings.detections, tmp_path)) as publisher,
        closing(RadarWatch(settings, None)) as watch,
    ):
        assert wait_for(lambda: publisher.send(report) or watch.status([])["tracks"]) == report["tracks"]
