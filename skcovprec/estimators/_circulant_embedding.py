"""Inference on a lattice through a slightly larger periodic one."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from numbers import Integral, Real
from operator import add
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._sklearn import Interval, StrOptions
from skcovprec._runtime._terms import row_names
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._lattice import LatticeGP
from skcovprec.estimators.report._chains import ChainReport
from skcovprec.estimators.report._loss_notes import given_up
from skcovprec.estimators.report._periodic_notes import (
    SLOW_SOLVES,
    lattice_notes,
    range_advice,
    without_embedding,
)
from skcovprec.geometry._cells import assign_to_cells, per_axis, shared_cell
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._vecchia_search import with_stencils
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.periodic._effort import Rationed, TooSlow, solves_quickly
from skcovprec.inference.periodic._em import Expectation, monte_carlo_em
from skcovprec.inference.periodic._estimate import Estimate, by_scoring, kept
from skcovprec.inference.periodic._mcmc import run_chains
from skcovprec.inference.periodic._mixture import MixturePosterior
from skcovprec.inference.periodic._model import TAUS, PeriodicModel
from skcovprec.inference.periodic._planning import Plan, with_automatic_tau
from skcovprec.inference.periodic._priors import Prior
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._loss import NEGLIGIBLE_LOSS, ExactPredictions, Loss
from skcovprec.kernels._quasi_matern import on_lattice
from skcovprec.kernels._translate import stationary_covariance, translate
from skcovprec.operators._covariance_matrix import require_dense_memory
from skcovprec.operators.periodic._embedding import KINDS, Embedding
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._fft import FFTSolver
from skcovprec.solvers._registry import make_solver

_DENSE_LIMITS = {"em": 1000, "mcmc": 300}
_DRAWS = {"em": 16, "mcmc": 1000}
_COMPONENTS = 32  # The most iterates in an averaged covariance, or in a prediction's mixture.


class CirculantEmbeddingGP(LatticeGP):
    """Gaussian-process regression on a lattice with gaps, by periodic embedding.

    The kernel is estimated under a model that is periodic on a lattice `tau` times the size
    of the data's, where the likelihood is an FFT once the gaps are filled by conditional
    simulation (Guinness and Fuentes 2014). Kriging then uses the fitted kernel itself, at
    the sites as given, so nothing wraps around.

    Parameters
    ----------
    <kernel>
    <trend>
    <coords and metric on a lattice>
    solver : {"auto", "dense", "fft"} or Solver, default="auto"
        "auto" is dense up to 1,000 sites, or 300 with "mcmc". The dense solver has the
        periodic model's likelihood exactly, and imputes nothing. An `FFTSolver` chooses the
        preconditioner.
    <optimizer and reml>
    tau : float, array-like of shape (n_coordinates,) or "auto", default=1.25
        The expansion factor, at least 1, rounded up to fast FFT sizes. 1 is Whittle's
        likelihood. The exact embeddings raise it to what they need. "auto" follows the range,
        and lets `embedding="auto"` give up any periodic estimate that costs over 2% in CRPS.
    embedding : {"auto", "wrapped", "aliased", "standard", "cutoff"}, default="auto"
        "wrapped" sums the covariance over periods. "aliased" gives the same model from the
        spectrum of a Matérn. "standard" and "cutoff" are exact, but large and not always
        positive definite. "auto" is "wrapped", except that "em" maximises the exact likelihood
        if the range exceeds the lattice, or if moving the sites to cells would harm predictions.
    method : {"em", "mcmc"}, default="em"
        Monte Carlo EM for the maximum likelihood, or Markov chains for the posterior, which
        always integrate the trend out. With `optimizer=None` neither runs.
    n_draws : int or "auto", default="auto"
        For "em", conditional draws in an iteration (16). For "mcmc", draws kept from each
        chain (1,000), after half as many to tune it. Where draws would be slow, "auto" solves
        the equations of "em" with random probes instead.
    spacing : float or array-like of shape (n_coordinates,), default=None
        The size of the cells that sites are assigned to, in km with "lonlat". None is the sites'
        own grid if they have one, and otherwise four cells to a site, or more if those are needed.
    average : {"parameters", "covariances"}, default="parameters"
        What is averaged over the iterations to give `averaged_kernel_`.
    priors : dict, default=None
        For "mcmc": from names in `chain_` to distributions with a `logpdf`, such as those of
        `scipy.stats`, in the parameter's own units. The manual lists the defaults.
    n_chains : int, default=4
    <n_jobs, random_state and verbose>
    <error_bars, warp, outliers and copies>

    Attributes
    ----------
    kernel_ : kernel
        The kernel at the average of `theta`, with the structure of `kernel`.
    averaged_kernel_ : kernel
        `kernel_`, or with `average="covariances"` the mean of the iterates' kernels. It is
        the one in `log_marginal_likelihood()`, and in the predictions of "em".
    theta_cov_ : ndarray of shape (p, p)
        The covariance of `kernel_.theta`: the inverse Fisher information, or the posterior's.
    theta_probe_cov_ : ndarray of shape (p, p)
        The covariance that the random draws add to it.
    chain_ : dict of ndarray of shape (n_chains, n_draws)
        With "mcmc", each parameter's draws in its own units. See also `to_xarray`.
    ess_, r_hat_ : dict of float
        With "mcmc", each parameter's effective sample size and R-hat.
    embedding_ : str
        The embedding that was used, or "none". Then the next four are those that were tried.
    spacing_, tau_ : ndarray of shape (n_coordinates,)
    lattice_shape_, embedding_shape_ : tuple of int
        The cells along each axis of the data's lattice, and of the periodic one.
    <loss of an approximation>
    <attributes of every estimator>

    Examples
    --------
    >>> from skcovprec import simulate
    >>> from skcovprec.kernels import Matern
    >>> X = np.argwhere(np.random.default_rng(0).random((32, 32)) < 0.7)
    >>> y = simulate(Matern(3.0), X, random_state=0)[:, 0]
    >>> gp = CirculantEmbeddingGP(Matern()).fit(X, y)
    >>> gp.embedding_shape_, round(gp.kernel_.length_scale)
    ((40, 40), 3)
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseGP._parameter_constraints,
        "tau": [StrOptions({"auto"}), Interval(Real, 1, None, closed="left"), "array-like"],
        "embedding": [StrOptions({"auto", *KINDS})],
        "method": [StrOptions({"em", "mcmc"})],
        "n_draws": [StrOptions({"auto"}), Interval(Integral, 4, None, closed="left")],
        "spacing": [Interval(Real, 0, None, closed="neither"), "array-like", None],
        "average": [StrOptions({"parameters", "covariances"})],
        "priors": [Mapping, None],
        "n_chains": [Interval(Integral, 1, None, closed="left")],
    }
    _memory_remedy = "Use a larger spacing or a smaller tau, or DifferenceFilterGP."
    _chains: ChainReport | None = None

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: str | None = "constant",
        coords: Any = None,
        metric: str = "euclidean",
        solver: str | Solver = "auto",
        optimizer: str | None = "auto",
        reml: bool = False,
        tau: ArrayLike | str = 1.25,
        embedding: str = "auto",
        method: str = "em",
        n_draws: int | str = "auto",
        spacing: ArrayLike | None = None,
        average: str = "parameters",
        priors: Mapping[str, Any] | None = None,
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        error_bars: str = "model",
        warp: str | float | None = None,
        outliers: str = "keep",
        copies: str = "keep",
        bounds: Any = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.coords = coords
        self.metric = metric
        self.solver = solver
        self.optimizer = optimizer
        self.reml = reml
        self.tau = tau
        self.embedding = embedding
        self.method = method
        self.n_draws = n_draws
        self.spacing = spacing
        self.average = average
        self.priors = priors
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.error_bars = error_bars
        self.warp = warp
        self.outliers = outliers
        self.copies = copies
        self.bounds = bounds

    @property
    def _restricted(self) -> bool:
        return bool(self.reml) or self.method == "mcmc"

    @property
    def _n_draws(self) -> int:
        return _DRAWS[self.method] if self.n_draws == "auto" else int(self.n_draws)

    def _on_cells(
        self, data: Observations, kernel: Kernel, spacing: ArrayLike | None
    ) -> Observations:
        covariance = translate(kernel, data.sites.axes).stationary
        if covariance is None:
            raise ValueError(
                f"A periodic embedding needs a stationary kernel, and {kernel} is not known to be "
                "one. trend='linear' replaces a DotProduct, and DifferenceFilterGP takes any "
                "kernel on small data."
            )
        exact = np.flatnonzero(data.noise + covariance.nugget == 0)
        sites = assign_to_cells(data.sites, spacing, exact)
        if (pair := shared_cell(sites, exact)) is not None:
            a, b = sorted(data.rows[pair])
            raise ValueError(
                f"{row_names(a, b)} fall in the same cell, and with no noise term their covariance "
                "matrix is singular. Add WhiteKernel() to the kernel, pass noise_var, or use a "
                "smaller spacing."
            )
        return replace(data, sites=sites)

    def _tau(self, n_axes: int) -> Floats:
        """The given one, or where "auto" starts."""
        tau = per_axis("tau", TAUS[0] if isinstance(self.tau, str) else self.tau, n_axes)
        if tau.min() < 1:
            raise ValueError(f"tau must be at least 1 on each axis, got {self.tau!s}.")
        return tau

    def _periodic(self, problem: Problem, seed: int, spacing: ArrayLike | None) -> PeriodicModel:
        data, kernel = self._on_cells(problem.data, problem.kernel, spacing), problem.kernel
        grid, choice, n = data.sites.grid, self.solver, len(data.sites)
        assert grid is not None
        tau = self._tau(len(grid.shape))
        embedding = Embedding.expanding(grid, tau, self.embedding.replace("auto", "wrapped"))
        if choice == "auto":
            choice = "dense" if n <= _DENSE_LIMITS[self.method] else "fft"
        solver = make_solver(choice, ("dense", "fft"), random_state=seed)
        kernel = on_lattice(kernel, grid.spacing)
        model = PeriodicModel(data, kernel, embedding, solver, self._restricted)
        if not model.imputes:
            require_dense_memory(n, kernel.n_dims)
        return model

    def _maximise(self, model: PeriodicModel, start: Optimum, seed: int) -> Estimate:
        if not model.imputes:
            optimum = model.likelihood().maximise(start.theta)
            return Estimate(optimum, optimum.theta[None])
        if isinstance(self.solver, str) and model.is_plain and self.tau_.max() > 1:
            model = replace(model, solver=Rationed(model.solver, self._n_draws / _DRAWS["em"]))
        if self.n_draws == "auto" and not model.suits_imputation(start.theta):
            return by_scoring(model.likelihood(), start)
        expectation = Expectation(model.likelihood(), self._n_draws, seed)
        found = monte_carlo_em(expectation, model.rough_information, start.theta)
        note = (
            f"Monte Carlo EM: the {self.average} of the last {len(found.thetas)} iterations were "
            f"averaged, with {found.n_draws} conditional draws in all. Their error is listed as "
            "probe error, and is part of the intervals."
        )
        return Estimate(found.optimum, found.thetas, (note,), noise_cov=found.noise_cov)

    def _sample(self, model: PeriodicModel, start: Optimum, seed: int) -> Estimate:
        extent = float(np.linalg.norm(np.ptp(model.data.sites.points, axis=0))) or 1.0
        prior, shape = Prior(model.kernel, self.priors, extent), (self.n_chains, self._n_draws)
        draws = run_chains(
            model.likelihood, model.imputes, prior, start.theta, start.last.information, shape, seed
        )
        self._chains = report = ChainReport.of(model.kernel, draws)
        self.chain_, self.ess_, self.r_hat_ = report.draws, report.ess, report.r_hat
        ess, thetas, mixed = np.array([*report.ess.values()]), np.vstack(list(draws)), report.mixed
        theta, cov = thetas.mean(axis=0), np.atleast_2d(np.cov(thetas.T))
        optimum = Optimum(theta, start.last, shape[1] * 3 // 2, mixed, np.zeros(len(theta), bool))
        note = (
            f"MCMC: {shape[0]} chain(s) of {shape[1]:,} draws. Estimates are posterior means of "
            f"theta. Predictions mix {min(_COMPONENTS, len(thetas))} of the draws."
        )
        return Estimate(
            optimum, thetas, (note,), cov, cov / np.sqrt(np.outer(ess, ess).clip(min=1))
        )

    def _exact(self, data: Observations, kernel: Kernel, solver: Solver) -> GaussianLikelihood:
        """The likelihood without cells or period."""
        if isinstance(solver, FFTSolver) and data.sites.grid is None:
            solver = solver.without_grid()
        if not isinstance(solver, DenseSolver) and data.sites.stencils is None:
            data = with_stencils(data, kernel)
        return GaussianLikelihood.of(Problem(data, kernel, self._restricted, False), solver)

    def _posterior(self, data: Observations, solver: Solver, kernels: list[Kernel]) -> Posterior:
        """Kriging with `averaged_kernel_`, or after a chain with the mixture of `kernels`."""
        exact, axes = self._exact(data, kernels[0], solver), data.sites.axes
        data, solver = exact.data, exact.solver
        matrix = exact.matrix.updated(stationary_covariance(self.averaged_kernel_, axes).fixed())
        if self.method == "em" or len(kernels) == 1:
            return Posterior(data, matrix, solver.factor(matrix))
        covariances = [stationary_covariance(kernel, axes).fixed() for kernel in kernels]
        return MixturePosterior(data, matrix, solver, covariances)

    def _with_period(self, model: PeriodicModel, theta: Floats) -> PeriodicModel:
        if isinstance(self.tau, str):
            model, self.tau_ = with_automatic_tau(model, theta, self.method == "mcmc")
        return model

    def _periodic_estimate(self, plan: Plan, seed: int) -> tuple[PeriodicModel, Estimate]:
        model, start = self._with_period(plan.model, plan.own.theta), plan.start
        model.require_definite(start.theta)
        if self.method == "em":
            try:
                found = self._maximise(model, start, seed)
            except TooSlow:
                found = kept(replace(start, converged=False), SLOW_SOLVES)
            self._loss = plan.loss(found.theta)
            return model, found
        if plan.exact:  # A prior is no approximation, so it is the likelihood that is checked.
            self._loss = plan.loss(model.likelihood().maximise(start.theta).theta)
        return model, self._sample(model, start, seed)

    def _exact_estimate(self, plan: Plan) -> Estimate:
        model, own = plan.model, plan.own
        exact = self._exact(plan.data, model.kernel.clone_with_theta(own.theta), model.solver)
        quick = not model.imputes or solves_quickly(exact.matrix)
        return by_scoring(exact, own) if quick else kept(own, SLOW_SOLVES)

    def _unembedded(self, found: Estimate, reason: str) -> Estimate:
        self._loss, self.embedding_ = Loss(), "none"
        return replace(found, notes=(without_embedding(reason), *found.notes))

    def _estimate(self, plan: Plan, problem: Problem, seed: int) -> tuple[PeriodicModel, Estimate]:
        """The periodic estimate, or the exact one where "auto" finds that no embedding serves."""
        moving, whittle, reason = Loss(), bool(np.all(self.tau_ == 1)), ""
        if self.spacing is None:
            plan, moving = plan.refined(partial(self._periodic, problem, seed))
        optional = (self.embedding, self.method) == ("auto", "em") and plan.exact and not whittle
        if optional and moving.worst > NEGLIGIBLE_LOSS:
            reason = given_up("the sites moved to cells", moving)
        elif optional and plan.range_exceeds_lattice:
            reason = "The range exceeds the lattice"
        if reason:
            return plan.model, self._unembedded(self._exact_estimate(plan), reason)
        model, found = self._periodic_estimate(plan, seed)
        if optional and SLOW_SOLVES in found.notes:
            return model, self._unembedded(self._exact_estimate(plan), "EM would be too slow")
        if self.method == "em" and self._loss.worst > NEGLIGIBLE_LOSS:
            # In wide gaps of a smooth field, Vecchia's estimate may be the one that is off.
            exact = self._exact_estimate(plan)
            best, ours = (model.kernel.clone_with_theta(x.theta) for x in (exact, found))
            self._loss = ExactPredictions(plan.data, best).loss_of_kernel(ours)
            if optional and isinstance(self.tau, str) and self._loss.worst > NEGLIGIBLE_LOSS:
                found = self._unembedded(exact, given_up("the periodic estimate", self._loss))
        return model, found

    def _fit(self, problem: Problem, seed: int) -> Fit:
        for name in ("chain_", "ess_", "r_hat_", "_chains"):
            self.__dict__.pop(name, None)
        model, data = self._periodic(problem, seed, self.spacing), problem.data
        self._loss, self.embedding_ = Loss(), model.embedding.kind
        self.tau_ = self._tau(len(model.embedding.period))
        if problem.estimate:
            plan = Plan.of(problem, model)
            data, (model, found) = plan.data, self._estimate(plan, problem, seed)
        else:
            model = self._with_period(model, model.kernel.theta)
            model.require_definite(model.kernel.theta)
            found = Estimate(None, model.kernel.theta[None])
        kernel = fitted_kernel(model.kernel, found.optimum.theta) if found.optimum else model.kernel
        thinned = np.array_split(found.thetas, min(_COMPONENTS, len(found.thetas)))
        kernels = [kernel.clone_with_theta(run[-1]) for run in thinned]
        self.averaged_kernel_ = kernel
        if self.average == "covariances" and len(kernels) > 1:
            self.averaged_kernel_ = ConstantKernel(1 / len(kernels), "fixed") * reduce(add, kernels)
        self._periodic_model, embedding = model, model.embedding
        self.spacing_, self.lattice_shape_ = embedding.grid.spacing, embedding.grid.shape
        self.embedding_shape_, p = embedding.period, kernel.n_dims
        self.theta_probe_cov_ = np.zeros((p, p)) if found.noise_cov is None else found.noise_cov
        posterior, notes = self._posterior(data, model.solver, kernels), found.notes
        if self.embedding_ != "none":
            notes = (*lattice_notes(model, data.sites), *notes)
        if model.imputes:
            notes += ("Solves are iterative. Predictive std is a close upper bound, from subsets.",)
        estimate = found.optimum, found.theta_cov, found.noise_cov
        return Fit(kernel, posterior, model.solver, *estimate, notes, self.averaged_kernel_)

    def to_xarray(self) -> Any:
        """The chains of `method="mcmc"`, in the form that ArviZ takes as a posterior.

        Returns
        -------
        posterior : xarray.Dataset
            A variable for each parameter, in its own units, on the dimensions "chain" and "draw".
        """
        check_is_fitted(self)
        if self._chains is None:
            raise ValueError(
                "This fit has no chains. They need method='mcmc', and a kernel to estimate."
            )
        return self._chains.to_xarray()

    def _cause_and_remedy(self) -> tuple[str, str]:
        changes = [] if isinstance(self.tau, str) else ["tau='auto'"]
        if self.method == "em":
            changes += [] if self.embedding == "auto" else ["embedding='auto'"]
            return "the periodic lattice", " and ".join(changes)
        if self._fitted.posterior.data.sites.grid is not self._periodic_model.embedding.grid:
            changes.append("a smaller spacing")
        exact = "method='em' with tau='auto' and embedding='auto'"
        return "the periodic lattice", f"{' and '.join(changes)}, or {exact}" if changes else exact

    def _convergence_warnings(self, optimum: Optimum, users_bounds: bool) -> list[Warning]:
        if self._chains:
            return list(map(ConvergenceWarning, self._chains.unmixed()))
        if SLOW_SOLVES in self._fitted.notes and self.embedding_ != "none":
            remedy = "Use embedding='auto', or a rougher kernel."
            return [ConvergenceWarning(f"EM was given up. {SLOW_SOLVES} {remedy}")]
        return super()._convergence_warnings(optimum, users_bounds)

    def _interval_warnings(self) -> list[str]:
        return [] if self._chains else super()._interval_warnings()

    def _remarks(self) -> list[str]:
        if self.embedding_ == "none":
            return super()._remarks()
        tau = self.tau_.tolist() if isinstance(self.tau, str) else self.tau
        return range_advice(self._periodic_model, self.kernel_, tau) + super()._remarks()

    def _stored_parameters(self) -> dict[str, Any]:
        tau = self.tau_ if isinstance(self.tau, str) else self.tau
        return super()._stored_parameters() | {"kernel": self.averaged_kernel_, "tau": tau}

    def _derived_lines(self) -> list[str]:
        return super()._derived_lines() + (["", *self._chains.table()] if self._chains else [])

    def _likelihood(self, kernel: Kernel) -> GaussianLikelihood:
        if self.embedding_ == "none":
            return self._exact(self._fitted.posterior.data, kernel, self._fitted.solver)
        return replace(self._periodic_model, kernel=kernel).likelihood()

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        if theta is not None:
            return self._likelihood(self.kernel_).value(theta)
        return self._likelihood(self.averaged_kernel_).value(self.averaged_kernel_.theta)

    def _theta_cov(self) -> Floats:
        return self._likelihood(self.kernel_).theta_cov(self.kernel_.theta)
