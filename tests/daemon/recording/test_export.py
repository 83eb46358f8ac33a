import csv
from pathlib import Path

import numpy as np
import pytest

from isaccd import InputError, export_recording, read_recording
from isaccd.cli.main import main
from isaccd.daemon.recording import records
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.replay import rerun

DATA = Path(__file__).parents[2] / "data"
pytestmark = pytest.mark.filterwarnings("ignore:nothing is known after")


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def rewritten(path, change):
    kept = map(change, records.read_file(DATA / "recording-v1.rec", pytest.fail))
    path.write_bytes(records.HEADER + b"".join(records.frame(record) for record in kept if record))
    return path


@pytest.mark.parametrize("version", [1, 2, 3])
def test_both_forms_hold_what_the_recording_does(tmp_path, version):
    recording = DATA / f"recording-v{version}.rec"
    assert main(["export", str(recording), "--out", str(tmp_path)]) == 0
    plans, arrays = list(read_recording(recording)), np.load(tmp_path / "recording.npz")
    assert [(int(row["seq"]), row["reason"]) for row in table(tmp_path / "plans.csv")] == [
        (each.seq, each.reason) for each in plans
    ]
    assert arrays["plan_covert"].tolist() == [each.covert for each in plans]
    assert len(arrays["estimate_time"]) == len(table(tmp_path / "estimates.csv")) > 0
    index, last = [(n, each) for n, each in enumerate(plans) if each.plan][-1]
    assert np.array_equal(arrays["plan_w"][index], last.plan.beams.w)
    assert np.array_equal(arrays["plan_states"][index], last.plan.pattern.states)
    rates = [float(row["rate"]) for row in table(tmp_path / "users.csv") if int(row["seq"]) == last.seq]
    assert rates == pytest.approx(last.plan.certificate.rate)
    assert not any(path.stat().st_mode & 0o077 for path in tmp_path.iterdir())


def test_what_a_record_lacks_is_filled_text_stays_text_and_a_gap_is_listed(tmp_path):
    seen = []

    def change(record):
        if record["type"] != "plan":
            return record
        seen.append(record)
        if len(seen) == 1:
            return record | {"reason": '=cmd(),"a"\nb'}
        return None if len(seen) == 3 else record | ({"w": record["w"][:2]} if record["covert"] else {})

    with pytest.warns(UserWarning, match="a gap from"):
        export_recording(rewritten(tmp_path / "changed.rec", change), tmp_path)
    arrays = np.load(tmp_path / "recording.npz")
    on_air = arrays["plan_w"][arrays["plan_covert"]]
    assert np.isnan(on_air[:, 2]).all() and not np.isnan(on_air[:, :2]).any()
    assert (arrays["plan_states"][0] == -1).all() and len(table(tmp_path / "gaps.csv")) == 1
    assert table(tmp_path / "plans.csv")[0]["reason"] == '\'=cmd(),"a"\nb'


def test_a_failed_export_leaves_the_last_one_whole(tmp_path):
    before = {
        path: path.read_bytes()
        for path in export_recording(DATA / "recording-v2.rec", tmp_path, format="csv")
    }
    with pytest.raises(InputError, match="has nothing to export"):
        export_recording(DATA / "recording-v2.rec", tmp_path, until=0)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_one_sample_of_a_replay_is_an_estimate_that_was_served(tmp_path):
    last = max(
        each["estimate"]
        for each in records.read_file(DATA / "recording-v1.rec", pytest.fail)
        if each.get("covert")
    )

    def held_but_for_the_last(record):
        return record | {"covert": False} if record.get("covert") and record["estimate"] != last else record

    recording = Recording(rewritten(tmp_path / "held.rec", held_but_for_the_last))
    assert [row["recorded_covert"] for row in rerun(recording, None, 1, budget_ms=1)] == [True]
    assert sum(bool(row["recorded_covert"]) for row in rerun(recording, None, 2, budget_ms=1)) == 1
