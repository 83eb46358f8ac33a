import json
import resource
import shutil
import time
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from radio_peer import SCENE, array
from waiting import wait_for

from isaccd.cli.main import main
from isaccd.daemon.config import parse_config
from isaccd.daemon.config.sections import RecorderKeys
from isaccd.daemon.recording import records
from isaccd.daemon.recording.folder import Folder
from isaccd.daemon.recording.gaps import Gap
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.recorder import Recorder
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.recording.timeline import Timeline
from isaccd.drivers.radio.link import Measurement
from isaccd.model import InputError, RunError

VERSION_1 = Path(__file__).parents[2] / "data" / "recording-v1.rec"


def rewritten(tmp_path, change):
    path = tmp_path / "changed.rec"
    kept = (change(record) for record in records.read_file(VERSION_1, pytest.fail))
    path.write_bytes(records.HEADER + b"".join(records.frame(record) for record in kept if record))
    return path


def test_version_1_opens_whole():
    recording = Recording(VERSION_1)
    found = audit(recording)
    assert (found.estimates, found.certified, found.holds) == (4, 6, 6)
    assert (found.failed, found.unchecked, recording.damage) == (0, 0, [])
    assert recording.warnings == []
    timeline = Timeline(recording)
    assert timeline.setting.config.calibration is not None
    assert {"starting", "handover", "operator", "stopping"} <= {span.cause for span in timeline.holds}
    assert any("min_rate: 0.1 -> 0.2" in text for _, text in timeline.events)


def test_a_killed_daemons_rotated_recording_certifies_file_by_file(make_daemon):
    daemon = make_daemon(
        recorder={"directory": "rec", "file_mb": 0.03, "max_mb": 0.1},
        radio={"channel_convention": "physical"},
        uncertainty={"drift_per_s": 0.01},
    )
    daemon.radio.fields = {"A": array(SCENE.a[:, :, None] * SCENE.a[:, None, :]), "h_radius": [1e-7] * 3}
    daemon.start().radio.next_plan()
    daemon.radio.fields = {}
    folder = daemon.folder / "rec"
    seq = daemon.radio.next_plan()["seq"]
    daemon.radio.next_plan(lambda plan: plan["covert"] and plan["seq"] > seq + 40)
    daemon.process.kill()
    daemon.process.wait()
    files = sorted(folder.glob(records.PATTERN))
    assert "00000001" not in files[0].name
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 100_000
    assert audit(Recording(folder)).certified > 5
    for path in files:
        found = audit(Recording(path))
        assert (found.failed, found.unchecked) == (0, 0)


@pytest.mark.parametrize(("range_m", "given"), [(None, []), ([40.0], ["a_radius"])])
def test_a_track_that_is_nil_does_not_fix_the_recorded_radius(tmp_path, range_m, given):
    with closing(Recorder(parse_config('recorder.directory = "."', "test", tmp_path))) as recorder:
        recorder.estimate(Measurement(1, SCENE, 0.0, 0.0, {"track_range_m": range_m}))
    (file,) = wait_for(lambda: [path for path in tmp_path.glob(records.PATTERN) if path.stat().st_size])
    assert [r["given"] for r in records.read_file(file, pytest.fail) if r["type"] == "estimate"] == [given]


def test_a_full_disk_stops_only_the_recording(make_daemon):
    daemon = make_daemon(recorder={"directory": "rec"}).start()
    daemon.radio.next_plan()
    wait_for(
        lambda: audit(Recording(daemon.folder / "rec")).certified if daemon.ask()["recorder"]["file"] else 0
    )
    unlimited = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, unlimited[1]))
    wait_for(lambda: (status := daemon.ask()["recorder"])["error"] and status["dropped"])
    daemon.radio.next_plan()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
    wait_for(lambda: not daemon.ask()["recorder"]["error"])
    daemon.radio.next_plan()
    dropped = daemon.ask()["recorder"]["dropped"]
    assert daemon.stop() == 0
    found = audit(Recording(max((daemon.folder / "rec").iterdir())))
    assert found.certified
    assert (found.failed, found.unchecked) == (0, 0)
    recording = Recording(daemon.folder / "rec")
    assert "lapsed" not in {span.cause for span in Timeline(recording).holds}
    (gap,) = recording.gaps
    assert gap.lost == dropped - 1  # the new file begins with the last estimate that was dropped


def test_any_lost_plans_read_as_a_gap_and_not_as_a_hold(tmp_path, capsys):
    plans = [record for record in records.read_file(VERSION_1, pytest.fail) if record["type"] == "plan"]
    before, lost, after = next(plans[i : i + 3] for i, plan in enumerate(plans) if plan["covert"])

    def lose(record):
        if record["type"] == "plan" and record["seq"] == lost["seq"]:
            return None
        return record | {"time": record["time"] + 60 * (record["time"] >= after["time"])}

    path = rewritten(tmp_path, lose)
    timeline = Timeline(recording := Recording(path))
    assert [round(gap.duration_s) for gap in timeline.gaps] == [60]
    assert recording.gaps == [Gap(before["time"], after["time"] + 60, 1)]
    assert max(span.end - span.start for span in timeline.holds) < 30
    assert main(["replay", str(path)]) == 0
    assert "1 record is missing" in capsys.readouterr().err


