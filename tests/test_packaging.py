import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import isaccd
from isaccd.forwarding import MOVED

ROOT = Path(__file__).parents[1]
BASE = {"kernels", "model", "csi"}
MAY_IMPORT = {
    "kernels": set(),
    "model": {"kernels"},
    "csi": {"kernels", "model"},
    "protocol": set(),
    "optimizer": BASE,
    "drivers": BASE,
    "calibration": BASE | {"drivers"},
    "daemon": BASE | {"optimizer", "drivers", "calibration"},
    "sdr": set(),
    "simulation": BASE | {"optimizer", "drivers", "calibration", "daemon", "sdr"},
    "cli": BASE | {"optimizer", "drivers", "calibration", "daemon", "sdr", "simulation"},
}
SHARED = {"errors", "plug_ins", "protocol", "wording"}
SOURCES = [path.relative_to(ROOT) for name in MAY_IMPORT for path in (ROOT / name).rglob("*.py")]


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {"isaccd"} | {".".join(("isaccd", *path.parent.parts)) for path in SOURCES}


def test_imports_go_one_way():
    for path in SOURCES:
        for node in ast.walk(ast.parse((ROOT / path).read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts) and node.module:
                assert node.module.split(".")[0] in MAY_IMPORT[path.parts[0]] | SHARED, path


def test_no_code_of_the_project_imports_through_a_forwarded_name():
    for path in [
        *(ROOT / path for path in SOURCES),
        *ROOT.glob("benchmarks/*.py"),
        *ROOT.glob("examples/*.py"),
    ]:
        package = ".".join(("isaccd", *path.relative_to(ROOT).parent.parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                assert MOVED.keys().isdisjoint({module, *(f"{module}.{each.name}" for each in node.names)}), (
                    path
                )


def reaches_into_safety(source):
    """Whether it assigns to, deletes or alters a part of a `Safety`, or touches a private one."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(ctx=ast.Store() | ast.Del()) | ast.Subscript(ctx=ast.Store() | ast.Del()):
                pattern = r"safety[.\[]"
            case ast.Attribute():
                pattern = r"safety\.(_|\w+\.(pop|popitem|setdefault|update|clear)$)"
            case ast.Call(ast.Name("setattr" | "delattr" | "vars"), [owner, *_]):
                node, pattern = owner, r"safety$"
            case _:
                continue
        if re.match(r"[\w.]*" + pattern, ast.unparse(node)):
            return True
    return False


def test_the_safety_rule_changes_only_through_its_methods():
    for misdeed in (
        "x, self.safety.wanted = 1, None",
        "del controller.safety.vetoes[cause]",
        "safety.seq += 1",
        "safety.faults.clear()",
        "safety._awaited.add(1)",
        "setattr(self.safety, name, 0)",
    ):
        assert reaches_into_safety(misdeed), misdeed
    assert [path for path in SOURCES if reaches_into_safety((ROOT / path).read_text())] == []


@pytest.mark.parametrize(
    ("command", "heavy"),
    [("run", "cvxpy matplotlib skrf rich.live prometheus_client scipy.io"), ("status", "numpy numba")],
)
def test_heavy_imports_stay_off_the_start(command, heavy):
    script = f"import sys, isaccd.cli.{command}; print(*set({heavy.split()}) & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


def test_the_public_names_are_those_of_the_manual():
    page = (ROOT / "docs" / "python.md").read_text()
    documented = {
        name for row in re.findall(r"^\| (`.*?) \|", page, re.M) for name in re.findall(r"`(\w+)", row)
    }
    assert {name for name in dir(isaccd) if not name.startswith("__")} == documented
    assert all(callable(getattr(isaccd, name)) for name in documented)


def test_the_template_unit_differs_only_in_its_config():
    plain, template = (
        (ROOT / "systemd" / name).read_text() for name in ("isaccd.service", "isaccd@.service")
    )
    assert template.replace(" for sector %i", "").replace("%i.toml", "isaccd.toml") == plain


def test_systemd_understands_every_setting_of_the_unit(tmp_path):
    if shutil.which("systemd-analyze") is None and not os.environ.get("CI"):
        pytest.skip("systemd is not installed")
    unit = tmp_path / "isaccd.service"
    text = (ROOT / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/isaccd/bin/isaccd", sys.executable))
    (drop_ins := tmp_path / "isaccd.service.d").mkdir()
    shutil.copy(ROOT / "systemd" / "realtime.conf", drop_ins)
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=True)
    assert "isaccd" not in verified.stdout + verified.stderr  # it exits 0 on settings that it ignores
    assert not re.search("^(PrivateDevices|MemoryDenyWriteExecute)", text, re.MULTILINE)


def test_the_unit_shares_its_claims_and_outlives_a_worker_killed_for_memory():
    settings = (ROOT / "systemd" / "isaccd.service").read_text().splitlines()
    assert "ReadWritePaths=-/run/lock" in settings
    assert "OOMPolicy=continue" in settings
