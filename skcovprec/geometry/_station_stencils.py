"""Neighbours for stations: the nearest few, each at the same few times.

In a product of space and time, the nearest sites do not screen the rest, and such a block does.
It also suits every ratio of the two ranges, so that one order serves a whole search.
"""

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._stations import Records, distinct_places
from skcovprec.geometry._stencils import N_NEIGHBOURS, Maximin, Stencils, without_repeats
from skcovprec.geometry._tree import search_space

_OWN = -1
# Each is the rank of a station, and how many of the site's own reports ago. `Stencils.narrowed`
# keeps the first nine and every fourth from the nineteenth. Old reports tell a station's bias.
_PATTERN = np.array(
    [
        *((_OWN, 1), (0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (_OWN, 2)),
        *((3, 1), (4, 1), (5, 1), (6, 0), (6, 1), (7, 0), (8, 0), (9, 0), (0, 2)),
        *((4, 0), (1, 2), (2, 2), (_OWN, 3), (5, 0), (7, 1), (10, 0), (11, 0)),
        *((_OWN, 7), (_OWN, 20), (0, 7), (1, 7)),
    ]
)
assert len(_PATTERN) == N_NEIGHBOURS
_ROWS_AT_ONCE = 2**14

# For kriging: so many stations, each at these steps from its report that is nearest in time.
_AROUND = (
    (24, (0,)),
    (12, (-1, 1)),
    (4, (-2, 2)),
    (2, (-3, 3, -7, 7, -20, 20)),
    (1, (-4, 4, -12, 12)),
)


class StationOrder(Maximin):
    """Stations from coarse to fine, and each one's reports in time. `whitening` ranks stations."""

    follows_kernel = False

    def __init__(self, points: Floats, whitening: Floats) -> None:
        places, number = distinct_places(points)
        in_space = Maximin(places, whitening[:-1, :-1])
        rank = np.argsort(in_space.order)
        self._stations, self._times = rank[number], points[:, -1]
        self._records = Records.of(self._stations, self._times)
        self._earlier = rank[in_space.stencils(rows=in_space.order).index]
        self._space = search_space(places, in_space.whitening)[in_space.order]
        self.whitening, self.order, self._kept = whitening, self._records.rows, {}
        self._positions = np.argsort(self.order)

    def _index(self, rows: Ints) -> Ints:
        records, own, (ranks, ago) = self._records, self._stations[rows, None], _PATTERN.T
        position, count = self._positions[rows, None], ranks.max() + 1
        # The first stations have few before them, and are listed in place of those they lack.
        others = self._earlier[own[:, 0], :][
            :, np.arange(2 * count).clip(max=self._earlier.shape[1] - 1)
        ]
        others = records.timeliest(others, self._times[rows], count)[:, ranks]
        past = np.maximum(position - ago, records.starts[own])
        found = np.where(ranks == _OWN, past, records.nearest(others, records.times[past]))
        found = without_repeats(np.where(found < position, found, -1))
        return self.order[np.hstack([np.where(found < 0, position, found), position])]

    def stencils(self, reach_far: bool = False, rows: Ints | None = None) -> Stencils:
        every = np.arange(len(self.order)) if rows is None else rows
        parts = thread_map(lambda at: self._index(every[at]), spans(len(every), _ROWS_AT_ONCE))
        return Stencils(np.vstack(parts, dtype=np.int32), self.order)

    def neighbours(self, train: Ints, test: Ints) -> Ints:
        """For each of the sites `test`, those of `train` to krige it from. Some may be -1."""
        present, stations = np.unique(self._stations[train], return_inverse=True)
        records, times = Records.of(stations, self._times[train]), self._times[test]
        ranks = np.arange(1, min(2 * _AROUND[0][0], len(present)) + 1)
        near = KDTree(self._space[present]).query(self._space[self._stations[test]], ranks)[1]
        # The nearest may be the site's own, in a gap. It counts however long that is.
        near = np.hstack([near[:, :1], records.timeliest(near, times, _AROUND[0][0])])
        at = records.nearest(near, times[:, None])
        found = np.hstack(
            [
                records.shifted(at[:, : count + 1], near[:, : count + 1], np.array(step))
                for count, steps in _AROUND
                for step in steps
            ]
        )
        return without_repeats(np.where(found < 0, -1, train[records.rows][found]))
