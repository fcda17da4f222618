"""The places where data were taken."""

from dataclasses import dataclass, replace

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._grid import Grid, detect_grid
from skcovprec.geometry._sphere import to_cartesian
from skcovprec.geometry._stencils import Stencils
from skcovprec.geometry._tree import sides_of
from skcovprec.kernels._anisotropy import Axes


@dataclass(frozen=True, eq=False)
class Sites:
    """Points in a space where distance is Euclidean, one per row of data.

    `grid` is the lattice that they lie on exactly, if any. `stencils` are the neighbours
    that a fit has settled on, if any, kept so that they are searched for once.
    """

    points: Floats
    axes: Axes
    grid: Grid | None = None
    stencils: Stencils | None = None

    @classmethod
    def from_coordinates(cls, coordinates: Floats, metric: str = "euclidean") -> "Sites":
        if metric == "lonlat":
            return cls(to_cartesian(coordinates), Axes.lonlat(coordinates.shape[1]))
        return cls(np.ascontiguousarray(coordinates), Axes.euclidean(coordinates.shape[1]))

    def __len__(self) -> int:
        return len(self.points)

    def gridded(self) -> "Sites":
        """These sites moved exactly onto their lattice, if they have one."""
        grid = None if self.axes.sphere else detect_grid(self.points)
        return self if grid is None else replace(self, points=grid.snap(self.points), grid=grid)

    def take(self, rows: Ints) -> "Sites":
        return Sites(self.points[rows], self.axes, self.grid)

    def embed(self, coordinates: Floats) -> Floats:
        """Other coordinates as points of the same space, rounded to the same lattice."""
        if self.axes.sphere:
            return to_cartesian(coordinates)
        points = self.axes.flattened(coordinates)
        return points if self.grid is None else self.grid.snap(points)


def spatial_order(points: Floats, *tie_breakers: Floats) -> Ints:
    """An order in which near points are near in memory, and equal points are adjacent.

    It follows a Z-curve, and depends on neither row order, origin nor units.
    """
    code = points[:, 0] if points.shape[1] == 1 else _z_curve(points[:, :6])
    order = np.argsort(code)
    same = np.diff(np.take(code, order)) == 0
    tied = np.r_[same, False] | np.r_[False, same]
    keys = [*reversed(tie_breakers), *points.T[::-1], code]
    order[tied] = order[tied][np.lexsort([np.take(key, order[tied]) for key in keys])]
    return order


def _z_curve(leading: Floats) -> Ints:
    bits = min(16, 60 // leading.shape[1])
    extent = sides_of(leading)
    unit = (leading - leading.min(axis=0)) / np.where(extent > 0, extent, 1.0)
    # An irrational offset keeps lattice points off the cell edges, where rounding decides.
    cells = (unit * (2**bits - 1) + np.sqrt(0.5)).astype(np.int64)
    dilated = np.zeros(1, np.int64)  # Each cell number, with gaps between its bits.
    for bit in range(bits):
        dilated = np.r_[dilated, dilated | 1 << bit * leading.shape[1]]
    return np.sum([np.take(dilated, column) << axis for axis, column in enumerate(cells.T)], axis=0)


def repeats(points: Floats) -> Ints:
    """For points in spatial order, the position of the first point equal to each."""
    new = np.r_[True, np.any(points[1:] != points[:-1], axis=1)]
    return np.maximum.accumulate(np.where(new, np.arange(len(points)), 0))
