"""Monte Carlo EM for a periodic model, accelerated by scoring.

The gradient of EM's expected log-likelihood is the data's own score. Plain EM divides it by
the information of the complete lattice, and so covers only the observed share of the way to
the maximum. Here it is divided by the information of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.optimize._objective import Evaluation, Optimum, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._steps import scoring_step
from skcovprec.inference.periodic._imputation import CompleteModel, Power, Realisation
from skcovprec.kernels._parameters import parameters
from skcovprec.operators.periodic._matrix import PeriodicMatrix
from skcovprec.solvers._fft import solve_roughly
from skcovprec.solvers._pcg import PROBE_SHARE

_BATCH = 8
_MOST_DRAWS = 4000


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


class _Average:
    """Scoring steps from the running average of the iterates, each with draws of its own.

    The covariance is linear in a nugget, whose logarithm has no floor to average against. So a
    nugget is averaged as it is, in units of its value at `start`.
    """

    def __init__(self, kernel: Kernel, start: Optimum, weight: Floats) -> None:
        assert start.curvature is not None
        self._entries, self._origin, self._weight = parameters(kernel), start.last.theta, weight
        self._linear = np.array([p.role == "nugget" for p in self._entries])
        self._curvature, self._inverse = start.curvature, invert_information(start.curvature)
        self._statistical = invert_information(start.last.information).diagonal()
        self.theta = start.theta
        self.restart()

    def restart(self) -> None:
        self.thetas: list[Floats] = []
        self._moved, self._noise = np.zeros(len(self.theta)), np.zeros_like(self._inverse)

    def _units(self, theta: Floats) -> Floats:
        return np.exp((theta - self._origin) * self._linear)

    def _flat(self, theta: Floats) -> Floats:
        return np.where(self._linear, self._units(theta), theta)

    def add(self, scores: Floats) -> None:
        """Take in an `Expectation` at `theta`."""
        units = self._units(self.theta)
        scores = _blended(scores / units[:, None], self._weight)
        curvature = self._curvature * np.outer(units, units)
        at = Evaluation(self.theta, None, units * scores.mean(axis=1), curvature)
        self.thetas.append(scoring_step(self._entries, at))
        self._moved += self._flat(self.thetas[-1]) - self._flat(self.theta)
        self._noise += np.atleast_2d(np.cov(self._inverse @ scores)) / scores.shape[1]
        mean = self._flat(np.array(self.thetas)).mean(axis=0)
        mean[self._linear] = self._origin[self._linear] + np.log(mean[self._linear])
        self.theta = mean.clip(*np.transpose([p.bounds for p in self._entries]))

    @property
    def noise_cov(self) -> Floats:
        """The Monte Carlo covariance of `theta`."""
        units = self._units(self.theta)
        return self._noise / np.outer(units, units) / len(self.thetas) ** 2

    @property
    def quiet(self) -> bool:
        allowed = (PROBE_SHARE * len(self.thetas)) ** 2 * self._statistical
        return len(self.thetas) > 1 and bool(np.all(self._noise.diagonal() <= allowed))

    @property
    def drifting(self) -> bool:
        """Whether the steps lean one way beyond their noise, and enough to matter."""
        harmless = (PROBE_SHARE * len(self.thetas)) ** 2 * self._statistical
        return bool(np.any(self._moved**2 > np.maximum(16 * self._noise.diagonal(), harmless)))


def monte_carlo_em(
    expectation: Expectation, information: Callable[[Floats], Floats], theta: Floats
) -> Iterates:
    """Climb with one set of draws, then average iterates that each have their own.

    It stops once the iterates show no drift and the Monte Carlo error of their average, which
    the draws themselves measure, is under `PROBE_SHARE` of each standard error. `information`
    only steers.
    """
    kernel, k = expectation.likelihood.kernel, expectation.likelihood.data.values.shape[1]
    weights: dict[Evaluation, Floats] = {}

    def objective(at: Floats) -> Evaluation:
        scores, steering = expectation(at, 0), information(at)
        weight = _blend(scores, steering, k)
        evaluation = Evaluation(at, None, _blended(scores, weight).mean(axis=1), steering)
        weights[evaluation] = weight
        return evaluation

    burn_in = fisher_scoring(objective, parameters(kernel), theta, 0.25, 60)
    average, settled = _Average(kernel, burn_in, weights[burn_in.last]), False
    for iteration in range(1, 3 + _MOST_DRAWS // expectation.count):
        advance("averaging")
        if average.drifting:
            average.restart()
        average.add(expectation(average.theta, iteration))
        if settled := average.quiet and not average.drifting:
            break
    n_iter, converged = burn_in.n_iter + iteration, burn_in.converged and settled
    optimum = replace(burn_in, theta=average.theta, n_iter=n_iter, converged=converged)
    thetas = np.array(average.thetas)
    return Iterates(optimum, thetas, average.noise_cov, len(thetas) * expectation.count)
