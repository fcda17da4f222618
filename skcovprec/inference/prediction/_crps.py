"""The continuous ranked probability score of Gaussian predictions."""

import numpy as np
from scipy.special import ndtr

from skcovprec._runtime._typing import Floats


def crps(error: Floats, std: Floats) -> Floats:
    """Each prediction's score, from its absolute `error`. It is the error where `std` is zero."""
    z = np.minimum(error, 40 * std) / np.where(std > 0, std, 1.0) + 40 * (std == 0)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))
