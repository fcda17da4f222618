"""Values of `theta` to start a search from, at the scales of the data."""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._default_kernels import data_variance, extents_of
from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._family import family
from skcovprec.kernels._parameters import parameters, scale_direction

_RANGE_SHARES = 0.003, 0.03, 0.2  # The ranges to start from, as shares of the data's extent.


def data_starts(data: Observations, kernel: Kernel) -> list[Floats]:
    """Values of `theta` with ranges from short to long, and the variance of the data."""
    entries, bounds = parameters(kernel), kernel.bounds.T
    radial = list(dict.fromkeys(p.path for p in entries if p.role == "length"))
    rotated = any(p.role == "angle" for p in entries)
    direction, _ = scale_direction(kernel)
    given, at, variance = kernel.theta, family(kernel, data.sites.axes), data_variance(data)
    sizes = {p.size: extents_of(data.sites, p.size) for p in entries if p.role == "length"}
    starts = []
    for share in _RANGE_SHARES if radial else (1.0,):
        for angle in np.radians([0, 45, 90, -45]) if rotated else (0.0,):
            theta = given.copy()
            for j, p in enumerate(entries):
                if p.role == "length":
                    # Several scales must start apart, and an angle needs a long axis to turn.
                    extents = sizes[p.size].copy()
                    if rotated and p.size > 1:
                        extents[:2] = extents[:2].mean() * np.array([1.2, 0.8])
                    theta[j] = np.log(share * extents[p.index] / 6 ** radial.index(p.path))
                elif p.role != "shape":
                    first_angle = p.role == "angle" and p.index == 0
                    theta[j] = np.log(0.1) if p.role == "nugget" else angle * first_angle
            covariance = at(theta)
            prior = abs(covariance.prior_variance(data.sites.points[:100], True).mean()) or 1.0
            starts.append((theta + direction * np.log(variance / prior)).clip(*bounds))
    return starts
