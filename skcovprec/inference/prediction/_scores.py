"""Scores of a Gaussian field's predictions, in the units of the values."""

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._crps import CRPS_LEVELS, crps, crps_from_quantiles
from skcovprec.inference.prediction._predictive import KnownNormal
from skcovprec.inference.prediction._warped import WarpedNormal


def held_out_scores(truth: Floats, field: KnownNormal, warp: Warp | None) -> Floats:
    """Error, CRPS and whether the 95% interval holds, stacked. `truth` is on the field's scale."""
    mean, std = field.moments()
    inside = np.abs(truth - mean) <= ndtri(0.975) * std
    if warp is None:
        return np.array([truth - mean, crps(np.abs(truth - mean), std), inside])
    values, predicted = warp.inverse(truth), WarpedNormal(warp, field)
    score = crps_from_quantiles(values, predicted.quantiles(CRPS_LEVELS), CRPS_LEVELS)
    return np.array([values - predicted.mean(), score, inside])
