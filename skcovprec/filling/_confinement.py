"""From `within` and `max_distance` to the gaps that are filled."""

from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.io._frames import Frame
from skcovprec.io._placement import Placement, Rectilinear, is_placed, placement_of
from skcovprec.io._regions import Region, as_region
from skcovprec.rasters._plane import Plane, has_axes, map_dims
from skcovprec.rasters._scope import Indices, Reach, Scope

_PROBED_LINES = 200  # Of cells each way, in the first look for any that is inside a region.
_CELLS_AT_ONCE = 2**20


def _in_region(region: Region, placement: Placement, cells: Indices) -> Bools:
    return region.contains(placement.points(cells), placement.frame)


def _in_degrees(placement: Placement, cells: Indices) -> Floats:
    return placement.frame.convert(placement.points(cells), placement.frame.degrees)


def inside_of(region: Region, raster: Any, name: str) -> Any:
    """The test of cells by their indices. A region that has none of them is an error."""
    if not is_placed(raster):
        raise ValueError(f"The raster has no coordinates, so {name} cannot be laid over it.")
    placement = placement_of(raster, region.frame)
    inside, (height, width) = partial(_in_region, region, placement), placement.shape
    lines = (np.unique(np.linspace(0, n - 1, _PROBED_LINES).astype(int)) for n in placement.shape)
    if inside(tuple(grid.ravel() for grid in np.meshgrid(*lines, indexing="ij"))).any():
        return inside
    for start in range(0, height * width, _CELLS_AT_ONCE):
        flat = np.arange(start, min(start + _CELLS_AT_ONCE, height * width))
        if inside(np.unravel_index(flat, placement.shape)).any():
            return inside
    raise region.misses(name, "the raster's cells", placement.outline(), placement.frame)


def positions_for(reach: Reach | None, raster: Any, plane: Plane) -> Any:
    """Where `reach` is measured: on the ground, even if the fit is on rows and columns."""
    if reach is None or raster is None or (has_axes(raster) and not reach.sphere):
        return plane.points
    placement = placement_of(raster)
    return partial(_in_degrees, placement) if reach.sphere else placement.points


def _has_x_first(raster: Any) -> bool:
    return tuple(dim for dim in raster.dims if dim in map_dims(raster)) != map_dims(raster)


def _cell_by_cell(within: Any, raster: Any, shape: tuple[int, ...]) -> Bools | None:
    """`within` as bools of the map's shape, if it is an array that has no places of its own."""
    if hasattr(within, "dims"):
        if raster is not None and is_placed(within) and is_placed(raster) and len(shape) == 2:
            return None
        if raster is not None and set(within.dims) == set(map_dims(raster)):
            within = within.transpose(*map_dims(raster))
        within = within.to_numpy()
    elif not isinstance(within, np.ndarray | list) or np.asarray(within).dtype.kind not in "biuf":
        return None
    elif raster is not None and _has_x_first(raster):
        within = np.ma.transpose(within)  # A plain array is laid out as the raster is.
    mask = np.nan_to_num(np.ma.filled(within, 0)) != 0
    if mask.shape != shape:
        raise ValueError(f"within has the shape {mask.shape}, and the map has {shape}.")
    if not mask.any():
        raise ValueError("within is false everywhere, so nothing would be filled.")
    return mask


def scope_of(raster: Any, plane: Plane, within: Any, reach: Reach | None) -> Scope | None:
    """`raster` is None for a plain array, whose coordinates are the column and row numbers."""
    if within is None and reach is None:
        return None
    inside, shape = None, tuple(map(len, plane.axes))
    if within is not None and (mask := _cell_by_cell(within, raster, shape)) is not None:
        inside = mask.__getitem__
    elif within is not None:
        region = as_region(within)
        if len(shape) < 2:
            raise ValueError("For a series, within must be an array of its length.")
        if raster is not None and is_placed(raster):
            inside = inside_of(region, raster, "the area `within`")
        elif region.frame.crs is not None:
            raise ValueError(
                f"within is in {region.frame.name}, but the raster has no coordinates. Pass a "
                "DataArray that has them, or a mask of the raster's shape."
            )
        else:
            inside = partial(_in_region, region, Rectilinear(Frame(), shape, plane))
    return Scope(positions_for(reach, raster, plane), inside, reach)
