"""Fitting and reporting, for every estimator of one Gaussian field."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._sklearn import Interval, StrOptions
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._driver import FEWER_SITES, ConditionedField, Driver
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._overview import overview
from skcovprec.estimators.base._predicting import PredictingEstimator, squeezed
from skcovprec.estimators.report._cautions import (
    on_bounds,
    too_few_values,
    too_long_a_range,
    unconverged,
    vague_shape,
)
from skcovprec.estimators.report._data_notes import data_notes, data_warnings, limit_notes
from skcovprec.estimators.report._last_check import LastCheck, collapsed
from skcovprec.estimators.report._summary import (
    Report,
    heading,
    listed,
    microergodic_lines,
    parameter_table,
    trend_lines,
)
from skcovprec.geometry._sites import Sites
from skcovprec.inference._plan import Effort
from skcovprec.inference._working_memory import iterative_fit_bytes
from skcovprec.inference.data._dataset import AS_IN_0_2, Dataset
from skcovprec.inference.data._problem import Model, Problem, Start
from skcovprec.inference.data._trend import DEGREES
from skcovprec.inference.gaussian._censoring import pose
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.solvers._contract import Solver

_DEFAULT_KERNEL_PARAMETERS = 4


class BaseGP(PredictingEstimator, Driver):
    """The Gaussian back end. A subclass supplies `_fit`, `_log_likelihood` and `_theta_cov`."""

    _serves_intrinsic: ClassVar[bool] = False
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
        "error_bars": [StrOptions({"model", "local"})],
        "warp": [
            StrOptions({"log", "boxcox", "normal-score"}),
            Interval(Real, 0, 1, closed="both"),
            None,
        ],
        "bounds": [tuple, list, None],
        "outliers": [StrOptions({"keep", "downweight", AS_IN_0_2["outliers"]})],
        "copies": [StrOptions({"keep", "merge", AS_IN_0_2["copies"]})],
    }

    kernel: Kernel | None
    trend: str | None
    optimizer: Any
    reml: bool
    error_bars: str = "model"
    warp: str | float | None = None
    bounds: Any = None
    outliers: str = "keep"
    copies: str = "keep"

    @abstractmethod
    def _fit(self, problem: Problem, seed: int) -> Fit:
        """Condition on the data, after estimating the kernel if the problem asks for that."""

    @abstractmethod
    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        """The fitted estimator's objective and its standard error. None is the fitted `theta`."""

    @abstractmethod
    def _theta_cov(self) -> Floats:
        """The covariance of `kernel_.theta`, where `_fit` did not give it."""

    def _with_final_limits(self, fit: Fit, pose_again: Callable[[], Problem]) -> Fit:
        """Conditioned on the working values of the final kernel, which a saved model will have.

        Those of an earlier kernel differ by a small share of their error.
        """
        return fit

    def _derived_lines(self) -> list[str]:
        """What `summary()` shows under the table of the kernel's parameters."""
        fit = self._fitted
        total = self.theta_cov_ + (0.0 if fit.probe_cov is None else fit.probe_cov)
        return microergodic_lines(self.kernel_, fit.posterior.data.sites, total)

    def _arranged(self, dataset: Dataset) -> Dataset:
        """The rows as this estimator's method needs them, such as on their grid."""
        return dataset

    def _working_bytes(self, sites: Sites, n_replicates: int) -> float:
        """The memory of a fit, apart from what its solver judges for itself."""
        return iterative_fit_bytes(sites, self._n_estimated, n_replicates + 1)

    @property
    def _n_estimated(self) -> int:
        """The number of the kernel's parameters that a fit estimates."""
        if self.optimizer is None:
            return 0
        return _DEFAULT_KERNEL_PARAMETERS if self.kernel is None else self.kernel.n_dims

    @property
    def _restricted(self) -> bool:
        """Whether the likelihood is that of contrasts, the only one an intrinsic field has."""
        return bool(self.reml) or intrinsic_order(self.kernel) >= 0

    def _convergence_warnings(self, optimum: Optimum, users_bounds: bool) -> list[Warning]:
        """Why the estimate may not be the best one. `summary()` marks one on our own bounds."""
        held = on_bounds(optimum, parameters(self.kernel_)) if users_bounds else []
        return [*map(ConvergenceWarning, unconverged(optimum, self.kernel_)), *held]

    def _interval_warnings(self) -> list[str]:
        """Why the intervals of an estimated kernel may not hold."""
        counted = self._model.scale and self._model.scale.parameter_error
        return [] if counted else too_few_values(self._fitted, self._restricted)

    def _remarks(self) -> list[str]:
        """Further cautions for `summary()`, which `fit` does not issue as warnings."""
        return []

    def _interval_reaches(self) -> dict[int, Floats]:
        """For entries of `theta` whose 95% interval is not symmetric: how far down and up."""
        return {}

    def _pose(self, dataset: Dataset, model: Model, start: Start | None) -> Problem:
        if intrinsic_order(self.kernel) >= 0 and not self._serves_intrinsic:
            raise ValueError(
                f"{type(self).__name__} needs a stationary kernel, and PowerLaw is intrinsic. "
                "Use DifferenceFilterGP."
            )
        n_bytes = self._working_bytes(dataset.sites, dataset.values.shape[1])
        require_memory(n_bytes, f"A fit to {len(dataset.sites):,} sites", FEWER_SITES)
        return pose(dataset, model, start)[1]

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_var: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Estimate the kernel and the trend, and condition on the data.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates, in any row order. A grid is recognised from them.
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            Replicates share the kernel, and each has its own trend coefficients.
        noise_var : float or array-like of shape (n_samples,), default=None
            Known error variance of each row. It is not part of a prediction's `std`.
        censored : array-like of shape (n_samples,), default=None
            -1 where the value is at most `y`, as under a limit of detection, +1 where it is at
            least `y`, and else 0.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        return self._fit_inputs(Inputs.read(self, X, y, noise_var, censored))

    def _condition(
        self, dataset: Dataset, model: Model, inputs: Inputs, seed: int
    ) -> list[ConditionedField]:
        dataset = dataset.screened(model.copies, model.outliers, inputs.raced_warp or model.warp)
        model = replace(model, has_priors=inputs.raced)
        effort = Effort.MAP if inputs.start else Effort.ESTIMATE
        problem = self._pose(arranged := self._arranged(dataset), model, inputs.start)
        fit = self._fit(replace(problem, effort=effort), seed)
        if fit.optimum and problem.data.limits:
            final = replace(model, kernel=fit.kernel, estimate=False)
            fit = self._with_final_limits(fit, partial(self._pose, arranged, final, None))
        posterior, warp = fit.posterior, problem.warp
        fit.prior = problem.prior
        judged = posterior, fit.kernel, warp
        self._last_check = LastCheck.of(*judged) if fit.optimum else LastCheck()
        fit.notes += data_notes(dataset, inputs.values, warp) + limit_notes(
            posterior.data, model.bounds
        )
        self.warp_, self.outliers_ = warp.setting if warp else None, dataset.wild
        self.bounds_ = model.bounds
        self._fitted, self.kernel_, self.solver_ = fit, fit.kernel, fit.solver.name
        self.trend_coef_ = squeezed(posterior.trend_coef).T
        self.n_iter_ = fit.optimum.n_iter if fit.optimum else 0
        self.converged_ = fit.optimum.converged if fit.optimum else True
        return [ConditionedField(dataset, fit.kriged_with or fit.kernel, posterior, warp)]

    def _warnings(self, inputs: Inputs) -> list[Warning]:
        fit, found = self._fitted, data_warnings(self.outliers_, inputs.values, self._model.warp)
        if fit.optimum:
            users_bounds = self.kernel is not None and not inputs.raced
            found += self._convergence_warnings(fit.optimum, users_bounds)
            found += map(UserWarning, self._interval_warnings())
        if not inputs.raced:  # The race's owner tries simpler models first.
            found += collapsed(
                self._last_check.flaws, "Try a nugget, a rougher kernel or another warp."
            )
        if self.bounds is None:
            found += self._last_check.negative_quantiles()
        return found

    @property
    def _model(self) -> FittedModel:
        return self._models[0]

    def _stored_parameters(self) -> dict[str, Any]:
        """A subclass adds what its fit chose in place of each "auto" that shapes the model."""
        return self.get_params(deep=False) | {"kernel": self.kernel_, "warp": self.warp_}

    @property
    def theta_cov_(self) -> Floats:
        """The covariance of `kernel_.theta`."""
        check_is_fitted(self)
        if self._fitted.theta_cov is None:
            with self._running("theta_cov_"):
                cov = self._theta_cov() if self.kernel_.n_dims else np.empty((0, 0))
            self._fitted.theta_cov = cov
        return self._fitted.theta_cov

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

    def _calibration_notes(self) -> list[str]:
        if scale := self._model.scale:
            return [scale.describe()]
        unchanged = (
            f"{option('error_bars', 'local')}: the data give no reason to change the model's "
            "error bars."
        )
        return [unchanged] if self.error_bars == "local" else []

    def summary(self) -> str:
        """Sill, range, nugget and validation; then estimates, cautions and approximations."""
        return self._report(validated=True)

    def _report(self, validated: bool, middle: Sequence[str] = ()) -> str:
        check_is_fitted(self)
        fit = self._fitted
        with self._running("summary"):
            likelihood = self._log_likelihood(None)
            calibration = self._calibration_notes()
            first = [*overview(self._model, self.kernel_, validated), *middle, ""]
        lines, cautions = heading(type(self).__name__, fit, likelihood, self._restricted), []
        if fit.optimum:
            errors = self.theta_cov_, fit.probe_cov, self._interval_reaches()
            lines += ["", *parameter_table(self.kernel_, *errors)]
            lines += self._derived_lines()
            cautions = self._interval_warnings() + too_long_a_range(fit)
            cautions += vague_shape(self.kernel_, self.theta_cov_)
        lines += trend_lines(fit, self.trend_coef_) + listed(
            "Cautions:", cautions + self._remarks()
        )
        if fit.prior:
            lines += listed("Priors:", [fit.prior.describe()])
        lines += listed("Approximations:", [*fit.notes, *calibration] or ["None."])
        return Report("\n".join(first + lines))
