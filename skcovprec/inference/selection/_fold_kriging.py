"""Kriging the test sites of a fold from its training sites, cheaply."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._station_stencils import StationOrder
from skcovprec.geometry._stencils import Maximin, without_repeats
from skcovprec.geometry._tree import quick_tree, search_space
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._neighbourhood_weights import Weigher
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._dense import DenseSolver

_TREND_ROWS = 4000  # Of Vecchia's likelihood, from which the trend of a fold is estimated.
_N_NEAR, _N_COARSE, _THINNING, _MOST_LEVELS = 32, 20, 5, 4  # Of a test site's neighbours.


def _dense(
    data: Observations, covariance: AnyCovariance, train: Ints, test: Ints
) -> tuple[Floats, Floats]:
    """Mean and variance at `test`, less the data's offset, by exact kriging."""
    part = replace(data.take(train), offset=np.zeros_like(data.offset))
    matrix = CovarianceMatrix(part.sites, covariance, part.noise)
    posterior = Posterior(part, matrix, DenseSolver().factor(matrix))
    return posterior.mean_and_variance(Targets(data.sites.points[test], data.basis[test]), True)


def _near_and_far(data: Observations, maximin: Maximin, train: Ints, test: Ints) -> Ints:
    """The nearest training sites, then ever sparser ones, which reach every side of a gap."""
    ranked = maximin.order[np.isin(maximin.order, train, kind="table")]
    space = maximin.once("space", lambda: search_space(data.sites.points, maximin.whitening))
    size = len(ranked)
    found: list[Ints] = []
    while not found or (size >= _N_COARSE and len(found) <= _MOST_LEVELS):
        sites = np.sort(ranked[:size])
        ranks = np.arange(1, min(_N_COARSE if found else _N_NEAR, size) + 1)
        tree = quick_tree(space[sites])
        found.append(sites[tree.query(space[test], ranks)[1]])
        size //= _THINNING
    return without_repeats(np.hstack(found))


def _neighbours(data: Observations, maximin: Maximin, train: Ints, test: Ints) -> Ints:
    """A row for each test site, filled up with -1."""
    if isinstance(maximin, StationOrder):
        index = maximin.neighbours(train, test)
    else:
        index = _near_and_far(data, maximin, train, test)
    index = np.take_along_axis(index, np.argsort(index < 0, axis=1, kind="stable"), 1)
    return index[:, : np.max(np.sum(index >= 0, axis=1), initial=1)]


def _marked(data: Observations, rows: Ints) -> Bools:
    marks = np.zeros(len(data.sites), bool)
    marks[rows] = True
    return marks


def tested_sites(data: Observations, folds: Sequence[Fold]) -> Bools:
    """The sites that any of the `folds` tests."""
    return _marked(data, np.concatenate([fold.test for fold in folds]))


def _trend_estimator(
    problem: Problem, covariance: Covariance, folds: Sequence[Fold], maximin: Maximin
) -> Callable[[Bools], GeneralisedLeastSquares]:
    """Vecchia's estimate of the trend from the sites used.

    A constant has next to no weight beside so many neighbours, so on many sites one estimate,
    without any of the test sites, serves all the folds.
    """
    data = problem.data
    sample = VecchiaLikelihood.sampled(problem, maximin, _TREND_ROWS)
    if data.basis.shape[1] > 1 or not problem.plan.thrifty:
        return partial(sample.trend, covariance)
    shared = sample.trend(covariance, ~tested_sites(data, folds))
    return lambda used: shared


def _from_neighbours(
    data: Observations,
    covariance: Covariance,
    maximin: Maximin,
    trend: Callable[[Bools], GeneralisedLeastSquares],
    train: Ints,
    test: Ints,
) -> tuple[Floats, Floats]:
    """As `_dense`, from about a hundred sites near and far, around the `trend` of those used."""
    used = _marked(data, train)
    key = "fold", test.tobytes(), np.packbits(used).tobytes()
    index = maximin.once(key, lambda: _neighbours(data, maximin, train, test))
    weigher = Weigher(data, covariance)
    weights = weigher(index, weigher.cross(data.sites.points[test], index), data.basis[test])
    mean, change = weights.krige(data.values, trend(used))
    return mean, (covariance.variance + change).clip(min=0.0) + covariance.nugget


def spanning(data: Observations, train: Ints) -> Ints:
    """`train`, and any rows without which it cannot determine the trend, as a rare class's."""
    basis = data.basis
    if basis.shape[1] <= 1 or np.linalg.eigvalsh(basis[train].T @ basis[train])[0] > 1e-9:
        return train
    return np.union1d(train, data.spanning_rows())


def krige_folds(
    problem: Problem, folds: Sequence[Fold], maximin: Maximin | None
) -> list[tuple[Floats, Floats]]:
    """For each fold, the mean and the std of a measurement at its test sites.

    The folds hold positions in the problem's data. Without `maximin`, the algebra is dense.
    """
    data, covariance, trend = problem.data, problem.covariance.fixed(), None
    predict, known_noise = partial(_dense, data, covariance), data.reported[1]
    if maximin and not problem.plan.few and (stationary := covariance.stationary):
        trend = _trend_estimator(problem, stationary, folds, maximin)
        predict = partial(_from_neighbours, data, stationary, maximin, trend)

    def krige(fold: Fold) -> tuple[Floats, Floats]:
        test = fold.test
        mean, variance = predict(spanning(data, fold.train), test)
        return mean + data.basis[test] @ data.offset, np.sqrt(variance + known_noise[test])[:, None]

    # Dense folds go one at a time: they are small and bound by Python, or else take much memory.
    found = thread_map(krige, folds) if trend else list(map(krige, folds))
    advance("validation")
    return found
