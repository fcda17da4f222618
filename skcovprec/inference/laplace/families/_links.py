"""The maps from the field to the mean of one unit of exposure."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logit

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.laplace.families._quadrature import normal_rule, over_points

_LARGEST_LOG = 300.0  # The square of its exponential is still a float.


class Link(ABC):
    name: str

    @abstractmethod
    def mean(self, f: Floats) -> Floats:
        """The mean at a value of the field."""

    @abstractmethod
    def field(self, mean: Floats) -> Floats:
        """The inverse. It is infinite for a mean that is out of reach."""

    @abstractmethod
    def moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        """The expectation and the variance of `mean(f)` for a normal field."""


class _Identity(Link):
    name = "identity"

    def mean(self, f: Floats) -> Floats:
        return f

    def field(self, mean: Floats) -> Floats:
        return mean

    def moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        return mean, std**2


class _Log(Link):
    name = "log"

    def mean(self, f: Floats) -> Floats:
        return np.exp(np.clip(f, -_LARGEST_LOG, _LARGEST_LOG))

    def field(self, mean: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mean, 0.0))

    def power_mean(self, mean: Floats, std: Floats, exposure: Floats, power: float) -> Floats:
        """The expectation of (`exposure` exp f) to this `power`."""
        return exposure**power * self.mean(power * mean + (power * std) ** 2 / 2)

    def moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        variance = self.mean(2 * mean + 2 * std**2) * -np.expm1(-(std**2))
        return self.mean(mean + std**2 / 2), variance


class _Logit(Link):
    name = "logit"

    def mean(self, f: Floats) -> Floats:
        return expit(f)

    def field(self, mean: Floats) -> Floats:
        return logit(np.clip(mean, 0.0, 1.0))

    def moments(self, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
        def integrate(mean: Floats, std: Floats) -> Floats:
            nodes, weights = normal_rule(mean, std, 0.0, 2.0)
            chances = expit(nodes)
            first = np.sum(weights * chances, axis=1, keepdims=True)
            return np.column_stack([first, np.sum(weights * (chances - first) ** 2, axis=1)])

        both = over_points(integrate, mean, std)
        return both[:, 0].clip(max=1.0), both[:, 1]


class LinkWarp(Warp):
    """A link of positive means as a warp, so that they change their support as warped values do."""

    setting = None

    def __init__(self, link: Link) -> None:
        self._link, self.most = link, float(link.mean(np.array(np.inf)))

    def forward(self, values: Floats) -> Floats:
        return self._link.field(values)

    def inverse(self, field: Floats) -> Floats:
        return self._link.mean(field)


IDENTITY, LOG, LOGIT = _Identity(), _Log(), _Logit()
