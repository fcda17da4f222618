"""Monte Carlo EM for a periodic model, accelerated by scoring.

The gradient of EM's expected log-likelihood is the data's own score. Plain EM divides it by
the information of the complete lattice, and so covers only the observed share of the way to
the maximum. Here it is divided by the information of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skcovprec._parallel import spans, thread_map
from skcovprec._progress import advance
from skcovprec._typing import Floats
from skcovprec.inference._imputation import CompleteModel, Power, Realisation
from skcovprec.inference._likelihood import GaussianLikelihood
from skcovprec.inference._scoring import (
    Evaluation,
    Optimum,
    fisher_scoring,
    invert_information,
    scoring_step,
)
from skcovprec.kernels._parameters import parameters
from skcovprec.operators._periodic import PeriodicMatrix
from skcovprec.solvers._fft import solve_roughly
from skcovprec.solvers._pcg import PROBE_SHARE

_BATCH = 8
_FEWEST_ITERATES, _MOST_DRAWS = 2, 4000


@dataclass(frozen=True, eq=False)
class Iterates:
    """The average in `optimum`, of the rows of `thetas`, and its Monte Carlo covariance."""

    optimum: Optimum
    thetas: Floats
    noise_cov: Floats
    n_draws: int


class Expectation:
    """The E-step: the score of `likelihood` from `count` conditional draws of the lattice.

    A conditional draw is the kriged lattice plus the kriging error of simulated data. The
    first part needs no simulation. The second gives the paper's estimate of tr(K⁻¹Kⱼ), which
    is precise when little is missing. The simulated data give an independent one at no cost,
    which is precise when much is.
    """

    def __init__(self, likelihood: GaussianLikelihood, count: int, seed: int) -> None:
        self.likelihood, self.count, self._seed = likelihood, count, seed
        self._solved: dict[tuple[int, int], Floats] = {}

    def _traces(self, model: CompleteModel, iteration: int, span: slice) -> Floats:
        """Each draw's two estimates, shape (2, p, draws)."""
        factorization, exact = self.likelihood.factorization, model.traces()
        assert factorization is not None

        def simulate(k: int) -> tuple[Realisation, Floats]:
            drawn = model.draw(np.random.default_rng([self._seed, iteration, k]))
            return drawn, model.observe(drawn)

        drawn, observed = zip(*thread_map(simulate, range(span.start, span.stop)), strict=True)
        key = iteration, span.start
        solved = solve_roughly(factorization, np.column_stack(observed), self._solved.get(key))
        if not iteration:  # The first iteration's draws are used again, at other parameters.
            self._solved[key] = solved

        def estimates(k: int) -> Floats:
            mean = model.krige(solved[:, k])
            error = Realisation(drawn[k].waves - mean.waves, drawn[k].errors - mean.errors)
            imputed, simulated = (model.slope_forms(Power.of(part)) for part in (error, mean))
            return np.array([exact - imputed, simulated])

        return np.stack(thread_map(estimates, range(len(drawn))), axis=-1)

    def __call__(self, theta: Floats, iteration: int) -> Floats:
        """The two scores of each draw, shape (2, p, count). Each `iteration` has its own draws."""
        own = self.likelihood
        factorization = own.factor(own.covariance(theta))
        assert isinstance(own.matrix, PeriodicMatrix)
        model = CompleteModel(own.matrix)
        solution = solve_roughly(factorization, own.columns, own.solution)
        gram_slopes = -solution.T @ own.matrix.derivative_products(solution)
        known = own.fit_trend(solution).score(gram_slopes, np.zeros(len(theta)), own.reml)
        traces = [self._traces(model, iteration, span) for span in spans(self.count, _BATCH)]
        return known[:, None] - own.data.values.shape[1] * np.concatenate(traces, axis=-1) / 2


def _blend(scores: Floats, information: Floats, n_replicates: int) -> Floats:
    """The weight of the paper's estimate that gives the two together the least variance."""
    simulated = n_replicates * information
    # Few draws understate the variance in some directions.
    p, count = scores.shape[1:]
    if count < p + 4:
        return np.zeros((p, p))
    imputed = np.cov(scores[0]) * (count - 1) / (count - p - 2)
    return simulated @ invert_information(simulated + imputed)


def _blended(scores: Floats, weight: Floats) -> Floats:
    return scores[1] + weight @ (scores[0] - scores[1])


def monte_carlo_em(
    expectation: Expectation, information: Callable[[Floats], Floats], theta: Floats
) -> Iterates:
    """Climb with one set of draws, then average iterates that each have their own.

    It stops once the Monte Carlo error of the average, which the draws themselves measure, is
    under `PROBE_SHARE` of each standard error. `information` only steers.
    """
    kernel, k = expectation.likelihood.kernel, expectation.likelihood.data.values.shape[1]
    weight, blend = np.empty(0), partial(_blend, n_replicates=k)

    def objective(at: Floats) -> Evaluation:
        nonlocal weight
        scores, steering = expectation(at, 0), information(at)
        weight = blend(scores, steering)
        return Evaluation(at, None, _blended(scores, weight).mean(axis=1), steering)

    burn_in = fisher_scoring(objective, kernel, theta, 0.25, 60)
    last, theta = burn_in.last, burn_in.theta
    assert burn_in.curvature is not None
    inverse = invert_information(burn_in.curvature)
    statistical = invert_information(last.information).diagonal()
    # The covariance is linear in a nugget, whose logarithm has no floor to average against.
    linear = np.array([p.role == "nugget" for p in parameters(kernel)])
    thetas, spread = np.empty((0, len(theta))), np.zeros_like(inverse)
    while True:
        advance("averaging")
        scores = _blended(expectation(theta, len(thetas) + 1), weight)
        last = Evaluation(theta, None, scores.mean(axis=1), burn_in.curvature)
        thetas = np.vstack([thetas, scoring_step(kernel, last)])
        theta = np.where(linear, np.log(np.exp(thetas * linear).mean(axis=0)), thetas.mean(axis=0))
        spread += np.cov(scores)
        n_draws = len(thetas) * expectation.count
        noise_cov = inverse @ spread @ inverse / (len(thetas) * n_draws)
        # A parameter that is unknown to a factor of e¹⁰, like a vanished nugget, needs no more.
        quiet = np.all((noise_cov.diagonal() <= PROBE_SHARE**2 * statistical) | (statistical > 100))
        if (quiet and len(thetas) >= _FEWEST_ITERATES) or n_draws >= _MOST_DRAWS:
            break
    optimum = replace(
        burn_in,
        theta=theta.clip(*kernel.bounds.T),
        n_iter=burn_in.n_iter + len(thetas),
        converged=bool(burn_in.converged and quiet),
    )
    return Iterates(optimum, thetas, noise_cov, n_draws)
