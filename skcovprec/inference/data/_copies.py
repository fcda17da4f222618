"""Rows that are one measurement entered more than once."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import n_threads
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import repeats, spatial_order

_TIGHT = 0.02  # Sites nearer than this share of the usual spacing are one place.
_AGREEING = 0.2  # Values at one place that differ by under this share of what neighbours do.
_MOSTLY, _OFTEN = 0.75, 0.05
_N_AROUND = 8


def places(points: Floats) -> Ints:
    """A label for each row, shared by the rows at one place. Each axis counts by its extent."""
    order = spatial_order(points)
    first, label = np.unique(repeats(points[order]), return_inverse=True)
    out, unit = np.empty(len(points), np.int64), points[order[first]]
    if len(first) > 2 * _N_AROUND:
        unit = (unit - unit[0]) / np.ptp(unit, axis=0).clip(min=1e-300)
        tree = KDTree(unit, balanced_tree=False, compact_nodes=False)
        around = tree.query(unit[:: 1 + len(unit) // DENSE_LIMIT], _N_AROUND + 1)[0][:, -1]
        spacing = np.median(around) / _N_AROUND ** (1 / min(points.shape[1], 2))
        near = tree.query(unit, [2], distance_upper_bound=_TIGHT * spacing, workers=n_threads())[1][
            :, 0
        ]
        linked = np.flatnonzero(near < len(unit))
        graph = coo_array((np.ones(len(linked)), (linked, near[linked])), (len(unit),) * 2)
        label = connected_components(graph, directed=False)[1][label]
    out[order] = label
    return out


def copied_rows(
    points: Floats, place: Ints, values: Floats, others: Floats, as_in_0_2: bool
) -> Ints:
    """Rows that count no more, over the row at their place that counts for them.

    The rows at a place are copies if they are all equal in `values` and in `others`. They are so
    too if the values only agree closely, and that is the rule wherever sites are repeated, while
    most are not: true repeats would differ by the nugget. But where values are so coarsely rounded
    that neighbours tie, and some repeats do differ, the others agree by chance.
    """
    order = spatial_order(points, *values.T)
    order = order[np.argsort(place[order], kind="stable")]
    starts = np.flatnonzero(np.diff(place[order], prepend=-1))
    counts = np.diff(starts, append=len(order))
    if counts.max() == 1 or len(starts) < 2:
        return np.empty((2, 0), np.int64)

    def ranges(table: Floats) -> Floats:
        return np.maximum.reduceat(table[order], starts) - np.minimum.reduceat(table[order], starts)

    kept, candidates = order[starts], (counts > 1) & ~ranges(others).any(axis=1)
    nearest = KDTree(points[kept]).query(points[kept[:: 1 + len(kept) // DENSE_LIMIT]], [2])[1][
        :, 0
    ]
    steps = np.abs(values[kept[:: 1 + len(kept) // DENSE_LIMIT]] - values[kept[nearest]])
    usual = np.median(steps, axis=0)
    differences = ranges(values)
    copies, agreeing = (
        candidates & ~differences.any(axis=1),
        candidates & np.all(differences <= _AGREEING * usual, axis=1),
    )
    if agreeing.sum() >= _MOSTLY * np.sum(counts > 1) and np.mean(counts > 1) < 0.5:
        copies = agreeing
    elif not as_in_0_2 and min(np.mean(steps == 0), 1 - copies.sum() / np.sum(counts > 1)) > _OFTEN:
        copies[:] = False
    keeper = np.repeat(kept, counts)
    return np.array([order, keeper])[:, np.repeat(copies, counts) & (order != keeper)]
