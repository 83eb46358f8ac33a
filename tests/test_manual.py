"""The manual against the product. Config keys and status fields are checked where those are tested."""

import ast
import re
from pathlib import Path

import pytest

from isaccd.daemon.loop.safety import Cause

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def first_column(page, heading):
    """The names in the first table under a heading."""
    table = re.search(r"(^\|.*\n)+", (ROOT / "docs" / page).read_text().partition(heading)[2], re.M)[0]
    return {name for row in table.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", ["docs/python.md", "docs/optimizer.md", "docs/paper.md", "tests/data/released/examples.md"]
)
def test_the_python_examples_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(compile(example, page, "exec"), names)
    assert capsys.readouterr().out


def test_the_examples_that_need_a_config_or_a_daemon_run(monkeypatch, capsys):
    monkeypatch.chdir(ROOT / "examples")
    for page in ("geometry.md", "demo.md"):
        (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
        exec(compile(example, page, "exec"), {})
        assert capsys.readouterr().out


def test_links_lead_to_a_file_and_a_heading():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(docs/([\w-]+\.md)\)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_every_log_event_is_listed_and_no_other():
    logged = set()
    for path in (ROOT / "daemon").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            match node:
                case ast.Call(callee, [ast.Constant(str(event)), *_]) if re.search(
                    r"(\blog|_log\(\)|get_logger\(\))\.", ast.unparse(callee)
                ):
                    logged.add(event)
                case ast.Dict([ast.Constant("event"), *_], [ast.Constant(str(event)), *_]):
                    logged.add(event)
    assert first_column("operating.md", "## Logs") == logged


def test_every_cause_of_a_hold_is_listed():
    assert first_column("holds.md", "# What to do") >= set(Cause)


def test_every_example_file_that_is_named_exists():
    texts = [*PAGES, *(ROOT / "cli").rglob("*.py"), *(ROOT / "examples").glob("*.*")]
    named = {name for path in texts for name in re.findall(r"examples/[\w/-]+(?:\.\w+)*", path.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []
