"""The numeric factor and its triangular solves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from skcovprec._runtime._compile import compiled, inlined
from skcovprec._runtime._parallel import serial_blas, spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.solvers._sparse._analysis import Analysis, Layout, panel
from skcovprec.solvers._sparse._blas import L, N, R, T, blas
from skcovprec.solvers._sparse._ordering import MAX_WIDTH
from skcovprec.solvers._sparse._schedule import run

_COLUMNS_PER_TASK = 32


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A pivot of the factorisation was not positive."""

    def __init__(self) -> None:
        super().__init__("The sparse matrix is not positive definite to working precision.")


@dataclass(frozen=True)
class Factor:
    """A = G Gᵀ, where G is lower triangular in the elimination order.

    Every method takes and gives rows in the matrix's own order, and costs O(entries of G) for
    each right-hand side.
    """

    analysis: Analysis
    panels: Floats

    @property
    def pivots(self) -> Floats:
        """The diagonal of G."""
        layout, owner = self.analysis.layout, self.analysis.owner
        column = np.arange(len(owner)) - layout.first[owner]
        places = layout.offset[owner] + column * (np.diff(layout.row_start)[owner] + 1)
        return self.panels[places][self.analysis.rank]

    def log_determinant(self) -> float:
        """log det A."""
        return 2 * float(np.log(self.pivots).sum())

    def solve(self, rhs: Floats) -> Floats:
        """A⁻¹ rhs."""
        return self._sweep(rhs, _forward, _backward)

    def solve_lower(self, rhs: Floats) -> Floats:
        """G⁻¹ rhs, which whitens data of covariance A."""
        return self._sweep(rhs, _forward)

    def solve_upper(self, rhs: Floats) -> Floats:
        """G⁻ᵀ rhs, which turns white noise into a draw of precision A."""
        return self._sweep(rhs, _backward)

    def multiply_lower(self, rhs: Floats) -> Floats:
        """G rhs, which turns white noise into a draw of covariance A."""
        return self._sweep(rhs, _multiply)

    def inverse_quadratic(self, columns: csc_array) -> Floats:
        """bᵀ A⁻¹ b for each sparse column b, visiting only the supernodes that b reaches."""
        analysis, layout = self.analysis, self.analysis.layout
        columns = csc_array(
            (columns.data, analysis.rank[columns.indices], columns.indptr), shape=columns.shape
        )
        result, tallest = np.zeros(columns.shape[1]), analysis.tallest
        filled = np.flatnonzero(np.diff(columns.indptr))
        # Columns that start in the same subtree share most of their way to the root.
        filled = filled[np.argsort(np.minimum.reduceat(columns.indices, columns.indptr[filled]))]

        def task(span: slice) -> None:
            block = columns[:, filled[span]].tocoo()
            nodes = _ancestors(np.unique(analysis.owner[block.row]), analysis.parent)
            widths = layout.first[nodes + 1] - layout.first[nodes]
            shift = np.repeat(layout.first[nodes] - np.cumsum(widths) + widths, widths)
            slot = np.empty(len(analysis.order), np.int64)
            slot[shift + np.arange(len(shift))] = np.arange(len(shift))
            x = np.zeros((len(shift), block.shape[1]))
            x[slot[block.row], block.col] = block.data
            _forward(layout, self.panels, nodes, slot, x, np.empty((tallest, x.shape[1])))
            result[filled[span]] = np.einsum("ij,ij->j", x, x)

        with serial_blas:
            thread_map(task, spans(len(filled), 4 * _COLUMNS_PER_TASK))
        return result

    def _sweep(self, rhs: Floats, *passes: Any) -> Floats:
        analysis = self.analysis
        n = len(analysis.order)
        if len(rhs) != n:
            raise ValueError(f"The right-hand side has {len(rhs)} rows, and the matrix has {n}.")
        columns = np.asarray(rhs, dtype=np.float64).reshape(n, -1)
        result, nodes, slot = np.empty(columns.shape), np.arange(len(analysis.parent)), np.arange(n)

        def task(span: slice) -> None:
            x = np.ascontiguousarray(columns[analysis.order, span])
            scratch = np.empty((analysis.tallest, x.shape[1]))
            for sweep in passes:
                sweep(analysis.layout, self.panels, nodes, slot, x, scratch)
            result[analysis.order, span] = x

        with serial_blas:
            thread_map(task, spans(columns.shape[1], _COLUMNS_PER_TASK))
        return result.reshape(rhs.shape)


