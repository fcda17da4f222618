"""Assigning sites to the cells of a lattice."""

import numpy as np
from numpy.typing import ArrayLike

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._grid import Grid
from skcovprec.geometry._sites import Sites

_CELLS_PER_SITE = 4
_MOST_REFINED = 2**20
_FEWEST_CELLS = 8  # Along an axis, however thin the cloud of sites is there.


def per_axis(name: str, given: ArrayLike, n_axes: int) -> Floats:
    """A positive setting that was given once, or once for each axis."""
    values = np.ravel(given).astype(float)
    if len(values) not in (1, n_axes) or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(
            f"{name} must be one positive number, or one for each of the {n_axes} "
            f"coordinate(s); got {given!r}."
        )
    return np.broadcast_to(values, n_axes).copy()


def _default_spacing(extent: Floats, n_sites: int) -> Floats:
    """Cubic cells, a few to each site."""
    spacing, free = np.where(extent > 0, extent / _FEWEST_CELLS, 1.0), extent > 0
    cells = float(_CELLS_PER_SITE * n_sites)
    for axis in np.argsort(extent)[np.sum(~free) :]:
        side = np.exp((np.log(extent[free]).sum() - np.log(cells)) / free.sum())
        spacing[axis], free[axis] = min(spacing[axis], side), False
        cells *= spacing[axis] / extent[axis]
    return spacing


def _moved(sites: Sites, steps: Floats) -> Sites:
    origin = sites.points.min(axis=0)
    # The offset keeps the sites of a finer grid off the cell edges, where rounding decides.
    nodes = np.floor((sites.points - origin) / steps + 0.499999)
    grid = Grid(origin, steps, tuple(int(last) + 1 for last in nodes.max(axis=0)), 1e-9 * steps)
    return Sites(origin + steps * nodes, sites.axes, grid)


def shared_cell(sites: Sites, rows: Ints) -> Ints | None:
    """Two of `rows` that are at one place, if there are any."""
    rows = rows[np.lexsort(sites.points[rows].T)]
    same = np.flatnonzero(~np.diff(sites.points[rows], axis=0).any(axis=1))
    return rows[same[0] : same[0] + 2] if len(same) else None


def assign_to_cells(sites: Sites, spacing: ArrayLike | None, apart: Ints) -> Sites:
    """Each site moved to the nearest node of a lattice, which several may share.

    Without a `spacing`, sites that have a grid stay on it. Others get cells small enough to
    keep the rows `apart`, if a million cells can.
    """
    extent = np.ptp(sites.points, axis=0)
    if spacing is not None:
        return _moved(sites, per_axis("spacing", spacing, len(extent)))
    if sites.grid is not None:
        return sites
    steps = _default_spacing(extent, len(sites))
    while shared_cell(moved := _moved(sites, steps), apart) is not None:
        steps = steps / 1.5
        if not 1 < np.prod(extent / steps + 1) <= _MOST_REFINED:
            break
    return moved
