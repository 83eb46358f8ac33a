"""Teaches numba the type and the functions of `lanes`, as LLVM's portable vectors.

numba vectorises only an innermost loop, and only a long one. This is what lets whole formulas run on the
vector unit instead. Within here a value is a list of vectors: its real part, and its imaginary part if any.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_builtin, lower_cast, lower_getattr
from numba.core.typeconv.castgraph import Conversion
from numba.core.typing.templates import AttributeTemplate, bound_function, infer_getattr, signature
from numba.extending import models, register_model, type_callable
from numba.np.arrayobj import populate_array

from . import lanes
from .lanes import WIDTH

Parts = list[Any]
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_ZERO = _VECTOR(None)
_FUSED = ["contract"]
# Of one scratch array, which is then 1.3 MB. The largest problem that is accepted needs 96 × 96.
_MOST_ON_STACK = 10_000


class _Lanes(types.Type):
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"{('real', 'complex')[parts - 1]} lanes")

    def can_convert_from(self, typingctx: Any, other: Any) -> Any:
        return Conversion.safe if 0 < _parts_of(other) <= self.parts else None

    def unify(self, typingctx: Any, other: Any) -> Any:
        return _widest(self, other)


_REAL, _COMPLEX = _Lanes(1), _Lanes(2)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, kind.parts))


def _parts_of(kind: Any) -> int:
    if isinstance(kind, _Lanes):
        return kind.parts
    return 2 if isinstance(kind, types.Complex) else int(isinstance(kind, types.Number | types.Boolean))


def _widest(*kinds: Any) -> _Lanes | None:
    parts = [_parts_of(kind) for kind in kinds]
    return _Lanes(max(parts)) if min(parts) else None


def _real(*kinds: Any) -> _Lanes | None:
    return _REAL if _widest(*kinds) == _REAL else None


def _numbers(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The parts of a plain number."""
    if isinstance(kind, types.Complex):
        return cgutils.unpack_tuple(builder, context.cast(builder, value, kind, types.complex128), 2)
    return [context.cast(builder, value, kind, types.float64)]


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """A plain number goes into every lane."""
    if isinstance(kind, _Lanes):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    firsts = [
        builder.insert_element(_ZERO, part, _INDEX(0)) for part in _numbers(context, builder, kind, value)
    ]
    return [builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None)) for first in firsts]


def _pack(builder: Any, kind: _Lanes, parts: Parts) -> Any:
    return cgutils.pack_array(builder, [*parts, _ZERO][: kind.parts])


def _each(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, _INDEX(lane)) for lane in range(WIDTH)]


def _vector(builder: Any, numbers: list[Any]) -> Any:
    return reduce(lambda v, lane: builder.insert_element(v, numbers[lane], _INDEX(lane)), range(WIDTH), _ZERO)


def _call(builder: Any, name: str, value: Any) -> Any:
    prototype = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [value])


@lower_cast(_Lanes, _Lanes)
@lower_cast(types.Number, _Lanes)
@lower_cast(types.Boolean, _Lanes)
def _cast(context: Any, builder: Any, source: Any, target: _Lanes, value: Any) -> Any:
    return _pack(builder, target, _unpack(context, builder, source, value))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Lanes

    def resolve_real(self, _: _Lanes) -> _Lanes:
        return _REAL

    @bound_function("lanes.conjugate")
    def resolve_conjugate(self, kind: _Lanes, *_: Any) -> Any:
        return signature(kind)


@lower_getattr(_Lanes, "real")
def _real_part(context: Any, builder: Any, kind: _Lanes, value: Any) -> Any:
    return _pack(builder, _REAL, _unpack(context, builder, kind, value))


def _lower(function: Any, code: Callable[..., Parts], *patterns: tuple[Any, ...]) -> None:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        result = code(builder, *map(partial(_unpack, context, builder), call.args, values))
        if isinstance(call.return_type, _Lanes):
            return _pack(builder, call.return_type, result)
        return result[0] if len(result) == 1 else cgutils.make_anonymous_struct(builder, result)

    for pattern in patterns:
        lower_builtin(function, *pattern)(generate)


def _define(function: Any, count: int, result: Callable[..., Any], code: Callable[..., Parts]) -> None:
    """A function of `count` values. Python's operators are left alone where none of them is in lanes."""
    ours = function.__module__ == lanes.__name__

    def typed(*kinds: Any) -> Any:
        return result(*kinds) if ours or any(isinstance(kind, _Lanes) for kind in kinds) else None

    typers = lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c)
    type_callable(function)(lambda _: typers[count - 1])
    mixed = [(_Lanes,)] if count == 1 else [(_Lanes, _Lanes)]
    for plain in (types.Number, types.Boolean) if count == 2 else ():
        mixed += [(_Lanes, plain), (plain, _Lanes)]
    _lower(function, code, *([(types.Any,) * count] if ours else mixed))


