"""`error_bars="local"`: a predictor whose `std` is multiplied by a factor for each place."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._sites import repeats
from skcovprec.inference.calibration._held_out import held_out_errors
from skcovprec.inference.calibration._regression import ScaleRegression
from skcovprec.inference.calibration._residuals import Residuals
from skcovprec.inference.calibration._roughness import Roughness, count_levels
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    Normal,
    Predictive,
    Predictor,
    Targets,
)
from skcovprec.kernels._translate import translate

FEWEST_CALIBRATED = 50
"""With fewer sites, held-out errors cannot tell a factor of 1.3 from one."""

_PLACES_AT_ONCE = 2**14
_LEFT_OUT_FOLDS = 10


def residuals_of(posterior: Conditioned, kernel: Kernel) -> Residuals:
    data = posterior.data
    values = data.values - data.basis @ posterior.trend.coef
    hidden = data.limits.sides != 0 if data.limits else None
    return Residuals(posterior.matrix, translate(kernel, data.sites.axes), values, hidden)


class LocalScale:
    """The factor at any place.

    `regression` may have been learnt on other sites of the same field.
    """

    def __init__(self, roughness: Roughness, regression: ScaleRegression) -> None:
        self.roughness, self.regression = roughness, regression
        self._pyramid = roughness.pyramid(np.ones(len(roughness.order), bool))

    @classmethod
    def learn(cls, residuals: Residuals) -> "LocalScale | None":
        """None if the data give no reason to change the model's error bars."""
        if len(np.unique(repeats(residuals.points))) < FEWEST_CALIBRATED:
            return None
        roughness = Roughness(residuals, count_levels(len(residuals)))
        held = held_out_errors(roughness)
        if not held.errors.any():
            return None
        weights = held.weights(residuals.space, roughness.spacing)
        regression = ScaleRegression(held, weights, roughness.spacing)
        return None if regression.is_neutral else cls(roughness, regression)

    def at(self, points: Floats) -> Floats:
        places = self.roughness.residuals.whitened(points)
        parts = spans(len(places), _PLACES_AT_ONCE)
        return np.concatenate(
            thread_map(lambda x: self.regression(self._pyramid.around(places[x])), parts)
        )

    def over(self, boxes: Boxes) -> Floats:
        """Its root mean square in each box, from more nodes the more sites the box may hold."""
        residuals = self.roughness.residuals
        widths = boxes.widest.sides(residuals.whitening)[0] / self.roughness.spacing
        orders, out = np.select([widths < 2, widths < 8], [1, 2], 4), np.empty(len(boxes))
        for span in spans(len(boxes), _PLACES_AT_ONCE):
            nodes, weights = boxes[span].quadrature(orders)
            squares = self.at(nodes.reshape(weights.size, -1)).reshape(weights.shape) ** 2
            out[span] = np.sqrt(np.sum(weights * squares, axis=1))
        return out

    def left_out(self) -> Floats:
        """At each site, from errors that its own value has no part in."""
        space = self.roughness.residuals.space
        folds, out = (
            np.random.default_rng(0).permutation(len(space)) % _LEFT_OUT_FOLDS,
            np.empty(len(space)),
        )
        for hidden in folds == np.arange(_LEFT_OUT_FOLDS)[:, None]:
            out[hidden] = self.regression(self.roughness.pyramid(~hidden).around(space[hidden]))
        return out

    def describe(self) -> str:
        points = self.roughness.residuals.points
        low, high = np.quantile(self.at(points[:: 1 + len(points) // DENSE_LIMIT]), [0.05, 0.95])
        return (
            "error_bars='local': std is the model's times a factor that held-out errors set. At "
            f"nine tenths of the sites it is between {low:.2g} and {high:.2g}."
        )


class Scaled(Normal):
    """A Gaussian distribution, stretched about its mean by the `factor` of each value."""

    def __init__(self, model: Predictive, factor: Callable[[], Floats]) -> None:
        self._model, self._factor = model, cache(factor)

    def mean(self) -> Floats:
        return self._model.mean()

    def stretched_moments(self) -> tuple[Floats, Floats, Floats | float]:
        return *self._model.moments(), self._factor()[:, None]

    def moments(self) -> tuple[Floats, Floats]:
        mean, std, factor = self.stretched_moments()
        return mean, std * factor


class _JointlyScaled(Scaled, JointPredictive):
    _model: JointPredictive

    def covariance(self) -> Floats:
        factor = self._factor()
        return self._model.covariance() * np.outer(factor, factor)[..., None]

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        draws, mean = self._model.draws(count, rng), self.mean()[..., None]
        draws -= mean
        draws *= self._factor()[:, None, None]
        draws += mean
        return draws


@dataclass(frozen=True, eq=False)
class LocallyScaled:
    """The Gaussian predictor `model` with local error bars. Its means are unchanged."""

    model: Predictor
    scale: LocalScale

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return _JointlyScaled(
            self.model.at(targets, include_noise), lambda: self.scale.at(targets.points)
        )

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return Scaled(self.model.over(boxes, covariates), lambda: self.scale.over(boxes))

    def left_out(self) -> Predictive:
        return Scaled(self.model.left_out(), self.scale.left_out)
