"""One candidate model, fitted cheaply and tried on held-out sites."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._progress import advance
from skcovprec._runtime._sizes import FEW_SITES, MOST_DENSE_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._estimation import fit_dense
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import first_order, fit_sampled_vecchia
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._subset_kriging import ROUGH, SubsetKriging
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._dense import DenseSolver

DENSE_TRIAL = 60
"""Up to this many sites, a trial's estimate is from the dense likelihood, then the quickest."""

_ROWS = 8000  # Of Vecchia's likelihood, in a trial's estimate.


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
    part = replace(data.take(train), offset=np.zeros_like(data.offset))
    matrix = CovarianceMatrix(part.sites, covariance, part.noise)
    posterior = Posterior(part, matrix, DenseSolver().factor(matrix))
    return posterior.mean_and_variance(Targets(data.sites.points[test], data.basis[test]), True)


def _from_subsets(
    data: Observations,
    covariance: Covariance,
    train: Ints,
    test: Ints,
    order: Ints,
    likelihood: VecchiaLikelihood,
) -> tuple[Floats, Floats]:
    """As `_dense`, from the sites that inform each tile most, around Vecchia's trend."""
    position = np.full(len(order), -1)
    position[train] = np.arange(len(train))
    trend, order = likelihood.trend(covariance, position >= 0), position[order]
    stencils = Stencils(np.empty((0, 0), np.int32), order[order >= 0])
    sites = Sites(data.sites.points[train], data.sites.axes, stencils=stencils)
    columns = np.hstack([data.basis[train], data.values[train]])
    subsets = SubsetKriging(
        sites, covariance, data.noise[train] + covariance.nugget, columns, ROUGH
    )
    variance, kriged = subsets.krige(data.sites.points[test])
    mean, trend_variance = trend.krige(data.basis[test], kriged)
    return mean, (variance + trend_variance).clip(min=0.0) + covariance.nugget


def run_trial(problem: Problem, folds: list[Fold], maximin: Maximin | None = None) -> Trial:
    """Estimate the kernel once, from all sites, then krige each fold's test sites.

    The folds hold the user's rows. `maximin` is an order of the sites to begin with.
    """
    data, kernel, n = problem.data, problem.kernel, len(problem.data.sites)
    dense = n <= (DENSE_TRIAL if problem.covariance.stationary else MOST_DENSE_SITES)
    if not dense:
        require_stationary(problem.covariance)
        maximin = maximin or first_order(data, kernel)
        if problem.estimate:
            kernel, maximin = fit_sampled_vecchia(problem, maximin, _ROWS)
    elif problem.estimate:
        kernel = fitted_kernel(kernel, fit_dense(problem, 0.3).theta)
    covariance, sample = translate(kernel, data.sites.axes).fixed(), None
    if maximin and n > FEW_SITES and not dense:
        sample = VecchiaLikelihood.sampled(data, kernel, problem.reml, maximin, _ROWS // 2)

    errors, stds, position = [], [], np.full(n + data.merged.shape[1], -1)
    position[data.rows] = np.arange(n)
    for fold in folds:
        train, test = (
            np.flatnonzero(np.isin(data.rows, fold.train, kind="table")),
            position[fold.test],
        )
        if maximin and sample and (stationary := covariance.stationary):
            mean, variance = _from_subsets(data, stationary, train, test, maximin.order, sample)
        else:
            mean, variance = _dense(data, covariance, train, test)
        errors.append(np.where(test[:, None] >= 0, data.values[test] - mean, np.nan))
        stds.append(np.sqrt(variance + data.noise[test])[:, None])
        advance("validation")
    return Trial(kernel, kernel.n_dims * problem.estimate, np.vstack(errors), np.vstack(stds))
