"""Maximising Vecchia's likelihood: on a sample of its rows, and then on all of them."""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.filters._adaptive import choose_stencils
from skcovprec.geometry._sites import repeats
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import best_start, climbs, fitted_kernel, highest
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import stationary_covariance

_SAMPLED_ROWS = 3000  # Enough to tell maxima apart, at a few milliseconds an evaluation.
_RIVAL_SHORTFALL = 0.25  # In log-likelihood a value. A sample may misrank maxima by this much.


def _rivals(optima: list[Optimum], n_values: int, tol: float) -> list[Floats]:
    """The other maxima, which a sample of heavy-tailed data may have ranked too low."""
    top, most = highest(optima).last.height, _RIVAL_SHORTFALL * n_values
    return [o.theta for o in optima if 1 + tol**2 < top - o.last.height < most]


def with_stencils(
    data: Observations, kernel: Kernel, maximin: Maximin | None = None
) -> Observations:
    """The data with the neighbours that suit `kernel`."""
    points, covariance = data.sites.points, stationary_covariance(kernel, data.sites.axes)
    stencils = choose_stencils(covariance, points, data.noise, maximin)
    return replace(data, sites=replace(data.sites, stencils=stencils))


def first_order(data: Observations, kernel: Kernel) -> Maximin:
    """The order of the sites that a search for `kernel` begins with."""
    start = kernel.clone_with_theta(np.mean(data_starts(data, kernel), axis=0))
    points = data.sites.points
    return Maximin(points, stationary_covariance(start, data.sites.axes).whitening(points))


def _rough_tol(data: Observations, n_rows: int) -> float:
    """A tenth of the error that comes of using only `n_rows` rows."""
    return 0.1 * float(np.sqrt(len(data.sites) / n_rows))


def _sample(problem: Problem, maximin: Maximin) -> VecchiaLikelihood:
    return VecchiaLikelihood.sampled(
        problem.data, problem.kernel, problem.reml, maximin, _SAMPLED_ROWS
    )


def _reordered(
    problem: Problem, maximin: Maximin, theta: Floats, tol: float
) -> tuple[Maximin, Floats]:
    """Climb on samples until the order suits the anisotropy that is found."""
    sites, kernel = problem.data.sites, problem.kernel
    for _ in range(3):
        covariance = stationary_covariance(kernel.clone_with_theta(theta), sites.axes)
        if maximin.suits(whitening := covariance.whitening(sites.points)):
            break
        maximin = Maximin(sites.points, whitening)
        theta = fisher_scoring(_sample(problem, maximin), parameters(kernel), theta, tol).theta
    return maximin, theta


def fit_sampled_vecchia(problem: Problem, maximin: Maximin, n_rows: int) -> tuple[Kernel, Maximin]:
    """A quick estimate from `n_rows` rows, and the order that suits it."""
    data, kernel, entries = problem.data, problem.kernel, parameters(problem.kernel)
    tol, sample = max(0.3, 3 * _rough_tol(data, _SAMPLED_ROWS)), _sample(problem, maximin)
    starts = best_start(sample, kernel, [*data_starts(data, kernel), kernel.theta])
    if not starts:
        raise SingularCovariance
    theta = fisher_scoring(sample, entries, starts[0], tol, max_iter=30).theta
    maximin, theta = _reordered(problem, maximin, theta, tol)
    sample = VecchiaLikelihood.sampled(data, kernel, problem.reml, maximin, n_rows, narrow=False)
    tol = max(0.3, 5 * _rough_tol(data, n_rows))
    return fitted_kernel(kernel, fisher_scoring(sample, entries, theta, tol, 6).theta), maximin


def fit_vecchia(problem: Problem, tol: float) -> tuple[Observations, Optimum]:
    """Climb on a sample of rows with few neighbours, on all rows, then with all neighbours.

    The data come back with the neighbours that suit the fitted anisotropy.
    """
    data, kernel, entries = problem.data, problem.kernel, parameters(problem.kernel)
    maximin = first_order(data, kernel)
    sample, rough = _sample(problem, maximin), max(tol, _rough_tol(data, _SAMPLED_ROWS))
    optima = climbs(sample, data, kernel, rough)
    theta, rivals = highest(optima).theta, _rivals(optima, data.values.size, rough)
    maximin, theta = _reordered(problem, maximin, theta, rough)
    data = with_stencils(data, kernel.clone_with_theta(theta), maximin)
    stencils = data.sites.stencils
    assert stencils is not None
    narrow = VecchiaLikelihood(data, kernel, problem.reml, stencils.narrowed())
    near = highest([fisher_scoring(narrow, entries, start, 1.0) for start in (theta, *rivals)])
    # A maximum on a bound may be only local, so climb again from the data's starts. A nugget on
    # its bound is suspect only if sites are repeated, where equal values can drive it there.
    repeated = len(np.unique(repeats(data.sites.points))) < len(data.sites)
    if any(near.on_bound & [repeated or p.role != "nugget" for p in entries]):
        starts = best_start(sample, kernel, data_starts(data, kernel))
        again = (fisher_scoring(narrow, entries, start, 1.0, beside=near) for start in starts)
        near = highest([near, *again])
    full = VecchiaLikelihood(data, kernel, problem.reml, stencils)
    return data, fisher_scoring(full, entries, near.theta, tol, secants=near.secants)
