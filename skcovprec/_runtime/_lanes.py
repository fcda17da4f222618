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
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from skcovprec._runtime._parallel import over_rows
from skcovprec._runtime._typing import Floats

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("skcovprec_lanes")


lanes_type = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front: Any) -> None:
        super().__init__(manager, front, VECTOR)


def constant(number: float) -> Any:
    return VECTOR([number] * LANES)


def declared(builder: Any, kind: Any, name: str) -> Any:
    """The external function of this name."""
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(VECTOR, [VECTOR] * len(args))
    return builder.call(declared(builder, kind, f"llvm.{name}.v{LANES}f64"), args)


def shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))


def _in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return shuffled(builder, first, first, [0] * LANES)


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    element = address(context, builder, signature.args[0], *args[:2])
    return builder.bitcast(element, VECTOR.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=8)

    return lanes_type(array, types.intp), build


@intrinsic
def _store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)

    return types.void(array, types.intp, lanes_type), build


@intrinsic
def _splat(typing: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _in_every_lane(builder, args[0])

    return lanes_type(types.float64), build


def _spreading(order: list[int]) -> Any:
    """A load of a few numbers, of which lane k gets number `order[k]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), max(order) + 1).as_pointer()
        few = builder.load(
            builder.bitcast(_pointer(context, builder, signature, args), kind), align=8
        )
        return shuffled(builder, few, few, order)

    return intrinsic(lambda typing, array, offset: (lanes_type(array, types.intp), build))


@intrinsic
def _pair_totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def folded(x: Any, y: Any, order: list[int], step: int) -> Any:
            halves = (shuffled(builder, x, y, [k + j for k in order]) for j in (0, step))
            return builder.fadd(*halves)

        x, y = (folded(args[k], args[k + 1], [0, 1, 2, 3, 8, 9, 10, 11], 4) for k in (0, 2))
        return folded(x, y, [0, 1, 4, 5, 8, 9, 12, 13], 2)

    return lanes_type(*[lanes_type] * 4), build


@intrinsic
def _total(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = [builder.extract_element(args[0], ir.IntType(32)(k)) for k in range(LANES)]
        while half := len(sums) // 2:
            sums = [builder.fadd(sums[k], sums[k + half]) for k in range(half)]
        return sums[0]

    return types.float64(lanes_type), build


@intrinsic
def _inverse_root(typing: Any, value: Any, floor: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        inverse = builder.fdiv(constant(1.0), call(builder, "sqrt", args[0]))
        return builder.select(builder.fcmp_ordered(">", *args), inverse, constant(0.0))

    return lanes_type(lanes_type, lanes_type), build


@intrinsic
def _below(typing: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(lanes_type, lanes_type), build


@intrinsic
def _first_lane(typing: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


@intrinsic
def _count_below(typing: Any, counts: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ones = builder.select(builder.fcmp_ordered("<", *args[1:]), constant(1.0), constant(0.0))
        return builder.fadd(args[0], ones)

    return lanes_type(lanes_type, lanes_type, lanes_type), build


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return lanes_type(lanes_type, lanes_type), build

    overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == lanes_type else None)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")

load: Any = _load
"""`load(array, offset)`: the eight numbers from `offset` on."""
store: Any = _store
"""`store(array, offset, lanes)`."""
splat: Any = _splat
"""`splat(x)`: x in every lane."""
load_splat: Any = _spreading([0] * LANES)
"""`load_splat(array, offset)`: the one number at `offset` in every lane."""
load_pair: Any = _spreading([k % 2 for k in range(LANES)])
"""`load_pair(array, offset)`: two numbers, as a, b, a, b and so on."""
load_twice: Any = _spreading([k // 2 for k in range(LANES)])
"""`load_twice(array, offset)`: four numbers, as a, a, b, b and so on."""
pair_totals: Any = _pair_totals
"""`pair_totals(a, b, c, d)`: for each in turn, the sums of its even and of its odd lanes."""
total: Any = _total
"""`total(lanes)`: their sum."""
inverse_root: Any = _inverse_root
"""`inverse_root(x, floor)`: 1 / √x in the lanes where x > floor, and zero in the others."""
below: Any = _below
"""`below(a, b)`: an integer whose bit k says whether a < b in lane k."""
first_lane: Any = _first_lane
"""`first_lane(bits)`: the lowest bit that is set, as in a result of `below`."""
count_below: Any = _count_below
"""`count_below(counts, a, b)`: `counts`, with one more in the lanes where a < b."""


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
