"""Several variables given the data: cokriging at labelled points."""

from functools import cached_property

import numpy as np

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._seeds import draw_in_batches
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.cokriging._subsets import CoregionalSubsets
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.prediction._kriging import SWAYING, Posterior
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._simulation import field_sampler
from skcovprec.inference.prediction._subset_kriging import Effort
from skcovprec.inference.prediction._subset_leave_one_out import THOROUGH
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._coregional import NO_SAMPLE, point_labels, symmetric_root
from skcovprec.operators._coregional_matrix import CoregionalMatrix
from skcovprec.solvers._contract import Factorization


class CoregionalPosterior(Posterior):
    """Targets are those of `Variables.targets`, and results are in the variables' `units`."""

    matrix: CoregionalMatrix

    def __init__(
        self,
        variables: Variables,
        matrix: CoregionalMatrix,
        factorization: Factorization,
        guess: Floats | None = None,
    ) -> None:
        super().__init__(variables.data, matrix, factorization, guess)
        self.variables = variables

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in super().__getstate__().items() if name != "_tiles"}

    @cached_property
    def _tiles(self) -> CoregionalSubsets:
        return CoregionalSubsets(self.matrix)

    def _field_variance(self, points: Floats) -> Floats:
        return self._tiles.variances(points) if self._iterative else super()._field_variance(points)

    def variance_given(self, prior: Floats, cross: Floats, basis: Floats) -> Floats:
        """Of quantities with these covariances with the data, as columns. Each takes a solve."""
        left = prior - self.factorization.quadratic_forms(cross)
        return (left + self.trend.variance(basis - cross.T @ self._solved_basis)).clip(min=0.0)

    def _solved_blocks(self, chosen: Ints) -> Floats:
        """As `CoregionalSubsets.inverse_blocks`, exactly."""
        numbers, n = self.variables.samples.numbers[chosen], len(self._weights)
        out = np.empty((*numbers.shape, numbers.shape[1]))
        for span in spans(len(chosen), 1 + 2**21 // (n * numbers.shape[1])):
            own = numbers[span]
            solved = self.factorization.solve(1.0 * (np.arange(n)[:, None] == own.ravel()))
            columns = np.arange(own.size).reshape(len(own), 1, -1)
            out[span] = solved[own[..., None], columns] * (own >= 0)[..., None]
        return out

    def samples_left_out(
        self, chosen: Ints, whole: bool, effort: Effort = THOROUGH
    ) -> tuple[Floats, Floats]:
        """The mean and variance of each variable in the `chosen` samples, with NaN for gaps.

        Each value is left out alone, or with the `whole` of its sample.
        """
        self.data.require_dispensable(np.isin(self.variables.samples.labels[0], chosen))
        data, samples = self.data, self.variables.samples
        numbers, measured = samples.numbers[chosen], samples.measured[chosen]
        loadings = self._solved_basis[numbers] @ self.trend.coef_root * measured[..., None]
        swayed = loadings @ loadings.mT
        if self._iterative:
            blocks = CoregionalSubsets(self.matrix, effort).inverse_blocks(chosen)
            kept, diagonal = ((blocks - x).diagonal(0, 1, 2) for x in (swayed, 0.0))
            swaying = np.any(kept < SWAYING * diagonal, axis=1)
            blocks[swaying] = self._solved_blocks(chosen[swaying])
        else:
            blocks = self._solved_blocks(chosen)
        unit = np.eye(measured.shape[1])
        precision = (blocks - swayed) * (1.0 if whole else unit) + unit * ~measured[:, None]
        covariance = np.linalg.inv(precision)
        errors = (covariance @ (self._weights[numbers] * measured[..., None]))[..., 0]
        mean = (data.basis @ data.offset + data.values)[numbers, 0] - errors
        variance = (covariance.diagonal(0, 1, 2) - data.noise[numbers]).clip(min=0.0)
        return np.where(measured, mean, np.nan), np.where(measured, variance, np.nan)

    def _errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        """Simulate each structure at the samples and the targets, and cokrige what was drawn."""
        model, samples, n = self.matrix.covariance, self.variables.samples, len(self._weights)
        few = min(count, DENSE_LIMIT) if self._iterative else max(DENSE_LIMIT, n)
        if len(targets.points) <= few or not all(x.stationary for x in model.structures):
            return self._dense_errors(targets, include_noise, count, rng)
        places, variables, labels = point_labels(
            np.vstack([self.data.sites.points, targets.points])
        )
        new = np.r_[True, np.any(places[1:] != places[:-1], axis=1)]
        place, p, silent = np.cumsum(new) - 1, model.sills.shape[1], np.zeros(new.sum())
        samplers = [
            field_sampler(require_stationary(x), places[new], samples.sites.axes, silent, rng)
            for x in model.structures
        ]
        roots = list(map(symmetric_root, model.sills))

        def draw(count: int, rng: np.random.Generator) -> Floats:
            drawn = (roots[-1] @ rng.standard_normal((labels.max() + 1, p, count)))[
                labels, variables
            ]
            drawn[labels == NO_SAMPLE] = 0.0  # The field alone has no nugget.
            for root, simulate in zip(roots, samplers, strict=False):
                drawn += (root @ simulate(p * count, rng).reshape(-1, p, count))[place, variables]
            at_data = drawn[:n] + np.sqrt(self.data.noise)[:, None] * rng.standard_normal(
                (n, count)
            )
            return drawn[n:] - self._kriged_draws(targets, at_data)

        return draw_in_batches(draw, count, rng, len(places))
