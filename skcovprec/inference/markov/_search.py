"""Maximising the likelihood of a Markov field, whose lattice and order depend on the kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._lattice import Lattice
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.markov._kriging import MarkovPosterior
from skcovprec.inference.markov._scheme import Settings
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._profiled import ProfiledLikelihood
from skcovprec.inference.optimize._scoring import Evaluation, Optimum, fisher_scoring, invert_information
from skcovprec.inference.optimize._starts import climb_from_starts, fit_filter_likelihood
from skcovprec.kernels._parameters import parameters, scale_direction
from skcovprec.kernels._translate import AnyCovariance, translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.markov._field import MarkovField
from skcovprec.operators.markov._matern import MaternParts, Scheme
from skcovprec.operators.markov._matrix import MarkovCovariance, MarkovMatrix, Placement
from skcovprec.operators.markov._taylor import require_valid, valid_spans
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._markov import MarkovCholesky

FEW_SITES = 500
"""Sites up to which dense algebra is quicker than sparse."""

_PILOT_SITES = 2**17
_ROUNDS = 3
_LARGE = 2e6  # Nodes times the squared sum of the degrees, from which a factor takes seconds.
_GAP = 1e-3  # From α to the whole numbers at which an order stops being valid.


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

    def steering(self, theta: Floats) -> Evaluation:
        """The objective of a fit. After its first step, the curvature is no less than the data's.

        Data that are not from the model can bend the likelihood twice as much as expected.
        Their own curvature is about twice the average information, less the expected.
        """
        first, at = self.solution is None, self.profiled(theta)
        if first or self.solution is None or not isinstance(self.factorization, MarkovCholesky):
            return at
        residuals = self.solution @ self.fit_trend(self.solution).contrast
        shift = (at.theta - theta)[np.argmax(scale_direction(self.kernel)[0])]
        average = np.exp(-shift) * self.factorization.average_information(residuals)
        scale = np.sqrt((average + at.information).diagonal().clip(min=1e-60))
        units = np.outer(scale, scale)
        both = (average + at.information) / units + 1e-10 * np.eye(len(scale))
        try:
            excess, vectors = eigh((average - at.information) / units, both)
        except np.linalg.LinAlgError:  # Rounding in the solves has left nothing to compare.
            return at
        root = both @ vectors * np.sqrt(2 * excess.clip(min=0.0))
        return replace(at, information=at.information + root @ root.T * units)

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


def _with_nu_held(kernel: Kernel, settings: Settings, d: int) -> Kernel:
    """`kernel` with bounds that hold a free ν, at the nearest value where the order is valid."""
    for p, theta, bounds in zip(parameters(kernel), kernel.theta, kernel.bounds, strict=True):
        if p.own_name == "nu":
            nu, (low, high) = np.exp(theta), np.exp(bounds)
            if settings.approximation == "taylor" and settings.order:
                spans = np.reshape(valid_spans(settings.order, d), (-1, 2)) - d / 2 + [_GAP, -_GAP]
                cut = [(max(a, low), min(b, high)) for a, b in spans]
                allowed = np.array([np.clip(nu, a, b) for a, b in cut if a <= b] or [nu])
                nu = allowed[np.argmin(np.abs(allowed - nu))]
            return clone(kernel).set_params(**{p.path: float(nu), f"{p.path}_bounds": (nu, nu)})
    return kernel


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
    """`likelihood` is factorised at the estimate. `pilot` is that under the Matérn itself."""

    likelihood: MarkovLikelihood
    optimum: Optimum
    pilot: Optimum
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

    A free ν stays at the Matérn's estimate. It is read from the highest frequencies, where a
    Taylor field follows its order, and where differences are far from derivatives.
    """
    d, held = data.sites.points.shape[1], _is_nu(kernel)
    if settings.approximation == "taylor" and settings.order:
        alpha = MaternParts.of(_with_nu_held(kernel, settings, d), d).alpha
        require_valid(alpha, settings.order, d)
    settings.require_room(data.sites, sparse=not isinstance(solver, DenseSolver))
    pilot = _pilot(data, kernel, reml)
    start, lattice = _with_nu_held(kernel.clone_with_theta(pilot.theta), settings, d), None
    tried: list[Scheme] = []
    for _ in range(_ROUNDS):
        matern = MaternParts.of(start, d)
        wanted = settings.lattice(data.sites, matern)
        lattice = lattice if lattice and _serves(lattice, wanted) else wanted
        scheme = settings.scheme(data.sites, matern, lattice)
        if any(_alike(old, scheme) for old in tried):
            break
        tried.append(scheme)
        likelihood = MarkovLikelihood(data, start, scheme, solver, reml)
        tol = _tolerance(len(data.sites), likelihood.matrix.covariance.field)
        optimum = fisher_scoring(likelihood.steering, start, start.theta, tol, 60)
        start = start.clone_with_theta(optimum.theta)
    pressing = np.where(held, pilot.pressing, optimum.pressing)
    optimum = replace(optimum, theta=likelihood.settle(optimum, tol), pressing=pressing)
    variances = invert_information(pilot.last.information).diagonal()[held]
    return MarkovEstimate(likelihood, optimum, pilot, float(variances[0]) if held.any() else None)
