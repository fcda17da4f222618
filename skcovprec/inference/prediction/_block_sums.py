"""Kriging the blocks of one tile from its subset, with a fine quadrature only where it matters.

A site far from a small block has a smooth covariance with it, which two nodes along each side
average well. Only the sites in and beside the block need its own quadrature.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skcovprec._runtime._compile import borrowing, compiled
from skcovprec._runtime._lanes import LANES, aligned, load, load_splat, splat, store
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.prediction._blocks import Batch, Blocks
from skcovprec.kernels._program import Program, fill_block, workspace

_PANEL, _NODES_AT_ONCE = 4 * LANES, 256
# A difference has settled if this share of the subset, at its end, moves it by so much of `std`.
_OUTER, _SETTLED = 0.25, 0.015


class Quadratures(NamedTuple):
    """Of some blocks. Each has its run (first, stop) of the fine `nodes` and `weights`.

    The `coarse` nodes, of shape (block, node, axis), have the weights `shares`. They serve the
    sites beyond `reaches` of the block's centre, in the metric of `whitening`.
    """

    nodes: Floats
    weights: Floats
    runs: Ints
    coarse: Floats
    shares: Floats
    centres: Floats
    reaches: Floats
    whitening: Floats

    @classmethod
    def of(cls, blocks: Blocks, reaches: Floats, whitening: Floats) -> Self:
        batch, boxes = Batch.of(list(blocks.quadratures(2**20))), blocks.boxes
        runs = np.empty((len(blocks), 2), np.int64)
        runs[batch.rows] = sliding_window_view(batch.averages.indptr, 2)
        centres = boxes.quadrature(np.ones(len(boxes.size), int))[0][:, 0]
        fine = batch.nodes, batch.averages.data, runs
        arrays = *fine, *boxes.quadrature(boxes.coarse_orders), centres, reaches, whitening
        return cls._make(np.require(x, None, ["C", "W"]) for x in arrays)


class Kriged(NamedTuple):
    """Of some blocks: the `variances` of their averages, and how to get their means.

    A mean is the exact one at the nodes of a rule with `orders` along each side, plus a row of
    `differences`. With an order of zero, the mean needs the block's own quadrature.
    """

    variances: Floats
    orders: Ints
    differences: Floats


@borrowing
def _covariances(steps: Program, point: Floats, others: Floats, one: Floats, work: Floats) -> None:
    """Leave those between `point` and the columns of `others` in the results' row of `work`."""
    for axis in range(len(point)):
        one[axis, 0] = point[axis]
    fill_block(steps, one, others, work)


class _Sites(NamedTuple):
    """`points`, and as `columns` in whole lanes. `space` is those, whitened about the first."""

    points: Floats
    columns: Floats
    space: Floats


@compiled
def _arranged(points: Floats, whitening: Floats) -> _Sites:
    n, n_axes = points.shape
    columns, space = np.empty((n_axes, n + -n % LANES)), np.zeros((n_axes, n))
    for axis in range(n_axes):
        for j in range(columns.shape[1]):
            columns[axis, j] = points[min(j, n - 1), axis]
        for k in range(n_axes):
            for j in range(n):
                space[k, j] += (columns[axis, j] - points[0, axis]) * whitening[axis, k]
    return _Sites(points, columns, space)


@compiled
def _near(rules: Quadratures, block: int, sites: _Sites, out: Ints) -> int:
    """List the sites within the block's reach, and count them."""
    space, origin = sites.space, sites.points[0]
    squares = np.zeros(space.shape[1])
    for axis in range(len(space)):
        centre = 0.0
        for k in range(len(space)):
            centre += (rules.centres[block, k] - origin[k]) * rules.whitening[k, axis]
        for j in range(len(squares)):
            squares[j] += (space[axis, j] - centre) ** 2
    count, most = 0, rules.reaches[block] ** 2
    for j in range(len(out)):
        if squares[j] <= most:
            out[count], count = j, count + 1
    return count


@compiled
def _finely(
    steps: Program,
    rules: Quadratures,
    block: int,
    points: Floats,
    near: Ints,
    work: Floats,
    cross: Floats,
) -> None:
    """Set the entries `near` of `cross` by the block's own quadrature."""
    n_axes, stop = points.shape[1], rules.runs[block, 1]
    one = np.empty((n_axes, 1))
    for j in near:
        cross[j] = 0.0
    for first in range(rules.runs[block, 0], stop, _NODES_AT_ONCE):
        nodes = np.empty((n_axes, min(_NODES_AT_ONCE, stop - first)))
        weights = rules.weights[first : first + nodes.shape[1]]
        for axis in range(n_axes):
            for k in range(len(weights)):
                nodes[axis, k] = rules.nodes[first + k, axis]
        for j in near:
            _covariances(steps, points[j], nodes, one, work)
            total = 0.0
            for k in range(len(weights)):
                total += weights[k] * work[n_axes, k]
            cross[j] += total


