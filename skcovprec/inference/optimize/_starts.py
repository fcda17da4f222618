"""Finding the highest maximum of a likelihood, from the user's start and the data's."""

from contextlib import suppress

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.optimize._objective import Evaluation, Objective, Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters, scale_direction

_TIE = 1e-3  # Maxima whose log-likelihoods differ by less are the same one.


def _rescaled(at: Evaluation, direction: Floats, bounds: Floats) -> tuple[float, Floats]:
    """The value expected at the overall variance that suits `at` best, and `theta` there."""
    weight = direction @ at.information @ direction
    if weight <= 0:
        return at.height, at.theta
    ratio = max(float(1 + direction @ at.score / weight), 1e-8)
    low, high = (bounds.T - at.theta)[:, direction > 0]
    shift = np.clip(np.log(ratio), low.max(), high.min())
    return at.height + weight * (ratio * -np.expm1(-shift) - shift), at.theta + shift * direction


def best_start(objective: Objective, kernel: Kernel, starts: list[Floats]) -> list[Floats]:
    """The most promising of `starts`, or none if the matrix is singular at all of them."""
    found, bounds, (direction, whole) = [], kernel.bounds, scale_direction(kernel)
    for theta in starts:
        with suppress(SingularCovariance):
            found.append(_rescaled(objective(theta), direction * whole, bounds))
    return [max(found, key=lambda pair: pair[0])[1]] if found else []


def climbs(objective: Objective, data: Observations, kernel: Kernel, tol: float) -> list[Optimum]:
    """From the best start that the data suggest, then from the user's."""
    starts = best_start(objective, kernel, data_starts(data, kernel))
    starts += best_start(objective, kernel, [kernel.theta.clip(*kernel.bounds.T)])
    if not starts:
        raise SingularCovariance
    entries = parameters(kernel)
    first = fisher_scoring(objective, entries, starts[0], tol)
    others = (fisher_scoring(objective, entries, theta, tol, beside=first) for theta in starts[1:])
    return [first, *others]


def highest(optima: list[Optimum]) -> Optimum:
    """On a tie the first wins: the data's start, which does not depend on units."""
    top = max(optimum.last.height for optimum in optima)
    return next(optimum for optimum in optima if optimum.last.height >= top - _TIE)


def climb_from_starts(
    objective: Objective, data: Observations, kernel: Kernel, tol: float
) -> Optimum:
    """Climb from the best start that the data suggest and from the user's; keep the higher."""
    return highest(climbs(objective, data, kernel, tol))


def fitted_kernel(kernel: Kernel, theta: Floats) -> Kernel:
    """`kernel` at `theta`, with angles brought within ±90° where that changes nothing."""
    theta = theta.copy()
    for j, p in enumerate(parameters(kernel)):
        if p.role == "angle" and p.index == p.size - 1:
            turned = np.pi / 2 - (np.pi / 2 - theta[j]) % np.pi
            theta[j] = turned if p.bounds[0] <= turned <= p.bounds[1] else theta[j]
    return kernel.clone_with_theta(theta)
