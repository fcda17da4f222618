"""Maximum likelihood with a tapered covariance."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT, FEW_SITES, MOST_DENSE_SITES
from skcovprec._runtime._sklearn import Hidden, Interval, StrOptions
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._fit import Fit
from skcovprec.estimators.base._approximate import ApproximateGP
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.report._loss_notes import given_up
from skcovprec.geometry._pairs import Neighbourhoods
from skcovprec.geometry._sites import Sites
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import LEAST_PER_SITE
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.prediction._exact_model import (
    exact_posterior,
    exact_solver,
    pilot_estimate,
)
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._loss import NEGLIGIBLE_LOSS, ExactPredictions, Loss
from skcovprec.inference.tapered._intervals import interval_reaches
from skcovprec.inference.tapered._kriging import tapered_posterior
from skcovprec.inference.tapered._likelihood import OneTaper, TaperedLikelihood, TwoTapers
from skcovprec.inference.tapered._search import maximise_tapered
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._taper import Taper, least_order, smooth_enough
from skcovprec.kernels._translate import translate
from skcovprec.operators.tapered._matrix import TaperedMatrix
from skcovprec.operators.tapered._pattern import TaperPattern
from skcovprec.solvers._cholesky import CholeskySolver
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._registry import make_solver

_AUTO_NEIGHBOURS = 30, 100  # The fewest and the most that taper_range="auto" gives a site.
_AUTO_PAIRS = 400_000  # Between those, it aims at this many pairs of neighbours in all.
_FIRST_STEPS = 5  # From the untapered estimate. By then a taper that serves is near its own.


@dataclass(eq=False, kw_only=True)
class _TaperedFit(Fit):
    """`untapered` says that `kernel` is the untapered model's estimate."""

    pattern: TaperPattern
    untapered: bool = False