@compiled
def _fill_panels(
    steps: Program, rules: Quadratures, blocks: Ints, sites: _Sites, work: Floats, panels: Floats
) -> None:
    """By site and block: the covariance, that less the centre's, and that less the coarse one."""
    n, n_axes = sites.points.shape
    coarse, cross, near = np.empty(n), np.empty(n), np.empty(n, np.int64)
    one = np.empty((n_axes, 1))
    for lane in range(_PANEL):
        if lane < len(blocks):  # The other lanes repeat the last block.
            block = blocks[lane]
            for j in range(n):
                coarse[j] = 0.0
            for k in range(rules.shares.shape[1]):
                _covariances(steps, rules.coarse[block, k], sites.columns, one, work)
                share = rules.shares[block, k]
                for j in range(n):
                    cross[j] = coarse[j] = coarse[j] + share * work[n_axes, j]
            count = _near(rules, block, sites, near)
            _finely(steps, rules, block, sites.points, near[:count], work, cross)
            _covariances(steps, rules.centres[block], sites.columns, one, work)
        for j in range(n):
            panels[0, j, lane] = cross[j]
            panels[1, j, lane] = cross[j] - work[n_axes, j]
            panels[2, j, lane] = cross[j] - coarse[j]


@borrowing
def _whiten(lower: Floats, panel: Floats, first: int, squares: Floats) -> None:
    """Overwrite `panel` with L⁻¹ times it, and sum the `squares` of its rows from `first` on."""
    for j in range(_PANEL):
        squares[j] = 0.0
    for i in range(len(lower)):
        at = i * _PANEL
        a, b = load(panel, at), load(panel, at + LANES)
        c, d = load(panel, at + 2 * LANES), load(panel, at + 3 * LANES)
        for k in range(i):
            weight, row = load_splat(lower, i * len(lower) + k), k * _PANEL
            a -= weight * load(panel, row)
            b -= weight * load(panel, row + LANES)
            c -= weight * load(panel, row + 2 * LANES)
            d -= weight * load(panel, row + 3 * LANES)
        scale, lane = splat(1 / lower[i, i]), 0
        for x in (a * scale, b * scale, c * scale, d * scale):
            store(panel, at + lane, x)
            if i >= first:
                store(squares, lane, load(squares, lane) + x * x)
            lane += LANES


@borrowing
def _whiten_rows(lower: Floats, values: Floats) -> None:
    for row in range(len(values)):
        for i in range(len(lower)):
            total = 0.0
            for k in range(i):
                total += lower[i, k] * values[row, k]
            values[row, i] = (values[row, i] - total) / lower[i, i]


@compiled
def krige_tile(
    steps: Program,
    rules: Quadratures,
    blocks: Ints,
    points: Floats,
    lower: Floats,
    values: Floats,
    out: Kriged,
) -> None:
    """From the subset at `points`, whose matrix has the factor `lower`, to `blocks` of `rules`.

    Each row of `values` is a column of data, and is overwritten. `out` starts as the prior.
    """
    n, sites = len(points), _arranged(points, rules.whitening)
    work = workspace(steps, max(sites.columns.shape[1], _NODES_AT_ONCE))
    panels, squares = aligned(3 * n * _PANEL).reshape(3, n, _PANEL), np.empty(_PANEL)
    _whiten_rows(lower, values)
    for first in range(0, len(blocks), _PANEL):
        some = blocks[first : first + _PANEL]
        _fill_panels(steps, rules, some, sites, work, panels)
        _whiten(lower, panels[0], np.int64(0), squares)
        for lane, block in enumerate(some):
            out.variances[block] -= squares[lane]
        waiting = len(some)
        for order in range(1, 3):
            if waiting:
                _whiten(lower, panels[order], n - int(_OUTER * n), squares)
            for lane, block in enumerate(some):
                if out.orders[block] or not squares[lane] <= _SETTLED**2 * out.variances[block]:
                    continue
                out.orders[block], waiting = order, waiting - 1
                for row in range(len(values)):
                    total = 0.0
                    for j in range(n):
                        total += panels[order, j, lane] * values[row, j]
                    out.differences[block, row] = total
