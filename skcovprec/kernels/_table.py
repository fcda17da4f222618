"""Piecewise polynomials that stand in for a function of squared distance.

The leading bits of a positive float64 number its interval, so a look-up needs no
logarithm. Intervals shrink towards zero in proportion, which keeps the error as small
at the cusp of a rough kernel as elsewhere: near 1e-14 in a table of quintics, and near 1e-11 in
one of cubics, which is twice as quick to read.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from skcovprec._runtime._typing import Floats, Ints

Function = Callable[[Floats], Floats]

_LOWEST, _HIGHEST = -100, 60  # Powers of two. Below the first, the lag is zero.
# An analytic function is sampled in spans of so many octaves, as a Chebyshev series in log s.
_OCTAVES, _SAMPLES = 4, chebpts1(32)
_SPANS: Floats = np.ldexp(1.0, np.arange(_LOWEST, _HIGHEST, _OCTAVES))
_NEGLIGIBLE = 1e-100  # Values under this are zero, as subnormal arithmetic is slow.


class Layout(NamedTuple):
    """A table's row is given by the bits of s from `shift` up, less `first`."""

    n_coefficients: int
    shift: int

    @property
    def first(self) -> int:
        return int(np.float64(2.0**_LOWEST).view(np.int64)) >> self.shift

    @property
    def last(self) -> int:
        return int(np.float64(2.0**_HIGHEST).view(np.int64)) >> self.shift

    @property
    def per_span(self) -> int:
        return _OCTAVES << 52 - self.shift

    def starts(self, rows: Ints) -> Floats:
        return ((rows + self.first) << self.shift).view(np.float64)


QUINTICS = Layout(6, 47)
"""32 intervals an octave, each a polynomial in the remaining bits as an integer."""

CUBICS = Layout(4, 46)
"""64 intervals an octave, each a polynomial in s itself."""


def _fit(layout: Layout, function: Function, rows: Ints) -> Floats:
    """The coefficients of some `rows`, along the last axis. Neighbours agree at their ends."""
    left, right, powers = layout.starts(rows), layout.starts(rows + 1), range(layout.n_coefficients)
    nodes = (1 - np.cos(np.pi * np.linspace(0, 1, len(powers)))) / 2
    s = left[:, None] + (right - left)[:, None] * nodes
    s[:, -1] = np.nextafter(right, 0)
    values = function(s)
    table = (values - values[..., :1]) @ np.linalg.inv(np.vander(nodes, increasing=True)).T
    table[..., 0] = values[..., 0]
    table[np.abs(values).max(axis=-1) < _NEGLIGIBLE] = 0.0
    if layout is QUINTICS:
        return table / 2.0 ** (layout.shift * np.array(powers))
    scale, origin = 1 / (right - left), -left / (right - left)
    expanded = (
        sum(table[..., j] * (comb(j, k) * origin ** (j - k)) for j in powers[k:]) * scale**k
        for k in powers
    )
    return np.stack(list(expanded), axis=-1)


def _chebyshev(s: Floats) -> Floats:
    """The basis on the span that starts at one, along a new first axis."""
    return np.moveaxis(chebvander(2 * np.log2(s) / _OCTAVES - 1, len(_SAMPLES) - 1), -1, 0)


@cache
def _basis(layout: Layout) -> Floats:
    """The table of each Chebyshev polynomial over the span that starts at one."""
    rows = np.arange(layout.per_span) + layout.per_span * -_LOWEST // _OCTAVES
    return _fit(layout, _chebyshev, rows).reshape(len(_SAMPLES), -1)


def _series(function: Function, spans: Floats) -> Floats:
    """The Chebyshev coefficients of an analytic function in the spans that start at `spans`."""
    samples = function(np.outer(spans, 2 ** (_OCTAVES * (1 + _SAMPLES) / 2)))
    samples[np.abs(samples).max(axis=1) < _NEGLIGIBLE] = 0.0
    series = (samples - samples[:, :1]) @ _transform()
    series[:, 0] += samples[:, 0]
    return series


@cache
def _transform() -> Floats:
    return np.linalg.inv(chebvander(_SAMPLES, len(_SAMPLES) - 1)).T.astype(float)


def _ends(function: Function, table: Floats, rows: Ints, layout: Layout) -> Floats:
    """With the first and the last row of the whole table constant, if they are among `rows`."""
    for at, row, s in (0, 0, 0.0), (-1, layout.last - layout.first, 2.0**_HIGHEST):
        if rows[at] == row:
            table[at], table[at, 0] = 0.0, function(np.full(1, s))[0]
    return table


