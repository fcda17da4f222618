"""The grid of `--cell`, and the one that the rows of a table may lie on."""

import math
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._grid import detect_grid
from skcovprec.io._dates import dates_from_days
from skcovprec.io._frames import Frame
from skcovprec.io._grid_mapping import with_crs
from skcovprec.mapping._options import MOST_GRID_CELLS


def empty_grid(
    axes: list[Floats], steps: Any, names: list[str], dated: list[bool], frame: Frame
) -> Any:
    """A raster with x as its last dimension, and y descending."""
    is_map, coords = dated.count(False) > 1, {}
    if is_map:
        axes = [axes[0], axes[1][::-1], *axes[2:]]
    for k, (name, axis) in enumerate(zip(names, axes, strict=True)):
        attrs = {} if dated[k] or k > 1 else {"axis": "XY"[k]}
        if attrs and frame.scale != 1:
            unit = "radians" if frame.is_geographic else "m"
            attrs["units"] = {"1000.0 m": "km", "1.0 m": "m"}.get(
                text := f"{frame.unit} {unit}", text
            )
        coords[name] = (name, dates_from_days(axis) if dated[k] else axis, attrs)
    blank = np.broadcast_to(np.nan, [len(axis) for axis in axes[::-1]])
    grid = optional("xarray").DataArray(blank, coords, names[::-1])
    if not is_map:
        return grid
    west, north = axes[0][0] - steps[0] / 2, axes[1][0] + steps[1] / 2
    transform = optional("rasterio").Affine(steps[0], 0, west, 0, -steps[1], north)
    return with_crs(grid, frame.crs, transform)


def _shortest_arc(longitudes: Floats, turn: float) -> tuple[float, float]:
    """The span of the data, across the date line if that is much shorter than as written."""
    around = np.sort(longitudes % turn)
    gaps = np.diff(around, append=around[0] + turn)
    width, east = turn - gaps.max(), around[gaps.argmax()]
    if np.ptp(longitudes) <= min(turn, width + turn / 4):
        return longitudes.min(), longitudes.max()
    return east - width, east


def refuse_size(shape: Any, what: str, remedy: str) -> None:
    if not math.prod(map(float, shape)) <= MOST_GRID_CELLS:
        raise ValueError(
            f"{what} has {' x '.join(f'{n:,.0f}' if n < 1e12 else f'{n:.1e}' for n in shape)} "
            f"cells, and the limit is {MOST_GRID_CELLS:,}. {remedy}"
        )


def cell_axes(points: Floats, steps: Floats, dated: list[bool], turn: float | None) -> list[Floats]:
    """Centres of the cells that cover the points. `turn` is given for a grid on the sphere.

    Edges are at multiples of the size. An axis of dates starts at the first of them.
    """
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    if turn:
        low[0], high[0] = _shortest_arc(points[np.isfinite(points[:, 0]), 0], turn)
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.floor(low / steps)
        shape = np.maximum(np.ceil(high / steps) - first, 1)
        shape = np.where(dated, np.floor((high - low) / steps + 1e-6) + 1, shape)
    spans = " x ".join(f"{span:.6g}" for span in high - low)
    what = f"The grid of {option('cell', list(dict.fromkeys(steps.tolist())))}"
    refuse_size(shape, what, f"The data span {spans}: use larger cells.")
    axes = [
        low[k] + np.arange(n) * step if dated[k] else (first[k] + 0.5 + np.arange(n)) * step
        for k, (n, step) in enumerate(zip(shape, steps, strict=True))
    ]
    if turn:
        axes[1] = axes[1][np.abs(axes[1]) <= turn / 4]
        if not len(axes[1]):
            raise ValueError(
                f"{what} lies beyond a pole: its size is in degrees. For metres, give a projected "
                f"CRS as {option('at_crs')}."
            )
    return axes


def grid_of_rows(
    points: Floats, names: list[str], dated: list[bool], frame: Frame
) -> tuple[Any, tuple[Ints, ...]]:
    """The grid that the rows lie on and their cells in it, if there is one and no cell has two."""
    lattice = detect_grid(points)
    if lattice is None or min(lattice.shape[:2]) < 2:
        return None, ()
    index, shape = lattice.indices(points), np.array(lattice.shape)
    if len(np.unique(np.ravel_multi_index(tuple(index.T), lattice.shape))) < len(points):
        return None, ()
    ends = zip(points.min(axis=0), points.max(axis=0), shape, strict=True)
    axes, steps = (
        [np.linspace(*each) for each in ends],
        np.ptp(points, axis=0) / (shape - 1).clip(1),
    )
    if dated.count(False) > 1:
        index[:, 1] = shape[1] - 1 - index[:, 1]
    return empty_grid(axes, steps, names, dated, frame), tuple(index.T[::-1])
