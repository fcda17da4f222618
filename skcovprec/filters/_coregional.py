"""The adaptive filter of several variables.

Each value is predicted from the variables at earlier samples, and from those before it in its own
sample. The values of a sample share one Cholesky factor. A model has dozens of parameters, so the
filter's derivatives are applied as they are made, and never stored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled
from skcovprec._runtime._lanes import LANES, aligned, load, splat, store, total
from skcovprec._runtime._packed import at, back_substitute, cholesky, differences
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._sums import FilterSums
from skcovprec.filters._triangular import AdaptiveFilter
from skcovprec.geometry._samples import Samples, SampleStencils
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._coregional import Coregional
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._program import Program, program, run, workspace

_SAMPLES_PER_TASK = 512


class _Model(NamedTuple):
    """`steps` give the parts of `Slopes`, with a blank for the nugget."""

    steps: Program
    sills: Floats
    parts: Ints
    slopes: Floats
    points: Floats
    noise: Floats
    slots: Ints
    variables: Ints


@borrowing
def _whiten(factor: Floats, vectors: Floats, size: int) -> None:
    """Forward substitution in each row. Four at a time share the loads of the factor."""
    width, last = vectors.shape[1], len(vectors) - 1
    for first in range(0, len(vectors), 4):
        a, b = first * width, min(first + 1, last) * width
        c, d = min(first + 2, last) * width, min(first + 3, last) * width
        for i in range(size):
            row, end = at(i, 0), i * LANES
            p, q = load(vectors, a + end), load(vectors, b + end)
            r, s = load(vectors, c + end), load(vectors, d + end)
            for k in range(0, end, LANES):
                entry = load(factor, row + k)
                p, q = p - entry * load(vectors, a + k), q - entry * load(vectors, b + k)
                r, s = r - entry * load(vectors, c + k), s - entry * load(vectors, d + k)
            for start, result in ((a, p), (b, q), (c, r), (d, s)):
                store(vectors, start + end, result * load(factor, row + end))


@borrowing
def _dots(x: Floats, vectors: Floats, count: int, size: int, out: Floats) -> None:
    """`x` times each of the first `count` rows of `vectors`, over `size` entries."""
    width = vectors.shape[1]
    for first in range(0, count, 2):
        second, p, q = min(first + 1, count - 1), splat(0.0), splat(0.0)
        for i in range(0, size * LANES, LANES):
            p += load(x, i) * load(vectors, first * width + i)
            q += load(x, i) * load(vectors, second * width + i)
        store(out, first * LANES, p)
        store(out, second * LANES, q)


@borrowing
def _factor(model: _Model, parts: Floats, errors: Floats, floor: Floats, factor: Floats) -> None:
    """The Cholesky factor of the stencil's matrix, from its `parts` among the slots."""
    slots, variables, sills, width = model.slots, model.variables, model.sills, parts.shape[1]
    for i in range(len(slots)):
        for j in range(i + 1):
            pair, entry = at(max(slots[i], slots[j]), min(slots[i], slots[j])), splat(0.0)
            for k in range(len(sills)):
                entry += splat(sills[k, variables[i], variables[j]]) * load(parts, k * width + pair)
            store(factor, at(i, j), entry)
        diagonal = load(factor, at(i, i)) + load(errors, i * LANES)
        store(factor, at(i, i), diagonal)
        store(floor, i * LANES, load(floor, i * LANES) + diagonal * splat(SMALLEST_PIVOT))
    cholesky(factor, floor, len(slots))