def _quintics(function: Function, rows: Ints) -> Floats:
    """Some `rows` of the table, in rising order."""
    if getattr(function, "analytic", False):
        spans, within = np.divmod(rows, QUINTICS.per_span)
        spans, which = np.unique(spans.clip(max=len(_SPANS) - 1), return_inverse=True)
        table = _series(function, _SPANS[spans]) @ _basis(QUINTICS)
        table = table.reshape(len(spans), QUINTICS.per_span, -1)[which, within]
    else:
        table = _fit(QUINTICS, function, rows)
    return _ends(function, table, rows, QUINTICS)


@lru_cache(maxsize=128)
def quintics(function: Function) -> Floats:
    """The whole table of a hashable function, one row of coefficients per interval."""
    return _quintics(function, np.arange(QUINTICS.last - QUINTICS.first + 1))


def _middles(rows: Ints) -> Floats:
    """Where a cubic errs most."""
    return (CUBICS.starts(rows) + CUBICS.starts(rows + 1)) / 2


def _polynomials(table: Floats, s: Floats) -> Floats:
    return table[..., 0] + s * (table[..., 1] + s * (table[..., 2] + s * table[..., 3]))


@cache
def _basis_errors() -> Floats:
    s = _middles(np.arange(CUBICS.per_span) + CUBICS.per_span * -_LOWEST // _OCTAVES)
    return _polynomials(_basis(CUBICS).reshape(len(_SAMPLES), len(s), -1), s) - _chebyshev(s)


@lru_cache(maxsize=64)
def cubics(function: Function, slope: bool) -> tuple[Floats, float]:
    """As `quintics`, with its largest error; for a `slope`, that of s times the function."""
    rows = np.arange(CUBICS.last - CUBICS.first + 1)
    if getattr(function, "analytic", False):
        series, table = _series(function, _SPANS), np.empty((len(rows), CUBICS.n_coefficients))
        by_span = table[:-1].reshape(len(_SPANS), -1)
        np.matmul(series, _basis(CUBICS), out=by_span)
        by_span *= np.tile(_SPANS[:, None] ** -np.arange(CUBICS.n_coefficients), CUBICS.per_span)
        errors, s = np.abs(series @ _basis_errors()).max(axis=1), _SPANS * 2**_OCTAVES
    else:
        table, s = _fit(CUBICS, function, rows), _middles(rows)
        errors = np.abs(_polynomials(table, s) - function(s))
    return _ends(function, table, rows, CUBICS), float(np.max(errors * s if slope else errors))


@lru_cache(maxsize=16)
def _some_quintics(function: Function, first: int, stop: int) -> Floats:
    """The table's first row and its rows `first` to `stop`, as columns. All others are zero."""
    rows, table = np.r_[0, max(first, 1) : stop], np.zeros((QUINTICS.n_coefficients, stop))
    table[:, rows] = _quintics(function, rows).T
    return table


def interpolate(function: Function, s: Floats) -> Floats:
    """`function(s)` from those rows of its quintics that `s` needs, if that is cheaper.

    An analytic function gets whole pairs of spans, which serve the next block of a matrix too.
    """
    bits, layout = np.ascontiguousarray(s).view(np.int64).reshape(s.shape), QUINTICS
    n_rows, pair = layout.last - layout.first + 1, 2 * layout.per_span
    rows = np.clip((bits >> layout.shift) - layout.first, 0, n_rows - 1)
    needed = np.flatnonzero(np.bincount(rows.ravel()))
    analytic = getattr(function, "analytic", False)
    if s.size <= (2 if analytic else 2 * layout.n_coefficients) * len(needed):
        return function(s)
    if analytic:
        low, high = needed[np.argmax(needed > 0)] // pair, needed[-1] // pair + 1
        table = _some_quintics(function, int(low * pair), int(min(high * pair, n_rows)))
    else:
        table = np.zeros((layout.n_coefficients, needed[-1] + 1))
        table[:, needed] = _quintics(function, needed).T
    offset = (bits & (1 << layout.shift) - 1).astype(np.float64)
    values, term = table[-1].take(rows, mode="clip"), np.empty(s.shape)
    for coefficients in table[-2::-1]:
        values *= offset
        values += coefficients.take(rows, out=term, mode="clip")
    return values
