"""What outlives the whole records, and durations when the wall clock steps."""

import csv
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from radio_peer import SCENE
from waiting import wait_for

from isaccd import export_recording, read_recording
from isaccd.cli.main import main
from isaccd.daemon.config import parse_config
from isaccd.daemon.config.sections import RecorderKeys
from isaccd.daemon.loop.safety import AWAITING_MEASUREMENTS
from isaccd.daemon.recording import folder as folder_module
from isaccd.daemon.recording import records
from isaccd.daemon.recording.folder import Folder
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.recorder import Recorder
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.recording.timeline import Timeline
from isaccd.drivers.radio.link import Measurement

DATA = Path(__file__).parents[2] / "data"
REAL = list(records.read_file(DATA / "recording-v2.rec", pytest.fail))
PLAN = next(record for record in reversed(REAL) if record.get("covert"))
ESTIMATE = next(each for each in REAL if each["type"] == "estimate" and each["id"] == PLAN["estimate"])
INTERVAL_S = PLAN["valid_for_s"] / 2
pytestmark = pytest.mark.filterwarnings("ignore:between .* are kept only as")


class Daemon:
    """Writes one real measurement and its plan over and over, on clocks that the test moves."""

    def __init__(self, path, max_mb, first_n=1000):
        self.folder = Folder(RecorderKeys(path, file_mb=max_mb / 2, max_mb=max_mb))
        self.steady_s, self.offset_s, self.n, self.seq = 50.0, 1.7e9, first_n, 0
        self.folder.write(REAL[0] | self._now())

    def serve(self, count, **measured):
        for _ in range(count):
            self.steady_s += INTERVAL_S
            self.seq += 1
            self.put(ESTIMATE | {"id": self.seq, "seq": self.seq} | measured)
            self.put(PLAN | {"seq": self.seq, "estimate": self.seq})

    def hold(self, reason, seconds):
        self.put(PLAN | {"covert": False, "reason": reason, "valid_for_s": 0.0, "estimate": self.seq})
        self.steady_s += seconds - INTERVAL_S

    def violate(self):
        self.serve(1, missed=True, measured_dep_margin=[-0.25], measured_rate=[0.01])

    def put(self, record):
        self.n += 1
        self.folder.write(record | self._now() | {"n": self.n})

    def stop(self):
        self.hold("stopping: told to", 0)
        self.folder.end_files()
        self.folder.unlock()

    def _now(self):
        return {"time": self.steady_s + self.offset_s, "steady_s": self.steady_s}


def whole_estimates(path):
    return [item.record["seq"] for item in Recording(path) if item.record["type"] == "estimate"]


@pytest.fixture(scope="module")
def outgrown(tmp_path_factory):
    """A hold after 100 plans, a handover after 200 and a violation after 300. Then 300 more."""
    path = tmp_path_factory.mktemp("outgrown")
    daemon = Daemon(path, max_mb=3)
    daemon.serve(100)
    daemon.hold("layer: layer 2 is silent", 7.0)
    daemon.serve(100)
    daemon.hold(str(AWAITING_MEASUREMENTS), 1.0)
    daemon.serve(100)
    daemon.violate()
    daemon.serve(300)
    daemon.stop()
    return path


def test_every_state_and_margin_outlives_the_whole_records(outgrown):
    assert sum(path.stat().st_size for path in outgrown.iterdir()) <= 3e6
    recording = Recording(outgrown)
    found = audit(recording)
    assert (found.estimates, found.certified + found.summarised, found.holds) == (601, 601, 3)
    assert (found.failed, found.unchecked, found.misses, found.least_measured_dep_margin) == (0, 0, 1, -0.25)
    assert found.summarised > 300 and recording.summarised.incidents == 0
    (warning,) = recording.warnings
    assert "without channels, beams or radar reports" in warning
    timeline = Timeline(recording)
    assert [(span.cause, round(span.duration_s, 6)) for span in timeline.holds] == [
        ("layer", 7),
        ("measuring", 1),
        ("stopping", 0),
    ]
    assert timeline.covert_share == pytest.approx(1 - 8 / (598 * INTERVAL_S + 8))


