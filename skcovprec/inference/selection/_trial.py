"""One candidate model, fitted cheaply and tried on held-out sites."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.inference.gaussian._vecchia import FilterLikelihood
from skcovprec.inference.prediction._kriging import Posterior, Targets
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.prediction._subset_kriging import LocalVariance
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.optimize._starts import (
    climb_from_starts,
    first_order,
    fit_sampled_likelihood,
    fitted_kernel,
)
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import AnyCovariance, require_stationary, translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._dense import DenseSolver

DENSE_FIT, _DENSE_KRIGING = 60, 600  # Sites up to which dense matrices are the quickest.
_MOST_OPAQUE = 10_000
_ROWS = 8000  # Of the filter, in the likelihood.


@dataclass(frozen=True, eq=False)
class Trial:
    """`errors` and `std` have a row for each test site of each fold in turn.

    A row is NaN if the candidate's data lack that site, as they may lack a repeated one.
    """

    kernel: Kernel
    n_parameters: int
    errors: Floats
    std: Floats


def _dense(
    data: Observations, covariance: AnyCovariance, train: Ints, test: Ints
) -> tuple[Floats, Floats]:
    """Mean and variance at `test`, less the data's offset, by exact kriging."""
    part = replace(
        data,
        sites=data.sites.take(train),
        values=data.values[train],
        noise=data.noise[train],
        basis=data.basis[train],
        offset=np.zeros_like(data.offset),
    )
    matrix = CovarianceMatrix(part.sites, covariance, part.noise)
    posterior = Posterior(part, matrix, DenseSolver().factor(matrix))
    return posterior.mean_and_variance(Targets(data.sites.points[test], data.basis[test]), True)


def _from_subsets(
    data: Observations,
    covariance: Covariance,
    train: Ints,
    test: Ints,
    order: Ints,
    likelihood: FilterLikelihood,
) -> tuple[Floats, Floats]:
    """As `_dense`, from the sites that inform each tile most, around the filter's trend."""
    position = np.full(len(order), -1)
    position[train] = np.arange(len(train))
    trend, order = likelihood.trend(covariance, position >= 0), position[order]
    stencils = Stencils(np.empty((0, 0), np.int32), order[order >= 0])
    sites = Sites(data.sites.points[train], data.sites.axes, stencils=stencils)
    columns = np.hstack([data.basis[train], data.values[train]])
    local = LocalVariance(sites, covariance, data.noise[train], columns, rough=True)
    variance, kriged = local.krige(data.sites.points[test])
    unexplained = data.basis[test] - kriged[:, : data.basis.shape[1]]
    variance = variance + np.sum(unexplained @ trend.coef_cov * unexplained, axis=1)
    mean = data.basis[test] @ trend.coef + kriged @ trend.contrast
    return mean, variance.clip(min=0.0) + covariance.nugget


def run_trial(
    data: Observations,
    kernel: Kernel,
    estimate: bool,
    reml: bool,
    folds: list[Fold],
    maximin: Maximin | None = None,
) -> Trial:
    """Estimate the kernel once, from all sites, then krige each fold's test sites.

    The folds hold the user's rows. `maximin` is an order of `data.sites` to begin with.
    """
    n, axes = len(data.sites), data.sites.axes
    covariance = translate(kernel, axes)
    opaque = not isinstance(covariance, Covariance) and n <= _MOST_OPAQUE
    if n > DENSE_FIT and not opaque:
        require_stationary(covariance)
        maximin = maximin or first_order(data, kernel)
        if estimate:
            kernel, maximin = fit_sampled_likelihood(data, kernel, reml, maximin, _ROWS)
    elif estimate:
        matrix = CovarianceMatrix(data.sites, covariance, data.noise)
        exact = GaussianLikelihood(data, kernel, matrix, DenseSolver(), reml)
        kernel = fitted_kernel(kernel, climb_from_starts(exact, data, kernel, 0.3).theta)
    covariance, sample = translate(kernel, axes).fixed(), None
    if maximin and n > _DENSE_KRIGING and not opaque:
        sample = FilterLikelihood.sampled(data, kernel, reml, maximin, _ROWS // 2)

    errors, stds = [], []
    for fold in folds:
        train = np.flatnonzero(np.isin(data.rows, fold.train, kind="table"))
        position = np.full(max(data.rows.max(), fold.test.max()) + 1, -1)
        position[data.rows] = np.arange(n)
        test = position[fold.test]
        if maximin and sample and isinstance(covariance, Covariance):
            mean, variance = _from_subsets(data, covariance, train, test, maximin.order, sample)
        else:
            mean, variance = _dense(data, covariance, train, test)
        errors.append(np.where(test[:, None] >= 0, data.values[test] - mean, np.nan))
        stds.append(np.sqrt(variance + data.noise[test])[:, None])
        advance("validation")
    return Trial(kernel, kernel.n_dims * estimate, np.vstack(errors), np.vstack(stds))
