"""`Cokriging`: several variables that inform each other."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._sklearn import StrOptions, num_samples
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.auto._time import with_time_marked
from skcovprec.estimators.base._driver import ConditionedField, Driver
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._overview import validation_texts
from skcovprec.estimators.base._predicting import PredictingEstimator, squeezed
from skcovprec.estimators.base._several_inputs import (
    check_sills,
    check_thresholds,
    check_values,
    one_for_each,
    read_several,
)
from skcovprec.estimators.base._validation import samples_left_out
from skcovprec.estimators.report._cokriging import (
    cokriging_report,
    convergence_warnings,
    interval_warnings,
    worse_than_alone,
)
from skcovprec.estimators.report._data_notes import data_warnings, exploded
from skcovprec.estimators.report._last_check import collapsed
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import coregional_fit_bytes
from skcovprec.inference.cokriging._estimation import CoregionalFit, fit_coregional
from skcovprec.inference.cokriging._marginal import Marginal, Prepared, SideBySide, Together
from skcovprec.inference.cokriging._structures import given_structures, independent, marginal_kernel
from skcovprec.inference.cokriging._variables import Variable, Variables
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Model
from skcovprec.inference.prediction._predictive import JointPredictive
from skcovprec.inference.selection._candidates import Structure
from skcovprec.inference.selection._probable import most_probable
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._translate import translate
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver
from skcovprec.solvers._registry import make_solver

_SHARED = BaseGP._parameter_constraints
_AS_ELSEWHERE = "trend", "coords", "metric", "optimizer", "n_jobs", "random_state", "verbose"
_FEWER_VALUES = "Pass fewer rows of X, or fewer variables."


def marginal_of(model: FittedModel) -> Marginal:
    """The field of one variable's model, which leads to the joint one."""
    assert isinstance(model.posterior, Marginal)
    return model.posterior


