"""Piecewise polynomials that stand in for a function of squared distance.

The leading bits of a positive float64 number its interval, so a look-up needs no
logarithm. Intervals shrink towards zero in proportion, which keeps the error near 1e-14
at the cusp of a rough kernel too.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from skcovprec._runtime._typing import Floats, Ints

N_COEFFICIENTS = 6
SHIFT = 47  # The 5 leading bits of the mantissa remain: 32 intervals per octave.
MASK = (1 << SHIFT) - 1
FIRST = int(np.float64(2.0**-100).view(np.int64)) >> SHIFT  # Below it, the lag is zero.
LAST = int(np.float64(2.0**60).view(np.int64)) >> SHIFT

Function = Callable[[Floats], Floats]


_NODES = (1 - np.cos(np.pi * np.linspace(0, 1, N_COEFFICIENTS))) / 2
_PER_OCTAVE = 1 << 52 - SHIFT
_SAMPLES = chebpts1(20)  # In an octave, where the error falls by 5.8 with each one more.


@cache
def _resampling() -> Floats:
    """From values at the `_SAMPLES` of an octave to those at the nodes of its intervals."""
    nodes = 2 * (np.arange(_PER_OCTAVE)[:, None] + _NODES).ravel() / _PER_OCTAVE - 1
    degree = len(_SAMPLES) - 1
    return np.linalg.solve(chebvander(_SAMPLES, degree).T, chebvander(nodes, degree).T).astype(
        float
    )


def _at_nodes(function: Function, rows: Ints) -> Floats:
    """The values at the nodes of some rows of the table."""
    if getattr(function, "analytic", False):
        octaves, which = np.unique(rows // _PER_OCTAVE, return_inverse=True)
        starts = (octaves * _PER_OCTAVE + FIRST << SHIFT).view(np.float64)
        samples = function(np.outer(starts, (3 + _SAMPLES) / 2))
        values = samples[:, :1] + (samples - samples[:, :1]) @ _resampling()
        values = values.reshape(len(octaves), _PER_OCTAVE, -1)[which, rows % _PER_OCTAVE]
        values[rows == 0] = function(np.zeros(1))
        return values
    left, right = (((rows + FIRST + end) << SHIFT).view(np.float64) for end in (0, 1))
    s = left[:, None] + (right - left)[:, None] * _NODES
    s[:, -1] = np.nextafter(right, 0)
    s[rows == 0] = 0.0
    return function(s)


def _fit(function: Function, rows: Ints) -> Floats:
    """Coefficients, in the remaining bits as an integer, for some rows of the table."""
    values = _at_nodes(function, rows)
    table = (values - values[:, :1]) @ np.linalg.inv(np.vander(_NODES, increasing=True)).T
    table[:, 0] = values[:, 0]
    table /= 2.0 ** (SHIFT * np.arange(N_COEFFICIENTS))
    table[np.abs(values).max(axis=1) < 1e-100] = 0.0  # Subnormal arithmetic is slow.
    return table


@lru_cache(maxsize=128)
def tabulate(function: Function) -> Floats:
    """The whole table of a hashable function, one row of coefficients per interval."""
    return _fit(function, np.arange(LAST - FIRST + 1, dtype=np.int64))


def interpolate(function: Function, s: Floats) -> Floats:
    """`function(s)` from those rows of its table that `s` needs, if that is cheaper."""
    bits = np.ascontiguousarray(s).view(np.int64).reshape(s.shape)
    rows = np.clip((bits >> SHIFT) - FIRST, 0, LAST - FIRST)
    needed = np.flatnonzero(np.bincount(rows.ravel()))
    if s.size <= 2 * N_COEFFICIENTS * len(needed):
        return function(s)
    table = np.zeros((N_COEFFICIENTS, needed[-1] + 1))
    table[:, needed] = _fit(function, needed).T
    offset = (bits & MASK).astype(np.float64)
    values = table[-1][rows]
    for coefficients in table[-2::-1]:
        values *= offset
        values += coefficients[rows]
    return values
