"""Finding the highest maximum of a cheap likelihood, and the number of structures."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, combinations
from operator import add

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.cokriging._likelihoods import CoregionalVecchia, DenseLikelihood
from skcovprec.inference.cokriging._parameters import ModelSpace
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.optimize._objective import Optimum, Secants
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import highest
from skcovprec.inference.selection._probable import Probable
from skcovprec.kernels._coregional import Coregional
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters

Likelihood = DenseLikelihood | CoregionalVecchia

VALUES_PER_PARAMETER = 10
"""With fewer, a fit warns, and the default model gets no further structure."""

MOST_STRUCTURES = 3
"""Of the default model. Each adds a product to every step of a solve."""

_SLIGHT_GAIN = 1e-3  # In log-likelihood a value: as if every error were a thousandth smaller.
_TRIAL_STEPS = 8  # After these, the ways to split a structure are compared.
_MOST_STEPS = 200
_TWINS = 0.2  # In the logarithms of the range and the smoothness: about a standard error.
# The factors on the range and on the smoothness that set the halves of a structure apart.
_SPLITS = {"length": 2.5, "shape": 1.6}


@dataclass(frozen=True, eq=False)
class Top:
    """Where a climb in `space` ended."""

    space: ModelSpace
    optimum: Optimum

    @property
    def covariance(self) -> Coregional:
        return self.space.covariance(self.optimum.theta)


def tol_for(space: ModelSpace, tol: float) -> float:
    """The length of a step that moves each parameter as far as `tol` would move each of four."""
    return tol * float(np.sqrt(max(len(space.entries) / 4, 1)))


def climb(
    likelihood: Likelihood,
    space: ModelSpace,
    theta: Floats,
    tol: float,
    max_iter: int = _MOST_STEPS,
    secants: Secants = (),
) -> Top:
    optimum = fisher_scoring(
        lambda x: space.chained(likelihood(x, space.covariance(x))),
        space.entries,
        theta,
        tol,
        max_iter,
        secants=secants,
    )
    return Top(space, optimum)


def kernel_starts(variables: Variables, kernels: Sequence[Kernel]) -> list[Floats]:
    """The kernels' parameters, with ranges from short to long."""
    whole = reduce(add, kernels)
    data = replace(variables.data, sites=variables.sites)
    return data_starts(data, whole) if whole.n_dims else [np.empty(0)]


def _first_sills(variables: Variables, space: ModelSpace, own: Floats) -> Floats:
    """The variables' correlation, in equal shares for the structures, and a small nugget."""
    table = variables.samples.tabulated(variables.data.values)[..., 0]
    norms = np.linalg.norm(table, axis=0).clip(min=1e-150)
    correlation = 0.9 * (table / norms).T @ (table / norms)
    np.fill_diagonal(correlation, table.any(axis=0))
    nugget = correlation * np.outer(space.roughness, space.roughness) / 4
    sills = np.array([*[correlation / len(space.kernels)] * len(space.kernels), nugget])
    points = variables.sites.points[:100]
    for sill, x in zip(sills, space.covariance(space.theta(sills, own)).structures, strict=False):
        sill /= abs(x.prior_variance(points, False).mean()) or 1.0
    return sills


def _best_start(
    likelihood: Likelihood, variables: Variables, space: ModelSpace, starts: list[Floats]
) -> list[Floats]:
    """The most promising at the overall variance that suits it, or none if all are singular."""
    found, half = [], len(variables.data.values) / 2
    for theta in starts:
        with suppress(SingularCovariance):
            at = likelihood(theta, space.covariance(theta))
            ratio = max(1 + space.along_scale(at) / half, 1e-8)
            scaled = space.theta(ratio * space.sills(theta), theta[: space.n_own])
            found.append((at.height + half * (ratio - 1 - np.log(ratio)), scaled))
    return [max(found, key=lambda pair: pair[0])[1]] if found else []


