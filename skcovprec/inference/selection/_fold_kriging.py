"""Kriging the test sites of a fold from its training sites, cheaply."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from skcovprec._runtime._progress import advance
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._subset_kriging import ROUGH, SubsetKriging
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._dense import DenseSolver

_TREND_ROWS = 4000  # Of Vecchia's likelihood, from which the trend of a fold is estimated.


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


def _spanning(basis: Floats, train: Ints) -> Ints:
    """`train`, and any rows without which it cannot determine the trend, as a rare class's."""
    if basis.shape[1] <= 1 or np.linalg.eigvalsh(basis[train].T @ basis[train])[0] > 1e-9:
        return train
    return np.union1d(train, qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])


def krige_folds(
    problem: Problem, folds: Sequence[Fold], maximin: Maximin | None
) -> Iterator[tuple[Floats, Floats]]:
    """For each fold, the mean and the std of a measurement at its test sites.

    The folds hold positions in the problem's data. Without `maximin`, the algebra is dense.
    """
    data, covariance, sample = problem.data, problem.covariance.fixed(), None
    if maximin and len(data.sites) > FEW_SITES:
        sample = VecchiaLikelihood.sampled(data, problem.kernel, problem.reml, maximin, _TREND_ROWS)
    for fold in folds:
        train, test = _spanning(data.basis, fold.train), fold.test
        if maximin and sample and (stationary := covariance.stationary):
            mean, variance = _from_subsets(data, stationary, train, test, maximin.order, sample)
        else:
            mean, variance = _dense(data, covariance, train, test)
        yield mean + data.basis[test] @ data.offset, np.sqrt(variance + data.noise[test])[:, None]
        advance("validation")
