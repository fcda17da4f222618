"""Intervals for the variance and the range that allow for bias and skew.

A range that is estimated too short also gets too small a standard error, since the region then
seems to hold more independent pieces. So the interval holds the values from which the estimate is
within 1.96 standard errors, each judged by its own standard error and not by the estimate's.
These corrections are of first order, so they may lengthen a side and never shorten one.
"""

from contextlib import suppress

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._typing import Floats
from skcovprec.inference.tapered._likelihood import TwoTapers
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import parameters

_Z95 = float(ndtri(0.975))
# Under the first standard error the correction is negligible. Over the second the data do not
# determine the parameter, and no expansion about the estimate holds.
_CORRECTED_ERRORS = 0.03, 1.0
_MOST_SKEW = 0.5  # It lets an interval reach twice as far.


def interval_reaches(likelihood: TwoTapers, theta: Floats, cov: Floats) -> dict[int, Floats]:
    """How far down and up the 95% intervals reach. Each costs one more sandwich."""
    entries, errors, (least, most) = (
        parameters(likelihood.kernel),
        cov.diagonal() ** 0.5,
        _CORRECTED_ERRORS,
    )
    chosen = [
        j
        for j, p in enumerate(entries)
        if p.role in ("variance", "length") and least < errors[j] < most
    ]
    bias, reaches = likelihood.trend_bias(theta) if chosen else 0 * theta, {}
    for j in chosen:
        # The others move as their estimates would, but for any that the data leave open.
        moved = theta + _Z95 * cov[j] / errors[j] * (errors < most)
        with suppress(SingularCovariance):
            there = np.sqrt(likelihood.theta_cov(moved.clip(*likelihood.kernel.bounds.T))[j, j])
            skew = np.clip(there / errors[j] - 1, -_MOST_SKEW, _MOST_SKEW)
            sides = np.array([1.0, -1.0])
            plain = _Z95 * errors[j]
            reaches[j] = np.maximum(plain / (1 + sides * skew) + sides * bias[j], plain)
    return reaches
