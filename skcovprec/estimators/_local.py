"""Kriging with a covariance that changes from place to place."""

from dataclasses import replace
from inspect import signature
from numbers import Integral
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted, validate_data

from skcovprec._runtime._sklearn import Interval, RealNotInt, StrOptions
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._choice import SHARED
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.base._access import fitted_model, report, stored_parameters
from skcovprec.estimators.base._driver import FEWER_SITES
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._predicting import PredictingEstimator
from skcovprec.estimators.base._shared_docs import with_shared_entries
from skcovprec.estimators.report._summary import Report
from skcovprec.estimators.report._windows import window_lines
from skcovprec.inference.calibration._local_scale import LocallyScaled
from skcovprec.inference.local._deformation import with_scales_apart
from skcovprec.inference.local._error_bars import Calibrated
from skcovprec.inference.local._estimation import fit_windows
from skcovprec.inference.local._kriging import LocalPosterior, residuals_of
from skcovprec.inference.local._parameters import parameters_at
from skcovprec.inference.prediction._predictive import Predictor
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate

_WINDOW = 700  # Sites. On terrain, 400 do worse in wide gaps, and more take longer.
_LEAST_WINDOW = 30  # Five sites for each parameter of a window.
_WINDOWS_ACROSS = 3  # "auto" gives a window at most one site in so many.
_MODEL = ("kernel", "trend", "solver", "optimizer")
_PASSED_ON = (*_MODEL, *SHARED, "warp", "bounds")


def _is(value: Any, default: Any) -> bool:
    return type(value) is type(default) and bool(value == default)


def _of_the_global_fit(name: str) -> Any:
    def get(self: "LocalKriging") -> Any:
        check_is_fitted(self)
        return getattr(self.estimator_, name)

    return property(get, doc=f"`estimator_.{name}`.")


