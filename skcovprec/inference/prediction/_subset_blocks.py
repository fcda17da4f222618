"""Variances of block averages from subsets of the data."""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tiles
from skcovprec.inference.prediction._blocks import Batch, Blocks
from skcovprec.inference.prediction._greedy_subset import LARGEST_SUBSET
from skcovprec.inference.prediction._subset_kriging import Subset, SubsetKriging
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._averaged import compiled_averages
from skcovprec.solvers._pcg import PCGSolver

_HALO, _HALO_SHARE = 48, 0.5  # Sites beyond the ball around some blocks: so many, plus this share.
_NODES_AT_ONCE, _BLOCKS_AT_ONCE = 2**20, 2048


def _tiles(subsets: SubsetKriging, blocks: Blocks, tree: KDTree) -> Tiles:
    """Boxes that cover the blocks. A block with more sites than a tile has is a tile itself."""
    tiling, boxes = subsets.tiling, blocks.boxes
    centres, root = tiling.whitened(boxes.points), np.sqrt(boxes.points.shape[1])
    radii = np.linalg.norm(boxes.sides(tiling.whitening), axis=1) / 2
    crowded = tree.query_ball_point(centres, radii, return_length=True) > subsets.n_nearest
    alone, others = np.flatnonzero(crowded), np.flatnonzero(~crowded)
    halves = np.repeat(radii[alone, None] / root, centres.shape[1], axis=1)
    if not len(others):
        return Tiles(centres[alone], halves, np.arange(len(alone) + 1), alone)
    shared = tiling.tiles(boxes.points[others])
    reach = float(np.linalg.norm(boxes.widest.sides(tiling.whitening))) / 2
    return Tiles(
        np.vstack([centres[alone], shared.centres]),
        np.vstack([halves, shared.halves + reach / root]),
        np.r_[np.arange(len(alone)), len(alone) + shared.bounds],
        np.r_[alone, others[shared.members]],
    )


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


def block_variances(subsets: SubsetKriging, blocks: Blocks) -> Floats:
    """The variance of each block's average given the data. A subset has all the sites inside."""
    ranked, out = subsets.tiling.ranking.tree, blocks.prior_variances(subsets.covariance)
    tiles = _tiles(subsets, blocks, tree := KDTree(ranked.points))
    radii = np.linalg.norm(tiles.halves, axis=1)
    inside = tree.query_ball_point(tiles.centres, radii, return_length=True)
    wanted = (_HALO + (1 + _HALO_SHARE) * inside).astype(int).clip(subsets.n_nearest, tree.n)
    large = wanted > 0.8 * LARGEST_SUBSET  # The rest is room for the greedy picks.
    tile_of = np.empty(len(blocks), np.int64)
    tile_of[tiles.members] = np.repeat(np.arange(len(large)), np.diff(tiles.bounds))
    postponed: list[tuple[Ints, Ints]] = []

    sizes, runs = np.where(large, subsets.n_nearest, wanted), np.empty((len(blocks), 2), np.int64)

    def explain(batch: Batch | None, members: Ints, subset: Subset) -> None:
        if batch is None or large[tile_of[members[0]]]:
            postponed.append((members, subset.rows))
            return
        model = subsets.field.steps, batch.nodes, batch.averages.data
        for span in spans(len(members), _BLOCKS_AT_ONCE):
            rows = members[span]
            cross = compiled_averages(*model, runs[rows], subsets.sites.points[subset.rows])
            white = solve_triangular(subset.lower, cross.T, lower=True, check_finite=False)
            out[rows] -= np.einsum("ij,ij->j", white, white)

    n_nodes = np.where(large[tile_of], 0, blocks.orders.prod(axis=1))[tiles.members]
    for some, part in tiles.in_parts(n_nodes, _NODES_AT_ONCE):
        rows, batch = part.members[~large[tile_of[part.members]]], None
        if len(rows):
            batch = Batch.of(list(blocks[rows].quadratures(_NODES_AT_ONCE)))
            runs[rows[batch.rows]] = sliding_window_view(batch.averages.indptr, 2)
        subsets.for_each_subset(part, sizes[some], partial(explain, batch))
    for members, picked in postponed:  # One at a time, since each uses all the threads.
        tile = tile_of[members[0]]
        ball = ranked.rows[tree.query(tiles.centres[tile], wanted[tile])[1]]
        out[members] -= _explained_iteratively(subsets, blocks[members], np.union1d(ball, picked))
        advance("variances")
    return out
