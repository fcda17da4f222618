"""Scores of a Gaussian field's predictions, in the units of the values."""

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._crps import CRPS_LEVELS, crps, crps_from_quantiles
from skcovprec.inference.prediction._predictive import Predictive
from skcovprec.inference.prediction._warped import WarpedNormal


def held_out_scores(data: Observations, rows: Ints, field: Predictive, warp: Warp | None) -> Floats:
    """Error, CRPS and whether the 95% interval holds, stacked, for the `field` at these `rows`.

    With censored data, a prediction and its value are both cut off at the limits.
    """
    (mean, std), truth = field.moments(), data.reported[0][rows]
    reach = ndtri(0.975) * std
    if warp is None and data.limits is None:
        return np.array(
            [truth - mean, crps(np.abs(truth - mean), std), np.abs(truth - mean) <= reach]
        )
    low, high = np.array(-np.inf), np.array(np.inf)
    above: Floats | float = 0.0  # At its limit itself, an indicator has its lower value.
    if data.limits:
        low, high = (x[rows, None] for x in data.limits.scored_range())
        above = 1e-300 * data.limits.sides[rows, None]
    inside = ((mean - reach).clip(low, high) <= truth) & (truth <= (mean + reach).clip(low, high))
    if warp:
        field = WarpedNormal(warp, field)
        low, high = (np.where(np.isinf(x), x, warp.inverse(x)) for x in (low, high + 1e-300))
        truth = warp.inverse(truth + above)
    quantiles = field.quantiles(CRPS_LEVELS).clip(low[..., None], high[..., None])
    errors = truth - (quantiles.mean(axis=-1) if data.limits else field.mean())
    return np.array([errors, crps_from_quantiles(truth, quantiles, CRPS_LEVELS), inside])
