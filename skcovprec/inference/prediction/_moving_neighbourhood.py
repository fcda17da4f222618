"""Kriging each place from its nearest sites alone, with the trend estimated from them too."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._seeds import draw_in_batches
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import spatial_order
from skcovprec.geometry._tree import quick_tree, search_space
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._neighbourhood_weights import PLACES_AT_ONCE, Weigher, Weights
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._simulation import joint_sampler
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix

_NODES_AT_ONCE = 4096


def _sampled_trend(data: Observations, covariance: Covariance) -> GeneralisedLeastSquares:
    """From sites spread over the map, and those of most leverage, as a rare class's are."""
    n, q = data.basis.shape
    rows = np.arange(0, n, -(-n // FEW_SITES))
    if q > 1 and len(rows) < n:
        rows = np.union1d(rows, data.spanning_rows())
    matrix = covariance.matrices(data.sites.points[rows])[0]
    # Enough to keep the matrix of a very smooth field without noise from being singular.
    least = len(rows) * SMALLEST_PIVOT * matrix.diagonal()
    matrix.flat[:: len(rows) + 1] += data.noise[rows] + least
    columns = np.hstack([data.basis[rows], data.values[rows]])
    return GeneralisedLeastSquares.from_gram(columns.T @ np.linalg.solve(matrix, columns), q)


class MovingNeighbourhood(Conditioned):
    """Nearness follows the kernel's anisotropy. Nothing here solves with the whole matrix.

    `trend` serves only for the terms that a neighbourhood barely determines.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        n_neighbours: int,
        trend: GeneralisedLeastSquares | None = None,
    ) -> None:
        self.data, self._covariance, self._count = data, covariance, n_neighbours
        self.matrix = CovarianceMatrix(data.sites, covariance, data.noise)
        self.trend = trend or _sampled_trend(data, covariance)
        self._whitening = covariance.whitening(data.sites.points)
        self._origin = data.sites.points.mean(axis=0)

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_tree"}

    @cached_property
    def _tree(self) -> KDTree:
        return quick_tree(search_space(self.data.sites.points, self._whitening))

    def _nearest(self, points: Floats, count: int) -> Ints:
        ranks = np.arange(1, min(count, self._tree.n) + 1)
        index = self._tree.query((points - self._origin) @ self._whitening, ranks)[1]
        return index.clip(max=self._tree.n - 1)  # Where distances overflow, none is found.

    def _weigher(self) -> Weigher:
        _ = self._tree  # Built once, before the threads ask for it.
        return Weigher(self.data, self._covariance, self.trend)

    def _krige(
        self, weigh: Callable[[Ints], Weights], order: Ints, basis: Floats
    ) -> tuple[Floats, Floats]:
        """The mean and the change in variance at places, which are weighed a few at a time."""
        mean, change = basis @ self.data.offset, np.empty(len(basis))

        def fill(rows: Ints) -> None:
            kriged, change[rows] = weigh(rows).krige(self.data.values, self.trend)
            mean[rows] += kriged

        size = 1 + PLACES_AT_ONCE * 30**2 // max(self._count, 30) ** 2
        thread_map(fill, [order[span] for span in spans(len(order), size)])
        advance("neighbourhoods")
        return mean, change

    def _at_points(self, weigher: Weigher, points: Floats, basis: Floats) -> Weights:
        index = self._nearest(points, self._count)
        return weigher(index, weigher.cross(points, index), basis)

    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        weigher, points, basis = self._weigher(), targets.points, targets.basis
        mean, change = self._krige(
            lambda rows: self._at_points(weigher, points[rows], basis[rows]),
            spatial_order(points),
            basis,
        )
        variance = (self._covariance.variance + change).clip(min=0.0)
        return mean, variance + include_noise * self._covariance.nugget

    def leave_one_out(self) -> tuple[Floats, Floats]:
        return self.each_without_itself(np.arange(len(self.data.sites)))

    def each_without_itself(self, chosen: Ints) -> tuple[Floats, Floats]:
        """`leave_one_out` for some of the rows."""
        weigher, points, basis = self._weigher(), self.data.sites.points, self.data.basis

        def weigh(positions: Ints) -> Weights:
            rows = chosen[positions]
            index = self._nearest(points[rows], self._count + 1)
            own = index == rows[:, None]
            own[:, -1] |= ~own.any(axis=1)  # A site with many twins may not be among its nearest.
            index[own] = -1
            return weigher(index, weigher.cross(points[rows], index), basis[rows])

        mean, change = self._krige(weigh, np.arange(len(chosen)), basis[chosen])
        return mean, (self._covariance.variance + change).clip(min=0.0) + self._covariance.nugget

    def block_mean_and_variance(self, blocks: Blocks, with_variance: bool) -> tuple[Floats, Floats]:
        """From the sites nearest to each block's centre."""
        weigher, data = self._weigher(), self.data
        mean, change = np.empty((len(blocks), data.values.shape[1])), np.empty(len(blocks))

        def fill(rows: Ints) -> None:
            some = blocks[rows]
            nodes, shares = some.boxes.quadrature(some.orders[0])
            index, basis = (
                self._nearest(some.boxes.points, self._count),
                some.basis(data.trend, nodes, shares),
            )
            cross = np.zeros(index.shape)
            for span in spans(shares.shape[1], _NODES_AT_ONCE):  # A large block has millions.
                part = nodes[:, span]
                each = weigher.cross(
                    part.reshape(-1, part.shape[2]), index.repeat(part.shape[1], 0)
                )
                cross += (shares[:, None, span] @ each.reshape(*part.shape[:2], -1))[:, 0]
            kriged, change[rows] = weigher(index, cross, basis).krige(data.values, self.trend)
            mean[rows] = basis @ data.offset + kriged

        thread_map(fill, blocks.alike(_NODES_AT_ONCE))
        advance("blocks")
        return mean, (blocks.prior_variances(self._covariance) + change).clip(min=0.0)

    def _operator(self, targets: Targets) -> tuple[Observations, csr_array, Floats]:
        """The data that the targets use, the weights on those, and the unexplained basis."""
        weigher = self._weigher()
        parts = thread_map(
            lambda span: self._at_points(weigher, targets.points[span], targets.basis[span]),
            spans(len(targets.points), PLACES_AT_ONCE),
        )
        index, weights = np.vstack([x.index for x in parts]), np.vstack([x.weights for x in parts])
        used, columns = np.unique(index.ravel(), return_inverse=True)
        matrix = csr_array((weights.ravel(), columns, np.arange(len(index) + 1) * index.shape[1]))
        data = self.data.take(used)
        data = replace(data, sites=replace(data.sites, grid=None))
        return data, matrix, np.vstack([x.unexplained for x in parts])

    def _field_covariance(self, targets: Targets) -> Floats:
        (data, weights, unexplained), points = self._operator(targets), targets.points
        matrix = CovarianceMatrix(data.sites, self._covariance, data.noise)
        covariance = self._covariance.between(points, points)
        for span in spans(len(points), max(16, 2**22 // len(data.sites))):
            columns = weights[span].toarray().T
            left = matrix @ columns - self._covariance.between(data.sites.points, points[span])
            covariance[:, span] += weights @ left - matrix.cross_product(points, columns)
        return covariance + unexplained @ self.trend.coef_cov @ unexplained.T

    def _errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        """Simulate at the targets and their neighbours, and krige the simulated data."""
        if self._beyond_extent(targets.points):
            return self._dense_errors(targets, include_noise, count, rng)
        data, weights, unexplained = self._operator(targets)
        simulate = joint_sampler(self._covariance, data, targets.points, include_noise, rng)
        trend_root = unexplained @ self.trend.coef_root

        def draw(count: int, rng: np.random.Generator) -> Floats:
            at_data, at_targets = np.vsplit(simulate(count, rng), [len(data.sites)])
            advance("draws")
            of_trend = trend_root @ rng.standard_normal((trend_root.shape[1], count))
            return at_targets - weights @ at_data + of_trend

        return draw_in_batches(draw, count, rng, len(data.sites) + len(targets.points))
