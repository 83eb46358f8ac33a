import csv
import math

import pytest
from labs import SITES

from isaccd.cli.main import main
from isaccd.simulation.scenarios.sweep.output import Mean, write_all
from isaccd.simulation.scenarios.sweep.runs import COLUMNS
from isaccd.simulation.scenarios.sweep.sweep_file import read_sweep


def sweep_of(folder, text):
    (path := folder / "sweep.toml").write_text(f'site = "{SITES / "b210-room.toml"}"\n{text}')
    return path


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("seed = 3", "seed is not a key; did you mean seeds?"),
        ('methods = ["no-sym"]', 'method = "no-sym" is not one of no-covertness, no-sim'),
        ("[vary]\nsite.radio.isolaton_db = [1]", "did you mean isolation_db?"),
        ("[vary]\nsite.radio.isolation_db = 40", "expected a list of values"),
        ("[vary]\nsite.run.seed = [1, 2]", "use the key seeds"),
        ("[vary]\nsite.user.1.position_m = [[1, 3], [7, 3]]", "position_m = [7, 3]: "),
        ('[[figure]]\ny = "sensing"', "did you mean sensing_db?"),
    ],
)
def test_a_mistake_in_any_of_the_runs_is_named_before_the_first(tmp_path, capsys, text, said):
    assert main(["sweep", str(sweep_of(tmp_path, text)), "--out", str(tmp_path / "out")]) == 2
    assert said in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_run_is_known_again_until_something_that_decides_it_changes(tmp_path):
    def digests(text):
        return {run.digest for run in read_sweep(sweep_of(tmp_path, text)).runs}

    first = digests("seeds = 2\n[vary]\nsite.radio.evm_db = [-30]")
    assert len(first) == 2 and first < digests('seeds = 3\n[vary]\n"site.radio.evm_db" = [-30, -40]')
    assert not first & digests(
        "seeds = 2\n[vary]\nsite.radio.evm_db = [-30]\n[set]\nconfig.service.min_rate = 1"
    )


def test_the_margin_is_students():
    assert Mean.of([1.0, 2.0, None, 3.0]) == pytest.approx((2, 4.303 / math.sqrt(3), 3), abs=1e-3)
    assert math.isnan(Mean.of([1.0]).margin) and Mean.of([None]).seeds == 0


def test_the_tables_are_tidy_and_keep_text_as_text(tmp_path):
    text = 'seeds = 2\n[vary]\nsite.room.walls = ["wood", "metal"]\nsite.radio.evm_db = [-30]'
    sweep = read_sweep(sweep_of(tmp_path, text))
    rows = {
        run.digest: dict.fromkeys(COLUMNS, run.seed) | {"limit": "=1+1", "dep": None} for run in sweep.runs
    }
    results, means, *figures = write_all(tmp_path, sweep, rows)
    table = list(csv.DictReader(results.read_text().splitlines()))
    assert [(row["site.room.walls"], row["seed"]) for row in table] == [
        (w, s) for w in ("wood", "metal") for s in "01"
    ]
    assert (table[0]["site.radio.evm_db"], table[0]["limit"], table[0]["dep"]) == ("-30", "'=1+1", "")
    assert "realtime,metal,-30,uptime,0.5," in means.read_text() and len(figures) == 4


@pytest.mark.parametrize("name", ["sweep.toml", "robustness.toml"])
def test_the_examples_are_valid(name):
    assert len(read_sweep(SITES.parent / name).runs) >= 18
