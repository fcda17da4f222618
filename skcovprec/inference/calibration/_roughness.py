"""How large the errors are around a place, at several scales.

Level j divides the sites into compact groups of 4ʲ, and one site stands for each group. A group
carries two sizes of error: that of its sites given their nearest neighbours, and that of
kriging from the level's own sparse sites, which is what a gap of the group's width causes.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import n_threads
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._stencils import without_repeats
from skcovprec.geometry._tree import quick_tree, sides_of
from skcovprec.inference.calibration._residuals import Residuals

_N_NEAR, _N_CLOSEST, _N_COARSE = 12, 4, 8
_FEWEST_GROUPS = 6


class _Level(NamedTuple):
    tree: KDTree
    sites: Ints
    counts: Floats
    sizes: Floats


class Surroundings(NamedTuple):
    """For each of some places: the mean size of error at each scale, and the nearest sites.

    `lopsided` is near zero where those surround the place, and near one where they lie to one side.
    """

    sizes: Floats
    distances: Floats
    lopsided: Floats
    neighbours: Ints


def _nearest(tree: KDTree, points: Floats, count: int) -> tuple[Floats, Ints]:
    ranks = np.arange(1, min(count, tree.n) + 1)
    return tree.query(points, ranks, workers=n_threads() if len(points) > DENSE_LIMIT else 1)


def _tapered_mean(distances: Floats, weights: Floats, sizes: Floats) -> Floats:
    """Weights fall to zero at the farthest neighbour, so the mean is continuous in the place."""
    weights = (1 - (distances / distances[:, -1:].clip(min=1e-300)) ** 2) ** 2 * weights + 1e-12
    return np.einsum("ij,ijk->ik", weights, sizes) / weights.sum(axis=1, keepdims=True)


def count_levels(n_sites: int) -> int:
    return 1 + max(int(np.log2(n_sites / _FEWEST_GROUPS) // 2), 0)


class Pyramid:
    """The levels of some of the sites. Nothing in them depends on the values at the others."""

    def __init__(self, levels: list[_Level]) -> None:
        self._levels = levels

    def around(self, places: Floats, with_neighbours: bool = False) -> Surroundings:
        """`places` are whitened. The neighbours include sparser sites on every side of a gap."""
        sizes, neighbours, closest = [], [], slice(_N_CLOSEST + 1)
        for j, level in enumerate(self._levels):
            distances, found = _nearest(level.tree, places, _N_NEAR + 1)
            near = distances, level.counts[found], level.sizes[found]
            sizes.append(_tapered_mean(*near))
            neighbours.append(level.sites[found[:, : _N_CLOSEST if j else _N_NEAR]])
            if j == 0:
                sizes.append(_tapered_mean(*(x[:, closest] for x in near)))
                nearest, lags = distances[:, :_N_CLOSEST], level.tree.data[found] - places[:, None]
                pull = _tapered_mean(*near[:2], np.dstack([distances, lags]))
                lopsided = np.linalg.norm(pull[:, 1:], axis=1) / pull[:, 0].clip(min=1e-300)
        stencil = without_repeats(np.hstack(neighbours)) if with_neighbours else neighbours[0]
        return Surroundings(np.hstack(sizes), nearest, lopsided, stencil)


class Roughness:
    """Builds pyramids of `n_levels` levels. `order` lists the sites so that runs are compact."""

    def __init__(self, residuals: Residuals, n_levels: int) -> None:
        self.residuals, self.n_levels, space = residuals, n_levels, residuals.space
        tree, rows = KDTree(space[residuals.order], leafsize=2), np.arange(len(space))
        distances, found = _nearest(tree, space, _N_NEAR + 1)
        self.order, found = residuals.order[tree.indices], residuals.order[found]
        self._neighbours = np.where(found == rows[:, None], -1, found)[:, 1:]
        self.fine = residuals.sizes(rows, self._neighbours)
        # Repeated sites are no guide to the spacing, and the search space keeps them just apart.
        apart = distances[:, 2:][distances[:, 2:] > 1e-8 * sides_of(space).max()]
        own = distances[:, min(2, distances.shape[1] - 1)]
        self.spacing = float(max(np.median(own), apart.min(initial=np.inf) if apart.size else 0))

    def _fine_sizes(self, used: Bools) -> Floats:
        lost = (self._neighbours >= 0) & ~used[self._neighbours]
        rows, sizes = np.flatnonzero(used & lost.any(axis=1)), self.fine.copy()
        sizes[rows] = self.residuals.sizes(rows, np.where(lost[rows], -1, self._neighbours[rows]))
        return sizes

    def pyramid(self, used: Bools) -> Pyramid:
        space, places = self.residuals.space, np.flatnonzero(used[self.order])
        sites = self.order[places]
        fine = self._fine_sizes(used)[sites]
        levels = [_Level(quick_tree(space[sites]), sites, np.ones(len(sites)), fine[:, None])]
        finer = np.arange(len(sites))
        for j in range(1, self.n_levels):
            groups = np.cumsum(np.diff(places // 4**j, prepend=places[0] // 4**j) > 0)
            counts = np.bincount(groups)
            chosen = np.cumsum(counts) - (counts + 1) // 2
            tree, sizes = quick_tree(space[sites[chosen]]), [np.bincount(groups, fine) / counts]
            if j > 1:  # At the first level, these errors add nothing to the finest ones.
                rows = sites[finer]
                found = sites[chosen][_nearest(tree, space[rows], _N_COARSE + 1)[1]]
                coarse = self.residuals.sizes(rows, np.where(found == rows[:, None], -1, found))
                sizes.append(np.bincount(groups[finer], coarse) / np.bincount(groups[finer]))
            levels.append(_Level(tree, sites[chosen], counts.astype(float), np.column_stack(sizes)))
            finer = chosen
        return Pyramid(levels)
