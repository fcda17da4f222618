"""Kriging that includes the uncertainty of the kernel's parameters."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._parallel import worker_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Solver


class MixturePosterior(Posterior):
    """An equal mixture of the posteriors under `covariances`. `matrix` gives the trend reported.

    They are conditioned one at a time when needed, so memory does not grow with their number.
    """

    def __init__(
        self,
        data: Observations,
        matrix: CovarianceMatrix,
        solver: Solver,
        covariances: Sequence[AnyCovariance],
    ) -> None:
        super().__init__(data, matrix, solver.factor(matrix))
        self._solver, self._covariances = solver, covariances

    def _component(self, k: int) -> Posterior:
        advance("parameter draws")
        solved_values = self._weights + self._solved_basis @ self.trend.coef
        matrix = self.matrix.updated(self._covariances[k])
        guess = np.hstack([self._solved_basis, solved_values])
        return Posterior(self.data, matrix, self._solver.factor(matrix), guess)

    def _components(self) -> Iterator[Posterior]:
        return map(self._component, range(len(self._covariances)))

    def mean(self, targets: Targets) -> Floats:
        return reduce(add, (one.mean(targets) for one in self._components())) / len(
            self._covariances
        )

    def _mixed(
        self, moments: Callable[[Posterior], tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """Both of shape (m, n_replicates): each replicate's mean varies in its own way."""
        average, within, between = np.zeros(()), np.zeros(()), np.zeros(())
        for count, (mean, variance) in enumerate(map(moments, self._components()), start=1):
            step = mean - average  # Welford's update, which keeps no component's result.
            average, within = average + step / count, within + variance[:, None]
            between = between + step * (mean - average)
        return average, (within + between) / count

    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        return self._mixed(lambda one: one.mean_and_variance(targets, include_noise))

    def leave_one_out(self) -> tuple[Floats, Floats]:
        return self._mixed(Posterior.leave_one_out)

    def block_mean_and_variance(self, blocks: Blocks, with_variance: bool) -> tuple[Floats, Floats]:
        return self._mixed(lambda one: one.block_mean_and_variance(blocks, with_variance))

    def covariance(self, targets: Targets, include_noise: bool) -> Floats:
        """Shape (m, m, n_replicates)."""
        means, within = [], np.zeros(())
        for one in self._components():
            means.append(one.mean(targets))
            within = within + one.covariance(targets, include_noise)
        apart = means - np.mean(means, axis=0)
        return (within[..., None] + np.einsum("cik,cjk->ijk", apart, apart)) / len(means)

    def average_variances(self, targets: Targets, averages: csr_array) -> None:
        """A mixture is not Gaussian."""

    def sample(
        self, targets: Targets, include_noise: bool, n_samples: int, rng: np.random.Generator
    ) -> Floats:
        picks = rng.integers(len(self._covariances), size=n_samples)
        out = np.empty((len(targets.points), self._weights.shape[1], n_samples))
        chosen, counts = np.unique(picks, return_counts=True)
        jobs = zip(chosen.tolist(), counts.tolist(), rng.spawn(len(chosen)), strict=True)
        drawn = worker_map(
            lambda job: self._component(job[0]).sample(targets, include_noise, *job[1:]),
            jobs,
            threaded=False,
        )
        for k, draws in zip(chosen, drawn, strict=True):
            out[..., picks == k] = draws
        return out
