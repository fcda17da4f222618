"""`error_bars="local"`: a predictor whose `std` is multiplied by a factor for each place."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._terms import setting
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._sites import repeats
from skcovprec.inference.calibration._held_out import held_out_errors
from skcovprec.inference.calibration._parameter_error import ParameterError
from skcovprec.inference.calibration._regression import ScaleRegression
from skcovprec.inference.calibration._residuals import Residuals
from skcovprec.inference.calibration._roughness import Pyramid, Roughness, count_levels
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._predictive import (
    NORMAL_TAILS,
    JointPredictive,
    Normal,
    Predictive,
    Predictor,
    Tails,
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
    """The factor at any place: for the size of the errors around it, and for that of the kernel.

    `regression` may have been learnt on other sites of the same field.
    """

    parameter_error: ParameterError | None = None

    def __init__(self, roughness: Roughness, regression: ScaleRegression | None) -> None:
        self.roughness, self.regression = roughness, regression
        self._pyramid = roughness.pyramid(np.ones(len(roughness.order), bool))

    @classmethod
    def learn(cls, posterior: Conditioned, kernel: Kernel) -> "LocalScale | None":
        """None if the data give no reason to change the model's error bars."""
        data, regression = posterior.data, None
        enough = len(np.unique(repeats(data.sites.points))) >= FEWEST_CALIBRATED
        if not (enough or ParameterError.matters(data, kernel)):
            return None
        residuals = residuals_of(posterior, kernel)
        roughness = Roughness(residuals, count_levels(len(residuals)))
        if enough and (held := held_out_errors(roughness)).errors.any():
            weights = held.weights(residuals.space, roughness.spacing)
            regression = ScaleRegression(held, weights, roughness.spacing)
        scale = cls(roughness, None if regression is None or regression.is_neutral else regression)
        if ParameterError.matters(data, kernel):
            scale.parameter_error = ParameterError.learn(data, kernel, roughness, scale._pyramid)
        return scale if scale.regression or scale.parameter_error else None

    @property
    def tails(self) -> Tails:
        """Both causes mix normals of different variances, so their weights in the tails add up."""
        parts = self.regression, self.parameter_error
        weight = sum(1 / part.tails.df for part in parts if part)
        return Tails(max(1 / weight, 2.0)) if weight else NORMAL_TAILS

    def _factor(self, pyramid: Pyramid, places: Floats) -> Floats:
        around, parts = pyramid.around(places), (self.regression, self.parameter_error)
        return np.prod([part(around) for part in parts if part], axis=0)

    def at(self, points: Floats) -> Floats:
        places = self.roughness.residuals.whitened(points)
        parts = spans(len(places), _PLACES_AT_ONCE)
        return np.concatenate(thread_map(lambda x: self._factor(self._pyramid, places[x]), parts))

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

    def without(self, folds: Sequence[Fold]) -> "list[LocalScale]":
        """For each fold, the scale among its training sites, learnt from their errors alone."""
        roughness, space = self.roughness, self.roughness.residuals.space
        held = held_out_errors(roughness) if self.regression else None

        def learn(fold: Fold) -> LocalScale:
            scale, known = copy(self), np.isin(np.arange(len(space)), fold.train)
            scale._pyramid = roughness.pyramid(known)
            if held is not None and (own := held.take(known[held.rows])).errors.any():
                weights = own.weights(space, roughness.spacing)
                scale.regression = ScaleRegression(own, weights, roughness.spacing)
            return scale

        return thread_map(learn, folds)

    def left_out(self) -> Floats:
        """At each site, from errors that its own value has no part in."""
        space = self.roughness.residuals.space
        folds, out = (
            np.random.default_rng(0).permutation(len(space)) % _LEFT_OUT_FOLDS,
            np.empty(len(space)),
        )
        for hidden in folds == np.unique(folds)[:, None]:
            out[hidden] = self._factor(self.roughness.pyramid(~hidden), space[hidden])
        return out

    def describe(self) -> str:
        points = self.roughness.residuals.points
        low, high = np.quantile(self.at(points[:: 1 + len(points) // DENSE_LIMIT]), [0.05, 0.95])
        causes = {
            "held-out errors": self.regression,
            "the kernel's own uncertainty": self.parameter_error,
        }
        tails = f" Quantiles follow Student's t with {self.tails.df:.0f} degrees of freedom."
        return (
            f"{setting('error_bars', 'local')}: std is the model's times a factor for "
            f"{' and '.join(name for name, part in causes.items() if part)}. At nine tenths of the "
            f"sites it is between {low:.2g} and {high:.2g}.{tails * (self.tails.df < 30)}"
        )


class Scaled(Normal):
    """A Gaussian distribution, stretched about its mean by the `factor` of each value."""

    def __init__(
        self, model: Predictive, factor: Callable[[], Floats], tails: Tails = NORMAL_TAILS
    ) -> None:
        self._model, self._factor, self._tails = model, cache(factor), tails

    @property
    def tails(self) -> Tails:
        return self._tails

    def mean(self) -> Floats:
        return self._model.mean()

    def stretched_moments(self) -> tuple[Floats, Floats, Floats | float]:
        return *self._model.moments(), self._factor()[:, None]

    def moments(self) -> tuple[Floats, Floats]:
        mean, std, factor = self.stretched_moments()
        return mean, std * factor


class JointlyScaled(Scaled, JointPredictive):
    _model: JointPredictive

    def covariance(self) -> Floats:
        factor = self._factor()
        return self._model.covariance() * np.outer(factor, factor)[..., None]

    def variances_of(self, averages: csr_array) -> Floats | None:
        return self._model.variances_of(csr_array(averages * self._factor()))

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
        return JointlyScaled(
            self.model.at(targets, include_noise),
            lambda: self.scale.at(targets.points),
            self.scale.tails,
        )

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return Scaled(self.model.over(boxes, covariates), lambda: self.scale.over(boxes))

    def left_out(self) -> Predictive:
        return Scaled(self.model.left_out(), self.scale.left_out, self.scale.tails)