@borrowing
def _slopes_times(model: _Model, parts: Floats, x: Floats, fields: Floats, out: Floats) -> None:
    """Each derivative of the stencil's matrix times `x`. `fields` is (part, variable, slot)."""
    slots, variables, (n_parts, p, width) = model.slots, model.variables, fields.shape
    count = len(slots) // p - 1
    for part in range(n_parts):
        for v in range(p):
            for slot in range(width // LANES):
                start = part * parts.shape[1]
                value = load(parts, start + at(slots[-1], slot)) * load(x, (p * count + v) * LANES)
                for i in range(v * count, (v + 1) * count):
                    pair = at(max(slots[i], slot), min(slots[i], slot))
                    value += load(parts, start + pair) * load(x, i * LANES)
                store(fields, (part * p + v) * width + slot * LANES, value)
    for j in range(len(out)):
        for i in range(len(slots)):
            value, start = splat(0.0), model.parts[j] * p * width + slots[i] * LANES
            for v in range(p):
                if model.slopes[j, variables[i], v]:
                    weight = splat(model.slopes[j, variables[i], v])
                    value += weight * load(fields, start + v * width)
            store(out, j * out.shape[1] + i * LANES, value)


@compiled
def _fill_samples(
    model: _Model,
    index: Ints,
    values: Ints,
    counts: Floats,
    columns: Floats,
    rows: Floats,
    white: Floats,
    information: Floats,
) -> None:
    """Eight samples at a time, whose number is a multiple of that.

    `rows` gets those of F, as (batch, variable, lanes of the stencil). `white` gets F and each of
    its derivatives times `columns`, as (batch, variable, part, lanes of the columns). After the
    columns comes the diagonal of F, or the derivative of its logarithm.
    """
    n_axes, n_slots, size = model.points.shape[1], index.shape[1], values.shape[1]
    n_sills, p, n_slopes, k = len(model.sills), model.sills.shape[1], len(model.parts), len(columns)
    n_parts = max(n_sills, model.parts.max() + 1) if n_slopes else 0
    work, factor = workspace(model.steps, at(n_slots, 0)), aligned(at(size, 0))
    near = aligned((n_axes + 1) * n_slots * LANES).reshape(n_axes + 1, n_slots * LANES)
    vectors = aligned((3 + k + n_slopes) * size * LANES).reshape(-1, size * LANES)
    errors, floor, x, local, moved = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3:][:k],
        vectors[3 + k :],
    )
    fields = aligned(n_parts * p * n_slots * LANES).reshape(n_parts, p, n_slots * LANES)
    parts, same, dots = work[n_axes:], work[n_axes + n_sills - 1], aligned((1 + n_slopes) * LANES)
    for batch in range(len(rows)):
        for lane in range(LANES):
            row = batch * LANES + lane
            for slot in range(n_slots):
                sample = index[row, slot] if index[row, slot] >= 0 else index[row, n_slots - 1]
                near[n_axes, slot * LANES + lane] = sample
                for axis in range(n_axes):
                    near[axis, slot * LANES + lane] = model.points[sample, axis]
            for i in range(size):
                value = values[row, i]
                errors[i * LANES + lane] = model.noise[value]
                floor[i * LANES + lane] = np.inf if value < 0 else 0.0
                for column in range(k):
                    local[column, i * LANES + lane] = columns[column, value]
        for axis in range(n_axes):
            differences(near[axis], work[axis], n_slots)
        run(model.steps, work, at(n_slots, 0))
        differences(near[n_axes], same, n_slots)
        for i in range(at(n_slots, 0)):
            same[i] = 1.0 if same[i] == 0 else 0.0
        _factor(model, parts, errors, floor, factor)
        _whiten(factor, local, size)
        times = load(counts, batch * LANES)
        for v in range(p):
            used, out = size - p + v + 1, white[batch, v]
            end = (used - 1) * LANES
            for i in range(0, size * LANES, LANES):
                store(x, i, splat(1.0 if i == end else 0.0))
            back_substitute(factor, x, used)
            for i in range(0, size * LANES, LANES):
                store(rows[batch, v], i, load(x, i))
            for column in range(k):
                store(out, column * LANES, load(local[column], end))
            store(out, k * LANES, load(x, end))
            _slopes_times(model, parts, x, fields, moved)
            _whiten(factor, moved, used)
            for j in range(n_slopes):
                half = load(moved[j], end) * splat(0.5)
                store(moved[j], end, half)
                _dots(moved[j], local, k, used, out[1 + j])
                store(out[1 + j], k * LANES, half)
                for i in range(0, (k + 1) * LANES, LANES):
                    store(out[1 + j], i, splat(0.0) - load(out[1 + j], i))
                _dots(moved[j], moved, j + 1, used, dots)
                for other in range(j + 1):
                    both = load(dots, other * LANES) + half * load(moved[other], end)
                    information[j, other] += total(times * both)


class _Piece(NamedTuple):
    """For the values of some samples: as `_fill_samples` gives, with a row for each value."""

    weights: Floats
    white: Floats
    counts: Floats
    information: Floats


