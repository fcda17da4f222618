"""From the top of Vecchia's likelihood to the exact one's, in few exact evaluations.

The two scores differ by much the same vector throughout a standard error or so. One exact
evaluation measures it, and Vecchia's likelihood, tilted by it, then shows where the top is.
"""

from dataclasses import replace

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._exact import PROBED_TOL, GaussianLikelihood
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.optimize._objective import Evaluation, Objective, Optimum, resumed
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._steps import WIDEST_STEP, Steps
from skcovprec.kernels._parameters import parameters

# In standard errors: how far the tilt is trusted, and how far off a climb on it is worth its cost.
_TRUSTED, _FAR = 0.6, 3.0
_MOST_TILTS = 3


def _tilted(vecchia: Objective, exact: Evaluation) -> Objective:
    """With the score of `exact` at its `theta`, and the value zero there."""
    anchor = vecchia(exact.theta)
    known, tilt = resumed(vecchia, anchor), exact.score - anchor.score

    def objective(theta: Floats) -> Evaluation:
        at = known(theta)
        value = at.height - anchor.height + float(tilt @ (theta - anchor.theta))
        return replace(at, value=value, score=at.score + tilt)

    return objective


def exact_steps(
    exact: GaussianLikelihood, problem: Problem, start: Optimum, many_digits: bool = True
) -> Optimum:
    """The root of the exact score, from the problem's kernel, a cheaper climb's top `start`.

    A direct solver finds it to `many_digits` if asked, and else as closely as probes would.
    """
    data, entries, secants = exact.data, parameters(exact.kernel), start.secants
    if data.sites.stencils and not many_digits:
        curvature = problem.prior.terms(start.theta)[2] if problem.prior else 0.0
        exact.stand_in = start.last.information - curvature
    at, stencils, count = exact(problem.kernel.theta), data.sites.stencils, 1
    if at.value is not None or stencils is None:
        return exact.maximise_from(at, secants, many_digits)
    vecchia = resumed(VecchiaLikelihood(problem, stencils), start.last)

    def distance(at: Evaluation) -> float:
        return float(2 * max(Steps(entries, secants).propose(at, WIDEST_STEP)[1], 0.0)) ** 0.5

    while count <= _MOST_TILTS and distance(at) < _FAR:
        if sharp := distance(at) < 1.0:
            at = exact.with_full_traces(at)
        if sharp and distance(at) < PROBED_TOL:
            break
        top = fisher_scoring(_tilted(vecchia, at), entries, at.theta, PROBED_TOL, 10, None, secants)
        if sharp and top.converged and top.last.height < _TRUSTED**2 / 2:
            return replace(top, last=at, n_iter=count)
        at, secants, count = exact(top.theta), top.secants, count + 1
    found = exact.maximise_from(at, secants)
    return replace(found, n_iter=found.n_iter + count - 1)
