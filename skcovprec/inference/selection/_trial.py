"""One candidate model, fitted cheaply and tried on values that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._default_kernels import data_variance
from skcovprec.inference.data._priors import with_angles_bounded
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._estimation import fit_dense
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import first_order, fit_sampled_vecchia
from skcovprec.inference.optimize._objective import Objective, resumed
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.inference.optimize._steps import Steps
from skcovprec.inference.prediction._predictive import KnownNormal
from skcovprec.inference.prediction._scores import held_out_scores
from skcovprec.inference.selection._fold_kriging import krige_folds, tested_sites
from skcovprec.inference.selection._long_lags import long_lag_misfit
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import translate
from skcovprec.solvers._dense import DenseSolver

_ROWS = 8000  # Of Vecchia's likelihood, in a trial's estimate.
_MOST_HIDDEN = 0.2  # The share of the sites that one estimate of the kernel does without.
_REFIT_TOL, _REFIT_STEPS = 0.1, 3  # From the estimate without other folds, a step or two suffice.
_ONE_STEP, _ONE_STEP_GAIN = 1.0, 1.0  # A step within this radius and gain is taken on trust.


@dataclass(frozen=True, eq=False)
class Trial:
    """The arrays have a row for each test site of each fold in turn, in the units of the values.

    A row is NaN if the candidate's data lack that site, as they may lack a repeated one. `inside`
    is whether a value is in its 95% interval. `misfit` is that of the variogram at long lags.
    `order` suits the kernel.
    """

    kernel: Kernel
    n_parameters: int
    errors: Floats
    crps: Floats
    inside: Floats
    misfit: float
    order: Maximin | None = None


def _without(problem: Problem, folds: Sequence[Fold], dense: bool) -> Problem:
    """Without the values at the folds' test sites. A vast error hides them but keeps the order."""
    data, hidden = problem.data, tested_sites(problem.data, folds)
    if dense and data.basis.shape[1] <= 1:
        return replace(problem, data=data.take(np.flatnonzero(~hidden)))
    noise = np.where(hidden, 1e8 * data_variance(data), data.noise)
    return replace(problem, data=replace(data, noise=noise))


def estimate_roughly(problem: Problem, maximin: Maximin | None) -> tuple[Kernel, Maximin | None]:
    if maximin:
        return fit_sampled_vecchia(problem, maximin, _ROWS)
    return fitted_kernel(problem.kernel, fit_dense(problem, 0.3).theta), None


def _objective(problem: Problem, maximin: Maximin | None) -> Objective:
    if maximin:
        return VecchiaLikelihood.sampled(problem, maximin, _ROWS, narrow=False)
    return GaussianLikelihood.of(problem, DenseSolver())


def log_evidence(problem: Problem, maximin: Maximin | None) -> float:
    """The log of the data's probability under a model with a prior, from near its best kernel."""
    kernel, prior = problem.kernel, problem.prior
    assert prior is not None
    top = fisher_scoring(
        _objective(problem, maximin), parameters(kernel), kernel.theta, 0.5, 4
    ).last
    return prior.log_evidence(top.height, with_angles_bounded(top.information, kernel))


def _estimate_again(problem: Problem, maximin: Maximin | None) -> Kernel:
    """From the problem's kernel, which was estimated on much the same data."""
    kernel, objective = problem.kernel, _objective(problem, maximin)
    tol = _REFIT_TOL * max(1.0, len(problem.data.sites) / FEW_SITES) ** 0.5
    first, entries = objective(kernel.theta), parameters(kernel)
    theta, gain = Steps(entries).propose(first, _ONE_STEP)
    if maximin and gain < _ONE_STEP_GAIN:
        return kernel.clone_with_theta(theta)
    found = fisher_scoring(resumed(objective, first), entries, kernel.theta, tol, _REFIT_STEPS)
    return kernel.clone_with_theta(found.theta)


def run_trial(problem: Problem, folds: list[Fold], maximin: Maximin | None = None) -> Trial:
    """Krige each fold's test sites, with a kernel that was estimated without their values.

    The folds hold the user's rows. As many share an estimate as test a fifth of the sites between
    them. `maximin` is an order of the sites to begin with.
    """
    data, n = problem.data, len(problem.data.sites)
    if problem.plan.dense_trial:
        maximin = None
    else:
        require_stationary(problem.covariance)
        maximin = maximin or first_order(data, problem.kernel)
    tests = [data.positions(fold.test) for fold in folds]
    trains = (np.flatnonzero(np.isin(data.rows, fold.train, kind="table")) for fold in folds)
    own = [Fold(train, test[test >= 0]) for train, test in zip(trains, tests, strict=True)]
    n_groups = round(sum(map(len, tests)) / (_MOST_HIDDEN * n)) if problem.estimate else 1
    kernels: list[Kernel] = []
    predictions: list[tuple[Floats, Floats]] = []
    for span in np.array_split(np.arange(len(own)), np.clip(n_groups, 1, len(own))):
        group, kernel = [own[k] for k in span], problem.kernel
        if problem.estimate and kernels:
            kernel = _estimate_again(
                _without(replace(problem, kernel=kernels[0]), group, not maximin), maximin
            )
        elif problem.estimate:
            kernel, maximin = estimate_roughly(_without(problem, group, not maximin), maximin)
        kernels.append(kernel)
        predictions += krige_folds(replace(problem, kernel=kernel), group, maximin)
    test = np.concatenate(tests)
    scores, seen = np.full((3, len(test), data.values.shape[1]), np.nan), test[test >= 0]
    mean, std = map(np.vstack, zip(*predictions, strict=True))
    scores[:, test >= 0] = held_out_scores(data, seen, KnownNormal(mean, std), problem.warp)
    kernel = (
        fitted_kernel(kernels[0], np.median([k.theta for k in kernels], axis=0))
        if problem.estimate
        else kernel
    )
    misfit = long_lag_misfit(data, translate(kernel, data.sites.axes))
    return Trial(
        kernel,
        kernel.n_dims * problem.estimate,
        scores[0],
        scores[1],
        scores[2],
        misfit,
        maximin,
    )
