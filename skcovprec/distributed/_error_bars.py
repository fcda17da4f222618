"""Local error bars for a chunked layer.

One regression, learnt on a few windows, gives the factor on `std` from the errors around a place.
Those errors are measured in overlapping windows that do not depend on the chunks, and the
logarithms of the windows' factors are blended, so that there is no seam.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._field import Field, Rows
from skcovprec.distributed._space import Space
from skcovprec.distributed._survey import Cells, Spans
from skcovprec.inference.calibration._held_out import HeldOut, held_out_errors
from skcovprec.inference.calibration._local_scale import FEWEST_CALIBRATED, LocalScale
from skcovprec.inference.calibration._parameter_error import ParameterError
from skcovprec.inference.calibration._regression import ScaleRegression
from skcovprec.inference.calibration._roughness import Surroundings, count_levels
from skcovprec.inference.prediction._predictive import Tails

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


def held_out(field: Field, rows: Rows, n_levels: int) -> tuple[HeldOut, Floats, float] | None:
    """The errors in one window, their weights, and the spacing of its sites."""
    with threads(1), serial_blas:
        if (roughness := field.roughness(rows, n_levels)) is None:
            return None
        held = held_out_errors(roughness)
    return held, held.weights(roughness.residuals.space, roughness.spacing), roughness.spacing


def _in_window(space: Space, field: Field, bands: Any, spans: Spans, n_levels: int) -> Any:
    return held_out(field, space.rows(Cells.observed(bands, spans)), n_levels)


def _count_and_variance(values: Floats) -> tuple[int, float]:
    observed = values[np.isfinite(values)]
    return len(observed), float(observed.var()) if len(observed) else 0.0


def typical_windows(layer: Any) -> list[tuple[Spans, int]]:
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
    """What a `LocalScale` has learnt, which serves in any window."""

    regression: ScaleRegression | None
    n_levels: int
    tails: Tails
    parameter_error: ParameterError | None = None

    @classmethod
    def of(cls, scale: LocalScale | None) -> "LayerScale | None":
        """From a fit in memory."""
        if scale is None:
            return None
        return cls(scale.regression, scale.roughness.n_levels, scale.tails, scale.parameter_error)

    @classmethod
    def learn(cls, bands: Any, space: Space, field: Field) -> "LayerScale | None":
        """From a layer's `bands`. None if they give no reason to change the model's error bars."""
        if not (typical := typical_windows(bands[0])):
            return None
        dask, (windows, counts) = optional("dask"), zip(*typical, strict=True)
        n_levels, task = count_levels(max(counts)), dask.delayed(partial(_in_window, space, field))
        found = dask.compute(*(task(bands[:, *spans], spans, n_levels) for spans in windows))
        return cls.pooled(found, n_levels)

    @classmethod
    def pooled(cls, found: Sequence[Any], n_levels: int) -> "LayerScale | None":
        """From what `held_out` has `found` in some windows."""
        if not any(found):
            return None
        held, weights, spacings = zip(*filter(None, found), strict=True)
        if not (errors := np.concatenate([x.errors for x in held])).any():
            return None
        around = Surroundings(*map(np.concatenate, zip(*(x.around for x in held), strict=True)))
        pooled = HeldOut(np.arange(len(errors)), errors, around)
        regression = ScaleRegression(pooled, np.concatenate(weights), float(np.median(spacings)))
        return None if regression.is_neutral else cls(regression, n_levels, regression.tails)

    def logarithms(self, field: Field, rows: Rows, targets: Rows) -> Floats:
        """Of the factors at the `targets` in one window, whose data are `rows`."""
        with threads(1), serial_blas:
            if not len(targets) or (roughness := field.roughness(rows, self.n_levels)) is None:
                return np.zeros(len(targets))
            scale = LocalScale(roughness, self.regression)
            scale.parameter_error = self.parameter_error
            return np.log(scale.at(field.points(targets)))
