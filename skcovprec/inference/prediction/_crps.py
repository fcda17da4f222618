"""The continuous ranked probability score of Gaussian predictions, and of any others."""

import numpy as np
from scipy.special import ndtr

from skcovprec._runtime._typing import Floats


def crps(error: Floats, std: Floats) -> Floats:
    """Each prediction's score, from its absolute `error`. It is the error where `std` is zero."""
    z = np.minimum(error, 40 * std) / np.where(std > 0, std, 1.0) + 40 * (std == 0)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))


CRPS_LEVELS = (np.arange(100) + 0.5) / 100
"""Quantiles at these levels give a Gaussian's CRPS to about 0.01% on average."""


def crps_from_quantiles(truth: Floats, quantiles: Floats, levels: Floats) -> Floats:
    """Twice the pinball loss, integrated over ascending `levels`, which are the last axis."""
    widths = np.diff(np.r_[0.0, (levels[1:] + levels[:-1]) / 2, 1.0])
    errors = truth[..., None] - quantiles
    return 2 * (errors * (levels - (errors < 0))) @ widths
