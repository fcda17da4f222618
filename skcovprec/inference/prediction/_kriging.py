"""The field given the data: universal kriging through any solver."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import call
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._seeds import draw_in_batches
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._pooling import pool_columns, pool_noisy_sites
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._simulation import joint_sampler
from skcovprec.inference.prediction._subset_blocks import block_variances, krige_blocks
from skcovprec.inference.prediction._subset_kriging import SubsetKriging
from skcovprec.inference.prediction._subset_leave_one_out import inverse_diagonal
from skcovprec.kernels._contract import require_stationary
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._averaged import averaged_between
from skcovprec.solvers._contract import Factorization

SWAYING = 0.7
"""A row sways the trend if estimating that leaves under this share of its precision."""


class Posterior(Conditioned):
    """Means, variances and draws under the model of `matrix`. Replicates are columns.

    `guess` is a nearby solution for the columns [basis, values] of the data.
    """

    def __init__(
        self,
        data: Observations,
        matrix: CovarianceMatrix,
        factorization: Factorization,
        guess: Floats | None = None,
    ) -> None:
        self.data, self.matrix, self.factorization = data, matrix, factorization
        columns, q = np.hstack([data.basis, data.values]), data.basis.shape[1]
        solution = factorization.solve(columns, guess)
        self.trend = GeneralisedLeastSquares.from_gram(columns.T @ solution, q)
        self._solved_basis = solution[:, :q]
        self._weights = solution @ self.trend.contrast

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_subsets"}

    @cached_property
    def _subsets(self) -> SubsetKriging:
        covariance, noise = require_stationary(self.matrix.covariance), self.matrix.total_noise
        sites, pooled = pool_noisy_sites(self.data.sites, covariance, noise.variances)
        return SubsetKriging(sites, covariance, pooled)

    @property
    def _iterative(self) -> bool:
        return self.factorization.iterative

    def log_likelihood(self, reml: bool) -> tuple[float, float]:
        """Its value under this model, and the standard error of that."""
        logdet, error = self.factorization.logdet()
        value = self.trend.log_likelihood(len(self._weights), logdet, reml)
        return value, self._weights.shape[1] * error / 2

    def mean(self, targets: Targets) -> Floats:
        return self._trend_at(targets) + self.matrix.cross_product(targets.points, self._weights)

    @property
    def _by_subsets(self) -> bool:
        """Whether variances come from subsets of the data."""
        direct = not self.factorization.iterative or self.factorization.landmarks() is not None
        return not direct and self.matrix.covariance.stationary is not None

    @property
    def _field_by_subsets(self) -> bool:
        """Whether variances come from subsets, and the model has a field beside its noise."""
        return self._by_subsets and require_stationary(self.matrix.covariance).variance > 0

    @property
    def _landmarks(self) -> Floats:
        points = self.factorization.landmarks()
        return self.data.sites.points if points is None else points

    def _field_variance(self, points: Floats) -> Floats:
        """The variance of the field given the data, if the trend were known."""
        if (direct := self.factorization.field_variance(points)) is not None:
            return direct
        covariance, landmarks = self.matrix.covariance, self._landmarks
        variance = covariance.prior_variance(points, include_noise=False)
        if self._by_subsets:
            return self._subsets.krige(points)[0] if variance.any() else variance
        for span in spans(len(points), max(16, 2**18 // len(landmarks))):
            cross = covariance.between(points[span], landmarks).T
            variance[span] -= self.factorization.explained(cross)
        return variance

    def _kriged(self, targets: Targets) -> tuple[Floats, Floats]:
        """The mean, and the part of the trend's basis that the data do not account for."""
        return self._with_trend(
            targets.basis, self.matrix.cross_product(targets.points, self._both)
        )

    @property
    def _both(self) -> Floats:
        return np.hstack([self._weights, self._solved_basis])

    def _with_trend(self, basis: Floats, products: Floats) -> tuple[Floats, Floats]:
        """As `_kriged`, from the covariances with the sites times `_both`."""
        kriged, kriged_basis = np.hsplit(products, [self._weights.shape[1]])
        return basis @ (self.data.offset + self.trend.coef) + kriged, basis - kriged_basis

    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        # One thread can do the subsets' serial set-up while the others krige.
        tasks: list[Callable[[], Any]] = [partial(self._kriged, targets)]
        if self._field_by_subsets:
            tasks.append(lambda: self._subsets)
        mean, unexplained = thread_map(call, tasks)[0]
        variance = self._field_variance(targets.points) + self.trend.variance(unexplained)
        # Clip only the sum: for an intrinsic field, one of its parts may be negative.
        variance = variance.clip(min=0.0)
        if include_noise:
            variance += self.matrix.covariance.nugget_at(targets.points)
        return mean, variance

    def _inverse_diagonal(self) -> Floats:
        data, model = self.data, self.matrix.covariance.stationary
        if (exact := self.factorization.inverse_diagonal(len(data.sites))) is not None:
            return exact
        if model is None:
            return np.linalg.inv(self.matrix.toarray()).diagonal().astype(float)
        noise = self.matrix.total_noise.variances
        if model.variance == 0:
            return 1 / noise
        diagonal = inverse_diagonal(data.sites, model, noise)
        # Where known noise is most of a row's variance, `std` is a small difference. The field's
        # variance at the site gives it more accurately.
        if len(rows := np.flatnonzero(data.noise * diagonal > 0.5)):
            left = self._field_variance(data.sites.points[rows]) / noise[rows]
            diagonal[rows] = np.maximum(diagonal[rows], (1 - left) / noise[rows])
        return diagonal

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """From the diagonal of the inverse, without any further solve."""
        data = self.data
        data.require_dispensable()
        diagonal = self._inverse_diagonal()
        precision = diagonal - self.trend.variance(self._solved_basis)
        if self._by_subsets:
            # Where a row sways the trend, the difference magnifies the subsets' error: solve there.
            swaying = np.flatnonzero(precision < SWAYING * diagonal)
            units = np.equal.outer(np.arange(len(diagonal)), swaying) * 1.0
            if len(swaying):
                precision[swaying] += self.factorization.quadratic_forms(units) - diagonal[swaying]
        mean = data.basis @ data.offset + data.values - self._weights / precision[:, None]
        return mean, (1 / precision - data.noise).clip(min=0.0)

    def _block_variance(self, blocks: Blocks) -> Floats:
        """As `_field_variance`, for averages."""
        model, landmarks = self.matrix.covariance, self._landmarks
        if self._field_by_subsets:
            return block_variances(self._subsets, blocks, self.matrix.resolution)
        variance = blocks.prior_variances(model)
        for rows, nodes, weights in blocks.quadratures(2**17, 16 + 2**21 // len(landmarks)):
            cross = averaged_between(model, nodes, weights, landmarks, len(blocks))
            variance[rows] -= self.factorization.explained(cross.T)
            advance("variances")
        return variance

    def _block_means(self, blocks: Blocks) -> tuple[Floats, Floats]:
        """As `_kriged`, for averages."""
        widths = self._weights.shape[1], self.data.basis.shape[1]
        mean, unexplained = (np.zeros((len(blocks), width)) for width in widths)
        for batch in blocks.for_means().batches(max(2**19, 2 * len(self.data.sites))):
            basis = self.data.trend.basis(batch.nodes, blocks.covariates[batch.owners])
            kriged, left = self._kriged(Targets(batch.nodes, basis))
            mean[batch.rows] += batch.averages @ kriged
            unexplained[batch.rows] += batch.averages @ left
            advance("blocks")
        return mean, unexplained

    def _subset_columns(self) -> Floats:
        """The columns that `_both` solves for, at the sites of `_subsets`."""
        data, covariance = self.data, require_stationary(self.matrix.covariance)
        columns = np.hstack([data.values - data.basis @ self.trend.coef, data.basis])
        if len(self._subsets.sites) == len(data.sites):
            return columns
        return pool_columns(data.sites, covariance, self.matrix.total_noise.variances, columns)

    def _many_sites_blocks(
        self, blocks: Blocks, with_variance: bool
    ) -> tuple[Floats, Floats, Floats]:
        """`_block_means` and `_block_variance`, with exact means at few nodes of each block."""
        model = self.matrix.resolution, self._subset_columns()
        found = krige_blocks(self._subsets, blocks, *model, with_variance)
        basis = blocks.basis_less_centres(self.data.trend, found.orders == 1)
        mean, unexplained = self._with_trend(basis, found.differences)
        at_nodes = self._block_means(blocks.coarsened(found.orders))
        return mean + at_nodes[0], unexplained + at_nodes[1], found.variances

    def _few_sites_blocks(self, blocks: Blocks) -> tuple[Floats, Floats, Floats]:
        """`_block_means` and `_block_variance`, from one evaluation of the covariances."""
        model, points, both = self.matrix.covariance, self.data.sites.points, self._both
        products, basis = (np.empty((len(blocks), x.shape[1])) for x in (both, self.data.basis))
        variance = blocks.prior_variances(model)
        for rows, nodes, weights in blocks.quadratures(2**17, 16 + 2**21 // len(points)):
            cross = averaged_between(model, nodes, weights, points, len(blocks))
            products[rows], basis[rows] = (
                cross @ both,
                blocks[rows].basis(self.data.trend, nodes, weights),
            )
            variance[rows] -= self.factorization.explained(cross.T)
            advance("variances")
        return *self._with_trend(basis, products), variance

    def block_mean_and_variance(self, blocks: Blocks, with_variance: bool) -> tuple[Floats, Floats]:
        few = len(self.data.sites) <= DENSE_LIMIT
        plain = type(self.matrix) is CovarianceMatrix and self.factorization.landmarks() is None
        if self._field_by_subsets and not few:
            mean, unexplained, variance = self._many_sites_blocks(blocks, with_variance)
        elif not with_variance:
            mean = self._block_means(blocks)[0]
        elif plain and few and not self._by_subsets:
            mean, unexplained, variance = self._few_sites_blocks(blocks)
        else:
            (mean, unexplained), variance = self._block_means(blocks), self._block_variance(blocks)
        if not with_variance:
            return mean, np.zeros(len(blocks))
        return mean, (variance + self.trend.variance(unexplained)).clip(min=0.0)

    def _field_covariance(self, targets: Targets) -> Floats:
        """It takes one solve per target."""
        points, sites, model = targets.points, self.data.sites.points, self.matrix.covariance
        covariance = model.between(points, points)
        for span in spans(len(points), max(16, 2**22 // len(sites))):
            solved = self.factorization.solve(model.between(points[span], sites).T)
            covariance[:, span] -= self.matrix.cross_product(points, solved)
        unexplained = targets.basis - self.matrix.cross_product(points, self._solved_basis)
        return covariance + unexplained @ self.trend.coef_cov @ unexplained.T

    def _average_terms(self, points: Floats, average: csr_array) -> tuple[float, Floats]:
        """One combination's prior variance, and its covariances with the sites."""
        own, weights = Sites(points[average.indices], self.data.sites.axes), average.data[:, None]
        among = CovarianceMatrix(own, self.matrix.covariance, np.zeros(len(own)))
        prior = average.data @ among.cross_product(own.points, weights)[:, 0]
        return prior, among.cross_product(self.data.sites.points, weights)[:, 0]

    def average_variances(self, targets: Targets, averages: csr_array) -> Floats | None:
        """It takes one solve for each."""
        out, terms = np.empty(averages.shape[0]), partial(self._average_terms, targets.points)
        for span in spans(len(out), max(16, 2**22 // len(self.data.sites))):
            rows = [averages[k : k + 1] for k in range(span.start, span.stop)]
            prior, cross = map(np.array, zip(*thread_map(terms, rows), strict=True))
            unexplained = averages[span] @ targets.basis - cross @ self._solved_basis
            out[span] = prior - self.factorization.quadratic_forms(cross.T)
            out[span] += self.trend.variance(unexplained)
            advance("zones")
        return out.clip(min=0.0)

    def _kriged_draws(self, targets: Targets, at_data: Floats) -> Floats:
        """Universal kriging of each column of simulated data."""
        coef = self.trend.coef_cov @ (self._solved_basis.T @ at_data)
        weights = self.factorization.solve(at_data) - self._solved_basis @ coef
        advance("draws")
        return targets.basis @ coef + self.matrix.cross_product(targets.points, weights)

    def _errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        """Simulate everywhere, and krige the simulated data."""
        data, model, m = self.data, self.matrix.covariance.stationary, len(targets.points)
        few = min(count, 2000) if self.factorization.iterative else max(2000, len(data.sites))
        if m <= few or model is None or self._beyond_extent(targets.points):
            return self._dense_errors(targets, include_noise, count, rng)
        simulate = joint_sampler(model, data, targets.points, include_noise, rng)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            at_data, at_targets = np.vsplit(simulate(count, rng), [len(data.sites)])
            return at_targets - self._kriged_draws(targets, at_data)

        return draw_in_batches(draw, count, rng, len(data.sites) + m)
