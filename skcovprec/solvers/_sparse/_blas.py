"""SciPy's BLAS and LAPACK, callable on parts of arrays from compiled loops.

The routines are linked by name and not by address, so their callers can be cached on disk.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._lanes import address, declared

for _module, _names in (("blas", ("dgemm", "dtrsm", "dtrmm")), ("lapack", ("dpotrf", "dtrtri"))):
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_module}", _name)
        binding.add_symbol(f"skcovprec_{_name}", _address)

_POINTER = ir.IntType(8).as_pointer()
# Fortran's option letters: as is, transposed, lower or left, right.
N, T, L, R = map(np.int32, b"NTLR")


@intrinsic(prefer_literal=True)
def blas(typing_context: Any, name: Any, arguments: Any) -> Any:
    """`blas("dgemm", (...))`, with Fortran's arguments; a matrix is `(array, offset)`."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for k, kind in enumerate(arguments):
            value = builder.extract_value(values[1], k)
            if isinstance(kind, types.BaseTuple):
                array, offset = (builder.extract_value(value, j) for j in (0, 1))
                pointer = address(context, builder, kind[0], array, offset)
            else:
                # A letter is read from the low byte of its integer.
                fortran = types.float64 if isinstance(kind, types.Float) else types.int32
                value = context.cast(builder, value, kind, fortran)
                with builder.goto_entry_block():  # In a loop, the stack would grow.
                    pointer = builder.alloca(value.type)
                builder.store(value, pointer)
            pointers.append(builder.bitcast(pointer, _POINTER))
        prototype = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
        symbol = f"skcovprec_{name.literal_value}"
        builder.call(declared(builder, prototype, symbol), pointers)

    return types.void(name, arguments), generate


@compiled
def gemm(
    op_a: Any, op_b: Any, m: int, n: int, k: int, alpha: float, a: Any, b: Any, beta: float, c: Any
) -> None:
    """c = alpha · a b + beta · c, where a matrix is (array, offset, stride between columns)."""
    blas("dgemm", (op_a, op_b, m, n, k, alpha, a[:2], a[2], b[:2], b[2], beta, c[:2], c[2]))
