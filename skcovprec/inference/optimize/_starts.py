"""Finding the highest hill of a likelihood cheaply, before an exact method climbs it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.filters._adaptive import choose_stencils
from skcovprec.geometry._sites import repeats
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._default_kernels import data_starts
from skcovprec.inference.gaussian._vecchia import FilterLikelihood
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.optimize._scoring import Evaluation, Objective, Optimum, fisher_scoring
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters, scale_direction
from skcovprec.kernels._translate import stationary_covariance

_SAMPLED_ROWS = 3000


def _height(at: Evaluation) -> float:
    assert at.value is not None
    return at.value


def _rescaled(at: Evaluation, direction: Floats, bounds: Floats) -> tuple[float, Floats]:
    """The value expected at the overall variance that suits `at` best, and `theta` there."""
    weight = direction @ at.information @ direction
    if weight <= 0:
        return _height(at), at.theta
    ratio = max(float(1 + direction @ at.score / weight), 1e-8)
    low, high = (bounds.T - at.theta)[:, direction > 0]
    shift = np.clip(np.log(ratio), low.max(), high.min())
    return _height(at) + weight * (ratio * -np.expm1(-shift) - shift), at.theta + shift * direction


def _usable(objective: Objective, kernel: Kernel, starts: list[Floats]) -> list[Floats]:
    """The most promising of `starts`, or none if the matrix is singular at all of them."""
    found, bounds, (direction, whole) = [], kernel.bounds, scale_direction(kernel)
    for theta in starts:
        with suppress(SingularCovariance):
            found.append(_rescaled(objective(theta), direction * whole, bounds))
    return [max(found, key=lambda pair: pair[0])[1]] if found else []


def _climbs(objective: Objective, data: Observations, kernel: Kernel, tol: float) -> list[Optimum]:
    """From the best start that the data suggest, then from the user's."""
    starts = _usable(objective, kernel, data_starts(data, kernel))
    starts += _usable(objective, kernel, [kernel.theta.clip(*kernel.bounds.T)])
    if not starts:
        raise SingularCovariance
    first = fisher_scoring(objective, kernel, starts[0], tol)
    others = (fisher_scoring(objective, kernel, theta, tol, beside=first) for theta in starts[1:])
    return [first, *others]


def _highest(optima: list[Optimum]) -> Optimum:
    """On a tie the first wins: the data's start, which does not depend on units."""
    top = max(_height(optimum.last) for optimum in optima)
    return next(optimum for optimum in optima if _height(optimum.last) >= top - 1e-3)


def climb_from_starts(
    objective: Objective, data: Observations, kernel: Kernel, tol: float
) -> Optimum:
    """Climb from the best start that the data suggest and from the user's; keep the higher."""
    return _highest(_climbs(objective, data, kernel, tol))


def _rivals(optima: list[Optimum], n_values: int, tol: float) -> list[Floats]:
    """The tops of other hills, which a sample of heavy-tailed data may have ranked too low."""
    top = _height(_highest(optima).last)
    return [o.theta for o in optima if 1 + tol**2 < top - _height(o.last) < 0.25 * n_values]


def with_stencils(data: Observations, kernel: Kernel) -> Observations:
    """The data with the neighbours that suit `kernel`."""
    points, covariance = data.sites.points, stationary_covariance(kernel, data.sites.axes)
    stencils = choose_stencils(covariance, points, data.noise)
    return replace(data, sites=replace(data.sites, stencils=stencils))


def first_order(data: Observations, kernel: Kernel) -> Maximin:
    """The order of the sites that a search for `kernel` begins with."""
    start = kernel.clone_with_theta(np.mean(data_starts(data, kernel), axis=0))
    points = data.sites.points
    return Maximin(points, stationary_covariance(start, data.sites.axes).whitening(points))


def _rough_tol(data: Observations, n_rows: int) -> float:
    """A tenth of the error that comes of using only `n_rows` rows."""
    return 0.1 * float(np.sqrt(len(data.sites) / n_rows))


