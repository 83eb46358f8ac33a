import csv
import math
import signal
import subprocess
import sys

import pytest
from running import isaccd
from waiting import wait_for

from isaccd import __version__
from isaccd.cli.main import main
from isaccd.simulation.scenarios.reproduce import averages, output
from isaccd.simulation.scenarios.reproduce.cases import Case, Job, run_job
from isaccd.simulation.scenarios.reproduce.figures import Claim, paper_claims, paper_figures
from isaccd.simulation.scenarios.reproduce.journal import ReproductionJournal


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_an_interrupted_run_resumes_and_gives_the_seeded_result(tmp_path):
    words = ["reproduce", "--figures", "7", "--scenes", "1", "--seed", "5", "--jobs", "1", "--out", tmp_path]
    journal = tmp_path / "runs.jsonl"
    with subprocess.Popen([sys.executable, "-m", "isaccd", *words], stderr=subprocess.DEVNULL) as first:
        wait_for(lambda: journal.exists() and b"\n" in journal.read_bytes(), 150)
        first.send_signal(signal.SIGINT)
    done = journal.read_bytes().count(b"\n")
    with journal.open("ab") as file:
        file.write(b'{"v": 1, "isa')

    second = isaccd(*words)
    assert second.returncode == 0, second.stderr
    assert f"18 runs, {done} of them done earlier" in second.stderr
    assert "from 9 to 25 atoms" in second.stdout
    assert len(ReproductionJournal(journal).results) == 18
    assert (tmp_path / "fig7-atoms.png").read_bytes().startswith(b"\x89PNG")
    expected_db = run_job(Job(Case("realtime", power_dbm=40), seed=5, iterations=50))[-1]
    assert float(rows(tmp_path / "fig7-atoms.csv")[-1]["mean_db"]) == pytest.approx(expected_db, abs=0.006)


def test_scenes_with_no_plan_are_counted_and_converged_runs_keep_their_value(tmp_path):
    figure = paper_figures("realtime")[3]
    results = {case: [[0.0, 10.0], [math.nan, 10.0, 30.0], [math.nan]] for case in figure.cases()}
    results[figure.cases()[-1]] = [[math.nan]] * 3
    output.write_figure(tmp_path / "figure", figure, averages.curves(figure, results))
    table = [(row["mean_db"], row["objective"], row["feasible"]) for row in rows(tmp_path / "figure.csv")]
    assert table[:3] == [("0.00", "1", "1"), ("10.00", "0.1", "2"), ("20.00", "0.01", "2")]
    assert table[-1] == ("", "", "0")


def test_a_difference_uses_only_scenes_where_both_sides_have_a_plan():
    ours, theirs = Case("realtime"), Case("realtime", "no-sim")
    results = {ours: [[5.0], [50.0]], theirs: [[2.0], [math.nan]]}
    point = averages.measured(Claim("", 0, ours, theirs), results)
    assert (point.mean_db, point.feasible, point.scenes) == (3.0, 1, 2)


def test_every_claim_rests_on_runs_of_a_figure():
    cases = {case for figure in paper_figures("paper-lc").values() for case in figure.cases()}
    assert all({claim.case, claim.against or claim.case} <= cases for claim in paper_claims("paper-lc"))


def test_a_journal_of_version_1_is_read_however_it_was_saved(tmp_path):
    line = '{"v": 1, "isaccd": "%s", "case": {"method": "realtime"}, '
    line += '"seed": 3, "iterations": 9, "sinr_db": [2.5]}'
    text = "\r\n".join([line % __version__, line.replace("3", "4") % "0.0", "[]", "not JSON"])
    (tmp_path / "runs.jsonl").write_text(text, encoding="utf-16")
    assert ReproductionJournal(tmp_path / "runs.jsonl").results == {Job(Case("realtime"), 3, 9): [2.5]}


@pytest.mark.parametrize("option", ["--scenes=0", "--seed=-1", "--jobs=0"])
def test_a_bad_option_is_named(option, tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"^2$"):
        main(["reproduce", option, "--out", str(tmp_path)])
    assert f"{option.replace('=', ': ')} is not an integer from" in capsys.readouterr().err
