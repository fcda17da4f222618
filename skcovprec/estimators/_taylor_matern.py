"""A Matérn field of any smoothness as a Markov field on a lattice."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._sklearn import Interval, StrOptions
from skcovprec._runtime._terms import option, setting
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._lattice import LatticeGP
from skcovprec.estimators.report._barrier_notes import barrier_notes, closed_channels, estimate_note
from skcovprec.estimators.report._loss_notes import given_up
from skcovprec.estimators.report._markov_notes import (
    CLIMBED,
    HELD_NU,
    KEPT,
    field_notes,
    shifted_estimate,
)
from skcovprec.estimators.report._summary import microergodic_lines, parameter_table
from skcovprec.geometry._barriers import Barriers, as_lines
from skcovprec.geometry._sites import Sites
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import LEAST_PER_SITE, iterative_fit_bytes
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.markov._barriers import (
    Domains,
    TrendByDomain,
    cut_off_sites,
    cut_scheme,
    estimate_among,
    seen_likelihood,
)
from skcovprec.inference.markov._cut_field import CutPosterior
from skcovprec.inference.markov._kriging import MarkovPosterior
from skcovprec.inference.markov._likelihood import MarkovLikelihood
from skcovprec.inference.markov._scheme import Settings
from skcovprec.inference.markov._search import (
    maximise_markov,
    require_valid_order,
    with_nu_variance,
)
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.prediction._exact_model import (
    exact_posterior,
    exact_solver,
    pilot_estimate,
)
from skcovprec.inference.prediction._loss import NEGLIGIBLE_LOSS, ExactPredictions, Loss
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.operators.markov._covariance import MarkovCovariance
from skcovprec.operators.markov._fitted import HIGHEST_DEGREE
from skcovprec.operators.markov._matern import MaternParts
from skcovprec.operators.markov._partial_fractions import MOST_POLES
from skcovprec.solvers._cholesky import CholeskySolver, CholmodSolver
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._markov import MarkovCholesky, MarkovSolver
from skcovprec.solvers._registry import make_solver

# These are fitted by their own likelihood. The others keep the Matérn's estimate.
_CLIMBED = ("taylor", "rational")
_HIGHEST = {"rational": MOST_POLES, "fitted": HIGHEST_DEGREE}


@dataclass(eq=False, kw_only=True)
class _MarkovFit(Fit):
    """`pilot` is the Matérn's own estimate, if `kernel` is another."""

    nu_variance: float | None = None
    pilot: Optimum | None = None


