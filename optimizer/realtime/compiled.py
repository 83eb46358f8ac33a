"""How the solver's kernels are compiled, and the little that they need beyond arithmetic."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...kernels.compiled import ANY_ORDER, Compiler

# Kernels work in arrays that they are given. Counting references would cost more than the arithmetic.
SOLVER = Compiler(["optimizer/realtime"], ANY_ORDER, allocates=False)
kernel = SOLVER.kernel
step = SOLVER.step
inlined = SOLVER.inlined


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
