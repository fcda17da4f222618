"""Lone wild values in a chunked layer, by the rule that finds them in memory."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._terms import setting
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._error_bars import window_weights
from skcovprec.distributed._field import Rows
from skcovprec.distributed._survey import Cells, Spans, Survey
from skcovprec.inference.data._outliers import N_JUDGED, count_wild
from skcovprec.inference.data._warps import WarpSetting

_FEWEST_NEIGHBOURS = 3  # With fewer, a wild value drags their median along.
_SHOWN = 5


@dataclass(frozen=True)
class Screen:
    """The estimator's `outliers` and `warp`, and the `name` of a cell by its index."""

    outliers: str
    warp: WarpSetting
    name: Callable[[tuple[int, int]], str]

    @classmethod
    def of(cls, outliers: str, warp: WarpSetting, name: Callable[..., str]) -> "Screen | None":
        return None if outliers == "keep" else cls(outliers, warp, name)


def _suspects(bands: Any, spans: Spans, log: bool) -> tuple[Cells, Floats]:
    """The cells that are farthest from the median of the eight around them, and how far."""
    block = np.where(np.isfinite(bands[0]), bands[0], np.nan)
    block = np.log(block) if log else block
    padded, (i, j) = np.pad(block, 1, constant_values=np.nan), np.nonzero(np.isfinite(block))
    steps = [step for step in product(range(3), repeat=2) if step != (1, 1)]
    around = np.sort(np.column_stack([padded[i + a, j + b] for a, b in steps]), axis=1)
    counts = np.isfinite(around).sum(axis=1)
    median = np.take_along_axis(around, np.c_[(counts - 1) // 2, counts // 2], 1).mean(axis=1)
    residuals = np.where(counts >= _FEWEST_NEIGHBOURS, np.abs(block[i, j] - median), 0.0)
    largest = np.argsort(-residuals)[:N_JUDGED]
    return Cells.observed(bands, spans)[largest], residuals[largest]


def _standing_apart(bands: Any, survey: Survey, log: bool) -> Cells:
    dask, blocks = optional("dask"), bands.to_delayed()[0]
    task = dask.delayed(_suspects)
    found = dask.compute(*(task(blocks[at], c.spans, log) for at, c in survey.chunks.items()))
    cells, residuals = Cells.joined([x for x, _ in found]), np.concatenate([x for _, x in found])
    order = np.argsort(-residuals)
    return cells[order[: count_wild(residuals[order], survey.n_observed)]]


def _wild_in_window(outliers: str, warp: WarpSetting, bands: Any, spans: Spans) -> Cells:
    cells = Cells.observed(bands, spans)
    rows = Rows(np.column_stack(cells.indices).astype(float), cells.covariates[:, :0], cells.values)
    with threads(1), serial_blas:
        return cells[rows.dataset("euclidean").screened("keep", outliers, warp).wild]


def wild_cells(layer: Any, survey: Survey, screen: Screen) -> Cells:
    """Those that stand apart in the whole layer, and that a fit to their window would call wild."""
    dask, bands = optional("dask"), survey.bands(layer)
    scales = [False, True] if screen.warp is not None and survey.sample.min() > 0 else [False]
    apart = Cells.joined([_standing_apart(bands, survey, log) for log in scales]).distinct()
    windows = [
        spans
        for spans in product(*([x for x, _ in window_weights(size)] for size in layer.shape))
        if np.all(
            [(x.start <= i) & (i < x.stop) for x, i in zip(spans, apart.indices, strict=True)],
            axis=0,
        ).any()
    ]
    task = dask.delayed(partial(_wild_in_window, screen.outliers, screen.warp))
    found = Cells.joined([apart[:0], *dask.compute(*(task(bands[:, *x], x) for x in windows))])
    suspected, confirmed = (np.ravel_multi_index(x.indices, layer.shape) for x in (apart, found))
    return apart[np.isin(suspected, confirmed)]


def _blanked(block: Any, cells: Cells, block_info: Any = None) -> Any:
    (top, bottom), (left, right) = block_info[0]["array-location"]
    rows, columns = cells.indices
    inside = (top <= rows) & (rows < bottom) & (left <= columns) & (columns < right)
    block = block.copy()
    block[rows[inside] - top, columns[inside] - left] = np.nan
    return block


def without(layer: Any, cells: Cells) -> Any:
    return layer.map_blocks(_blanked, cells=cells, meta=np.empty((0, 0), layer.dtype))


def warn_of_wild(cells: Cells, name: Callable[[tuple[int, int]], str]) -> None:
    shown = ", ".join(map(name, zip(*cells[:_SHOWN].indices, strict=True)))
    more = f" and {len(cells) - _SHOWN} more" if len(cells) > _SHOWN else ""
    warnings.warn(
        f"{len(cells)} lone wild value(s) lie far from their neighbours: {shown}{more}. They stay "
        f"in the map, and fill no gap. {setting('outliers', 'keep')} takes them as they are.",
        stacklevel=2,
    )
