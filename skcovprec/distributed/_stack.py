"""A stack in chunks. Each layer is planned and fitted now, and filled lazily."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import memory_available
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.distributed._fill import fill_chunked_layers
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer
from skcovprec.distributed._survey import Survey
from skcovprec.distributed._wild import Screen
from skcovprec.rasters._plane import cell_name
from skcovprec.rasters._scope import Scope
from skcovprec.rasters.stacks._guess import N_ROWS, Recipe
from skcovprec.rasters.stacks._stack import Stack
from skcovprec.rasters.stacks._tiles import HALO, LARGEST_TILE, SMALLEST_TILE, Index, Tiles

_KEPT_SHARE = 1 / 8  # Of the memory. Departures that fit in it are made once for a whole fit.


def _in_tile(function: Callable[..., Floats], block: Floats, area: Bools, corner: Index) -> Floats:
    return function(area & np.isnan(block), corner)


def _cells(block: Floats, corner: Index) -> Floats:
    seen = np.isfinite(block)
    return np.column_stack([np.argwhere(seen) + corner, block[seen]])


class ChunkedStack(Stack):
    """`values` is a Dask array. A task holds one tile of one layer and of its donors."""

    def _tiling(self) -> Tiles:
        side = np.clip(max(self.values.chunksize[1:]), SMALLEST_TILE, LARGEST_TILE)
        return Tiles.of(self.values.shape[1:], int(side))

    def _apply(self, function: Callable[[Any, Any], Any], values: Any, setting: Any) -> Any:
        kind = values.dtype if setting is None else float
        return values.map_blocks(function, setting, meta=np.empty((0, 0, 0), kind))

    def _joined(self, count: int, task: Callable[[Index], Any]) -> Any:
        """The array of `count` rows whose tiles these tasks make."""
        da, (heights, widths) = optional("dask.array"), self._tiles.sizes
        return da.block(
            [
                [
                    da.from_delayed(task((i, j)), (count, heights[i], widths[j]), float)
                    for i, j in row
                ]
                for row in self._tiles.indices
            ]
        )

    def _corner(self, index: Index) -> tuple[int, ...]:
        return tuple(span.start for span in self._tiles.spans(index))

    def _guess(self, recipe: Recipe, layer: int) -> Any:
        tiles, delayed = self._tiles, optional("dask").delayed
        layers = self._field[np.r_[recipe.donors.layers, layer]].rechunk((-1, *tiles.sizes))
        depth = {axis: HALO * (len(sizes) > 1) for axis, sizes in enumerate(tiles.sizes, 1)}
        windows = optional("dask.array.overlap").overlap(layers, {0: 0} | depth, "none")
        blocks, guess = windows.to_delayed(optimize_graph=False)[0], delayed(recipe.guess)
        pieces = {
            index: guess(blocks[index], self.task.area[tiles.spans(index, HALO)])
            for index in np.ndindex(blocks.shape)
        }
        blend = delayed(tiles.blended)
        return self._joined(N_ROWS, lambda k: blend(k, [pieces[x] for x in tiles.around(k)]))

    def _kriged(self, departures: Any, layer: int, label: str) -> Any:
        task, heaviness = self.task, [0.0]

        def fit(sound: Any, survey: Survey) -> LayerModel:
            sound = sound.persist() if sound.nbytes < _KEPT_SHARE * memory_available() else sound
            pilot = Pilot.of(sound, survey, task.plane)
            model = fit_layer(sound, survey, pilot, task.plane, task.estimator(pilot.X, pilot.y))
            heaviness[0] = 1 / model.scale.tails.df if model.scale else 0.0
            return model

        def name(index: tuple[int, int]) -> str:
            return cell_name(["y", "x"], task.plane.axes, index) + label

        scope = None if task.area.all() else Scope(task.plane.points, task.area.__getitem__)
        wild, departures = (
            Screen.of(task.outliers, None, name),
            departures.rechunk(self._tiles.sizes),
        )
        moments = fill_chunked_layers(departures, fit, scope, wild=wild, covariates=task.covariates)
        return np.concatenate([moments, np.full_like(moments[:1], heaviness[0])])

    def _over_gaps(self, function: Callable[[Bools, Index], Floats], departures: Any) -> Any:
        blocks = departures.rechunk(self._tiles.sizes).to_delayed(optimize_graph=False)
        each, area = optional("dask").delayed(partial(_in_tile, function)), self.task.area
        return self._joined(
            3, lambda k: each(blocks[k], area[self._tiles.spans(k)], self._corner(k))
        )

    def _combined(self, function: Callable[..., Any], *arrays: Any) -> Any:
        layer, guess, moments = (
            x.rechunk((-1,) * (x.ndim - 2) + self._tiles.sizes) for x in arrays
        )
        chunks = (len(self.task.statistics),), *self._tiles.sizes
        meta = np.empty((0, 0, 0), layer.dtype)
        return optional("dask.array").map_blocks(
            function, layer, guess, moments, chunks=chunks, meta=meta
        )

    def _observed(self, departures: Any) -> tuple[Any, Floats]:
        dask, blocks = optional("dask"), departures.rechunk(self._tiles.sizes).to_delayed()
        tasks = [dask.delayed(_cells)(blocks[k], self._corner(k)) for k in np.ndindex(blocks.shape)]
        table = np.vstack(dask.compute(*tasks))
        return table[:, :2], table[:, 2]