class LocalKriging(PredictingEstimator):
    """Kriging whose variance, range, anisotropy and smoothness change from place to place.

    One covariance is fitted to all the data, and then adjusted in overlapping windows. The
    adjustments are shrunk towards zero, the more so the less they differ beyond chance. Each
    window kriges with its own covariance, and the results are blended without seams. Deep in a
    gap and far from the data, the global fit takes over.

    Parameters
    ----------
    estimator : one of this package's estimators, default=None
        It makes the global fit. None is `AutoKriging`, or `DifferenceFilterGP` if `kernel`,
        `trend`, `solver` or `optimizer` is set. Each parameter after `window` that is not at its
        default replaces the estimator's own.
    window : "auto", int or float, default="auto"
        The number of sites in a window, at least 30, or as a float their share of all sites.
        "auto" is 700, or a third of the sites if that is fewer.
    kernel : kernel, default=None
        The global one, which must be stationary. None leaves the choice to the estimator.
    <trend>
    <coords>
    <metric>
    solver : str or solver, default="auto"
        That of the global fit.
    optimizer : "auto" or None, default="auto"
        None keeps the global kernel as given. The windows are fitted all the same.
    <n_jobs, random_state and verbose>
    error_bars : {"local", "model"}, default="local"
        "model" is the windows' own `std`. "local" is the geometric mean of that and the global
        fit's local error bars, which held-out errors set. It always replaces the estimator's.
    warp, outliers, copies
        As for `AutoKriging`. The windows describe the warped values.

    Attributes
    ----------
    estimator_ : estimator
        The global fit.
    window_ : int
        The number of sites in a window.
    n_windows_ : int
        Zero if the data are too few for windows or have no spatial correlation. Every
        prediction is then the global one.
    kernel_, trend_coef_, theta_cov_, n_iter_, converged_, solver_, warp_, outliers_
        Those of the global fit.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    Ridges that run north in the west, and east in the east:

    >>> import numpy as np
    >>> from skcovprec import simulate
    >>> from skcovprec.kernels import Matern
    >>> X = np.random.default_rng(0).random((600, 2)) * [2, 1]
    >>> west, east = (simulate(Matern(s), X, random_state=0) for s in ([0.1, 0.4], [0.4, 0.1]))
    >>> y = np.where(X[:, :1] < 1, west, east)[:, 0]
    >>> gp = LocalKriging(trend="linear").fit(X, y)
    >>> np.abs(gp.predict_parameters([[0.3, 0.5], [1.7, 0.5]])["angle"]) > 45
    array([ True, False])
    """

    __doc__ = with_shared_entries(__doc__)

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "estimator": [BaseGP, AutoKriging, None],
        "window": [
            StrOptions({"auto"}),
            Interval(Integral, _LEAST_WINDOW, None, closed="left"),
            Interval(RealNotInt, 0, 1, closed="right"),
        ],
        **{name: BaseGP._parameter_constraints[name] for name in _PASSED_ON},
        "warp": AutoKriging._parameter_constraints["warp"],
    }

    kernel_ = _of_the_global_fit("kernel_")
    trend_coef_ = _of_the_global_fit("trend_coef_")
    theta_cov_ = _of_the_global_fit("theta_cov_")
    n_iter_ = _of_the_global_fit("n_iter_")
    converged_ = _of_the_global_fit("converged_")
    solver_ = _of_the_global_fit("solver_")
    warp_ = _of_the_global_fit("warp_")
    outliers_ = _of_the_global_fit("outliers_")

    def __init__(
        self,
        estimator: Any = None,
        *,
        window: str | float = "auto",
        kernel: Kernel | None = None,
        trend: str | None = "constant",
        coords: Any = None,
        metric: str = "euclidean",
        solver: Any = "auto",
        optimizer: str | None = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        error_bars: str = "local",
        warp: str | float | None = None,
        outliers: str = "downweight",
        copies: str = "merge",
        bounds: Any = None,
    ) -> None:
        self.estimator = estimator
        self.window = window
        self.kernel = kernel
        self.trend = trend
        self.coords = coords
        self.metric = metric
        self.solver = solver
        self.optimizer = optimizer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.error_bars = error_bars
        self.warp = warp
        self.outliers = outliers
        self.copies = copies
        self.bounds = bounds

    def _global_estimator(self) -> Any:
        """Unfitted, with the parameters that were set here."""
        defaults, own = signature(LocalKriging).parameters, self.get_params(deep=False)
        stated = {
            name: own[name] for name in _PASSED_ON if not _is(own[name], defaults[name].default)
        }
        if self.estimator is None:
            shared = {name: own[name] for name in (*SHARED, "warp", "bounds")}
            if not (model := {name: stated[name] for name in _MODEL if name in stated}):
                return AutoKriging(**shared)
            if self.warp == "auto":
                return AutoKriging([DifferenceFilterGP(**model)], **shared)
            return DifferenceFilterGP(**model, **shared)
        if unknown := sorted(stated.keys() - self.estimator.get_params(deep=False).keys()):
            raise ValueError(
                f"{type(self.estimator).__name__} takes no {unknown[0]}. Leave out either "
                f"{unknown[0]} or estimator."
            )
        return clone(self.estimator).set_params(**stated | {"error_bars": self.error_bars})

    def _window_size(self, n: int) -> int:
        if isinstance(self.window, str):
            return max(_LEAST_WINDOW, min(_WINDOW, n // _WINDOWS_ACROSS))
        if isinstance(self.window, Integral):
            return int(self.window)
        if (size := round(self.window * n)) < _LEAST_WINDOW:
            raise ValueError(
                f"window={self.window} is {size} of the {n} sites, and a window needs "
                f"{_LEAST_WINDOW}. Give a larger share, or 'auto'."
            )
        return size

    def fit(
        self, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None = None, **fit_params: Any
    ) -> Self:
        """Make the global fit, and adjust its covariance in each window.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
            Replicates share the covariances.
        noise_var : float or array-like of shape (n_samples,), default=None
            Known error variance of each row.
        **fit_params
            For the estimator's `fit`, such as the `X_target` of `AutoKriging`, or `censored`.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        estimator = self._global_estimator().fit(X, y, noise_var, **fit_params)
        model = fitted_model(estimator)
        base, n = _adjustable(model), len(model.data.sites)
        size, fit = self._window_size(n), None
        too_few = isinstance(self.window, str) and n < _WINDOWS_ACROSS * size
        if n >= _LEAST_WINDOW and not too_few and model.data.residual_variance and base.variance:
            with self._running("fit", FEWER_SITES):
                residuals = residuals_of(model.posterior)
                fit = fit_windows(residuals, base, min(size, n))
        if fit is not None:
            field: Predictor = LocalPosterior(model.posterior, residuals, fit)
            if model.scale is not None:
                field = Calibrated(field, LocallyScaled(model.field, model.scale))
            model = replace(model, field=field, scale=None)
        validate_data(self, X, y, skip_check_array=True)
        self.estimator_, self.window_ = estimator, size
        self.n_windows_ = 0 if fit is None else len(fit.windows)
        self._model, self._local = model, fit
        return self

    def _fitted_model(self) -> FittedModel:
        return self._model

    def __sklearn_is_fitted__(self) -> bool:
        return "estimator_" in vars(self)

    def _stored_parameters(self) -> dict[str, Any]:
        """The global model, from which the windows are fitted again to the data in hand."""
        chosen = getattr(self.estimator_, "best_estimator_", self.estimator_)
        if type(chosen) is not DifferenceFilterGP:
            raise ValueError(
                f"A LocalKriging on a {type(chosen).__name__} cannot be stored. Use pickle, or "
                "make the global fit with AutoKriging or DifferenceFilterGP."
            )
        stored, own = stored_parameters(chosen), self.get_params(deep=False)
        return own | {name: stored[name] for name in _PASSED_ON} | {"estimator": None}

    def _parameters_at(self, points: Floats) -> dict[str, Floats]:
        return parameters_at(
            points, self._model.data.sites.axes, _adjustable(self._model), self._local
        )

    def predict_parameters(self, X: ArrayLike) -> dict[str, Floats]:
        """The covariance around each place. Far from the data it is the global one.

        Parameters
        ----------
        X : array-like of shape (m, n_features)

        Returns
        -------
        parameters : dict of arrays, with one row for each place
            "variance" is the sill and "nugget" the nugget. "length_scale" has a column for each
            coordinate: along the ellipse's long axis, across it, then along any others. "angle" is
            that of the long axis, in degrees anticlockwise from the first coordinate or from east.
            "nu" is NaN unless the kernel is a Matérn. Of two ranges, the shorter is given.
        """
        coordinates, _ = self._split(X)
        with self._running("predict_parameters"):
            return self._parameters_at(self._model.data.sites.embed(coordinates))

    def summary(self) -> str:
        """How the parameters vary among the windows, then the summary of the global fit."""
        return self._report(validated=True)

    def _report(self, validated: bool) -> str:
        check_is_fitted(self)
        lines = [
            "LocalKriging: no windows, as the data are too few or have no spatial correlation."
        ]
        if (fit := self._local) is not None:
            centres = self._model.data.sites.points[fit.windows.centres]
            lines = window_lines(self._parameters_at(centres), fit.windows.size, fit.n_failed)
        return Report("\n".join([*lines, "", report(self.estimator_, validated)]))


def _adjustable(model: FittedModel) -> Covariance:
    """The global covariance, or an error if windows cannot adjust it."""
    covariance = translate(model.kernel, model.data.sites.axes).stationary
    if covariance is None or intrinsic_order(model.kernel) >= 0:
        raise ValueError(
            f"LocalKriging adjusts a stationary kernel with a sill, and {model.kernel} is not one. "
            "Use Matern, or DifferenceFilterGP for this kernel."
        )
    return with_scales_apart(covariance)
