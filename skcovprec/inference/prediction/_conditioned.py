"""A field given the data, whichever way it is kriged, and its predictive distributions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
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
from skcovprec.inference.prediction._simulation import require_draws
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix

_TARGETS_AT_ONCE = 2**19  # So that kriging takes no more memory than the fit did, or little.
_DENSE_DRAWS = "Pass fewer rows of X, or use a stationary kernel, whose draws take linear memory."


class Conditioned(ABC):
    """The model of `matrix` given `data`, as a `Predictor`. Replicates are columns."""

    data: Observations
    matrix: CovarianceMatrix
    trend: GeneralisedLeastSquares
    follows_kernel = True
    """Whether plain kriging with the kernel, from nearby sites, would give much the same."""

    @abstractmethod
    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        """Shapes (m, n_replicates) and (m,)."""

    @abstractmethod
    def block_mean_and_variance(self, blocks: Blocks, with_variance: bool) -> tuple[Floats, Floats]:
        """Of the field's averages. The variance may be zero unless it is asked for."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Floats, Floats]:
        """`mean_and_variance` at each row given the others, with the nugget."""

    @abstractmethod
    def _field_covariance(self, targets: Targets) -> Floats:
        """That of the kriging errors, without the nugget."""

    @abstractmethod
    def _errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draws of the kriging error, with the nugget or without."""

    @property
    def _iterative(self) -> bool:
        """Whether kriging needs the memory of iterative solves."""
        return False

    @property
    def trend_coef(self) -> Floats:
        """Of the trend's terms in the user's units, with a column for each replicate."""
        return self.data.trend.to_user_units() @ (self.data.offset + self.trend.coef)

    def mean(self, targets: Targets) -> Floats:
        """The mean alone, which may cost less."""
        return self.mean_and_variance(targets, False)[0]

    def targets(self, coordinates: Floats, covariates: Floats) -> Targets:
        points = self.data.sites.embed(coordinates)
        return Targets(points, self.data.trend.basis(points, covariates))

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return _AtTargets(self, targets, include_noise)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        blocks = plan_blocks(boxes, covariates, self.data.sites, self._block_model())
        return LazyNormal(partial(self.block_mean_and_variance, blocks))

    def left_out(self) -> Predictive:
        return LazyNormal(lambda with_variance: self.leave_one_out())

    def _trend_at(self, targets: Targets) -> Floats:
        return targets.basis @ (self.data.offset + self.trend.coef)

    def _block_model(self) -> AnyCovariance:
        """The covariance that the quadrature of a block has to resolve."""
        return self.matrix.covariance

    def covariance(self, targets: Targets, include_noise: bool) -> Floats:
        """Shape (m, m)."""
        m, remedy = len(targets.points), "Use return_std=True or sample_y."
        require_memory(24.0 * m**2, f"The covariance matrix of {m:,} points", remedy)
        covariance = self._field_covariance(targets)
        covariance = (covariance + covariance.T) / 2
        nugget = include_noise * self.matrix.covariance.nugget_at(targets.points)
        np.fill_diagonal(covariance, covariance.diagonal().clip(min=0.0) + nugget)
        return covariance

    def average_variances(self, targets: Targets, averages: csr_array) -> Floats | None:
        """Of combinations of the field at `targets`. None leaves them to draws."""
        return None

    def _beyond_extent(self, points: Floats) -> bool:
        """Whether an intrinsic field is wanted outside the box where it is a proper one."""
        sites = self.data.sites
        if sites.axes.extent is None:
            return False
        centre = sites.points.min(axis=0) + np.divide(sites.axes.extent, 2)
        return bool(np.any(np.abs(points - centre) > sites.axes.extent))

    def _dense_errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        m = len(targets.points)
        require_memory(48.0 * m * m, f"Dense draws at {m:,} points", _DENSE_DRAWS)
        values, vectors = np.linalg.eigh(self.covariance(targets, include_noise))
        # The symmetric root, unlike the eigenvectors, is continuous in the matrix.
        root = vectors * np.sqrt(values.clip(min=0.0))
        return root @ (vectors.T @ rng.standard_normal((m, count)))

    def sample(
        self, targets: Targets, include_noise: bool, n_samples: int, rng: np.random.Generator
    ) -> Floats:
        """Joint draws, of shape (m, n_replicates, n_samples)."""
        m, n_replicates = len(targets.points), self.data.values.shape[1]
        draws = self._errors(targets, include_noise, n_replicates * n_samples, rng).reshape(
            m, -1, n_samples
        )
        draws += self.mean(targets)[..., None]
        return draws


@dataclass(frozen=True, eq=False)
class _AtTargets(Normal, JointPredictive):
    posterior: Conditioned
    targets: Targets
    include_noise: bool

    def _parts(self) -> list[Targets]:
        data, points, basis = self.posterior.data, self.targets.points, self.targets.basis
        size, m = max(_TARGETS_AT_ONCE, len(data.sites)), len(points)
        working = prediction_bytes(data.sites, self.posterior._iterative, min(m, size))
        results, remedy = 32.0 * m * data.values.shape[1], "Pass fewer rows of X at a time."
        require_memory(results + working, f"Kriging at {m:,} points", remedy)
        return [Targets(points[span], basis[span]) for span in spans(m, size)]

    def mean(self) -> Floats:
        if "_moments" in vars(self):
            return self._moments[0]
        return np.vstack([self.posterior.mean(part) for part in self._parts()])

    def moments(self) -> tuple[Floats, Floats]:
        return self._moments

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """One kriging serves all that is read from this distribution."""
        both = (self.posterior.mean_and_variance(x, self.include_noise) for x in self._parts())
        return with_std(*map(np.concatenate, zip(*both, strict=True)))

    def covariance(self) -> Floats:
        matrix = self.posterior.covariance(self.targets, self.include_noise)
        return matrix.reshape(len(matrix), len(matrix), -1)

    def variances_of(self, averages: csr_array) -> Floats | None:
        assert not self.include_noise
        return self.posterior.average_variances(self.targets, averages)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        require_draws(count * self.posterior.data.values.shape[1], len(self.targets.points))
        return self.posterior.sample(self.targets, self.include_noise, count, rng)
