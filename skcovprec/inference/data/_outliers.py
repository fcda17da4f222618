"""Lone wild values, as distinct from the long tail of skewed data."""

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._typing import Floats, Ints

_FEWEST_ROWS = 20
_MOST_WILD, _MOST_SHARE = 50, 0.02  # More are a population, not slips. Three are always allowed.
_LEAST_JUMP = 3.0  # From the largest sound residual to the least wild one.
_CHANCE = 3e-4  # That such a tail gives so large a residual anywhere in the data.
_TAIL = 100  # The most residuals from which the tail is judged.
N_JUDGED = _MOST_WILD + _TAIL


def _most_wild(n_rows: int) -> int:
    return int(np.clip(_MOST_SHARE * n_rows, 3, _MOST_WILD))


def count_wild(descending: Floats, n: int) -> int:
    """How many of the largest residuals stand apart from the lognormal tail that the rest make.

    There are `n` in all, of which no more than the largest `N_JUDGED` are read.
    """
    if n < _FEWEST_ROWS:
        return 0
    size = int(np.clip(n // 8, 5, _TAIL))
    for count in range(_most_wild(n), 0, -1):
        least, tail = descending[count - 1], descending[count : count + size]
        if tail[-1] > 1e-9 * tail[0] > 0 and least > _LEAST_JUMP * tail[0]:
            scores = -ndtri((np.arange(size) + 0.5) / (n - count))
            slope, level = np.polyfit(scores, np.log(tail), 1)
            if np.log(least) > level - slope * ndtri(_CHANCE / n):
                return count
    return 0


def wild_rows(values: Floats, distances: Floats, neighbours: Ints) -> Ints:
    """The rows that lie far from the median of their `neighbours`, as no other rows do.

    Three or more that are neighbours are a feature of the map, and are not among them.
    """
    found = np.zeros(len(values), bool)
    if len(values) < _FEWEST_ROWS:
        return np.flatnonzero(found)
    reach = np.median(distances, axis=1)
    # They may differ more.
    remoteness = (reach / (np.quantile(reach, 0.9) or np.inf)).clip(min=1.0)
    for column in values.T:
        residuals = np.abs(column - np.median(column[neighbours], axis=1)) / remoteness
        order = np.argsort(-residuals)
        found[order[: count_wild(residuals[order], len(order))]] = True
    return np.flatnonzero(found & (found[neighbours].sum(axis=1) < 2))


def about_trend(values: Floats, basis: Floats) -> Floats:
    """Residuals about a least-squares trend that the most extreme values have not pulled."""
    count = min(_most_wild(len(values)), (len(values) - 1) // 2)
    ordered = np.sort(values, axis=0)
    return values - basis @ (basis.T @ values.clip(ordered[count], ordered[-1 - count]))
