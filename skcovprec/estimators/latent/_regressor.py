"""Counts, amounts and censored values over a Gaussian field."""

import warnings
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.metrics import r2_score
from sklearn.utils import check_scalar, column_or_1d
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._seeds import generator_from
from skcovprec._runtime._sklearn import StrOptions, num_samples
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._inputs import Inputs, check_levels, check_threshold, refuse_masked
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.report._latent import runaway_mean
from skcovprec.estimators.report._summary import Report
from skcovprec.inference.data._problem import Model
from skcovprec.inference.laplace._measurements import Measurements, check_exposure
from skcovprec.inference.laplace._mixture import Mixture
from skcovprec.inference.laplace.families._contract import Family
from skcovprec.inference.laplace.families._links import IDENTITY
from skcovprec.inference.laplace.families._table import FAMILIES
from skcovprec.inference.prediction._zones import Drawn
from skcovprec.solvers._contract import Solver


def _for_each_row(name: str, values: ArrayLike | None, default: float, n_rows: int) -> Floats:
    refuse_masked(**{name: values})
    array = np.asarray(default if values is None else values, dtype=float)
    if array.shape not in ((), (n_rows,)):
        raise ValueError(
            f"{name} must be a number or have shape ({n_rows},), got shape {array.shape}."
        )
    return np.broadcast_to(array, n_rows)


def _check_family_params(family: Family, given: dict[str, Any] | None) -> None:
    entries = {p.path: p for p in family.parameters(1.0)}
    for name, value in (given or {}).items():
        if name not in entries:
            has = f"only {' and '.join(map(repr, entries))}" if entries else "no parameters"
            raise ValueError(
                f"family_params has {name!r}, but {option('family', family.name)} has {has}."
            )
        low, high = (entries[name].value(end) for end in (-np.inf, np.inf))
        if not (isinstance(value, Real) and low < float(value) < high):
            raise ValueError(
                f"family_params[{name!r}] must be above {low:g} and under {high:g}, got {value!r}."
            )


