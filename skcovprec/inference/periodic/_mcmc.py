"""Markov chains for the kernel of a periodic model (Guinness and Fuentes 2014, section 5).

The trend has a flat prior, so the posterior is the restricted likelihood times the prior.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from skcovprec._runtime._parallel import has_workers, thread_map, worker_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.inference.periodic._imputation import CompleteModel, Power
from skcovprec.inference.periodic._priors import Prior
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import scale_direction
from skcovprec.operators.periodic._matrix import PeriodicMatrix
from skcovprec.solvers._fft import solve_roughly


@dataclass(frozen=True, eq=False)
class _State:
    """The log-likelihood at `theta` is -(`logdet` + `quadratic`) / 2, of `size` values."""

    theta: Floats
    matrix: PeriodicMatrix
    logdet: float
    quadratic: float
    size: int


class _Target(Protocol):
    """The likelihood that Metropolis steps see."""

    def at(self, theta: Floats) -> _State: ...

    def renew(self, state: _State, rng: np.random.Generator) -> _State:
        """Draw whatever else the likelihood is conditional on."""

    def information(self, theta: Floats) -> Floats: ...


def _matrix_at(likelihood: GaussianLikelihood, theta: Floats, slopes: bool) -> PeriodicMatrix:
    covariance = likelihood.covariance(theta)
    assert isinstance(likelihood.matrix, PeriodicMatrix)
    return likelihood.matrix.updated(covariance if slopes else covariance.fixed())


class _Observed:
    """The data's own likelihood, for a solver that has its determinant. Nothing is imputed."""

    def __init__(self, likelihood: GaussianLikelihood) -> None:
        self._own = likelihood

    def at(self, theta: Floats) -> _State:
        own, matrix = self._own, _matrix_at(self._own, theta, slopes=False)
        factorization = own.solver.factor(matrix)
        trend = own.fit_trend(factorization.solve(own.columns))
        (q, k), logdet = trend.coef.shape, factorization.logdet()[0] + trend.logdet
        return _State(theta, matrix, k * logdet, trend.quadratic, k * (matrix.shape[0] - q))

    def renew(self, state: _State, rng: np.random.Generator) -> _State:
        return state

    def information(self, theta: Floats) -> Floats:
        return self._own(theta).information


class _Completed:
    """The likelihood of the whole lattice, whose gaps are drawn anew in each iteration."""

    def __init__(self, likelihood: GaussianLikelihood) -> None:
        self._own, self._power = likelihood, Power(np.zeros(1), np.zeros(len(likelihood.columns)))

    def _state(self, theta: Floats, matrix: PeriodicMatrix, model: CompleteModel) -> _State:
        k = self._power.count
        return _State(
            theta, matrix, k * model.logdet(), model.quadratic(self._power), k * model.size
        )

    def at(self, theta: Floats) -> _State:
        matrix = _matrix_at(self._own, theta, slopes=False)
        return self._state(theta, matrix, CompleteModel(matrix))

    def renew(self, state: _State, rng: np.random.Generator) -> _State:
        own, model = self._own, CompleteModel(state.matrix)
        basis, values = own.data.basis, own.data.values
        drawn = [model.draw(rng) for _ in values.T]
        columns = np.hstack([basis, values - np.column_stack([*map(model.observe, drawn)])])
        own.factorization = own.solver.factor(state.matrix, own.factorization)
        own.solution = solve_roughly(own.factorization, columns, own.solution)
        # The trend fitted to data less a simulation is a draw from its posterior.
        unit, solved = np.hsplit(own.solution, [basis.shape[1]])
        solved = solved - unit @ np.linalg.solve(basis.T @ unit, basis.T @ solved)
        self._power = Power.of(*map(model.condition, drawn, solved.T))
        return self._state(state.theta, state.matrix, model)

    def information(self, theta: Floats) -> Floats:
        model = CompleteModel(_matrix_at(self._own, theta, slopes=True))
        return self._own.data.values.shape[1] * model.information()


def _proposal_root(information: Floats) -> Floats:
    """A root of the inverse, held to about one in directions that the data leave open."""
    inverse = invert_information(information + np.eye(len(information)))
    return np.linalg.cholesky(inverse).astype(float)


