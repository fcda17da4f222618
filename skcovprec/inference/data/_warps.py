"""Increasing transforms under which values are closer to a Gaussian field."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._terms import row_name, setting
from skcovprec._runtime._typing import Floats, Ints

_POWERS = np.arange(11) / 10  # The Box–Cox powers that are tried.
# Zeros have no density to compare powers by. This is the usual one for rain.
_POWER_WITH_ZEROS = 0.5
_MOST_KNOTS = 200
_MANY_ZEROS = 0.1  # The share of zeros from which a Gaussian map is negative in places.


WarpSetting = str | float | None
"""The estimators' parameter `warp`."""


class Warp(ABC):
    """From values to the field and back. No value is under `least`."""

    least = 0.0

    @property
    @abstractmethod
    def setting(self) -> str | float:
        """The estimators' parameter `warp` that gives this one on the same data."""

    @abstractmethod
    def forward(self, values: Floats) -> Floats: ...

    @abstractmethod
    def inverse(self, field: Floats) -> Floats: ...

    def blurred_inverse(self, field: Floats, variance: Floats | float) -> Floats:
        """The mean value where the field is normal with this mean and variance."""
        if not np.any(variance):
            return self.inverse(field)
        std, (nodes, weights) = np.sqrt(variance), normal_quadrature()
        return sum(
            (w * self.inverse(field + x * std) for x, w in zip(nodes, weights, strict=True)),
            np.zeros(()),
        )

    def moments(self, mean: Floats, std: Floats, within: Floats | float) -> tuple[Floats, Floats]:
        """The mean and std of `blurred_inverse(field, within)`, for a normal field."""
        centre = self.blurred_inverse(mean, within)
        first, second = np.zeros(mean.shape), np.zeros(mean.shape)
        for node, weight in zip(*normal_quadrature(), strict=True):
            change = self.blurred_inverse(mean + node * std, within) - centre
            first += weight * change
            second += weight * change**2
        return centre + first, np.sqrt((second - first**2).clip(min=0.0))


@cache
def normal_quadrature() -> tuple[Floats, Floats]:
    """The trapezoidal rule for a standard normal. Unlike Gauss's, it copes with a warp's kinks."""
    nodes = np.linspace(-6, 6, 49)
    return nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()


class Logarithm(Warp):
    setting = "log"

    def forward(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(values.clip(min=0.0))

    def inverse(self, field: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(field)

    def blurred_inverse(self, field: Floats, variance: Floats | float) -> Floats:
        return self.inverse(field + variance / 2)

    def moments(self, mean: Floats, std: Floats, within: Floats | float) -> tuple[Floats, Floats]:
        expected = self.blurred_inverse(mean, std**2 + within)
        with np.errstate(over="ignore"):
            return expected, expected * np.sqrt(np.expm1(std**2))


@dataclass(frozen=True)
class Power(Warp):
    """Box and Cox's transform, without its shift and scale.

    A field under zero is a value of zero.
    """

    power: float

    @property
    def setting(self) -> float:
        return self.power

    def forward(self, values: Floats) -> Floats:
        return np.where(values < 0, -np.inf, values.clip(min=0.0) ** self.power)

    def inverse(self, field: Floats) -> Floats:
        return field.clip(min=0.0) ** (1 / self.power)


class NormalScore(Warp):
    """Ranks as normal quantiles, linear between knots. Tied values share their middle rank.

    Downwards it stops at the least value. Upwards it goes on with the slope of the upper tail.
    """

    setting = "normal-score"

    def __init__(self, values: Floats) -> None:
        distinct, counts = np.unique(values, return_counts=True)
        scores = ndtri((np.cumsum(counts) - counts / 2) / values.size)
        wanted = np.linspace(scores[0], scores[-1], _MOST_KNOTS)
        knots = np.unique(np.searchsorted(scores, wanted).clip(max=len(scores) - 1))
        tail = min(int(np.searchsorted(scores, scores[-1] - 1)), len(scores) - 2)
        slope = (distinct[-1] - distinct[tail]) / ((scores[-1] - scores[tail]) or 1.0)
        self._scores = np.r_[scores[knots], scores[-1] + 100]
        self._values = np.r_[distinct[knots], distinct[-1] + 100 * slope]
        self.least = float(distinct[0])

    def forward(self, values: Floats) -> Floats:
        if self._values[-1] == self.least:
            return np.where(values == self.least, 0.0, np.copysign(np.inf, values - self.least))
        return np.interp(values, self._values, self._scores, left=-np.inf)

    def inverse(self, field: Floats) -> Floats:
        return np.interp(field, self._scores, self._values)


def best_power(values: Floats, neighbours: Ints) -> float:
    """The Box–Cox power under which each value is likeliest, given the mean of its neighbours."""
    if not values.all():
        return _POWER_WITH_ZEROS
    relative, misfits = np.log(values) - np.log(values).mean(), []
    for power in _POWERS:  # About the geometric mean, the Jacobian is the same for every power.
        field = np.expm1(power * relative) / power if power else relative
        misfits.append(np.mean((field - field[neighbours].mean(axis=1)) ** 2))
    return float(_POWERS[np.argmin(misfits)])


def _require_in_domain(name: str | float, values: Floats) -> None:
    logarithm = name in ("log", 0)
    if len(bad := np.flatnonzero(np.any(values <= 0 if logarithm else values < 0, axis=1))):
        others = ("boxcox", "normal-score")[bool(values.min() < 0) :]
        raise ValueError(
            f"{setting('warp', name)} needs values "
            f"{'above zero' if logarithm else 'of zero or more'}, and {row_name(bad[0])} has "
            f"{values[bad[0]].min():g}. Use {setting('warp', *others)}. Dropping the "
            f"{len(bad):,} low value(s) would bias the map upwards."
        )


def make_warp(name: str | float, values: Floats, neighbours: Callable[[], Ints]) -> Warp:
    """The warp that the parameter `warp` names. `neighbours` gives each row's nearest others."""
    if name == "normal-score":
        return NormalScore(values)
    _require_in_domain(name, values)
    if name == "boxcox":
        name = best_power(values, neighbours())
    power = 0.0 if name == "log" else float(name)
    return Power(power) if power else Logarithm()


def has_many_zeros(values: Floats) -> bool:
    """Whether they are like rain: never negative, and often but not always zero."""
    return bool(values.min() == 0 and _MANY_ZEROS <= np.mean(values == 0) < 1)
