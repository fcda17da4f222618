"""Kriging that chooses its own model."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, validate_data

from skcovprec._runtime._sklearn import HasMethods, Interval, StrOptions
from skcovprec.estimators.auto._barriers import among_barriers
from skcovprec.estimators.auto._choice import SHARED, Choice, choose, overshoots, simpler_models
from skcovprec.estimators.base._access import fit_quietly, fitted_model, report_around
from skcovprec.estimators.base._driver import FEWER_SITES
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._predicting import PredictingEstimator
from skcovprec.estimators.report._last_check import CollapseWarning, collapsed
from skcovprec.estimators.report._race import held_out_line, race_results, race_table
from skcovprec.estimators.report._summary import listed


def _of_the_winner(name: str) -> Any:
    def get(self: "AutoKriging") -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, name)

    return property(get, doc=f"`best_estimator_.{name}`.")


class AutoKriging(PredictingEstimator):
    """Kriging that chooses smoothness, anisotropy, and one or two scales.

    Each candidate is scored by CRPS at held-out sites that are as far from the others as the
    places to be predicted, with a kernel estimated without their values. Of those that the
    race cannot tell from the best, the most probable wins, or beyond 500 sites the simplest. It is
    fitted to all the data, and kriges exactly. The default candidates have weak priors.

    Beyond 500 sites a default candidate keeps the maximum of Vecchia's likelihood, if the exact
    one would differ little. Beyond 10,000, two scales keep the ratio with which they were raced.

    If one coordinate holds dates or is named as a time, covariances of space and time are raced:
    separable, metric, a sum of two, and `Gneiting`. So they are for an array whose third
    coordinate has many even steps, at which scattered stations report. The winner then takes
    the time as its last coordinate.

    Parameters
    ----------
    candidates : list of kernels or of this package's estimators, default=None
        A kernel stands for `DifferenceFilterGP(kernel)`. An estimator races as the exact
        model of its kernel and trend. None is Matérn kernels with a nugget: ν of 0.5, of
        1.5 and estimated, and `TwoScaleMatern`; then those within reach of the best with
        anisotropy. They have a constant mean, and use REML.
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
        Show progress bars.
    error_bars : {"local", "model"}, default="local"
        "local" multiplies `std` by a factor that follows the held-out errors around each place.
    warp : {"auto", "log", "boxcox", "normal-score"}, float or None, default=None
        The Gaussian field is this transform of `y`. "auto" races the warps that suit skewed
        values. It also finds the `bounds` of amounts with zeros, percentages and indicators.
    outliers : {"downweight", "keep"}, default="downweight"
        "downweight" warns of a lone wild value, which then steers nothing but its own place.
        "keep" takes it as it is.
    copies : {"merge", "keep"}, default="merge"
        "merge" counts once the rows that repeat both a place and its value. Every parameter
        from `coords` on replaces a candidate's own, but for a `warp` or `bounds` of None.
    bounds : pair of float or None, default=None
        The least and the greatest possible value, of which either may be None. Values may pile up
        on a bound, as dry days do. `(None, None)` keeps `warp="auto"` from finding any.
    barriers : arrays of vertices, shapely geometries, or None, default=None
        Lines that the field does not cross. The model is then a `TaylorMaternGMRF` with the
        winner's warp and its own error bars, and `summary()` says whether the barriers help.

    Attributes
    ----------
    best_estimator_ : estimator
        The winner, fitted. Every prediction is its own.
    best_index_ : int
        Its place in `cv_results_`.
    cv_results_ : dict of arrays, with one entry per candidate
        "name", "kernel" as raced, "trend", "warp", "n_parameters", "crps", "rmse", "coverage"
        of the model's 95% intervals, "behind" (the best candidate's lead in CRPS), "std_behind"
        (the standard error of that), "misfit" (of the variogram at long lags, as a mean log
        ratio) and "rank". Scores are NaN where there was no trial.
    kernel_, trend_coef_, theta_cov_, n_iter_, converged_, solver_, warp_, bounds_, outliers_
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
        **{name: BaseGP._parameter_constraints[name] for name in SHARED},
        "bounds": BaseGP._parameter_constraints["bounds"],
        "barriers": [object],
        "warp": [StrOptions({"auto"}), *BaseGP._parameter_constraints["warp"]],
    }

    barriers: Any = None  # For an estimator that was pickled without it.
    _verdict: tuple[str, ...] = ()

    kernel_ = _of_the_winner("kernel_")
    trend_coef_ = _of_the_winner("trend_coef_")
    theta_cov_ = _of_the_winner("theta_cov_")
    n_iter_ = _of_the_winner("n_iter_")
    converged_ = _of_the_winner("converged_")
    warp_ = _of_the_winner("warp_")
    bounds_ = _of_the_winner("bounds_")
    outliers_ = _of_the_winner("outliers_")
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
        error_bars: str = "local",
        warp: str | float | None = None,
        outliers: str = "downweight",
        copies: str = "merge",
        bounds: Any = None,
        barriers: Any = None,
    ) -> None:
        self.candidates = candidates
        self.cv = cv
        self.coords = coords
        self.metric = metric
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.error_bars = error_bars
        self.warp = warp
        self.outliers = outliers
        self.copies = copies
        self.bounds = bounds
        self.barriers = barriers

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_var: ArrayLike | None = None,
        X_target: ArrayLike | None = None,
        censored: ArrayLike | None = None,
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
        censored : array-like of shape (n_samples,), default=None
            -1 where the value is at most `y`, as under a limit of detection, +1 where it is at
            least `y`, and else 0.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        if self.barriers is not None and self.candidates is not None:
            raise ValueError("Leave out candidates: barriers are for one kind of model alone.")
        inputs = Inputs.read(self, X, y, noise_var, censored)
        choice, winner, cautions = self._race_and_fit(inputs, X_target)
        with self._running("fit", FEWER_SITES):
            given = inputs.columns(self.coords)
            too_high = self.warp == "auto" and overshoots(winner, inputs, X_target, given)
        if too_high:
            choice, winner, cautions = self._race_and_fit(inputs, X_target, "normal-score")
        verdict: tuple[str, ...] = ()
        if self.barriers is not None:
            winner, cautions, verdict = among_barriers(winner, cautions, self.barriers, inputs)
        for warning in cautions:
            warnings.warn(warning, stacklevel=2)
        validate_data(self, X, y, skip_check_array=True)
        self.best_estimator_, self.best_index_ = winner, choice.outcome.winner
        self.cv_results_, self._validation = race_results(choice.outcome), choice.validation
        self._rule, self._verdict = choice.outcome.rule, verdict
        self._fallback = [str(x) for x in cautions if isinstance(x, CollapseWarning)]
        return self

    def _race_and_fit(
        self, inputs: Inputs, X_target: Any, warp: str | None = None
    ) -> tuple[Choice, BaseGP, list[Warning]]:
        with self._running("fit", FEWER_SITES):
            choice = choose(self, inputs, X_target, warp)
        raced = self.candidates is None
        inputs = replace(inputs, raced=raced, raced_warp=self.warp, start=choice.start)
        return choice, *self._fit_winner(choice.winner, inputs)

    def _fit_winner(self, winner: BaseGP, inputs: Inputs) -> tuple[BaseGP, list[Warning]]:
        """Or, if a default candidate fails its last check, the first simpler model that passes."""
        cautions, flaws = fit_quietly(winner, inputs)
        if not (flaws and inputs.raced):
            return winner, cautions
        for words, simpler in simpler_models(winner, self.warp == "auto"):
            own, still = fit_quietly(simpler, replace(inputs, start=None))
            if not still:
                return simpler, own + collapsed(flaws, f"The map is that of {words} instead.")
        return winner, cautions + collapsed(
            flaws, "No simpler model does better. Try another warp."
        )

    @property
    def _winner(self) -> BaseGP:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def _fitted_model(self) -> FittedModel:
        return fitted_model(self.best_estimator_)

    def __sklearn_is_fitted__(self) -> bool:
        return "best_estimator_" in vars(self)

    def log_marginal_likelihood(self, theta: ArrayLike | None = None) -> float:
        """The winner's objective, at its fitted `theta` or another."""
        return self._winner.log_marginal_likelihood(theta)

    def summary(self) -> str:
        """The winner's summary, with the race after its first lines."""
        return self._report(validated=True)

    def _report(self, validated: bool) -> str:
        winner, results = self._winner, self.cv_results_
        scores = held_out_line(results, self.best_index_) if validated and not self._verdict else []
        race = race_table(results, self.best_index_, self._validation, self._rule)
        notes = listed("Fallback:", self._fallback) + listed("Barriers:", self._verdict)
        return report_around(winner, validated, [*scores, "", *race, *notes])
