"""Block averages from subsets of the data: their variances, and what a few nodes miss of a mean.

The mean of a block is the exact one at its centre, plus the kriged difference between its average
and that point. The difference has no long waves, so distant sites mostly say next to nothing of it,
and the subset that gives the variance gives it too. Where the subset's outer sites still move it,
two nodes along each side take the centre's place, or else the block's whole quadrature.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import n_threads
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tiles
from skcovprec.inference.prediction._block_reach import fine_reach, has_long_ridge
from skcovprec.inference.prediction._block_sums import Kriged, Quadratures, krige_tile
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._greedy_subset import LARGEST_SUBSET
from skcovprec.inference.prediction._subset_kriging import Subset, SubsetKriging
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._pcg import PCGSolver

_HALO, _HALO_SHARE = 48, 0.5  # Sites beyond the ball around some blocks: so many, plus this share.
_NODES_AT_ONCE = 2**20
_SMALL = 24  # Sites in the ball around a block. With more, its variance is too small for shortcuts.


class _Cover(NamedTuple):
    """`tiles`, the sites that each one's subset starts from, and the blocks that are `small`."""

    tiles: Tiles
    wanted: Ints
    small: Bools

    @property
    def large(self) -> Bools:
        """The tiles with too many sites for a dense factor, if greedy picks are to have room."""
        return self.wanted > 0.8 * LARGEST_SUBSET

    def holding(self, blocks: Bools) -> Bools:
        """The tiles that hold any of `blocks`."""
        return np.logical_or.reduceat(blocks[self.tiles.members], self.tiles.bounds[:-1])

    def only(self, chosen: Bools) -> Self:
        """With the tiles that are `chosen`."""
        return self._replace(tiles=self.tiles.only(chosen), wanted=self.wanted[chosen])


def _cover(subsets: SubsetKriging, blocks: Blocks, tree: KDTree) -> _Cover:
    """Boxes that cover the blocks. A block with more sites than a tile has is a tile itself."""
    tiling, boxes = subsets.tiling, blocks.boxes
    count = partial(tree.query_ball_point, return_length=True, workers=n_threads())
    centres, root = tiling.whitened(boxes.points), np.sqrt(boxes.points.shape[1])
    radii = np.linalg.norm(boxes.sides(tiling.whitening), axis=1) / 2
    counts = count(centres, radii)
    alone, others = (np.flatnonzero((counts > subsets.n_nearest) == x) for x in (True, False))
    halves = np.repeat(radii[alone, None] / root, centres.shape[1], axis=1)
    tiles = Tiles(centres[alone], halves, np.arange(len(alone) + 1), alone)
    if len(others):
        shared = tiling.tiles(boxes.points[others])
        reach = float(np.linalg.norm(boxes.widest.sides(tiling.whitening))) / 2
        tiles = Tiles(
            np.vstack([tiles.centres, shared.centres]),
            np.vstack([halves, shared.halves + reach / root]),
            np.r_[np.arange(len(alone)), len(alone) + shared.bounds],
            np.r_[alone, others[shared.members]],
        )
    inside = count(tiles.centres, np.linalg.norm(tiles.halves, axis=1))
    wanted = (_HALO + (1 + _HALO_SHARE) * inside).astype(int).clip(subsets.n_nearest, tree.n)
    return _Cover(tiles, wanted, counts <= _SMALL)


def _explained_iteratively(subsets: SubsetKriging, blocks: Blocks, rows: Ints) -> Floats:
    """What the sites `rows`, too many for a dense factor, remove from each block's variance."""
    sites, field, out = subsets.sites.take(rows), subsets.covariance, np.empty(len(blocks))
    matrix = CovarianceMatrix(sites, field, subsets.noise[rows])
    factorization = PCGSolver(random_state=0).factor(matrix)
    for block, (nodes,), weights in blocks.quadratures(0):
        at_nodes = CovarianceMatrix(Sites(nodes, sites.axes), field, np.zeros(len(nodes)))
        cross = at_nodes.cross_product(sites.points, weights.T)
        solved = factorization.solve(cross)
        # This form is of second order in the error of the solve.
        out[block] = np.vdot(solved, 2 * cross - matrix @ solved)
    return out


