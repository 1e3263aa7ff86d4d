"""SciPy's BLAS and LAPACK, for compiled loops to call. Importing this loads Numba.

Each takes Fortran's arguments as one tuple of arrays and numbers, with letters as their codes. It
returns what is left in the last of them, which for LAPACK is the status.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

NO, YES, UPPER, RIGHT, VECTORS = map(ord, "NTURV")
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
_address: Callable[[str, str], int] = get_cython_function_address


def _routine(library: str, name: str) -> Callable[..., int]:
    """It is called through a symbol, so that cached code holds no address."""
    symbol = f"gpuipm_{name}"
    binding.add_symbol(symbol, _address(f"scipy.linalg.cython_{library}", name))

    def call(typing: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = [
                _reference(context, builder, kind, builder.extract_value(values[0], k))
                for k, kind in enumerate(arguments)
            ]
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = _codegen.get_or_insert_function(builder.module, kind, symbol)
            builder.call(function, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
            return builder.load(pointers[-1])

        return types.int32(arguments), generate

    return _intrinsic(call)


def _reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An integer has 32 bits, of which a letter is the first byte."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if not isinstance(kind, types.Float):
        value = context.cast(builder, value, kind, types.int32)
    return _codegen.alloca_once_value(builder, value)


_codegen: Any = cgutils
dgemm, dgemv, dsyrk, dtrsm, dtrsv = (
    _routine("blas", name) for name in ("dgemm", "dgemv", "dsyrk", "dtrsm", "dtrsv")
)
dpotrf, dsyevd, dsytd2 = (_routine("lapack", name) for name in ("dpotrf", "dsyevd", "dsytd2"))
