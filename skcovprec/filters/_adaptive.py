"""The adaptive filter: each site minus its best prediction from earlier neighbours.

Row i of F is that difference over its standard deviation, so F K Fᵀ has a unit diagonal
and is close to the identity. This is Vecchia's factor.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from operator import add

import numpy as np

from skcovprec._runtime._compile import compiled, inlined
from skcovprec._runtime._lanes import LANES, aligned, below, load, splat, store, total
from skcovprec._runtime._packed import (
    add_product,
    at,
    back_substitute,
    cholesky,
    differences,
    forward_substitute,
)
from skcovprec._runtime._parallel import even_spans, thread_map
from skcovprec._runtime._read_ahead import usual
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._sums import FilterSums
from skcovprec.filters._triangular import AdaptiveFilter, readable
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._program import Program, program, run, workspace

# Two derivatives need no matrix of their own: that in a nugget, and that in the whole field's sill.
_NO_FIELD, _WHOLE_FIELD = -1, 0
# The most that tables of cubics may change a row's unit variance. At short lags they err far less.
_ROW_ERROR = 1e-4


@inlined
def _resolves(error: float, rows: Floats, size: int) -> bool:
    """Whether eight `rows` of F exist, and would hardly feel an `error` in each covariance."""
    square = splat(0.0)
    for i in range(0, size * LANES, LANES):
        square += load(rows, i) * load(rows, i)
    good = below(splat(0.0), square) & below(square, splat(_ROW_ERROR / error))
    return bool(good == (1 << LANES) - 1)


@usual
@compiled
def _fill_rows(
    steps: Program,
    fields: Ints,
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
) -> bool:
    """Eight rows at a time. `fields` say which result of `steps` is each part's field.

    Returns False as soon as a row shows that `steps` are not accurate enough.
    """
    n_axes, size, n_parts = points.shape[1], index.shape[1], len(nuggets)
    end = (size - 1) * LANES
    work = workspace(steps, at(size, 0))
    vectors = aligned(n_parts * size * LANES).reshape(n_parts, size * LANES)
    near = aligned((n_axes + 2) * size * LANES).reshape(n_axes + 2, size * LANES)
    factor, errors, floor, x = work[n_axes], near[n_axes], near[n_axes + 1], vectors[0]
    # A sum for each lane. The compiler would round a scalar one by where the arrays lie in memory.
    sums, times = np.zeros((n_parts, n_parts, LANES)), np.empty(LANES)
    for batch in range(first, last, LANES):
        for lane in range(LANES):
            row = min(batch + lane, last - 1)
            times[lane] = counts[row] if batch + lane < last else 0.0
            for i in range(size):
                site = index[row, i]
                for axis in range(n_axes):
                    near[axis, i * LANES + lane] = points[site, axis]
                errors[i * LANES + lane] = noise[site] + nuggets[0]
                filler = site == index[row, size - 1] and i < size - 1
                floor[i * LANES + lane] = np.inf if filler else 0.0
        for axis in range(n_axes):
            differences(near[axis], work[axis], size)
        run(steps, work, at(size, 0))
        for i in range(size):
            diagonal = load(factor, at(i, i)) + load(errors, i * LANES)
            store(factor, at(i, i), diagonal)
            store(floor, i * LANES, load(floor, i * LANES) + diagonal * splat(SMALLEST_PIVOT))
        cholesky(factor, floor, size)

        x[:end], x[end:] = 0.0, 1.0
        back_substitute(factor, x, size)
        if steps.error and not _resolves(steps.error, x, size):
            return False
        for part in range(1, n_parts):
            out, whole = vectors[part], 1.0 if fields[part] == _WHOLE_FIELD else 0.0
            for i in range(0, size * LANES, LANES):
                own = splat(nuggets[part]) - splat(whole) * load(errors, i)
                store(out, i, own * load(x, i))
            for lane in range(LANES if part <= len(noise_slopes) else 0):
                for i in range(size):
                    site = index[min(batch + lane, last - 1), i]
                    out[i * LANES + lane] += noise_slopes[part - 1, site] * x[i * LANES + lane]
            if fields[part] > _WHOLE_FIELD:
                add_product(work[n_axes + fields[part]], x, out, size)
            forward_substitute(factor, out, size)
            # The whole matrix times x, once whitened, is the last unit vector.
            store(out, end, (load(out, end) + splat(whole)) * splat(0.5))
            for other in range(1, part + 1):
                dot = load(out, end) * load(vectors[other], end)
                for i in range(0, size * LANES, LANES):
                    dot += load(out, i) * load(vectors, other * size * LANES + i)
                entry = (part * n_parts + other) * LANES
                store(sums, entry, load(sums, entry) + load(times, 0) * dot)
        for part in range(n_parts):
            if part:
                back_substitute(factor, vectors[part], size)
            sign = -1.0 if part else 1.0
            for lane in range(min(LANES, last - batch)):
                for i in range(size):
                    weights[part, batch + lane, i] = sign * vectors[part, i * LANES + lane]
    for part in range(1, n_parts):
        for other in range(1, part + 1):
            information[part - 1, other - 1] = total(load(sums, (part * n_parts + other) * LANES))
    return True


def _filler(covariance: Covariance, points: Floats, noise: Noise) -> Callable[..., Floats]:
    """A function that fills some `rows` of `weights`, and gives their information."""
    parts = (covariance, *covariance.derivatives)
    distinct = list(dict.fromkeys([covariance.terms, *(p.terms for p in parts if p.terms)]))
    steps = cache(partial(program, [Covariance(terms) for terms in distinct], points.shape[1]))
    quick = steps(np.inf if len(points) > FEW_SITES else 0.0)
    fields = np.array([distinct.index(p.terms) if p.terms else _NO_FIELD for p in parts])
    nuggets = np.array([p.nugget for p in parts], dtype=float)
    points, variances = (np.require(a, np.float64, ["C", "W"]) for a in (points, noise.variances))
    slopes = np.empty((min(len(noise.slopes), len(parts) - 1), len(points)))
    for row, slope in zip(slopes, noise.slopes, strict=False):
        row[:] = slope

    def fill(index: Ints, counts: Floats, rows: slice, weights: Floats) -> Floats:
        lower = np.zeros((len(parts) - 1,) * 2)
        job = fields, nuggets, points, variances, slopes, index, counts, rows.start, rows.stop
        if not _fill_rows(quick, *job, weights, lower):
            _fill_rows(steps(0.0), *job, weights, lower)
        if not np.all(weights[0, rows, -1] > 0):
            raise SingularCovariance
        return lower + np.tril(lower, -1).T

    return fill


def _rows_at_once(stencils: Stencils) -> int:
    """A few milliseconds' worth, whose weights stay in the processor's cache."""
    return max(1024, 2**15 // stencils.index.shape[1])


def filter_rows(
    covariance: Covariance, points: Floats, noise: Noise, stencils: Stencils, counts: Floats
) -> AdaptiveFilter:
    """The rows of F that `stencils` lists, each counted `counts` times in the information."""
    fill, index = _filler(covariance, points, noise), stencils.index
    weights = np.empty((1 + len(covariance.derivatives), *index.shape))
    each = thread_map(
        lambda rows: fill(index, counts, rows, weights),
        even_spans(len(index), _rows_at_once(stencils)),
    )
    return AdaptiveFilter(index, stencils.order, weights, np.sum(each, axis=0))


def filter_sums(
    covariance: Covariance,
    points: Floats,
    noise: Noise,
    stencils: Stencils,
    counts: Floats,
    columns: Floats,
    width: int,
    kept: Floats | None = None,
) -> FilterSums:
    """What a likelihood needs of `filter_rows`, which are made a few at a time.

    Only the first `width` of the `columns` count. The others may fill their lanes.
    `kept` receives their weights, and those of as many derivatives as it has room for.
    """
    fill, x = _filler(covariance, points, noise), readable(columns)

    def sums(rows: slice) -> FilterSums:
        index, times = stencils.index[rows], counts[rows]
        weights = np.empty((1 + len(covariance.derivatives), *index.shape))
        information = fill(index, times, slice(0, len(index)), weights)
        if kept is not None:
            kept[:, rows] = weights[: len(kept)]
        F = AdaptiveFilter(index, stencils.order, weights, information)
        return FilterSums.of(
            F.apply_all(x)[..., :width], F.diagonal, F.diagonal_slopes, times, information
        )

    return reduce(add, thread_map(sums, even_spans(len(counts), _rows_at_once(stencils))))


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
