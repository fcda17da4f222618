"""Reading a table of polynomials in eight lanes, where the leading bits of s select the row."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skcovprec._runtime._lanes import LANES, VECTOR, address, call, constant, lanes_type, shuffled

_INT32 = ir.IntType(32)
_ROWS, _BITS = ir.VectorType(_INT32, LANES), ir.VectorType(ir.IntType(64), LANES)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        order, pairs = list(range(2 * parts[0].type.count)), range(0, len(parts), 2)
        parts = [shuffled(builder, parts[k], parts[k + 1], order) for k in pairs]
    return parts[0]


def _two_coefficients(builder: Any, starts: list[Any], power: int) -> tuple[Any, Any]:
    """Loading them in pairs and interleaving those is quicker than a gather."""
    pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
    pointers = (builder.gep(start, [_INT32(power)]) for start in starts)
    loaded = [builder.load(builder.bitcast(pointer, pair), align=8) for pointer in pointers]
    even, odd = _joined(builder, loaded[::2]), _joined(builder, loaded[1::2])
    lower = [k // 2 * 2 + k % 2 * LANES for k in range(LANES)]
    low, high = (shuffled(builder, even, odd, [k + j for k in lower]) for j in (0, 1))
    return low, high


def _bounded(builder: Any, s: Any, comparison: str, bits: int) -> Any:
    bound = constant(float(np.int64(bits).view(np.float64)))
    return builder.select(builder.fcmp_ordered(comparison, s, bound), s, bound)


def row_finder(shift: int, first: int, last: int, n_coefficients: int) -> Any:
    """A step `(array, offset, s)` that leaves there where each lane's row starts in a table.

    The bits of s from `shift` up, less `first`, number the row.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        upper = builder.lshr(builder.bitcast(args[2], _BITS), _BITS([32] * LANES))
        rows = builder.ashr(builder.trunc(upper, _ROWS), _ROWS([shift - 32] * LANES))
        for comparison, bound in (">", _ROWS([first] * LANES)), ("<", _ROWS([last] * LANES)):
            rows = builder.select(builder.icmp_signed(comparison, rows, bound), rows, bound)
        rows = builder.sub(rows, _ROWS([first] * LANES))
        starts = builder.mul(rows, _ROWS([n_coefficients] * LANES))
        target = address(context, builder, signature.args[0], *args[:2])
        builder.store(starts, builder.bitcast(target, _ROWS.as_pointer()), align=8)

    return intrinsic(
        lambda typing, array, offset, s: (types.void(array, types.intp, lanes_type), build)
    )


def row_reader(shift: int, last: int, n_coefficients: int, in_s: bool) -> Any:
    """A step `(table, offset, array, found, s)` that evaluates the rows that `row_finder` found.

    They are polynomials `in_s`, or else in the bits of s below `shift`, as an integer.
    """

    def argument(builder: Any, s: Any) -> Any:
        s = _bounded(builder, s, "<", last << shift)
        if in_s:
            return s
        # Under the exponent of 2⁵², the low bits read as a whole number.
        rest = builder.and_(builder.bitcast(s, _BITS), _BITS([(1 << shift) - 1] * LANES))
        rest = builder.or_(rest, builder.bitcast(constant(2.0**52), _BITS))
        return builder.fsub(builder.bitcast(rest, VECTOR), constant(2.0**52))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = address(context, builder, signature.args[0], *args[:2])
        found = address(context, builder, signature.args[2], *args[2:4])
        found = builder.bitcast(found, _INT32.as_pointer())
        # As atomic, they stay scalar loads, which are quicker than taking a vector apart.
        rows = [
            builder.load_atomic(builder.gep(found, [_INT32(k)]), "unordered", 4)
            for k in range(LANES)
        ]
        starts = [builder.gep(table, [builder.zext(row, ir.IntType(64))]) for row in rows]
        t, value = argument(builder, args[4]), None
        square = builder.fmul(t, t)
        for power in range(n_coefficients - 2, -1, -2):
            low, high = _two_coefficients(builder, starts, power)
            term = call(builder, "fmuladd", high, t, low)
            value = term if value is None else call(builder, "fmuladd", value, square, term)
        return value

    def typed(typing: Any, table: Any, offset: Any, array: Any, found: Any, s: Any) -> Any:
        return lanes_type(table, types.intp, array, types.intp, lanes_type), build

    return intrinsic(typed)
