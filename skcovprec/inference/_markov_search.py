"""Maximising the likelihood of a Markov field, whose lattice and order depend on the kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._typing import Bools, Floats
from skcovprec.geometry._lattice import Lattice
from skcovprec.inference._likelihood import GaussianLikelihood
from skcovprec.inference._markov_kriging import MarkovPosterior
from skcovprec.inference._markov_scheme import Settings
from skcovprec.inference._observations import Observations
from skcovprec.inference._profiled_likelihood import ProfiledLikelihood
from skcovprec.inference._scoring import Optimum, fisher_scoring, invert_information
from skcovprec.inference._search import climb_from_starts, fit_filter_likelihood
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import AnyCovariance, translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators._markov import MarkovField
from skcovprec.operators._markov_matern import MaternParts, Scheme
from skcovprec.operators._markov_matrix import MarkovCovariance, MarkovMatrix, Placement
from skcovprec.operators._taylor import require_valid, valid_spans
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._markov import MarkovCholesky

FEW_SITES = 500
"""Sites up to which dense algebra is quicker than sparse."""

_PILOT_SITES = 2**17
_ROUNDS = 4
_LARGE = 2e6  # Nodes times the squared sum of the degrees, from which a factor takes seconds.
_GAP = 1e-3  # From α to the whole numbers at which a field's degrees change.

Span = tuple[float, float]


class MarkovLikelihood(ProfiledLikelihood):
    """The exact likelihood of the discrete model."""

    matrix: MarkovMatrix
    _factored: MarkovMatrix | None = None

    def __init__(
        self, data: Observations, kernel: Kernel, scheme: Scheme, solver: Solver, reml: bool
    ) -> None:
        self.placement = Placement(data.sites, scheme)
        matrix = MarkovMatrix(data.sites, MarkovCovariance.of(kernel, self.placement), data.noise)
        super().__init__(data, kernel, matrix, solver, reml)

    def covariance(self, theta: Floats) -> AnyCovariance:
        return MarkovCovariance.of(self.kernel.clone_with_theta(theta), self.placement)

    def settle(self, optimum: Optimum, tol: float) -> Floats:
        """Factorise at the estimate, unless that was last done within `tol` standard errors."""
        theta = self.matrix.covariance.kernel.theta
        step = theta - optimum.last.theta
        current = self._factored is self.matrix
        if current and step @ optimum.last.information @ step < tol**2 and np.abs(step).max() < 0.1:
            return theta
        self.factor(self.covariance(optimum.theta).fixed())
        return optimum.theta

    def factor(self, covariance: AnyCovariance) -> Factorization:
        factorization = super().factor(covariance)
        self._factored = self.matrix
        return factorization

    def posterior(self) -> MarkovPosterior:
        """From the last factorisation, or else at the kernel's own parameters."""
        factorization = self.factorization or self.factor(self.matrix.covariance.fixed())
        if isinstance(factorization, MarkovCholesky):
            factorization.pattern.analysis.spare.clear()
        return MarkovPosterior(self.data, self.matrix, factorization)


def _pilot(data: Observations, kernel: Kernel, reml: bool) -> Optimum:
    """The estimate under the Matérn itself: exact, or by the adaptive filter on a sample."""
    n = len(data.sites)
    if n <= FEW_SITES:
        matrix = CovarianceMatrix(data.sites, translate(kernel, data.sites.axes), data.noise)
        exact = GaussianLikelihood(data, kernel, matrix, DenseSolver(), reml)
        return climb_from_starts(exact, data, kernel, 0.01)
    if n > _PILOT_SITES:
        rows = np.sort(np.random.default_rng(0).choice(n, _PILOT_SITES, replace=False))
        parts = {name: getattr(data, name)[rows] for name in ("values", "noise", "basis", "rows")}
        data = replace(data, sites=data.sites.take(rows), **parts)
    return fit_filter_likelihood(data, kernel, reml, 0.2)[1]


def _is_nu(kernel: Kernel) -> Bools:
    return np.array([p.own_name == "nu" for p in parameters(kernel)])


def _nearest_span(kernel: Kernel, spans: list[Span], d: int) -> Span | None:
    """Of the ν that these spans of α and its bounds allow, the span nearest to the kernel's."""
    (j,) = np.flatnonzero(_is_nu(kernel))
    nu, (low, high) = np.exp(kernel.theta[j]), np.exp(kernel.bounds[j])
    cut = [(max(a - d / 2 + _GAP, low), min(b - d / 2 - _GAP, high)) for a, b in spans]
    allowed = [(a, b) for a, b in cut if a <= b]
    return min(allowed, key=lambda span: abs(np.clip(nu, *span) - nu), default=None)


