"""The most probable default kernel, for the estimators that cannot afford a race of whole fits.

They have the candidates and the priors of `AutoKriging`, and compare them by their evidence under
a Gaussian model of some stand-in for the field: the rough values of counts, or one variable.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import kurtosis
from sklearn.gaussian_process.kernels import Kernel

from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._default_kernels import Ranges, data_variance
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._priors import default_prior
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._vecchia_search import first_order
from skcovprec.inference.selection._candidates import (
    Shape,
    Structure,
    default_correlation,
    default_kernel_of,
    needs_own_ranges,
    spans_a_plane,
)
from skcovprec.inference.selection._trial import estimate_roughly, log_evidence
from skcovprec.kernels._covariance import SingularCovariance

# What a candidate must gain in log evidence over a simpler one: in all, as for odds of seven to
# one, and for each value. Heavy tails multiply the first, as they do a likelihood ratio's noise.
_ODDS, _GAIN_A_VALUE = 2.0, 3e-3
_FEWEST_SITES = 12


@dataclass(frozen=True, eq=False)
class Probable:
    """A default `correlation`, with the `sill` and the `nugget` that it was estimated with."""

    correlation: Kernel
    sill: float
    nugget: float
    evidence: float = -np.inf

    @classmethod
    def of(cls, data: Observations, shape: Shape, kernel: Kernel, evidence: float) -> "Probable":
        sill, *own, nugget = kernel.theta
        correlation = default_correlation(data.sites, shape).clone_with_theta(np.array(own))
        return cls(correlation, float(np.exp(sill)), float(np.exp(nugget)), evidence)


def _fitted(data: Observations, shape: Shape, order: Maximin | None) -> Probable:
    kernel = default_kernel_of(data, shape)
    prior = default_prior(kernel, data.sites, data_variance(data))
    problem, evidence = Problem(data, kernel, True, True, prior=prior), -np.inf
    with suppress(SingularCovariance):
        kernel, order = estimate_roughly(problem, order)
        evidence = log_evidence(replace(problem, kernel=kernel), order)
    return Probable.of(data, shape, kernel, evidence)


def most_probable(data: Observations, structures: Sequence[Structure]) -> Probable:
    """The first of `structures` with one range, unless another shape earns its place."""
    shape, n = Shape(structures[0]), len(data.sites)
    kernel = default_kernel_of(data, shape)
    if n < _FEWEST_SITES + data.basis.shape[1] or not data.residual_variance:
        return Probable.of(data, shape, kernel, -np.inf)
    order = (
        None if Problem(data, kernel, True, True).plan.dense_trial else first_order(data, kernel)
    )
    price = max(_ODDS * max(1 + kurtosis(data.values, axis=None) / 2, 1), _GAIN_A_VALUE * n)
    best = _fitted(data, shape, order)
    ranges = [Ranges.AXES] * needs_own_ranges(data.sites) + [Ranges.TURNED] * spans_a_plane(
        data.sites
    )
    changes: list[dict[str, Any]] = [{"ranges": x} for x in ranges] + [
        {"structure": x} for x in structures[1:]
    ]
    for change in changes:
        other = _fitted(data, replace(shape, **change), order)
        if other.evidence > best.evidence + price:
            shape, best = replace(shape, **change), other
    return best
