"""numba's cache of compiled functions, made so that it is neither trusted nor needed.

numba compares only the file of the function itself, runs whatever bytes it finds, and raises when it cannot
read or write. Here an entry counts only if its checksum and all its sources match, and any failure costs
just the time to compile.
"""

import hashlib
import pickle
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

# Why compiled code could not be kept, so that every start has to compile it again.
troubles: list[str] = []


def digest_of(sources: Iterable[Path]) -> bytes:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sorted(sources))).digest()


def cached(dispatcher: Any, sources: bytes) -> Any:
    """Do what `cache=True` does to the result of `njit`. `sources`: the digest of all that goes into it."""
    try:
        dispatcher._cache = _OptionalCache(dispatcher.py_func, sources)
    except RuntimeError:
        troubles.append("no folder for them is writable")
    return dispatcher


class _CheckedFiles(IndexDataCacheFile):
    """numba writes the index before the data, so after a full disk a new index can name old code."""

    def __init__(self, folder: str, name: str, sources: bytes) -> None:
        super().__init__(folder, name, sources)
        self._sources = sources

    def save(self, key: Any, data: Any) -> None:
        code = dumps((key, data))
        super().save(key, (self._checksum(code), code))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None:
            return None
        checksum, code = entry
        if checksum != self._checksum(code):
            return None
        saved_key, data = pickle.loads(code)
        return data if saved_key == key else None

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._sources + code).digest()


class _OptionalCache(FunctionCache):
    def __init__(self, function: Any, sources: bytes) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, sources)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            troubles.append(f"{self.cache_path}: {getattr(error, 'strerror', None) or repr(error)}")
