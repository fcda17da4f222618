"""What was done to the values before the fit, and what a user should know of them."""

import numpy as np

from skcovprec._runtime._terms import either, row_and_values, row_name, setting
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Bounds, Warp, has_many_zeros

_ROWS_SHOWN = 5
_FEW_LEVELS = 3  # Values with no more levels are indicators, which are kriged as they are.
_EXPLODED = 3.0  # A mean this many ranges of the data above their least is no longer theirs.
_OVERSHOOT = 0.25  # Of the values' range. Among the sites, even a smooth field stays within it.


class WildValuesWarning(UserWarning):
    """The values of `rows` lie far from their neighbours."""

    def __init__(self, message: str, rows: Ints | None = None) -> None:
        super().__init__(message)
        self.rows = rows


class ZerosWarning(UserWarning):
    """Many of the values are zero, and the model lets them be negative."""


def map_the_median() -> str:
    return either("map the median", "map the median with --quantiles 0.5")


def wild_values(rows: Ints, values: Floats) -> list[str]:
    """`values` are as the user gave them."""
    shown = [row_and_values(row, values[row, :3]) for row in rows[:_ROWS_SHOWN]]
    more = f" and {len(rows) - _ROWS_SHOWN} more" if len(rows) > _ROWS_SHOWN else ""
    message = (
        f"{len(rows)} lone wild value(s) lie far from their neighbours: "
        f"{', '.join(shown)}{more}. The map ignores them, but for a high one's own place. If they "
        f"are real, use {setting('outliers', 'keep')}."
    )
    return [message] if len(rows) else []


def unwarped_zeros(values: Floats) -> list[str]:
    message = (
        f"{np.mean(values == 0):.0%} of the values are zero and none is negative, so a Gaussian "
        f"map will be negative in places. {setting('warp', 'boxcox')} keeps it from that, and "
        f"so does {setting('warp', 'auto')}{either(' for AutoKriging', '')}."
    )
    indicator = len(np.unique(values)) <= _FEW_LEVELS
    return [message] if has_many_zeros(values) and not indicator else []


def data_warnings(wild: Ints, values: Floats, warp: Warp | None, label: str = "") -> list[Warning]:
    """`values` have NaN where the variable of this `label` was not measured."""
    zeros = [] if warp else unwarped_zeros(values[~np.isnan(values)])
    found: list[Warning] = [WildValuesWarning(label + x, wild) for x in wild_values(wild, values)]
    return found + [ZerosWarning(label + x) for x in zeros]


def exploded(mean: Floats, value_range: tuple[float, float] | None) -> list[str]:
    """`value_range` is that of values that were warped, and None without a warp."""
    if value_range is None:
        return []
    low, high = value_range
    if not mean.max() > min(low, 0) + _EXPLODED * (high - min(low, 0)) or low == high:
        return []
    return [
        f"The back-transform explodes: the mean reaches {mean.max():.3g}, and the data only "
        f"{high:.3g}. Small numbers in place of zeros do that to a logarithm. Give zeros as they "
        f"are, with {setting('warp', 'boxcox', 'normal-score')}, or {map_the_median()}."
    ]


def beyond_the_data(mean: Floats, values: Floats) -> list[str]:
    """A remark, if a map leaves the range of the values by more than kriging's overshoot."""
    low, high = values.min(), values.max()
    excess = np.maximum(low - mean, mean - high)
    if low == high or not (count := np.count_nonzero(excess > _OVERSHOOT * (high - low))):
        return []
    return [
        f"At {count:,} place(s) the map extrapolates, as far as {mean[np.nanargmax(excess)]:.4g}, "
        f"where the data run from {low:.4g} to {high:.4g}."
    ]


def data_notes(dataset: Dataset, values: Floats, warp: Warp | None) -> tuple[str, ...]:
    """For `summary()`."""
    notes = wild_values(dataset.wild, values)
    if count := dataset.copies.shape[1]:
        copy, original = dataset.copies[:, dataset.copies[0].argmin()]
        notes.append(
            f"{count:,} row(s) are copies of others at the same place, as {row_name(copy)} is "
            f"of {row_name(original)}, and count once. {setting('copies', 'keep')} counts each."
        )
    if warp is not None and warp.setting is not None:
        names = {"log": "logarithms", "normal-score": "normal scores"}
        name = names.get(str(warp.setting), f"values to the power {warp.setting}")
        notes.append(
            f"The field is the {name}. The kernel, the mean's coefficients and the likelihood are "
            f"on that scale, and predictions are in the units of {either('y', 'the data')}."
        )
    return tuple(notes)


def limit_notes(data: Observations, bounds: Bounds) -> tuple[str, ...]:
    notes = [f"{setting('bounds', bounds)}: no prediction lies outside them."] * bool(bounds)
    if data.limits:
        cause = "censored or on a bound" if bounds else "censored"
        notes.append(
            f"{np.count_nonzero(data.limits.sides):,} value(s) are {cause}. Expectation "
            "propagation gives each a working value and error, and the likelihood is of those."
        )
    return tuple(notes)
