"""Where the cells of a labelled array lie on the Earth, and which cell holds a place."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sphere import to_cartesian
from skcovprec.io._frames import Frame, horizontal, metres_in, radians_in, unit_of, with_shift_of
from skcovprec.io._grid_mapping import crs_of, stored_transform
from skcovprec.rasters._plane import Plane, axis_role, even_step, has_axes, is_geographic, map_dims

_ON_LATTICE = 1e-3  # Of a cell: how far a stated centre may be from where a transform puts it.
_ON_EDGE = 1e-9  # Of a cell: a place this near the raster's outer edge is in the raster.


@dataclass(frozen=True)
class Georeference:
    """As GDAL has it. The affine `transform` holds after the axes `flipped` are reversed."""

    transform: Any
    crs: Any
    flipped: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Placement(ABC):
    """The cells of a map of this `shape`, whose coordinates are in `frame`."""

    frame: Frame
    shape: tuple[int, ...]

    @abstractmethod
    def points(self, indices: tuple[Ints, ...]) -> Floats:
        """The centres of the cells at (rows, columns), as rows (x, y)."""

    @abstractmethod
    def _cells(self, points: Floats) -> Floats:
        """The row and the column of each point, which may be out of range or NaN."""

    @abstractmethod
    def georeference(self) -> Georeference:
        """The placing in a GeoTIFF, or a ValueError that says why there is none."""

    def outline(self) -> Floats:
        """A lattice of centres that includes the corners, to show the extent."""
        lines = [np.unique(np.linspace(0, size - 1, 9).astype(int)) for size in self.shape]
        return self.points(tuple(grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")))

    def locate(self, points: Floats, frame: Frame) -> Ints:
        """For rows (x, y) in `frame`: the rows and the columns of their cells, or -1 outside."""
        points = frame.convert(points[:, :2], self.frame)
        if frame.crs is not None:
            x = self.outline()[:, 0]
            own = frame if self.frame.crs is None else self.frame
            points = own.wrapped(points, (np.nanmin(x) + np.nanmax(x)) / 2)
        cells = self._cells(points)
        inside = np.all((cells >= 0) & (cells < np.array(self.shape)[:, None]), axis=0)
        return np.where(inside, cells, -1).astype(np.int64)

    def _scaled(self, transform: Any, flipped: tuple[int, ...] = ()) -> Georeference:
        if self.frame.scale != 1:
            transform = optional("rasterio").Affine(*(self.frame.scale * t for t in transform[:6]))
        return Georeference(transform, self.frame.crs, flipped)


def _whole(positions: Floats, size: int) -> Floats:
    """The cell at each position, counted in cells from the first edge."""
    on_edge = (positions > -_ON_EDGE) & (positions < size + _ON_EDGE)
    return np.where(on_edge, np.floor(positions).clip(0, size - 1), np.nan)


def _apply(t: Any, columns: Any, rows: Any) -> Floats:
    return np.column_stack([t.a * columns + t.b * rows + t.c, t.d * columns + t.e * rows + t.f])


@dataclass(frozen=True, eq=False)
class Affine(Placement):
    """Cells that an affine transform places, at any angle."""

    transform: Any

    def points(self, indices: tuple[Ints, ...]) -> Floats:
        return _apply(self.transform, indices[1] + 0.5, indices[0] + 0.5)

    def _cells(self, points: Floats) -> Floats:
        t = self.transform
        columns, rows = np.linalg.solve([[t.a, t.b], [t.d, t.e]], (points - [t.c, t.f]).T)
        return np.array([_whole(rows, self.shape[0]), _whole(columns, self.shape[1])])

    def georeference(self) -> Georeference:
        return self._scaled(self.transform)


@dataclass(frozen=True, eq=False)
class Rectilinear(Placement):
    """Cells along an x and a y axis. `stored` is the transform of the file, if it had one."""

    plane: Plane
    stored: Any = None

    def points(self, indices: tuple[Ints, ...]) -> Floats:
        return self.plane.points(indices)

    def _stored_step(self, k: int) -> float | None:
        t = self.stored
        return None if t is None or t.b or t.d else (t.e, t.a)[k]

    def _uncut(self) -> Affine | None:
        """The file's own transform has every digit, but holds only for its own cells."""
        if self._stored_step(0) is None:
            return None
        t = self.stored
        for axis, origin, step in zip(self.plane.axes, (t.f, t.c), (t.e, t.a), strict=True):
            centres = origin + step * (np.arange(len(axis)) + 0.5)
            if np.abs(axis - centres).max() > _ON_LATTICE * abs(step):
                return None
        return Affine(self.frame, self.shape, t)

    def _cells(self, points: Floats) -> Floats:
        if uncut := self._uncut():
            return uncut._cells(points)
        cells = []
        for k, (axis, values) in enumerate(zip(self.plane.axes, points.T[::-1], strict=True)):
            order = np.argsort(axis)
            centres = axis[order]
            widths = np.diff(centres) if len(axis) > 1 else np.abs([self._stored_step(k) or 0.0])
            inner = centres[:-1] + np.diff(centres) / 2
            edges = np.r_[centres[0] - widths[0] / 2, inner, centres[-1] + widths[-1] / 2]
            found = np.searchsorted(edges, values, "right").clip(1, len(axis)) - 1
            slack = _ON_EDGE * widths.max()
            inside = (values >= edges[0] - slack) & (values <= edges[-1] + slack)
            cells.append(np.where(inside, order[found], np.nan))
        return np.array(cells)

    def georeference(self) -> Georeference:
        """The file's own placing if it still holds, or else north up as GDAL shows netCDF."""
        if len(self.shape) < 2:
            raise ValueError("A GeoTIFF needs two coordinates. Write netCDF or CSV.")
        if uncut := self._uncut():
            return uncut.georeference()
        edges, steps, flipped = [], [], []
        for k, (axis, sign) in enumerate(zip(self.plane.axes, (-1, 1), strict=True)):
            if (step := even_step(axis) if len(axis) > 1 else self._stored_step(k)) is None:
                raise ValueError(
                    f"A GeoTIFF needs evenly spaced cells, and those along {'yx'[k]} are not, or "
                    "are only one. Write netCDF or CSV."
                )
            flipped += [k] if step * sign < 0 else []
            steps.append(sign * abs(step))
            edges.append((axis.min() if sign > 0 else axis.max()) - steps[-1] / 2)
        if self.frame.is_geographic and edges[1] + steps[1] / 2 > self.frame.turn / 2:
            edges[1] -= self.frame.turn  # As GDAL moves a grid that lies wholly east of 180°.
        affine = optional("rasterio").Affine(steps[1], 0, edges[1], 0, steps[0], edges[0])
        return self._scaled(affine, tuple(flipped))


