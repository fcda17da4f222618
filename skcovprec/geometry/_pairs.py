"""The pairs of points that lie within a distance of each other."""

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats

_SAMPLE = 1000
_PAIRS_PER_TASK = 1 << 18


class Neighbourhoods:
    """Searches by distance among `points`, which should be in spatial order."""

    def __init__(self, points: Floats) -> None:
        self.points, self._tree = points, KDTree(points, balanced_tree=False)
        # Neither the sample nor the diameter changes when the points are turned.
        radii = np.linalg.norm(points - points.mean(axis=0), axis=1)
        self._diameter = 2 * float(radii.max())
        outwards = np.argsort(np.rint(1e6 * radii / (self._diameter or 1.0)), kind="stable")
        rows = np.linspace(0, len(points) - 1, min(len(points), _SAMPLE)).round().astype(int)
        self._sample = KDTree(points[outwards[rows]])

    def mean_count(self, radius: float) -> float:
        """How many other points lie within `radius` of a point, on average over a sample."""
        return float(self._sample.count_neighbors(self._tree, radius) / self._sample.n - 1)

    def radius_for(self, count: float) -> float:
        """The radius that holds `count` other points on average, repeats of a point aside.

        If there are too few for that, it is twice the diameter of a ball around them.
        """
        wanted = count + self.mean_count(0.0)
        if wanted >= len(self.points) - 1:
            return 2 * self._diameter or 1.0
        low = high = 1e-14 * self._diameter
        while self.mean_count(high) < wanted:
            low, high = high, 2.7 * high
        for _ in range(8):
            middle = float(np.sqrt(low * high))
            low, high = (middle, high) if self.mean_count(middle) < wanted else (low, middle)
        return high

    def near(self, targets: Floats, radius: float, first: int | None = None) -> csr_array:
        """The pattern of target-point pairs within `radius`.

        If the targets are the points from `first` on, it is cut to the lower triangle.
        """
        found = KDTree(targets).sparse_distance_matrix(self._tree, radius, output_type="ndarray")
        rows, columns = found["i"].astype(np.int32), found["j"].astype(np.int32)
        if first is not None:
            lower = columns <= rows + first
            rows, columns = rows[lower], columns[lower]
        shape = len(targets), len(self.points)
        return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)

    def rows_per_task(self, radius: float) -> int:
        """How many targets to ask `near` about at once."""
        return 1 + int(_PAIRS_PER_TASK / (1 + self.mean_count(radius)))

    def lower_pattern(self, radius: float) -> csr_array:
        """The lower triangle of pairs within `radius`. Each row ends with its diagonal entry."""
        blocks = thread_map(
            lambda span: self.near(self.points[span], radius, span.start),
            spans(len(self.points), self.rows_per_task(radius)),
        )
        return vstack(blocks, format="csr")