def _filler(
    covariance: Coregional,
    samples: Samples,
    noise: Floats,
    stencils: SampleStencils,
    counts: Floats,
    columns: Floats,
) -> Callable[[slice], _Piece]:
    structures, slopes = list(map(require_stationary, covariance.structures)), covariance.slopes
    parts = [*structures, Covariance(), *(d for x in structures for d in x.derivatives)]
    arrays = covariance.sills, slopes.matrices, samples.sites.points, noise, columns.T
    sills, matrices, points, noise, columns = (np.require(x, float, ["C", "W"]) for x in arrays)
    layout = (np.array(x, np.int64) for x in (stencils.slots, stencils.variables))
    steps = program(parts, points.shape[1])
    model = _Model(steps, sills, slopes.parts, matrices, points, noise, *layout)
    p, size, n_slopes = sills.shape[1], len(stencils.slots), len(matrices)

    def fill(span: slice) -> _Piece:
        index, values, times = stencils.index[span], stencils.values(samples, span), counts[span]
        n, measured = len(index), values[:, -p:] >= 0
        padded = np.arange(n + -n % LANES).clip(max=n - 1)
        rows = np.empty((len(padded) // LANES, p, size * LANES))
        white = np.empty((len(rows), p, 1 + n_slopes, (len(columns) + 1) * LANES))
        lower, each = np.zeros((n_slopes, n_slopes)), np.pad(times, (0, -n % LANES))
        _fill_samples(model, index[padded], values[padded], each, columns, rows, white, lower)
        sample, variable = np.nonzero(measured)
        own = sample // LANES, variable, ..., sample % LANES
        results = white.reshape(*white.shape[:3], -1, LANES)[own].swapaxes(0, 1)
        if not np.all(results[0, :, -1] > 0):
            raise SingularCovariance
        weights = rows.reshape(-1, p, size, LANES)[own]
        return _Piece(weights, results, times[sample], lower + np.tril(lower, -1).T)

    return fill


def coregional_sums(
    covariance: Coregional,
    samples: Samples,
    noise: Floats,
    stencils: SampleStencils,
    counts: Floats,
    columns: Floats,
) -> FilterSums:
    """What Vecchia's likelihood needs of the samples in `stencils`, each counted `counts` times."""
    fill = _filler(covariance, samples, noise, stencils, counts, columns)

    def sums(span: slice) -> FilterSums:
        _, white, times, information = fill(span)
        logdet = -2 * np.vstack([np.log(white[0, :, -1]), white[1:, :, -1]]) @ times
        products = (times[:, None] * white[0, :, :-1]).T @ white[..., :-1]
        return FilterSums(products, logdet, information)

    return reduce(add, thread_map(sums, spans(len(counts), _SAMPLES_PER_TASK)))


@dataclass(frozen=True, eq=False)
class FilterSlopes:
    """sᵀ (∂F/∂θⱼ) z for pairs of columns, the derivatives of log det F, and the information."""

    forms: Floats
    logdet: Floats
    information: Floats


def coregional_slopes(
    covariance: Coregional,
    samples: Samples,
    noise: Floats,
    stencils: SampleStencils,
    left: Floats,
    right: Floats,
) -> FilterSlopes:
    """With the columns s of `left` and z of `right`. `stencils` are those of all the samples."""
    fill = _filler(covariance, samples, noise, stencils, np.ones(len(samples)), right)

    def sums(span: slice) -> tuple[Floats, Floats, Floats]:
        _, white, _, information = fill(span)
        own = left[slice(*np.searchsorted(samples.labels[0], [span.start, span.stop]))]
        forms = np.einsum("jik,ik->jk", white[1:, :, :-1], own)
        return forms, white[1:, :, -1].sum(axis=1), information

    each = thread_map(sums, spans(len(samples), _SAMPLES_PER_TASK))
    return FilterSlopes(*(np.sum(x, axis=0) for x in zip(*each, strict=True)))


def coregional_filter(
    covariance: Coregional, samples: Samples, noise: Floats, stencils: SampleStencils
) -> AdaptiveFilter:
    """F, without derivatives. `stencils` are those of all the samples."""
    (sample, variable), size = samples.labels, len(stencils.slots)
    n, p = len(sample), samples.measured.shape[1]
    ones = np.ones(len(samples))
    fill = _filler(covariance.fixed(), samples, noise, stencils, ones, np.empty((n, 0)))
    index, weights = np.empty((n, size), np.int32), np.empty((1, n, size))

    def rows(span: slice) -> None:
        own = np.arange(*np.searchsorted(sample, [span.start, span.stop]))
        found, each = fill(span).weights, np.arange(len(own))
        near = stencils.values(samples, span)[sample[own] - span.start]
        # A row ends with its own value, which also stands in for those that have no weight.
        diagonal = each, size - p + variable[own]
        last, found[diagonal] = found[diagonal], 0.0
        index[own], weights[0, own] = np.where(found == 0, own[:, None], near), found
        weights[0, own, -1] = last

    thread_map(rows, spans(len(samples), _SAMPLES_PER_TASK))
    order = samples.numbers[stencils.order].ravel()
    return AdaptiveFilter(index, order[order >= 0], weights, np.empty((0, 0)))