def _add(builder: Any, x: Parts, y: Parts) -> Parts:
    return [builder.fadd(a, b, flags=_FUSED) for a, b in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]


def _negative(builder: Any, x: Parts) -> Parts:
    return [builder.fneg(part) for part in x]


def _multiply(builder: Any, x: Parts, y: Parts) -> Parts:
    products = [builder.fmul(a, b, flags=_FUSED) for a in x for b in y]
    if len(products) < 4:
        return products
    rr, ri, ir_, ii = products
    return [builder.fsub(rr, ii, flags=_FUSED), builder.fadd(ri, ir_, flags=_FUSED)]


def _where(builder: Any, condition: Parts, x: Parts, y: Parts) -> Parts:
    chosen = builder.fcmp_unordered("!=", condition[0], _ZERO)
    return [builder.select(chosen, a, b) for a, b in zip([*x, _ZERO], [*y, _ZERO], strict=False)]


def _compare(sign: str, builder: Any, x: Parts, y: Parts) -> Parts:
    return [builder.uitofp(builder.fcmp_ordered(sign, x[0], y[0]), _VECTOR)]


def _extreme(sign: str, builder: Any, x: Parts, y: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(sign, y[0], x[0]), y[0], x[0])]


def _squared(builder: Any, z: Parts) -> Parts:
    return reduce(partial(_add, builder), [_multiply(builder, [part], [part]) for part in z])


def _largest(builder: Any, x: Parts) -> Parts:
    return reduce(partial(_extreme, ">", builder), [[number] for number in _each(builder, x[0])])


for _operators, _result, _code in (
    ((operator.add, operator.iadd), _widest, _add),
    ((operator.sub, operator.isub), _widest, lambda b, x, y: _add(b, x, _negative(b, y))),
    ((operator.mul, operator.imul), _widest, _multiply),
    ((operator.truediv, operator.itruediv), _real, lambda b, x, y: [b.fdiv(x[0], y[0])]),
    ((operator.lt,), _real, partial(_compare, "<")),
    ((operator.le,), _real, partial(_compare, "<=")),
    ((operator.gt,), _real, partial(_compare, ">")),
    ((operator.ge,), _real, partial(_compare, ">=")),
    ((operator.eq,), _real, partial(_compare, "==")),
    ((lanes.minimum,), _real, partial(_extreme, "<")),
    ((lanes.maximum,), _real, partial(_extreme, ">")),
):
    for _operator in _operators:
        _define(_operator, 2, _result, _code)
_define(operator.neg, 1, _widest, _negative)
_define(lanes.where, 3, lambda _, x, y: _widest(x, y), _where)
_define(lanes.each, 1, _widest, lambda _, x: x)
_define(lanes.squared, 1, lambda _: _REAL, _squared)
_define(lanes.sqrt, 1, _real, lambda b, x: [_call(b, f"llvm.sqrt.v{WIDTH}f64", x[0])])
_define(lanes.log1p, 1, _real, lambda b, x: [_vector(b, [_call(b, "log1p", v) for v in _each(b, x[0])])])
_define(lanes.largest, 1, lambda x: _real(x) and types.float64, _largest)
_define(
    lanes.total,
    1,
    lambda x: (types.float64, types.complex128)[_parts_of(x) - 1],
    lambda b, x: [reduce(b.fadd, _each(b, part)) for part in x],
)
_lower("lanes.conjugate", lambda b, z: z[:1] + _negative(b, z[1:]), (_Lanes,))


# Memory.


def _array_of(kind: _Lanes, axes: int) -> Any:
    return types.Array(kind, axes, "C", aligned=False)


def _array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], owner: Any = None) -> Any:
    array, size = (
        context.make_array(kind)(context, builder),
        context.get_constant(types.intp, 8 * WIDTH * kind.dtype.parts),
    )
    strides = [reduce(builder.mul, shape[axis + 1 :], size) for axis in range(len(shape))]
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, size, owner)
    return impl_ret_borrowed(context, builder, kind, array._getvalue())


@type_callable(lanes.as_lanes)
def _type_view(_: Any) -> Any:
    return lambda array: (
        _array_of(_Lanes(_parts_of(array.dtype)), array.ndim - 1) if array.layout == "C" else None
    )