def test_channels_are_kept_around_a_hold_and_a_violation_but_not_a_handover(outgrown):
    whole = whole_estimates(outgrown)
    assert whole[:10] == [98, 99, 100, 101, 102, 299, 300, 301, 302, 303]
    assert whole[10:] == list(range(whole[10], 602))


def test_the_history_can_be_read_alone(outgrown):
    found = audit(Recording(*outgrown.glob("history-*")))
    assert (found.certified, found.estimates, found.failed, found.unchecked) == (10, 601, 0, 0)


def test_scripts_tables_and_the_report_have_the_summaries(outgrown, tmp_path, capsys):
    with pytest.warns(UserWarning, match="kept only as states"):
        plans = list(read_recording(outgrown))
    assert sum(each.summarised or 1 for each in plans) == 604
    assert all((each.plan is None) == bool(each.summarised) for each in plans if each.covert)
    assert plans[0].summarised and plans[0].certificate["dep_margin"] == PLAN["certificate"]["dep_margin"]

    export_recording(outgrown, tmp_path)
    with (tmp_path / "plans.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["summarised"]) for row in rows] == [each.summarised for each in plans]
    assert len(np.load(tmp_path / "recording.npz")["plan_w"]) == sum(not each.summarised for each in plans)

    assert main(["replay", str(outgrown)]) == 0
    assert "kept only in summaries" in capsys.readouterr().out
    assert main(["report", str(outgrown), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "601 covert plans" in page and "held for 7 s, layer" in page and "kept only as states" in page


def test_a_hold_that_flaps_spares_the_summaries_and_leaves_room_for_other_incidents(tmp_path):
    daemon = Daemon(tmp_path, max_mb=4)
    for _ in range(100):
        daemon.serve(5)
        daemon.hold("moving: too fast", 0.5)
    daemon.violate()
    daemon.serve(20)
    daemon.hold("layer: unplugged", 1.0)
    daemon.serve(300)
    daemon.stop()
    recording = Recording(tmp_path)
    assert sum(span.cause == "moving" for span in Timeline(recording).holds) == 100
    assert 50 < recording.summarised.incidents < 100 and "no room for channels" in recording.warnings[0]
    assert {501, 521} <= set(whole_estimates(tmp_path))
    parts = [audit(Recording(path)) for path in tmp_path.glob("history-*")]
    assert len(parts) > 1 and not any(part.failed or part.unchecked for part in parts)


def test_a_summary_has_the_worst_of_each_figure_and_hides_no_lapse_or_loss(tmp_path):
    daemon = Daemon(tmp_path, max_mb=3)
    daemon.serve(1)
    worse = {name: [value - 1 for value in values] for name, values in PLAN["certificate"].items()}
    daemon.put(PLAN | {"certificate": worse, "latency_ms": 99.0, "estimate": 1})
    daemon.serve(1)
    daemon.steady_s += 2 * INTERVAL_S + 0.1
    daemon.serve(1)
    daemon.n += 3
    daemon.serve(1)
    daemon.stop()
    (history,) = tmp_path.glob("history-*")
    first = next(item.record for item in Recording(history) if item.plans)
    assert (first["type"], first["certificate"], first["latency_ms"]) == ("summary", worse, 99.0)
    recording = Recording(history)
    assert [span.cause for span in Timeline(recording).holds] == ["lapsed", "stopping"]
    assert [gap.lost for gap in recording.gaps] == [3]


def test_the_channels_before_a_silent_radio_reach_the_disk_with_no_further_record(tmp_path):
    daemon = Daemon(tmp_path, max_mb=3)
    daemon.serve(5)
    daemon.hold("stale: no estimate", 2.0)
    daemon.folder.flush(daemon.steady_s)
    assert whole_estimates(*tmp_path.glob("history-*")) == [3, 4, 5]
    daemon.stop()


def test_a_second_daemon_goes_on_with_the_history(tmp_path):
    for first_n in (1000, 2**40):
        daemon = Daemon(tmp_path, max_mb=2, first_n=first_n)
        daemon.serve(200)
        daemon.stop()
    recording = Recording(tmp_path)
    assert Timeline(recording).covert_plans == 400
    assert [gap.lost for gap in recording.gaps] == [None]


@pytest.mark.parametrize("max_mb", [1, 100])
@pytest.mark.parametrize(("step_s", "words"), [(3600, "forward by 3600 s"), (-3600, "back by 3600 s")])
def test_no_duration_comes_from_the_wall_clock(tmp_path, max_mb, step_s, words):
    def run(path, step_s):
        daemon = Daemon(path, max_mb)
        daemon.serve(20)
        daemon.offset_s += step_s
        daemon.serve(20)
        daemon.hold("operator: lunch", 2.0)
        daemon.offset_s += step_s
        daemon.serve(100)
        daemon.stop()
        timeline = Timeline(Recording(path))
        durations = [span.duration_s for span in timeline.holds]
        exposure = timeline.listeners.exposure.dep(timeline.end)
        return timeline, [
            *durations,
            timeline.covert_share,
            *exposure,
            list(read_recording(path))[-1].elapsed_s,
        ]

    timeline, figures = run(tmp_path / "stepped", step_s)
    assert figures == pytest.approx(run(tmp_path / "steady", 0)[1], abs=1e-4)
    assert [text for _, text in timeline.events] == [f"the wall clock was set {words}"] * 2


def test_times_that_a_clock_set_back_has_twice_are_joined_by_a_gap(tmp_path):
    daemon = Daemon(tmp_path, max_mb=100)
    daemon.serve(40)
    daemon.offset_s -= 40 * INTERVAL_S
    daemon.serve(40)
    daemon.stop()
    timeline = Timeline(Recording(tmp_path, until=1.7e9 + 50 + 10.5 * INTERVAL_S))
    assert (len(timeline.gaps), timeline.holds, timeline.covert_share) == (1, [], 1)


def test_a_step_in_a_released_recording_is_known_by_the_hold_that_it_caused(tmp_path):
    place = next(i for i, record in enumerate(REAL, 1) if record is PLAN)
    jumped = {"covert": False, "reason": "stale: no estimate since the host woke or its clock jumped"}
    later = [PLAN | jumped, *REAL[place:]]
    stepped = REAL[:place] + [
        record | {"time": record["time"] + 3600, "n": PLAN["n"] + i} for i, record in enumerate(later, 1)
    ]
    (path := tmp_path / "old.rec").write_bytes(records.HEADER + b"".join(map(records.frame, stepped)))
    timeline = Timeline(Recording(path))
    assert timeline.end - timeline.start == pytest.approx(REAL[-1]["time"] - timeline.first_time)


def test_nothing_is_encoded_on_the_loops_thread(tmp_path, monkeypatch):
    threads = set()

    def frame(record):
        threads.add(threading.current_thread().name)
        return records.frame(record)

    monkeypatch.setattr(folder_module, "frame", frame)
    with closing(Recorder(parse_config('recorder.directory = "."', "test", tmp_path))) as recorder:
        recorder.estimate(Measurement(1, SCENE, 0.0, 0.0, {}))
        wait_for(lambda: threads)
    assert threads == {"recorder"}


def test_version_4_opens_whole():
    recording = Recording(DATA / "recording-v4")
    found = audit(recording)
    assert found.certified and found.summarised and not (found.failed or found.unchecked)
    assert recording.warnings == [str(recording.summarised)]
    assert {"starting", "handover", "operator", "stopping"} <= {
        span.cause for span in Timeline(recording).holds
    }
