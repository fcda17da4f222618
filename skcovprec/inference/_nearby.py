"""Variances of blocks and of rows left out, from the sites around them.

Leaving data out can only raise a variance, so the results err upwards. Targets in one tile
share a subset: its nearest sites, and ever sparser ones that reach every side of a gap.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from skcovprec._parallel import spans, thread_map
from skcovprec._progress import advance
from skcovprec._typing import Floats, Ints
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tiling
from skcovprec.inference._blocks import Blocks
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._program import program
from skcovprec.operators._averaged import compiled_averages
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._pcg import PCGSolver

_PER_TILE = 120  # Sites in the ball around a tile. A block with more in its own is a tile itself.
_HALO, _PER_LEVEL, _THINNING = 64, 32, 4
_N_CHECKS, _PER_CHECK = 32, 6
_MOST_DENSE = 2500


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

    def _subset(self, centre: Floats, radius: float, checks: Floats) -> Ints:
        """The sites in a ball and some way beyond, those next to `checks`, and sparser ones."""
        every, *coarser = self._levels
        inside = every.query_ball_point(centre, radius, return_length=True)
        found = [every.query(centre, int(1.4 * inside) + _HALO)[1]]
        found.append(every.query(checks, _PER_CHECK)[1].ravel())
        found += [tree.query(centre, min(_PER_LEVEL, tree.n))[1].ravel() for tree in coarser]
        ranks = np.unique(np.concatenate(found))
        return np.sort(self._order[ranks[ranks < every.n]])

    def _tiles(self, points: Floats, reach: float) -> list[tuple[Ints, Callable[[], Ints]]]:
        """Each tile's members among `points`, and its subset for targets of radius `reach`."""
        tiles = self._tiling.tiles(points)

        def one(k: int) -> tuple[Ints, Callable[[], Ints]]:
            def subset() -> Ints:
                checks = self._tiling.checks(tiles.centres[k : k + 1], tiles.halves[k : k + 1])
                radius = float(np.linalg.norm(tiles.halves[k]) + reach)
                return self._subset(tiles.centres[k], radius, self._space(checks[0].T))

            return tiles.members[tiles.bounds[k] : tiles.bounds[k + 1]], subset

        return [one(k) for k in range(len(tiles.centres))]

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

    @staticmethod
    def _run(task: Callable[..., None], jobs: Sequence[tuple[Ints, Callable[[], Ints]]]) -> None:
        for batch in spans(len(jobs), 256):
            thread_map(lambda job: task(job[0], job[1]()), jobs[batch])
            advance("variances")

    def inverse_diagonal(self) -> Floats:
        """The diagonal of K⁻¹: the inverse of each row's variance given the others."""
        out = np.empty(len(self._sites))

        def invert(members: Ints, subset: Ints) -> None:
            for span in spans(len(members), 2 * _PER_TILE):  # Many rows may share one place.
                rows = members[span]
                others = np.setdiff1d(subset[:: 1 + len(subset) // 1000], rows, assume_unique=True)
                corner = self._factor(np.r_[others, rows])[len(others) :, len(others) :]
                out[rows] = np.sum(np.linalg.inv(corner) ** 2, axis=0)

        self._run(invert, self._tiles(self._sites.points, 0.0))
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

    def explained(self, blocks: Blocks) -> Floats:
        """The part of each block's prior variance that the data remove."""
        out, points, large = np.empty(len(blocks)), blocks.boxes.points, []
        centres = self._space(points)
        radii = np.linalg.norm(blocks.boxes.sides(self._whitening), axis=1) / 2

        def explain(members: Ints, subset: Ints) -> None:
            if len(subset) > _MOST_DENSE:
                large.append((members, subset))
                return
            lower, near = self._factor(subset), self._sites.points[subset]
            for rows, nodes, weights in blocks[members].quadratures(2**16):
                cross = compiled_averages(self._steps, nodes, weights, near)
                whitened = solve_triangular(lower, cross.T, lower=True, check_finite=False)
                out[members[rows]] = np.einsum("ij,ij->j", whitened, whitened)

        def alone(k: int) -> tuple[Ints, Callable[[], Ints]]:
            def subset() -> Ints:
                corners = blocks.boxes[k : k + 1].quadrature(blocks.orders[k].clip(max=4))[0][0]
                return self._subset(centres[k], radii[k], self._space(corners))

            return np.array([k]), subset

        counts = self._levels[0].query_ball_point(centres, radii, return_length=True)
        jobs = [alone(k) for k in np.flatnonzero(counts > _PER_TILE)]
        if len(shared := np.flatnonzero(counts <= _PER_TILE)):
            widest = Boxes(0 * blocks.boxes.centres[:1], blocks.boxes.size, blocks.boxes.sphere)
            reach = float(np.linalg.norm(widest.sides(self._whitening))) / 2
            jobs += [(shared[rows], subset) for rows, subset in self._tiles(points[shared], reach)]
        self._run(explain, jobs)
        for members, subset in large:  # One at a time: each spreads its own work over the threads.
            out[members] = self._explain_iteratively(blocks[members], subset)
            advance("variances")
        return out
