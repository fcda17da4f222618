"""A kriging model whose predictions at points are corrected."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.learned._correction import Correction, Kriged
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.calibration._local_scale import JointlyScaled
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    KnownNormal,
    Normal,
    Predictive,
    Predictor,
    Targets,
)
from skcovprec.kernels._translate import translate


@dataclass(frozen=True, eq=False)
class _Described(Targets):
    features: Floats


@dataclass(frozen=True, eq=False)
class _Shifted(Normal, JointPredictive):
    field: JointPredictive
    shift: Callable[[], Floats]

    def moments(self) -> tuple[Floats, Floats]:
        mean, std = self.field.moments()
        return mean + self.shift()[:, None], std

    def covariance(self) -> Floats:
        return self.field.covariance()

    def variances_of(self, averages: csr_array) -> Floats | None:
        return self.field.variances_of(averages)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        return self.field.draws(count, rng) + self.shift()[:, None, None]


@dataclass(frozen=True, eq=False)
class _Corrected:
    """Blocks, and the nodes of their quadrature, are the `usual` kriging's."""

    model: FittedModel
    usual: Predictor
    correction: Correction

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        if not isinstance(targets, _Described):
            return self.usual.at(targets, include_noise)
        model, features = self.model, targets.features
        field = model.field.at(targets, include_noise)

        @cache
        def found() -> Floats:
            mean, std = (x[:, 0] for x in field.moments())
            if not include_noise:
                covariance = translate(model.kernel, model.data.sites.axes)
                std = np.sqrt(std**2 + covariance.nugget_at(targets.points))
            return self.correction.at(Kriged(targets, features, mean, std))

        shifted = _Shifted(field, lambda: found()[0])
        return JointlyScaled(shifted, lambda: found()[1], self.correction.tails)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return self.usual.over(boxes, covariates)

    def left_out(self) -> Predictive:
        mean, std = self.model.field.left_out().moments()
        shift, factor = self.correction.left_out[..., None]
        return KnownNormal(mean + shift, std, factor, self.correction.tails)


@dataclass(frozen=True, eq=False)
class _WithoutFeatures:
    """A block's covariates are the first `n_terms` alone."""

    usual: Predictor
    n_terms: int

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return self.usual.at(targets, include_noise)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return self.usual.over(boxes, covariates[:, : self.n_terms])

    def left_out(self) -> Predictive:
        return self.usual.left_out()


@dataclass(frozen=True, eq=False)
class LearnedModel(FittedModel):
    """Its covariates are the `n_terms` of the kriging, and then the regressor's features."""

    n_terms: int = 0
    correction: Correction | None = None

    @property
    def calibrated(self) -> Predictor:
        usual = super().calibrated
        return _Corrected(self, usual, self.correction) if self.correction else usual

    @property
    def predictor(self) -> Predictor:
        return _WithoutFeatures(super().predictor, self.n_terms)

    def targets(self, coordinates: Floats, covariates: Floats) -> Targets:
        terms, features = np.hsplit(covariates, [self.n_terms])
        plain = super().targets(coordinates, terms)
        return _Described(plain.points, plain.basis, features)
