"""The files and the commands of docs/own-room.md. Only the length of the runs and their number differ."""

import csv
import re
import shlex
from pathlib import Path

from running import isaccd

PAGE = (Path(__file__).parents[2] / "docs" / "own-room.md").read_text()
SHORTER = {
    r"seconds = \d+": "seconds = 0.6",
    r"from_s = \d+": "from_s = 0",
    r"seeds = \d+": "seeds = 1",
    r"(max_power_dbm = \[-\d+).*\]": r"\1]",
}


def test_the_page_leads_from_a_room_to_a_figure_and_an_interrupted_sweep_goes_on(tmp_path):
    for text, name in re.findall(r"```toml\n(# (\S+)\n.*?)```", PAGE, re.S):
        for long, short in SHORTER.items():
            text = re.sub(long, short, text)
        (tmp_path / name).write_text(text)
    rehearse, *_, sweep = map(shlex.split, re.findall(r"^\$ isaccd (.*)", PAGE, re.M))
    # So short a run would be told to go on for longer, and that advice would be tried.
    rehearse += ["--set", f"config.control.pattern={[[0] * 25] * 2}", "--set", "site.run.from_s=0.4"]
    for command in (rehearse, sweep):
        done = isaccd(*command, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    out = tmp_path / sweep[-1]
    for picture in (tmp_path / "out" / "room.png", out / "sensing_db-by-rate.png"):
        assert picture.read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert len({row["method"] for row in rows}) == 3 and all(float(row["rate"]) > 0 for row in rows)

    journal = (out / "sweep.jsonl").read_bytes()
    (out / "sweep.jsonl").write_bytes(journal[:-40])
    assert "3 runs, 2 of them done earlier" in isaccd(*sweep, cwd=tmp_path).stderr
    again = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert len(again) == 3 and sum(row in rows for row in again) == 2
