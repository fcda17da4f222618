"""Lone wild values, as distinct from the long tail of skewed data."""

import numpy as np

from skcovprec._runtime._typing import Floats, Ints

_FEWEST_ROWS = 20
_MOST_WILD, _MOST_SHARE = 50, 0.02  # More are a population, not slips. Three are always allowed.
_LEAST_JUMP = 3.0  # From the largest sound residual to the least wild one.
_SURPRISE = (
    4.5  # A jump of this many mean spacings comes once in 90 Pareto tails, and in no lighter.
)
_TAIL = 50  # The most residuals from which the weight of the tail is judged.


def _count_wild(descending: Floats) -> int:
    """How many of the largest residuals stand apart from the tail that the rest make.

    In a Pareto tail, i times the i-th spacing of the logarithms is exponential (Rényi), and its
    mean is Hill's estimate.
    """
    most = int(np.clip(_MOST_SHARE * len(descending), 3, _MOST_WILD))
    tail = int(np.clip(len(descending) // 8, 5, _TAIL))
    for count in range(most, 0, -1):
        top = descending[count - 1 : count + tail + 1]
        if top[-1] > 1e-9 * top[1] > 0 and top[0] > _LEAST_JUMP * top[1]:
            hill = np.mean(np.log(top[1:-1] / top[-1]))
            if count * np.log(top[0] / top[1]) > _SURPRISE * hill:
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
    remoteness = (reach / (np.quantile(reach, 0.9) or np.inf)).clip(
        min=1.0
    )  # They may differ more.
    for column in values.T:
        residuals = np.abs(column - np.median(column[neighbours], axis=1)) / remoteness
        order = np.argsort(-residuals)
        found[order[: _count_wild(residuals[order])]] = True
    return np.flatnonzero(found & (found[neighbours].sum(axis=1) < 2))
