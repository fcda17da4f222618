"""Kriging with a mean that any regressor learns."""

import warnings
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import check_array, check_X_y
from sklearn.utils.validation import check_is_fitted, validate_data

from skcovprec._runtime._seeds import seed_from
from skcovprec._runtime._sklearn import HasMethods, StrOptions
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.auto._target_places import target_coordinates
from skcovprec.estimators.base._access import fitted_model, report, with_fixed_effects
from skcovprec.estimators.base._driver import FEWER_SITES
from skcovprec.estimators.base._encoding import Encoding
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs, check_censored, check_noise, refuse_masked
from skcovprec.estimators.base._predicting import PredictingEstimator
from skcovprec.estimators.learned._covariates import Mean
from skcovprec.estimators.learned._fitting import TERMS, Stages, coordinates_of
from skcovprec.estimators.learned._influence import Influence
from skcovprec.estimators.learned._model import LearnedModel
from skcovprec.estimators.learned._regressors import default_regressor
from skcovprec.estimators.report._summary import Report, listed


def _trend_at(mean: Mean, model: FittedModel, table: Floats) -> Floats:
    """With the covariates of each row, and all at one place."""
    points = np.tile(model.data.sites.points[0], (len(table), 1))
    basis = model.data.trend.basis(points, mean.at(table)[0])
    return basis @ (model.data.offset + model.posterior.trend.coef)[:, 0]


def _of_the_kriging(name: str) -> Any:
    def get(self: "RegressionKriging") -> Any:
        check_is_fitted(self)
        return getattr(self.estimator_, name)

    return property(get, doc=f"`estimator_.{name}`.")


