"""What the latent regressor and classifier share: fitting one field, and reading it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._sklearn import StrOptions
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.auto._time import with_time_marked
from skcovprec.estimators.base._driver import ConditionedField, Driver
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._predicting import squeezed
from skcovprec.estimators.report._last_check import collapsed
from skcovprec.estimators.report._latent import (
    convergence_warnings,
    data_warnings,
    field_summary,
    latent_flaws,
)
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import iterative_fit_bytes
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import scaled_correlation
from skcovprec.inference.data._problem import Model
from skcovprec.inference.laplace._estimation import LatentFit, fit_latent
from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.laplace._posing import pose
from skcovprec.inference.laplace.families._links import IDENTITY, Link, LinkWarp
from skcovprec.inference.prediction._predictive import JointPredictive, Predictive
from skcovprec.inference.prediction._warped import Warped
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import require_dense_memory
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver
from skcovprec.solvers._registry import make_solver

_SHARED = "kernel", "trend", "coords", "metric", "optimizer", "n_jobs", "random_state", "verbose"
_POSTERIOR_TOL = 2e-4  # Its solves serve only variances and draws, since the mode is known.
_FEWER_ROWS = "Pass fewer rows of X."

Rows = tuple[Floats, Floats]
"""The coordinates and the covariates of new rows."""


@dataclass(eq=False)
class Field:
    """One fitted field."""

    fit: LatentFit

    @cached_property
    def covariance(self) -> Floats:
        """Of what was estimated."""
        return self.fit.covariance(self.fit.model.free_kernel)

    @cached_property
    def theta_cov(self) -> Floats:
        full = self.covariance if self.fit.model.free_kernel else self.fit.covariance(True)
        return full[: self.kernel.n_dims, : self.kernel.n_dims]

    @cached_property
    def log_likelihood(self) -> tuple[float, float]:
        return self.fit.log_likelihood()

    @property
    def kernel(self) -> Kernel:
        return self.fit.model.kernel

    @property
    def trend_coef(self) -> Floats:
        data = self.fit.posterior.data
        return data.trend.to_user_units() @ data.offset[:, 0]

    def at(self, rows: Rows, centre: str = "mean") -> JointPredictive:
        posterior = self.fit.posterior if centre == "mean" else self.fit.modal
        return posterior.at(posterior.targets(*rows), include_noise=True)

    def moments(self, rows: Rows | None) -> tuple[Floats, Floats]:
        """At these coordinates and covariates. None stands for each row given the others."""
        posterior = self.fit.posterior
        if rows is None:
            mean, std = map(posterior.data.in_user_order, posterior.left_out().moments())
        else:
            mean, std = self.at(rows).moments()
        return mean[:, 0], std[:, 0]

    def over(self, boxes: Boxes, covariates: Floats, link: Link) -> Predictive:
        """The averages over boxes of the mean for one unit of exposure."""
        posterior = self.fit.posterior
        linked = Warped(posterior, LinkWarp(link), posterior.data, posterior.matrix.covariance)
        return (posterior if link is IDENTITY else linked).over(boxes, covariates)

    def summary(self, title: str) -> list[str]:
        return field_summary(title, self.fit, self.log_likelihood, self.covariance)


class LatentGP(Driver):
    """The Laplace back end. A subclass says which fields there are, and publishes them."""

    _memory_remedy = _FEWER_ROWS
    _computed_on_demand = ("theta_cov_", "family_params_std_")
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **{name: BaseGP._parameter_constraints[name] for name in _SHARED},
        "solver": [StrOptions({"auto", "dense", "pcg"}), DenseSolver, PCGSolver],
        "level": [StrOptions({"auto", "data", "free"})],
    }

    kernel: Kernel | None
    kernel_: Kernel
    trend: str | None
    optimizer: str | None
    _fields: list[Field]

    @abstractmethod
    def _observed_fields(self, model: Model, inputs: Inputs) -> list[tuple[Model, Measurements]]:
        """The model of each field, and the values through which it is seen."""

    @abstractmethod
    def _publish(self, inputs: Inputs) -> None:
        """Set the subclass's own fitted attributes, from `_fields`."""

    def _condition(
        self, dataset: Dataset, model: Model, inputs: Inputs, seed: int
    ) -> list[ConditionedField]:
        if model.kernel is None:
            dataset = with_time_marked(dataset, inputs, self.coords, self.metric)
        level = {"auto": "data" if model.kernel is None else "free"}.get(model.level, model.level)
        model = replace(model, has_priors=model.kernel is None and model.estimate, level=level)
        each = (self._checked_fit(dataset, *x, seed) for x in self._observed_fields(model, inputs))
        fits, collapses = zip(*each, strict=True)
        self._level, self._collapses = level, [x for found in collapses for x in found]
        self._fields, self.solver_ = list(map(Field, fits)), fits[0].solver.name
        self.n_iter_ = max(fit.optimum.n_iter for fit in fits)
        self.converged_ = all(fit.optimum.converged for fit in fits)
        self._publish(inputs)
        return [ConditionedField(dataset, fit.model.kernel, fit.posterior) for fit in fits]

    def _warnings(self, inputs: Inputs) -> list[Warning]:
        fits = [field.fit for field in self._fields]
        of_data = map(UserWarning, dict.fromkeys(x for fit in fits for x in data_warnings(fit)))
        return [
            *of_data,
            *self._collapses,
            *(x for fit in fits for x in convergence_warnings(fit, bool(self.kernel))),
        ]

    def _choose_solver(self, model: LatentModel, seed: int) -> Solver:
        sites, n_free = model.places.sites, len(model.kernel_entries)
        covariance = translate(model.kernel, sites.axes)
        if dense := Plan(len(sites), covariance.stationary is not None, self._solver_name).dense:
            require_dense_memory(len(sites), n_free)
        else:
            require_stationary(covariance)
            n_bytes = iterative_fit_bytes(sites, n_free, 32 + len(model.entries))
            require_memory(n_bytes, f"A fit to {len(sites):,} sites", _FEWER_ROWS)
        own = DenseSolver() if dense else PCGSolver(tol=_POSTERIOR_TOL)
        choice = own if isinstance(self.solver, str) else self.solver
        return make_solver(choice, ("dense", "pcg"), random_state=seed)

    def _checked_fit(
        self, dataset: Dataset, model: Model, values: Measurements, seed: int
    ) -> tuple[LatentFit, list[Warning]]:
        """Or, if a default kernel fails the last check, the first simpler model that passes."""
        fit = self._fit_field(dataset, model, values, seed)
        if not (flaws := latent_flaws(fit)) or not model.has_priors:
            return fit, collapsed(flaws, "Try kernel=None, whose priors prevent that.")
        correlation = scaled_correlation(fit.model.places.sites, Matern, nu=0.5)
        for words, share in ("a weak field", 0.25), ("the trend alone", 1e-6):
            sill = ConstantKernel(share * fit.model.unit**2, "fixed")
            fit = self._fit_field(dataset, replace(model, kernel=sill * correlation), values, seed)
            found = collapsed(flaws, f"The map is that of {words} instead.")
            if not latent_flaws(fit):
                break
        return fit, found

    def _fit_field(
        self, dataset: Dataset, model: Model, values: Measurements, seed: int
    ) -> LatentFit:
        posed = pose(
            dataset, values, replace(model, estimate=model.estimate and bool(model.kernel))
        )
        solver = self._choose_solver(posed, seed)
        if isinstance(solver, PCGSolver) and dataset.gridded.sites.grid:
            dataset = dataset.gridded
        return fit_latent(pose(dataset, values, model), solver)

    def _stored_parameters(self) -> dict[str, Any]:
        return self.get_params(deep=False) | {"kernel": self.kernel_, "level": self._level}

    @property
    def theta_cov_(self) -> Floats:
        """The covariance of `kernel_.theta`."""
        check_is_fitted(self)
        with self._running("theta_cov_"):
            return block_diag(*(field.theta_cov for field in self._fields))

    def _moments(self, rows: Rows | None) -> tuple[Floats, Floats]:
        """A column for each field, at `rows` or for None at each row of data given the others."""
        check_is_fitted(self)
        with self._running("predict"):
            both = [field.moments(rows) for field in self._fields]
        return np.column_stack([x for x, _ in both]), np.column_stack([x for _, x in both])

    def predict_latent(self, X: ArrayLike, return_std: bool = False, centre: str = "mode") -> Any:
        """The field, with its trend and any nugget, on the scale of the link.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        return_std : bool, default=False
            Also return the standard deviation, which includes the trend's uncertainty.
        centre : {"mode", "mean"}, default="mode"
            The likeliest field, as in scikit-learn, or its mean to first order in the skewness.
            Predictions on the scale of the data are made from the mean.

        Returns
        -------
        field : ndarray of shape (m,), or (m, n_classes) for more than two classes
        std : ndarray of the same shape, with `return_std`
        """
        if centre not in ("mode", "mean"):
            raise ValueError(f"centre must be 'mode' or 'mean', got {centre!r}.")
        rows = self._split(X)
        with self._running("predict_latent"):
            fields = [field.at(rows, centre) for field in self._fields]
            if not return_std:
                return squeezed(np.hstack([field.mean() for field in fields]))
            mean, std = np.concatenate([field.moments() for field in fields], axis=2)
        return squeezed(mean), squeezed(std)

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Laplace's approximation, with the trend and the family's free parameters profiled out.

        Parameters
        ----------
        theta : array-like of the shape of `kernel_.theta`, default=None
            None is the fitted value.
        eval_gradient : bool, default=False
            Also return the gradient in `theta`.

        Returns
        -------
        log_likelihood : float
            For more than two classes it is the mean over their fields, as in scikit-learn.
            Where it is a random estimate, `summary()` gives its error.
        gradient : ndarray of the shape of `theta`, with `eval_gradient`
        """
        check_is_fitted(self)
        fitted = np.concatenate([field.kernel.theta for field in self._fields])
        at = fitted if theta is None else np.asarray(theta, dtype=float)
        if at.shape != fitted.shape:
            raise ValueError(f"theta must have shape {fitted.shape}, got {at.shape}.")
        with self._running("log_marginal_likelihood"):
            if theta is None and not eval_gradient:
                return float(np.mean([field.log_likelihood[0] for field in self._fields]))
            cuts = np.cumsum([field.kernel.n_dims for field in self._fields])[:-1]
            pairs = zip(self._fields, np.split(at, cuts), strict=True)
            values, slopes = zip(*(f.fit.profile(x, eval_gradient) for f, x in pairs), strict=True)
        value = float(np.mean(values))
        return (value, np.concatenate(slopes) / len(slopes)) if eval_gradient else value
