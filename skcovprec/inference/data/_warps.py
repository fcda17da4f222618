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
_MOST_KNOTS, _TABLE_SIZE = 200, 2**14
_CENTRE_TOL, _MOST_GUESSES = 1e-6, 40  # The first is a share of the distance from a bound.
_MANY_ZEROS = 0.1  # The share of zeros from which a Gaussian map is negative in places.


WarpSetting = str | float | None
"""The estimators' parameter `warp`."""

Bounds = tuple[float | None, ...] | None
"""Their parameter `bounds`."""


class Warp(ABC):
    """From values to the field and back. No value is under `least`, or over `most`."""

    least: float = 0.0
    most: float = np.inf

    @property
    @abstractmethod
    def setting(self) -> WarpSetting:
        """The estimators' parameter `warp` that gives this one on the same data."""

    @abstractmethod
    def forward(self, values: Floats) -> Floats: ...

    @abstractmethod
    def inverse(self, field: Floats) -> Floats: ...

    def blurred_inverse(self, field: Floats, variance: Floats | float) -> Floats:
        """The mean value where the field is normal with this mean and variance."""
        if not np.any(variance):
            return self.inverse(field)
        if np.size(field) > 8 * _TABLE_SIZE and not np.ptp(variance) and np.ptp(field) < np.inf:
            table = np.linspace(field.min(), field.max(), _TABLE_SIZE)  # Draws share one nugget.
            return np.interp(field, table, self.blurred_inverse(table, float(np.max(variance))))
        std, (nodes, weights) = np.sqrt(variance), normal_quadrature()
        return sum(
            (w * self.inverse(field + x * std) for x, w in zip(nodes, weights, strict=True)),
            np.zeros(()),
        )

    def centre_for(self, expected: Floats, near: Floats, variance: Floats) -> Floats:
        """The field for which `blurred_inverse` is `expected`, by false position from `near`."""
        variance, out = np.broadcast_to(variance, near.shape).ravel(), near.ravel().copy()
        goal, step = expected.ravel(), np.sqrt(variance)
        miss = self.blurred_inverse(out, variance) - goal
        size = np.minimum(goal - self.least, self.most - goal)
        size = np.where(np.isfinite(size), size, np.abs(self.inverse(out + step) - goal))
        tol = _CENTRE_TOL * size + 1e-12 * np.abs(goal)
        rows = np.flatnonzero((np.abs(miss) > tol) & (step > 0))
        x, fx, step = out[rows], miss[rows], -np.sign(miss[rows]) * step[rows] / 4
        other, f_other = np.full((2, len(rows)), np.nan)  # The last guess on the other side.
        for _ in range(_MOST_GUESSES):
            if not len(rows):
                break
            new = np.where(np.isnan(other), x + step, x + (other - x) * fx / (fx - f_other))
            out[rows], f_new = new, self.blurred_inverse(new, variance[rows]) - goal[rows]
            crossed, left = np.sign(f_new) != np.sign(fx), np.abs(f_new) > tol[rows]
            # Halving the value at an end that stays is the Illinois rule.
            other, f_other = np.where(crossed, [x, fx], [other, f_other / 2])[:, left]
            rows, x, fx, step = rows[left], new[left], f_new[left], 2 * step[left]
        return out.reshape(near.shape)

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

    def centre_for(self, expected: Floats, near: Floats, variance: Floats) -> Floats:
        return self.forward(expected) - variance / 2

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

    Downwards it stops at the least value. Upwards it goes on with the slope of the upper tail. A
    value that is an upper or a lower limit, as `sides` says, has the rank at the edge of its ties.
    """

    setting = "normal-score"

    def __init__(self, values: Floats, sides: Floats | None = None) -> None:
        distinct, which, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - counts / 2
        if sides is not None:
            tilt = np.bincount(which, sides) / counts
            ranks -= tilt * (counts - 1) / 2
            if tilt[0] < 0 < distinct[0]:  # An amount under the lowest limit is down to zero.
                distinct, ranks = np.r_[0.0, distinct], np.r_[min(0.5, ranks[0] / 2), ranks]
        scores = ndtri(ranks / values.size)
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


def make_warp(
    name: str | float, values: Floats, neighbours: Callable[[], Ints], sides: Floats | None = None
) -> Warp:
    """The warp that the parameter `warp` names.

    `neighbours` gives each row's nearest others, and `sides` marks the values that are limits.
    """
    if name == "normal-score":
        return NormalScore(values, sides)
    _require_in_domain(name, values)
    if name == "boxcox":
        # To compare powers, half of a limit of detection stands for the value under it.
        usual = values if sides is None else values / (1 + (sides[:, None] < 0))
        name = best_power(usual, neighbours())
    power = 0.0 if name == "log" else float(name)
    return Power(power) if power else Logarithm()


def has_many_zeros(values: Floats) -> bool:
    """Whether they are like rain: never negative, and often but not always zero."""
    return bool(values.min() == 0 and _MANY_ZEROS <= np.mean(values == 0) < 1)