class TaperedMLE(ApproximateGP):
    """Gaussian-process regression, with the kernel estimated from a tapered likelihood.

    The covariance matrix is multiplied, entry by entry, by a correlation that is zero from
    `taper_range` on. That makes it sparse (Kaufman, Schervish and Nychka 2008).

    Parameters
    ----------
    <kernel>
    <trend>
    <coords>
    <metric>
    solver : {"auto", "cholesky", "cholmod", "dense"} or Solver, default="auto"
        For the tapered matrix. "auto" is dense up to 500 sites, and then "cholesky".
    <optimizer and reml>
    taper_range : float or "auto", default="auto"
        In the units of the coordinates, or km with "lonlat", where a further coordinate is not
        tapered. A longer one is closer to full maximum likelihood, and slower. "auto" aims at
        100 neighbours a site up to 4,000 sites, falling to 30 from 13,000 sites on. If its
        two-taper estimate would cost exact kriging over 2% in CRPS, it keeps the untapered one.
    taper : {"auto", "wendland0", "wendland1", "wendland2", "spherical"}, default="auto"
        "auto" is the Wendland function of the least order k > max(1/2, ν + (d − 2)/4) in d
        dimensions, which may exceed 2. A rougher choice warns.
    likelihood : {"two-taper", "one-taper"}, default="two-taper"
        "two-taper" tapers the sample covariance too, which removes the bias. "one-taper"
        is the likelihood of the tapered model, about three times faster.
    kriging : {"exact", "tapered"}, default="exact"
        The model of `predict`, `sample_y` and `trend_coef_`. "exact" suits two-taper
        estimates, and "tapered" suits one-taper estimates.
    <n_jobs, random_state and verbose>
    <error_bars, warp, outliers and copies>

    Attributes
    ----------
    kernel_ : kernel
        The fitted kernel, untapered, with the structure of `kernel`.
    taper_ : str
    taper_range_ : float
    <loss of an approximation>
    theta_cov_ : ndarray of shape (p, p)
        The covariance of `kernel_.theta`, computed when first read: the sandwich for two
        tapers, and the tapered model's inverse Fisher information for one.
    <attributes of every estimator>

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((200, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 200)
    >>> mean, std = TaperedMLE().fit(X, y).predict([[0.25, 0.5]], return_std=True)
    >>> print(mean.round(1), std.round(1))
    [1.5] [0.1]
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **BaseGP._parameter_constraints,
        "taper_range": [StrOptions({"auto"}), Interval(Real, 0, np.inf, closed="neither")],
        "taper": [
            StrOptions({"auto", "wendland0", "wendland1", "wendland2", "spherical"}),
            # "auto" may choose a higher order, and a stored model names the one that it chose.
            Hidden(StrOptions({f"wendland{k}" for k in range(3, 1000)})),
        ],
        "likelihood": [StrOptions({"two-taper", "one-taper"})],
        "kriging": [StrOptions({"exact", "tapered"})],
    }
    _memory_remedy = "Use a shorter taper_range, or DifferenceFilterGP."
    _fitted: _TaperedFit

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
        taper_range: float | str = "auto",
        taper: str = "auto",
        likelihood: str = "two-taper",
        kriging: str = "exact",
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
        self.taper_range = taper_range
        self.taper = taper
        self.likelihood = likelihood
        self.kriging = kriging
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.error_bars = error_bars
        self.warp = warp
        self.outliers = outliers
        self.copies = copies
        self.bounds = bounds

    def _arranged(self, dataset: Dataset) -> Dataset:
        iterative = self.kriging == "exact" and not Plan(len(dataset.sites)).dense
        return dataset.gridded if iterative else dataset

    def _working_bytes(self, sites: Sites, n_replicates: int) -> float:
        exact = self.kriging == "exact"
        return super()._working_bytes(sites, n_replicates) if exact else LEAST_PER_SITE * len(sites)

    def _make_solver(self, n: int, covariance: AnyCovariance, seed: int) -> Solver:
        choice = self.solver
        if choice == "auto":
            most = FEW_SITES if covariance.stationary else DENSE_LIMIT
            choice = "dense" if n <= most else "cholesky"
        return make_solver(choice, ("cholesky", "cholmod", "dense"), random_state=seed)

    def _make_pattern(self, sites: Sites, covariance: AnyCovariance) -> TaperPattern:
        if isinstance(self.taper_range, str):
            count = float(np.clip(_AUTO_PAIRS / len(sites), *_AUTO_NEIGHBOURS))
            tapered_axes = sites.points[:, :3] if sites.axes.sphere else sites.points
            radius = Neighbourhoods(tapered_axes).radius_for(count)
        else:
            radius = float(self.taper_range)
        if self.taper == "auto":
            return TaperPattern(sites, smooth_enough(covariance, radius, sites.axes))
        return TaperPattern(sites, Taper(self.taper, radius, sites.axes))

    def _objective(
        self, data: Observations, kernel: Kernel, pattern: TaperPattern, solver: Solver
    ) -> TaperedLikelihood:
        kind = TwoTapers if self.likelihood == "two-taper" else OneTaper
        return kind(data, kernel, pattern, solver, self.reml)

    def _posterior(
        self, data: Observations, kernel: Kernel, pattern: TaperPattern, solver: Solver, seed: int
    ) -> Posterior:
        if self.kriging == "tapered":
            covariance = translate(kernel, data.sites.axes).fixed()
            return tapered_posterior(data, TaperedMatrix(pattern, covariance, data.noise), solver)
        dense = isinstance(solver, DenseSolver)
        return exact_posterior(
            data, kernel, solver if dense else exact_solver(len(data.sites), seed)
        )

    @property
    def _may_do_without(self) -> bool:
        """Whether the user has left it open to estimate without a taper."""
        defaults = self.taper_range, self.taper, self.likelihood, self.kriging
        return defaults == ("auto", "auto", "two-taper", "exact")

    def _estimate(
        self, problem: Problem, pattern: TaperPattern, solver: Solver, pilot: Optimum | None
    ) -> tuple[TaperPattern, Optimum]:
        """The tapered estimate. With exact kriging, `_loss` becomes what it costs."""
        data, kernel, adapt = problem.data, problem.kernel, self.taper == "auto"
        climb = partial(maximise_tapered, partial(self._objective, solver=solver), data, kernel)
        if pilot is None or self.kriging == "tapered":
            return climb(pattern, adapt, pilot.theta if pilot else None)
        exact, start = ExactPredictions(data, kernel.clone_with_theta(pilot.theta)), pilot.theta
        if self._may_do_without and len(data.sites) > DENSE_LIMIT:
            # An estimate that runs off takes many steps, and is not worth following.
            pattern, optimum = climb(pattern, adapt, start, _FIRST_STEPS)
            self._loss = exact.loss_of_kernel(kernel.clone_with_theta(start := optimum.theta))
            if optimum.converged or self._loss.worst > NEGLIGIBLE_LOSS:
                return pattern, optimum
        pattern, optimum = climb(pattern, adapt, start)
        self._loss = exact.loss_of_kernel(kernel.clone_with_theta(optimum.theta))
        return pattern, optimum

    def _fit(self, problem: Problem, seed: int) -> Fit:
        data, kernel, covariance = problem.data, problem.kernel, problem.covariance
        solver = self._make_solver(len(data.sites), covariance, seed)
        pattern = self._make_pattern(data.sites, covariance)
        if isinstance(solver, CholeskySolver):
            require_stationary(covariance)
            solver.prepare(pattern)  # So that a factor too large is refused before any other work.
        self._loss, optimum, pilot, abandoned = Loss(), None, None, ""
        if problem.estimate:
            self._require_neighbours(pattern, kernel)
            with suppress(SingularCovariance):  # A taper can make a singular matrix regular.
                data, pilot = pilot_estimate(problem)
            pattern, optimum = self._estimate(replace(problem, data=data), pattern, solver, pilot)
            if pilot and self._may_do_without and self._loss.worst > NEGLIGIBLE_LOSS:
                abandoned = given_up(
                    f"the estimate at taper_range={pattern.taper.range:.3g}", self._loss
                )
                self._loss, optimum = Loss(), pilot
                own = translate(kernel.clone_with_theta(pilot.theta), data.sites.axes)
                pattern = pattern.with_taper(
                    smooth_enough(own, pattern.taper.range, data.sites.axes)
                )
            kernel = fitted_kernel(kernel, optimum.theta)
        posterior = self._posterior(data, kernel, pattern, solver, seed)
        if self.kriging == "tapered":
            exact = ExactPredictions(
                data, kernel.clone_with_theta(pilot.theta) if pilot else kernel
            )
            self._loss = exact.loss_of_posterior(posterior)
        self.taper_, self.taper_range_ = pattern.taper.name, pattern.taper.range
        notes = self._notes(pattern, posterior, abandoned)
        notes += self._check_smoothness(pattern.taper, kernel)
        fit = _TaperedFit(kernel, posterior, solver, optimum, notes=notes, pattern=pattern)
        if abandoned and pilot:
            fit.theta_cov, fit.untapered = invert_information(pilot.last.information), True
        return fit

    def _cause_and_remedy(self) -> tuple[str, str]:
        best = {"kriging": "exact"}
        if self.optimizer is not None:
            best |= {"likelihood": "two-taper", "taper_range": "auto", "taper": "auto"}
        changes = [
            f"{name}={value!r}" for name, value in best.items() if getattr(self, name) != value
        ]
        return "the taper", " and ".join(changes)

    def _interval_reaches(self) -> dict[int, Floats]:
        likelihood = self._fitted_objective()
        if self._fitted.untapered or not isinstance(likelihood, TwoTapers):
            return {}
        with self._running("summary"):
            return interval_reaches(likelihood, self.kernel_.theta, self.theta_cov_)

    @staticmethod
    def _require_neighbours(pattern: TaperPattern, kernel: Kernel) -> None:
        if pattern.neighbours == 0 and pattern.lower.nnz == len(pattern.sites):
            raise ValueError(
                f"No two sites are within taper_range={pattern.taper.range:g} of each other, so "
                f"{kernel} cannot be estimated. taper_range is in the units of the coordinates "
                f"(km with metric='lonlat'); {pattern.search.radius_for(30):.2g} would serve."
            )

    def _check_smoothness(self, taper: Taper, kernel: Kernel) -> tuple[str, ...]:
        order = least_order(translate(kernel, taper.axes), taper.axes)
        if order is None or order <= taper.order:
            return ()
        message = (
            f"taper={taper.name!r} is too rough for {kernel}: the tapered field is equivalent to "
            f"the untapered one with a Wendland taper of order {order} or more. Use taper='auto'."
        )
        warnings.warn(message, UserWarning, stacklevel=6)
        return (message,)

    def _notes(
        self, pattern: TaperPattern, posterior: Posterior, abandoned: str
    ) -> tuple[str, ...]:
        taper, unit = pattern.taper, " km" if pattern.taper.axes.sphere else ""
        notes = [
            f"The likelihood is {self.likelihood}, with a {taper.name} taper of range "
            f"{taper.range:.6g}{unit}: about {pattern.neighbours:,.0f} "
            "neighbours a site."
        ]
        if abandoned:
            notes.append(
                f"{abandoned}, so the estimates and intervals are from the untapered likelihood "
                f"(Vecchia's beyond {FEW_SITES} sites). Give a taper_range to get the tapered ones."
            )
        elif self.likelihood == "one-taper":
            notes.append(
                "The estimates and intervals are those of the tapered model. For the untapered "
                "one they are biased, unless its correlation is small at taper_range."
            )
        elif len(pattern.sites) > MOST_DENSE_SITES:
            notes.append("Intervals are from the sandwich, by the adaptive filter and probes.")
        else:
            notes.append("Intervals are from the sandwich.")
        notes.append(
            f"Kriging uses the {'untapered' if self.kriging == 'exact' else 'tapered'} model."
        )
        if posterior.factorization.iterative:
            notes.append("Predictive std is a close upper bound, from subsets of the data.")
        return tuple(notes)

    def _stored_parameters(self) -> dict[str, Any]:
        return super()._stored_parameters() | {
            "taper": self.taper_,
            "taper_range": self.taper_range_,
        }

    def _fitted_objective(self) -> TaperedLikelihood:
        fit = self._fitted
        return self._objective(fit.posterior.data, self.kernel_, fit.pattern, fit.solver)

    def _log_likelihood(self, theta: Floats | None) -> tuple[float, float]:
        return self._fitted_objective().value(self.kernel_.theta if theta is None else theta)

    def _theta_cov(self) -> Floats:
        return self._fitted_objective().theta_cov(self.kernel_.theta)
