"""Kriging a layer lazily, a chunk at a time."""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any
from uuid import uuid4

import numpy as np
from scipy.ndimage import maximum_filter

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._error_bars import window_weights
from skcovprec.distributed._fit import LayerModel
from skcovprec.distributed._halo import WIDEST, Halo
from skcovprec.distributed._survey import Cells, Spans, Survey
from skcovprec.inference.prediction._predictive import NORMAL_TAILS, KnownNormal
from skcovprec.rasters._statistics import Statistics

MOST_SITES = 450_000  # Of one task. They take about 1 GB.
_RIM, _RIM_FAVOUR = 4, 8  # Cells this near a gap screen the others, so they are thinned less.


@dataclass(frozen=True, eq=False)
class _Shared:
    model: LayerModel
    coarse: Cells
    statistics: Statistics
    dtype: Any


def _overlap(a: Spans, b: Spans) -> Spans:
    """The part of `a` that is in `b`, counted from the corner of `a`."""
    rows, columns = (
        slice(max(y.start - x.start, 0), min(x.stop, y.stop) - x.start)
        for x, y in zip(a, b, strict=True)
    )
    return rows, columns


@dataclass(frozen=True, eq=False)
class _Window:
    """One in which error bars are scaled, with its `weights` along each axis."""

    spans: Spans
    weights: tuple[Floats, Floats]
    places: list[Spans]

    def __call__(self, shared: _Shared, blocks: list[Any]) -> tuple[Spans, Any]:
        """Its place, and its part of the logarithm of the factor at each gap."""
        model, shape = shared.model, [len(x) for x in self.weights]
        assert model.scale
        bands, out = np.full((len(blocks[0]), *shape), np.nan), np.zeros(shape, np.float32)
        for block, place in zip(blocks, self.places, strict=True):
            bands[:, *_overlap(self.spans, place)] = block[:, *_overlap(place, self.spans)]
        cells, gaps = Cells.observed(bands, self.spans), Cells.gaps(bands, self.spans)
        i, j = gaps.rows - self.spans[0].start, gaps.columns - self.spans[1].start
        logarithms = model.scale.logarithms(model.field, *map(model.space.rows, (cells, gaps)))
        out[i, j] = self.weights[0][i] * self.weights[1][j] * logarithms
        return self.spans, out


@dataclass(frozen=True, eq=False)
class _Task:
    """The chunk at `spans`, with the `places` of the blocks that it reads, its own first."""

    spans: Spans
    halo: Halo
    places: list[Spans]

    def _candidates(self, shared: _Shared, blocks: list[Any], scale: float) -> Cells:
        """The halo's cells, one to a square of side distance / `scale`, and coarse ones beyond."""
        space, margins = shared.model.space, self.halo.margins
        parts = [shared.coarse[~space.within(shared.coarse, self.spans, margins)]]
        for block, place in zip(blocks, self.places, strict=True):
            cells = Cells.observed(block, place)
            cells = cells[space.within(cells, self.spans, margins)]
            if scale < np.inf:
                away = np.hypot(
                    *(space.cells_from(self.spans[k], k, cells.indices[k]) for k in (0, 1))
                )
                rim = maximum_filter(~np.isfinite(block[0]), 2 * _RIM + 1)
                rim = rim[cells.rows - place[0].start, cells.columns - place[1].start]
                side = 1 + away / np.where(rim, _RIM_FAVOUR * scale, scale)
                cells = cells.thinned(2 ** np.log2(side).astype(int), away)
            parts.append(cells)
        return Cells.joined(parts)

    def _data(self, shared: _Shared, blocks: list[Any], targets: Floats) -> Cells:
        """All that the targets depend on, with the far cells thinned if they are too many."""
        for scale in (np.inf, 128, 64, 32, 16, 8, 4, 2, 1):
            cells = self._candidates(shared, blocks, scale)
            if shared.model.n_nearest and len(cells) <= MOST_SITES:
                break
            if len(cells) <= 4 * MOST_SITES:
                cells = cells[
                    self.halo.select(shared.model.space.sites(cells.indices).points, targets)
                ]
                if len(cells) <= MOST_SITES:
                    break
        return cells

    def __call__(self, shared: _Shared, blocks: list[Any], windows: list[tuple[Spans, Any]]) -> Any:
        """The statistics, along a new first axis. `windows` are the results of those it is in."""
        model, block = shared.model, blocks[0][0].astype(shared.dtype)
        space, field, targets = model.space, model.field, Cells.gaps(blocks[0], self.spans)
        gaps = targets.rows - self.spans[0].start, targets.columns - self.spans[1].start
        cells = self._data(shared, blocks, space.sites(targets.indices).points)
        mean, std = field.krige(space.rows(cells), space.rows(targets))
        logarithms = np.zeros(block.shape)
        for spans, part in windows:
            logarithms[_overlap(self.spans, spans)] += part[_overlap(spans, self.spans)]
        tails = model.scale.tails if model.scale else NORMAL_TAILS
        normal = KnownNormal(mean[:, None], std[:, None], np.exp(logarithms[gaps])[:, None], tails)
        out = shared.statistics.at_observed(block)
        out[:, *gaps] = shared.statistics.of(normal, field.warp)
        return out


