"""Covariances as flat arrays, which one compiled loop evaluates for every kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled, inlined
from skcovprec._runtime._lanes import LANES, aligned, load, splat, store
from skcovprec._runtime._look_up import row_finder, row_reader
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._covariance import Covariance, Factor, Form, Term
from skcovprec.kernels._profiles import Identity, LogSlope, Profile, Slope
from skcovprec.kernels._table import CUBICS, QUINTICS, cubics, quintics

_SQUARES, _FORM, _MULTIPLY, _ADD_PRODUCT, _SCALE, _ADD, _FILL, _FIND, _READ = range(9)
_N_WEIGHTS = 6
_CHUNK = 256  # Columns at a time, so that all rows of them stay in the fastest cache.
_CUBIC_SIZE = (CUBICS.last - CUBICS.first + 1) * CUBICS.n_coefficients
_find_cubic, _find_quintic = (
    row_finder(x.shift, x.first, x.last, x.n_coefficients) for x in (CUBICS, QUINTICS)
)
_read_cubic, _read_quintic = (
    row_reader(x.shift, x.last, x.n_coefficients, x is CUBICS) for x in (CUBICS, QUINTICS)
)


class Program(NamedTuple):
    """Steps (operation, target, a, b, c) on the rows of a work array, each with 6 weights.

    The first rows of that array hold the lags, one axis to a row. The next hold the
    results, one covariance to a row. Those from `n_kept` on are scratch space.
    `error` is about the most that tables of cubics change a result by, and zero without them.
    """

    steps: Ints
    weights: Floats
    tables: Floats
    n_rows: int
    n_kept: int
    error: float


def _merged(term: Term) -> Term:
    """A slope times a multiple of its own form, as in the derivative in a range, is one factor."""
    if len(term.factors) != 2:
        return term
    slope, other = term.factors
    if type(slope.profile) is not Slope or slope.dilation or other.profile != Identity():
        return term
    ratio = other.form[0][2] / slope.form[0][2] if other.form and slope.form else 0.0
    if tuple((i, j, ratio * w) for i, j, w in slope.form) != other.form:
        return term
    return Term(ratio * term.weight, (Factor(LogSlope(slope.profile.profile), slope.form),))


class _Assembler:
    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows
        self.steps: list[tuple[int, ...]] = []
        self.weights: list[tuple[float, ...]] = []
        self.profiles: list[Profile] = []
        self._found: dict[int, int] = {}
        self._known: dict[Factor, tuple[int, float]] = {}

    def emit(self, operation: int, target: int | None, rows: Sequence[int], *weights: float) -> int:
        """Add a step. A `target` of None stands for a new row."""
        if target is None:
            target, self.n_rows = self.n_rows, self.n_rows + 1
        self.steps.append((operation, target, *rows, 0, 0, 0)[:5])
        self.weights.append(weights + (0.0,) * (_N_WEIGHTS - len(weights)))
        return target

    def _form(self, form: Form) -> int:
        axes = sorted({axis for entry in form for axis in entry[:2]})
        if len(axes) <= 3 and any(i != j for i, j, _ in form):
            matrix = np.zeros((3, 3))
            for i, j, weight in form:
                matrix[axes.index(min(i, j)), axes.index(max(i, j))] += weight
            return self.emit(_FORM, None, axes, *matrix[0], *matrix[1, 1:], matrix[2, 2])
        squares = [entry for entry in form if entry[0] == entry[1]][:3]
        row = self.emit(_SQUARES, None, [i for i, _, _ in squares], *(w for _, _, w in squares))
        for i, j, weight in (entry for entry in form if entry not in squares):
            self.emit(_ADD_PRODUCT, row, (i, j), weight)
        return row

    def factor(
        self, factor: Factor, target: int | None = None, w: float = 1.0
    ) -> tuple[int, float]:
        """A row that holds a multiple of `factor`: `target` and `w`, unless it has one."""
        if factor in self._known:
            return self._known[factor]
        profile = factor.profile
        if isinstance(profile, Identity):
            return self._known.setdefault(factor, (self._form(factor.form), 1.0))
        s, _ = self.factor(Factor(Identity(), factor.form))
        if factor.dilation:
            dilation, held = self.factor(factor.dilation)
            s = self.emit(_MULTIPLY, None, (s, dilation), 1 / held)
        if s not in self._found:
            self._found[s] = self.emit(_FIND, None, [s])
        row = self.emit(_READ, target, [s, self._found[s], len(self.profiles)], w)
        self.profiles.append(profile)
        return self._known.setdefault(factor, (row, w))

    def covariance(self, covariance: Covariance, result: int) -> None:
        terms = [_merged(term) for term in covariance.terms if term.weight]
        if len(terms) == 1 and len(terms[0].factors) in (1, 2):  # Most are, and need no sum.
            weight, (first, *others) = terms[0].weight, terms[0].factors
            row, held = self.factor(first) if others else self.factor(first, result, weight)
            if others:
                other, also = self.factor(others[0])
                self.emit(_MULTIPLY, result, (row, other), weight / (held * also))
            elif row != result:
                self.emit(_SCALE, result, [row], weight / held)
            return
        self.emit(_FILL, result, [], sum(term.weight for term in terms if not term.factors))
        for term in (term for term in terms if term.factors):
            (row, held), *rest = map(self.factor, term.factors)
            for other, also in rest:
                row, held = self.emit(_MULTIPLY, None, (row, other), 1.0), held * also
            self.emit(_ADD, result, [row], term.weight / held)


def _tables(profiles: list[Profile], size: float, tolerance: float) -> tuple[Floats, float]:
    """Cubics and their error, for terms of this `size`, if that is within `tolerance`."""
    if not profiles:
        return np.empty((0, 0)), 0.0
    if tolerance > 0:
        tables, errors = zip(*(cubics(x, type(x) is Slope) for x in profiles), strict=True)
        if (error := size * max(errors)) <= tolerance:
            return np.array(tables).reshape(len(tables), -1), error
    return np.array([quintics(x) for x in profiles]).reshape(len(profiles), -1), 0.0


def program(covariances: Sequence[Covariance], n_axes: int, tolerance: float = 0.0) -> Program:
    """The steps that give the field part of each covariance, with shared factors.

    The results are right to rounding, or to `tolerance` if that makes them quicker.
    """
    assembler = _Assembler(n_axes + len(covariances))
    for result, covariance in enumerate(covariances, n_axes):
        assembler.covariance(covariance, result)
    size = max((sum(abs(term.weight) for term in x.terms) for x in covariances), default=0.0)
    tables, error = _tables(assembler.profiles, size, tolerance)
    return Program(
        np.array(assembler.steps, dtype=np.int64).reshape(-1, 5),
        np.array(assembler.weights, dtype=float).reshape(-1, _N_WEIGHTS),
        tables,
        assembler.n_rows,
        n_axes + len(covariances),
        float(error),
    )


@compiled
def workspace(program: Program, count: int) -> Floats:
    """A work array for `count` lags. Its rows are in whole lanes, each on a cache line."""
    width = (count // (2 * LANES) * 2 + 3) * LANES  # Odd, so that rows share no cache sets.
    work = aligned(program.n_rows * width).reshape(program.n_rows, width)
    for row in range(program.n_rows):
        store(work, row * width + count // LANES * LANES, splat(0.0))
    return work


@inlined
def _offset(program: Program, row: int, width: int, first: int) -> int:
    """Where `row` starts. Every chunk takes the same scratch space, which so stays in the cache."""
    return row * width - (first if row >= program.n_kept else 0)


@borrowing
def _run_chunk(program: Program, work: Floats, first: int, last: int) -> None:
    steps, weights, width = program.steps, program.weights, work.shape[1]
    tables, cubic = program.tables, program.tables.shape[1] == _CUBIC_SIZE
    for step in range(len(steps)):
        operation, out = steps[step, 0], _offset(program, steps[step, 1], width, first)
        a = _offset(program, steps[step, 2], width, first)
        b, c = _offset(program, steps[step, 3], width, first), steps[step, 4] * width
        u, v, w = splat(weights[step, 0]), splat(weights[step, 1]), splat(weights[step, 2])
        table = steps[step, 4] * tables.shape[1]
        if operation == _SQUARES:
            for k in range(first, last, LANES):
                x, y, z = load(work, a + k), load(work, b + k), load(work, c + k)
                store(work, out + k, u * x * x + v * y * y + w * z * z)
        elif operation == _FORM:
            p, q, r = splat(weights[step, 3]), splat(weights[step, 4]), splat(weights[step, 5])
            for k in range(first, last, LANES):
                x, y, z = load(work, a + k), load(work, b + k), load(work, c + k)
                store(work, out + k, x * (u * x + v * y + w * z) + y * (p * y + q * z) + r * z * z)
        elif operation == _FIND and cubic:
            for k in range(first, last, LANES):
                _find_cubic(work, out + k, load(work, a + k))
        elif operation == _FIND:
            for k in range(first, last, LANES):
                _find_quintic(work, out + k, load(work, a + k))
        elif operation == _READ and cubic:
            for k in range(first, last, LANES):
                store(work, out + k, u * _read_cubic(tables, table, work, b + k, load(work, a + k)))
        elif operation == _READ:
            for k in range(first, last, LANES):
                x = _read_quintic(tables, table, work, b + k, load(work, a + k))
                store(work, out + k, u * x)
        else:
            for k in range(first, last, LANES):
                x = u if operation == _FILL else u * load(work, a + k)
                if operation == _MULTIPLY or operation == _ADD_PRODUCT:  # noqa: SIM109
                    x *= load(work, b + k)
                if operation == _ADD or operation == _ADD_PRODUCT:  # noqa: SIM109
                    x += load(work, out + k)
                store(work, out + k, x)


@borrowing
def run(program: Program, work: Floats, count: int) -> None:
    """Carry out `program` on the first `count` columns of a `workspace`."""
    for first in range(0, count, _CHUNK):
        _run_chunk(program, work, first, min(first + _CHUNK, count))


@borrowing
def fill_block(program: Program, a: Floats, b: Floats, work: Floats) -> None:
    """Leave the results between the columns of `a` and of `b`, row by row, in a `workspace`."""
    width = b.shape[1]
    whole = width // LANES * LANES
    for axis in range(a.shape[0]):
        for i in range(a.shape[1]):
            own, first = a[axis, i], axis * work.shape[1] + i * width
            for j in range(0, whole, LANES):
                store(work, first + j, splat(own) - load(b, axis * width + j))
            for j in range(whole, width):
                work[axis, i * width + j] = own - b[axis, j]
    run(program, work, a.shape[1] * width)
