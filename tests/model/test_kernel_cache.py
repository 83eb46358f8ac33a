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
from isaccd.model import kernel_cache

ROOT = Path(isaccd.__file__).parent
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


def test_the_kernels_key_covers_files_that_have_no_kernel(tmp_path):
    from isaccd.optimizer.realtime import compiled

    copy = tmp_path / "isaccd"
    for name in ("model", "optimizer"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("__init__.py", "errors.py"):
        shutil.copy(ROOT / name, copy)
    with (copy / "optimizer" / "realtime" / "problem.py").open("a") as file:
        file.write("# changed\n")
    script = "from isaccd.optimizer.realtime import compiled as c; print(c.__file__, repr(c.SOLVER.digest))"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.startswith(str(copy))
    assert repr(compiled.SOLVER.digest) not in printed


def test_kernels_take_no_code_or_constant_from_outside_their_key():
    for path in (ROOT / "optimizer" / "realtime").glob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        module = import_module(f"isaccd.optimizer.realtime.{path.stem}")
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.level > 1]
        imports = [node for node in imports if node.module != "model.hermitian"]  # which is in the key
        outside = {alias.asname or alias.name for node in imports for alias in node.names}
        for name, value in vars(module).items():
            if hasattr(value, "py_func") and value.py_func.__module__ == module.__name__:
                assert not outside & set(value.py_func.__code__.co_names), f"{path.name}: {name}"