def factorise(analysis: Analysis, values: Floats) -> Factor:
    """Cholesky factor of the matrix that has `values` on the analysed pattern."""
    panels, size = analysis.scatter(values), analysis.tallest * MAX_WIDTH

    def task(steps: Ints) -> None:
        if not _eliminate(analysis.layout, steps, panels, np.empty(size)):
            raise NotPositiveDefinite

    run(analysis.schedule.upward, task)
    return checked(Factor(analysis, panels))


def checked(factor: Factor) -> Factor:
    """`factor`, unless it has a pivot of NaN or infinity, which LAPACK may let through."""
    if not np.isfinite(factor.pivots).all():
        raise NotPositiveDefinite
    return factor


@inlined
def subtract_update(layout: Layout, link: int, update: Floats, panels: Floats) -> None:
    """Take the lower triangle of a link's dense `update` from its ancestor's panel."""
    source, target, start, count, at = layout.links[link]
    offset, height, _ = panel(layout, target)
    length = panel(layout, source)[1] - start
    relative = layout.relative
    # Unsigned indices spare the test for negative ones.
    for j in range(count):
        column = np.uint64(offset + relative[at + j] * height)
        for i in range(j, length):
            panels[column + relative[np.uint64(at + i)]] -= update[np.uint64(j * length + i)]


@compiled
def _eliminate(layout: Layout, steps: Ints, panels: Floats, update: Floats) -> bool:
    info = np.zeros(1, np.int32)
    for step in steps:
        if step >= 0:
            source, _, start, count, _ = layout.links[step]
            offset, height, width = panel(layout, source)
            rows, length = (panels, offset + start), height - start
            blas("dgemm", (N, T, length, count, width, 1.0, rows, height, rows, height,
                           0.0, (update, 0), length))  # fmt: skip
            subtract_update(layout, step, update, panels)
        else:
            offset, height, width = panel(layout, ~step)
            blas("dpotrf", (L, width, (panels, offset), height, (info, 0)))
            if info[0]:
                return False
            blas("dtrsm", (R, L, T, N, height - width, width, 1.0, (panels, offset), height,
                           (panels, offset + width), height))  # fmt: skip
    return True


@compiled
def _ancestors(nodes: Ints, parent: Ints) -> Ints:
    reached = np.full(len(parent), 0)
    for s in nodes:
        while s >= 0 and not reached[s]:
            reached[s] = 1
            s = parent[s]
    return np.nonzero(reached)[0]


# In the three sweeps, row i of the unknowns is x[slot[i]], and BLAS sees x transposed.


@inlined
def _add_below(
    layout: Layout, panels: Floats, s: int, sign: float, slot: Ints, x: Floats, scratch: Floats
) -> None:
    offset, height, width = panel(layout, s)
    r = x.shape[1]
    blas("dgemm", (N, T, r, height - width, width, sign, (x, slot[layout.first[s]] * r), r,
                   (panels, offset + width), height, 0.0, (scratch, 0), r))  # fmt: skip
    for i in range(height - width):
        row = slot[layout.rows[layout.row_start[s] + width + i]]
        for j in range(r):
            x[row, j] += scratch[i, j]


@compiled
def _forward(
    layout: Layout, panels: Floats, nodes: Ints, slot: Ints, x: Floats, scratch: Floats
) -> None:
    r = x.shape[1]
    for s in nodes:
        offset, height, width = panel(layout, s)
        own = (x, slot[layout.first[s]] * r)
        blas("dtrsm", (R, L, T, N, r, width, 1.0, (panels, offset), height, own, r))
        _add_below(layout, panels, s, -1.0, slot, x, scratch)


@compiled
def _multiply(
    layout: Layout, panels: Floats, nodes: Ints, slot: Ints, x: Floats, scratch: Floats
) -> None:
    r = x.shape[1]
    for s in nodes[::-1]:
        offset, height, width = panel(layout, s)
        own = (x, slot[layout.first[s]] * r)
        _add_below(layout, panels, s, 1.0, slot, x, scratch)
        blas("dtrmm", (R, L, T, N, r, width, 1.0, (panels, offset), height, own, r))


@compiled
def _backward(
    layout: Layout, panels: Floats, nodes: Ints, slot: Ints, x: Floats, scratch: Floats
) -> None:
    r = x.shape[1]
    for s in nodes[::-1]:
        offset, height, width = panel(layout, s)
        own = (x, slot[layout.first[s]] * r)
        for i in range(height - width):
            row = slot[layout.rows[layout.row_start[s] + width + i]]
            for j in range(r):
                scratch[i, j] = x[row, j]
        blas("dgemm", (N, N, r, width, height - width, -1.0, (scratch, 0), r,
                       (panels, offset + width), height, 1.0, own, r))  # fmt: skip
        blas("dtrsm", (R, L, N, N, r, width, 1.0, (panels, offset), height, own, r))
