"""A Matérn field of any smoothness as a Markov field on a lattice."""

import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._lattice import LatticeGP
from skcovprec.estimators.report._summary import microergodic_lines, parameter_table
from skcovprec.geometry._sites import Sites
from skcovprec.inference._working_memory import LEAST_PER_SITE
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.markov._kriging import MarkovPosterior
from skcovprec.inference.markov._likelihood import MarkovLikelihood
from skcovprec.inference.markov._scheme import Settings
from skcovprec.inference.markov._search import maximise_markov, with_nu_variance
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.kernels._parameters import parameters
from skcovprec.operators.markov._covariance import MarkovCovariance
from skcovprec.operators.markov._matern import MaternParts
from skcovprec.operators.markov._partial_fractions import MOST_POLES
from skcovprec.solvers._cholesky import CholeskySolver, CholmodSolver
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._markov import MarkovSolver
from skcovprec.solvers._registry import make_solver

_MISLEADING = 0.5  # An error of the covariance, over the variance, that deserves a warning.
_HARMLESS_SHIFT = 0.5  # A 95% interval that is moved by this many standard errors still covers 92%.
_HELD_NU = (
    "nu and its interval are from the Matérn's own likelihood (Vecchia's beyond "
    f"{FEW_SITES} sites), since a lattice field's would be biased."
)


