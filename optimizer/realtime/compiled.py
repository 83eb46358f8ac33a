"""How the kernels are compiled, and the clock that they read."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from ...model.kernel_cache import cached, digest_of

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels work in arrays that they are given. Without numba's runtime they cannot allocate, and they
# count no references, which would cost more than the arithmetic. NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_compile: Any = njit
# A kernel holds its callees, their constants and the layout of its arguments, from any file of this folder.
_SOURCES = digest_of(Path(__file__).parent.glob("*.py"))


def kernel(function: Function) -> Function:
    """Compile a function that Python may call, and keep it in numba's cache."""
    own_file = digest_of([Path(function.__code__.co_filename)])
    return cached(_compile(**_OPTIONS)(function), _SOURCES + own_file)


def step(function: Function) -> Function:
    """Compile a part of a kernel. Only kernels can call it, and it is cached within them."""
    return _compile(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A `step` with one caller and many callees, which each level of calls would optimise again."""
    return _compile(inline="always", **_OPTIONS)(function)


def _monotonic(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, integer, real = context.get_value_type(types.long_), ir.IntType(32), ir.DoubleType()
        timespec = cgutils.alloca_once(builder, ir.ArrayType(word, 2))
        prototype = ir.FunctionType(integer, [integer, timespec.type])
        read = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
        builder.call(read, [integer(time.CLOCK_MONOTONIC), timespec])
        seconds, nanoseconds = (
            builder.sitofp(builder.extract_value(builder.load(timespec), i), real) for i in range(2)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, real(1e-9)))

    return types.float64(), generate


# `now` for kernels, which can then keep a deadline without coming back for the interpreter's lock.
kernel_now: Any = intrinsic(_monotonic)


def now() -> float:
    """Seconds on the clock of all deadlines."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)
