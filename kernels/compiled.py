"""How numba compiles the hot path. Kernels release the interpreter's lock, and NaNs keep their meaning."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core.types import unliteral

from . import lane_code  # noqa: F401, for what it registers with numba
from .kernel_cache import cached, digest_of

Function = TypeVar("Function", bound=Callable[..., Any])
_compile: Any = njit
_PACKAGE = Path(__file__).parents[1]

# Sums keep the order in which they are written, which bounds rely on near a singularity.
IN_ORDER = {"contract"}
ANY_ORDER = {"contract", "reassoc", "nsz", "arcp"}


class Compiler:
    """Decorators for functions that may take code and constants from the source in these `folders` of the
    package, at any depth, and from `kernels`. An edit to any of that makes the cached code stale.

    fastmath: the liberties that LLVM may take with rounding.
    allocates: without this the functions can make no arrays, and count no references either.
    """

    def __init__(self, folders: Iterable[str], fastmath: set[str], allocates: bool) -> None:
        self.sources = {path for name in ("kernels", *folders) for path in (_PACKAGE / name).rglob("*.py")}
        self.digest = digest_of(self.sources)
        self._options = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": fastmath,
            "no_cfunc_wrapper": True,
            "_nrt": allocates,
        }

    def kernel(self, function: Function) -> Function:
        """Compile a function that Python may call, and keep it in numba's cache."""
        own_file = digest_of([Path(function.__code__.co_filename)])
        return cached(_compile(**self._options)(function), self.digest + own_file)

    def step(self, function: Function) -> Function:
        """Compile a part of a kernel. Only kernels can call it, and it is cached within them."""
        dispatcher = _compile(no_cpython_wrapper=True, **self._options)(function)
        # numba would compile it once more for each whole number or truth value that a caller writes out.
        if typed := getattr(dispatcher, "get_call_template", None):
            dispatcher.get_call_template = lambda kinds, named: typed(tuple(map(unliteral, kinds)), named)
        return dispatcher

    def inlined(self, function: Function) -> Function:
        """A `step` with one caller and many callees, which each level of calls would optimise again."""
        return _compile(inline="always", **self._options)(function)