@dataclass(eq=False, kw_only=True)
class _MarkovFit(Fit):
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
        where K is valid. "auto" is the valid order with the least covariance error that is
        well conditioned. For "rational" it is the number of poles, from 1 to 6.
    approximation : {"taylor", "rational"}, default="taylor"
        The Taylor field is smoother than the kernel, by much if ν is under 1. "rational" is a
        sum of `order` + 1 Markov fields that converges to the Matérn, and costs more. With
        either, a free ν is estimated under the Matérn itself.
    spacing : float or array-like of shape (n_coordinates,), default=None
        Between nodes, in the units of the coordinates. None takes the grid that the sites are
        on, or else chooses one from the range and the number of sites.
    padding : float, array-like of shape (n_coordinates,) or "auto", default="auto"
        How far the periodic lattice extends beyond the data on each side, in the units of the
        coordinates. "auto" is the distance at which the correlation is 0.05, and at most 1.5
        times the extent of the data.
    <n_jobs, random_state and verbose>
    <error_bars, warp, outliers and copies>

    Attributes
    ----------
    kernel_ : kernel
        The Matérn that the fitted field stands for, with the structure of `kernel`.
    order_ : int
    spacing_ : ndarray of shape (n_coordinates,)
    lattice_ : tuple of ndarray
        The coordinates of the nodes along each axis, padding included.
    precision_ : sparse array
        The prior precision of the field on the nodes, in C order, built when read. For
        "rational" it has one diagonal block for each term of the sum.
    covariance_error_ : float
        The largest difference between the field's covariance and that of `kernel_`, at lags
        between nodes among the data, as a share of the variance.
    theta_cov_ : ndarray of shape (p, p)
        The covariance of `kernel_.theta` under the Markov model, computed when first read.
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
        "approximation": [StrOptions({"taylor", "rational"})],
        "spacing": [Interval(Real, 0, None, closed="neither"), "array-like", None],
        "padding": [StrOptions({"auto"}), Interval(Real, 0, None, closed="left"), "array-like"],
    }
    _memory_remedy = "Use a larger spacing, a smaller padding or a lower order."
    _computed_on_demand = ("theta_cov_", "precision_")
    _fitted: _MarkovFit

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

    def _working_bytes(self, sites: Sites, n_replicates: int) -> float:
        return LEAST_PER_SITE * len(sites) * (1 + sites.points.shape[1])

    def _make_solver(self, n: int, seed: int) -> Solver:
        choice = self.solver
        if choice == "auto":
            choice = "dense" if n <= FEW_SITES else "cholesky"
        solver = make_solver(choice, ("cholesky", "cholmod", "dense"), random_state=seed)
        if isinstance(solver, CholeskySolver):
            return MarkovSolver(cholmod=isinstance(solver, CholmodSolver))
        return solver

    def _settings(self) -> Settings:
        order = None if isinstance(self.order, str) else int(self.order)
        if self.approximation == "rational" and order and order > MOST_POLES:
            raise ValueError(
                f"With approximation='rational', order is the number of poles, and the valid "
                f"orders are 1 to {MOST_POLES}; got {order}."
            )
        padding = None if isinstance(self.padding, str) else self.padding
        return Settings(self.approximation, order, self.spacing, padding)

    def _fit(self, problem: Problem, seed: int) -> Fit:
        data, kernel = problem.data, problem.kernel
        matern, settings = MaternParts.of(kernel, data.sites.points.shape[1]), self._settings()
        solver, found = self._make_solver(len(data.sites), seed), None
        if problem.estimate:
            found = maximise_markov(problem, settings, solver)
            likelihood, kernel = found.likelihood, fitted_kernel(kernel, found.optimum.theta)
        else:
            scheme = settings.scheme(data.sites, matern)
            likelihood = MarkovLikelihood(data, kernel, scheme, solver, self.reml)
        posterior = likelihood.posterior()
        covariance = posterior.matrix.covariance
        scheme = covariance.placement.scheme
        self.order_, self.spacing_ = scheme.order, scheme.lattice.spacing.copy()
        self.lattice_ = scheme.lattice.axes()
        self.covariance_error_ = scheme.error(covariance.matern)
        fit = _MarkovFit(kernel, posterior, solver, notes=self._notes(covariance))
        if found:
            fit.optimum, fit.pilot, fit.nu_variance = found.optimum, found.pilot, found.nu_variance
            fit.notes += () if found.nu_variance is None else (_HELD_NU,)
        return fit

    def _own_estimate(self) -> tuple[Kernel, Floats]:
        """The kernel by the Matérn's own likelihood, and the covariance of its `theta`."""
        pilot = self._fitted.pilot
        assert pilot is not None
        return fitted_kernel(self.kernel_, pilot.theta), invert_information(pilot.last.information)

    def _derived_lines(self) -> list[str]:
        kernel, cov = self._own_estimate()
        lines = ["", "Without the lattice, the Matérn's own likelihood gives:"]
        lines += parameter_table(kernel, cov, None)
        return lines + microergodic_lines(kernel, self._fitted.posterior.data.sites, cov)

    def _interval_warnings(self) -> list[str]:
        kernel, cov = self._own_estimate()
        errors = np.sqrt(cov.diagonal())
        shifts = np.where(errors < 1, np.abs(self.kernel_.theta - kernel.theta) / errors, 0.0)
        if shifts.max() <= _HARMLESS_SHIFT:
            return super()._interval_warnings()
        message = (
            f"The Markov field's {parameters(kernel)[shifts.argmax()].name} is {shifts.max():.1f} "
            "standard errors from the Matérn's own estimate, so its intervals are not those of a "
            "Matérn. To report a Matérn's parameters, take the second table of summary()."
        )
        return [*super()._interval_warnings(), message]

    def _notes(self, covariance: MarkovCovariance) -> tuple[str, ...]:
        scheme, lattice = covariance.placement.scheme, covariance.placement.scheme.lattice
        if scheme.approximation == "taylor":
            model = f"the Taylor field of order {scheme.order}"
        else:
            model = f"a sum of {len(covariance.field.degrees)} Markov field(s)"
        notes = [
            f"The Matérn is replaced by {model}, on a periodic lattice of "
            f"{' x '.join(map(str, lattice.shape))} nodes with spacing "
            f"{' x '.join(f'{step:.4g}' for step in lattice.spacing)}, of which "
            f"{' x '.join(map(str, lattice.margin))} on each side are padding.",
            f"Its covariance error is {self.covariance_error_:.2%} of the variance. Estimates and "
            "intervals are those of the Markov model.",
            "Points between nodes are interpolated. What is too fine for the lattice is white "
            f"noise, of up to {covariance.fine.sum() / covariance.matern.variance:.2g} of the "
            "variance.",
        ]
        if self.covariance_error_ > _MISLEADING:
            warnings.warn(
                f"The Markov field's covariance is off from that of {covariance.kernel} by "
                f"{self.covariance_error_:.0%} of the variance. Try approximation='rational' for a "
                "rough kernel, more padding for a long range, or a smaller spacing for a short "
                "one; or use DifferenceFilterGP.",
                stacklevel=5,
            )
        return tuple(notes)

    @property
    def _markov_covariance(self) -> MarkovCovariance:
        check_is_fitted(self)
        assert isinstance(self._fitted.posterior, MarkovPosterior)
        return self._fitted.posterior.matrix.covariance

    @property
    def precision_(self) -> csr_array:
        """The prior precision of the field on the nodes."""
        return self._markov_covariance.field.precision()

    def _stored_parameters(self) -> dict[str, Any]:
        return super()._stored_parameters() | {"order": self.order_, "spacing": self.spacing_}

    def _likelihood(self) -> MarkovLikelihood:
        fit, scheme = self._fitted, self._markov_covariance.placement.scheme
        return MarkovLikelihood(fit.posterior.data, self.kernel_, scheme, fit.solver, self.reml)

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        if theta is None:
            return self._fitted.posterior.log_likelihood(self.reml)
        return self._likelihood().value(theta)

    def _theta_cov(self) -> Floats:
        cov, variance = self._likelihood().theta_cov(self.kernel_.theta), self._fitted.nu_variance
        return cov if variance is None else with_nu_variance(cov, self.kernel_, variance)
