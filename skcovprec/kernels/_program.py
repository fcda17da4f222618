"""Covariances as flat arrays, which one compiled loop evaluates for every kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcovprec._compile import compiled
from skcovprec._typing import Floats, Ints
from skcovprec.kernels._covariance import Covariance, Factor
from skcovprec.kernels._profiles import Identity
from skcovprec.kernels._table import FIRST, LAST, MASK, N_COEFFICIENTS, SHIFT, tabulate

_SQUARE, _ADD_SQUARE, _LOOK_UP, _MULTIPLY, _SCALE, _ADD, _FILL = range(7)


class Program(NamedTuple):
    """Steps (operation, target, a, b) on the rows of a work array, each with a weight.

    The first rows of that array hold the lags, one axis to a row. The next hold the
    results, one covariance to a row.
    """

    steps: Ints
    weights: Floats
    tables: Floats
    n_rows: int


def program(covariances: Sequence[Covariance], n_axes: int) -> Program:
    """The steps that give the field part of each covariance, with shared factors."""
    steps: list[tuple[int, int, int, int, float]] = []
    tables: list[Floats] = []
    rows: dict[Factor, int] = {}
    spare = n_axes + len(covariances)

    def row_of(factor: Factor) -> int:
        if factor in rows:
            return rows[factor]
        row = rows[factor] = spare + 1 + len(rows)
        if isinstance(factor.profile, Identity):
            for k, (i, j, weight) in enumerate(factor.form or ((0, 0, 0.0),)):
                steps.append((_ADD_SQUARE if k else _SQUARE, row, i, j, weight))
        else:
            steps.append((_LOOK_UP, row, row_of(Factor(Identity(), factor.form)), len(tables), 1.0))
            tables.append(tabulate(factor.profile))
        return row

    for result, covariance in enumerate(covariances, n_axes):
        constant = sum(term.weight for term in covariance.terms if not term.factors)
        varying = [term for term in covariance.terms if term.factors]
        if constant or not varying:
            steps.append((_FILL, result, 0, 0, constant))
        for k, term in enumerate(varying):
            product, *others = map(row_of, term.factors)
            for other in others:
                steps.append((_MULTIPLY, spare, product, other, 1.0))
                product = spare
            steps.append((_ADD if k or constant else _SCALE, result, product, 0, term.weight))
    return Program(
        np.array([step[:4] for step in steps], dtype=np.int64).reshape(-1, 4),
        np.array([step[4] for step in steps], dtype=float),
        np.array(tables).reshape(len(tables), (LAST - FIRST + 1) * N_COEFFICIENTS),
        spare + 1 + len(rows),
    )


@compiled
def run(program: Program, work: Floats, count: int) -> None:
    """Carry out `program` on the first `count` columns of `work`."""
    for step in range(len(program.steps)):
        operation, weight = program.steps[step, 0], program.weights[step]
        out, a = work[program.steps[step, 1]], work[program.steps[step, 2]]
        if operation == _LOOK_UP:
            table, bits = program.tables[program.steps[step, 3]], a.view(np.int64)
            for k in range(count):
                row = min(max((bits[k] >> SHIFT) - FIRST, 0), LAST - FIRST)
                at, t = np.uint64(row * N_COEFFICIENTS), float(bits[k] & MASK)
                value = table[at + np.uint64(N_COEFFICIENTS - 1)]
                for c in range(N_COEFFICIENTS - 2, -1, -1):
                    value = value * t + table[at + np.uint64(c)]
                out[k] = value
            continue
        b = work[program.steps[step, 3]]
        if operation in (_SQUARE, _MULTIPLY):
            for k in range(count):
                out[k] = weight * a[k] * b[k]
        elif operation == _ADD_SQUARE:
            for k in range(count):
                out[k] += weight * a[k] * b[k]
        elif operation == _SCALE:
            for k in range(count):
                out[k] = weight * a[k]
        elif operation == _ADD:
            for k in range(count):
                out[k] += weight * a[k]
        else:
            for k in range(count):
                out[k] = weight


@compiled
def fill_block(program: Program, a: Floats, b: Floats, work: Floats) -> None:
    """Leave the results between the columns of `a` and of `b`, row by row, in `work`."""
    width = b.shape[1]
    for axis in range(a.shape[0]):
        others = b[axis]
        for i in range(a.shape[1]):
            lags, own = work[axis, i * width :], a[axis, i]
            for j in range(width):
                lags[j] = own - others[j]
    run(program, work, a.shape[1] * width)
