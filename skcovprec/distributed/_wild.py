"""Lone wild values in a chunked layer, by the rule that finds them in memory."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._survey import Cells, Spans, Survey
from skcovprec.inference.data._outliers import N_JUDGED, count_wild

_FEWEST_NEIGHBOURS = 3  # With fewer, a wild value drags their median along.
_SHOWN = 5


def _suspects(block: Any, spans: Spans) -> tuple[Cells, Floats]:
    """The cells that are farthest from the median of the eight around them, and how far."""
    padded = np.pad(np.where(np.isfinite(block), block, np.nan), 1, constant_values=np.nan)
    cells, (i, j) = Cells.observed(block, spans), np.nonzero(np.isfinite(block))
    steps = [step for step in product(range(3), repeat=2) if step != (1, 1)]
    around = np.sort(np.column_stack([padded[i + a, j + b] for a, b in steps]), axis=1)
    counts = np.isfinite(around).sum(axis=1)
    median = np.take_along_axis(around, np.c_[(counts - 1) // 2, counts // 2], 1).mean(axis=1)
    residuals = np.where(counts >= _FEWEST_NEIGHBOURS, np.abs(cells.values - median), 0.0)
    largest = np.argsort(-residuals)[:N_JUDGED]
    return cells[largest], residuals[largest]


def wild_cells(layer: Any, survey: Survey) -> Cells:
    """Three or more that touch are a feature of the map, and are not among them."""
    dask, blocks = optional("dask"), layer.to_delayed()
    task = dask.delayed(_suspects)
    found = dask.compute(*(task(blocks[at], chunk.spans) for at, chunk in survey.chunks.items()))
    cells, residuals = Cells.joined([x for x, _ in found]), np.concatenate([x for _, x in found])
    order = np.argsort(-residuals)
    cells = cells[order[: count_wild(residuals[order], survey.n_observed)]]
    touching = np.maximum(*(np.abs(i - i[:, None]) for i in cells.indices)) <= 1
    return cells[touching.sum(axis=1) < 3]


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
        "in the map, and fill no gap. outliers='keep' takes them as they are.",
        stacklevel=2,
    )