class RegressionKriging(PredictingEstimator):
    """Any scikit-learn regressor gives the mean, and kriging the rest.

    The regressor predicts each row from the covariates, out of fold. That prediction and the
    covariates themselves are the terms of the kriging's mean, so the kernel is that of honest
    residuals. From 500 rows on, the regressor is fitted again, to the kriging's held-out errors.
    It then sees the coordinates and what the neighbours say too, both at single rows and in gaps
    as wide as the targets'. A term is kept only if it clearly helps. With none, the model is
    `estimator` on the coordinates alone.

    Parameters
    ----------
    regressor : scikit-learn regressor, default=None
        It gets finite numbers that are not scaled. None is extremely randomised trees under 2,000
        rows, and boosted trees from there on.
    estimator : AutoKriging or an estimator of one Gaussian field, default=None
        It does the kriging. None is `AutoKriging()`. The parameters from `coords` on replace its
        own, but for a `warp` or `bounds` of None.
    terms : "auto" or list of {"linear", "learned", "neighbors"}, default="auto"
        The covariates' slopes, the regressor's prediction from the covariates, and its correction
        from the neighbours. Those of a list are kept whether they help or not.
    coords : list of int or str, default=None
        The columns of `X` that are coordinates, of which one may hold dates. The others are
        covariates: numbers, or in a `DataFrame` classes too. Both may have gaps. None means all
        but the classes.
    metric : {"euclidean", "lonlat"}, default="euclidean"
        With "lonlat" the first two coordinates are longitude and latitude in degrees.
    warp : {"auto", "log", "boxcox", "normal-score"}, float or None, default=None
        The regressor and the kriging both work on this transform of `y`.
    bounds : pair of float or None, default=None
        The least and the greatest possible value, of which either may be None.
    n_jobs : int, default=None
        Threads. None is all the cores that the process may use.
    random_state : int, RandomState instance or None, default=None
        Seeds the folds, and a regressor that has no seed. None is seed 0 for both.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    estimator_ : estimator
        The fitted kriging, whose covariates are the terms of the mean.
    regressor_ : regressor
        The one that was used, unfitted. Each fold has fitted a clone.
    terms_ : tuple of str
        Those that were kept.
    feature_importances_ : ndarray of shape (n_features_in_,)
        Each covariate's share of the change in the mean when one is shuffled. Coordinates have 0.
    kernel_, warp_, outliers_, bounds_
        Those of `estimator_`.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((200, 3))
    >>> y = np.sin(6 * X[:, 0]) + 2 * (np.abs(X[:, 2] - 0.5) < 0.2) + rng.normal(0, 0.1, 200)
    >>> model = RegressionKriging(coords=[0, 1]).fit(X, y)
    >>> print(model.predict([[0.25, 0.5, 0.5], [0.25, 0.5, 0.9]]).round())
    [3. 1.]
    """

    _computed_on_demand: ClassVar[tuple[str, ...]] = ("feature_importances_",)
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "regressor": [HasMethods(["fit", "predict"]), None],
        "estimator": [AutoKriging, BaseGP, None],
        "terms": [StrOptions({"auto"}), list, tuple],
        **{
            name: AutoKriging._parameter_constraints[name]
            for name in ("coords", "metric", "warp", "bounds", "n_jobs", "random_state", "verbose")
        },
    }

    kernel_ = _of_the_kriging("kernel_")
    warp_ = _of_the_kriging("warp_")
    bounds_ = _of_the_kriging("bounds_")
    outliers_ = _of_the_kriging("outliers_")

    def __init__(
        self,
        regressor: Any = None,
        estimator: Any = None,
        *,
        terms: Any = "auto",
        coords: Any = None,
        metric: str = "euclidean",
        warp: str | float | None = None,
        bounds: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.regressor = regressor
        self.estimator = estimator
        self.terms = terms
        self.coords = coords
        self.metric = metric
        self.warp = warp
        self.bounds = bounds
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.input_tags.allow_nan = False, self.coords is not None
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "estimator_" in vars(self)

    def _read(self, X: Any, y: Any, noise_var: Any, censored: Any) -> Inputs:
        if self.terms != "auto" and not set(self.terms) <= set(TERMS):
            raise ValueError(f'terms must be "auto" or list some of {TERMS}; got {self.terms!r}.')
        refuse_masked(X=X, y=y, noise_var=noise_var)
        encoding = Encoding.of(X, self.coords)
        table, values = check_X_y(
            encoding.apply(X, gaps=True),
            y,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            y_numeric=True,
            estimator=self,
        )
        noise, sides = check_noise(noise_var, len(table)), check_censored(censored, len(table))
        return Inputs(X, encoding, table, values.astype(float)[:, None], noise, censored=sides)

    def _kriging(self, n_coords: int) -> Any:
        kriging = with_fixed_effects(
            AutoKriging() if self.estimator is None else clone(self.estimator)
        )
        shared = {x: getattr(self, x) for x in ("metric", "n_jobs", "random_state", "verbose")}
        shared |= {x: getattr(self, x) for x in ("warp", "bounds") if getattr(self, x) is not None}
        return kriging.set_params(coords=list(range(n_coords)), **shared)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_var: ArrayLike | None = None,
        X_target: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Fit the regressor, the kriging and the correction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        noise_var : float or array-like of shape (n_samples,), default=None
            Known error variance of each row.
        X_target : array-like of shape (m, n_features), default=None
            The places to be predicted, or their coordinates alone. None stands for the gaps
            of a grid, or else the convex hull of the sites.
        censored : array-like of shape (n_samples,), default=None
            -1 where the value is at most `y`, +1 where it is at least `y`, and else 0.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        inputs = self._read(X, y, noise_var, censored)
        columns = inputs.columns(self.coords)
        coordinates_of(inputs.table, columns)
        targets = None if X_target is None else target_coordinates(X_target, X, columns)
        seed = 0 if self.random_state is None else seed_from(self.random_state) // 2
        default = default_regressor(len(inputs.table))
        regressor = default if self.regressor is None else clone(self.regressor)
        with self._running("fit", FEWER_SITES):
            stages = Stages(inputs, columns, targets, self.metric, regressor, self.terms, seed)
            mean, kriging, cautions = stages.kriged(self._kriging(len(columns.coordinates)))
            correction = stages.correction(base := fitted_model(kriging))
        for warning in cautions:
            warnings.warn(warning, stacklevel=2)
        validate_data(self, X, y, skip_check_array=True)
        parts = {x.name: getattr(base, x.name) for x in fields(FittedModel)}
        own = [columns.coordinates[k] for k in base.columns.coordinates]
        parts |= {"encoding": inputs.encoding, "columns": replace(columns, coordinates=own)}
        self._model = LearnedModel(**parts, n_terms=len(mean.labels), correction=correction)
        trend, table = partial(_trend_at, mean, base), inputs.table[stages.order]
        self._influence = Influence(trend, table, columns, inputs.encoding.classes)
        used = mean.has_slopes, mean.learned, correction
        self.terms_ = tuple(name for name, part in zip(TERMS, used, strict=True) if part)
        self._mean, self.regressor_, self.estimator_ = mean, regressor, kriging
        return self

    def _fitted_model(self) -> FittedModel:
        return self._model

    def _table(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        refuse_masked(X=X)
        encode = partial(self._model.encoding.apply, gaps=True)
        checks: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
        if not hasattr(X, "columns"):
            return validate_data(self, encode(X), reset=False, **checks)
        validate_data(self, X, reset=False, skip_check_array=True)
        return check_array(encode(X), input_name="X", estimator=self, **checks)

    def _split(self, X: ArrayLike) -> tuple[Floats, Floats]:
        table, columns = self._table(X), self._model.columns
        coordinates = coordinates_of(table, columns)
        with self._running("predict"):
            return coordinates, np.hstack(self._mean.at(table))

    @property
    def feature_importances_(self) -> Floats:
        """Each covariate's share of the change in the mean when one is shuffled."""
        check_is_fitted(self)
        with self._running("feature_importances_"):
            return self._influence.shares

    def outside(self, X: ArrayLike) -> Bools:
        """Mark the places whose covariates lie outside the data's, where the mean is a guess.

        Among the covariates that matter, such a place has a class that the data lack, a number
        beyond their range, or a combination far from any of theirs.

        Parameters
        ----------
        X : array-like of shape (m, n_features)

        Returns
        -------
        marks : ndarray of bool, of shape (m,)
        """
        table = self._table(X)
        with self._running("outside"):
            return self._influence.outside(table)

    def summary(self) -> str:
        """The terms that were kept, the covariates that matter and how, and then the kriging."""
        return self._report(validated=True)

    def _report(self, validated: bool) -> str:
        check_is_fitted(self)
        name, notes = type(self.regressor_).__name__, []
        if "linear" in self.terms_:
            notes.append("The mean has a slope for each covariate.")
        if "learned" in self.terms_:
            notes.append(f"The mean has the prediction of {name} from the covariates, out of fold.")
        if correction := self._model.correction:
            single, far = correction.gains
            notes.append(
                f"{name} corrects the kriging from the neighbours, and the error bars follow. Out "
                f"of fold, that removes {single:.0%} of the squared error at single rows and "
                f"{far:.0%} in gaps. The scores below are those before this correction."
            )
        with self._running("summary"):
            table = self._influence.lines()
        scale = ["The mean is on the scale of the warp."] * bool(table and self._model.warp)
        lines = listed("RegressionKriging:", notes or ["No term helps: this is plain kriging."])[1:]
        return Report(
            "\n".join(
                [
                    *lines,
                    *[""] * bool(table),
                    *table,
                    *scale,
                    "",
                    report(self.estimator_, validated),
                ]
            )
        )