@dataclass(frozen=True, eq=False)
class Curvilinear(Placement):
    """Cells that each have their own `x` and `y`, as those of a swath or an ocean model do."""

    x: Floats
    y: Floats

    def points(self, indices: tuple[Ints, ...]) -> Floats:
        return np.column_stack([self.x[indices], self.y[indices]])

    def _embedded(self, points: Floats) -> Floats:
        if not self.frame.is_geographic:
            return points
        degrees = points * (360 / self.frame.turn)
        degrees[np.abs(degrees[:, 1]) > 90] = np.nan
        return to_cartesian(degrees)

    @cached_property
    def _search(self) -> tuple[Any, Ints, Floats]:
        """A tree of the known centres, their flat indices, and half of each cell's diagonal."""
        space = self._embedded(np.column_stack([self.x.ravel(), self.y.ravel()]))
        known, grid = np.flatnonzero(np.isfinite(space).all(axis=1)), space.reshape(*self.shape, -1)
        sides = [np.gradient(grid, axis=k) for k in (0, 1) if self.shape[k] > 1]
        radius = np.sqrt(sum((side**2).sum(axis=-1) for side in sides)).ravel()[known] / 2
        return cKDTree(space[known]), known, np.nan_to_num(radius, nan=np.nanmedian(radius))

    def _cells(self, points: Floats) -> Floats:
        (tree, known, radius), space = self._search, self._embedded(points)
        valid = np.isfinite(space).all(axis=1)
        distance, nearest = tree.query(np.nan_to_num(space))
        cells = np.unravel_index(known[nearest], self.shape)
        return np.where(valid & (distance <= radius[nearest]), cells, np.nan)

    def georeference(self) -> Georeference:
        raise ValueError(
            "A GeoTIFF needs evenly spaced cells, and these lie on a curved grid. Write netCDF, "
            "CSV or GeoPackage."
        )


def _unit_size(crs: Any, axis: Any) -> float:
    """The unit of a coordinate in metres, or in radians for a geographic CRS."""
    unit = str(axis.attrs.get("units", "")).strip()
    if unit.lower() in ("", "1", "none", "unknown") or unit == crs.axis_info[0].unit_name:
        return unit_of(crs)
    size = radians_in(unit) if crs.is_geographic else metres_in(unit)
    if size is None and radians_in(unit) and crs.is_projected:
        # A geostationary satellite's axes are scanning angles, which PROJ takes times its height.
        height = crs.to_cf().get("perspective_point_height")
        size = height and height * radians_in(unit)
    if size is None:
        raise ValueError(
            f"The axis {axis.name!r} is in {unit!r}, which is no known unit for {crs.name}. "
            "Correct its attribute `units`."
        )
    return size


