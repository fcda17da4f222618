"""Maximising the likelihood of a Markov field, whose lattice and order depend on the kernel."""

import math
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT, FEW_SITES
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._lattice import Lattice
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.markov._likelihood import MarkovLikelihood
from skcovprec.inference.markov._scheme import Settings
from skcovprec.inference.optimize._objective import Optimum, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._parameters import parameters
from skcovprec.operators.markov._field import MarkovField
from skcovprec.operators.markov._matern import MaternParts, Scheme
from skcovprec.operators.markov._taylor import require_valid, valid_spans
from skcovprec.solvers._contract import Solver

_ROUNDS = 3
_LARGE = 2e5  # Nodes times the squared sum of the degrees, from which a step takes a second.
_GAP = 1e-3  # From α to the whole numbers at which an order stops being valid.


def _is_nu(kernel: Kernel) -> Bools:
    return np.array([p.own_name == "nu" for p in parameters(kernel)])


def with_nu_held(kernel: Kernel, settings: Settings, d: int) -> Kernel:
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
    return 0.1 if math.prod(field.shape) * sum(field.degrees) ** 2 < _LARGE else 1.0


def _alike(old: Scheme, new: Scheme) -> bool:
    """Whether a climb with the new scheme would repeat the one with the old."""
    if old.lattice.shape != new.lattice.shape:
        return False
    if old.approximation == "taylor":
        return old.order == new.order
    return old.order >= new.order and new.top < 3 * old.top


@dataclass(frozen=True, eq=False)
class MarkovEstimate:
    """`likelihood` is factorised at the estimate."""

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


def require_valid_order(kernel: Kernel, settings: Settings, axes: Axes) -> None:
    """Refuse a Taylor order that is valid at no ν within the kernel's bounds."""
    if settings.approximation == "taylor" and settings.order:
        d = len(axes.columns)
        require_valid(
            MaternParts.of(with_nu_held(kernel, settings, d), axes).alpha, settings.order, d
        )


def maximise_markov(
    problem: Problem, settings: Settings, solver: Solver, pilot: Optimum
) -> MarkovEstimate:
    """Climb from the Matérn's own estimate, and again while the result asks for another scheme.

    A free ν stays at the Matérn's estimate. It is read from the highest frequencies, where a
    Taylor field follows its order, and where differences are far from derivatives.
    """
    data, kernel, reml, sites = problem.data, problem.kernel, problem.reml, problem.data.sites
    d, held = sites.points.shape[1], _is_nu(kernel)
    start, lattice = with_nu_held(kernel.clone_with_theta(pilot.theta), settings, d), None
    tried: list[Scheme] = []
    # On many sites the start is precise, and a climb moves from it only by the lattice's bias.
    for _ in range(_ROUNDS if len(sites) <= DENSE_LIMIT else 1):
        matern = MaternParts.of(start, sites.axes)
        wanted = settings.lattice(sites, matern)
        lattice = lattice if lattice and _serves(lattice, wanted) else wanted
        scheme = settings.scheme(sites, matern, lattice)
        if any(_alike(old, scheme) for old in tried):
            break
        tried.append(scheme)
        likelihood = MarkovLikelihood(data, start, scheme, solver, reml)
        tol = _tolerance(len(sites), likelihood.matrix.covariance.field)
        optimum = fisher_scoring(likelihood.steering, parameters(start), start.theta, tol, 60)
        start = start.clone_with_theta(optimum.theta)
    if settings.approximation == "rational":
        # The poles move to where they suit the estimate, which is all that a saved model knows.
        top = MaternParts.of(start, sites.axes).top(tried[-1].lattice.spacing)
        last = likelihood.factorization
        likelihood = MarkovLikelihood(data, start, replace(tried[-1], top=top), solver, reml)
        likelihood.factorization = last
    on_bound = np.where(held, pilot.on_bound, optimum.on_bound)
    optimum = replace(optimum, theta=likelihood.settle(optimum, tol), on_bound=on_bound)
    variances = invert_information(pilot.last.information).diagonal()[held]
    return MarkovEstimate(likelihood, optimum, float(variances[0]) if held.any() else None)