class _Chain:
    """Alternates imputation, the conjugate draw of the variance, and random-walk steps."""

    def __init__(
        self, likelihood: GaussianLikelihood, impute: bool, prior: Prior, rng: np.random.Generator
    ) -> None:
        self._target: _Target = (_Completed if impute else _Observed)(likelihood)
        self._prior, self._rng, self._covariance = prior, rng, likelihood.covariance
        direction, whole = scale_direction(likelihood.kernel)
        self._scaling = direction if whole and not likelihood.data.noise.any() else None
        self._acceptance = 0.5 if len(direction) == 1 else 0.3
        self._stride = 2 / np.sqrt(len(direction))
        self._history: list[Floats] = []

    def start(self, theta: Floats, information: Floats) -> None:
        """About two standard errors from `theta`, so that chains can be told apart."""
        self._state, self._root = (
            self._target.at(theta),
            _proposal_root(self._target.information(theta)),
        )
        away = theta + 2 * _proposal_root(information) @ self._rng.standard_normal(len(theta))
        if np.isfinite(self._prior(away)):
            with suppress(SingularCovariance):
                self._state = self._target.at(away)
        self._log_prior = self._prior(self._state.theta)

    def _try(self, theta: Floats) -> float:
        """A Metropolis-Hastings step to `theta`. Returns the chance that it was taken."""
        old, prior = self._state, self._prior(theta)
        odds = prior - self._log_prior
        if not odds > -np.inf:
            return 0.0
        try:
            new = self._target.at(theta)
        except SingularCovariance:
            return 0.0
        odds += (old.logdet - new.logdet + old.quadratic - new.quadratic) / 2
        chance = float(np.exp(min(odds, 0.0)))
        if self._rng.random() < chance:
            self._state, self._log_prior = new, prior
        return chance

    def _rescale(self, shift: float, theta: Floats) -> None:
        """Offer `theta`, which multiplies the covariance by exp(`shift`). The prior decides."""
        old, prior, factor = self._state, self._prior(theta), float(np.exp(shift))
        odds = prior - self._log_prior
        if odds > -np.inf and self._rng.random() < np.exp(min(odds, 0.0)):
            matrix = old.matrix.scaled(self._covariance(theta).fixed(), factor)
            logdet, quadratic = old.logdet + old.size * shift, old.quadratic / factor
            self._state, self._log_prior = _State(theta, matrix, logdet, quadratic, old.size), prior

    def step(self, tuning: bool) -> Floats:
        rng, p = self._rng, len(self._root)
        state = self._state = self._target.renew(self._state, rng)
        if self._scaling is not None:
            shift = np.log(state.quadratic / rng.chisquare(state.size))
            self._rescale(shift, state.theta + shift * self._scaling)
        chances = [
            self._try(self._state.theta + self._stride * self._root @ rng.standard_normal(p))
            for _ in range(p)
        ]
        if tuning:
            self._history.append(self._state.theta)
            count = len(self._history)
            self._stride *= np.exp((np.mean(chances) - self._acceptance) / count**0.6)
            if count >= 16 and count.bit_count() == 1:
                with suppress(SingularCovariance):
                    centre = np.mean(self._history[count // 2 :], axis=0)
                    self._root = _proposal_root(self._target.information(centre))
        return self._state.theta


def run_chains(
    likelihood: Callable[[], GaussianLikelihood],
    impute: bool,
    prior: Prior,
    theta: Floats,
    information: Floats,
    shape: tuple[int, int],
    seed: int,
) -> Floats:
    """Draws of `theta`, of shape (chains, draws, p), from chains that run in parallel.

    Each chain has a `likelihood()` of its own. It first tunes its steps for half as many
    iterations as it keeps. `theta` and `information` say roughly where the posterior is.
    """
    n_chains, n_draws = shape
    streams = np.random.default_rng(seed).spawn(n_chains)
    tuning = [True] * (n_draws // 2) + [False] * n_draws

    def started(rng: np.random.Generator) -> _Chain:
        chain = _Chain(likelihood(), impute, prior, rng)
        chain.start(prior.allowed_near(theta), information)
        return chain

    if n_chains > 1 and has_workers():
        whole = worker_map(lambda rng: list(map(started(rng).step, tuning)), streams)
        return np.array(whole)[:, -n_draws:]
    chains, steps = list(map(started, streams)), []
    for tunes in tuning:  # Side by side, so that the bar moves and Ctrl-C is prompt.
        advance("burn-in" if tunes else "sampling")
        steps.append(thread_map(partial(_Chain.step, tuning=tunes), chains))
    return np.stack(steps[-n_draws:], axis=1)
