"""Lone wild values, as distinct from the long tail of skewed data."""

import numpy as np
from scipy.special import bdtrc, ndtri

from skcovprec._runtime._typing import Bools, Floats, Ints

_FEWEST_ROWS = 20
_MOST_WILD, _MOST_SHARE = 1000, 0.15  # More are a population, not slips. Three are always allowed.
_LEAST_JUMP = 3.0  # From the largest sound residual to the least wild one.
_CHANCE = 3e-4  # That such a tail gives so large a residual anywhere in the data.
_TAIL = 100  # The most residuals from which the tail is judged.
_MEDIAN_SIZE = 0.6745  # Of a standard normal.
N_JUDGED = _MOST_WILD + _TAIL


def most_wild(n_rows: int, as_in_0_2: bool = False) -> int:
    share, most = (0.02, 50) if as_in_0_2 else (_MOST_SHARE, _MOST_WILD)
    return int(np.clip(share * n_rows, 3, most))


def count_wild(descending: Floats, n: int, most: int | None = None) -> int:
    """How many of the largest residuals stand apart from the lognormal tail that the rest make.

    There are `n` in all, of which no more than the largest `N_JUDGED` are read.
    """
    if n < _FEWEST_ROWS:
        return 0
    size = int(np.clip(n // 8, 5, _TAIL))
    for count in range(most or most_wild(n), 0, -1):
        least, tail = descending[count - 1], descending[count : count + size]
        if tail[-1] > 1e-9 * tail[0] > 0 and least > _LEAST_JUMP * tail[0]:
            scores = -ndtri((np.arange(size) + 0.5) / (n - count))
            slope, level = np.polyfit(scores, np.log(tail), 1)
            if np.log(least) > level - slope * ndtri(_CHANCE / n):
                return count
    return 0


def residuals(
    values: Floats, basis: Floats, distances: Floats, neighbours: Ints, most: int
) -> Floats:
    """From the median of the `neighbours`, about a trend that the `most` extreme do not pull."""
    count, ordered = min(most, (len(values) - 1) // 2), np.sort(values, axis=0)
    values = values - basis @ (basis.T @ values.clip(ordered[count], ordered[-1 - count]))
    reach = np.median(distances, axis=1)
    remoteness = (reach / (np.quantile(reach, 0.9) or np.inf)).clip(
        min=1.0
    )  # They may differ more.
    return (values - np.median(values[neighbours], axis=1)) / remoteness[:, None]


def standing_apart(residuals: Floats, most: int) -> Bools:
    """The rows with a residual that is far larger than those of all the other rows."""
    found = np.zeros(len(residuals), bool)
    for sizes in np.abs(residuals.T):
        order = np.argsort(-sizes)
        found[order[: count_wild(sizes[order], len(order), most)]] = True
    return found


def beyond_normal(residuals: Floats) -> Bools:
    """The rows whose residual no normal distribution like that of the others would give."""
    sizes = np.abs(residuals)
    limit = -ndtri(_CHANCE / len(sizes)) * np.median(sizes, axis=0) / _MEDIAN_SIZE
    return np.any(sizes > limit, axis=1)


def lone(found: Bools, values: Floats, neighbours: Ints) -> Bools:
    """Those `found` that have no more neighbours like them than slips at random would have.

    The others are a feature of the map, such as a hot spot or a cliff; and all are if most are.
    """
    rows, width = np.flatnonzero(found), neighbours.shape[1]
    own, around = values[rows, None], values[neighbours[rows]]
    usual = np.quantile(around, [0.25, 0.75], axis=1, keepdims=True)
    gaps = np.abs(own - usual).max(axis=0)
    alike = np.abs(around - own).max(axis=2) < gaps.max(axis=2) / 2
    by_chance = len(rows) * bdtrc(np.arange(width), width, found.mean())
    core = alike.sum(axis=1) > max(1, np.argmax(by_chance < 0.5))
    beside_core = np.any(alike & np.isin(neighbours[rows], rows[core]), axis=1)
    feature = core | beside_core | np.isin(rows, neighbours[rows[core]][alike[core]])
    out = np.zeros(len(found), bool)
    out[rows] = ~feature & (2 * feature.sum() <= len(rows) or len(rows) < 4 * width)
    return out
