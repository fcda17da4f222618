"""SciPy's BLAS and LAPACK, callable on parts of arrays from compiled loops.

The routines are linked by name and not by address, so their callers can be cached on disk.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from skcovprec._runtime._compile import compiled

for _module, _names in (("blas", ("dgemm", "dtrsm", "dtrmm")), ("lapack", ("dpotrf", "dtrtri"))):
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_module}", _name)
        binding.add_symbol(f"skcovprec_{_name}", _address)

# Fortran's option letters: as is, transposed, lower or left, right.
N, T, L, R = map(np.int32, b"NTLR")


@intrinsic(prefer_literal=True)
def blas(typing_context: Any, name: Any, arguments: Any) -> Any:
    """`blas("dgemm", (...))`, with Fortran's arguments; a matrix is `(array, offset)`."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.BaseTuple):
                array, offset = cgutils.unpack_tuple(builder, value)
                data = context.make_array(kind[0])(context, builder, array).data
                pointer = builder.gep(data, [offset])
            else:
                # A letter is read from the low byte of its integer.
                fortran = types.float64 if isinstance(kind, types.Float) else types.int32
                value = context.cast(builder, value, kind, fortran)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        symbol = f"skcovprec_{name.literal_value}"
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    return types.void(name, arguments), generate


@compiled
def gemm(
    op_a: Any, op_b: Any, m: int, n: int, k: int, alpha: float, a: Any, b: Any, beta: float, c: Any
) -> None:
    """c = alpha · a b + beta · c, where a matrix is (array, offset, stride between columns)."""
    blas("dgemm", (op_a, op_b, m, n, k, alpha, a[:2], a[2], b[:2], b[2], beta, c[:2], c[2]))
