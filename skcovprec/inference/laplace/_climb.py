"""Maximising Laplace's likelihood from one start."""

from dataclasses import replace
from functools import partial

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference._plan import Plan
from skcovprec.inference.laplace._likelihood import LaplaceLikelihood
from skcovprec.inference.optimize._objective import Evaluation, Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring

# How near the top a climb stops, in standard errors. Its last step is still taken.
_FEW_SITES_TOL, _DENSE_TOL, _PROBED_TOL = 1e-3, 0.03, 0.25
_FIRST_ROUND, _LATER_ROUND, _MOST_ROUNDS = 12, 6, 10  # A round's length is in evaluations.
_DENSE_STEP, _PROBED_STEP = 0.01, 0.5  # Of differences of the score, in standard errors.


def observed_information(likelihood: LaplaceLikelihood, centre: Evaluation) -> Floats:
    """By differences of the score about `centre`, made positive where it is not.

    An iterative fit spares those in the trend, in which the likelihood is close to that of the
    working Gaussian model.
    """
    model, probed = likelihood.model, bool(likelihood.probes)
    entries, observed = model.entries, centre.information.copy()
    errors = centre.information.diagonal().clip(min=1e-100) ** -0.5
    bounds = np.transpose([p.bounds for p in entries])
    steps = (errors * (_PROBED_STEP if probed else _DENSE_STEP)).clip(max=0.1)
    steps *= np.where(centre.theta + steps > bounds[1], -1, 1)
    count = len(entries) - len(model.coef) * probed
    for j, step in enumerate(np.diag(steps)[:count]):
        observed[j] = (centre.score - likelihood(centre.theta + step).score) / steps[j]
    observed[count:, :count] = observed[:count, count:].T
    # A parameter on a bound is not at a top, and is taken apart from the others.
    held = np.isclose(bounds, centre.theta, rtol=0, atol=1e-6).any(axis=0)
    scaled = (observed + observed.T) / 2 * np.outer(errors * ~held, errors * ~held) + np.diag(held)
    values, vectors = np.linalg.eigh(scaled)
    return (vectors * np.abs(values)) @ vectors.T / np.outer(errors, errors)


def _with_information(
    likelihood: LaplaceLikelihood, first: Evaluation, vector: Floats
) -> Evaluation:
    if np.array_equal(vector, first.theta):
        return first
    return replace(likelihood(vector), information=first.information)


def climb(likelihood: LaplaceLikelihood, start: Floats, beside: Optimum | None = None) -> Optimum:
    """Fisher scoring with the average information, and if that is slow with the observed one.

    The first comes with the score. It misleads where the field nearly separates the classes,
    since there the weights depend strongly on the parameters.
    """
    model, entries = likelihood.model, likelihood.model.entries
    if not entries:
        return Optimum(start, likelihood(start), 1, True, np.empty(0, bool))
    tol = _FEW_SITES_TOL if Plan(len(model.places.sites)).few else _DENSE_TOL
    tol, sharpen = (_PROBED_TOL, likelihood.sharpen) if likelihood.probes else (tol, None)
    top = fisher_scoring(likelihood, entries, start, tol, _FIRST_ROUND, sharpen, beside=beside)
    cut_short, n_iter = top.n_iter >= _FIRST_ROUND, top.n_iter
    for _ in range(_MOST_ROUNDS):
        if top is beside or (top.converged and (likelihood.probes or not cut_short)):
            break
        first = replace(top.last, information=observed_information(likelihood, top.last))
        objective = partial(_with_information, likelihood, first)
        top = fisher_scoring(
            objective, entries, first.theta, tol, _LATER_ROUND, sharpen, beside=beside
        )
        cut_short, n_iter = top.n_iter >= _LATER_ROUND, n_iter + top.n_iter - 1
        if np.array_equal(top.last.theta, first.theta):
            break
    return top if top is beside else replace(top, n_iter=n_iter)
