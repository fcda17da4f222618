"""The field given the data: universal kriging through any solver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcovprec._memory import require_memory
from skcovprec._parallel import spans
from skcovprec._typing import Floats
from skcovprec.inference._likelihood import GeneralisedLeastSquares
from skcovprec.inference._local_variance import LocalVariance
from skcovprec.inference._observations import Observations
from skcovprec.inference._simulation import draw_field
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Factorization
from skcovprec.solvers._low_rank import LowRank


@dataclass(frozen=True, eq=False)
class Targets:
    """Where to predict: points in the space of the sites, and the trend's basis there."""

    points: Floats
    basis: Floats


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
        return {name: value for name, value in vars(self).items() if name != "_local_variance"}

    @cached_property
    def _local_variance(self) -> LocalVariance:
        assert isinstance(self.matrix.covariance, Covariance)
        return LocalVariance(self.data.sites, self.matrix.covariance, self.data.noise)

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

    def _field_variance(self, points: Floats) -> Floats:
        """The variance of the field given the data, if the trend were known."""
        covariance, sites = self.matrix.covariance, self.data.sites.points
        if isinstance(self.factorization, LowRank):
            return self.factorization.field_variance(points)
        if self.factorization.iterative and isinstance(covariance, Covariance):
            if covariance.variance == 0:
                return np.zeros(len(points))
            return self._local_variance(points)
        variance = covariance.prior_variance(points, include_noise=False)
        for span in spans(len(points), max(16, 2**18 // len(sites))):
            cross = covariance.between(points[span], sites).T
            variance[span] -= self.factorization.quadratic_forms(cross)
        return variance

    def _nugget(self, points: Floats) -> Floats:
        covariance = self.matrix.covariance
        if isinstance(covariance, Covariance):
            return np.full(len(points), covariance.nugget)
        total, field = (covariance.prior_variance(points, noisy) for noisy in (True, False))
        return (total - field).clip(min=0.0)

    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        """Shapes (m, n_replicates) and (m,)."""
        both = np.hstack([self._weights, self._solved_basis])
        kriged, kriged_basis = np.hsplit(
            self.matrix.cross_product(targets.points, both), [self._weights.shape[1]]
        )
        unexplained = targets.basis - kriged_basis
        variance = self._field_variance(targets.points)
        variance += np.sum(unexplained @ self.trend.coef_cov * unexplained, axis=1).clip(min=0.0)
        variance = variance.clip(min=0.0)  # Only the sum is a variance, for an intrinsic field.
        if include_noise:
            variance += self._nugget(targets.points)
        return self._trend_at(targets) + kriged, variance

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
        diagonal = covariance.diagonal().clip(min=0.0) + include_noise * self._nugget(points)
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
        data, model, m = self.data, self.matrix.covariance, len(targets.points)
        few = count if self.factorization.iterative else max(2000, len(data.sites))
        if m <= few or not isinstance(model, Covariance) or self._beyond_extent(targets.points):
            values, vectors = np.linalg.eigh(self.covariance(targets, include_noise=True))
            # The symmetric root, unlike the eigenvectors, is continuous in the matrix.
            root = vectors * np.sqrt(values.clip(min=0.0))
            return root @ (vectors.T @ rng.standard_normal((m, count)))
        everywhere = np.vstack([data.sites.points, targets.points])
        noise = np.r_[data.noise, np.zeros(m)]
        drawn = draw_field(model, everywhere, data.sites.axes, noise, count, rng)
        at_data, at_targets = np.vsplit(drawn, [len(data.sites)])
        coef = self.trend.coef_cov @ (self._solved_basis.T @ at_data)
        weights = self.factorization.solve(at_data) - self._solved_basis @ coef
        kriged = targets.basis @ coef + self.matrix.cross_product(targets.points, weights)
        return at_targets - kriged

    def sample(self, targets: Targets, n_samples: int, rng: np.random.Generator) -> Floats:
        """Joint draws with the nugget, of shape (m, n_replicates, n_samples)."""
        mean = self.mean(targets)
        errors = self._errors(targets, mean.shape[1] * n_samples, rng)
        return mean[..., None] + errors.reshape(*mean.shape, n_samples)
