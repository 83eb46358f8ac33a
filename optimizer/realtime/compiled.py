"""How the solver's kernels are compiled, and the little that they need beyond arithmetic."""

import time
from typing import Any

from llvmlite import ir
from numba import typeof, types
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


def _take_ticket(_: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", first, context.get_constant(types.intp, 1), "monotonic")

    return types.intp(counter), generate


# take_ticket(counter) returns counter[0] and adds 1 to it. No two threads get the same number.
take_ticket: Any = intrinsic(_take_ticket)


def code_for(function: Any, *arguments: object) -> Any:
    """A kernel as compiled for arguments of these very types.

    Its `entry_point` spares the look at each array's type, which for a design takes as long as a step of
    the descent. It is only for arrays that are kept, since nothing checks them again.
    """
    signature = tuple(map(typeof, arguments))
    function.compile(signature)
    return function.overloads[signature]


def address_of(code: Any) -> int:
    """Where that code lies, for `call_at`."""
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


def _call_at(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = context.call_conv.get_function_type(types.intp, arguments.types)
        function = builder.inttoptr(values[0], prototype.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        return context.call_conv.call_function(builder, function, types.intp, arguments.types, unpacked)[1]

    return types.intp(address, arguments), generate


# call_at(address, arguments) calls a kernel that returns an integer. Called by its name, a large kernel
# would be compiled into its caller once more, which costs the first start seconds.
call_at: Any = intrinsic(_call_at)
