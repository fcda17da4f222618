"""The field given the data: universal kriging through any solver."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._progress import advance
from skcovprec._runtime._seeds import draw_in_batches
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._pooling import pool_noisy_sites
from skcovprec.inference._working_memory import prediction_bytes
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.prediction._blocks import Blocks, plan_blocks
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    LazyNormal,
    Normal,
    Predictive,
    Targets,
    with_std,
)
from skcovprec.inference.prediction._simulation import field_sampler, require_draws
from skcovprec.inference.prediction._subset_blocks import block_variances
from skcovprec.inference.prediction._subset_kriging import SubsetKriging
from skcovprec.inference.prediction._subset_leave_one_out import inverse_diagonal
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._averaged import averaged_between
from skcovprec.solvers._contract import Factorization

_TARGETS_AT_ONCE = 2**19  # So that kriging takes no more memory than the fit did, or little.
_DENSE_DRAWS = "Pass fewer rows of X, or use a stationary kernel, whose draws take linear memory."


class Posterior:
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

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return _AtTargets(self, targets, include_noise)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        blocks = plan_blocks(boxes, covariates, self.data.sites, self._block_model())
        return LazyNormal(partial(self.block_mean_and_variance, blocks))

    def left_out(self) -> Predictive:
        return LazyNormal(lambda with_variance: self.leave_one_out())

    def log_likelihood(self, reml: bool) -> tuple[float, float]:
        """Its value under this model, and the standard error of that."""
        logdet, error = self.factorization.logdet()
        value = self.trend.log_likelihood(len(self._weights), logdet, reml)
        return value, self._weights.shape[1] * error / 2

    def _trend_at(self, targets: Targets) -> Floats:
        return targets.basis @ (self.data.offset + self.trend.coef)

    def mean(self, targets: Targets) -> Floats:
        """Shape (m, n_replicates)."""
        return self._trend_at(targets) + self.matrix.cross_product(targets.points, self._weights)

    @property
    def _by_subsets(self) -> bool:
        """Whether variances come from subsets of the data."""
        direct = not self.factorization.iterative or self.factorization.landmarks() is not None
        return not direct and self.matrix.covariance.stationary is not None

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
        both = np.hstack([self._weights, self._solved_basis])
        kriged, kriged_basis = np.hsplit(
            self.matrix.cross_product(targets.points, both), [self._weights.shape[1]]
        )
        return self._trend_at(targets) + kriged, targets.basis - kriged_basis

    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        """Shapes (m, n_replicates) and (m,)."""
        mean, unexplained = self._kriged(targets)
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
        """`mean_and_variance` at each row given the others, with the nugget (Dubrule 1983)."""
        data = self.data
        if len(needed := np.flatnonzero(np.sum(data.basis**2, axis=1) > 1 - 1e-9)):
            raise ValueError(
                f"Without row {data.rows[needed].min()}, the other rows cannot determine the mean, "
                "so it cannot be left out. Use a simpler trend or fewer covariates."
            )
        diagonal = self._inverse_diagonal()
        precision = diagonal - self.trend.variance(self._solved_basis)
        if self._by_subsets:
            # Where a row sways the trend, the difference magnifies the subsets' error: solve there.
            swaying = np.flatnonzero(precision < 0.7 * diagonal)
            units = np.equal.outer(np.arange(len(diagonal)), swaying) * 1.0
            if len(swaying):
                precision[swaying] += self.factorization.quadratic_forms(units) - diagonal[swaying]
        mean = data.basis @ data.offset + data.values - self._weights / precision[:, None]
        return mean, (1 / precision - data.noise).clip(min=0.0)

    def _block_model(self) -> AnyCovariance:
        """The covariance that the quadrature of a block has to resolve."""
        return self.matrix.covariance

    def _block_variance(self, blocks: Blocks) -> Floats:
        """As `_field_variance`, for averages."""
        model, landmarks = self.matrix.covariance, self._landmarks
        if self._by_subsets and require_stationary(model).variance > 0:
            return block_variances(self._subsets, blocks)
        variance = blocks.prior_variances(model)
        for rows, nodes, weights in blocks.quadratures(2**17, 16 + 2**21 // len(landmarks)):
            cross = averaged_between(model, nodes, weights, landmarks, len(blocks))
            variance[rows] -= self.factorization.explained(cross.T)
            advance("variances")
        return variance

    def block_mean_and_variance(self, blocks: Blocks, with_variance: bool) -> tuple[Floats, Floats]:
        """Of the field's averages. The variance is zero unless it is asked for."""
        mean = np.empty((len(blocks), self._weights.shape[1]))
        unexplained = np.empty((len(blocks), self._solved_basis.shape[1]))
        for batch in blocks.for_means().batches(max(2**19, 2 * len(self.data.sites))):
            basis = self.data.trend.basis(batch.nodes, blocks.covariates[batch.owners])
            at_nodes = self._kriged(Targets(batch.nodes, basis))
            mean[batch.rows], unexplained[batch.rows] = (batch.averages @ x for x in at_nodes)
            advance("blocks")
        if not with_variance:
            return mean, np.zeros(len(blocks))
        variance = self._block_variance(blocks) + self.trend.variance(unexplained)
        return mean, variance.clip(min=0.0)

    def covariance(self, targets: Targets, include_noise: bool) -> Floats:
        """Shape (m, m). It takes one solve per target."""
        points, sites, model = targets.points, self.data.sites.points, self.matrix.covariance
        require_memory(
            24.0 * len(points) ** 2,
            f"The covariance matrix of {len(points):,} points",
            "Use return_std=True or sample_y.",
        )
        covariance = model.between(points, points)
        for span in spans(len(points), max(16, 2**22 // len(sites))):
            solved = self.factorization.solve(model.between(points[span], sites).T)
            covariance[:, span] -= self.matrix.cross_product(points, solved)
        unexplained = targets.basis - self.matrix.cross_product(points, self._solved_basis)
        covariance += unexplained @ self.trend.coef_cov @ unexplained.T
        covariance = (covariance + covariance.T) / 2
        diagonal = covariance.diagonal().clip(
            min=0.0
        ) + include_noise * self.matrix.covariance.nugget_at(points)
        np.fill_diagonal(covariance, diagonal)
        return covariance

    def _beyond_extent(self, points: Floats) -> bool:
        """Whether an intrinsic field is wanted outside the box where it is a proper one."""
        sites = self.data.sites
        if sites.axes.extent is None:
            return False
        centre = sites.points.min(axis=0) + np.divide(sites.axes.extent, 2)
        return bool(np.any(np.abs(points - centre) > sites.axes.extent))

    def _errors(self, targets: Targets, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the kriging error: simulate everywhere, and krige the simulated data."""
        data, model, m = self.data, self.matrix.covariance.stationary, len(targets.points)
        few = min(count, 2000) if self.factorization.iterative else max(2000, len(data.sites))
        if m <= few or model is None or self._beyond_extent(targets.points):
            require_memory(48.0 * m * m, f"Dense draws at {m:,} points", _DENSE_DRAWS)
            values, vectors = np.linalg.eigh(self.covariance(targets, include_noise=True))
            # The symmetric root, unlike the eigenvectors, is continuous in the matrix.
            root = vectors * np.sqrt(values.clip(min=0.0))
            return root @ (vectors.T @ rng.standard_normal((m, count)))
        everywhere = np.vstack([data.sites.points, targets.points])
        noise = np.r_[data.noise, np.zeros(m)]
        simulate = field_sampler(model, everywhere, data.sites.axes, noise, rng)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            at_data, at_targets = np.vsplit(simulate(count, rng), [len(data.sites)])
            coef = self.trend.coef_cov @ (self._solved_basis.T @ at_data)
            weights = self.factorization.solve(at_data) - self._solved_basis @ coef
            kriged = targets.basis @ coef + self.matrix.cross_product(targets.points, weights)
            advance("draws")
            return at_targets - kriged

        return draw_in_batches(draw, count, rng, len(everywhere))

    def sample(self, targets: Targets, n_samples: int, rng: np.random.Generator) -> Floats:
        """Joint draws with the nugget, of shape (m, n_replicates, n_samples)."""
        m, n_replicates = len(targets.points), self._weights.shape[1]
        draws = self._errors(targets, n_replicates * n_samples, rng).reshape(m, -1, n_samples)
        draws += self.mean(targets)[..., None]
        return draws


@dataclass(frozen=True, eq=False)
class _AtTargets(Normal, JointPredictive):
    posterior: Posterior
    targets: Targets
    include_noise: bool

    def _parts(self) -> list[Targets]:
        data, points, basis = self.posterior.data, self.targets.points, self.targets.basis
        size, m = max(_TARGETS_AT_ONCE, len(data.sites)), len(points)
        working = prediction_bytes(data.sites, self.posterior.factorization.iterative, min(m, size))
        results, remedy = 32.0 * m * data.values.shape[1], "Pass fewer rows of X at a time."
        require_memory(results + working, f"Kriging at {m:,} points", remedy)
        return [Targets(points[span], basis[span]) for span in spans(m, size)]

    def mean(self) -> Floats:
        return np.vstack([self.posterior.mean(part) for part in self._parts()])

    def moments(self) -> tuple[Floats, Floats]:
        both = (self.posterior.mean_and_variance(x, self.include_noise) for x in self._parts())
        return with_std(*map(np.concatenate, zip(*both, strict=True)))

    def covariance(self) -> Floats:
        matrix = self.posterior.covariance(self.targets, self.include_noise)
        return matrix.reshape(len(matrix), len(matrix), -1)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        require_draws(count * self.posterior.data.values.shape[1], len(self.targets.points))
        return self.posterior.sample(self.targets, count, rng)