def from_starts(
    likelihood: Likelihood,
    variables: Variables,
    space: ModelSpace,
    given: bool,
    sills: Floats | None,
    tol: float,
) -> Top:
    """From the data's best start, and from the kernels and any `sills` if they are `given`."""
    present = np.concatenate([kernel.theta for kernel in space.kernels])
    owns = kernel_starts(variables, space.kernels) if space.n_own else [present]
    groups = [[space.theta(_first_sills(variables, space, own), own) for own in owns]]
    if sills is not None:
        groups.append([space.theta(sills)])
    elif given and space.n_own:
        groups.append([space.theta(_first_sills(variables, space, present))])
    starts = [x for group in groups for x in _best_start(likelihood, variables, space, group)]
    if not starts:
        raise SingularCovariance
    return Top(space, highest([climb(likelihood, space, x, tol).optimum for x in starts]))


def _splits(variables: Variables, top: Top) -> Iterator[tuple[ModelSpace, Floats]]:
    """Starts with one structure more, in which two halves of one differ in range or smoothness."""
    kernels, sills = top.space.kernels_at(top.optimum.theta), top.space.sills(top.optimum.theta)
    for k, kernel in enumerate(kernels):
        space = ModelSpace(variables, [*kernels, kernel], True, top.space.roughness, True)
        halves = np.insert(sills, -1, sills[k] / 2, axis=0)
        halves[k] /= 2
        for role, factor in _SPLITS.items():
            shift = np.log(factor) * np.array([p.role == role for p in parameters(kernel)])
            own = [x.theta - shift * (j == k) for j, x in enumerate(kernels)]
            if role == "length" or len(kernels) == 1:
                yield space, space.theta(halves, np.concatenate([*own, kernel.theta + shift]))


def _own_structures(
    variables: Variables, top: Top, alone: Sequence[Probable]
) -> Iterator[tuple[ModelSpace, Floats]]:
    """Starts with one structure more, which takes most of one variable and suits it alone."""
    kernels, sills = top.space.kernels_at(top.optimum.theta), top.space.sills(top.optimum.theta)
    for j, own in enumerate(alone):
        kept, unit = np.where(np.arange(len(alone)) == j, 0.3, 1.0), variables.units[j]
        start = np.insert(sills * np.outer(kept, kept), -1, 0.0, axis=0)
        start[-2:, j, j] += np.array([own.sill, own.nugget]) / unit**2
        space = ModelSpace(variables, [*kernels, own.correlation], True, top.space.roughness, True)
        yield space, space.theta(start)


def _likeliest(
    likelihood: Likelihood, starts: Iterator[tuple[ModelSpace, Floats]]
) -> list[tuple[ModelSpace, Floats]]:
    found = []
    for space, theta in starts:
        with suppress(SingularCovariance):
            found.append((likelihood(theta, space.covariance(theta)).height, space, theta))
    return [max(found, key=lambda each: each[0])[1:]] if found else []


def _has_twins(top: Top) -> bool:
    """Whether two default structures are nearly the same, so that no climb can tell them apart."""
    thetas = [kernel.theta for kernel in top.space.kernels_at(top.optimum.theta)]
    alike = ((a, b) for a, b in combinations(thetas, 2) if len(a) == len(b))
    return any(np.abs(a - b).max() < _TWINS for a, b in alike)


def with_more_structures(
    likelihood: Likelihood, variables: Variables, top: Top, alone: Sequence[Probable], tol: float
) -> Top:
    """Add structures while Akaike's criterion says that they pay.

    A variable without noise gains much by each, and may take them all. So where there are several,
    one more is tried than there are variables, for the variable that has lost most to the others.
    """
    n, p = len(variables.data.values), len(variables.members)
    while (count := len(top.space.kernels)) < min(p + (p > 1), MOST_STRUCTURES):
        trials, own = [], _own_structures(variables, top, alone)
        starts = chain(_splits(variables, top) if count < p else (), _likeliest(likelihood, own))
        for space, theta in starts:
            if n >= VALUES_PER_PARAMETER * len(theta):
                with suppress(SingularCovariance):
                    trials.append(climb(likelihood, space, theta, tol, _TRIAL_STEPS))
        if not trials:
            break
        best = max(trials, key=lambda trial: trial.optimum.last.height)
        best = climb(likelihood, best.space, best.optimum.theta, tol, secants=best.optimum.secants)
        price = (len(best.optimum.theta) - len(top.optimum.theta)) * likelihood.thinning
        gain = best.optimum.last.height - top.optimum.last.height
        if gain < max(price, _SLIGHT_GAIN * n) or _has_twins(best):
            break
        top = best
    return top