def test_the_time_between_two_daemons_and_an_open_end_are_not_known(tmp_path):
    kept = list(records.read_file(VERSION_1, pytest.fail))[:-1]  # as if killed
    for daemon in (1, 2):
        numbers = count(2**40 * daemon)
        numbered = [
            record
            | {"time": record["time"] + 3600 * daemon}
            | ({} if record["type"] == "config" else {"n": next(numbers)})
            for record in kept
        ]
        (tmp_path / f"isaccd-{daemon}.rec").write_bytes(
            records.HEADER + b"".join(map(records.frame, numbered))
        )
    recording = Recording(tmp_path)
    timeline = Timeline(recording)
    assert [gap.lost for gap in recording.gaps] == [None]
    assert max(span.end - span.start for span in timeline.holds) < 30
    assert "nothing is known after" in recording.warnings[-1]


def test_rotation_spares_other_files_and_one_daemon_owns_a_folder(tmp_path):
    keys = RecorderKeys(tmp_path, file_mb=0.01, max_mb=0.02)
    shutil.copy(VERSION_1, tmp_path / "isaccd-incident.rec")
    folder = Folder(keys)
    with pytest.raises(RunError, match="another daemon records there"):
        Folder(keys)
    for _ in range(100):
        folder.write({"type": "radar", "time": time.time(), "pad": bytes(900)})
    folder.end_files()
    folder.unlock()
    ours = records.numbered_files(tmp_path, records.WHOLE)
    assert "00000001" not in ours[0].name and sum(path.stat().st_size for path in ours) <= 20_000
    assert (tmp_path / "isaccd-incident.rec").read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda plan: {"w": plan["w"] * 0.9}, "under min_rate"),
        (lambda plan: {"states": plan["states"][::-1]}, "has a DEP of"),
        (lambda plan: {"certificate": plan["certificate"] | {"dep": [1.0, 1.0]}}, "it claimed dep"),
        (lambda plan: {"valid_for_s": 9.0}, "outlasted the lease"),
    ],
)
def test_replay_catches_a_plan_that_was_not_certified(tmp_path, capsys, change, cause):
    path = rewritten(tmp_path, lambda record: record | change(record) if record.get("covert") else record)
    assert main(["replay", str(path)]) == 3
    assert cause in capsys.readouterr().out


def test_a_plan_is_never_judged_by_another_estimate(tmp_path):
    found = audit(Recording(rewritten(tmp_path, lambda r: None if "h" in r and r["id"] > 1 else r)))
    assert found.unchecked == 5
    assert found.failed == 0


def test_replay_under_another_config(tmp_path, capsys):
    other = tmp_path / "other.toml"
    for text, covert in (("[radio]\nmax_power_dbm = 50", 2), ("[service]\nmin_wardens = 3", 0)):
        other.write_text(f"{text}\n[control]\nbudget_ms = 400")
        assert main(["replay", str(VERSION_1), "--config", str(other), "--samples", "2", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert (result["estimates"], result["covert"]) == (2, covert)
        assert not covert or result["median_gain_db"] > 10
    other.write_text("[surface]\natoms = [3, 3]")
    assert main(["replay", str(VERSION_1), "--config", str(other)]) == 2
    assert "recorded with [5, 5]" in capsys.readouterr().err


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    hostile = {"reason": "operator: <script>alert(1)</script> $\\frac$"}
    path = rewritten(tmp_path, lambda r: r | hostile if r.get("reason", "").startswith("operator") else r)
    assert main(["report", str(path), "--out", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page


def test_other_files_are_refused_by_name(tmp_path):
    path = tmp_path / "x.rec"
    for content, cause in (
        (b"PK\x03\x04" * 9, "not an isaccd"),
        (records.MAGIC + b"\x05\0\0\0", "version 5"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            audit(Recording(path))
    with pytest.raises(InputError, match="has no recording files"):
        Recording(tmp_path)


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_reported_and_what_precedes_it_is_kept(tmp_path_factory, place, cut):
    data = bytearray(VERSION_1.read_bytes())
    at = len(records.HEADER) + int(place * (len(data) - len(records.HEADER)))
    data[at] ^= 0x55
    path = tmp_path_factory.getbasetemp() / "damaged.rec"
    path.write_bytes(data[: at + 1] if cut else data)
    damage = []
    kept = [records.frame(r) for r in records.read_file(path, damage.append)]
    assert damage
    whole = [records.frame(record) for record in records.read_file(VERSION_1, pytest.fail)]
    assert set(kept) < set(whole)
    before = [each for each in whole if data.find(each, 0, at) >= 0]
    assert kept[: len(before)] == before


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        ("config", "toml", True),
        ("config", "calibration", 7),
        ("layer", "identity", None),
        ("estimate", "time", 1e300),
        ("estimate", "id", SCENE.h),
        ("plan", "type", SCENE.h),
        ("plan", "seq", SCENE.h),
        ("plan", "reason", b"x"),
        ("plan", "states", None),
        ("plan", "certificate", {"rate": 1}),
        ("plan", "solve_ms", [[1.0]]),
    ],
)
def test_a_wrong_field_under_a_right_checksum_is_named_and_costs_one_record(tmp_path, kind, name, value):
    spoilt = []

    def spoil_one(record):
        if spoilt or record["type"] != kind or name not in record:
            return record
        spoilt.append(record)
        return record | {name: value}

    recording = Recording(rewritten(tmp_path, spoil_one))
    assert audit(recording).failed == 0
    assert Timeline(recording).covert_plans >= 5
    (damage,) = recording.damage
    assert f"has no valid {name}" in damage
