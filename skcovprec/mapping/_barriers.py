"""Barriers from a file, in the coordinates of the data."""

import warnings
from dataclasses import replace

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._barriers import as_lines
from skcovprec.io._frames import extent
from skcovprec.io._regions import read_shapes
from skcovprec.mapping._data import Data
from skcovprec.mapping._job import Job

# As shares of the extent of the sites: how far a coast may be off, and how far past it they go.
_NEAR, _PAST = 0.02, 1e-4


def _moved_inside(job: Job, data: Data, lines: list[Floats]) -> Data:
    """With the sites that lie just outside `within`, beyond a barrier, moved across it."""
    if job.region is None:
        return data
    shapely, size = optional("shapely"), np.ptp(data.points, axis=0).max()
    rows = np.flatnonzero(~job.region.contains(data.points, data.frame))
    paths = shapely.shortest_line(shapely.points(data.points[rows]), shapely.MultiLineString(lines))
    starts, ends = shapely.get_coordinates(paths).reshape(-1, 2, 2).swapaxes(0, 1)
    lengths = np.linalg.norm(ends - starts, axis=1, keepdims=True).clip(min=1e-300)
    ends = ends + (ends - starts) / lengths * _PAST * size
    moved = (lengths[:, 0] < _NEAR * size) & job.region.contains(ends, data.frame)
    if not moved.any():
        return data
    warnings.warn(
        f"{moved.sum():,} site(s) lie just outside {option('within')}, and are moved across the "
        f"barrier by at most {lengths[moved].max():.3g}. The first is on "
        f"{data.name_row(int(rows[moved][0]))}.",
        stacklevel=2,
    )
    points = data.points.copy()
    points[rows[moved]] = ends[moved]
    return replace(data, points=points)


def with_barriers(job: Job, data: Data) -> Data:
    """The data to fit. The barriers become the options' `lines`, in the model's coordinates."""
    options = job.options
    if options.barriers is None:
        return data
    if len(data.names) != 2 or not data.is_map:
        raise ValueError(f"{option('barriers')} needs two coordinates in space, and no other.")
    shapes, frame = read_shapes(options.barriers, "barriers")
    if not (lines := as_lines([x for x in shapes if x is not None])):
        raise ValueError(f"{options.barriers} has no lines or polygons.")
    low, high = data.points.min(axis=0), data.points.max(axis=0)
    lines = [frame.convert(x, data.frame) for x in lines]
    lines = [x + (data.frame.wrapped(x[:1], (low[0] + high[0]) / 2) - x[:1]) for x in lines]
    vertices, reach = np.vstack(lines), np.max(high - low)
    if not np.all((vertices.min(axis=0) < high + reach) & (vertices.max(axis=0) > low - reach)):
        raise ValueError(
            f"The barriers span {extent(vertices)}, far from the data, which span "
            f"{extent(data.points)}. Check the CRS of each, or give {option('crs')}."
        )
    degrees = data.frame.degrees if options.lonlat else data.frame
    options.lines = [data.frame.convert(x, degrees) for x in lines]
    return _moved_inside(job, data, lines)