def _meeting(spans: list[slice], span: slice) -> list[int]:
    return [k for k, x in enumerate(spans) if x.start < span.stop and span.start < x.stop]


def _window_tasks(bands: Any, spans: list[list[slice]], name: str) -> dict[Any, Any]:
    """`spans` are those of the chunks along each axis."""
    tasks, axes = {}, (enumerate(window_weights(size)) for size in bands.shape[1:])
    for (i, (rows, down)), (j, (columns, across)) in product(*axes):
        blocks = list(product(_meeting(spans[0], rows), _meeting(spans[1], columns)))
        places = [(spans[0][a], spans[1][b]) for a, b in blocks]
        task, keys = (
            _Window((rows, columns), (down, across), places),
            [(bands.name, 0, *at) for at in blocks],
        )
        tasks[f"scale-{name}", i, j] = (task, f"model-{name}", keys)
    return tasks


def krige_layer(layer: Any, survey: Survey, model: LayerModel, statistics: Statistics) -> Any:
    """A Dask array of shape (statistics, rows, columns)."""
    space, chunks, name = model.space, survey.chunks, f"krige-{uuid4().hex}"
    spans = [
        [chunks[(k, 0) if axis == 0 else (0, k)].spans[axis] for k in range(count)]
        for axis, count in enumerate(layer.numblocks)
    ]
    bands, shared = (
        survey.bands(layer),
        partial(_Shared, model, survey.coarse, statistics, layer.dtype),
    )
    graph: dict[Any, Any] = {f"model-{name}": (shared,)}
    graph |= _window_tasks(bands, spans, name) if model.scale else {}
    windows = [[x for x, _ in window_weights(n)] if model.scale else [] for n in layer.shape]
    cut = 0
    for index, chunk in chunks.items():
        if not chunk.n_gaps:
            graph[name, 0, *index] = (statistics.at_observed, (layer.name, *index))
            continue
        halo = Halo.of(space, model.kernel, chunk, survey.n_observed / layer.size, model.n_nearest)
        cut += halo.cut and chunk.depth > WIDEST / 5
        rows, columns = (
            np.flatnonzero(
                space.cells_from(
                    chunk.spans[k], k, np.array([(s.start, s.stop - 1) for s in spans[k]])
                ).min(axis=1)
                <= halo.margins[k]
            ).tolist()
            for k in (0, 1)
        )
        others = [
            (i, j) for i in rows for j in columns if (i, j) != index and chunks[i, j].n_observed
        ]
        task = _Task(chunk.spans, halo, [chunks[at].spans for at in (index, *others)])
        keys = [(bands.name, 0, *at) for at in (index, *others)]
        scales = [(f"scale-{name}", *at) for at in product(*map(_meeting, windows, chunk.spans))]
        graph[name, 0, *index] = (task, f"model-{name}", keys, scales)
    if cut:
        warnings.warn(
            f"{cut} chunk(s) lie in gaps so wide that data more than {WIDEST:,} cells away count, "
            "and only a sample of those is used. Seams there may exceed 5% of std.",
            stacklevel=4,
        )
    whole = optional("dask.highlevelgraph").HighLevelGraph.from_collections(
        name, graph, [layer, bands]
    )
    meta = np.empty((0, 0, 0), layer.dtype)
    return optional("dask.array").Array(whole, name, ((len(statistics),), *layer.chunks), meta=meta)
