"""Means, totals and the part above a threshold, over sets of weighted points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.inference.prediction._predictive import KnownNormal

INTERVAL = np.array([0.05, 0.95])
"""The levels of the columns that end in `_low` and `_high`."""

_VALUES_AT_ONCE = 2**25  # In a batch of draws: 270 MB.
# With these draws, `std` has a relative error of 5% and of 1.6%, or more if they are skewed.
_FEWEST_DRAWS, _MOST_DRAWS = 200, 2000


class Joint(Protocol):
    """The part of a `JointPredictive` that zones need."""

    def mean(self) -> Floats: ...

    def draws(self, count: int, rng: np.random.Generator) -> Floats: ...

    def variances_of(self, averages: csr_array) -> Floats | None: ...


@dataclass(frozen=True, eq=False)
class Drawn:
    """A `Joint` that is not Gaussian, from functions of the same meaning."""

    mean: Callable[[], Floats]
    draws: Callable[[int, np.random.Generator], Floats]

    def variances_of(self, averages: csr_array) -> None:
        return None


def _averaged(averages: csr_array, values: Floats) -> Floats:
    return (averages @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _batches(joint: Joint, n_values: int, rng: np.random.Generator) -> Iterator[Floats]:
    at_once = max(1, _VALUES_AT_ONCE // n_values)
    for span in spans(int(np.clip(at_once, _FEWEST_DRAWS, _MOST_DRAWS)), at_once):
        yield joint.draws(span.stop - span.start, rng)


def _name(kind: str, number: float) -> str:
    return f"{kind}_{np.format_float_positional(number, trim='-')}"


def _with_interval(name: str, value: Floats, draws: Floats) -> dict[str, Floats]:
    """Draws that are NaN do not count."""
    some = np.isfinite(draws).any(axis=-1)
    ends = np.full((2, *value.shape), np.nan)
    ends[:, some] = np.nanquantile(draws[some], INTERVAL, axis=-1)
    return {name: value, f"{name}_low": ends[0], f"{name}_high": ends[1]}


def _parts_above(
    samples: Joint, weights: csr_array, size: int, thresholds: Floats, rng: np.random.Generator
) -> Iterator[dict[str, Floats]]:
    """For each threshold: the weight above it, the total there, and the one over the other."""
    sums = [
        [[_averaged(weights, (x > t) * y) for y in (1.0, x)] for t in thresholds]
        for x in _batches(samples, size, rng)
    ]
    for t, (weight, total) in zip(thresholds, np.concatenate(sums, axis=-1), strict=True):
        with np.errstate(invalid="ignore"):
            mean = total.mean(axis=-1) / weight.mean(axis=-1), total / weight
        yield (
            _with_interval(_name("weight_above", t), weight.mean(axis=-1), weight)
            | _with_interval(_name("total_above", t), total.mean(axis=-1), total)
            | _with_interval(_name("mean_above", t), *mean)
        )


def zone_columns(
    joint: Callable[[bool], Joint],
    weights: csr_array,
    levels: Floats,
    thresholds: Floats,
    include_noise: bool,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Each of shape (n_zones, n_replicates). `weights` has a row for each zone.

    `joint(include_noise)` is the distribution at the points, which are its columns.
    """
    sizes, field = weights.sum(axis=1)[:, None], joint(False)
    averages, at_points = csr_array(weights / sizes), field.mean()
    mean = averages @ at_points
    if (variances := field.variances_of(averages)) is not None:
        normal = KnownNormal(mean, np.sqrt(variances)[:, None] * np.ones(mean.shape))
        std, quantiles = normal.moments()[1], normal.quantiles(levels)
        chances = [normal.exceedance(t) for t in thresholds]
    else:
        batches = _batches(field, at_points.size, rng)
        draws = np.concatenate([_averaged(averages, x) for x in batches], axis=-1)
        std = draws.std(axis=-1, ddof=1)
        quantiles = np.moveaxis(np.quantile(draws, levels, axis=-1), 0, -1)
        chances = [np.mean(draws > t, axis=-1) for t in thresholds]
    columns = {"mean": mean, "std": std, "total": sizes * mean, "total_std": sizes * std}
    columns |= {_name("quantile", x): quantiles[..., j] for j, x in enumerate(levels)}
    if len(thresholds):
        parts = _parts_above(joint(include_noise), weights, at_points.size, thresholds, rng)
        for t, chance, part in zip(thresholds, chances, parts, strict=True):
            columns |= {_name("above", t): chance} | part
    return columns
