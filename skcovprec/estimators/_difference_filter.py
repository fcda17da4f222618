"""The exact Gaussian process, made fast by filters."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._read_ahead import read_ahead
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._sklearn import Interval, StrOptions
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.filters._select import FILTERS
from skcovprec.geometry._sites import Sites
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import iterative_fit_bytes
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._estimation import search, search_with
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._exact_steps import exact_steps
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import is_settled, with_stencils
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._moving_neighbourhood import MovingNeighbourhood
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import require_dense_memory
from skcovprec.solvers._cases import Case, choose_case
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._registry import make_solver

_MOST_NEIGHBOURS = 1000  # Eight systems of this size take 200 MB, and exact kriging is far quicker.


class DifferenceFilterGP(BaseGP):
    """Gaussian-process regression with the exact model, in near-linear time.

    A sparse filter F makes F K Fᵀ well conditioned, so that conjugate gradients solve with
    the covariance matrix K in a few fast products. The kernel is estimated from the exact
    score equations, with random probes for their traces (Stein, Chen and Anitescu 2012).

    Parameters
    ----------
    <kernel>
    <trend>
    <coords>
    <metric>
    solver : {"auto", "dense", "pcg"} or Solver, default="auto"
        "auto" is dense up to 2,000 sites. Beyond 500 it finds the likelihood's maximum to within a
        quarter of a standard error, and "dense" to many digits.
    optimizer : "auto", callable or None, default="auto"
        None keeps the kernel as given. A callable is used as scikit-learn uses it:
        `theta, minimum = optimizer(obj_func, initial_theta, bounds)`.
    reml : bool, default=False
        Maximise the restricted likelihood.
    filter : {"auto", "adaptive", "difference", "laplacian", "mesh", "circulant"} or None
        The preconditioner of the "pcg" solver. It changes the time that a solve takes, not
        its result. "auto", the default, is "adaptive", which suits any sites. "difference"
        needs a line, "laplacian" and "circulant" a grid, and "mesh" 1 to 3 flat dimensions.
    tau : int or "auto", default="auto"
        How often the filter is applied: the order of the differences, or the number of
        Laplacians, which for "circulant" may be 0. "auto" follows the kernel's spectral decay.
    likelihood : {"exact", "vecchia"}, default="exact"
        "vecchia" estimates the kernel from Vecchia's likelihood, which is faster. It does not
        change how the data are kriged. "filter" means the same: the adaptive filter defines it.
    n_probes : int or "auto", default="auto"
        Random probes in the score equations. "auto" adds them until their error is at most
        6% of the statistical standard error.
    <n_jobs, random_state and verbose>
    <error_bars, warp, outliers and copies>
    kriging : {"exact", "nearest"}, default="exact"
        "nearest" kriges each place from its `n_neighbors` nearest sites, and estimates the trend
        from those too: a moving neighbourhood, as with gstat's `nmax`. With `optimizer=None` or
        `likelihood="vecchia"`, nothing then solves with the whole covariance matrix.
    n_neighbors : int, default=30

    Attributes
    ----------
    kernel_ : kernel
        The fitted kernel, with the structure of `kernel`.
    theta_cov_ : ndarray of shape (p, p)
        The statistical covariance of `kernel_.theta`: its inverse Fisher information. It is
        computed when first asked for.
    theta_probe_cov_ : ndarray of shape (p, p)
        The covariance that the probes add to it. Zero where none were used.
    n_probes_ : int
    <attributes of every estimator>

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((200, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 200)
    >>> mean, std = DifferenceFilterGP().fit(X, y).predict([[0.25, 0.5]], return_std=True)
    >>> print(mean.round(1), std.round(1))
    [1.5] [0.1]
    """

    kriging, n_neighbors = "exact", 30  # For an estimator that was pickled without them.
    _serves_intrinsic = True
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseGP._parameter_constraints,
        "optimizer": [StrOptions({"auto"}), callable, None],
        "filter": [StrOptions(set(FILTERS)), None],
        "tau": [StrOptions({"auto"}), Interval(Integral, 0, None, closed="left")],
        "likelihood": [StrOptions({"exact", "vecchia", "filter"})],
        "kriging": [StrOptions({"exact", "nearest"})],
        "n_neighbors": [Interval(Integral, 1, _MOST_NEIGHBOURS, closed="both")],
        "n_probes": [StrOptions({"auto"}), Interval(Integral, 2, None, closed="left")],
    }

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: str | None = "constant",
        coords: Any = None,
        metric: str = "euclidean",
        solver: str | Solver = "auto",
        optimizer: str | Callable[..., Any] | None = "auto",
        reml: bool = False,
        filter: str | None = "auto",
        tau: int | str = "auto",
        likelihood: str = "exact",
        n_probes: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        error_bars: str = "model",
        warp: str | float | None = None,
        outliers: str = "keep",
        copies: str = "keep",
        kriging: str = "exact",
        n_neighbors: int = 30,
        bounds: Any = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.coords = coords
        self.metric = metric
        self.solver = solver
        self.optimizer = optimizer
        self.reml = reml
        self.filter = filter
        self.tau = tau
        self.likelihood = likelihood
        self.n_probes = n_probes
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.error_bars = error_bars
        self.warp = warp
        self.outliers = outliers
        self.copies = copies
        self.kriging = kriging
        self.n_neighbors = n_neighbors
        self.bounds = bounds

    @property
    def _by_vecchia(self) -> bool:
        return self.likelihood != "exact"

    def _is_dense(self, sites: Sites) -> bool:
        stationary = self.kernel is None or translate(self.kernel, sites.axes).stationary
        return Plan(len(sites), bool(stationary), self._solver_name).dense

    def _arranged(self, dataset: Dataset) -> Dataset:
        return dataset if self._is_dense(dataset.sites) else dataset.gridded

    def _working_bytes(self, sites: Sites, n_replicates: int) -> float:
        n_probed = self._n_estimated if self.likelihood == "exact" else 0
        return iterative_fit_bytes(sites, n_probed, n_replicates + 1)

    def _choose_solver(self, problem: Problem, seed: int) -> tuple[Solver, Case]:
        sites, choice = problem.data.sites, self.solver
        if choice == "auto":
            choice = "dense" if self._is_dense(sites) else "pcg"
        settings = {"n_probes": self.n_probes, "filter": self.filter, "tau": self.tau}
        solver = make_solver(choice, ("dense", "pcg"), random_state=seed, **settings)
        solves = self.likelihood == "exact" and (problem.estimate or self.kriging == "exact")
        shortcuts = solves and getattr(solver, "filter", None) == "auto"
        case = choose_case(solver.name, problem.matrix(), shortcuts)
        if case is Case.DENSE:
            require_dense_memory(len(sites), problem.kernel.n_dims * problem.estimate)
        return solver, case

    def _fit(self, problem: Problem, seed: int) -> Fit:
        solver, case = self._choose_solver(problem, seed)
        vecchia, optimum = self._by_vecchia, None
        if self.kriging == "nearest":
            require_stationary(problem.covariance)
        elif case is Case.ITERATIVE:
            read_ahead()
        if callable(self.optimizer) and problem.estimate:
            problem, optimum = search_with(self.optimizer, problem, solver, vecchia)
        elif problem.estimate or self.kriging == "exact":
            problem, optimum = search(problem, case, vecchia)
        exact, kernel = GaussianLikelihood.of(problem, solver), problem.kernel
        problem = replace(
            problem, cached_filter=None
        )  # The solver frees it when it no longer serves.
        settled = not vecchia and is_settled(problem)
        if optimum and not (vecchia or settled or case is Case.LINE or callable(self.optimizer)):
            plan = replace(problem.plan, solver=self._solver_name)
            optimum = exact_steps(exact, problem, optimum, plan.many_digits)
            kernel = fitted_kernel(kernel, optimum.theta)
        fit = Fit(
            kernel, self._conditioned(exact, kernel), solver, optimum, None, exact.probe_cov()
        )
        if optimum and (vecchia or settled):
            fit.theta_cov = invert_information(optimum.last.information)
        self.n_probes_ = exact.traces.n_probes if exact.traces else 0
        no_probes = np.zeros((kernel.n_dims,) * 2)
        self.theta_probe_cov_ = no_probes if fit.probe_cov is None else fit.probe_cov
        return replace(fit, notes=self._notes(fit, settled))

    def _with_final_limits(self, fit: Fit, pose_again: Callable[[], Problem]) -> Fit:
        problem = pose_again()
        data = replace(problem.data, sites=fit.posterior.data.sites)
        exact = GaussianLikelihood.of(replace(problem, data=data), fit.solver)
        return replace(fit, posterior=self._conditioned(exact, fit.kernel))

    def _conditioned(self, exact: GaussianLikelihood, kernel: Kernel) -> Conditioned:
        covariance = translate(kernel, exact.data.sites.axes).fixed()
        if self.kriging == "nearest":
            return MovingNeighbourhood(exact.data, require_stationary(covariance), self.n_neighbors)
        factorization = exact.factor(covariance)
        return Posterior(exact.data, exact.matrix, factorization, exact.solution)

    def _notes(self, fit: Fit, settled: bool) -> tuple[str, ...]:
        notes: list[str] = []
        if (order := intrinsic_order(self.kernel)) >= 0:
            notes.append(
                f"PowerLaw is an intrinsic field: the trend includes the polynomials of degree "
                f"{order}, whose coefficients have no meaning, and the likelihood is restricted."
            )
        if self._by_vecchia:
            exact = " Kriging uses the exact model." * (self.kriging == "exact")
            notes.append(
                f"likelihood={self.likelihood!r}: the likelihood is Vecchia's, with 30 neighbours."
                + exact
            )
        if settled:
            notes.append(
                "The kernel maximises Vecchia's likelihood, with 30 neighbours. The exact score "
                "steps were skipped, as 12 neighbours give nearly the same model. Kriging uses the "
                "exact model. To take those steps, fit best_estimator_ again."
            )
        if self.n_probes_:
            notes.append(
                f"The exact score equations were solved with {self.n_probes_} random probes. Their "
                "error is listed apart, and is part of the intervals."
            )
        if isinstance(fit.posterior, Posterior):
            notes += fit.posterior.factorization.approximations()
        else:
            notes.append(self._neighbourhood_note(fit))
        grid = fit.posterior.data.sites.grid
        if grid and (moved := np.max(grid.tolerance / grid.spacing / 4)) > 1e-6:
            notes.append(f"Sites were moved onto their grid, by at most {moved:.1g} of a cell.")
        return tuple(notes)

    def _neighbourhood_note(self, fit: Fit) -> str:
        note = (
            f"kriging='nearest': each place is kriged from its {self.n_neighbors} nearest sites, "
            "which also estimate its trend. The map can jump where the neighbours change."
        )
        if len(fit.posterior.data.sites) > FEW_SITES:
            note += f" The trend that is listed is from about {FEW_SITES} sites."
        if self.likelihood == "exact" and self._uses_vecchia(fit):
            note += " The log-likelihood is Vecchia's."
        return note

    def _uses_vecchia(self, fit: Fit) -> bool:
        """Whether the objective is Vecchia's: if asked for, or to spare the one large solve."""
        spared = self.kriging == "nearest" and not fit.optimum and fit.solver.name != "dense"
        return self._by_vecchia or spared

    def _exact_likelihood(self) -> GaussianLikelihood:
        problem = Problem(self._fitted.posterior.data, self.kernel_, self._restricted, False)
        return GaussianLikelihood.of(problem, self._fitted.solver)

    def _vecchia_likelihood(self) -> VecchiaLikelihood:
        data = self._fitted.posterior.data
        data = data if data.sites.stencils else with_stencils(data, self.kernel_)
        assert data.sites.stencils is not None
        return VecchiaLikelihood(
            Problem(data, self.kernel_, self._restricted, False), data.sites.stencils
        )

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        fit = self._fitted
        if self._uses_vecchia(fit):
            value = self._vecchia_likelihood()(self.kernel_.theta if theta is None else theta).value
            assert value is not None
            return value, 0.0
        if theta is None and isinstance(fit.posterior, Posterior):
            return fit.posterior.log_likelihood(self._restricted)
        return self._exact_likelihood().value(self.kernel_.theta if theta is None else theta)

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """The log-likelihood, with its constants and the trend profiled out.

        Parameters
        ----------
        theta : array-like of the shape of `kernel_.theta`, default=None
            None is the fitted value.
        eval_gradient : bool, default=False
            Also return the gradient in `theta`.

        Returns
        -------
        log_likelihood : float
        gradient : ndarray of the shape of `theta`, with `eval_gradient`
            With the iterative solver, both are estimates from random probes.
        """
        value = super().log_marginal_likelihood(theta)
        if not eval_gradient:
            return value
        at = self.kernel_.theta if theta is None else np.asarray(theta, dtype=float)
        with self._running("log_marginal_likelihood"):
            vecchia = self._uses_vecchia(self._fitted)
            objective = self._vecchia_likelihood() if vecchia else self._exact_likelihood()
            return value, objective(at).score if len(at) else at

    def _theta_cov(self) -> Floats:
        if self._uses_vecchia(self._fitted):
            return invert_information(self._vecchia_likelihood()(self.kernel_.theta).information)
        exact = self._exact_likelihood()
        exact.prior = self._fitted.prior
        return exact.theta_cov(self.kernel_.theta)
