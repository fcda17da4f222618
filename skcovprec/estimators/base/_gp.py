"""The API that all estimators share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_scalar
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from skcovprec._runtime._memory import explaining_shortage, require_memory
from skcovprec._runtime._parallel import serial_blas, spans, threads
from skcovprec._runtime._progress import progress
from skcovprec._runtime._seeds import generator_from, seed_from
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.report._cautions import (
    on_bounds,
    too_few_values,
    too_long_a_range,
    unconverged,
    vague_shape,
)
from skcovprec.estimators.base._fit import Fit
from skcovprec.estimators.base._inputs import check_noise, check_size, refuse_masked, split_columns
from skcovprec.estimators.base._shared_docs import with_shared_entries
from skcovprec.estimators.report._summary import (
    Report,
    cautions_and_notes,
    heading,
    microergodic_lines,
    parameter_table,
    trend_lines,
)
from skcovprec.estimators.base._working_memory import iterative_fit_bytes, prediction_bytes
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._default_kernels import data_starts, default_kernel
from skcovprec.inference.prediction._kriging import Targets
from skcovprec.inference.data._observations import Observations, observe
from skcovprec.inference.optimize._scoring import Optimum
from skcovprec.inference.prediction._simulation import require_draws
from skcovprec.inference.data._trend import DEGREES
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate
from skcovprec.solvers._contract import Solver

_FEWER_SITES = "Pass fewer rows of X, or use fill_gaps on a chunked raster."
_TARGETS_AT_ONCE = 2**19


class BaseGP(MultiOutputMixin, RegressorMixin, BaseEstimator, ABC):
    """Validates and reports. A subclass supplies `_fit`, `_log_likelihood` and `_theta_cov`."""

    _serves_intrinsic: ClassVar[bool] = False
    _memory_remedy: ClassVar[str] = _FEWER_SITES
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "kernel": [Kernel, None],
        "trend": [StrOptions({kind for kind in DEGREES if kind}), None],
        "coords": ["array-like", range, str, Integral, None],
        "metric": [StrOptions({"euclidean", "lonlat"})],
        "solver": [StrOptions({"auto", "dense", "pcg", "cholesky", "cholmod", "fft"}), Solver],
        "optimizer": [StrOptions({"auto"}), None],
        "reml": ["boolean"],
        "n_jobs": [
            Interval(Integral, 1, None, closed="left"),
            Interval(Integral, None, -1, closed="right"),
            None,
        ],
        "random_state": ["random_state"],
        "verbose": ["verbose"],
    }

    kernel: Kernel | None
    trend: str | None
    coords: Any
    metric: str
    solver: str | Solver
    optimizer: str | None
    reml: bool
    n_jobs: int | None
    random_state: Any
    verbose: bool

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("skcovprec."):
            cls.__doc__ = with_shared_entries(cls.__doc__)

    @abstractmethod
    def _fit(self, data: Observations, kernel: Kernel, estimate: bool, seed: int) -> Fit:
        """Condition on the data, after estimating `kernel.theta` if `estimate` is set."""

    @abstractmethod
    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        """The fitted estimator's objective and its standard error. None is the fitted `theta`."""

    @abstractmethod
    def _theta_cov(self) -> Floats:
        """The covariance of `kernel_.theta`, where `_fit` did not give it."""

    def _derived_lines(self) -> list[str]:
        """What `summary()` shows under the table of the kernel's parameters."""
        fit = self._fitted
        total = self.theta_cov_ + (0.0 if fit.probe_cov is None else fit.probe_cov)
        return microergodic_lines(self.kernel_, fit.posterior.data.sites, total)

    def _coords(self, n_columns: int) -> Any:
        """The `coords` to use for an `X` of this width."""
        return self.coords

    def _sites(self, coordinates: Floats) -> Sites:
        """The sites as this estimator's method needs them."""
        return Sites.from_coordinates(coordinates, self.metric)

    def _working_bytes(self, sites: Sites, n_replicates: int) -> float:
        """The memory of a fit, apart from what its solver judges for itself."""
        probed = self.optimizer is not None and getattr(self, "likelihood", "exact") == "exact"
        n_parameters = 4 if self.kernel is None else self.kernel.n_dims
        return iterative_fit_bytes(sites, n_parameters * probed, n_replicates + 1)

    @contextmanager
    def _running(self, task: str) -> Iterator[None]:
        title = f"{type(self).__name__}.{task}"
        remedy = self._memory_remedy if task == "fit" else "Pass fewer rows of X at a time."
        with (
            explaining_shortage(title, remedy),
            threads(self.n_jobs),
            serial_blas,
            progress(title, bool(self.verbose)),
        ):
            yield

    @property
    def _restricted(self) -> bool:
        """Whether the likelihood is that of contrasts, the only one an intrinsic field has."""
        return bool(self.reml) or intrinsic_order(self.kernel) >= 0

    def _with_intrinsic_terms(self, sites: Sites) -> tuple[Sites, str | None]:
        """The sites and trend, with the extent and the polynomials that a `PowerLaw` needs."""
        order = intrinsic_order(self.kernel)
        if order < 0:
            return sites, self.trend
        if not self._serves_intrinsic:
            raise ValueError(
                f"{type(self).__name__} needs a stationary kernel, and PowerLaw is intrinsic. "
                "Use DifferenceFilterGP."
            )
        axes = replace(sites.axes, extent=tuple(np.ptp(sites.points, axis=0).tolist()))
        degree = max(order, DEGREES[self.trend])
        return replace(sites, axes=axes), next(k for k, d in DEGREES.items() if d == degree)

    def _prepare(self, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None) -> Observations:
        refuse_masked(X=X, y=y, noise_var=noise_var)
        table, target = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True
        )
        values = np.asarray(target, dtype=np.float64).reshape(len(table), -1)
        names = getattr(self, "feature_names_in_", None)
        columns = self._columns = split_columns(self._coords(table.shape[1]), table.shape[1], names)
        sites = self._sites(table[:, columns.coordinates])
        sites, trend = self._with_intrinsic_terms(sites)
        what = f"A fit to {len(sites):,} sites"
        require_memory(self._working_bytes(sites, values.shape[1]), what, _FEWER_SITES)
        has_nugget = True
        if self.kernel is not None:
            covariance, point = translate(self.kernel, sites.axes), sites.points[:1]
            total, field = (covariance.prior_variance(point, noisy)[0] for noisy in (True, False))
            has_nugget = total > field or getattr(covariance, "nugget", 0) > 0
        noise, labels = check_noise(noise_var, len(table)), columns.labels(sites.axes.sphere)
        covariates = table[:, columns.covariates]
        return observe(sites, covariates, values, noise, trend, labels, has_nugget)

    def _initial_kernel(self, data: Observations) -> tuple[Kernel, bool]:
        """The kernel to start from, and whether there is anything to estimate."""
        kernel = default_kernel(data) if self.kernel is None else clone(self.kernel)
        if self.optimizer is None or not kernel.n_dims:
            return kernel, False
        n, q = data.basis.shape
        if n <= max(q, 1):
            raise ValueError(
                f"{n} sample(s) leave nothing to estimate the kernel from, with {q} "
                "coefficient(s) in the mean. Give more rows, or a kernel and optimizer=None."
            )
        if not data.spread and not data.noise.any():
            # The trend is exact, so the likelihood grows without end as the variance shrinks.
            return kernel.clone_with_theta(data_starts(data, kernel)[0]), False
        return kernel, True

    def _failings(self, optimum: Optimum, kernel: Kernel) -> list[str]:
        """Why the estimate may not be the best one."""
        # The default bounds are our own; summary() marks an estimate on one.
        return unconverged(optimum, kernel) + on_bounds(optimum, kernel) * (self.kernel is not None)

    def _doubts(self) -> list[str]:
        """Why the intervals of an estimated kernel may not hold."""
        return too_few_values(self._fitted, self._restricted)

    def fit(self, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None = None) -> Self:
        """Estimate the kernel and the trend, and condition on the data.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates, in any row order. A grid is recognised from them.
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            Replicates share the kernel, and each has its own trend coefficients.
        noise_var : float or array-like of shape (n_samples,), default=None
            Known error variance of each row. It is not part of a prediction's `std`.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        before = dict(vars(self))
        try:
            with self._running("fit"):
                data = self._prepare(X, y, noise_var)
                fit = self._fit(data, *self._initial_kernel(data), seed_from(self.random_state))
        except BaseException:
            self.__dict__ = before
            raise
        self._fitted, self.kernel_, self.solver_ = fit, fit.kernel, fit.solver.name
        coef = data.trend.to_user_units() @ (data.offset + fit.posterior.trend.coef)
        self.trend_coef_ = self._squeezed(coef).T
        self.n_iter_ = fit.optimum.n_iter if fit.optimum else 0
        self.converged_ = fit.optimum.converged if fit.optimum else True
        if fit.optimum:
            for message in self._failings(fit.optimum, fit.kernel):
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            for message in self._doubts():
                warnings.warn(message, stacklevel=2)
        return self

    @staticmethod
    def _squeezed(array: Floats) -> Floats:
        """Without the axis of replicates if there is only one."""
        return array[:, 0] if array.shape[1] == 1 else array

    @property
    def theta_cov_(self) -> Floats:
        """The covariance of `kernel_.theta`."""
        check_is_fitted(self)
        if self._fitted.theta_cov is None:
            with self._running("theta_cov_"):
                cov = self._theta_cov() if self.kernel_.n_dims else np.empty((0, 0))
            self._fitted.theta_cov = cov
        return self._fitted.theta_cov

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _split(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """The coordinates and the covariates of new rows."""
        check_is_fitted(self)
        refuse_masked(X=X)
        table = validate_data(self, X, dtype=np.float64, reset=False)
        return table[:, self._columns.coordinates], table[:, self._columns.covariates]

    def _targets(self, X: ArrayLike) -> Targets:
        coordinates, covariates = self._split(X)
        data = self._fitted.posterior.data
        points = data.sites.embed(coordinates)
        return Targets(points, data.trend.basis(points, covariates))

    def _parts(self, targets: Targets) -> list[Targets]:
        """So many at a time that kriging takes no more memory than the fit did, or little."""
        posterior, m = self._fitted.posterior, len(targets.points)
        sites, iterative = posterior.data.sites, posterior.factorization.iterative
        size = max(_TARGETS_AT_ONCE, len(sites))
        results = 32.0 * m * posterior.data.values.shape[1]
        require_memory(
            results + prediction_bytes(sites, iterative, min(m, size)),
            f"Kriging at {m:,} points",
            "Pass fewer rows of X at a time.",
        )
        return [Targets(targets.points[span], targets.basis[span]) for span in spans(m, size)]

    def _mean_and_std(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        std = np.sqrt(variance).reshape(len(mean), -1) * np.ones(mean.shape)
        return self._squeezed(mean), self._squeezed(std)

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
    ) -> Any:
        """Krige. A point's result does not depend on the other points asked for.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        return_std : bool, default=False
            Also return the standard deviation, which includes the trend's uncertainty.
        return_cov : bool, default=False
            Also return the joint covariance. It costs one solve per point.
        include_noise : bool, default=True
            Count the nugget, as for a new measurement. False gives the field alone.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, n_replicates)
        std : ndarray of the same shape, with `return_std`
        cov : ndarray of shape (m, m) or (m, m, n_replicates), with `return_cov`
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        targets, posterior = self._targets(X), self._fitted.posterior
        with self._running("predict"):
            if return_std:
                both = (posterior.mean_and_variance(x, include_noise) for x in self._parts(targets))
                return self._mean_and_std(*map(np.concatenate, zip(*both, strict=True)))
            mean = self._squeezed(np.vstack([posterior.mean(x) for x in self._parts(targets)]))
            if not return_cov:
                return mean
            cov = posterior.covariance(targets, include_noise)
            cov = cov.reshape(len(mean), len(mean), -1)  # A posterior may give one per replicate.
            return mean, cov[..., 0] if mean.ndim == 1 else cov * np.ones(mean.shape[1])

    def predict_block(self, X: ArrayLike, size: ArrayLike, return_std: bool = False) -> Any:
        """Krige the field's average over boxes, such as raster cells or mining blocks.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The centre of each box, and the averages of any covariates over it.
        size : float or array-like of shape (n_coordinates,)
            The sides of the boxes, in the units and order of the coordinates. With "lonlat"
            the first two are degrees, and the average is by area. A side may be zero.
        return_std : bool, default=False
            Also return the standard deviation of the average, of which the nugget is no part.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, n_replicates)
        std : ndarray of the same shape, with `return_std`

        Examples
        --------
        >>> from skcovprec import DifferenceFilterGP
        >>> X = np.random.default_rng(0).random((200, 2))
        >>> gp = DifferenceFilterGP().fit(X, X[:, 0] ** 2 + np.sin(2 * np.pi * X[:, 1]))
        >>> print(gp.predict_block([[0.5, 0.5]], size=1.0).round(2))
        [0.33]
        """
        coordinates, covariates = self._split(X)
        posterior = self._fitted.posterior
        sphere = posterior.data.sites.axes.sphere
        boxes = Boxes(coordinates, check_size(size, coordinates.shape[1], sphere), sphere)
        if not boxes.size.any():
            return self.predict(X, return_std, include_noise=False)
        with self._running("predict_block"):
            blocks = posterior.blocks(boxes, covariates)
            mean, std = self._mean_and_std(*posterior.block_mean_and_variance(blocks, return_std))
        return (mean, std) if return_std else mean

    def loo_predict(self) -> tuple[Floats, Floats]:
        """Predict each training row from all the others, without estimating the kernel again.

        The trend is estimated anew for each. As in `predict`, `std` includes the nugget and
        not `noise_var`. Exact repeats that count once are left out together.

        Returns
        -------
        mean, std : ndarray of shape (n_samples,) or (n_samples, n_replicates)
            In the order of the rows given to `fit`.

        Examples
        --------
        >>> from skcovprec import DifferenceFilterGP
        >>> rng = np.random.default_rng(0)
        >>> X = rng.random((200, 2))
        >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 200)
        >>> mean, std = DifferenceFilterGP().fit(X, y).loo_predict()
        >>> print(np.std((y - mean) / std).round(1))
        1.0
        """
        check_is_fitted(self)
        posterior = self._fitted.posterior
        with self._running("loo_predict"):
            return self._mean_and_std(*map(posterior.data.in_user_order, posterior.leave_one_out()))

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Floats:
        """Draw jointly from the distribution that `predict` describes, nugget included.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        n_samples : int, default=1
        random_state : int, RandomState instance or None, default=0

        Returns
        -------
        draws : ndarray of shape (m, n_samples) or (m, n_replicates, n_samples)
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        targets, rng = self._targets(X), generator_from(random_state)
        require_draws(n_samples * self._fitted.posterior.data.values.shape[1], len(targets.points))
        with self._running("sample_y"):
            return self._squeezed(self._fitted.posterior.sample(targets, n_samples, rng))

    def log_marginal_likelihood(self, theta: ArrayLike | None = None) -> float:
        """The estimator's own objective, with its constants and the trend profiled out.

        Parameters
        ----------
        theta : array-like of the shape of `kernel_.theta`, default=None
            None is the fitted value.

        Returns
        -------
        log_likelihood : float
            Where it is a random estimate, `summary()` gives its error.
        """
        check_is_fitted(self)
        at = None if theta is None else np.asarray(theta, dtype=float)
        if at is not None and at.shape != self.kernel_.theta.shape:
            raise ValueError(f"theta must have shape {self.kernel_.theta.shape}, got {at.shape}.")
        with self._running("log_marginal_likelihood"):
            return self._log_likelihood(at)[0]

    def summary(self) -> str:
        """Estimates with 95% intervals, the solver used and each approximation made."""
        check_is_fitted(self)
        fit = self._fitted
        with self._running("summary"):
            likelihood = self._log_likelihood(None)
        lines, cautions = heading(type(self).__name__, fit, likelihood, self._restricted), []
        if fit.optimum:
            lines += ["", *parameter_table(self.kernel_, self.theta_cov_, fit.probe_cov)]
            lines += self._derived_lines()
            cautions = self._doubts() + too_long_a_range(fit)
            cautions += vague_shape(self.kernel_, self.theta_cov_)
        lines += trend_lines(fit, self.trend_coef_) + cautions_and_notes(cautions, fit)
        return Report("\n".join(lines))