def _confined(kernel: Kernel, settings: Settings, d: int) -> Kernel:
    """`kernel` with bounds on a free ν that keep the field valid, and its degrees the same."""
    if not _is_nu(kernel).any():
        return kernel
    (path,) = (p.path for p in parameters(kernel) if p.own_name == "nu")
    nu = kernel.get_params()[path]
    if settings.approximation == "rational":
        spans = [(float(whole), whole + 1.0) for whole in range(int(nu + d / 2) + 1)]
    else:
        spans = valid_spans(settings.order, d) if settings.order else [(0.0, np.inf)]
    span = _nearest_span(kernel, spans, d) or (nu, nu)
    nu = float(np.clip(nu, *span))
    bounds = span if settings.approximation == "rational" else (nu, nu)
    return clone(kernel).set_params(**{path: nu, f"{path}_bounds": bounds})


def _serves(lattice: Lattice, wanted: Lattice) -> bool:
    """Whether a lattice is near enough to the one that a new estimate asks for."""
    ratio = lattice.spacing / wanted.spacing
    padded = ratio * lattice.margin >= 0.6 * np.array(wanted.margin)
    return bool(np.all(padded & (ratio < 2) & (ratio > 0.4)))


def _tolerance(n_sites: int, field: MarkovField) -> float:
    """The step, in standard errors, that is no longer worth a factorisation."""
    if n_sites <= FEW_SITES:
        return 1e-4
    return 0.1 if math.prod(field.shape) * sum(field.degrees) ** 2 < _LARGE else 0.5


def _alike(old: Scheme, new: Scheme) -> bool:
    """Whether a climb with the new scheme would repeat the one with the old."""
    if old.lattice.shape != new.lattice.shape:
        return False
    if old.approximation == "taylor":
        return old.order == new.order
    return old.order >= new.order and new.top < 3 * old.top


@dataclass(frozen=True, eq=False)
class MarkovEstimate:
    """`likelihood` is factorised at the estimate. `nu_variance` is given if ν is the pilot's."""

    likelihood: MarkovLikelihood
    optimum: Optimum
    nu_variance: float | None


def with_nu_variance(cov: Floats, kernel: Kernel, variance: float) -> Floats:
    """The covariance of `theta` if log ν has this variance, and the rest is estimated given ν."""
    (j,) = np.flatnonzero(_is_nu(kernel))
    response = cov[j] / cov[j, j]
    change = np.outer(response, response)
    given = cov - cov[j, j] * change
    given[j] = given[:, j] = 0.0
    np.fill_diagonal(given, given.diagonal().clip(min=0.0))
    return given + variance * change


def maximise_markov(
    data: Observations, kernel: Kernel, settings: Settings, solver: Solver, reml: bool
) -> MarkovEstimate:
    """Climb from the Matérn's own estimate, and again while the result asks for another scheme.

    A Taylor field's roughness is set by its order, so its likelihood says little about ν, which
    stays at the Matérn's estimate. A rational field's degrees change at each whole α. A climb
    that stops there is followed by one that starts across it.
    """
    d, is_nu = data.sites.points.shape[1], _is_nu(kernel)
    taylor = settings.approximation == "taylor"
    if taylor and settings.order:
        require_valid(MaternParts.of(_confined(kernel, settings, d), d).alpha, settings.order, d)
    pilot = _pilot(data, kernel, reml)
    theta, lattice = pilot.theta, None
    tried: list[tuple[int, Scheme]] = []
    for _ in range(_ROUNDS):
        start = _confined(kernel.clone_with_theta(theta), settings, d)
        matern = MaternParts.of(start, d)
        wanted = settings.lattice(data.sites, matern)
        lattice = lattice if lattice and _serves(lattice, wanted) else wanted
        scheme = settings.scheme(data.sites, matern, lattice)
        if any(whole == int(matern.alpha) and _alike(old, scheme) for whole, old in tried):
            break
        tried.append((int(matern.alpha), scheme))
        likelihood = MarkovLikelihood(data, start, scheme, solver, reml)
        tol = _tolerance(len(data.sites), likelihood.matrix.covariance.field)
        optimum = fisher_scoring(likelihood.profiled, start, start.theta, tol, 60)
        ends = np.isclose(start.bounds, optimum.theta[:, None], rtol=0, atol=1e-6)
        at_low, at_high = (ends & ~np.isclose(start.bounds, kernel.bounds, rtol=0, atol=1e-9)).T
        across = 2 * _GAP * (1.0 * at_high - at_low) * (not taylor)
        theta = optimum.theta + np.log1p(across / np.exp(optimum.theta))
    held, variance = is_nu & taylor, None
    pressing = np.where(held, pilot.pressing, optimum.pressing & ~at_low & ~at_high)
    if held.any():
        variance = float(invert_information(pilot.last.information).diagonal()[held][0])
    optimum = replace(optimum, theta=likelihood.settle(optimum, tol), pressing=pressing)
    return MarkovEstimate(likelihood, optimum, variance)
