"""Eight float64 numbers that compiled code handles as one.

Numba vectorises long loops only. These let a loop work on eight small matrices, or eight
right-hand sides, in step. LLVM splits them to fit the processor's own vectors. Arrays must
be C-contiguous, and offsets count elements from their start, unchecked.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from skcovprec._runtime._parallel import over_rows
from skcovprec._runtime._typing import Floats

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("skcovprec_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front: Any) -> None:
        super().__init__(manager, front, _VECTOR)


def _constant(number: float) -> Any:
    return _VECTOR([number] * LANES)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, args)


def _in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), build


@intrinsic
def _store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _lanes), build


@intrinsic
def _splat(typing: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _in_every_lane(builder, args[0])

    return _lanes(types.float64), build


@intrinsic
def _load_splat(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args)
        number = builder.load(builder.bitcast(pointer, ir.DoubleType().as_pointer()))
        return _in_every_lane(builder, number)

    return _lanes(array, types.intp), build


@intrinsic
def _total(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES)]
        while half := len(sums) // 2:
            sums = [builder.fadd(sums[k], sums[k + half]) for k in range(half)]
        return sums[0]

    return types.float64(_lanes), build


@intrinsic
def _inverse_root(typing: Any, value: Any, floor: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        inverse = builder.fdiv(_constant(1.0), _call(builder, "sqrt", args[0]))
        return builder.select(builder.fcmp_ordered(">", *args), inverse, _constant(0.0))

    return _lanes(_lanes, _lanes), build


def piecewise_polynomial(shift: int, first: int, last: int, n_coefficients: int) -> Any:
    """A step `(table, offset, s)` that evaluates, in each lane, the row that s selects.

    The bits of s from `shift` up, less `first`, number the row, and those below are the argument.
    """
    integers, pair = ir.VectorType(ir.IntType(64), LANES), ir.VectorType(ir.DoubleType(), 2)

    def shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))

    def joined(builder: Any, parts: list[Any]) -> Any:
        while len(parts) > 1:
            order, pairs = list(range(2 * parts[0].type.count)), range(0, len(parts), 2)
            parts = [shuffled(builder, parts[k], parts[k + 1], order) for k in pairs]
        return parts[0]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def bound(bits: int) -> Any:
            return _constant(float(np.int64(bits).view(np.float64)))

        s, low, high = args[2], bound(first << shift), bound(last << shift)
        s = builder.select(builder.fcmp_ordered(">", s, low), s, low)
        bits = builder.bitcast(
            builder.select(builder.fcmp_ordered("<", s, high), s, high), integers
        )
        # Under the exponent of 2⁵², the low bits read as a whole number.
        rest = builder.and_(bits, integers([(1 << shift) - 1] * LANES))
        rest = builder.or_(rest, builder.bitcast(_constant(2.0**52), integers))
        t = builder.fsub(builder.bitcast(rest, _VECTOR), _constant(2.0**52))
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        data = builder.gep(data, [builder.sub(args[1], args[1].type(first * n_coefficients))])
        rows, width = builder.lshr(bits, integers([shift] * LANES)), args[1].type(n_coefficients)
        each = (builder.extract_element(rows, ir.IntType(32)(k)) for k in range(LANES))
        starts = [builder.gep(data, [builder.mul(row, width)]) for row in each]
        # Loading coefficients in pairs and interleaving them is quicker than a gather.
        lower = [k // 2 * 2 + k % 2 * LANES for k in range(LANES)]
        value, square = None, builder.fmul(t, t)
        for power in range(n_coefficients - 2, -1, -2):
            pointers = (builder.gep(start, [args[1].type(power)]) for start in starts)
            loaded = [
                builder.load(builder.bitcast(p, pair.as_pointer()), align=8) for p in pointers
            ]
            even, odd = joined(builder, loaded[::2]), joined(builder, loaded[1::2])
            a, b = (shuffled(builder, even, odd, [k + j for k in lower]) for j in (0, 1))
            term = _call(builder, "fmuladd", b, t, a)
            value = term if value is None else _call(builder, "fmuladd", value, square, term)
        return value

    return intrinsic(lambda typing, table, offset, s: (_lanes(table, types.intp, _lanes), build))


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return _lanes(_lanes, _lanes), build

    overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")

load: Any = _load
"""`load(array, offset)`: the eight numbers from `offset` on."""
store: Any = _store
"""`store(array, offset, lanes)`."""
splat: Any = _splat
"""`splat(x)`: x in every lane."""
load_splat: Any = _load_splat
"""`load_splat(array, offset)`: the one number at `offset` in every lane."""
total: Any = _total
"""`total(lanes)`: their sum."""
inverse_root: Any = _inverse_root
"""`inverse_root(x, floor)`: 1 / √x in the lanes where x > floor, and zero in the others."""


@register_jitable
def aligned(count: int) -> Floats:
    """`count` unset numbers that start on a cache line, so that no load straddles two."""
    memory = np.empty(count + LANES)
    skip = -(np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + count]


def aligned_zeros(*shape: int) -> Floats:
    """As `aligned`, but from pages that the system has already cleared."""
    memory = np.zeros(prod(shape) + LANES)
    skip = -(memory.ctypes.data // 8) % LANES
    return memory[skip : skip + prod(shape)].reshape(shape)


def in_lanes(columns: Floats) -> Floats:
    """An aligned copy of `columns`, with zeros up to a whole number of lanes."""
    n, k = columns.shape
    out = aligned(n * (k + -k % LANES)).reshape(n, k + -k % LANES)

    def fill(rows: slice) -> None:
        out[rows, :k], out[rows, k:] = columns[rows], 0.0

    over_rows(fill, out.shape)
    return out
