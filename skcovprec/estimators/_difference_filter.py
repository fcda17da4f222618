"""The exact Gaussian process, made fast by filters."""

from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils._param_validation import Interval, StrOptions

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._fit import Fit
from skcovprec.filters._select import FILTERS
from skcovprec.geometry._sites import Sites
from skcovprec.inference.gaussian._vecchia import FilterLikelihood
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._line import fit_line_likelihood
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.optimize._scoring import Optimum, invert_information
from skcovprec.inference.optimize._starts import (
    climb_from_starts,
    fit_filter_likelihood,
    fitted_kernel,
    with_stencils,
)
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import require_stationary, translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix, require_dense_memory
from skcovprec.operators.products._line import decay_rate
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver
from skcovprec.solvers._registry import DENSE_LIMIT, make_solver

_FEW_SITES = 500  # Up to here a dense search is quicker than compiling the filter.
_MOST_OPAQUE = 10_000  # Sites up to which "auto" is dense for a kernel that only it serves.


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
        "auto" is dense up to 2,000 sites.
    <optimizer and reml>
    filter : {"auto", "adaptive", "difference", "laplacian", "mesh", "circulant"} or None
        The preconditioner of the "pcg" solver. It changes the time that a solve takes, not
        its result. "auto", the default, is "adaptive", which suits any sites. "difference"
        needs a line, "laplacian" and "circulant" a grid, and "mesh" 1 to 3 flat dimensions.
    tau : int or "auto", default="auto"
        How often the filter is applied: the order of the differences, or the number of
        Laplacians, which for "circulant" may be 0. "auto" follows the kernel's spectral decay.
    likelihood : {"exact", "filter"}, default="exact"
        "filter" estimates the kernel from the adaptive filter's own likelihood (Vecchia's),
        which is faster. Kriging is exact either way.
    n_probes : int or "auto", default="auto"
        Random probes in the score equations. "auto" adds them until their error is at most
        6% of the statistical standard error.
    <n_jobs, random_state and verbose>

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

    _serves_intrinsic = True
    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseGP._parameter_constraints,
        "filter": [StrOptions(set(FILTERS)), None],
        "tau": [StrOptions({"auto"}), Interval(Integral, 0, None, closed="left")],
        "likelihood": [StrOptions({"exact", "filter"})],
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
        optimizer: str | None = "auto",
        reml: bool = False,
        filter: str | None = "auto",
        tau: int | str = "auto",
        likelihood: str = "exact",
        n_probes: int | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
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

    def _make_solver(self, sites: Sites, seed: int) -> Solver:
        choice = self.solver
        if choice == "auto":
            opaque = self.kernel and not isinstance(translate(self.kernel, sites.axes), Covariance)
            choice = "dense" if len(sites) <= (_MOST_OPAQUE if opaque else DENSE_LIMIT) else "pcg"
        settings = {"n_probes": self.n_probes, "filter": self.filter, "tau": self.tau}
        return make_solver(choice, ("dense", "pcg"), random_state=seed, **settings)

    def _sites(self, coordinates: Floats) -> Sites:
        sites = super()._sites(coordinates)
        return sites if isinstance(self._make_solver(sites, 0), DenseSolver) else sites.gridded()

    def _exact(self, data: Observations, kernel: Kernel, solver: Solver) -> GaussianLikelihood:
        matrix = CovarianceMatrix(data.sites, translate(kernel, data.sites.axes), data.noise)
        return GaussianLikelihood(data, kernel, matrix, solver, self._restricted)

    def _search(
        self, data: Observations, kernel: Kernel, solver: Solver
    ) -> tuple[Observations, Optimum]:
        """The maximum of the filter's likelihood, or of the exact one if that is cheap."""
        covariance = translate(kernel, data.sites.axes)
        small = len(data.sites) <= _FEW_SITES or not isinstance(covariance, Covariance)
        if small and self.likelihood == "exact" and not isinstance(solver, PCGSolver):
            dense = self._exact(data, kernel, DenseSolver())
            return data, climb_from_starts(dense, data, kernel, 0.01)
        require_stationary(covariance)
        tol = 0.1 if self.likelihood == "filter" else 0.2
        return fit_filter_likelihood(data, kernel, self._restricted, tol)

    def _has_line_likelihood(self, data: Observations, kernel: Kernel, solver: Solver) -> bool:
        direct = (
            type(solver) is PCGSolver and solver.filter == "auto" and self.likelihood == "exact"
        )
        return direct and bool(decay_rate(data.sites, translate(kernel, data.sites.axes)))

    def _fit_line(self, data: Observations, kernel: Kernel, estimate: bool, solver: Solver) -> Fit:
        optimum = fit_line_likelihood(data, kernel, self._restricted) if estimate else None
        kernel = fitted_kernel(kernel, optimum.theta) if optimum else kernel
        return self._conditioned(self._exact(data, kernel, solver), kernel, optimum)

    def _fit(self, data: Observations, kernel: Kernel, estimate: bool, seed: int) -> Fit:
        solver, optimum = self._make_solver(data.sites, seed), None
        if isinstance(solver, DenseSolver):
            require_dense_memory(len(data.sites), kernel.n_dims * estimate)
        elif self._has_line_likelihood(data, kernel, solver):
            return self._fit_line(data, kernel, estimate, solver)
        if estimate:
            data, optimum = self._search(data, kernel, solver)
            kernel = fitted_kernel(kernel, optimum.theta)
        elif isinstance(solver, PCGSolver) or self.likelihood == "filter":
            data = with_stencils(data, kernel)
        exact = self._exact(data, kernel, solver)
        if optimum and self.likelihood == "exact":
            optimum = exact.maximise(kernel.theta, optimum.secants)
            kernel = fitted_kernel(kernel, optimum.theta)
        return self._conditioned(exact, kernel, optimum)

    def _conditioned(
        self, exact: GaussianLikelihood, kernel: Kernel, optimum: Optimum | None
    ) -> Fit:
        data, solver, theta_cov, probe_cov = exact.data, exact.solver, None, exact.probe_cov()
        if optimum and self.likelihood == "filter":
            theta_cov = invert_information(optimum.last.information)
        self.n_probes_ = exact.traces.n_probes if exact.traces else 0
        self.theta_probe_cov_ = np.zeros((kernel.n_dims,) * 2) if probe_cov is None else probe_cov
        factorization = exact.factor(translate(kernel, data.sites.axes).fixed())
        posterior = Posterior(data, exact.matrix, factorization, exact.solution)
        fit = Fit(kernel, posterior, solver, optimum, theta_cov, probe_cov)
        return replace(fit, notes=self._notes(fit))

    def _notes(self, fit: Fit) -> tuple[str, ...]:
        notes: list[str] = []
        if (order := intrinsic_order(self.kernel)) >= 0:
            notes.append(
                f"PowerLaw is an intrinsic field: the trend includes the polynomials of degree "
                f"{order}, whose coefficients have no meaning, and the likelihood is restricted."
            )
        if self.likelihood == "filter":
            notes.append(
                "likelihood='filter': the likelihood is Vecchia's, with 30 neighbours. Kriging "
                "uses the exact model."
            )
        if self.n_probes_:
            notes.append(
                f"The exact score equations were solved with {self.n_probes_} random probes. Their "
                "error is listed apart, and is part of the intervals."
            )
        notes += fit.posterior.factorization.approximations()
        grid = fit.posterior.data.sites.grid
        if grid and (moved := np.max(grid.tolerance / grid.spacing / 4)) > 1e-6:
            notes.append(f"Sites were moved onto their grid, by at most {moved:.1g} of a cell.")
        return tuple(notes)

    def _filter_likelihood(self) -> FilterLikelihood:
        data = self._fitted.posterior.data
        assert data.sites.stencils is not None
        return FilterLikelihood(data, self.kernel_, self._restricted, data.sites.stencils)

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        fit = self._fitted
        if self.likelihood == "filter":
            value = self._filter_likelihood()(self.kernel_.theta if theta is None else theta).value
            assert value is not None
            return value, 0.0
        if theta is None:
            return fit.posterior.log_likelihood(self._restricted)
        return self._exact(fit.posterior.data, self.kernel_, fit.solver).value(theta)

    def _theta_cov(self) -> Floats:
        if self.likelihood == "filter":
            return invert_information(self._filter_likelihood()(self.kernel_.theta).information)
        exact = self._exact(self._fitted.posterior.data, self.kernel_, self._fitted.solver)
        return exact.theta_cov(self.kernel_.theta)