def _reordered(
    data: Observations, kernel: Kernel, reml: bool, maximin: Maximin, theta: Floats, tol: float
) -> tuple[Maximin, Floats]:
    """Climb on samples until the order suits the anisotropy that is found."""
    points, axes = data.sites.points, data.sites.axes
    for _ in range(3):
        whitening = stationary_covariance(kernel.clone_with_theta(theta), axes).whitening(points)
        if maximin.suits(whitening):
            break
        maximin = Maximin(points, whitening)
        sample = FilterLikelihood.sampled(data, kernel, reml, maximin, _SAMPLED_ROWS)
        theta = fisher_scoring(sample, kernel, theta, tol).theta
    return maximin, theta


def fit_sampled_likelihood(
    data: Observations, kernel: Kernel, reml: bool, maximin: Maximin, n_rows: int
) -> tuple[Kernel, Maximin]:
    """A quick estimate from `n_rows` rows of the filter, and the order that suits it."""
    tol = max(0.3, 3 * _rough_tol(data, _SAMPLED_ROWS))
    sample = FilterLikelihood.sampled(data, kernel, reml, maximin, _SAMPLED_ROWS)
    starts = _usable(sample, kernel, [*data_starts(data, kernel), kernel.theta])
    if not starts:
        raise SingularCovariance
    theta = fisher_scoring(sample, kernel, starts[0], tol, max_iter=30).theta
    maximin, theta = _reordered(data, kernel, reml, maximin, theta, tol)
    sample = FilterLikelihood.sampled(data, kernel, reml, maximin, n_rows, narrow=False)
    tol = max(0.3, 5 * _rough_tol(data, n_rows))
    return fitted_kernel(kernel, fisher_scoring(sample, kernel, theta, tol, 6).theta), maximin


def fit_filter_likelihood(
    data: Observations, kernel: Kernel, reml: bool, tol: float
) -> tuple[Observations, Optimum]:
    """Maximise the filter's likelihood: on a sample of short rows, on all, then at full length.

    The data come back with the neighbours that suit the fitted anisotropy.
    """
    points, axes = data.sites.points, data.sites.axes
    maximin = first_order(data, kernel)
    sample = FilterLikelihood.sampled(data, kernel, reml, maximin, _SAMPLED_ROWS)
    rough = max(tol, _rough_tol(data, _SAMPLED_ROWS))
    optima = _climbs(sample, data, kernel, rough)
    theta, rivals = _highest(optima).theta, _rivals(optima, data.values.size, rough)
    maximin, theta = _reordered(data, kernel, reml, maximin, theta, rough)
    covariance = stationary_covariance(kernel.clone_with_theta(theta), axes)
    stencils = choose_stencils(covariance, points, data.noise, maximin)
    data = replace(data, sites=replace(data.sites, stencils=stencils))
    narrow = FilterLikelihood(data, kernel, reml, stencils.narrowed())
    near = _highest([fisher_scoring(narrow, kernel, start, 1.0) for start in (theta, *rivals)])
    # A bound may be a false hill. So is a vanishing nugget, where rows are repeated exactly.
    repeated = len(np.unique(repeats(points))) < len(points)
    if any(near.pressing & [repeated or p.role != "nugget" for p in parameters(kernel)]):
        starts = _usable(sample, kernel, data_starts(data, kernel))
        again = (fisher_scoring(narrow, kernel, start, 1.0, beside=near) for start in starts)
        near = _highest([near, *again])
    full = FilterLikelihood(data, kernel, reml, stencils)
    return data, fisher_scoring(full, kernel, near.theta, tol, secants=near.secants)


def fitted_kernel(kernel: Kernel, theta: Floats) -> Kernel:
    """`kernel` at `theta`, with angles brought within ±90° where that changes nothing."""
    theta = theta.copy()
    for j, (p, (low, high)) in enumerate(zip(parameters(kernel), kernel.bounds, strict=True)):
        if p.role == "angle" and p.index == p.size - 1:
            turned = np.pi / 2 - (np.pi / 2 - theta[j]) % np.pi
            theta[j] = turned if low <= turned <= high else theta[j]
    return kernel.clone_with_theta(theta)