def _frame(raster: Any, x: Any, y: Any, geographic: bool) -> tuple[Frame, float]:
    """The frame of `x`, and the factor that brings `y` to the same unit."""
    crs = crs_of(raster)
    if geographic and crs is None:
        crs = Frame.wgs84().crs
    elif geographic and all(radians_in(axis.attrs.get("units")) for axis in (x, y)):
        # True longitudes and latitudes, which stand beside a projection or a rotated pole.
        flat = horizontal(crs)
        if flat.is_projected or (flat.is_derived and x.ndim > 1):
            crs = with_shift_of(flat.source_crs, crs)
    if crs is None:
        return Frame(), 1.0
    sizes = [_unit_size(crs, axis) for axis in (x, y)]
    scale = sizes[0] / unit_of(crs)
    return Frame(crs, 1.0 if math.isclose(scale, 1, rel_tol=1e-12) else scale), sizes[1] / sizes[0]


def _cell_coordinates(raster: Any, dims: tuple[Any, ...]) -> tuple[Any, Any, bool] | None:
    """The x and y that have a value for each cell, and whether they are longitude and latitude."""
    roles = {axis_role(v): v for v in raster.coords.values() if set(v.dims) == set(dims)}
    for x, y in (("x", "y"), ("lon", "lat")):
        if len(dims) == 2 and x in roles and y in roles:
            return roles[x].transpose(*dims), roles[y].transpose(*dims), x == "lon"
    return None


def _fitted_transform(x: Any, y: Any, stored: Any) -> Any:
    """The transform that gives these centres, if one does. Only a lattice of them is read."""
    lines = [np.unique(np.linspace(0, size - 1, 9).astype(int)) for size in x.shape]
    centres = np.stack([a.variable[lines[0], lines[1]].to_numpy() for a in (x, y)], -1, dtype=float)
    rows, columns = (grid.ravel() + 0.5 for grid in np.meshgrid(*lines, indexing="ij"))
    if not np.isfinite(centres).all() or (stored is None and min(x.shape) < 2):
        return None
    down = (centres[-1, 0] - centres[0, 0]) / lines[0][-1] if x.shape[0] > 1 else stored[1:5:3]
    across = (centres[0, -1] - centres[0, 0]) / lines[1][-1] if x.shape[1] > 1 else stored[0:4:3]
    corner = centres[0, 0] - np.add(down, across) / 2
    fitted = optional("rasterio").Affine(*np.column_stack([across, down, corner]).ravel().tolist())
    tolerance = _ON_LATTICE * min(np.hypot(*down), np.hypot(*across))
    for transform in (fitted,) if stored is None else (stored, fitted):
        if np.abs(_apply(transform, columns, rows) - centres.reshape(-1, 2)).max() < tolerance:
            return transform
    return None


def placement_of(raster: Any, facing: Frame | None = None) -> Placement:
    """From the raster's axes, or each cell's coordinates, or its transform, or else its indices.

    Axes of no stated CRS give way to each cell's longitude and latitude, if the raster has those
    too and is to be compared with coordinates in the known frame `facing`.
    """
    dims, stored = map_dims(raster), stored_transform(raster)
    shape = tuple(raster.sizes[dim] for dim in dims)
    of_cells = _cell_coordinates(raster, dims)
    if has_axes(raster) and len(dims) == 2:
        frame, to_unit = _frame(raster, raster[dims[1]], raster[dims[0]], is_geographic(raster))
        if frame.crs is not None or not (of_cells and of_cells[2] and facing and facing.crs):
            y, x = Plane.of(raster).axes
            return Rectilinear(frame, shape, Plane((y * to_unit, x)), stored)
    if of_cells:
        frame, to_unit = _frame(raster, *of_cells)
        if to_unit == 1 and (transform := _fitted_transform(*of_cells[:2], stored)) is not None:
            return Affine(frame, shape, transform)
        x, y = (axis.to_numpy().astype(float) for axis in of_cells[:2])
        return Curvilinear(frame, shape, x, y * to_unit)
    if stored is not None and len(dims) == 2:
        return Affine(Frame(crs_of(raster)), shape, stored)
    return Rectilinear(Frame(), shape, Plane.of(raster))


def is_placed(raster: Any) -> bool:
    """Whether the raster says where its cells are, beyond their row and column numbers."""
    of_cells = _cell_coordinates(raster, map_dims(raster))
    return has_axes(raster) or bool(of_cells) or stored_transform(raster) is not None


def fitting_plane(raster: Any, sphere: bool) -> Plane:
    """The coordinates that a model of the raster is fitted to: its own, or degrees on a sphere."""
    plane = Plane.of(raster)
    if not sphere:
        return plane
    if crs_of(raster) is None:  # Nothing beyond the core's packages is needed for plain degrees.
        sizes = [radians_in(raster[dim].attrs.get("units")) for dim in map_dims(raster)]
        factors = [math.degrees(size) if size else 1.0 for size in sizes]
    else:
        frame = placement_of(raster).frame
        factors = [360 / frame.turn if frame.is_geographic else 1.0] * 2
    return replace(plane, axes=tuple(a * k for a, k in zip(plane.axes, factors, strict=True)))
