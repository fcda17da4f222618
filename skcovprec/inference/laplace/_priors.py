"""The priors of a latent model whose kernel we chose.

Counts and presence say little of a field where they are zero, and its variance then runs away. Far
from the data the map is the mean over that variance, which may be many times the data's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace.families._links import LOGIT, Link
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import stationary_covariance

LEVEL_STD = 0.1
"""How far the mean of a map without data may lie from the data's, on the scale of the link."""

SILL_STD = 1.0
"""Of the logarithm of the variance of a field on the scale of a link, about one."""

LEAST_NOISE = 0.15
"""As a share of the variance, times the square of the share of rows that are censored.

Without noise, Laplace's method takes a limit that the mode keeps as certain, and so rewards itself.
"""

# Where rows only say on which side the field is, Laplace's likelihood is highest for white noise,
# and no weak prior holds it. So the variance is bounded, and the length in spacings of the sites.
_MOST_VARIANCE, _LEAST_SPACINGS = 16.0, 2.0
_SILL_OVER_SEEN = 1.25  # A sample shows less than the whole of a long tail.
_LOGIT_AS_PROBIT = 0.346  # The logistic mean of N(m, v) is nearly that at m / √(1 + this × v).


@dataclass(frozen=True, eq=False)
class LevelPrior:
    """That the model's mean at the rows, before it has seen their values, is that of the values."""

    link: Link
    weights: Floats
    level: float

    @classmethod
    def of(cls, link: Link, values: Measurements) -> "LevelPrior | None":
        """None where the values do not show their mean, or it is out of the link's reach."""
        total = values.exposure.sum()
        level = float(link.field(values.y.sum() / total))
        known = np.isfinite(level) and not values.censored.any()
        return cls(link, values.exposure / total, level) if known else None

    def misfit(self, trend: Floats, variance: float) -> tuple[float, Floats, float]:
        """In standard deviations; and its slopes in the trend and in the log of the variance."""
        if self.link is LOGIT:
            shrink = 1 / (1 + _LOGIT_AS_PROBIT * variance)
            means = LOGIT.mean(trend * np.sqrt(shrink)).clip(1e-12, 1 - 1e-12)
            mean = self.weights @ means
            slopes = self.weights * means * (1 - means) * np.sqrt(shrink) / (mean * (1 - mean))
            in_variance, field = -slopes @ trend * (1 - shrink) / 2, LOGIT.field(mean)
        else:
            shares = self.weights * np.exp(trend - trend.max())
            slopes, in_variance = shares / shares.sum(), variance / 2
            field = np.log(shares.sum()) + trend.max() + variance / 2
        return float(field - self.level) / LEVEL_STD, slopes / LEVEL_STD, in_variance / LEVEL_STD


def for_positive_means(correlation: Kernel, values: Measurements) -> Kernel:
    """Sill × `correlation`, whose lognormal field varies not much more than the values do.

    Where a habitat ends, a larger sill would fit the zeros, and overshoot every patch.
    """
    rates = values.y / values.exposure
    seen = np.log1p(rates.var() / (rates.mean() ** 2 or 1.0))
    return ConstantKernel(0.9, (1e-6, max(1.0, _SILL_OVER_SEEN * float(seen)))) * correlation


def for_one_sided_rows(correlation: Kernel, sites: Sites, variance: float) -> Kernel:
    """Sill × `correlation`, within the bounds where Laplace's method serves presence and limits."""
    whitening = stationary_covariance(correlation, sites.axes).whitening(sites.points)
    space = (sites.points - sites.points[0]) @ whitening
    nearest = KDTree(space).query(space[:: 1 + len(space) // DENSE_LIMIT], [min(2, len(space))])[0]
    lengths = np.exp(correlation.theta[[p.role == "length" for p in parameters(correlation)]])
    least = lengths * _LEAST_SPACINGS * np.median(nearest) / lengths.min()
    bounds = np.reshape(correlation.length_scale_bounds, (-1, 2)) * np.ones((len(least), 1))
    bounds[:, 0] = least.clip(bounds[:, 0], bounds[:, 1] / 10)
    held = clone(correlation).set_params(length_scale_bounds=np.squeeze(bounds).tolist())
    held.theta = correlation.theta.clip(*held.bounds.T)
    return ConstantKernel(variance, (1e-6 * variance, _MOST_VARIANCE * variance)) * held
