"""Local error bars for a chunked layer.

One regression, learnt on a few windows, gives the factor on `std` from the errors around a place.
Those errors are measured in overlapping windows that do not depend on the chunks, and the
logarithms of the windows' factors are blended, so that there is no seam.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.distributed._space import Mean, Space
from skcovprec.distributed._survey import Cells, Spans
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.inference.calibration._held_out import HeldOut, held_out_errors
from skcovprec.inference.calibration._local_scale import FEWEST_CALIBRATED, LocalScale
from skcovprec.inference.calibration._regression import ScaleRegression
from skcovprec.inference.calibration._residuals import Residuals
from skcovprec.inference.calibration._roughness import Roughness, Surroundings, count_levels
from skcovprec.inference.data._problem import Model
from skcovprec.kernels._translate import translate

WINDOW = 320  # Cells a side. A layer no larger is one window, and gets what it would in memory.
_OVERLAP = 0.25  # Of a window's side, at least.
_LEARNT_FROM = 4  # Windows, from the calmest to the roughest. Each costs a few seconds.
_LOOKED_AT = 32  # Windows that are read at a time, to choose those from.


def window_weights(size: int) -> list[tuple[slice, Floats]]:
    """The windows along an axis, each with its cells' weights. They add to one at every cell."""
    side = min(size, WINDOW)
    count = 1 + math.ceil((size - side) / ((1 - _OVERLAP) * side))
    windows = [slice(k, k + side) for k in np.linspace(0, size - side, count).astype(int).tolist()]
    tent, total = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5, np.zeros(size)
    for window in windows:
        total[window] += tent
    return [(window, tent / total[window]) for window in windows]


@dataclass(frozen=True, eq=False)
class Field:
    """The Gaussian model of a layer's warped values. `estimator` keeps its kernel."""

    estimator: DifferenceFilterGP
    space: Space
    mean: Mean

    def roughness(self, cells: Cells, n_levels: int) -> Roughness | None:
        """None if the cells are too few."""
        if len(cells) < FEWEST_CALIBRATED:
            return None
        values = self.mean.columns(self.space.sites(cells.indices).points, cells.values)[:, -1]
        dataset = self.space.dataset(self.estimator, replace(cells, values=values))
        problem = dataset.pose(replace(Model.of(self.estimator), trend=None))
        stand_in = translate(problem.kernel, problem.data.sites.axes)
        return Roughness(Residuals(problem.matrix(), stand_in, problem.data.values), n_levels)


def _held_out(
    field: Field, values: Any, spans: Spans, n_levels: int
) -> tuple[HeldOut, Floats, float] | None:
    with threads(1), serial_blas:
        if (roughness := field.roughness(Cells.observed(values, spans), n_levels)) is None:
            return None
        held = held_out_errors(roughness)
    return held, held.weights(roughness.residuals.space, roughness.spacing), roughness.spacing


def _count_and_variance(values: Floats) -> tuple[int, float]:
    observed = values[np.isfinite(values)]
    return len(observed), float(observed.var()) if len(observed) else 0.0


def _typical_windows(layer: Any) -> list[tuple[Spans, int]]:
    """Some that are rich in data and range from calm to rough, each with its count of cells.

    They are drawn from a fixed sample, so that the chunks have no say.
    """
    rows, columns = ([span for span, _ in window_weights(size)] for size in layer.shape)
    dask, windows, seen = optional("dask"), list(product(rows, columns)), []
    order = np.random.default_rng(0).permutation(len(windows))
    for batch in np.array_split(order, math.ceil(len(order) / _LOOKED_AT)):
        found = dask.compute(*(dask.delayed(_count_and_variance)(layer[windows[k]]) for k in batch))
        seen += [
            (v, k, n) for k, (n, v) in zip(batch, found, strict=True) if n >= FEWEST_CALIBRATED
        ]
        if 2 * len(seen) >= _LOOKED_AT:
            break
    if len(seen) > _LEARNT_FROM:
        most = max(n for _, _, n in seen)
        rich = sorted(entry for entry in seen if 4 * entry[2] >= most)
        seen = list({rich[int(x * len(rich))] for x in np.linspace(0.1, 0.95, _LEARNT_FROM)})
    return [(windows[k], n) for _, k, n in sorted(seen)]


@dataclass(frozen=True, eq=False)
class LayerScale:
    regression: ScaleRegression
    n_levels: int

    @classmethod
    def learn(cls, layer: Any, field: Field) -> "LayerScale | None":
        """From the warped `layer`. None if it gives no reason to change the model's error bars."""
        if not (typical := _typical_windows(layer)):
            return None
        dask, (windows, counts) = optional("dask"), zip(*typical, strict=True)
        n_levels, task = count_levels(max(counts)), dask.delayed(partial(_held_out, field))
        found = dask.compute(*(task(layer[spans], spans, n_levels) for spans in windows))
        held, weights, spacings = zip(*filter(None, found), strict=True)
        if not (errors := np.concatenate([x.errors for x in held])).any():
            return None
        around = Surroundings(*map(np.concatenate, zip(*(x.around for x in held), strict=True)))
        pooled = HeldOut(np.arange(len(errors)), errors, around)
        regression = ScaleRegression(pooled, np.concatenate(weights), float(np.median(spacings)))
        return None if regression.is_neutral else cls(regression, n_levels)

    def logarithms(self, field: Field, cells: Cells, gaps: tuple[Ints, Ints]) -> Floats:
        """Of the factors at the `gaps` of one window, whose warped data are `cells`."""
        with threads(1), serial_blas:
            if not len(gaps[0]) or (roughness := field.roughness(cells, self.n_levels)) is None:
                return np.zeros(len(gaps[0]))
            return np.log(LocalScale(roughness, self.regression).at(field.space.sites(gaps).points))