class Cokriging(PredictingEstimator, Driver):
    """Kriging of several variables at once, under a linear model of coregionalisation.

    The covariance of variables i and j is the sum over structures k of
    `coregionalization_[k, i, j]` times the correlation `kernel_[k]`. The values of one sample also
    share a nugget. Each variable has its own trend. A given kernel gets maximum likelihood.
    Large data go through the fast products and the filter, so the model stays exact.

    Parameters
    ----------
    kernel : kernel or list of kernels, default=None
        The correlation of each structure. A sum counts as a list, and constant factors and a
        `WhiteKernel` are dropped, since the matrices stand for them. None is Matérns under
        weak priors, with ν estimated and any anisotropy that a variable earns: one, or up to three
        where the likelihood calls for them.
    coregionalization : array-like of shape (n_structures + 1, n_variables, n_variables)
        A matrix for each structure and then the nugget's, to start from or to keep. None, the
        default, estimates them whatever `optimizer` is.
    <trend>
    <coords>
    <metric>
    solver : {"auto", "dense", "pcg"}, DenseSolver or PCGSolver, default="auto"
        "auto" is dense up to 2,000 values.
    optimizer : "auto" or None, default="auto"
        None keeps `kernel`, and `coregionalization` if it is given.
    <n_jobs, random_state and verbose>
    error_bars : {"model", "local"}, default="model"
        "local" multiplies each variable's `std` by a factor that follows its held-out errors
        around each place. The mean does not change.
    warp : {"log", "boxcox", "normal-score"}, float, None or a list of these, default=None
        The Gaussian field is this transform of each variable, and the matrices are on its scale.
        Every prediction is in the units of `y`. A list has an entry for each variable.
    outliers : {"keep", "downweight"}, default="keep"
        "downweight" gives a lone wild value of any variable a large error, and warns.
    copies : {"keep", "merge"}, default="keep"
        "merge" counts once the values of a variable that repeat both a place and its value.

    Attributes
    ----------
    kernel_ : list of kernels
    coregionalization_ : ndarray of shape (n_structures + 1, n_variables, n_variables)
        The covariance matrix of the variables in each structure. The last is the nugget's.
    warp_ : list
        The warp of each variable. For "boxcox" it is the power, or "log".
    outliers_ : list of ndarray of int
        For each variable, the rows that were given a large error.
    trend_coef_ : ndarray of shape (n_variables, n_terms)
        Intercept, trend terms and covariates, in the user's units.
    variable_names_ : list of str
        The columns of `y` if it had names, and else "y0", "y1" and so on.
    n_iter_ : int
        Evaluations of the objective in the last stage of the fit.
    converged_ : bool
    solver_ : str
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Notes
    -----
    Results have a column for each variable, where the methods' own pages speak of replicates.

    Where `X` is the place of a sample that lacks a variable, the prediction of that variable is
    for that very sample, and draws on the nugget of its other values. Anywhere else, and with
    `include_noise=False`, it is as for the other estimators.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((120, 2))
    >>> field = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1])
    >>> Y = np.column_stack([field, 50 - 20 * field]) + rng.normal(0, [0.05, 1], (120, 2))
    >>> Y[20:, 0] = np.nan  # The first variable was measured at 20 sites only.
    >>> mean = Cokriging().fit(X, Y).predict(X[20:])
    >>> print(mean.shape, np.corrcoef(mean[:, 0], field[20:])[0, 1].round(2))
    (100, 2) 1.0
    """

    _memory_remedy = _FEWER_VALUES
    _collapses: list[Warning]
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **{name: _SHARED[name] for name in (*_AS_ELSEWHERE, "error_bars", "outliers", "copies")},
        "kernel": [Kernel, list, tuple, None],
        "coregionalization": ["array-like", None],
        "solver": [StrOptions({"auto", "dense", "pcg"}), DenseSolver, PCGSolver],
        "warp": [*_SHARED["warp"], list, tuple],
    }

    def __init__(
        self,
        kernel: Kernel | list[Kernel] | None = None,
        *,
        coregionalization: ArrayLike | None = None,
        trend: str | None = "constant",
        coords: Any = None,
        metric: str = "euclidean",
        solver: str | Solver = "auto",
        optimizer: str | None = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        error_bars: str = "model",
        warp: Any = None,
        outliers: str = "keep",
        copies: str = "keep",
    ) -> None:
        self.kernel = kernel
        self.coregionalization = coregionalization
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

    def _choose_solver(self, table: Dataset, kernels: list[Kernel] | None, seed: int) -> Solver:
        structures = [translate(kernel, table.sites.axes) for kernel in kernels or ()]
        choice, n = self.solver, int(np.sum(~np.isnan(table.values)))
        if choice == "auto":
            choice = "dense" if Plan(n, all(x.stationary for x in structures)).dense else "pcg"
        solver = make_solver(choice, ("dense", "pcg"), random_state=seed)
        if iterative := isinstance(solver, PCGSolver):
            list(map(require_stationary, structures))
            if solver.filter not in ("auto", "adaptive"):
                raise ValueError(f"Cokriging has the adaptive filter only, not {solver.filter!r}.")
        size = table.values.shape[1], len(structures) or 2, self.optimizer is not None
        remedy = _FEWER_VALUES if iterative else "Use solver='auto'."
        n_bytes = coregional_fit_bytes(table.sites, n, *size, iterative)
        require_memory(n_bytes, f"A fit to {n:,} values", remedy)
        return solver

    def _fit(self, table: Dataset, model: Model, names: list[str], seed: int) -> CoregionalFit:
        kernels = None if model.kernel is None else given_structures(model.kernel)
        sills = check_sills(model.coregionalization, kernels, len(names))
        solver = self._choose_solver(table, kernels, seed)
        table = table.gridded if isinstance(solver, PCGSolver) else table
        kept, members = None if model.estimate else sills, []
        for j, warp in enumerate(one_for_each(model.warp, names)):
            has_nugget = kept is None or kept[-1, j, j] > 0
            members.append(Variable.of(table, j, names[j], replace(model, warp=warp), has_nugget))
        units = None if kept is None else np.sqrt(kept.sum(axis=0).diagonal())
        variables = Variables.join(table, members, units)
        sills = None if sills is None else sills / np.outer(variables.units, variables.units)
        model, self._collapses = replace(model, kernel=kernels, coregionalization=sills), []
        if kernels or not model.estimate:
            return fit_coregional(variables, model, solver)
        alone = [most_probable(member.data, [Structure.FREE]) for member in members]
        fit = fit_coregional(variables, model, solver, alone)
        if not worse_than_alone(fit, alone):
            return fit
        # Give each variable its own structure; and if that is not enough, nothing else.
        kernels, sills = independent(alone, variables.units)
        model = replace(model, kernel=kernels, coregionalization=sills)
        fit = fit_coregional(variables, model, solver, alone)
        if not (flaws := worse_than_alone(fit, alone)):
            return fit
        self._collapses = collapsed(flaws, "Each variable is kriged on its own instead.")
        return fit_coregional(variables, replace(model, estimate=False), solver)

    def _condition(
        self, dataset: Dataset, model: Model, inputs: Inputs, seed: int
    ) -> list[ConditionedField]:
        if model.kernel is None:
            dataset = with_time_marked(dataset, inputs, self.coords, self.metric)
        fit, fields = self._fit(dataset, model, list(inputs.names), seed), []
        members = fit.posterior.variables.members
        for j, member in enumerate(members):
            kernel = marginal_kernel(fit.kernels, fit.sills[:, j, j])
            marginal = Marginal(fit.posterior, j, kernel)
            fields.append(ConditionedField(member.dataset, kernel, marginal, member.warp))
        self._fitted, self._n_rows = fit, len(inputs.values)
        self.kernel_, self.coregionalization_ = fit.kernels, fit.sills
        self.variable_names_, self.solver_ = list(inputs.names), fit.solver.name
        self.warp_ = [member.warp and member.warp.setting for member in members]
        self.outliers_ = [member.wild for member in members]
        self.trend_coef_ = np.hstack([field.posterior.trend_coef for field in fields]).T
        self.n_iter_ = fit.top.optimum.n_iter if fit.top else 0
        self.converged_ = fit.top.optimum.converged if fit.top else True
        return fields

    def _warnings(self, inputs: Inputs) -> list[Warning]:
        fit, found = self._fitted, []
        for j, x in enumerate(fit.posterior.variables.members):
            found += data_warnings(x.wild, inputs.values[:, j, None], x.warp, f"{x.name}: ")
        found += convergence_warnings(fit, users_bounds=self.kernel is not None)
        return [*found, *self._collapses, *map(UserWarning, interval_warnings(fit))]

    def fit(self, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None = None) -> Self:
        """Estimate the model, and condition on the data.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates. A row is a sample. Rows at one place are one sample if no
            variable is in two of them.
        y : array-like of shape (n_samples, n_variables)
            In any units, with NaN or a mask where a variable was not measured.
        noise_var : array-like that broadcasts to the shape of `y`, default=None
            Known error variance of each value. It is not part of a prediction's `std`.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        return self._fit_inputs(read_several(self, X, y, noise_var))

    def _stored_parameters(self) -> dict[str, Any]:
        settled = {"kernel": self.kernel_, "coregionalization": self.coregionalization_}
        return self.get_params(deep=False) | settled | {"warp": self.warp_}

    def _checked(self, mean: Floats) -> Floats:
        for name, column, model in zip(self.variable_names_, mean.T, self._models, strict=True):
            for message in exploded(column, model.sampled_range):
                warnings.warn(f"{name}: {message}", stacklevel=3)
        return squeezed(mean)

    def _each_variable(
        self, X: ArrayLike, include_noise: bool, warped: bool
    ) -> list[JointPredictive]:
        """They share one cokriging. Unless `warped`, they are those of the Gaussian fields."""
        rows = self._split(X)
        targets = [model.targets(*rows) for model in self._models]
        together = Together(list(map(marginal_of, self._models)), targets, include_noise)
        each = zip(self._models, together.members, strict=True)
        models = [replace(x, field=Prepared(marginal_of(x), member)) for x, member in each]
        pairs = zip(models, targets, strict=True)
        return [
            (x.predictor if warped else x.calibrated).at(own, include_noise) for x, own in pairs
        ]

    def _predictive(self, X: ArrayLike, include_noise: bool) -> JointPredictive:
        return SideBySide(self._each_variable(X, include_noise, warped=True))

    def _averages(self, boxes: Any, covariates: Floats) -> JointPredictive:
        return SideBySide([model.predictor.over(boxes, covariates) for model in self._models])

    def predict_exceedance(
        self, X: ArrayLike, threshold: ArrayLike, include_noise: bool = True
    ) -> Floats:
        """The chance that a new measurement of each variable at each point is above `threshold`.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        threshold : float or array-like of shape (n_variables,), (m, 1) or (m, n_variables)
            In the units of `y`.
        include_noise : bool, default=True
            False leaves out the nugget, and describes the field alone.

        Returns
        -------
        chance : ndarray of shape (m, n_variables)
        """
        predictive = self._predictive(X, include_noise)
        thresholds = check_thresholds(threshold, num_samples(X), len(self._models))
        with self._running("predict_exceedance"):
            return squeezed(predictive.exceedance(thresholds))

    def loo_predict(self, leave: str = "sample") -> tuple[Floats, Floats]:
        """Predict each measured value from the rest, without estimating the model again.

        Parameters
        ----------
        leave : {"sample", "value"}, default="sample"
            "sample" leaves out all the values of a sample together, which tests a map. "value"
            keeps the sample's other variables, which tests how well a gap in it is filled.

        Returns
        -------
        mean, std : ndarray of shape (n_samples, n_variables)
            In the order of the rows given to `fit`, with NaN where `y` has it.
        """
        check_is_fitted(self)
        if leave not in ("sample", "value"):
            raise ValueError(f"leave must be 'sample' or 'value', got {leave!r}.")
        posterior, out = (
            self._fitted.posterior,
            np.full((2, self._n_rows, len(self._models)), np.nan),
        )
        variables = posterior.variables
        with self._running("loo_predict"):
            everyone = np.arange(len(variables.samples))
            mean, variance = posterior.samples_left_out(everyone, leave == "sample")
            for j, (model, unit) in enumerate(zip(self._models, variables.units, strict=True)):
                own = variables.samples.labels[0][variables.positions[j]]
                known = unit * mean[own, j, None], unit**2 * variance[own, j]
                field = Prepared(marginal_of(model), without_rows=known)
                moments = np.hstack(replace(model, field=field).predictor.left_out().moments())
                out[:, variables.members[j].rows, j] = model.data.in_user_order(moments).T
        return squeezed(out[0]), squeezed(out[1])

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean over the variables of R², each from the rows in which it was measured.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        y : array-like of shape (m, n_variables)
        sample_weight : array-like of shape (m,), default=None

        Returns
        -------
        score : float
            A variable with fewer than two values has no part in it.
        """
        truth = check_values(self, y)
        mean = self.predict(X).reshape(-1, len(self._models))
        if truth.shape != mean.shape:
            raise ValueError(f"y must have shape {mean.shape}, got {truth.shape}.")
        weights = np.ones(len(mean)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(truth[known, j], mean[known, j], sample_weight=weights[known])
            for j, known in enumerate(~np.isnan(truth.T))
            if known.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def log_marginal_likelihood(self) -> float:
        """The fitted model's log-likelihood, with its constants and the trends profiled out.

        Returns
        -------
        log_likelihood : float
            It is that of the values after any warp. With the iterative solver it is a random
            estimate, whose error `summary()` gives.
        """
        check_is_fitted(self)
        with self._running("log_marginal_likelihood"):
            return self._fitted.log_likelihood()[0]

    def summary(self) -> str:
        """Each variable's sill, range, nugget and validation; then the model and its estimates."""
        return self._report(validated=True)

    def _report(self, validated: bool) -> str:
        check_is_fitted(self)
        with self._running("summary"):
            fields, scales = [x.posterior for x in self._models], [x.scale for x in self._models]
            local = self.error_bars == "local"
            check = partial(samples_left_out, self._fitted, self._models)
            texts = validation_texts(check, len(fields), "samples") if validated else []
            return cokriging_report(self._fitted, fields, scales, texts, local)