@lower_builtin(lanes.as_lanes, types.Array)
def _view(context: Any, builder: Any, call: Any, values: Any) -> Any:
    array = context.make_array(call.args[0])(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, array.shape)[:-1]
    return _array_at(context, builder, call.return_type, array.data, shape, array.meminfo)


def _on_stack(context: Any, builder: Any, call: Any, values: Any) -> Any:
    shape = [
        context.cast(builder, value, kind, types.intp) for kind, value in zip(call.args, values, strict=True)
    ]
    count = reduce(builder.mul, shape)
    with cgutils.if_unlikely(builder, builder.icmp_unsigned(">", count, count.type(_MOST_ON_STACK))):
        context.call_conv.return_user_exc(builder, ValueError, ("too many antennas or parties",))
    data = builder.alloca(context.get_value_type(call.return_type.dtype), count)
    return _array_at(context, builder, call.return_type, data, shape)


for _kind, _of_one, _of_two in (
    (_REAL, lanes.real_vector, lanes.real_matrix),
    (_COMPLEX, lanes.complex_vector, lanes.complex_matrix),
):
    type_callable(_of_one)(lambda _, kind=_kind: lambda length: _array_of(kind, 1))
    type_callable(_of_two)(lambda _, kind=_kind: lambda height, width: _array_of(kind, 2))
    lower_builtin(_of_one, types.Integer)(_on_stack)
    lower_builtin(_of_two, types.Integer, types.Integer)(_on_stack)


def _entries(context: Any, builder: Any, call: Any, values: Any) -> list[Any]:
    """Pointers to the subbands of a block, none beyond the last."""
    array = context.make_array(call.args[0])(context, builder, values[0])
    block = context.cast(builder, values[1], call.args[1], types.intp)
    last = builder.sub(builder.extract_value(array.shape, 0), block.type(1))
    subbands = [builder.add(builder.mul(block, block.type(WIDTH)), block.type(lane)) for lane in range(WIDTH)]
    subbands = [
        builder.select(builder.icmp_signed("<", subband, last), subband, last) for subband in subbands
    ]
    return [
        cgutils.get_item_pointer(context, builder, call.args[0], array, [subband]) for subband in subbands
    ]


type_callable(lanes.gather)(lambda _: lambda array, block: _widest(array.dtype))
type_callable(lanes.scatter)(lambda _: lambda array, block, values: types.none)
type_callable(lanes.within)(lambda _: lambda subbands, block: _REAL)
type_callable(lanes.blocks)(lambda _: lambda subbands: types.intp)


@lower_builtin(lanes.gather, types.Array, types.Integer)
def _gather(context: Any, builder: Any, call: Any, values: Any) -> Any:
    dtype = call.args[0].dtype
    loaded = [
        context.unpack_value(builder, dtype, entry) for entry in _entries(context, builder, call, values)
    ]
    parts = zip(*(_numbers(context, builder, dtype, value) for value in loaded), strict=True)
    return _pack(builder, call.return_type, [_vector(builder, list(part)) for part in parts])


@lower_builtin(lanes.scatter, types.Array, types.Integer, types.Any)
def _scatter(context: Any, builder: Any, call: Any, values: Any) -> Any:
    dtype = call.args[0].dtype
    parts = [*_unpack(context, builder, call.args[2], values[2]), _ZERO][: _parts_of(dtype)]
    by_lane = zip(
        _entries(context, builder, call, values), *(_each(builder, part) for part in parts), strict=True
    )
    for entry, *numbers in reversed(list(by_lane)):  # so that the last subband keeps its own lane
        if len(numbers) == 2:
            builder.store(cgutils.make_anonymous_struct(builder, numbers), entry)
        else:
            context.pack_value(builder, dtype, context.cast(builder, numbers[0], types.float64, dtype), entry)
    return context.get_dummy_value()


@lower_builtin(lanes.within, types.Integer, types.Integer)
def _within(context: Any, builder: Any, call: Any, values: Any) -> Any:
    subbands, block = map(partial(_unpack, context, builder), call.args, values)
    subband = _add(
        builder, _multiply(builder, block, [_VECTOR([WIDTH] * WIDTH)]), [_VECTOR(list(range(WIDTH)))]
    )
    return _pack(builder, _REAL, _compare("<", builder, subband, subbands))


@lower_builtin(lanes.blocks, types.intp)
def _blocks(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.sdiv(builder.add(values[0], values[0].type(WIDTH - 1)), values[0].type(WIDTH))
