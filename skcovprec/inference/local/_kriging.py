"""Kriging in each window, blended with the global model.

The map is a weighted sum of the windows' means. Its error is a sum of their independent errors,
each times the root of its weight, so that variances, covariances and draws agree. A window's
error is that of its kriging, plus its departure from the map times a standard normal number:
where the windows disagree, the error bars are wider.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import n_threads, spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._trend import build_trend
from skcovprec.inference.local._estimation import LocalFit
from skcovprec.inference.local._windows import Blend, Share
from skcovprec.inference.prediction._blocks import plan_blocks
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    LazyNormal,
    Normal,
    Predictive,
    Targets,
)
from skcovprec.inference.prediction._simulation import require_draws
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver

Result = TypeVar("Result")

_MOST_DENSE = 3000  # Sites in a window. A dense factor of more takes over a second.
_NODES_AT_ONCE = 2**19


def residuals_of(posterior: Conditioned) -> Observations:
    """The data less the global trend, with a constant mean left for each window to estimate."""
    data = posterior.data
    sites, none = Sites(data.sites.points, data.sites.axes), np.empty((len(data.sites), 0))
    trend = build_trend("constant", sites.points, none, [], sites.axes.sphere)
    values = data.values - data.basis @ posterior.trend.coef
    basis, offset = trend.basis(sites.points, none), np.zeros((1, values.shape[1]))
    return replace(data, sites=sites, values=values, trend=trend, basis=basis, offset=offset)


class Combined(NamedTuple):
    """The map, the windows' part of its variance, and the basis that they leave `unexplained`."""

    mean: Floats
    variance: Floats
    unexplained: Floats


class LocalPosterior:
    """The blend of the global `posterior` with the windows of `fit`.

    A window's matrix is factored whenever it is needed, since together they would fill memory.
    """

    def __init__(self, posterior: Conditioned, residuals: Observations, fit: LocalFit) -> None:
        self.posterior, self.residuals, self.fit = posterior, residuals, fit

    def window(self, k: int, with_basis: bool = False) -> tuple[Posterior, Ints]:
        """The residual field in window `k`, and the rows that it is given.

        `with_basis` adds the global trend's basis to the replicates, to be kriged like them.
        """
        rows = self.fit.windows.neighbourhood(k)
        data = self.residuals.take(rows)
        if with_basis:
            values = np.hstack([data.values, self.posterior.data.basis[rows]])
            data = replace(data, values=values, offset=np.zeros((1, values.shape[1])))
        solver = DenseSolver() if len(rows) <= _MOST_DENSE else PCGSolver(random_state=0)

        def under(covariance: Covariance) -> Posterior:
            matrix = CovarianceMatrix(data.sites, covariance, data.noise)
            return Posterior(data, matrix, solver.factor(matrix))

        try:
            return under(self.fit.covariance(k)), rows
        except SingularCovariance:  # Smoother than float64 can hold, with next to no nugget.
            return under(self.fit.base), rows

    def in_window(self, points: Floats) -> Targets:
        return Targets(points, self.residuals.trend.basis(points, np.empty((len(points), 0))))

    def each(self, task: Callable[[Share], Result], blend: Blend) -> Iterator[tuple[Share, Result]]:
        """`task` for every window of `blend`, on the threads, with few results held at once."""
        for span in spans(len(blend.shares), 4 * n_threads()):
            yield from zip(blend.shares[span], thread_map(task, blend.shares[span]), strict=True)
            advance("windows")

    def combine(
        self,
        blend: Blend,
        task: Callable[[Share], tuple[Floats, Floats]],
        basis: Floats,
        overall: Floats,
    ) -> Combined:
        """`task` gives a window's kriged columns [residuals, basis], and its variance.

        `overall` is the global mean, at targets where the trend's basis is `basis`.
        """
        k, trend = overall.shape[1], self.trend(basis)
        departure, squares = np.zeros(overall.shape), np.zeros(overall.shape)
        variance, unexplained = np.zeros(len(basis)), np.zeros(basis.shape)
        for (_, rows, weights), (columns, own) in self.each(task, blend):
            apart = columns[:, :k] + trend[rows] - overall[rows]
            departure[rows] += weights[:, None] * apart
            squares[rows] += weights[:, None] * apart**2
            unexplained[rows] += weights[:, None] * (basis[rows] - columns[:, k:])
            variance[rows] += weights * own
        shift = blend.trust[:, None] * departure
        dissent = squares - 2 * shift * departure + (1 - blend.rest[:, None]) * shift**2
        variance += self.posterior.trend.variance(unexplained)
        return Combined(overall + shift, variance[:, None] + dissent.clip(min=0.0), unexplained)

    def trend(self, basis: Floats) -> Floats:
        return basis @ (self.posterior.data.offset + self.posterior.trend.coef)

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return _AtTargets(self, targets, include_noise)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return _OverBoxes(self, boxes, covariates)

    def left_out(self) -> Predictive:
        once = cache(self._leave_one_out)
        return LazyNormal(lambda with_variance: once())

    def _leave_one_out(self) -> tuple[Floats, Floats]:
        """The covariances and the global trend stay as they were estimated from all rows."""
        data = self.posterior.data
        blend = self.fit.windows.blend(data.sites.points, skip=1)

        def task(share: Share) -> tuple[Floats, Floats]:
            window, rows = self.window(share.window, with_basis=True)
            mean, variance = window.leave_one_out()
            at = np.searchsorted(rows, share.rows)
            return mean[at], variance[at]

        overall, std = self.posterior.left_out().moments()
        mean, variance, _ = self.combine(blend, task, data.basis, overall)
        return mean, variance + blend.rest[:, None] * std**2


