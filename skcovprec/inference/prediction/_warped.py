"""Predictions in the units of the values, from a Gaussian field that is a warp of them."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.data._bounds import Indicator
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Warp, normal_quadrature
from skcovprec.inference.prediction._blocks import plan_blocks
from skcovprec.inference.prediction._predictive import (
    NORMAL_TAILS,
    JointPredictive,
    KnownNormal,
    Predictive,
    Predictor,
    Tails,
    Targets,
)
from skcovprec.inference.prediction._support import block_variance, hermite_terms
from skcovprec.kernels._contract import AnyCovariance

_HERMITE_TERMS = 16
_BISECTIONS, _SUPPORT_STEPS = 60, 3


class WarpedNormal(Predictive):
    """`warp.blurred_inverse(z, within)` for a normal z.

    `within` is the variance that z leaves out, such as the nugget for the field alone, or the
    variation inside a block (the discrete Gaussian model of change of support). Where calibration
    stretches z, z is also shifted to keep the mean of the values, so that calibration moves no map.
    `exact_mean` replaces that mean.
    """

    def __init__(
        self,
        warp: Warp,
        field: Predictive,
        within: Floats | float = 0.0,
        exact_mean: Floats | None = None,
    ) -> None:
        self._warp, self._field, self._within, self._exact_mean = warp, field, within, exact_mean

    @cached_property
    def _normal(self) -> tuple[Floats, Floats, Floats]:
        """The model's mean of z, its calibrated standard deviation, and the mean of the values."""
        mean, std, stretch = self._field.stretched_moments()
        expected = self._exact_mean
        if expected is None:
            expected = self._warp.blurred_inverse(mean, std**2 + self._within)
        return mean, std * stretch, expected

    @cached_property
    def _centre(self) -> Floats:
        mean, std, expected = self._normal
        return self._warp.centre_for(expected, mean, std**2 + self._within)

    @property
    def _tails(self) -> Tails:
        """An indicator's mean is its whole distribution, and calibration keeps the mean."""
        return NORMAL_TAILS if isinstance(self._warp, Indicator) else self._field.tails

    def _values(self, z: Floats) -> Floats:
        """At values of z of shape (m, k, any)."""
        return self._warp.blurred_inverse(z, np.asarray(self._within)[..., None])

    def _at_scores(self, scores: Floats) -> Floats:
        return self._values(self._centre[..., None] + self._normal[1][..., None] * scores)

    def mean(self) -> Floats:
        return self._normal[2]

    def moments(self) -> tuple[Floats, Floats]:
        _, std, expected = self._normal
        return expected, self._warp.moments(self._centre, std, self._within)[1]

    def quantiles(self, levels: Floats) -> Floats:
        return self._at_scores(self._tails.scores(levels))

    def exceedance(self, threshold: Floats) -> Floats:
        warp, std, tails = self._warp, self._normal[1], self._tails
        if np.any(self._within):
            low, high = np.full(std.shape, -40.0), np.full(std.shape, 40.0)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                above = self._at_scores(middle[..., None])[..., 0] > threshold
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            chance = tails.exceedance(0.0, np.ones(1), high)
        else:
            chance = tails.exceedance(self._centre, std, warp.forward(np.asarray(threshold, float)))
        return np.select([threshold < warp.least, threshold >= warp.most], [1.0, 0.0], chance)


class _JointWarpedNormal(WarpedNormal, JointPredictive):
    _field: JointPredictive

    def covariance(self) -> Floats:
        """By Mehler's expansion in Hermite polynomials, with the exact variances."""
        matrix, (nodes, weights) = self._field.covariance(), normal_quadrature()
        deviations = np.sqrt(matrix.diagonal().T).clip(min=1e-150)
        correlation = (matrix / deviations / deviations[:, None]).clip(-1, 1)
        values = self._at_scores(nodes)
        values -= (values @ weights)[..., None]
        terms = values @ (weights[:, None] * hermevander(nodes, _HERMITE_TERMS))
        out = np.zeros((len(values), *values.shape[:2]))
        for degree in range(1, _HERMITE_TERMS + 1):
            term = terms[..., degree] / np.sqrt(factorial(degree))
            out += term * term[:, None] * correlation**degree
        # The rest of each variance goes with the next power, which keeps the matrix definite.
        rest = np.sqrt((self.moments()[1] ** 2 - out.diagonal().T).clip(min=0.0))
        return out + rest * rest[:, None] * correlation ** (_HERMITE_TERMS + 1)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        shift = self._centre - self._normal[0]
        return self._values(self._field.draws(count, rng) + shift[..., None])


@dataclass(frozen=True, eq=False)
class Warped:
    """The Gaussian predictor `field` of the warped `data`, whose nugget is that of `covariance`."""

    field: Predictor
    warp: Warp
    data: Observations
    covariance: AnyCovariance

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        within = 0.0 if include_noise else self.covariance.nugget_at(targets.points)[:, None]
        return _JointWarpedNormal(self.warp, self.field.at(targets, include_noise), within)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        """The mean is the average of the points' means."""
        mean, std, factor = self.field.over(boxes, covariates).stretched_moments()
        expected, total, variance = np.empty((3, *mean.shape))
        blocks = plan_blocks(boxes, covariates, self.data.sites, self.covariance)
        sill = self.covariance.prior_variance(boxes.points, False).clip(min=1e-300)
        surface = blocks.prior_variances(self.covariance) / sill
        for batch in blocks.for_means().batches(2**16):
            rows, averages = batch.rows, batch.averages
            targets = Targets(
                batch.nodes, self.data.trend.basis(batch.nodes, covariates[batch.owners])
            )
            at, deviation, _ = self.field.at(targets, True).stretched_moments()
            expected[rows] = averages @ self.warp.blurred_inverse(at, deviation**2)
            total[rows] = averages @ (deviation**2 + (at - mean[batch.owners]) ** 2)
            nugget = self.covariance.nugget_at(batch.nodes)[:, None]
            own = np.sqrt((deviation**2 - nugget).clip(min=0.0))
            errors = (std[rows] / (averages @ own).clip(min=1e-150)) ** 2
            terms, n_sides = (
                hermite_terms(self.warp, at, deviation, own),
                int(np.sum(boxes.size > 0)),
            )
            variance[rows] = block_variance(terms, averages, errors, surface[rows, None], n_sides)
        total = np.maximum(total, std**2)
        std = self._std_for(variance, expected, KnownNormal(mean, std), total)
        return WarpedNormal(
            self.warp, KnownNormal(mean, std, factor), (total - std**2).clip(min=0.0), expected
        )

    def _std_for(
        self, variance: Floats, expected: Floats, average: KnownNormal, total: Floats
    ) -> Floats:
        """The root of the part of `total` that gives a block's value this `variance`."""
        mean, std = average.moments()
        centre = self.warp.centre_for(expected, mean, total)
        for _ in range(_SUPPORT_STEPS):
            found = self.warp.moments(centre, std, (total - std**2).clip(min=0.0))[1]
            ratio = np.divide(np.sqrt(variance), found, out=np.ones(std.shape), where=found > 0)
            # The value's std grows at least in proportion to this one, and faster when it is large.
            std = np.minimum(
                std * ratio ** (1 / (1 + std**2 / total.clip(min=1e-300) / 2)), total**0.5
            )
        return std

    def left_out(self) -> Predictive:
        return WarpedNormal(self.warp, self.field.left_out())
