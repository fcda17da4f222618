"""Predictive distributions, which are what every model returns.

Calibration, warps and non-Gaussian families wrap them. Nothing is computed until it is asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes


@dataclass(frozen=True, eq=False)
class Targets:
    """Where to predict: points in the space of the sites, and the trend's basis there."""

    points: Floats
    basis: Floats


class Predictive(ABC):
    """The distribution of each of m values, for each of k replicates."""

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
        """Shape (m, k, len(levels))."""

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


class Predictor(Protocol):
    """A fitted model, as the estimators' methods of prediction see it."""

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        """Of the field at points, or with `include_noise` of new measurements there."""

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        """Of the field's averages over boxes."""

    def left_out(self) -> Predictive:
        """Of each row of the data given the others, in the order of the observations."""


def normal_exceedance(mean: Floats, std: Floats, threshold: Floats) -> Floats:
    with np.errstate(over="ignore"):
        scores = (mean - threshold) / np.where(std > 0, std, 1.0)
    return np.where(std > 0, ndtr(scores), mean > threshold)


class Normal(Predictive):
    """Quantiles and chances for a subclass whose values are Gaussian."""

    def quantiles(self, levels: Floats) -> Floats:
        mean, std = self.moments()
        return mean[..., None] + std[..., None] * ndtri(levels)

    def exceedance(self, threshold: Floats) -> Floats:
        return normal_exceedance(*self.moments(), threshold)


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
    """One whose moments are at hand, with the `factor` that calibrates `std`."""

    def __init__(self, mean: Floats, std: Floats, factor: Floats | float = 1.0) -> None:
        self._mean, self._std, self._factor = mean, std, factor

    def stretched_moments(self) -> tuple[Floats, Floats, Floats | float]:
        return self._mean, self._std, self._factor

    def moments(self) -> tuple[Floats, Floats]:
        return self._mean, self._std * self._factor
