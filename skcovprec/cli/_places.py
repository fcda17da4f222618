"""Where `krige` predicts, and the raster that holds the result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.cli._options import MOST_GRID_CELLS
from skcovprec.geometry._grid import detect_grid
from skcovprec.io._georeference import crs_of, with_crs
from skcovprec.io._raster_reader import RasterFile
from skcovprec.rasters._plane import Plane, map_dims

if TYPE_CHECKING:
    from xarray import DataArray


@dataclass(frozen=True, eq=False)
class Places:
    """Rows of coordinates, then covariates, and if they lie on a `grid` their `cells` in it."""

    X: Floats
    grid: DataArray | None = None
    cells: tuple[Ints, ...] = ()

    def on_grid(self, values: Floats) -> Floats:
        """Each column of `values` as a layer, with NaN where there is no place."""
        assert self.grid is not None
        layers: Any = np.full((values.shape[1], *self.grid.shape), np.nan)
        layers[:, *self.cells] = values.T
        return layers


def _grid(axes: list[Floats], steps: Floats, names: list[str]) -> DataArray:
    """An empty raster with x as its last dimension, and y descending."""
    if len(axes) > 1:
        axes = [axes[0], axes[1][::-1], *axes[2:]]
    letters = ["X", "Y", *[None] * len(axes)]
    coords = {
        name: (name, axis, {"axis": letter} if letter else {})
        for name, axis, letter in zip(names, axes, letters, strict=False)
    }
    blank = np.broadcast_to(np.nan, [len(axis) for axis in axes[::-1]])
    grid = optional("xarray").DataArray(blank, coords, names[::-1])
    if len(axes) < 2:
        return grid
    west, north = axes[0][0] - steps[0] / 2, axes[1][0] + steps[1] / 2
    return with_crs(grid, None, optional("rasterio").Affine(steps[0], 0, west, 0, -steps[1], north))


def _shortest_arc(longitudes: Floats) -> tuple[float, float]:
    """The span of the data, across the date line if that is much shorter than as written."""
    around = np.sort(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    width, east = 360 - gaps.max(), around[gaps.argmax()]
    if np.ptp(longitudes) <= min(360, width + 90):
        return longitudes.min(), longitudes.max()
    return east - width, east


def _refuse_size(shape: Any, what: str, remedy: str) -> None:
    if not math.prod(map(float, shape)) <= MOST_GRID_CELLS:
        raise ValueError(
            f"{what} has {' x '.join(f'{n:,.0f}' if n < 1e12 else f'{n:.1e}' for n in shape)} "
            f"cells, and the limit is {MOST_GRID_CELLS:,}. {remedy}"
        )


def cell_axes(coordinates: Floats, sizes: list[float], lonlat: bool) -> list[Floats]:
    """Centres of the cells that cover the data. Edges are at multiples of the size."""
    count = coordinates.shape[1]
    if len(sizes) not in (1, count):
        raise ValueError(f"--cell needs one size, or one for each of the {count} coordinates.")
    steps = np.broadcast_to(sizes, count)
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    if lonlat:
        low[0], high[0] = _shortest_arc(coordinates[:, 0])
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.floor(low / steps)
        shape = np.maximum(np.ceil(high / steps) - first, 1)
    spans = " x ".join(f"{span:.6g}" for span in high - low)
    what = f"The grid of --cell {','.join(f'{size:g}' for size in sizes)}"
    _refuse_size(shape, what, f"The data span {spans}: use larger cells.")
    axes = [(i + 0.5 + np.arange(n)) * h for i, n, h in zip(first, shape, steps, strict=True)]
    if lonlat:
        axes[1] = axes[1][np.abs(axes[1]) <= 90]
        if not len(axes[1]):
            raise ValueError(f"{what} lies beyond a pole. With --lonlat, its size is in degrees.")
    return axes


def places_of_axes(axes: list[Floats], sizes: list[float], names: list[str]) -> Places:
    grid = _grid(axes, np.broadcast_to(sizes, len(axes)), names)
    cells = tuple(np.indices(grid.shape).reshape(len(axes), -1))
    columns = [grid[name].to_numpy()[i] for name, i in zip(names, cells[::-1], strict=True)]
    return Places(np.column_stack(columns), grid, cells)


def places_of_table(X: Floats, names: list[str]) -> Places:
    """With the grid that the rows lie on, if there is one and no cell has two."""
    points = X[:, : len(names)]
    lattice = detect_grid(points)
    if lattice is None or min(lattice.shape) < 2:
        return Places(X)
    index = lattice.indices(points)
    if len(np.unique(np.ravel_multi_index(tuple(index.T), lattice.shape))) < len(X):
        return Places(X)
    ends = zip(points.min(axis=0), points.max(axis=0), lattice.shape, strict=True)
    axes = [np.linspace(*each) for each in ends]
    steps = np.ptp(points, axis=0) / np.subtract(lattice.shape, 1)
    if len(axes) > 1:
        index[:, 1] = lattice.shape[1] - 1 - index[:, 1]
    return Places(X, _grid(axes, steps, names), tuple(index.T[::-1]))


def places_of_raster(path: Path, covariates: list[str], n_coords: int) -> Places:
    """The cells that have data. Covariates are its variables or bands, or its only layer."""
    first = RasterFile(path, 1)
    alone = not covariates or len(covariates) == len(first.names) == 1
    files = [first] if alone else [RasterFile(path, name) for name in covariates]
    for file in files:
        _refuse_size(file.lazy.shape, str(path), "Use a coarser or smaller raster.")
    layers = [file.read() for file in files]
    layers = [
        a.squeeze([d for d in a.dims if a.sizes[d] == 1 and d not in map_dims(a)]) for a in layers
    ]
    grid = layers[0].transpose(..., *map_dims(layers[0]))
    if n_coords != 2 or any(a.sizes != grid.sizes or a.ndim != 2 for a in layers):
        raise ValueError(f"--at {path}: a raster of places needs two coordinates, and one layer.")
    if not all(dim in grid.coords for dim in grid.dims):
        raise ValueError(f"--at {path} has no coordinates along its axes. Use gdalwarp first.")
    values = np.stack([layer.transpose(*grid.dims).to_numpy() for layer in layers])
    cells = np.nonzero(np.isfinite(values).all(axis=0))
    if not len(cells[0]):
        raise ValueError(f"--at {path} has no cell with data, and those are the places.")
    X = np.column_stack(
        [Plane.of(grid).points(cells), values[: len(covariates), cells[0], cells[1]].T]
    )
    return Places(X, grid, cells)


def assign_crs(raster: Any, crs: Any, source: object) -> Any:
    """The raster with `--crs`, which must not contradict its own."""
    if crs is None:
        return raster
    if (own := crs_of(raster)) is not None and not own.equals(crs, ignore_axis_order=True):
        raise ValueError(
            f"{source} is in {own.name}, but --crs says {crs.name}. Nothing is reprojected: leave "
            "out --crs, or use gdalwarp."
        )
    return with_crs(raster, crs)


def result_dataset(mean: DataArray, std: DataArray, draws: Any) -> Any:
    """`draws` has the axes of `mean` after its own, which may be empty."""
    variables: dict[str, Any] = {"mean": mean, "std": std}
    if len(draws):
        numbers = np.arange(1, len(draws) + 1)
        variables["draw"] = mean.expand_dims(realization=numbers).copy(data=draws)
    if taken := variables.keys() & mean.coords.keys():
        raise ValueError(f"A coordinate is called {min(taken)!r}, as a result is. Rename it.")
    return optional("xarray").Dataset(variables)