class LatentGPRegressor(RegressorMixin, LatentGP):
    """A Gaussian field that is seen through counts, amounts, outliers or limits of detection.

    The field keeps its exact covariance, and is integrated out by Laplace's method. The kernel,
    the trend and the family's own parameters maximise that likelihood. Predictions are on the
    scale of the data, and are averaged over the field's uncertainty.

    Parameters
    ----------
    kernel : kernel, default=None
        That of the field, on the scale of the link. The family has its own noise, so a
        `WhiteKernel` adds a variation of each row beyond it. None is variance × Matérn under
        weak priors, with the smoothness and any anisotropy that the data earn.
    family : str, default="gaussian"
        "poisson" or "negative-binomial" for counts, "gamma" for positive amounts and "tweedie"
        for amounts with zeros, all with a log link. "binomial" for successes, with a logit
        link. "gaussian" or, for outliers, "student-t", with none.
    family_params : dict, default=None
        Values to keep fixed, such as `{"power": 1.5}`. The family's other parameters are
        estimated, whatever `optimizer` is.
    trend : {None, "constant", "linear", "quadratic"}, default="constant"
        The mean of the field in the coordinates. It is always estimated.
    <coords>
    <metric>
    solver : {"auto", "dense", "pcg"}, DenseSolver or PCGSolver, default="auto"
        "auto" is dense up to 2,000 distinct sites.
    optimizer : "auto" or None, default="auto"
        None keeps the kernel as given.
    <n_jobs, random_state and verbose>
    level : {"auto", "data", "free"}, default="auto"
        "data" is a prior that far from the sites the map has the data's mean. "auto" is that for
        the default kernel, and "free" for a given one.

    Attributes
    ----------
    kernel_ : kernel
    theta_cov_ : ndarray of shape (p, p)
        The covariance of `kernel_.theta`, from the observed information. It is computed when
        first asked for.
    family_params_ : dict
        "noise_variance" for "gaussian"; "shape" for "negative-binomial" and "gamma";
        "dispersion" and "power" for "tweedie"; "scale" and "df" for "student-t".
    family_params_std_ : dict
        Their standard errors, which are zero for those that were fixed.
    trend_coef_ : ndarray of shape (n_terms,)
        Intercept, trend terms and covariates, on the scale of the link.
    n_iter_ : int
    converged_ : bool
    solver_ : str
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, hours = rng.random((200, 2)), rng.uniform(1, 3, 200)
    >>> y = rng.poisson(hours * np.exp(1 + np.sin(6 * X[:, 0])))
    >>> gp = LatentGPRegressor(family="poisson").fit(X, y, exposure=hours)
    >>> print(gp.predict([[0.25, 0.5], [0.75, 0.5]]).round())
    [8. 1.]
    """

    __metadata_request__score: ClassVar = {"exposure": True}
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **LatentGP._parameter_constraints,
        "family": [StrOptions(set(FAMILIES))],
        "family_params": [dict, None],
    }

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        family: str = "gaussian",
        family_params: dict[str, float] | None = None,
        trend: str | None = "constant",
        coords: Any = None,
        metric: str = "euclidean",
        solver: str | Solver = "auto",
        optimizer: str | None = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        level: str = "auto",
    ) -> None:
        self.kernel = kernel
        self.family = family
        self.family_params = family_params
        self.trend = trend
        self.coords = coords
        self.metric = metric
        self.solver = solver
        self.optimizer = optimizer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.level = level

    def __sklearn_tags__(self) -> Any:
        tags, family = super().__sklearn_tags__(), FAMILIES.get(str(self.family))
        tags.target_tags.positive_only = family is not None and family.link is not IDENTITY
        return tags

    def _validate_params(self) -> None:
        super()._validate_params()
        _check_family_params(FAMILIES[self.family], self.family_params)

    def _stored_parameters(self) -> dict[str, Any]:
        return super()._stored_parameters() | {"family_params": self.family_params_}

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Estimate the kernel, the trend and the family's parameters, and find the field.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates, in any row order. A grid is recognised from them.
        y : array-like of shape (n_samples,)
        exposure : float or array-like of shape (n_samples,), default=None
            The time or area by which the mean is multiplied, or the number of trials.
        censored : array-like of shape (n_samples,), default=None
            -1 where the value is at most `y`, +1 where it is at least `y`, and else 0.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        refuse_masked(y=y)
        inputs = Inputs.read(
            self, X, y if y is None else column_or_1d(y, warn=True), None, censored
        )
        each = _for_each_row("exposure", exposure, 1.0, len(inputs.table))
        return self._fit_inputs(replace(inputs, exposure=each))

    def _observed_fields(self, model: Model, inputs: Inputs) -> list[tuple[Model, Measurements]]:
        assert inputs.exposure is not None
        sides = np.zeros(len(inputs.values)) if inputs.censored is None else inputs.censored
        values = Measurements(inputs.values[:, 0], inputs.exposure, sides)
        values.check(FAMILIES[self.family])
        return [(model, values)]

    def _publish(self, inputs: Inputs) -> None:
        (field,) = self._fields
        self.kernel_, self.trend_coef_ = field.kernel, field.trend_coef
        self.family_params_ = field.fit.model.family.values

    @property
    def family_params_std_(self) -> dict[str, float]:
        """The standard errors of `family_params_`."""
        check_is_fitted(self)
        field, model = self._fields[0], self._fields[0].fit.model
        with self._running("family_params_std_"):
            variances = model.split(field.covariance.diagonal())[1]
        errors = dict.fromkeys(self.family_params_, 0.0)
        for p, variance in zip(model.family_entries, variances, strict=True):
            theta = p.transform.to_theta(self.family_params_[p.path])
            slope = (p.value(theta + 1e-6) - p.value(theta - 1e-6)) / 2e-6
            errors[p.path] = float(slope * np.sqrt(variance))
        return errors

    def _exposure(self, X: ArrayLike, exposure: ArrayLike | None) -> Floats:
        check_is_fitted(self)
        family = self._fields[0].fit.model.family
        each = _for_each_row("exposure", exposure, 1.0, num_samples(X))
        check_exposure(family, each)
        if family.discrete:
            family.check(np.zeros(len(each)), each)
        return each

    def _mixture(self, X: ArrayLike, exposure: ArrayLike | None, include_noise: bool) -> Mixture:
        rows, each = self._split(X), self._exposure(X, exposure)
        field = self._fields[0]
        with self._running("predict"):
            return Mixture(field.fit.model.family, *field.moments(rows), each, include_noise)

    def _predictive(self, X: ArrayLike, include_noise: bool) -> Drawn:
        """For one unit of exposure."""
        return Drawn(
            lambda: self.predict(X)[:, None],
            lambda count, rng: self.sample_y(X, count, rng, include_noise)[:, None],
        )

    def _left_out(self) -> Mixture:
        """Of each row of the data given the others, with its own exposure."""
        (mean, std), model = self._moments(None), self._fields[0].fit.model
        exposure = model.data.in_user_order(model.measurements.exposure)
        return Mixture(model.family, mean[:, 0], std[:, 0], exposure)

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        include_noise: bool = True,
        exposure: ArrayLike | None = None,
    ) -> Any:
        """The mean of a new measurement, averaged over the field's uncertainty.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        return_std : bool, default=False
        include_noise : bool, default=True
            False leaves the family's own scatter out of `std`. It is then the error of the
            mean, such as a rate or a prevalence.
        exposure : float or array-like of shape (m,), default=None
            None is one unit, or one trial.

        Returns
        -------
        mean : ndarray of shape (m,)
        std : ndarray of shape (m,), with `return_std`
        """
        check_is_fitted(self)
        if self._fields[0].fit.model.family.link is IDENTITY and not return_std:
            return self.predict_latent(X, centre="mean") * self._exposure(X, exposure)
        mixture = self._mixture(X, exposure, include_noise)
        with self._running("predict"):
            mean, std = mixture.moments()
        for message in runaway_mean(self._fields[0].fit, mean[:, 0] / mixture.exposure):
            warnings.warn(message, stacklevel=2)
        return (mean[:, 0], std[:, 0]) if return_std else mean[:, 0]

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """R² of the predicted means, each at its own exposure.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        y : array-like of shape (m,)
        sample_weight : array-like of shape (m,), default=None
        exposure : float or array-like of shape (m,), default=None
            As in `predict`. Metadata routing passes it on unless told not to.
        """
        return float(r2_score(y, self.predict(X, exposure=exposure), sample_weight=sample_weight))

    def predict_block(self, X: ArrayLike, size: ArrayLike, return_std: bool = False) -> Any:
        """The average over boxes of the mean for one unit of exposure, such as a density.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The centre of each box, and the averages of any covariates over it.
        size : float or array-like of shape (n_coordinates,)
            The sides of the boxes, in the units and order of the coordinates.
        return_std : bool, default=False
            Also return the standard deviation of the average, without the family's own scatter.

        Returns
        -------
        mean : ndarray of shape (m,)
        std : ndarray of shape (m,), with `return_std`
        """
        (coordinates, covariates), (field,) = self._split(X), self._fields
        boxes = self._boxes(coordinates, size)
        if not boxes.size.any():
            return self.predict(X, return_std, include_noise=False)
        with self._running("predict_block"):
            averages = field.over(boxes, covariates, field.fit.model.family.link)
            return (
                tuple(x[:, 0] for x in averages.moments()) if return_std else averages.mean()[:, 0]
            )

    def predict_quantiles(
        self,
        X: ArrayLike,
        quantiles: ArrayLike,
        include_noise: bool = True,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """Quantiles of a new measurement, or without `include_noise` of its mean.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.
        include_noise, exposure
            As in `predict`.

        Returns
        -------
        values : ndarray of shape (m, n_quantiles)
        """
        levels, mixture = check_levels(quantiles), self._mixture(X, exposure, include_noise)
        with self._running("predict_quantiles"):
            return mixture.quantiles(levels)[:, 0]

    def predict_exceedance(
        self,
        X: ArrayLike,
        threshold: ArrayLike,
        include_noise: bool = True,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """The chance that a new measurement, or without `include_noise` its mean, is above a value.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        threshold : float or array-like of shape (m,)
            Zero gives the chance of any count or any rain.
        include_noise, exposure
            As in `predict`.

        Returns
        -------
        chance : ndarray of shape (m,)
        """
        mixture = self._mixture(X, exposure, include_noise)
        with self._running("predict_exceedance"):
            return mixture.exceedance(check_threshold(threshold, num_samples(X)))[:, 0]

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Any = 0,
        include_noise: bool = True,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """Draw the field jointly, and then a measurement or its mean at each point.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        n_samples : int, default=1
        random_state : int, RandomState instance or None, default=0
        include_noise, exposure
            As in `predict`.

        Returns
        -------
        draws : ndarray of shape (m, n_samples)
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        rows, each = self._split(X), self._exposure(X, exposure)[:, None]
        family, rng = self._fields[0].fit.model.family, generator_from(random_state)
        with self._running("sample_y"):
            field = self._fields[0].at(rows).draws(n_samples, rng)[:, 0]
        return family.draw(field, each, rng) if include_noise else each * family.link.mean(field)

    def loo_predict(self) -> tuple[Floats, Floats]:
        """Predict each training row from the others, approximately and without a new fit.

        The row's term is taken out of the field's normal approximation.

        Returns
        -------
        mean, std : ndarray of shape (n_samples,)
            Of the row's value, with its own exposure, in the order given to `fit`.
        """
        mean, std = self._left_out().moments()
        return mean[:, 0], std[:, 0]

    def summary(self) -> str:
        """Estimates with 95% intervals, each approximation made, and where that may be poor."""
        check_is_fitted(self)
        with self._running("summary"):
            return Report("\n".join(self._fields[0].summary(type(self).__name__)))
