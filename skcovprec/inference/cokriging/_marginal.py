"""Each variable as a field of its own, which calibration and warps can wrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.cokriging._posterior import CoregionalPosterior
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    KnownNormal,
    Normal,
    Predictive,
    Targets,
    with_std,
)
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._averaged import averaged_between


class Marginal(Conditioned):
    """Variable `j` given all the data, in its own units. `kernel` is its prior covariance."""

    def __init__(self, joint: CoregionalPosterior, j: int, kernel: Kernel) -> None:
        self.joint, self.j, variables = joint, j, joint.variables
        self.data, self.unit, own = (
            variables.members[j].data,
            variables.units[j],
            variables.terms(j),
        )
        covariance = translate(kernel, self.data.sites.axes).fixed()
        self.matrix = CovarianceMatrix(self.data.sites, covariance, self.data.noise)
        coef, cov = joint.trend.coef[own], joint.trend.coef_cov[own, own]
        self.trend = replace(joint.trend, coef=self.unit * coef, coef_cov=self.unit**2 * cov)

    def labelled(self, targets: Targets, include_noise: bool) -> Targets:
        return self.joint.variables.targets(targets, self.j, include_noise)

    def mean_and_variance(self, targets: Targets, include_noise: bool) -> tuple[Floats, Floats]:
        mean, variance = self.joint.mean_and_variance(self.labelled(targets, include_noise), False)
        return self.unit * mean, self.unit**2 * variance

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return Together([self], [targets], include_noise).members[0]

    def _field_covariance(self, targets: Targets) -> Floats:
        return self.at(targets, False).covariance()[..., 0]

    def _errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        predictive = self.at(targets, include_noise)
        return predictive.draws(count, rng)[:, 0] - predictive.mean()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """With each sample left out as a whole."""
        variables = self.joint.variables
        chosen = variables.samples.labels[0][variables.positions[self.j]]
        mean, variance = self.joint.samples_left_out(chosen, whole=True)
        return self.unit * mean[:, [self.j]], self.unit**2 * variance[:, self.j]

    def _block_variance(self, blocks: Blocks) -> Floats:
        model, variables = self.joint.matrix.covariance, self.joint.variables
        (sample, variable), points = variables.samples.labels, variables.sites.points
        variance = blocks.prior_variances(self.matrix.covariance) / self.unit**2
        for rows, nodes, weights in blocks.quadratures(2**17, 16 + 2**21 // len(sample)):
            cross = np.zeros((len(sample), len(nodes)))
            for sill, structure in zip(model.sills, model.structures, strict=False):
                averages = averaged_between(structure, nodes, weights, points, len(blocks))
                cross += sill[self.j, variable, None] * averages.T[sample]
            basis = np.zeros((len(nodes), variables.data.basis.shape[1]))
            basis[:, variables.terms(self.j)] = blocks[rows].basis(self.data.trend, nodes, weights)
            variance[rows] = self.joint.variance_given(variance[rows], cross, basis)
            advance("variances")
        return self.unit**2 * variance

    def block_mean_and_variance(self, blocks: Blocks, with_variance: bool) -> tuple[Floats, Floats]:
        mean = np.empty((len(blocks), 1))
        for batch in blocks.for_means().batches(2**19):
            basis = self.data.trend.basis(batch.nodes, blocks.covariates[batch.owners])
            mean[batch.rows] = batch.averages @ self.at(Targets(batch.nodes, basis), False).mean()
            advance("blocks")
        return mean, self._block_variance(blocks) if with_variance else np.zeros(len(blocks))


class Together:
    """Several variables at the same places. Their `members` share one cokriging and its draws."""

    def __init__(
        self, marginals: Sequence[Marginal], targets: Sequence[Targets], include_noise: bool
    ) -> None:
        self.marginals, self._units = marginals, np.array([x.unit for x in marginals])
        pairs = zip(marginals, targets, strict=True)
        self.targets = [marginal.labelled(own, include_noise) for marginal, own in pairs]
        points = np.stack([x.points for x in self.targets], axis=1)
        basis = np.stack([x.basis for x in self.targets], axis=1)
        long = Targets(np.concatenate(points), np.concatenate(basis))
        self._whole = marginals[0].joint.at(long, False)
        self._draws: Floats | None = None

    @property
    def members(self) -> list["_Member"]:
        return [_Member(self, k) for k in range(len(self.marginals))]

    def _by_variable(self, column: Floats) -> Floats:
        return column.reshape(-1, len(self._units)) * self._units

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        mean, std = map(self._by_variable, self._whole.moments())
        return mean, std

    @cached_property
    def mean(self) -> Floats:
        return self.moments[0] if "moments" in vars(self) else self._by_variable(self._whole.mean())

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """They are made once, for the first member that asks."""
        if self._draws is None:
            self._draws = self._whole.draws(count, rng).reshape(-1, len(self._units), count)
            self._draws *= self._units[:, None]
        return self._draws


@dataclass(frozen=True, eq=False)
class _Member(Normal, JointPredictive):
    together: Together
    k: int

    def mean(self) -> Floats:
        return self.together.mean[:, [self.k]]

    def moments(self) -> tuple[Floats, Floats]:
        mean, std = self.together.moments
        return mean[:, [self.k]], std[:, [self.k]]

    def covariance(self) -> Floats:
        own, targets = self.together.marginals[self.k], self.together.targets[self.k]
        return own.unit**2 * own.joint.covariance(targets, False)[..., None]

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.together.draws(count, rng)[:, [self.k]]


@dataclass(frozen=True, eq=False)
class Prepared:
    """`marginal` as a `Predictor`, whose answers were set up together with the other variables'."""

    marginal: Marginal
    at_targets: JointPredictive | None = None
    without_rows: tuple[Floats, Floats] | None = None

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return self.at_targets or self.marginal.at(targets, include_noise)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return self.marginal.over(boxes, covariates)

    def left_out(self) -> Predictive:
        return KnownNormal(*with_std(*(self.without_rows or self.marginal.leave_one_out())))


class SideBySide(JointPredictive):
    """Distributions of one variable each, as one with a column for each."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.members = members

    def mean(self) -> Floats:
        return np.hstack([x.mean() for x in self.members])

    def moments(self) -> tuple[Floats, Floats]:
        mean, std = map(np.hstack, zip(*(x.moments() for x in self.members), strict=True))
        return mean, std

    def quantiles(self, levels: Floats) -> Floats:
        return np.hstack([x.quantiles(levels) for x in self.members])

    def exceedance(self, threshold: Floats) -> Floats:
        each = np.broadcast_to(threshold, (len(threshold), len(self.members))).T[..., None]
        return np.hstack([x.exceedance(own) for x, own in zip(self.members, each, strict=True)])

    def covariance(self) -> Floats:
        return np.dstack([x.covariance() for x in self.members])

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        return np.hstack([x.draws(count, rng) for x in self.members])
