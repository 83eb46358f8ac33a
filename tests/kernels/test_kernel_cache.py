import ast
import errno
import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from numba import config, njit
from numba.core.caching import IndexDataCacheFile, _CacheLocator

import isaccd
from isaccd.csi.compiled import IN_PLACE
from isaccd.kernels import kernel_cache
from isaccd.model.certificate.compiled import ALLOCATING
from isaccd.optimizer.realtime.compiled import SOLVER

ROOT = Path(isaccd.__file__).parent
KERNEL_FOLDERS = ("kernels", "model", "csi", "optimizer", "protocol")
OFFSET = 1


def shifted(x):
    return x + OFFSET


def fresh(sources=b"sources"):
    """The function as a new process would have it."""
    return kernel_cache.cached(njit(shifted), sources)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "troubles", [])
    return tmp_path


def fails_with(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-20], flip_a_bit])
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    fresh()(1)
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    mended = fresh()
    assert mended(1) == 2
    assert suffix == "nbi" or not mended.stats.cache_hits  # an index has bits that nothing reads
    again = fresh()
    assert again(1) == 2
    assert again.stats.cache_hits


def test_a_full_disk_is_named_and_leaves_no_old_code_in_use(monkeypatch):
    assert fresh(b"old")(1) == 2
    monkeypatch.setitem(globals(), "OFFSET", 10)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", fails_with(errno.ENOSPC))
    assert fresh(b"new")(1) == 11
    assert "No space left" in kernel_cache.troubles[0]
    assert fresh(b"new")(1) == 11


def test_no_folder_is_needed(monkeypatch):
    monkeypatch.setattr(_CacheLocator, "ensure_cache_path", fails_with(errno.EROFS))
    assert fresh()(1) == 2
    assert kernel_cache.troubles == ["no folder for them is writable"]


@pytest.mark.parametrize(
    ("compiler", "edited"),
    [
        ("optimizer.realtime.compiled import SOLVER", "optimizer/realtime/descent/evaluation.py"),
        ("optimizer.realtime.compiled import SOLVER", "kernels/products.py"),
        ("model.certificate.compiled import ALLOCATING", "model/certificate/detection.py"),
        ("csi.compiled import IN_PLACE", "model/band.py"),
    ],
)
def test_the_kernels_key_covers_files_at_any_depth_that_have_no_kernel(tmp_path, compiler, edited):
    copy = tmp_path / "isaccd"
    for name in KERNEL_FOLDERS:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.glob("*.py"):
        shutil.copy(path, copy)
    with (copy / edited).open("a") as file:
        file.write("# changed\n")
    script = f"import isaccd; from isaccd.{compiler} as c; print(isaccd.__file__, c.digest.hex())"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    module, name = compiler.split(" import ")
    assert printed.startswith(str(copy))
    assert getattr(import_module(f"isaccd.{module}"), name).digest.hex() not in printed


def test_kernels_take_no_code_or_constant_from_outside_their_key():
    checked = 0
    compilers = {"optimizer/realtime": SOLVER, "csi": IN_PLACE, "model": ALLOCATING}
    for folder in ("closed_form", "embedded"):
        compilers[f"optimizer/{folder}"] = import_module(f"isaccd.optimizer.{folder}.compiled").IN_PLACE
    for folder, compiler in compilers.items():
        for path in (ROOT / folder).rglob("[!_]*.py"):
            module = import_module(".".join(["isaccd", *path.relative_to(ROOT).with_suffix("").parts]))
            outside = set()
            for node in ast.parse(path.read_text(encoding="utf-8")).body:
                if isinstance(node, ast.ImportFrom) and node.level:
                    source = import_module("." * node.level + (node.module or ""), module.__package__)
                    if Path(source.__file__) not in compiler.sources:
                        outside |= {alias.asname or alias.name for alias in node.names}
            for name, value in vars(module).items():
                if hasattr(value, "py_func") and value.py_func.__module__ == module.__name__:
                    assert not outside & set(value.py_func.__code__.co_names), f"{path.name}: {name}"
                    checked += 1
    assert checked > 50