def _krige_densely(
    subsets: SubsetKriging, blocks: Blocks, cover: _Cover, reach: float, columns: Floats
) -> Kriged:
    """A block in none of the tiles keeps its prior variance, and the order zero."""
    m, reaches = len(blocks), np.where(cover.small, reach, np.inf)
    prior, place = blocks.prior_variances(subsets.covariance), np.empty(m, np.int64)
    out = Kriged(prior, np.zeros(m, np.int64), np.zeros((m, columns.shape[1])))

    def fill(rules: Quadratures, found: Kriged, members: Ints, subset: Subset) -> None:
        points, values = subsets.sites.points[subset.rows], columns[subset.rows].T.copy()
        lower = np.ascontiguousarray(subset.lower)
        krige_tile(subsets.field.steps, rules, place[members], points, lower, values, found)

    n_nodes = blocks.orders.prod(axis=1)[cover.tiles.members]
    for some, part in cover.tiles.in_parts(n_nodes, _NODES_AT_ONCE) if len(n_nodes) else ():
        rows, found = part.members, Kriged._make(x[part.members] for x in out)
        place[rows] = np.arange(len(rows))
        rules = Quadratures.of(blocks[rows], reaches[rows], subsets.tiling.whitening)
        subsets.for_each_subset(part, cover.wanted[some], partial(fill, rules, found))
        for whole, own in zip(out, found, strict=True):
            whole[rows] = own
    return out


def _krige_iteratively(
    subsets: SubsetKriging, blocks: Blocks, cover: _Cover, tree: KDTree, variances: Floats
) -> None:
    """Lower the `variances` of the blocks in the tiles, which are `large`."""
    tiles = cover.tiles
    picks: dict[int, Ints] = {}

    def note(members: Ints, subset: Subset) -> None:
        picks[members[0]] = subset.rows

    subsets.for_each_subset(tiles, np.full(len(cover.wanted), subsets.n_nearest), note)
    for k, size in enumerate(cover.wanted):  # One at a time, since each uses all the threads.
        members = tiles.members[tiles.bounds[k] : tiles.bounds[k + 1]]
        ball = subsets.tiling.ranking.tree.rows[tree.query(tiles.centres[k], size)[1]]
        rows = np.union1d(ball, picks[members[0]])
        variances[members] -= _explained_iteratively(subsets, blocks[members], rows)
        advance("variances")


def krige_blocks(
    subsets: SubsetKriging, blocks: Blocks, resolution: float, columns: Floats, with_variance: bool
) -> Kriged:
    """From subsets that have all the sites inside a block, with `columns` of data at the sites.

    `resolution` is the variance of a site given the others, or zero if that is not known.
    Without `with_variance`, subsets are grown only for the means, and the variances are of no use.
    """
    tree = KDTree(subsets.tiling.ranking.tree.points, balanced_tree=False)
    cover = _cover(subsets, blocks, tree)
    model = subsets.covariance, blocks.boxes.widest, subsets.tiling.whitening
    reach = fine_reach(*model, resolution)
    corrected = cover.small & (not has_long_ridge(*model, reach))
    dense = ~cover.large & (with_variance | cover.holding(corrected))
    found = _krige_densely(subsets, blocks, cover.only(dense), reach, columns)
    found.orders[~corrected], found.differences[~corrected] = 0, 0.0
    if with_variance:
        _krige_iteratively(subsets, blocks, cover.only(cover.large), tree, found.variances)
    return found


def block_variances(subsets: SubsetKriging, blocks: Blocks, resolution: float) -> Floats:
    """The variance of each block's average given the data."""
    no_columns = np.empty((len(subsets.sites), 0))
    return krige_blocks(subsets, blocks, resolution, no_columns, with_variance=True).variances
