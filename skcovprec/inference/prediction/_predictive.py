"""Predictive distributions, which are what every model returns.

Calibration, warps and non-Gaussian families wrap them. Nothing is computed until it is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes


@dataclass(frozen=True, eq=False)
class Targets:
    """Where to predict: points in the space of the sites, and the trend's basis there."""

    points: Floats
    basis: Floats


class Predictive(ABC):
    """The distribution of each of m values, for each of k replicates."""

    @property
    def tails(self) -> "Tails":
        """The shape of a Gaussian field's errors, once they are calibrated."""
        return NORMAL_TAILS

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, each of shape (m, k)."""

    def mean(self) -> Floats:
        """The mean alone, which may cost less."""
        return self.moments()[0]

    def stretched_moments(self) -> tuple[Floats, Floats, Floats | float]:
        """The model's own mean and std, and the factor that calibrates that std."""
        return *self.moments(), 1.0

    @abstractmethod
    def quantiles(self, levels: Floats) -> Floats:
        """Shape (m, k, n_levels). `levels` may be of shape (m, 1, n_levels) too."""

    @abstractmethod
    def exceedance(self, threshold: Floats) -> Floats:
        """The chance of a value above `threshold`, which broadcasts to the shape (m, k)."""


class JointPredictive(Predictive):
    """One that also knows how the values vary together."""

    @abstractmethod
    def covariance(self) -> Floats:
        """Shape (m, m, k), or (m, m, 1) if the replicates share it."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Joint draws, of shape (m, k, count)."""

    def variances_of(self, averages: csr_array) -> Floats | None:
        """Of each row's combination of the values, if that is Gaussian and solves can give it."""
        return None


class Predictor(Protocol):
    """A fitted model, as the estimators' methods of prediction see it."""

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        """Of the field at points, or with `include_noise` of new measurements there."""

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        """Of the field's averages over boxes."""

    def left_out(self) -> Predictive:
        """Of each row of the data given the others, in the order of the observations."""


def normal_exceedance(mean: Floats, std: Floats, threshold: Floats) -> Floats:
    return NORMAL_TAILS.exceedance(mean, std, threshold)


@dataclass(frozen=True)
class Tails:
    """Student's t, scaled so that its 95% interval is a standard normal's.

    Its standard deviation is then within 7% of one, for three degrees of freedom or more.
    """

    df: float = np.inf

    @property
    def _scale(self) -> float:
        return float(ndtri(0.975) / stdtrit(self.df, 0.975))

    def scores(self, levels: Floats) -> Floats:
        if np.isinf(self.df):
            return ndtri(levels)
        distinct, which = np.unique(levels, return_inverse=True)
        return self._scale * stdtrit(self.df, distinct)[which]

    def exceedance(self, mean: Floats | float, std: Floats, threshold: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scores = (mean - threshold) / np.where(std > 0, std, 1.0)
            chance = ndtr(scores) if np.isinf(self.df) else stdtr(self.df, scores / self._scale)
        return np.where(std > 0, chance, mean > threshold)


NORMAL_TAILS = Tails()


class Normal(Predictive):
    """Quantiles and chances for a subclass whose values are Gaussian."""

    def quantiles(self, levels: Floats) -> Floats:
        mean, std = self.moments()
        return mean[..., None] + std[..., None] * self.tails.scores(levels)

    def exceedance(self, threshold: Floats) -> Floats:
        return self.tails.exceedance(*self.moments(), threshold)


def with_std(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Moments from a `variance` that the replicates may share."""
    return mean, np.sqrt(variance).reshape(len(mean), -1) * np.ones(mean.shape)


class LazyNormal(Normal):
    """`compute(with_variance)` gives the mean and the variance, which it may skip."""

    def __init__(self, compute: Callable[[bool], tuple[Floats, Floats]]) -> None:
        self._compute = compute

    def moments(self) -> tuple[Floats, Floats]:
        return with_std(*self._compute(True))

    def mean(self) -> Floats:
        return self._compute(False)[0]


class KnownNormal(Normal):
    """One whose moments are at hand, with the `factor` and the `tails` that calibrate it."""

    def __init__(
        self, mean: Floats, std: Floats, factor: Floats | float = 1.0, tails: Tails = NORMAL_TAILS
    ) -> None:
        self._mean, self._std, self._factor, self._tails = mean, std, factor, tails

    @classmethod
    def of(cls, field: Predictive) -> "KnownNormal":
        return cls(*field.stretched_moments(), field.tails)

    @property
    def tails(self) -> Tails:
        return self._tails

    def stretched_moments(self) -> tuple[Floats, Floats, Floats | float]:
        return self._mean, self._std, self._factor

    def moments(self) -> tuple[Floats, Floats]:
        return self._mean, self._std * self._factor
