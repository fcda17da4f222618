"""Laplace's approximation to the likelihood, with its gradient in every parameter.

At the mode f, with α = K⁻¹(f - trend) and W the curvature of -log p(y | f), it is
log p(y | f) - αᵀKα / 2 - log det(I + WK) / 2. The first two terms are stationary in f. The
last is not, so the gradient follows each parameter's move of the mode, and through it of W.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from skcovprec._runtime._lanes import LANES
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace._mode import Iterate, find_mode, with_true_curvature
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.laplace._systems import (
    DenseSystem,
    IterativeSystem,
    Probed,
    Probes,
    System,
)
from skcovprec.inference.optimize._objective import Evaluation, invert_information
from skcovprec.kernels._family import family as covariance_family
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._pcg import PCGSolver

PROBE_SHARE = 0.15
"""The error from the probes that a fit allows, in statistical standard errors."""

_MOST_PROBES = 64
_LINEAR_STEP = 0.7  # Over a longer step in the parameters, α is far from linear.
_FAMILY_STEP = 1e-4  # Of the central differences in a family's own parameters, row by row.
# The size of a last Newton step. An iterative one is still taken, and leaves far less.
_DENSE_TOL, _ITERATIVE_TOL = 1e-11, 0.3


@dataclass(frozen=True, eq=False)
class _Gradient:
    """The parts of a score. Columns are parameters, and what is random is in `probed`.

    `moves` are the derivatives of the mode at the rows. `alphas` and `log_weights` are those of α
    and of log W at the sites. `cov` is the inverse of the information.
    """

    direct: Floats
    moves: Floats
    alphas: Floats
    log_weights: Floats
    probed: Probed
    cov: Floats

    def samples(self) -> Floats:
        """Of the score, one for each probe."""
        samples = self.direct[:, None] - self.log_weights.T @ self.probed.leverages / 2
        p = len(self.probed.raw)
        samples[:p] -= self.probed.traces(self.cov[:p, :p]) / 2
        return samples


def _family_slopes(mode: Iterate, theta: Floats) -> Floats:
    """The derivatives of each row's log density, slope and W at a fixed field: (3, n, r)."""
    model = mode.model

    def at(theta: Floats) -> Floats:
        family = model.family_at(theta)
        terms = model.measurements.terms(family, mode.field)
        value = terms.value + model.measurements.constant(family)
        return np.array([value, terms.slope, family.weights(terms.curvature, model.unit)[0]])

    slopes = np.empty((3, len(mode.field), len(theta)))
    for j, step in enumerate(_FAMILY_STEP * np.eye(len(theta))):
        slopes[..., j] = (at(theta + step) - at(theta - step)) / (2 * _FAMILY_STEP)
    return slopes


def _with_family_information(average: Floats, p: int, row_scores: Floats) -> Floats:
    """The information of `p` parameters of the kernel, and then of the family's.

    `average` is the average information of the working Gaussian model. It tells how the family's
    spread trades against the kernel, but not how much the rows know of the family.
    """
    if not row_scores.shape[1]:
        return average
    centred = row_scores - row_scores.mean(axis=0) * (len(row_scores) > 2)
    own = centred.T @ centred
    along = own[0] / np.sqrt(max(own[0, 0], 1e-300))
    stretch = block_diag(np.eye(p), along[None] / np.sqrt(max(average[p, p], 1e-300)))
    information = stretch.T @ average[: p + 1, : p + 1] @ stretch
    information[p:, p:] = own
    return information


def _information(mode: Iterate, gram: Floats, row_scores: Floats) -> Floats:
    """A stand-in for it, from the products under A⁻¹ of what each parameter changes."""
    model, gram, weights = mode.model, (gram + gram.T) / 2, mode.row_weights[0][:, None]
    places, k = model.places, len(gram) - len(model.coef)
    information = np.zeros(gram.shape)
    p = k - row_scores.shape[1]
    information[:k, :k] = _with_family_information(gram[:k, :k] / 2, p, row_scores)
    within = (
        model.design - (places.total(weights * model.design) / mode.weights[:, None])[places.at]
    )
    information[k:, k:] = gram[k:, k:] + within.T @ (weights * within) + model.prior
    return information


