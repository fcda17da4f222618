"""Censored values as Gaussian ones, by expectation propagation.

Each limit is replaced by a working value with a known error. Together with the row's distribution
given all the others, they give the mean and the variance that the limit itself gives. The gradient
of the Gaussian likelihood of those values is that of the censored model's approximate one, so every
method of fitting and kriging then serves unchanged.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import erfcx

from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._adaptive import filter_rows
from skcovprec.geometry._stencils import N_NEIGHBOURS, Maximin, Stencils
from skcovprec.geometry._tree import quick_tree, search_space
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Model, Problem, Start
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.gaussian._estimation import fit_dense
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import (
    SAMPLED_ROWS,
    first_order,
    fit_sampled_vecchia,
)
from skcovprec.inference.optimize._objective import Objective
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._parameters import parameters
from skcovprec.solvers._dense import DenseSolver

_DAMPING = 0.6  # All the rows move at once, and neighbours would overshoot together.
_SETTLED = 0.01  # The largest change of a sweep, in standard deviations of a row given the others.
_MOST_SWEEPS, _SWEEPS_A_ROUND, _MOST_ROUNDS = 40, 4, 25
_KERNEL_SETTLED = 0.05  # The step of a round, in standard errors.
# In variances of the field: the largest working error, and the prior variance of the trend. Both
# matter only where a covariate marks rows that are all censored, whose level has no estimate.
_VAGUEST, _TREND_VARIANCE = 1e3, 25.0

Cavities = Callable[[Observations], tuple[Floats, Floats]]
"""The mean and variance of the censored rows, each given all the other rows of some data."""


def _dense_cavities(problem: Problem, rows: Ints, variance: float) -> Cavities:
    points, basis = problem.data.sites.points, problem.data.basis
    matrix = problem.covariance.fixed().matrices(points)[0]
    matrix = matrix + _TREND_VARIANCE * variance * len(basis) * basis @ basis.T

    def cavities(data: Observations) -> tuple[Floats, Floats]:
        lower, failed = lapack.dpotrf(matrix + np.diag(data.noise), lower=True)
        if failed:
            raise SingularCovariance
        weights = lapack.dpotrs(lower, data.values[:, 0], lower=True)[0][rows]
        total = 1 / np.sum(lapack.dtrtri(lower, lower=True)[0][:, rows] ** 2, axis=0)
        return data.values[rows, 0] - weights * total, total - data.noise[rows]

    return cavities


def _with_neighbours(problem: Problem, rows: Ints) -> Stencils:
    """Each of `rows` after its nearest sites. A row that is repeated in its stencil is a filler."""
    points = problem.data.sites.points
    space = search_space(points, require_stationary(problem.covariance).whitening(points))
    near = quick_tree(space).query(space[rows], N_NEIGHBOURS + 1)[1]
    return Stencils(np.column_stack([near, rows]).astype(np.int32), rows[:0])


def _local_cavities(problem: Problem, stencils: Stencils, order: Maximin) -> Cavities:
    covariance, index = require_stationary(problem.covariance).fixed(), stencils.index
    sample = VecchiaLikelihood.sampled(problem, order, SAMPLED_ROWS)
    coef = sample.trend(covariance, np.ones(len(order.order), bool)).coef
    trend, rows = (problem.data.basis @ coef)[:, 0], index[:, -1]

    def cavities(data: Observations) -> tuple[Floats, Floats]:
        where = data.sites.points, Noise(data.noise), stencils, np.ones(len(rows))
        weights = filter_rows(covariance, *where).weights[0]
        errors = np.einsum("ij,ij->i", weights, (data.values[:, 0] - trend)[index]) / weights[:, -1]
        return data.values[rows, 0] - errors, weights[:, -1] ** -2 - data.noise[rows]

    return cavities


def _sweep(
    data: Observations, rows: Ints, cavities: Cavities, variance: float
) -> tuple[Observations, float]:
    """With the working values moved towards those that the others call for, and how far that is."""
    assert data.limits is not None
    limits, (mean, spread) = data.limits.take(rows), cavities(data)
    spread = spread.clip(min=1e-9 * variance)
    total = spread + limits.noise
    z = limits.sides * (mean + (data.basis[rows] @ data.offset)[:, 0] - limits.values) / total**0.5
    hazard = np.sqrt(2 / np.pi) / erfcx(-z.clip(-1e3, 20) / np.sqrt(2))
    # The shares of its variance that the limit, and so far the working value, take from a row.
    wanted = (hazard * (z.clip(min=-1e3) + hazard)).clip(min=total / (_VAGUEST * variance))
    wanted, present = wanted.clip(max=1 - 1e-6), total / (spread + data.noise[rows])
    pull, pulled = limits.sides * hazard, present * (data.values[rows, 0] - mean) / total**0.5
    share, shift = present + _DAMPING * (wanted - present), pulled + _DAMPING * (pull - pulled)
    values, noise = data.values.copy(), data.noise.copy()
    values[rows, 0], noise[rows] = mean + shift * total**0.5 / share, total / share - spread
    change = max(np.abs(pull - pulled).max(), np.abs(wanted - present).max())
    return replace(data, values=values, noise=noise), float(change)


class _Propagation:
    """Sweeps over the censored rows, in turn with steps of the kernel."""

    def __init__(self, problem: Problem) -> None:
        assert problem.data.limits is not None
        self.problem, self._rows = problem, np.flatnonzero(problem.data.limits.sides)
        self._order = (
            None if problem.plan.dense_search else first_order(problem.data, problem.kernel)
        )
        self._stencils: Stencils | None = None

    def sweep(self, most: int) -> None:
        problem, data, rows = self.problem, self.problem.data, self._rows
        variance = abs(problem.covariance.prior_variance(data.sites.points[:100], True).mean())
        if self._order is None:
            cavities = _dense_cavities(problem, rows, variance)
        else:
            self._stencils = self._stencils or _with_neighbours(problem, rows)
            cavities = _local_cavities(problem, self._stencils, self._order)
        for _ in range(most):
            advance("limits")
            data, change = _sweep(data, rows, cavities, variance)
            if change < _SETTLED:
                break
        self.problem = replace(problem, data=data)

    def search(self) -> None:
        """A first estimate of the kernel, from several starts unless the problem has its own."""
        given = self.problem.kernel
        if not self.problem.start:  # The given kernel may be of quite another scale.
            theta = np.median(data_starts(self.problem.data, given), axis=0)
            self.problem = replace(self.problem, kernel=given.clone_with_theta(theta))
        self.sweep(2 * _SWEEPS_A_ROUND)
        problem, self._stencils = replace(self.problem, kernel=given), None
        if self._order is None:
            kernel = problem.kernel.clone_with_theta(fit_dense(problem, 0.3).theta)
        else:
            kernel, self._order = fit_sampled_vecchia(problem, self._order, SAMPLED_ROWS)
        self.problem = replace(problem, kernel=kernel)

    def step(self) -> bool:
        """Move the kernel, and say whether it has settled."""
        problem, kernel = self.problem, self.problem.kernel
        objective: Objective = GaussianLikelihood.of(problem, DenseSolver())
        if self._order:
            objective = VecchiaLikelihood.sampled(problem, self._order, SAMPLED_ROWS, narrow=False)
        tol = _KERNEL_SETTLED * max(1.0, len(problem.data.sites) / SAMPLED_ROWS) ** 0.5
        top = fisher_scoring(objective, parameters(kernel), kernel.theta, tol, max_iter=2)
        self.problem = replace(problem, kernel=kernel.clone_with_theta(top.theta))
        return top.n_iter == 1


def pose(dataset: Dataset, model: Model, start: Start | None = None) -> tuple[Dataset, Problem]:
    """The dataset on the field's scale, and its problem, with working values for any limits.

    Those suit the model's kernel. If that is to be estimated, the problem starts from there.
    """
    dataset = dataset.warped(model.warp, model.bounds)
    problem = replace(dataset.pose(model), start=start)
    if dataset.limits is None:
        return dataset, problem
    state = _Propagation(problem)
    if problem.estimate:
        state.search()
        for _ in range(_MOST_ROUNDS):
            state.sweep(_SWEEPS_A_ROUND)
            if state.step():
                break
    state.sweep(_MOST_SWEEPS)
    found, dataset = state.problem, dataset.with_working_values(state.problem.data)
    data = dataset.pose(model).data
    return dataset, replace(found, data=data, start=start or (Start() if found.estimate else None))
