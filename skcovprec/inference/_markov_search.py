"""Maximising the likelihood of a Markov field, whose lattice and order depend on the kernel."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._typing import Floats
from skcovprec.geometry._lattice import Lattice
from skcovprec.inference._likelihood import GaussianLikelihood
from skcovprec.inference._markov_kriging import MarkovPosterior
from skcovprec.inference._markov_scheme import Settings
from skcovprec.inference._observations import Observations
from skcovprec.inference._scoring import Optimum, fisher_scoring
from skcovprec.inference._search import climb_from_starts, fit_filter_likelihood
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import AnyCovariance, translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators._markov_matern import MaternParts, Scheme
from skcovprec.operators._markov_matrix import MarkovCovariance, MarkovMatrix, Placement
from skcovprec.operators._taylor import require_valid, valid_spans
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._markov import MarkovCholesky

FEW_SITES = 500
"""Sites up to which dense algebra is quicker than sparse."""

_PILOT_SITES = 2**17
_ROUNDS = 4
_GAP = 1e-3  # From α to the whole numbers at which a field's degrees change.


class MarkovLikelihood(GaussianLikelihood):
    """The exact likelihood of the discrete model."""

    matrix: MarkovMatrix

    def __init__(
        self, data: Observations, kernel: Kernel, scheme: Scheme, solver: Solver, reml: bool
    ) -> None:
        self.placement = Placement(data.sites, scheme)
        matrix = MarkovMatrix(data.sites, MarkovCovariance.of(kernel, self.placement), data.noise)
        super().__init__(data, kernel, matrix, solver, reml)

    def covariance(self, theta: Floats) -> AnyCovariance:
        return MarkovCovariance.of(self.kernel.clone_with_theta(theta), self.placement)

    def posterior(self, theta: Floats | None) -> MarkovPosterior:
        """At `theta`, with the last factorisation if that was there. None is the kernel's own."""
        covariance, factorization = self.matrix.covariance, self.factorization
        if theta is not None and not np.allclose(covariance.kernel.theta, theta, 0, 1e-12):
            factorization = self.factor(self.covariance(theta).fixed())
        factorization = factorization or self.factor(covariance.fixed())
        if isinstance(factorization, MarkovCholesky):
            factorization.pattern.analysis.spare.clear()
        return MarkovPosterior(self.data, self.matrix, factorization)


def _pilot(data: Observations, kernel: Kernel, reml: bool) -> Floats:
    """The estimate under the Matérn itself: exact, or by the adaptive filter on a sample."""
    n = len(data.sites)
    if n <= FEW_SITES:
        matrix = CovarianceMatrix(data.sites, translate(kernel, data.sites.axes), data.noise)
        exact = GaussianLikelihood(data, kernel, matrix, DenseSolver(), reml)
        return climb_from_starts(exact, data, kernel, 0.01).theta
    if n > _PILOT_SITES:
        rows = np.sort(np.random.default_rng(0).choice(n, _PILOT_SITES, replace=False))
        parts = {name: getattr(data, name)[rows] for name in ("values", "noise", "basis", "rows")}
        data = replace(data, sites=data.sites.take(rows), **parts)
    return fit_filter_likelihood(data, kernel, reml, 1.0)[1].theta


def _confined(kernel: Kernel, spans: list[tuple[float, float]], d: int) -> Kernel | None:
    """`kernel` with a free ν held to the nearest of these spans of α, if its bounds meet one."""
    theta = kernel.theta
    for j, p in enumerate(parameters(kernel)):
        if p.own_name == "nu":
            nu, (low, high) = np.exp(theta[j]), np.exp(kernel.bounds[j])
            cut = [(max(a - d / 2 + _GAP, low), min(b - d / 2 - _GAP, high)) for a, b in spans]
            if not (cut := [(a, b) for a, b in cut if a <= b]):
                return None
            bounds = min(cut, key=lambda span: abs(np.clip(nu, *span) - nu))
            changes = {p.path: float(np.clip(nu, *bounds)), f"{p.path}_bounds": bounds}
            return clone(kernel).set_params(**changes)
    return kernel


def _spans(scheme: Scheme, matern: MaternParts) -> list[tuple[float, float]]:
    if scheme.approximation == "taylor":
        return valid_spans(scheme.order, len(matern.form))
    return [(float(whole), whole + 1.0) for whole in range(int(matern.alpha) + 1)]


def _serves(lattice: Lattice, wanted: Lattice) -> bool:
    """Whether a lattice is near enough to the one that a new estimate asks for."""
    ratio = lattice.spacing / wanted.spacing
    padded = ratio * lattice.margin >= 0.6 * np.array(wanted.margin)
    return bool(np.all(padded & (ratio < 2) & (ratio > 0.5)))


def maximise_markov(
    data: Observations, kernel: Kernel, settings: Settings, solver: Solver, reml: bool
) -> tuple[MarkovLikelihood, Optimum]:
    """Climb from the Matérn's own estimate, and again while the result asks for another scheme.

    Within a climb the pattern is fixed, so ν stays where the order is valid and the degrees
    are the same. If it stops at the end of that span, the next climb starts across it.
    """
    d, (low, high) = data.sites.points.shape[1], kernel.bounds.T
    if settings.approximation == "taylor" and settings.order:
        allowed = _confined(kernel, valid_spans(settings.order, d), d)
        if allowed is None or allowed is kernel:
            require_valid(MaternParts.of(kernel, d).alpha, settings.order, d)
    theta, lattice, tried = _pilot(data, kernel, reml), None, set()
    for _ in range(_ROUNDS):
        start = kernel.clone_with_theta(theta)
        matern = MaternParts.of(start, d)
        wanted = settings.lattice(data.sites, matern)
        scheme = settings.scheme(
            data.sites, matern, lattice if lattice and _serves(lattice, wanted) else wanted
        )
        start = _confined(start, _spans(scheme, matern), d) or start
        lattice = scheme.lattice
        if (key := (lattice.shape, scheme.order, start.bounds.round(6).tobytes())) in tried:
            break
        tried.add(key)
        likelihood = MarkovLikelihood(data, start, scheme, solver, reml)
        tol = 1e-4 if len(data.sites) <= FEW_SITES else 0.1
        optimum = fisher_scoring(likelihood, start, start.theta, tol, 60)
        theta = optimum.last.theta.copy()
        inner = start.bounds.T
        at_low, at_high = np.isclose(inner, theta, rtol=0, atol=1e-6) & (
            np.abs(inner - [low, high]) > 1e-9
        )
        crossing = at_low | at_high
        optimum = replace(optimum, theta=theta.copy(), pressing=optimum.pressing & ~crossing)
        theta[crossing] += np.log1p(
            2 * _GAP * (2 * at_high - 1)[crossing] / np.exp(theta[crossing])
        )
        theta = theta.clip(low, high)
    return likelihood, optimum