class LaplaceLikelihood:
    """The objective, as a function of the model's vector. Each call starts from the last mode.

    With an iterative solver it gives the score alone. `start` is a field near the mode.
    """

    def __init__(self, model: LatentModel, solver: Solver, start: Floats) -> None:
        self.model, self.solver, sites = model, solver, model.places.sites
        self._kernel = covariance_family(model.kernel, sites.axes)
        fixed = translate(model.kernel, sites.axes).fixed()
        self._matrix, self._theta = (
            CovarianceMatrix(sites, fixed, np.zeros(len(sites))),
            np.empty(0),
        )
        self.probes: Probes | None = None
        if isinstance(solver, PCGSolver):
            first = 2 * LANES - len(model.entries) % LANES
            self.probes = Probes(
                solver, first if solver.n_probes == "auto" else int(solver.n_probes)
            )
        self._start, self._alpha = start, np.zeros(len(sites))
        self._last: tuple[Floats, _Gradient] | None = None
        self.tol = _ITERATIVE_TOL if self.probes else _DENSE_TOL
        self.system: System
        self.mode: Iterate

    def _nearby(self, vector: Floats) -> tuple[Floats, Floats | None]:
        """The field and α to start from: the last mode's, moved along their derivatives."""
        if self._last is None:
            return self._start, None
        gradient, step, unit = self._last[1], vector - self._last[0], self.model.unit
        short = np.abs(step).max(initial=0.0) < _LINEAR_STEP
        alpha = self._alpha + (gradient.alphas @ step if short else 0.0)
        return self._start + (gradient.moves @ step).clip(-unit, unit), alpha

    def settle(self, vector: Floats) -> Iterate:
        """Find the mode."""
        model, (theta, own, coef) = self.model, self.model.split(vector)
        if len(theta) and not np.array_equal(theta, self._theta):
            self._matrix, self._theta = self._matrix.updated(self._kernel(theta)), theta
        matrix, nothing = self._matrix, np.zeros(len(model.places.sites))
        self.system = IterativeSystem(matrix, self.probes) if self.probes else DenseSystem(matrix)
        zero = Iterate(model, model.family_at(own), model.trend(coef), nothing, nothing)
        self.mode = find_mode(zero, self.system, *self._nearby(vector), self.tol)
        return self.mode

    def value(self) -> tuple[float, float]:
        """The log-likelihood at the last mode, and its standard error."""
        mode, (logdet, error) = self.mode, self.system.logdet()
        constant = self.model.measurements.constant(mode.family).sum()
        return float(mode.height + constant - (logdet + np.log(mode.weights).sum()) / 2), error / 2

    def __call__(self, vector: Floats) -> Evaluation:
        mode, model, system = self.settle(vector), self.model, self.system
        places, design, (theta, own, coef) = model.places, model.design, model.split(vector)
        p, r, weights = len(theta), len(own), mode.weights[:, None]
        row_weights, weight_slopes = (x[:, None] for x in mode.row_weights)
        d_value, d_slope, d_weight = _family_slopes(mode, own)

        # A parameter changes K by Kⱼ or the slopes by b. Then A dα = b / W - Kⱼα.
        pushed = np.empty((len(weights), 0))
        if p:
            pushed = system.matrix.derivative_products(mode.alpha[:, None])[..., 0].T
        curvature = row_weights if mode.family.log_concave else mode.terms.curvature[:, None]
        changes = places.total(np.hstack([d_slope, -curvature * design]))
        rhs = np.hstack([-pushed, changes / weights])
        solution, probed = system.solve_and_probe(rhs)
        moves = system.multiply(solution) if rhs.size else rhs
        moves[:, :p] += pushed
        if not mode.family.log_concave and rhs.size:
            moves += with_true_curvature(
                system, mode.excess, moves, 1e-7 if system.exact else 0.03
            )[1]
        moves = moves[places.at]
        moves[:, p + r :] += design
        log_weights = weight_slopes * moves
        log_weights[:, p : p + r] += d_weight
        log_weights = places.total(log_weights) / weights

        of_trend = design.T @ self.row_alphas() - model.prior @ coef
        direct = np.r_[mode.alpha @ pushed / 2, d_value.sum(axis=0), of_trend]

        # Each row's part of the score in the family's parameters, with the determinant's.
        shares = probed.leverages.mean(axis=1)[:, None] * log_weights[:, p : p + r] / weights
        row_scores = d_value - shares[places.at] * row_weights / 2
        information = _information(mode, rhs.T @ solution, row_scores)
        cov = invert_information(information)
        gradient = _Gradient(direct, moves, solution, log_weights, probed, cov)
        self._start, self._alpha, self._last = mode.field, mode.alpha, (vector, gradient)
        value = self.value()[0] - float(coef @ model.prior @ coef) / 2 if system.exact else None
        at = Evaluation(vector, value, gradient.samples().mean(axis=1), information)
        return model.with_priors(at)

    def row_alphas(self, extra: Floats | float = 0.0) -> Floats:
        """α, plus `extra` at the sites, shared out among the rows. At the mode it is the slopes."""
        mode, places = self.mode, self.model.places
        gap = (mode.alpha + extra - places.total(mode.terms.slope)) / mode.weights
        return mode.terms.slope + mode.row_weights[0] * gap[places.at]

    @property
    def leverages(self) -> Floats:
        """W times the variance of the field at each site, at the last evaluation."""
        assert self._last is not None
        return self._last[1].probed.leverages.mean(axis=1)

    @property
    def solved_basis(self) -> Floats | None:
        """Roughly A⁻¹ times the trend's basis, if each row has its own site."""
        model = self.model
        if self._last is None or model.places.shared:
            return None
        return -model.split(self._last[1].alphas.T)[2].T / model.coef_scale

    def probe_cov(self) -> Floats | None:
        """What the probes add to the covariance of the estimate."""
        if self.probes is None or self._last is None:
            return None
        steps = self._last[1].cov @ self._last[1].samples()
        return np.atleast_2d(np.cov(steps)) / steps.shape[1]

    def sharpen(self, latest: Evaluation) -> Evaluation:
        """The last evaluation with as many probes as keep their error within `PROBE_SHARE`."""
        probes, system, noise = self.probes, self.system, self.probe_cov()
        assert probes and self._last and noise is not None and isinstance(system, IterativeSystem)
        vector, gradient = self._last
        variances = gradient.cov.diagonal()
        # A parameter that is unknown to a factor of e¹⁰, like a vanished nugget, needs none.
        known = np.ix_(*[variances < 100] * 2)
        # The worst combination counts: a map feels that of sill and range more than either.
        shares = np.linalg.eigvals(invert_information(gradient.cov[known]) @ noise[known])
        # So few probes may well understate their own variance, by two of its standard errors.
        share = np.max(shares.real, initial=0.0) * (1 + 2 * np.sqrt(2 / probes.count))
        more = min(probes.count * share / PROBE_SHARE**2, _MOST_PROBES) - probes.count
        if probes.solver.n_probes != "auto" or more <= 0 or vector is not latest.theta:
            return latest
        probes.count += LANES * int(np.ceil(more / LANES))
        sharper = replace(gradient, probed=system.probe_more(gradient.probed))
        self._last, change = (
            (vector, sharper),
            sharper.samples().mean(1) - gradient.samples().mean(1),
        )
        return replace(latest, score=latest.score + change)
