"""The inner loop of a hierarchical product: blocks between runs of slots, applied both ways."""

from typing import NamedTuple

from skcovprec._runtime._compile import borrowing, compiled, inlined
from skcovprec._runtime._lanes import (
    LANES,
    load,
    load_pair,
    load_splat,
    load_twice,
    pair_totals,
    splat,
    store,
)
from skcovprec._runtime._read_ahead import usual
from skcovprec._runtime._tiled import four_rows
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._program import Program, run, workspace
from skcovprec.operators.products._transfer import GROUP, NARROW

_BLOCK = 1024  # Values computed at a time, which stay in the fastest cache.
_LEAST_HEIGHT = 2 * GROUP


class Task(NamedTuple):
    """Pairs of runs of slots, with a private buffer for their results.

    A row of `runs` holds a run's first slot, its length and its place in the buffer.
    """

    pairs: Ints
    runs: Ints


@inlined
def _fill_lags(points: Floats, a: int, height: int, b: int, size: int, work: Floats) -> None:
    """From `height` slots at `a` to `size` at `b`, row by row."""
    for axis in range(len(points)):
        own, others = axis * points.shape[1] + a, axis * points.shape[1] + b
        for i in range(0, height, GROUP):
            x0, x1 = load_splat(points, own + i), load_splat(points, own + i + 1)
            x2, x3 = load_splat(points, own + i + 2), load_splat(points, own + i + 3)
            # Backwards, so that what runs over into the next row is overwritten.
            for j in range((size - 1) // LANES * LANES, -1, -LANES):
                other, at = load(points, others + j), axis * work.shape[1] + i * size + j
                store(work, at, x0 - other)
                store(work, at + size, x1 - other)
                store(work, at + 2 * size, x2 - other)
                store(work, at + 3 * size, x3 - other)


@inlined
def _add_product(
    work: Floats, block: Ints, shape: Ints, x: Floats, source: int, out: Floats, to: int
) -> None:
    """`block` holds the offset of a matrix in `work`, and its steps down and across."""
    (first, down, across), width = block, x.shape[1]
    for column in range(0, width, LANES):
        at = to + column
        for i in range(0, shape[0], GROUP):
            row = first + i * down
            for y in four_rows(work, row, down, across, shape[1], x, source + column, width):
                store(out, at, load(out, at) + y)
                at += width


@inlined
def _add_narrow(
    work: Floats, first: int, shape: Ints, x: Floats, sources: Ints, out: Floats, to: Ints
) -> None:
    """Both ways in one pass. Only the first `shape[2]` columns of the block act backwards."""
    height, size, back = shape
    for i in range(0, height, GROUP):
        own, row = sources[0] + i * NARROW, first + i * size
        x0, x1 = load_pair(x, own), load_pair(x, own + NARROW)
        x2, x3 = load_pair(x, own + 2 * NARROW), load_pair(x, own + 3 * NARROW)
        y0 = y1 = y2 = y3 = splat(0.0)
        for j in range(0, size, GROUP):
            value, at = load(x, sources[1] + j * NARROW), to[1] + j * NARROW
            k0, k1 = load_twice(work, row + j), load_twice(work, row + size + j)
            k2, k3 = load_twice(work, row + 2 * size + j), load_twice(work, row + 3 * size + j)
            y0, y1, y2, y3 = y0 + k0 * value, y1 + k1 * value, y2 + k2 * value, y3 + k3 * value
            if j < back:
                store(out, at, load(out, at) + k0 * x0 + k1 * x1 + k2 * x2 + k3 * x3)
        at = to[0] + i * NARROW
        store(out, at, load(out, at) + pair_totals(y0, y1, y2, y3))


@usual
@compiled
def exchange(steps: Program, points: Floats, task: Task, x: Floats, out: Floats) -> None:
    """Evaluate each pair's block once, and apply it both ways. `out` is (part, slot, column)."""
    n_axes, width, runs = len(points), x.shape[1], task.runs
    work = workspace(steps, _BLOCK + _LEAST_HEIGHT * runs[:, 1].max())
    for pair in range(len(task.pairs)):
        a, b = task.pairs[pair, 0], task.pairs[pair, 1]
        step = max(_LEAST_HEIGHT, _BLOCK // (GROUP * runs[b, 1]) * GROUP)
        for top in range(0, runs[a, 1], step):
            height = min(step, runs[a, 1] - top)
            # A run meets itself in its lower triangle alone.
            size, back = (top + height, top) if a == b else (runs[b, 1], runs[b, 1])
            _fill_lags(points, runs[a, 0] + top, height, runs[b, 0], size, work)
            run(steps, work, height * size)
            x_a, x_b = (runs[a, 0] + top) * width, runs[b, 0] * width
            for part in range(len(out)):
                first, slots = (n_axes + part) * work.shape[1], part * out.shape[1]
                y_a, y_b = (slots + runs[a, 2] + top) * width, (slots + runs[b, 2]) * width
                if width == NARROW:
                    _add_narrow(work, first, (height, size, back), x, (x_a, x_b), out, (y_a, y_b))
                else:
                    _add_product(work, (first, size, 1), (height, size), x, x_b, out, y_a)
                    _add_product(work, (first, 1, size), (back, height), x, x_a, out, y_b)


@borrowing
def collect(runs: Ints, buffer: Floats, out: Floats) -> None:
    """Add a task's `buffer` to the slots of its `runs`."""
    width = len(out[0])
    for k in range(len(runs)):
        for j in range(0, runs[k, 1] * width, LANES):
            at = runs[k, 0] * width + j
            store(out, at, load(out, at) + load(buffer, runs[k, 2] * width + j))
