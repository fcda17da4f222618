"""`error_bars="local"` for windows: their `std`, drawn halfway to a calibrated one."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.calibration._local_scale import JointlyScaled, Scaled
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    Predictive,
    Predictor,
    Targets,
)


def _factor(own: Predictive, calibrated: Predictive) -> Floats:
    mine, theirs = (np.mean(x.moments()[1] ** 2, axis=1) for x in (own, calibrated))
    return np.divide(theirs, mine, out=np.ones(len(mine)), where=mine > 0) ** 0.25


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The means and correlations of `windows`, with the geometric mean of two error bars.

    The windows know the local shape of the covariance, but only from short lags. The `reference`
    has been tested in gaps of every width.
    """

    windows: Predictor
    reference: Predictor

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        own, other = (x.at(targets, include_noise) for x in (self.windows, self.reference))
        return JointlyScaled(own, partial(_factor, own, other), other.tails)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        own, other = (x.over(boxes, covariates) for x in (self.windows, self.reference))
        return Scaled(own, partial(_factor, own, other))

    def left_out(self) -> Predictive:
        own, other = self.windows.left_out(), self.reference.left_out()
        return Scaled(own, partial(_factor, own, other), other.tails)
