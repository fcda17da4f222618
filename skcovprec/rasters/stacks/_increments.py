"""Differences between nearby cells, in which layers are compared."""

import numpy as np

from skcovprec._runtime._typing import Bools, Floats, Ints

_MOST_PAIRS = 20_000  # At one lag. They give a correlation to about 0.01.
_PRIOR_PAIRS = 100  # A correlation from this many pairs of cells is moved halfway to the usual one.
_CLIP = 5.0  # In mean sizes. The rim of a cloud must not decide a correlation.
_WILD = 25.0  # Times the size that 95% of a row stay under. Even rain does not come near it.
_LEAST_EIGENVALUE = 0.05  # Correlations from different cells need not be positive definite.


def seen_by_any(layers: Floats) -> Bools:
    return np.asarray(np.isfinite(layers).any(axis=0))


def pairs_at(cells: Bools, lag: int) -> tuple[Ints, Ints]:
    """The flat indices of all the pairs of `cells` that are `lag` apart in a row or a column."""
    index = np.arange(cells.size).reshape(cells.shape)
    down, right = index[:-lag][cells[:-lag] & cells[lag:]], index[:, :-lag]
    right = right[cells[:, :-lag] & cells[:, lag:]]
    return np.r_[down, right], np.r_[down + lag * cells.shape[1], right + lag]


def increments(layers: Floats, cells: Bools, lag: int) -> Floats:
    """For each of the `layers`, a row of its differences over a sample of those pairs."""
    first, second = pairs_at(cells, lag)
    step, flat = 1 + len(first) // _MOST_PAIRS, layers.reshape(len(layers), -1)
    return flat[:, first[::step]].astype(float) - flat[:, second[::step]]


def without_wild(rows: Floats) -> Floats:
    """With NaN for an entry that is far out of all proportion to its row, as a stray -9999 is."""
    rows = rows.copy()
    for row in rows.reshape(len(rows), -1):
        if (known := np.isfinite(row)).any():
            away = np.abs(row - np.median(row[known]))
            if (away > 0).any():
                row[away > _WILD * np.quantile(away[away > 0], 0.95)] = np.nan
    return rows


def increment_correlation(steps: Floats) -> tuple[Floats, Floats]:
    """The rows' mean sizes, and their correlations where both are known."""
    known = np.isfinite(steps).astype(float)
    steps = np.nan_to_num(steps)
    sizes = np.abs(steps).sum(axis=1) / known.sum(axis=1).clip(1)
    steps = (steps / np.where(sizes > 0, sizes, 1.0)[:, None]).clip(-_CLIP, _CLIP)
    squares, counts = steps**2 @ known.T, known @ known.T
    found = steps @ steps.T / np.sqrt(squares * squares.T).clip(1e-300)
    np.fill_diagonal(counts, 0)
    usual = np.sum(counts * found) / max(counts.sum(), 1)
    correlation = (counts * found + _PRIOR_PAIRS * usual) / (counts + _PRIOR_PAIRS)
    np.fill_diagonal(correlation, 1)
    return sizes, correlation


def relative_sizes(steps: Floats, sizes: Floats) -> Floats:
    """The last row's size over each other's: where both are known, or else by their `sizes`."""
    both = np.isfinite(steps[:-1] + steps[-1])
    own, others = (np.sum(np.where(both, np.abs(x), 0.0), axis=1) for x in (steps[-1], steps[:-1]))
    return (own + sizes[-1]) / (others + sizes[:-1])


def positive_definite(correlation: Floats) -> Floats:
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * values.clip(_LEAST_EIGENVALUE)) @ vectors.T


def semivariances(layers: Floats, cells: Bools, lags: tuple[int, ...]) -> Floats:
    """Of all the `layers` together. A lag that no pair has gets that of the one before."""
    found = []
    for lag in lags:
        steps = increments(layers, cells, lag)
        steps = steps[np.isfinite(steps)]
        found.append(np.mean(steps**2) / 2 if steps.size else 0.0)
    return np.maximum.accumulate(found)
