"""Variances of blocks and of rows left out, from the sites around them.

Leaving data out can only raise a variance, so the results err upwards. Targets in one tile
share a subset: its nearest sites, and ever sparser ones that reach every side of a gap.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.geometry._tiles import Tiling
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._program import program
from skcovprec.operators.products._averaged import compiled_averages
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._pcg import PCGSolver

_PER_TILE = 120  # Sites in the ball around a tile. A block with more in its own is a tile itself.
_HALO, _PER_LEVEL, _THINNING = 16, 10, 4
_N_CHECKS, _PER_CHECK = 32, 2
_RICHNESS = 1, 3, 8, 24
_SETTLED = 0.01  # A step in richness that lowers a variance by less than this share is the last.
_ENOUGH, _MOST_DENSE = 1000, 2500


class _Group(NamedTuple):
    """Targets that lie in one ball of whitened space, over which `checks` are spread."""

    members: Ints
    centre: Floats
    radius: float
    checks: Floats


class Nearby:
    """Dense kriging on subsets of `sites`, whose whole error variances are `noise`."""

    def __init__(self, sites: Sites, covariance: Covariance, noise: Floats) -> None:
        self._sites, self._field, self._noise = sites, Covariance(covariance.terms), noise
        self._origin, self._whitening = (
            sites.points.mean(axis=0),
            covariance.whitening(sites.points),
        )
        self._steps = program([covariance], sites.points.shape[1])
        self._tiling = Tiling(sites, self._whitening, _PER_TILE, _N_CHECKS)
        ranking = self._tiling.ranking
        space = np.empty(sites.points.shape)
        space[ranking.tree.rows] = ranking.tree.points
        self._order = ranking.tree.rows[np.argsort(ranking.rank)]
        sizes = [len(sites)]
        while sizes[-1] > _PER_LEVEL:
            sizes.append(sizes[-1] // _THINNING)
        self._levels = [KDTree(space[self._order[:size]]) for size in sizes]

    def _space(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._whitening

    def _subset(self, centre: Floats, radius: float, checks: Floats, richness: int) -> Ints:
        """The sites in a ball and some way beyond, those next to `checks`, and sparser ones."""
        every, *coarser = self._levels
        inside = every.query_ball_point(centre, radius, return_length=True)
        found = [every.query(centre, inside + richness * (_HALO + inside // 8))[1]]
        found.append(every.query(checks, richness * _PER_CHECK)[1].ravel())
        for tree in coarser:
            found.append(np.ravel(tree.query(centre, min(richness * _PER_LEVEL, tree.n))[1]))
        ranks = np.unique(np.concatenate(found))
        return np.sort(self._order[ranks[ranks < every.n]])

    def _tiles(self, points: Floats, reach: float) -> list[_Group]:
        """The tiles that hold `points`, for targets that `reach` so far from them."""
        tiles = self._tiling.tiles(points)
        checks = self._space(self._tiling.checks(tiles.centres, tiles.halves).swapaxes(1, 2))
        radii = np.linalg.norm(tiles.halves, axis=1) + reach
        members = np.split(tiles.members, tiles.bounds[1:-1])
        return list(map(_Group, members, tiles.centres, radii, checks))

    def _factor(self, subset: Ints) -> Floats:
        """The lower Cholesky factor. Sites that others fix to rounding count as slightly noisy."""
        points = self._sites.points[subset]
        matrix = compiled_averages(self._steps, points[:, None], np.ones((len(points), 1)), points)
        for floor in SMALLEST_PIVOT * self._field.variance * np.array([0.1, 10, 1000]):
            np.fill_diagonal(matrix, self._field.variance + self._noise[subset].clip(min=floor))
            try:
                return np.asarray(np.linalg.cholesky(matrix))
            except np.linalg.LinAlgError:
                continue
        raise SingularCovariance

    def _settle(self, group: _Group, variances: Callable[[Ints, Ints], Floats]) -> Floats:
        """`variances(members, subset)`, with the subset grown until each changes little."""
        out, waiting = np.full(len(group.members), np.inf), np.arange(len(group.members))
        for richness in _RICHNESS:
            subset = self._subset(group.centre, group.radius, group.checks, richness)
            found = variances(group.members[waiting], subset)
            moving = out[waiting] - found > _SETTLED * np.abs(found)
            out[waiting], waiting = np.minimum(out[waiting], found), waiting[moving]
            if not len(waiting) or len(subset) == len(self._sites) or len(subset) > _ENOUGH:
                break
        return out

    def _fill(self, out: Floats, groups: list[_Group], task: Callable[[_Group], Floats]) -> None:
        for batch in spans(len(groups), 256):
            for group, values in zip(groups[batch], thread_map(task, groups[batch]), strict=True):
                out[group.members] = values
            advance("variances")

    def left_out(self) -> Floats:
        """Each site's variance given the others, with its noise."""

        def variances(members: Ints, subset: Ints) -> Floats:
            out, subset = np.empty(len(members)), subset[:: 1 + len(subset) // _MOST_DENSE]
            for span in spans(len(members), 2 * _PER_TILE):  # Only near twins make so many.
                others = np.setdiff1d(subset, members[span], assume_unique=True)
                corner = self._factor(np.r_[others, members[span]])[len(others) :, len(others) :]
                out[span] = 1 / np.sum(np.linalg.inv(corner) ** 2, axis=0)
            return out

        out, groups = np.empty(len(self._sites)), self._tiles(self._sites.points, 0.0)
        self._fill(out, groups, lambda group: self._settle(group, variances))
        return out

    def _explain_iteratively(self, blocks: Blocks, subset: Ints) -> Floats:
        sites, out = self._sites.take(subset), np.empty(len(blocks))
        matrix = CovarianceMatrix(sites, self._field, self._noise[subset])
        factorization = PCGSolver(random_state=0).factor(matrix)
        for rows, (nodes,), weights in blocks.quadratures(0):
            spread = CovarianceMatrix(Sites(nodes, sites.axes), self._field, np.zeros(len(nodes)))
            cross = spread.cross_product(sites.points, weights.T)
            solved = factorization.solve(cross)
            # This form is of second order in the error of the solve.
            out[rows] = np.vdot(solved, 2 * cross - matrix @ solved)
        return out

    def _groups(self, blocks: Blocks) -> tuple[list[_Group], list[_Group]]:
        """Those whose subsets suit a dense factor, and the others."""
        boxes, count = blocks.boxes, partial(self._levels[0].query_ball_point, return_length=True)
        centres = self._space(boxes.points)
        radii = np.linalg.norm(boxes.sides(self._whitening), axis=1) / 2
        alone, groups = count(centres, radii) > _PER_TILE, []
        for k in np.flatnonzero(alone):
            spread = boxes[k : k + 1].quadrature(blocks.orders[k].clip(max=4))[0][0]
            groups.append(_Group(np.array([k]), centres[k], radii[k], self._space(spread)))
        if len(rows := np.flatnonzero(~alone)):
            reach = float(np.linalg.norm(boxes.widest.sides(self._whitening))) / 2
            tiles = self._tiles(boxes.points[rows], reach)
            groups += [tile._replace(members=rows[tile.members]) for tile in tiles]
        sizes = count([group.centre for group in groups], [group.radius for group in groups])
        dense = sizes < 0.8 * _MOST_DENSE
        return list(compress(groups, dense)), list(compress(groups, ~dense))

    def block_variances(self, blocks: Blocks) -> Floats:
        """The variance of each block's average given the data."""
        prior, out = blocks.prior_variances(self._field), np.empty(len(blocks))

        def variances(members: Ints, subset: Ints) -> Floats:
            lower, near, left = self._factor(subset), self._sites.points[subset], prior[members]
            for rows, nodes, weights in blocks[members].quadratures(2**16):
                cross = compiled_averages(self._steps, nodes, weights, near)
                whitened = solve_triangular(lower, cross.T, lower=True, check_finite=False)
                left[rows] -= np.einsum("ij,ij->j", whitened, whitened)
            return left

        small, large = self._groups(blocks)
        self._fill(out, small, lambda group: self._settle(group, variances))
        for (
            members,
            centre,
            radius,
            checks,
        ) in large:  # One at a time: each spreads its work over the threads.
            subset = self._subset(centre, radius, checks, richness=4)
            out[members] = prior[members] - self._explain_iteratively(blocks[members], subset)
            advance("variances")
        return out


def inverse_diagonal(sites: Sites, covariance: Covariance, noise: Floats) -> Floats:
    """The diagonal of K⁻¹, or a little less. Rows at one place go through their mean."""
    first, place, counts = np.unique(repeats(sites.points), return_inverse=True, return_counts=True)
    if len(first) == len(sites):
        return 1 / Nearby(sites, covariance, noise).left_out()
    weights = 1 / noise.clip(min=SMALLEST_PIVOT * covariance.variance)
    totals = np.bincount(place, weights)
    of_means = np.full(1, covariance.variance + 1 / totals[0])
    if len(first) > 1:
        of_means = Nearby(sites.take(first), covariance, 1 / totals).left_out()
    field = (of_means - 1 / totals).clip(min=1e-300)[place]
    shared = noise + 1 / (1 / field + (totals[place] - weights))
    return 1 / np.where(counts[place] > 1, shared, of_means[place])