class TaylorMaternGMRF(LatticeGP):
    """Gaussian-process regression with a sparse precision matrix, for any Matérn smoothness.

    The Matérn's inverse spectrum (κ² + |ξ|²)^α is replaced by a Taylor polynomial, which makes
    the field Markov on a lattice (Roininen, Lasanen, Orispää and Särkkä). Sites are
    interpolated from the nodes, so the cost is set by the lattice and not by their number.

    Parameters
    ----------
    kernel : kernel, default=None
        One `Matern`, ours or scikit-learn's, which may have a `ConstantKernel` as a factor and
        a `WhiteKernel` added. None is variance × isotropic Matérn + nugget, with ν estimated
        and scales taken from the data.
    <trend>
    <coords and metric on a lattice>
    solver : {"auto", "cholesky", "cholmod", "dense"} or Solver, default="auto"
        "auto" is dense up to 500 sites, and then "cholesky". All serve the same model.
    <optimizer and reml>
    order : int or "auto", default="auto"
        The degree K of the Taylor polynomial. With α = ν + d/2 in d dimensions, K is valid if
        d/2 < K <= ⌊α⌋ + 1, or if it is ⌊α⌋ + 3, ⌊α⌋ + 5, and so on. A ν that is estimated is kept
        where K is valid. For "rational" it is the number of poles, from 1 to 6, and for "fitted"
        the sum of the fields' degrees, from 1 to 12. "auto" weighs the error against the cost.
    approximation : {"taylor", "rational", "fitted", "none", "auto"}, default="taylor"
        The Taylor field is smoother than the kernel, by much if ν is under 1. "rational" is a
        sum of `order` + 1 Markov fields that converges to the Matérn, and costs more. These two
        maximise their own likelihood, at the Matérn's ν. "fitted" is a lighter sum, fitted to the
        spectrum of the Matérn's own estimate, and "none" kriges with that Matérn itself. "auto"
        is "fitted" if that loses at most 2% in CRPS, and else "none".
    spacing : float or array-like of shape (n_coordinates,), default=None
        Between nodes, in the units of the coordinates, or km with "lonlat". None takes the grid
        that the sites are on, or else chooses one from the range and the distances between them.
    padding : float, array-like of shape (n_coordinates,) or "auto", default="auto"
        How far the periodic lattice extends beyond the data on each side, in the units of the
        coordinates. "auto" is the distance at which the correlation is 0.05, and at most 1.5
        times the extent of the data. With `spacing=None` a large lattice gets less.
    <n_jobs, random_state and verbose>
    <error_bars, warp, outliers and copies>
    barriers : arrays of vertices, shapely geometries, or None, default=None
        Lines that the field does not cross, in the units of two coordinates. A polygon stands for
        its outline. The approximation is then "fitted", unless "rational" or an `order` is given.

    Attributes
    ----------
    kernel_ : kernel
        The Matérn that the fitted field stands for, with the structure of `kernel`.
    approximation_ : str
        With "none" there is no `precision_`, and what else describes the lattice is None.
    <loss of an approximation>
    order_ : int
    spacing_, padding_ : ndarray of shape (n_coordinates,)
    lattice_ : tuple of ndarray
        The coordinates of the nodes along each axis, padding included.
    precision_ : sparse array
        The prior precision of the field on the nodes, in C order, built when read. For
        a sum of fields it has one diagonal block for each.
    covariance_error_ : float
        The largest difference between the field's covariance and that of `kernel_`, at lags
        between nodes among the data, as a share of the variance. It is None with barriers.
    theta_cov_ : ndarray of shape (p, p)
        The covariance of `kernel_.theta`, under the model that it was estimated by.
    <attributes of every estimator>

    See Also
    --------
    skcovprec.markov : The precision matrix and its factors, without data.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((200, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 200)
    >>> mean, std = TaylorMaternGMRF().fit(X, y).predict([[0.25, 0.5]], return_std=True)
    >>> print(mean.round(1), std.round(1))
    [1.5] [0.1]
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseGP._parameter_constraints,
        "order": [StrOptions({"auto"}), Interval(Integral, 1, None, closed="left")],
        "approximation": [StrOptions({"auto", "taylor", "rational", "fitted", "none"})],
        "spacing": [Interval(Real, 0, None, closed="neither"), "array-like", None],
        "padding": [StrOptions({"auto"}), Interval(Real, 0, None, closed="left"), "array-like"],
        "barriers": [object],
    }
    _memory_remedy = "Use a larger spacing, a smaller padding or a lower order."
    _computed_on_demand = ("theta_cov_", "precision_")
    _fitted: _MarkovFit
    barriers: Any = None  # For an estimator that was pickled without it.
    _domains: Domains | None = None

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
        order: int | str = "auto",
        approximation: str = "taylor",
        spacing: ArrayLike | None = None,
        padding: ArrayLike | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        error_bars: str = "model",
        warp: str | float | None = None,
        outliers: str = "keep",
        copies: str = "keep",
        bounds: Any = None,
        barriers: Any = None,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.coords = coords
        self.metric = metric
        self.solver = solver
        self.optimizer = optimizer
        self.reml = reml
        self.order = order
        self.approximation = approximation
        self.spacing = spacing
        self.padding = padding
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.error_bars = error_bars
        self.warp = warp
        self.outliers = outliers
        self.copies = copies
        self.bounds = bounds
        self.barriers = barriers

    def _arranged(self, dataset: Dataset) -> Dataset:
        dataset, self._domains = super()._arranged(dataset), None
        if self.barriers is None or not (lines := as_lines(self.barriers)):
            return dataset
        self._require_barriers_served(sites := dataset.sites)
        barriers = Barriers.around([sites.axes.flattened(x) for x in lines], sites.points)
        if not barriers.in_reach:
            return dataset
        domains = Domains.of(barriers, sites.points)
        self._domains = domains if self.trend else replace(domains, numbers=domains.numbers[:1])
        return self._domains.added_to(dataset) if len(self._domains.numbers) > 1 else dataset

    def _require_barriers_served(self, sites: Sites) -> None:
        if sites.points.shape[1] != 2 or not np.ptp(sites.points, axis=0).all():
            raise ValueError(f"{option('barriers')} needs sites that span two coordinates.")
        for name, value in ("error_bars", "local"), ("approximation", "none"):
            if getattr(self, name) == value:
                raise ValueError(
                    f"{setting(name, value)} would reach across {option('barriers')}. Drop one."
                )
        if self._solver_name not in ("auto", "cholesky"):
            raise ValueError(f"{option('barriers')} needs the solver 'auto' or 'cholesky'.")

    def _among_barriers(self, problem: Problem, domains: Domains) -> _MarkovFit:
        """The kernel is a Matérn's own, so the field is one that is close to a Matérn."""
        data, kernel, settings = problem.data, problem.kernel, self._settings()
        if settings.approximation == "taylor" and not settings.order:
            settings = replace(settings, approximation="fitted")
        if len(domains.numbers) > 1:
            data = replace(data, trend=TrendByDomain(data.trend, domains))
        optimum, self._loss = None, Loss()
        if problem.estimate:
            optimum, scheme = estimate_among(problem, settings, domains.barriers)
            kernel = fitted_kernel(kernel, optimum.theta)
        else:
            scheme = cut_scheme(data, kernel, settings, domains.barriers)
        notes = barrier_notes(len(domains.numbers), bool(data.limits))
        notes += (estimate_note(problem.plan.dense),) * problem.estimate
        fit = _MarkovFit(kernel, CutPosterior.of(data, kernel, scheme), MarkovSolver(), optimum)
        return replace(fit, notes=notes)

    def _warnings(self, inputs: Inputs) -> list[Warning]:
        found, posterior = super()._warnings(inputs), self._fitted.posterior
        if isinstance(posterior, CutPosterior) and self.spacing_ is not None:
            found += closed_channels(posterior.data.rows[cut_off_sites(posterior)], self.spacing_)
        return found

    def _working_bytes(self, sites: Sites, n_replicates: int) -> float:
        return LEAST_PER_SITE * len(sites) * (1 + sites.points.shape[1])

    def _make_solver(self, n: int, seed: int) -> Solver:
        choice = self.solver
        if choice == "auto":
            choice = "dense" if Plan(n).few else "cholesky"
        solver = make_solver(choice, ("cholesky", "cholmod", "dense"), random_state=seed)
        if isinstance(solver, CholeskySolver):
            return MarkovSolver(cholmod=isinstance(solver, CholmodSolver))
        return solver

    def _settings(self) -> Settings:
        order = None if isinstance(self.order, str) else int(self.order)
        kind = self.approximation if self.approximation in _CLIMBED else "fitted"
        if order and order > _HIGHEST.get(kind, order):
            meaning = "the number of poles" if kind == "rational" else "the sum of the degrees"
            raise ValueError(
                f"With approximation={self.approximation!r}, order is {meaning}, and the valid "
                f"orders are 1 to {_HIGHEST[kind]}; got {order}."
            )
        padding = None if isinstance(self.padding, str) else self.padding
        return Settings(kind, order, self.spacing, padding)

    def _climbed(self, problem: Problem, solver: Solver, pilot: Optimum) -> _MarkovFit:
        """The field at the maximum of its own likelihood."""
        found = maximise_markov(problem, self._settings(), solver, pilot)
        kernel, variance = fitted_kernel(problem.kernel, found.optimum.theta), found.nu_variance
        notes = (CLIMBED,) if variance is None else (CLIMBED, HELD_NU)
        parts = kernel, found.likelihood.posterior(), solver, found.optimum
        return _MarkovFit(*parts, notes=notes, nu_variance=variance, pilot=pilot)

    def _on_lattice(self, problem: Problem, solver: Solver) -> _MarkovFit:
        """The field that stands for the problem's kernel as it is."""
        data, kernel = problem.data, problem.kernel
        scheme = self._settings().scheme(data.sites, MaternParts.of(kernel, data.sites.axes))
        posterior = MarkovLikelihood(data, kernel, scheme, solver, self.reml).posterior()
        return _MarkovFit(kernel, posterior, solver)

    def _without_lattice(self, problem: Problem, seed: int, reason: str) -> _MarkovFit:
        data, kernel, n = problem.data, problem.kernel, len(problem.data.sites)
        n_bytes = iterative_fit_bytes(data.sites, 0, data.values.shape[1] + 1)
        require_memory(n_bytes, f"Kriging from {n:,} sites", "Use approximation='fitted'.")
        solver, self._loss = exact_solver(n, seed), Loss()
        posterior = exact_posterior(data, kernel, solver)
        note = f"{reason}, so kriging uses the Matérn itself, and there is no lattice."
        notes = (note, *posterior.factorization.approximations())
        return _MarkovFit(kernel, posterior, solver, notes=notes)

    def _automatic(self, problem: Problem, solver: Solver, seed: int) -> _MarkovFit:
        """The fitted field if it predicts as the Matérn does, and else the Matérn."""
        try:
            self._check(fit := self._on_lattice(problem, solver), problem)
        except (MemoryError, SingularCovariance):
            reason = "No Markov field for these sites fits in memory and in float64"
        else:
            if self._loss.worst <= NEGLIGIBLE_LOSS:
                return fit
            reason = given_up("a Markov field", self._loss)
            del fit  # Its factor is large.
        return self._without_lattice(problem, seed, reason)

    def _check(self, fit: _MarkovFit, exact: Problem) -> None:
        self._loss = ExactPredictions(exact.data, exact.kernel).loss_of_posterior(fit.solved)
        if isinstance(fit.solved.factorization, MarkovCholesky):
            fit.solved.factorization.shrink()

    def _fit(self, problem: Problem, seed: int) -> Fit:
        sites, settings, pilot = problem.data.sites, self._settings(), None
        MaternParts.of(problem.kernel, sites.axes)  # It refuses any other kernel.
        if self._domains:
            self._describe(fit := self._among_barriers(problem, self._domains))
            return fit
        solver, exact = self._make_solver(len(sites), seed), problem
        if problem.estimate:
            if self.approximation not in ("auto", "none"):
                require_valid_order(problem.kernel, settings, sites.axes)
                settings.require_room(sites, sparse=not isinstance(solver, DenseSolver))
            data, pilot = pilot_estimate(problem)
            exact = replace(problem, data=data, kernel=fitted_kernel(problem.kernel, pilot.theta))
        if self.approximation == "none":
            fit = self._without_lattice(exact, seed, "approximation is 'none'")
        elif self.approximation == "auto":
            fit = self._automatic(exact, solver, seed)
        elif pilot and self.approximation in _CLIMBED:
            self._check(fit := self._climbed(problem, solver, pilot), exact)
        else:
            self._check(fit := self._on_lattice(exact, solver), exact)
        if pilot and not fit.optimum:
            fit.optimum, fit.theta_cov = pilot, invert_information(pilot.last.information)
            fit.notes += (KEPT,)
        self._describe(fit)
        return fit

    def _describe(self, fit: _MarkovFit) -> None:
        """Set the attributes of the lattice, and put its notes first."""
        self.approximation_ = "none"
        self.order_: int | None = None
        self.spacing_: Floats | None = None
        self.padding_: Floats | None = None
        self.lattice_: tuple[Floats, ...] | None = None
        self.covariance_error_: float | None = None
        if isinstance(fit.posterior, MarkovPosterior):
            covariance = fit.posterior.matrix.covariance
            scheme, lattice = covariance.placement.scheme, covariance.placement.scheme.lattice
            self.approximation_, self.order_ = scheme.approximation, scheme.order
            self.spacing_, self.padding_ = lattice.spacing.copy(), lattice.spacing * lattice.margin
            self.lattice_, self.covariance_error_ = lattice.axes(), None
            if not self._domains:
                self.covariance_error_ = scheme.error(covariance.matern)
            fit.notes = field_notes(covariance, self.covariance_error_) + fit.notes

    def _cause_and_remedy(self) -> tuple[str, str]:
        return "the Markov approximation", "approximation='auto'"

    def _own_estimate(self) -> tuple[Kernel, Floats]:
        """The kernel by the Matérn's own likelihood, and the covariance of its `theta`."""
        pilot = self._fitted.pilot
        assert pilot is not None
        return fitted_kernel(self.kernel_, pilot.theta), invert_information(pilot.last.information)

    def _derived_lines(self) -> list[str]:
        if self._fitted.pilot is None:
            return super()._derived_lines()
        kernel, cov = self._own_estimate()
        lines = ["", "Without the lattice, the Matérn's own likelihood gives:"]
        lines += parameter_table(kernel, cov, None)
        return lines + microergodic_lines(kernel, self._fitted.posterior.data.sites, cov)

    def _remarks(self) -> list[str]:
        shifted = (
            shifted_estimate(self.kernel_, *self._own_estimate()) if self._fitted.pilot else []
        )
        return shifted + super()._remarks()

    @property
    def _markov_covariance(self) -> MarkovCovariance:
        check_is_fitted(self)
        if not isinstance(self._fitted.posterior, MarkovPosterior):
            raise AttributeError(
                "This fit kriges with the Matérn itself, and has no precision matrix. Use "
                "approximation='fitted' to get one."
            )
        return self._fitted.posterior.matrix.covariance

    @property
    def precision_(self) -> csr_array:
        """The prior precision of the field on the nodes."""
        return self._markov_covariance.field.precision()

    def _stored_parameters(self) -> dict[str, Any]:
        settled: dict[str, Any] = {"approximation": self.approximation_}
        if self.approximation_ != "none":
            padding = self.padding_ if isinstance(self.padding, str) else self.padding
            settled |= {"order": self.order_, "spacing": self.spacing_, "padding": padding}
        if self.barriers is not None:
            settled["barriers"] = as_lines(self.barriers)
        return super()._stored_parameters() | settled

    def _likelihood(self) -> GaussianLikelihood:
        fit, data = self._fitted, self._fitted.posterior.data
        if self.approximation_ == "none":
            return GaussianLikelihood.of(Problem(data, self.kernel_, self.reml, False), fit.solver)
        scheme = self._markov_covariance.placement.scheme
        return MarkovLikelihood(data, self.kernel_, scheme, fit.solver, self.reml)

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        if theta is None:
            return self._fitted.solved.log_likelihood(self.reml)
        if self._domains:
            kernel, scheme = (
                self.kernel_.clone_with_theta(theta),
                self._markov_covariance.placement.scheme,
            )
            return CutPosterior.of(self._fitted.posterior.data, kernel, scheme).log_likelihood(
                self.reml
            )
        return self._likelihood().value(theta)

    def _theta_cov(self) -> Floats:
        if self._domains:
            fit, kernel = self._fitted, self.kernel_
            problem = Problem(fit.posterior.data, kernel, self.reml, False, prior=fit.prior)
            likelihood = seen_likelihood(problem, self._domains.barriers, kernel)
            return invert_information(likelihood(kernel.theta).information)
        cov, variance = self._likelihood().theta_cov(self.kernel_.theta), self._fitted.nu_variance
        return cov if variance is None else with_nu_variance(cov, self.kernel_, variance)
