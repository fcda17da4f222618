"""The least and the greatest value that can occur, on which values may pile up."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from skcovprec._runtime._terms import row_name, setting
from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._warps import Bounds, Warp, WarpSetting, has_many_zeros

_NATURAL = {-1: (0.0,), 1: (1.0, 100.0)}  # Of amounts, and of shares and percentages.
# Any other extreme is a bound if this share of the rows has it, and so many times as many as have
# any value between the extremes.
_PILE_SHARE, _PILE_RATIO = 0.1, 3


@dataclass(frozen=True, eq=False)
class Bounded(Warp):
    """The warp `inner`, or none. A field beyond a bound is a value on it."""

    inner: Warp | None
    least: float
    most: float

    @property
    def setting(self) -> WarpSetting:
        return self.inner.setting if self.inner else None

    def forward(self, values: Floats) -> Floats:
        return self.inner.forward(values) if self.inner else values

    def inverse(self, field: Floats) -> Floats:
        return (self.inner.inverse(field) if self.inner else field).clip(self.least, self.most)


@dataclass(frozen=True, eq=False)
class Indicator(Warp):
    """For two values and nothing between them, of which the sign of the field picks one."""

    least: float
    most: float
    setting = None

    def forward(self, values: Floats) -> Floats:
        return np.zeros(values.shape)

    def inverse(self, field: Floats) -> Floats:
        return np.where(field > 0, self.most, self.least)

    def blurred_inverse(self, field: Floats, variance: Floats | float) -> Floats:
        chance = ndtr(field / np.maximum(np.sqrt(variance), 1e-150))
        return self.least + (self.most - self.least) * chance

    def moments(self, mean: Floats, std: Floats, within: Floats | float) -> tuple[Floats, Floats]:
        expected = self.blurred_inverse(mean, std**2 + within)
        if np.any(within):
            return expected, super().moments(mean, std, within)[1]
        return expected, np.sqrt(((expected - self.least) * (self.most - expected)).clip(min=0.0))


def check_bounds(bounds: Any) -> Bounds:
    """The parameter `bounds` as a pair of numbers or None; or None if it has neither."""
    if bounds is None:
        return None
    try:
        low, high = (None if x is None or np.isinf(x) else float(x) for x in bounds)
        valid = np.less(*ends_of((low, high)))
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            "bounds must be the least and the greatest possible value, in that order, of which "
            f"either may be None; got {bounds!r}."
        )
    return None if low is None and high is None else (low, high)


def ends_of(bounds: Bounds) -> tuple[float, float]:
    low, high = bounds or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def require_within(bounds: Bounds, values: Floats) -> None:
    low, high = ends_of(bounds)
    if len(bad := np.flatnonzero(np.any((values < low) | (values > high), axis=1))):
        more = f", and {len(bad) - 1:,} more row(s) lie outside too" * (len(bad) > 1)
        raise ValueError(
            f"{row_name(bad[0])} has {values[bad[0], 0]:g}, which {setting('bounds', bounds)} "
            f"rules out{more}. Correct the value, or widen the bounds."
        )


def bounded(inner: Warp | None, bounds: Bounds, values: Floats) -> Warp:
    """The warp `inner` within `bounds`, for these `values`."""
    low, high = ends_of(bounds)
    if np.array_equal(np.unique(values), [low, high]):
        return Indicator(low, high)
    return Bounded(inner, max(low, inner.least) if inner else low, high)


def apparent_bounds(values: Floats) -> Bounds:
    """Those on which the values pile up: zero for rain, 100 for a cover, both for an indicator."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3:
        is_indicator = len(distinct) == 2 and (counts.min() > 1 or distinct[0] == 0)
        return tuple(distinct.tolist()) if is_indicator else None

    def pile(side: int) -> float | None:
        (end, *_), (count, beside, *_) = distinct[::-side][:2], counts[::-side][:2]
        natural = end in _NATURAL[side] and distinct[0] >= 0 and count > beside
        crowded = count >= max(_PILE_SHARE * values.size, _PILE_RATIO * counts[1:-1].max() + 1)
        return float(end) if natural or crowded else None

    low, high = pile(-1), pile(1)
    if has_many_zeros(values) or (low is None and high in _NATURAL[1] and distinct[0] >= 0):
        low = 0.0
    return None if low is None and high is None else (low, high)
