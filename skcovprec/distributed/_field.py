"""One fitted model of more data than a task can hold, which kriges from any part of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.geometry._sites import Sites
from skcovprec.inference.calibration._local_scale import FEWEST_CALIBRATED
from skcovprec.inference.calibration._residuals import Residuals
from skcovprec.inference.calibration._roughness import Roughness
from skcovprec.inference.data._bounds import ends_of
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Model, Problem
from skcovprec.inference.data._trend import Trend
from skcovprec.inference.data._warps import Bounds, Warp
from skcovprec.inference.gaussian._censoring import pose
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._moving_neighbourhood import MovingNeighbourhood
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._translate import stationary_covariance, translate


@dataclass(frozen=True, eq=False)
class Rows:
    """Places, with the columns of their covariates, and their values or NaN."""

    coordinates: Floats
    covariates: Floats
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(self.coordinates[which], self.covariates[which], self.values[which])

    @property
    def X(self) -> Floats:
        return np.hstack([self.coordinates, self.covariates])

    def dataset(self, metric: str, labels: list[str] | None = None) -> Dataset:
        """`labels` name the covariates."""
        sites = Sites.from_coordinates(self.coordinates, metric)
        names = ["x_km", "y_km", "z_km"] if sites.axes.sphere else ["x", "y"]
        names += labels or [f"covariate {k}" for k in range(self.covariates.shape[1])]
        return Dataset(sites, self.covariates, self.values[:, None], np.zeros(len(self)), names)


def sides_on(bounds: Bounds, values: Floats) -> Floats:
    """-1 for a value on the lower bound, +1 for one on the upper, and else 0."""
    low, high = ends_of(bounds)
    return 1.0 * (values == high) - (values == low)


@dataclass(frozen=True, eq=False)
class Mean:
    """The trend's basis, with coefficients that are common to all chunks."""

    trend: Trend
    coef: Floats
    coef_cov: Floats

    @classmethod
    def of(cls, posterior: Conditioned) -> "Mean":
        data, found = posterior.data, posterior.trend
        return cls(data.trend, (data.offset + found.coef)[:, 0], found.coef_cov)

    def columns(self, points: Floats, covariates: Floats, values: Floats) -> Floats:
        """The basis, then the residuals."""
        basis = self.trend.basis(points, covariates)
        return np.column_stack([basis, values - basis @ self.coef])


@dataclass(frozen=True, eq=False)
class Field:
    """The Gaussian field of the values after `warp`. `estimator` keeps its kernel, and has no warp.

    A value on one of the `bounds` is a limit.
    """

    estimator: DifferenceFilterGP
    mean: Mean
    warp: Warp | None = None
    bounds: Bounds = None

    def points(self, rows: Rows) -> Floats:
        return Sites.from_coordinates(rows.coordinates, self.estimator.metric).points

    def _about_the_mean(self, rows: Rows) -> tuple[Floats, Dataset]:
        """The trend's basis, and the residuals with a first working value for each limit."""
        values = self.warp.forward(rows.values) if self.warp else rows.values
        columns = self.mean.columns(self.points(rows), rows.covariates, values)
        residuals = Rows(rows.coordinates, rows.covariates[:, :0], columns[:, -1])
        dataset = residuals.dataset(self.estimator.metric)
        if (sides := sides_on(self.bounds, rows.values)).any():
            covariance = stationary_covariance(self.estimator.kernel, dataset.sites.axes)
            variance = covariance.variance + covariance.nugget
            dataset = dataset.with_limits(sides, variance)
        return columns[:, :-1], dataset

    def _posed(self, residuals: Dataset) -> tuple[Dataset, Problem]:
        return pose(residuals.gridded, Model(None, self.estimator.kernel, estimate=False))

    def roughness(self, rows: Rows, n_levels: int) -> Roughness | None:
        """None if the rows are too few."""
        if len(rows) < FEWEST_CALIBRATED:
            return None
        problem = self._posed(self._about_the_mean(rows)[1])[1]
        data, stand_in = problem.data, translate(problem.kernel, problem.data.sites.axes)
        hidden = data.limits.sides != 0 if data.limits else None
        return Roughness(Residuals(problem.matrix(), stand_in, data.values, hidden), n_levels)

    def _from_nearest(
        self, basis: Floats, residuals: Dataset, at: Targets
    ) -> tuple[Floats, Floats]:
        problem, mean = self._posed(residuals)[1], self.mean
        data = replace(
            problem.data,
            trend=mean.trend,
            basis=basis[problem.data.rows],
            offset=mean.coef[:, None],
        )
        # The residuals leave nothing to add to the common trend.
        nothing = np.zeros((len(mean.coef), 1))
        trend = GeneralisedLeastSquares(nothing, mean.coef_cov, np.r_[nothing, [[1.0]]], 0.0, 0.0)
        covariance = require_stationary(problem.covariance.fixed())
        moving = MovingNeighbourhood(data, covariance, self.estimator.n_neighbors, trend)
        kriged, variance = moving.mean_and_variance(at, True)
        return kriged[:, 0], np.sqrt(variance)

    def krige(self, rows: Rows, targets: Rows) -> tuple[Floats, Floats]:
        """The field's mean and std at the `targets`, on one thread."""
        mean, points = self.mean, self.points(targets)
        at = Targets(points, mean.trend.basis(points, targets.covariates))
        with threads(1), serial_blas:
            basis, residuals = self._about_the_mean(rows)
            if self.estimator.kriging == "nearest":
                return self._from_nearest(basis, residuals, at)
            residuals = self._posed(residuals)[0] if residuals.limits else residuals
        # Kriging the basis beside the residuals gives what the common trend adds to the error.
        local = clone(self.estimator).set_params(trend=None, n_jobs=1)
        local.fit(rows.coordinates, np.hstack([basis, residuals.values]), residuals.noise)
        both = local.predict(targets.coordinates, return_std=True)
        kriged, std = (np.reshape(a, (len(targets), -1)) for a in both)
        unexplained = at.basis - kriged[:, :-1]
        variance = std[:, -1] ** 2 + np.sum(unexplained @ mean.coef_cov * unexplained, axis=1)
        return at.basis @ mean.coef + kriged[:, -1], np.sqrt(variance)