@dataclass(frozen=True, eq=False)
class _AtTargets(Normal, JointPredictive):
    model: LocalPosterior
    targets: Targets
    include_noise: bool

    @cached_property
    def _blend(self) -> Blend:
        return self.model.fit.windows.blend(self.targets.points)

    def _beyond(self) -> tuple[Ints, Floats, JointPredictive]:
        """The targets at which the global model's error counts, its weights, and that model."""
        rows = np.flatnonzero(self._blend.rest)
        targets = Targets(self.targets.points[rows], self.targets.basis[rows])
        return rows, self._blend.rest[rows], self.model.posterior.at(targets, self.include_noise)

    def _inside(self, share: Share, with_basis: bool = False) -> JointPredictive:
        targets = self.model.in_window(self.targets.points[share.rows])
        return self.model.window(share.window, with_basis)[0].at(targets, self.include_noise)

    def _departure(self, share: Share, inside: Predictive, mean: Floats) -> Floats:
        """A window's own mean, less the map."""
        return inside.mean() + self.model.trend(self.targets.basis[share.rows]) - mean[share.rows]

    def _combined(self, with_variance: bool) -> Combined:
        def task(share: Share) -> tuple[Floats, Floats]:
            inside = self._inside(share, with_basis=True)
            if not with_variance:
                return inside.mean(), np.zeros(len(share.rows))
            mean, std = inside.moments()
            return mean, std[:, 0] ** 2

        overall = self.model.posterior.at(self.targets, False).mean()
        return self.model.combine(self._blend, task, self.targets.basis, overall)

    @cached_property
    def _means(self) -> Combined:
        return self._combined(False)

    def mean(self) -> Floats:
        return self._means.mean

    def moments(self) -> tuple[Floats, Floats]:
        return self._moments

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean, variance, _ = self._combined(True)
        rows, weights, beyond = self._beyond()
        if len(rows):
            variance[rows] += weights[:, None] * beyond.moments()[1] ** 2
        return mean, np.sqrt(variance)

    def covariance(self) -> Floats:
        m, remedy = len(self.targets.points), "Use return_std=True or sample_y."
        require_memory(
            24.0 * m * m * self.model.residuals.values.shape[1],
            f"The covariance matrix of {m:,} points",
            remedy,
        )
        mean, _, unexplained = self._means
        shared = unexplained @ self.model.posterior.trend.coef_cov @ unexplained.T
        total = shared[..., None] * np.ones(mean.shape[1])

        def task(share: Share) -> Floats:
            inside = self._inside(share)
            apart = self._departure(share, inside, mean)
            return inside.covariance() + apart[:, None] * apart

        for share, part in self.model.each(task, self._blend):
            total[np.ix_(share.rows, share.rows)] += _weighted(part, share.weights)
        rows, weights, beyond = self._beyond()
        if len(rows):
            total[np.ix_(rows, rows)] += _weighted(beyond.covariance(), weights)
        return (total + total.swapaxes(0, 1)) / 2

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        k = self.model.residuals.values.shape[1]
        require_draws(k * count, len(self.targets.points))
        mean, _, unexplained = self._means
        values, vectors = np.linalg.eigh(self.model.posterior.trend.coef_cov)
        root = unexplained @ (vectors * np.sqrt(values.clip(min=0.0))) @ vectors.T
        draws = (root @ rng.standard_normal((len(values), k * count))).reshape(-1, k, count)
        draws += mean[..., None]
        for share in self._blend.shares:  # One at a time, since each may take a dense root.
            inside = self._inside(share)
            apart = self._departure(share, inside, mean)[..., None] * rng.standard_normal(
                (k, count)
            )
            errors = _errors(inside, count, rng) + apart
            draws[share.rows] += np.sqrt(share.weights)[:, None, None] * errors
            advance("draws")
        rows, weights, beyond = self._beyond()
        if len(rows):
            draws[rows] += np.sqrt(weights)[:, None, None] * _errors(beyond, count, rng)
        return draws


