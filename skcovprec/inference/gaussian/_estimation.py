"""Estimating a kernel under the exact model, by the route that suits the data."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from skcovprec.inference._plan import Effort
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._line import fit_line_likelihood
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import (
    fit_before_solving,
    fit_vecchia,
    with_stencils,
)
from skcovprec.inference.optimize._callable import maximise_with
from skcovprec.inference.optimize._objective import Objective, Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import climb_from_starts, fitted_kernel
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters
from skcovprec.solvers._cases import Case
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver

# How near the top, in standard errors, a climb on Vecchia's likelihood stops.
_AS_A_START, _AS_THE_ESTIMATE = 0.8, 0.1


def fit_dense(problem: Problem, tol: float) -> Optimum:
    """The maximum of the exact likelihood, by dense algebra from every start."""
    likelihood, kernel = GaussianLikelihood.of(problem, DenseSolver()), problem.kernel
    if problem.start:
        with suppress(SingularCovariance):
            return fisher_scoring(likelihood, parameters(kernel), kernel.theta, tol)
    return climb_from_starts(likelihood, problem.data, problem.kernel, tol)


def fit_roughly(
    problem: Problem, dense_tol: float, vecchia_tol: float
) -> tuple[Observations, Optimum]:
    """A cheap estimate: by dense algebra on few sites, and else by Vecchia's likelihood."""
    if problem.plan.dense_search:
        return problem.data, fit_dense(problem, dense_tol)
    return fit_vecchia(problem, vecchia_tol)


def search(problem: Problem, case: Case, vecchia: bool) -> tuple[Problem, Optimum | None]:
    """The problem at the maximum of a cheap likelihood, with the neighbours that suit it there.

    In the case `LINE` that likelihood is the exact one. With `vecchia` it is Vecchia's, and is
    climbed to the accuracy of a final estimate.
    """
    data, kernel = problem.data, problem.kernel
    for_a_map = problem.effort is Effort.MAP
    filtered = vecchia or case in (Case.LOW_RANK, Case.ITERATIVE)
    if not problem.estimate:
        return replace(problem, data=with_stencils(data, kernel) if filtered else data), None
    if filtered:
        require_stationary(problem.covariance)
        tol = _AS_THE_ESTIMATE if vecchia else _AS_A_START
        # A winner of a race seldom needs exact steps.
        problem, optimum = fit_before_solving(problem, tol, not (vecchia or for_a_map))
        data = problem.data
    elif case is Case.LINE:
        optimum = fit_line_likelihood(data, kernel, problem.reml)
    else:
        data, optimum = fit_roughly(problem, _AS_A_START if for_a_map else 0.01, _AS_A_START)
    return replace(problem, data=data, kernel=fitted_kernel(kernel, optimum.theta)), optimum


def search_with(
    optimizer: Callable[..., Any], problem: Problem, solver: Solver, vecchia: bool
) -> tuple[Problem, Optimum]:
    """As `search`, on the final likelihood, by the user's `optimizer` from the user's start."""
    kernel = problem.kernel
    if vecchia:
        problem = replace(problem, data=with_stencils(problem.data, kernel))
    objective: Objective = GaussianLikelihood.of(problem, solver).with_value
    if stencils := problem.data.sites.stencils:
        objective = VecchiaLikelihood(problem, stencils)
    optimum = maximise_with(optimizer, objective, kernel.theta, kernel.bounds)
    return replace(problem, kernel=fitted_kernel(kernel, optimum.theta)), optimum
