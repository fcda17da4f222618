"""Inference on a lattice through a slightly larger periodic one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral, Real
from operator import add
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel
from sklearn.utils._param_validation import Interval, StrOptions

from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._lattice import LatticeGP
from skcovprec.estimators.report._chains import ChainReport
from skcovprec.estimators.report._periodic_notes import lattice_notes, range_advice
from skcovprec.geometry._cells import assign_to_cells, per_axis, shared_cell
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._vecchia_search import with_stencils
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.periodic._em import Expectation, monte_carlo_em
from skcovprec.inference.periodic._mcmc import run_chains
from skcovprec.inference.periodic._mixture import MixturePosterior
from skcovprec.inference.periodic._model import PeriodicModel
from skcovprec.inference.periodic._priors import Prior
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels._quasi_matern import on_lattice
from skcovprec.kernels._translate import stationary_covariance, translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix, require_dense_memory
from skcovprec.operators.periodic._embedding import KINDS, Embedding
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._fft import FFTSolver
from skcovprec.solvers._registry import make_solver

_DENSE_LIMITS = {"em": 1000, "mcmc": 300}
_DRAWS = {"em": 16, "mcmc": 1000}
_COMPONENTS = 32  # The most iterates in an averaged covariance, or in a prediction's mixture.


@dataclass(frozen=True, eq=False)
class _Estimate:
    """What a method found. `thetas` are the iterates whose average is `optimum.theta`."""

    optimum: Optimum | None
    thetas: Floats
    notes: tuple[str, ...] = ()
    theta_cov: Floats | None = None
    noise_cov: Floats | None = None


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
    tau : float or array-like of shape (n_coordinates,), default=1.25
        The expansion factor, at least 1, rounded up to fast FFT sizes. 1 is Whittle's
        likelihood. The exact embeddings raise it to what they need.
    embedding : {"auto", "wrapped", "aliased", "standard", "cutoff"}, default="auto"
        "wrapped", which "auto" is, sums the covariance over periods. "aliased" gives the
        same model from the spectrum of a Matérn. "standard" and "cutoff" are exact, but large
        and not always positive definite.
    method : {"em", "mcmc"}, default="em"
        Monte Carlo EM for the maximum likelihood, or Markov chains for the posterior, which
        always integrate the trend out. With `optimizer=None` neither runs.
    n_draws : int or "auto", default="auto"
        For "em", conditional draws in an iteration (16). For "mcmc", draws kept from each
        chain (1,000), after half as many to tune it.
    spacing : float or array-like of shape (n_coordinates,), default=None
        The size of the cells that sites are assigned to. None is the sites' own grid if they
        have one, and otherwise about four cells to a site.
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
        With "mcmc", each parameter's draws in its own units, as ArviZ takes a posterior.
    ess_, r_hat_ : dict of float
        With "mcmc", each parameter's effective sample size and R-hat.
    spacing_ : ndarray of shape (n_coordinates,)
    lattice_shape_, embedding_shape_ : tuple of int
        The cells along each axis of the data's lattice, and of the periodic one.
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
        "tau": [Interval(Real, 1, None, closed="left"), "array-like"],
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
        tau: ArrayLike = 1.25,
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

    @property
    def _restricted(self) -> bool:
        return bool(self.reml) or self.method == "mcmc"

    @property
    def _n_draws(self) -> int:
        return _DRAWS[self.method] if self.n_draws == "auto" else int(self.n_draws)

    def _on_cells(self, data: Observations, kernel: Kernel) -> Observations:
        covariance = translate(kernel, data.sites.axes).stationary
        if covariance is None:
            raise ValueError(
                f"A periodic embedding needs a stationary kernel, and {kernel} is not known to be "
                "one. trend='linear' replaces a DotProduct, and DifferenceFilterGP takes any "
                "kernel on small data."
            )
        exact = np.flatnonzero(data.noise + covariance.nugget == 0)
        sites = assign_to_cells(data.sites, self.spacing, exact)
        if (pair := shared_cell(sites, exact)) is not None:
            a, b = sorted(data.rows[pair])
            raise ValueError(
                f"rows {a} and {b} fall in the same cell, and with no noise term their covariance "
                "matrix is singular. Add WhiteKernel() to the kernel, pass noise_var, or use a "
                "smaller spacing."
            )
        return replace(data, sites=sites)

    def _periodic(self, data: Observations, kernel: Kernel, seed: int) -> PeriodicModel:
        data, n = self._on_cells(data, kernel), len(data.sites)
        grid, choice = data.sites.grid, self.solver
        assert grid is not None
        tau = per_axis("tau", self.tau, len(grid.shape))
        if tau.min() < 1:
            raise ValueError(f"tau must be at least 1 on each axis, got {self.tau!s}.")
        embedding = Embedding.expanding(grid, tau, self.embedding.replace("auto", "wrapped"))
        if choice == "auto":
            choice = "dense" if n <= _DENSE_LIMITS[self.method] else "fft"
        solver = make_solver(choice, ("dense", "fft"), random_state=seed)
        kernel = on_lattice(kernel, grid.spacing)
        model = PeriodicModel(data, kernel, embedding, solver, self._restricted)
        if not model.imputes:
            require_dense_memory(n, kernel.n_dims)
        return model

    def _maximise(self, model: PeriodicModel, start: Optimum, seed: int) -> _Estimate:
        if not model.imputes:
            optimum = model.likelihood().maximise(start.theta)
            return _Estimate(optimum, optimum.theta[None])
        expectation = Expectation(model.likelihood(), self._n_draws, seed)
        found = monte_carlo_em(expectation, model.rough_information, start.theta)
        note = (
            f"Monte Carlo EM: the {self.average} of the last {len(found.thetas)} iterations were "
            f"averaged, with {found.n_draws} conditional draws in all. Their error is listed as "
            "probe error, and is part of the intervals."
        )
        return _Estimate(found.optimum, found.thetas, (note,), noise_cov=found.noise_cov)

    def _sample(self, model: PeriodicModel, start: Optimum, seed: int) -> _Estimate:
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
        return _Estimate(
            optimum, thetas, (note,), cov, cov / np.sqrt(np.outer(ess, ess).clip(min=1))
        )

    def _condition(
        self, data: Observations, model: PeriodicModel, kernels: list[Kernel]
    ) -> Posterior:
        """Kriging with `averaged_kernel_`, or after a chain with the mixture of `kernels`."""
        solver, axes = model.solver, data.sites.axes
        if data.sites.grid is model.data.sites.grid:
            data = model.data
        if isinstance(solver, FFTSolver) and data.sites.grid is None:
            solver = solver.without_grid()
        if model.imputes and data.sites.stencils is None:
            data = with_stencils(data, kernels[0])
        covariance = stationary_covariance(self.averaged_kernel_, axes).fixed()
        matrix = CovarianceMatrix(data.sites, covariance, data.noise)
        if self.method == "em" or len(kernels) == 1:
            return Posterior(data, matrix, solver.factor(matrix))
        covariances = [stationary_covariance(kernel, axes).fixed() for kernel in kernels]
        return MixturePosterior(data, matrix, solver, covariances)

    def _fit(self, problem: Problem, seed: int) -> Fit:
        data, kernel = problem.data, problem.kernel
        for name in ("chain_", "ess_", "r_hat_", "_chains"):
            self.__dict__.pop(name, None)
        model = self._periodic(data, kernel, seed)
        kernel, found = model.kernel, _Estimate(None, kernel.theta[None])
        if problem.estimate:
            model, start = model.started()
            model.require_definite(start.theta)
            found = (self._maximise if self.method == "em" else self._sample)(model, start, seed)
        else:
            model.require_definite(kernel.theta)
        kernel = fitted_kernel(kernel, found.optimum.theta) if found.optimum else kernel
        thinned = np.array_split(found.thetas, min(_COMPONENTS, len(found.thetas)))
        kernels = [kernel.clone_with_theta(run[-1]) for run in thinned]
        self.averaged_kernel_ = kernel
        if self.average == "covariances" and len(kernels) > 1:
            self.averaged_kernel_ = ConstantKernel(1 / len(kernels), "fixed") * reduce(add, kernels)
        self._periodic_model, embedding = model, model.embedding
        self.spacing_, self.lattice_shape_ = embedding.grid.spacing, embedding.grid.shape
        self.embedding_shape_, p = embedding.period, kernel.n_dims
        self.theta_probe_cov_ = np.zeros((p, p)) if found.noise_cov is None else found.noise_cov
        posterior = self._condition(data, model, kernels)
        notes = (*lattice_notes(model, data.sites), *found.notes)
        if not found.optimum:
            notes += (*range_advice(model, kernel, self.tau),)
        if model.imputes:
            notes += ("Solves are iterative. Predictive std is a close upper bound, from subsets.",)
        estimate = found.optimum, found.theta_cov, found.noise_cov
        return Fit(kernel, posterior, model.solver, *estimate, notes, self.averaged_kernel_)

    def _convergence_warnings(self, optimum: Optimum, kernel: Kernel) -> list[str]:
        if self._chains:
            return self._chains.unmixed()
        return super()._convergence_warnings(optimum, kernel)

    def _interval_warnings(self) -> list[str]:
        plugged_in = [] if self._chains else super()._interval_warnings()
        return range_advice(self._periodic_model, self.kernel_, self.tau) + plugged_in

    def _stored_parameters(self) -> dict[str, Any]:
        return super()._stored_parameters() | {"kernel": self.averaged_kernel_}

    def _derived_lines(self) -> list[str]:
        return super()._derived_lines() + (["", *self._chains.table()] if self._chains else [])

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        if theta is not None:
            return self._periodic_model.likelihood().value(theta)
        averaged = replace(self._periodic_model, kernel=self.averaged_kernel_)
        return averaged.likelihood().value(self.averaged_kernel_.theta)

    def _theta_cov(self) -> Floats:
        return self._periodic_model.likelihood().theta_cov(self.kernel_.theta)