def _weighted(covariance: Floats, weights: Floats) -> Floats:
    return np.sqrt(np.outer(weights, weights))[..., None] * covariance


def _errors(predictive: JointPredictive, count: int, rng: np.random.Generator) -> Floats:
    return predictive.draws(count, rng) - predictive.mean()[..., None]


@dataclass(frozen=True, eq=False)
class _OverBoxes(Normal):
    """The mean is the average of the map. The variance is that of the windows which hold a box.

    So it passes to the global model's as a box grows to the size of a window.
    """

    model: LocalPosterior
    boxes: Boxes
    covariates: Floats

    def _averages(self) -> tuple[Floats, Floats]:
        """Of the mean, and of the trend's basis."""
        data = self.model.posterior.data
        blocks = plan_blocks(self.boxes, self.covariates, data.sites, self.model.fit.base)
        mean, basis = (np.empty((len(blocks), x.shape[1])) for x in (data.values, data.basis))
        for batch in blocks.for_means().batches(_NODES_AT_ONCE):
            nodes = Targets(
                batch.nodes, data.trend.basis(batch.nodes, self.covariates[batch.owners])
            )
            mean[batch.rows] = batch.averages @ self.model.at(nodes, False).mean()
            basis[batch.rows] = batch.averages @ nodes.basis
        return mean, basis

    def mean(self) -> Floats:
        return self._averages()[0]

    def moments(self) -> tuple[Floats, Floats]:
        return self._moments

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        model, boxes, (mean, basis) = self.model, self.boxes, self._averages()
        half_diagonals = np.linalg.norm(boxes.sides(model.fit.windows.whitening), axis=1) / 2
        blend = model.fit.windows.blend(boxes.points, half_diagonals)

        def task(share: Share) -> tuple[Floats, Floats]:
            window = model.window(share.window, with_basis=True)[0]
            columns, std = window.over(boxes[share.rows], np.empty((len(share.rows), 0))).moments()
            return columns, std[:, 0] ** 2

        variance = model.combine(blend, task, basis, mean).variance
        if len(rows := np.flatnonzero(blend.rest)):
            std = model.posterior.over(boxes[rows], self.covariates[rows]).moments()[1]
            variance[rows] += blend.rest[rows, None] * std**2
        return mean, np.sqrt(variance)
