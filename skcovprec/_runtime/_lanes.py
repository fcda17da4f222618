"""Eight float64 numbers that compiled code handles as one.

Numba vectorises long loops only. These let a loop work on eight small matrices, or eight
right-hand sides, in step. LLVM splits them to fit the processor's own vectors. Arrays must
be C-contiguous, and offsets count elements from their start, unchecked.
"""

import operator
from collections.abc import Callable
from math import factorial, log, prod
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


@intrinsic
def _sqrt(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "sqrt", _call(builder, "fabs", args[0]))

    return _lanes(_lanes), build


@intrinsic
def _decay(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fused(a: Any, b: Any, c: Any) -> Any:
            return _call(builder, "fmuladd", a, b, c)

        # exp(-x) = 2⁻ᵏ exp(k log 2 - x). Adding 2⁵² rounds, and leaves 1023 - k in the low bits.
        bias, integers = _constant(2.0**52 + 1023), ir.VectorType(ir.IntType(64), LANES)
        biased = fused(args[0], _constant(-1 / log(2)), bias)
        rest = fused(builder.fsub(bias, biased), _constant(log(2)), builder.fneg(args[0]))
        # Estrin's scheme, whose chains of dependent operations are short.
        terms, x = [_constant(1 / factorial(k)) for k in range(13)], rest
        while len(terms) > 1:
            pairs = [fused(terms[k + 1], x, terms[k]) for k in range(0, len(terms) - 1, 2)]
            terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
        power = builder.shl(builder.bitcast(biased, integers), integers([52] * LANES))
        result = builder.fmul(terms[0], builder.bitcast(power, _VECTOR))
        visible = builder.fcmp_ordered("<", args[0], _constant(230.0))
        return builder.select(visible, result, _constant(0.0))

    return _lanes(_lanes), build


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
sqrt: Any = _sqrt
"""`sqrt(x)`: √|x|."""
decay: Any = _decay
"""`decay(x)`: exp(-x) for x >= 0, and zero below 1e-100, where arithmetic would turn slow."""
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
