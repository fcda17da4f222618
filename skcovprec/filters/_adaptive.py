"""The adaptive filter: each site minus its best prediction from earlier neighbours.

Row i of F is that difference over its standard deviation, so F K Fᵀ has a unit diagonal
and is close to the identity. This is Vecchia's factor. Its derivatives and information
follow Guinness (2021).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled, inlined
from skcovprec._runtime._lanes import (
    LANES,
    aligned,
    inverse_root,
    load,
    splat,
    store,
)
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._triangular import AdaptiveFilter, readable
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._program import Program, program, run, workspace

# The loops below treat eight rows of F at once, one per lane. A symmetric or triangular
# matrix is stored by its lower rows, and a triangular one holds the inverse of its diagonal.


@inlined
def _at(i: int, j: int) -> int:
    return (i * (i + 1) // 2 + j) * LANES


@borrowing
def _cholesky(matrix: Floats, floor: Floats, size: int) -> None:
    """In place. A site whose pivot is under its `floor` adds nothing, and gets weight zero."""
    for j in range(size):
        scale = splat(0.0)
        for i in range(j, size):
            own, other = _at(i, 0), _at(j, 0)
            total = load(matrix, own + j * LANES)
            for k in range(j):
                total -= load(matrix, own + k * LANES) * load(matrix, other + k * LANES)
            if i == j:
                scale = inverse_root(total, load(floor, j * LANES))
            store(matrix, own + j * LANES, scale if i == j else total * scale)


@borrowing
def _back_substitute(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size - 1, -1, -1):
        row = _at(i, 0)
        x = load(vector, i * LANES) * load(factor, row + i * LANES)
        store(vector, i * LANES, x)
        for k in range(i):
            store(vector, k * LANES, load(vector, k * LANES) - x * load(factor, row + k * LANES))


@borrowing
def _whitened_product(factor: Floats, matrix: Floats, x: Floats, out: Floats, size: int) -> None:
    """out = factor⁻¹ matrix x."""
    for i in range(size):
        row, own = _at(i, 0), load(x, i * LANES)
        total = own * load(matrix, row + i * LANES)
        for k in range(i):
            entry = load(matrix, row + k * LANES)
            total += entry * load(x, k * LANES)
            store(out, k * LANES, load(out, k * LANES) + entry * own)
        store(out, i * LANES, total)
    for i in range(size):
        row, total = _at(i, 0), load(out, i * LANES)
        for k in range(i):
            total -= load(factor, row + k * LANES) * load(out, k * LANES)
        store(out, i * LANES, total * load(factor, row + i * LANES))


@compiled
def _fill_rows(
    steps: Program,
    nuggets: Floats,
    points: Floats,
    noise: Floats,
    noise_slopes: Floats,
    index: Ints,
    counts: Floats,
    first: int,
    last: int,
    weights: Floats,
    information: Floats,
) -> None:
    n_axes, size, n_parts = points.shape[1], index.shape[1], len(nuggets)
    end = (size - 1) * LANES
    work = workspace(steps, _at(size, 0))
    vectors = aligned(n_parts * size * LANES).reshape(n_parts, size * LANES)
    near = aligned((n_axes + 2) * size * LANES).reshape(n_axes + 2, size * LANES)
    factor, extra, floor = work[n_axes], near[n_axes], near[n_axes + 1]
    for batch in range(first, last, LANES):
        for lane in range(LANES):
            row = min(batch + lane, last - 1)
            for i in range(size):
                site = index[row, i]
                for axis in range(n_axes):
                    near[axis, i * LANES + lane] = points[site, axis]
                extra[i * LANES + lane] = noise[site]
                filler = site == index[row, size - 1] and i < size - 1
                floor[i * LANES + lane] = np.inf if filler else 0.0
        for axis in range(n_axes):
            lags, x = work[axis], near[axis]
            for i in range(size):
                for j in range(i + 1):
                    store(lags, _at(i, j), load(x, i * LANES) - load(x, j * LANES))
        run(steps, work, _at(size, 0))
        for i in range(size):
            at = _at(i, i)
            for part in range(n_parts):
                matrix = work[n_axes + part]
                store(matrix, at, load(matrix, at) + splat(nuggets[part]))
            diagonal = load(factor, at) + load(extra, i * LANES)
            store(factor, at, diagonal)
            store(floor, i * LANES, load(floor, i * LANES) + diagonal * splat(SMALLEST_PIVOT))
        for part in range(len(noise_slopes)):
            for lane in range(LANES):
                for i in range(size):
                    site = index[min(batch + lane, last - 1), i]
                    work[n_axes + 1 + part, _at(i, i) + lane] += noise_slopes[part, site]
        _cholesky(factor, floor, size)

        vectors[0, :end], vectors[0, end:] = 0.0, 1.0
        _back_substitute(factor, vectors[0], size)
        for part in range(1, n_parts):
            _whitened_product(factor, work[n_axes + part], vectors[0], vectors[part], size)
            store(vectors[part], end, load(vectors[part], end) * splat(0.5))
            for other in range(1, part + 1):
                a, b = vectors[part], vectors[other]
                total = load(a, end) * load(b, end)
                for i in range(size):
                    total += load(a, i * LANES) * load(b, i * LANES)
                store(extra, 0, total)
                for lane in range(min(LANES, last - batch)):
                    information[part - 1, other - 1] += counts[batch + lane] * extra[lane]
        for part in range(n_parts):
            if part:
                _back_substitute(factor, vectors[part], size)
            sign = -1.0 if part else 1.0
            for lane in range(min(LANES, last - batch)):
                for i in range(size):
                    weights[part, batch + lane, i] = sign * vectors[part, i * LANES + lane]


def _filler(covariance: Covariance, points: Floats, noise: Noise) -> Callable[..., Floats]:
    """A function that fills some `rows` of `weights`, and gives their information."""
    parts = (covariance, *covariance.derivatives)
    steps, nuggets = program(parts, points.shape[1]), np.array([p.nugget for p in parts])
    points, variances = (np.require(a, np.float64, ["C", "W"]) for a in (points, noise.variances))
    slopes = np.empty((min(len(noise.slopes), len(parts) - 1), len(points)))
    for row, slope in zip(slopes, noise.slopes, strict=False):
        row[:] = slope

    def fill(index: Ints, counts: Floats, rows: slice, weights: Floats) -> Floats:
        lower = np.zeros((len(parts) - 1,) * 2)
        model = steps, nuggets, points, variances, slopes
        _fill_rows(*model, index, counts, rows.start, rows.stop, weights, lower)
        if not np.all(weights[0, rows, -1] > 0):
            raise SingularCovariance
        return lower + np.tril(lower, -1).T

    return fill


def filter_rows(
    covariance: Covariance, points: Floats, noise: Noise, stencils: Stencils, counts: Floats
) -> AdaptiveFilter:
    """The rows of F that `stencils` lists, each counted `counts` times in the information."""
    fill, index = _filler(covariance, points, noise), stencils.index
    weights = np.empty((1 + len(covariance.derivatives), *index.shape))
    each = thread_map(lambda rows: fill(index, counts, rows, weights), spans(len(index), 1024))
    return AdaptiveFilter(index, stencils.order, weights, np.sum(each, axis=0))


@dataclass(frozen=True, eq=False)
class FilterSums:
    """`AdaptiveFilter.products`; log det (FᵀF)⁻¹, then its derivatives; and the information."""

    products: Floats
    logdet: Floats
    information: Floats

    def __add__(self, other: "FilterSums") -> "FilterSums":
        """The sums over the rows of both."""
        return FilterSums(
            self.products + other.products,
            self.logdet + other.logdet,
            self.information + other.information,
        )


def filter_sums(
    covariance: Covariance,
    points: Floats,
    noise: Noise,
    stencils: Stencils,
    counts: Floats,
    columns: Floats,
) -> FilterSums:
    """What a likelihood needs of `filter_rows`, which are made a few at a time and not kept."""
    fill, x = _filler(covariance, points, noise), readable(columns)

    def sums(rows: slice) -> FilterSums:
        index, times = stencils.index[rows], counts[rows]
        weights = np.empty((1 + len(covariance.derivatives), *index.shape))
        information = fill(index, times, slice(0, len(index)), weights)
        F = AdaptiveFilter(index, stencils.order, weights, information)
        logdet = -2 * np.vstack([np.log(F.diagonal), F.diagonal_slopes]) @ times
        return FilterSums(F.products(x, times), logdet, information)

    return reduce(add, thread_map(sums, spans(len(counts), 1024)))


def choose_stencils(
    covariance: Covariance, points: Floats, noise: Floats, maximin: Maximin | None = None
) -> Stencils:
    """The nearest neighbours; or, if noise keeps those from screening the rest, some far ones.

    Far neighbours then cut the iterations and probes needed. A short scale on top of a long
    one acts as noise does: the semivariance levels off just beyond the neighbours.
    """
    maximin = maximin or Maximin(points, covariance.whitening(points))
    sample = maximin.stencils(rows=maximin.order[:: 1 + len(points) // 200]).index
    lags = points[sample[:, 0]] - points[sample[:, -1]]
    farthest = points[sample[:, -min(2, len(points))]] - points[sample[:, -1]]
    near, edge, beyond = (
        np.median(covariance.variance - covariance.at(list(h.T)))
        for h in (lags, farthest, 4 * farthest)
    )
    short_scale = beyond < 2.5 * edge and covariance.variance - beyond > edge
    return maximin.stencils(bool(short_scale or covariance.nugget + np.median(noise) > 0.1 * near))


def adaptive_filter(covariance: Covariance, sites: Sites, noise: Noise | Floats) -> AdaptiveFilter:
    """The filter of the covariance matrix plus `diag(noise)`, in O(n m³) for m neighbours."""
    points, noise = sites.points, Noise.of(noise)
    stencils = sites.stencils or choose_stencils(covariance, points, noise.variances)
    return filter_rows(covariance, points, noise, stencils, np.ones(len(points)))
