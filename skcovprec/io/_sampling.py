"""The values of a raster at given places."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.io._frames import Frame
from skcovprec.io._placement import Placement, is_placed, placement_of
from skcovprec.rasters._plane import map_dims

_TILE = 2048  # The side of the windows that are read, so that a vast raster is never held whole.


def single_layer(raster: Any, name: str) -> Any:
    """The map as (y, x), without any dimensions of length one."""
    dims = map_dims(raster)
    raster = raster.squeeze([d for d in raster.dims if raster.sizes[d] == 1 and d not in dims])
    if raster.ndim != 2:
        along = ", ".join(str(dim) for dim in raster.dims if dim not in dims)
        raise ValueError(
            f"{name} has several layers along {along}, and one is needed."
            if along
            else f"{name} is no map."
        )
    return raster.transpose(*dims)


@dataclass(frozen=True, eq=False)
class Surface:
    """One layer, which may be lazy, and where it lies."""

    raster: Any
    placement: Placement

    @classmethod
    def of(cls, raster: Any, name: str) -> Surface:
        raster = single_layer(raster, name)
        if not is_placed(raster):
            raise ValueError(f"{name} has no coordinates, so its cells are nowhere.")
        return cls(raster, placement_of(raster))

    def at(self, points: Floats, frame: Frame) -> Floats:
        """The value of the cell that holds each point, as a GIS reports it, or NaN outside."""
        placement = self.placement if self.placement.frame.crs else placement_of(self.raster, frame)
        rows, columns = placement.locate(points, frame)
        values, inside = np.full(len(points), np.nan), np.flatnonzero(rows >= 0)
        tiles = (rows[inside] // _TILE << 32) + columns[inside] // _TILE
        order = np.argsort(tiles, kind="stable")
        for group in np.split(inside[order], np.flatnonzero(np.diff(tiles[order])) + 1):
            if len(group):
                i, j = rows[group], columns[group]
                window = self.raster.variable[i.min() : i.max() + 1, j.min() : j.max() + 1]
                values[group] = window.to_numpy()[i - i.min(), j - j.min()]
        return values
