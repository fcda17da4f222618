"""Kriging that chooses its own model."""

import warnings
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils._param_validation import HasMethods, Interval, StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._progress import progress
from skcovprec._runtime._typing import Floats
from skcovprec.inference.selection._candidates import with_endless_scale_held
from skcovprec.inference.selection._race import Entry, Race
from skcovprec.estimators.report._race import race_results, race_table
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.report._summary import Report

_SHARED = ("coords", "metric", "n_jobs", "random_state", "verbose")
# A long range can take hundreds of probes to pin down, and a map gains nothing by it.
_MANY_SITES, _FEW_PROBES = 20_000, 6


def _of_the_winner(name: str) -> Any:
    def get(self: "AutoKriging") -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, name)

    return property(get, doc=f"`best_estimator_.{name}`.")


class AutoKriging(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Kriging that chooses smoothness, anisotropy, trend, and one or two scales.

    Each candidate is fitted on a sample of the filter's likelihood, and scored by CRPS at
    held-out sites that are as far from the others as the places to be predicted. The
    simplest candidate within a standard error of the best wins, and is fitted exactly.
    Beyond 20,000 sites a default candidate uses 6 probes, and a second scale that is longer
    than half of the data keeps the ratio with which it was raced.

    Parameters
    ----------
    candidates : list of kernels or of this package's estimators, default=None
        A kernel stands for `DifferenceFilterGP(kernel)`. An estimator races as the exact
        model of its kernel and trend. None is Matérn kernels with a nugget: ν of 0.5, of
        1.5 and estimated, and `TwoScaleMatern`; then those within reach of the best with
        anisotropy; then the leaders with a linear trend. They use REML.
    cv : "auto", int, splitter or iterable of (train, test), default="auto"
        An int is the number of folds of `GapKFold`. "auto" is 10.
    coords : list of int or str, default=None
        The columns of `X` that are coordinates; the others are covariates of the mean.
        None means all.
    metric : {"euclidean", "lonlat"}, default="euclidean"
        With "lonlat" the first two coordinates are longitude and latitude in degrees.
    n_jobs : int, default=None
        Threads. None is all the cores that the process may use.
    random_state : int, RandomState instance or None, default=None
        Seeds the folds and the winner's probes. With None the folds are those of seed 0, so
        that the choice of model does not change from run to run.
    verbose : bool, default=False
        Show progress bars. This and the four parameters above replace a candidate's own.

    Attributes
    ----------
    best_estimator_ : estimator
        The winner, fitted. Every prediction is its own.
    best_index_ : int
        Its place in `cv_results_`.
    cv_results_ : dict of arrays, with one entry per candidate
        "name", "kernel" as raced, "trend", "n_parameters", "crps", "rmse", "coverage" of
        95% intervals, "behind" (the best candidate's lead in CRPS), "std_behind" (the
        standard error of that) and "rank". Scores are NaN where there was no trial.
    kernel_, trend_coef_, theta_cov_, n_iter_, converged_, solver_
        Those of the winner.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((200, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 200)
    >>> mean, std = AutoKriging().fit(X, y).predict([[0.25, 0.5]], return_std=True)
    >>> print(mean.round(1), std.round(1))
    [1.5] [0.1]
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "candidates": [list, tuple, None],
        "cv": [
            StrOptions({"auto"}),
            Interval(Integral, 2, None, closed="left"),
            HasMethods(["split"]),
            HasMethods(["__next__"]),
            list,
            tuple,
        ],
        **{name: BaseGP._parameter_constraints[name] for name in _SHARED},
    }

    kernel_ = _of_the_winner("kernel_")
    trend_coef_ = _of_the_winner("trend_coef_")
    theta_cov_ = _of_the_winner("theta_cov_")
    n_iter_ = _of_the_winner("n_iter_")
    converged_ = _of_the_winner("converged_")
    solver_ = _of_the_winner("solver_")

    def __init__(
        self,
        candidates: Any = None,
        *,
        cv: Any = "auto",
        coords: Any = None,
        metric: str = "euclidean",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.candidates = candidates
        self.cv = cv
        self.coords = coords
        self.metric = metric
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _entries(self) -> list[Entry]:
        entries = []
        for number, candidate in enumerate(self.candidates):
            if not isinstance(candidate, Kernel | BaseGP):
                raise TypeError(
                    f"candidates[{number}] is {candidate!r}. Each must be a kernel, or an "
                    "estimator such as DifferenceFilterGP."
                )
            model = DifferenceFilterGP(candidate) if isinstance(candidate, Kernel) else candidate
            entries.append(Entry(f"candidates[{number}]", model))
        if not entries:
            raise ValueError("candidates is empty. Give at least one, or None for the default.")
        return entries

    def _fit_winner(
        self, entry: Entry, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None
    ) -> BaseGP:
        winner = clone(entry.estimator).set_params(**{key: getattr(self, key) for key in _SHARED})
        if entry.trial and winner.kernel is not None:
            winner.set_params(kernel=entry.trial.kernel)
        if self.candidates is None and len(np.asarray(y)) > _MANY_SITES:
            winner.set_params(kernel=with_endless_scale_held(winner.kernel), n_probes=_FEW_PROBES)
        with warnings.catch_warnings():
            if self.candidates is None:  # The bounds are our own, and summary() marks them.
                warnings.filterwarnings("ignore", "The estimate of .* is at its bound")
            return winner.fit(X, y, noise_var)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_var: ArrayLike | None = None,
        X_target: ArrayLike | None = None,
    ) -> Self:
        """Race the candidates, and fit the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
        noise_var : float or array-like of shape (n_samples,), default=None
            Known error variance of each row.
        X_target : array-like of shape (m, n_features), default=None
            The places to be predicted, or their coordinates alone. None stands for the gaps
            of a grid, or else the convex hull of the sites.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        entries = None if self.candidates is None else self._entries()
        title = f"{type(self).__name__}.fit"
        with threads(self.n_jobs), serial_blas, progress(title, bool(self.verbose)):
            race = Race(X, y, noise_var, self.coords, self.metric)
            outcome = race.run(entries, self.cv, X_target, self.random_state)
        winner = self._fit_winner(outcome.entries[outcome.winner], X, y, noise_var)
        validate_data(self, X, y, skip_check_array=True)
        self.best_estimator_, self.best_index_ = winner, outcome.winner
        self.cv_results_, self._validation = race_results(outcome), outcome.validation
        return self

    @property
    def _winner(self) -> BaseGP:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def __sklearn_is_fitted__(self) -> bool:
        return "best_estimator_" in vars(self)

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
    ) -> Any:
        """Krige, as `DifferenceFilterGP.predict` does."""
        return self._winner.predict(X, return_std, return_cov, include_noise)

    def predict_block(self, X: ArrayLike, size: ArrayLike, return_std: bool = False) -> Any:
        """Krige averages over boxes, as `DifferenceFilterGP.predict_block` does."""
        return self._winner.predict_block(X, size, return_std)

    def loo_predict(self) -> tuple[Floats, Floats]:
        """The winner's leave-one-out mean and `std`, for each training row."""
        return self._winner.loo_predict()

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Floats:
        """Joint draws, as `DifferenceFilterGP.sample_y` gives them."""
        return self._winner.sample_y(X, n_samples, random_state)

    def log_marginal_likelihood(self, theta: ArrayLike | None = None) -> float:
        """The winner's objective, at its fitted `theta` or another."""
        return self._winner.log_marginal_likelihood(theta)

    def summary(self) -> str:
        """The race, then the winner's own summary."""
        winner = self._winner.summary()
        race = race_table(self.cv_results_, self.best_index_, self._validation)
        return Report("\n".join([*race, "", winner]))
