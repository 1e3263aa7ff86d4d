"""A type for compiled loops: a vector of eight numbers. Numba vectorises only long inner loops.

Vectors have Python's arithmetic and comparisons, lane by lane, and numbers mix freely with them.
A comparison gives a vector of ones and zeros, so `a * b` is "and", and `max(a, b)` is "or".
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv.castgraph import Conversion
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from gpuipm.loops.lanes import LANES

_SCALARS = types.Number, types.Boolean
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS, _ONES, _FUSE = _VECTOR([0.0] * LANES), _VECTOR([1.0] * LANES), ("contract",)
#: A decorated function is called without its first argument, which no annotation can say.
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
_untyped: Any = templates, cgutils.get_or_insert_function, lower_builtin, lower_cast
_templates, _declare, _lower_builtin, _lower_cast = _untyped


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("gpuipm.lanes")

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, _SCALARS) else None

    def unify(self, typing: Any, other: Any) -> Any:
        return self if isinstance(other, _SCALARS) else None


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)  # type: ignore[no-untyped-call]


_LANES = _Lanes()


def _spread(context: Any, builder: Any, kind: Any, _: Any, number: Any) -> Any:
    number = context.cast(builder, number, kind, types.float64)
    one = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


for _kind in _SCALARS:
    _lower_cast(_kind, _Lanes)(_spread)


def _define(function: Any, count: int, generate: Callable[..., Any]) -> None:
    """Give a function of Python's its meaning when any of its arguments is a vector."""

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        applies = len(arguments) == count and _LANES in arguments
        return _LANES(*[_LANES] * count) if applies else None

    members = {"key": function, "generic": generic}
    _templates.infer_global(function)(type("OnLanes", (_templates.AbstractTemplate,), members))
    _lower_builtin(function, *[_Lanes] * count)(lambda _, b, __, values: generate(b, *values))


def _llvm(name: str) -> Callable[..., Any]:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return lambda b, x: b.call(_declare(b.module, kind, f"llvm.{name}.v{LANES}f64"), [x])


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda b, x, y: getattr(b, name)(x, y, flags=_FUSE)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda b, x, y: b.select(b.fcmp_ordered(sign, x, y), _ONES, _ZEROS)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), 2, _arithmetic(_code))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_sign))
_define(operator.neg, 1, lambda b, x: b.fneg(x))
_define(abs, 1, _llvm("fabs"))
_define(max, 2, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))
_define(min, 2, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The array's vector of this index: array[index * LANES : (index + 1) * LANES]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _LANES(array, types.intp), generate


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite that vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.intp, _LANES), generate


@_intrinsic
def transpose(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, at: Any, step: Any
) -> Any:
    """Copy a square of LANES rows, transposed. Its place and its rows' spacing count numbers.

    The source may be float32.
    """

    def rows(context: Any, builder: Any, kind: Any, array: Any, first: Any, gap: Any) -> list[Any]:
        data = context.make_array(kind)(context, builder, array).data
        places = (builder.add(first, builder.mul(gap, gap.type(k))) for k in range(LANES))
        vector = ir.VectorType(context.get_value_type(kind.dtype), LANES)
        return [builder.bitcast(builder.gep(data, [p]), vector.as_pointer()) for p in places]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held = [builder.load(p, align=4) for p in rows(context, builder, source, *arguments[:3])]
        if source.dtype == types.float32:
            held = [builder.fpext(value, _VECTOR) for value in held]
        order = ir.VectorType(ir.IntType(32), LANES)
        for bit in (1, 2, 4):  # Each round exchanges one bit of the row with that of the lane.
            low = [k - bit + LANES if k & bit else k for k in range(LANES)]
            picks = order(low), order([k + bit for k in low])
            held = [
                builder.shuffle_vector(held[k & ~bit], held[k | bit], picks[bool(k & bit)])
                for k in range(LANES)
            ]
        for value, p in zip(held, rows(context, builder, target, *arguments[3:]), strict=True):
            builder.store(value, p, align=8)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def fetch(builder: Any, address: Any) -> None:
    """Write the instruction for `prefetch`."""
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    hint = _declare(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), word(0), word(2), word(1)])


@_intrinsic
def prefetch(typing: Any, array: Any, place: Any) -> Any:
    """Start bringing a number into the cache. It need not be within the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        fetch(builder, builder.gep(data, [arguments[1]]))

    return types.void(array, types.intp), generate


@_intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root."""
    return _LANES(_LANES), lambda _, b, __, values: _llvm("sqrt")(b, *values)


@_intrinsic
def where(typing: Any, test: Any, first: Any, second: Any) -> Any:
    """The first in the lanes where the test is not zero, and the second elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", arguments[0], _ZEROS), *arguments[1:])

    return _LANES(_LANES, _LANES, _LANES), generate


@_intrinsic
def anywhere(typing: Any, test: Any) -> Any:
    """Whether any lane is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("!=", *arguments, _ZEROS), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))

    return types.boolean(_LANES), generate
