"""Which gaps are to be filled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.spatial import cKDTree

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._sphere import EARTH_RADIUS, to_cartesian

Indices = tuple[Ints, ...]
_ROUNDING = 1 + 1e-9  # A place at just the limit is within it.


@dataclass(frozen=True)
class Reach:
    """A distance in the units of the coordinates, or on the `sphere` in km along the surface."""

    distance: float
    sphere: bool = False

    def embedded(self, points: Floats) -> Floats:
        """The first two coordinates, in a space where `radius` is a straight line."""
        return to_cartesian(points[:, :2]) if self.sphere else points[:, :2]

    @property
    def radius(self) -> float:
        half_angle = min(self.distance / EARTH_RADIUS, np.pi) / 2
        return _ROUNDING * (2 * EARTH_RADIUS * np.sin(half_angle) if self.sphere else self.distance)

    def covers(self, sites: Floats, places: Floats) -> Bools:
        """Which of the `places` have one of the `sites` within the distance."""
        sites = sites[np.isfinite(sites).all(axis=1)]
        near: Any = np.isfinite(places).all(axis=1) & bool(len(sites))
        if near.any():
            tree = cKDTree(self.embedded(sites), balanced_tree=False)
            found = tree.query(self.embedded(places[near]), distance_upper_bound=self.radius)[0]
            near[near] = np.isfinite(found)
        return near


def rim(observed: Bools) -> Bools:
    """The observed cells beside a gap or an edge. Only they can be the nearest to a gap."""
    return observed & ~binary_erosion(observed, np.ones((3,) * observed.ndim))


@dataclass(frozen=True, eq=False)
class Scope:
    """The gaps that are `inside`, and within `reach` of an observed cell. None sets no limit.

    `positions` gives the coordinates of cells by their indices, in the terms of `reach`.
    """

    positions: Callable[[Indices], Floats]
    inside: Callable[[Indices], Bools] | None = None
    reach: Reach | None = None

    def rim_positions(self, observed: Bools, corner: Any = (0, 0)) -> Floats:
        """For a window of the layer whose first cell has the indices `corner`."""
        cells = np.nonzero(rim(observed))
        return self.positions(tuple(i + k for i, k in zip(cells, corner, strict=False)))

    def wanted(self, observed: Bools, corner: Any = (0, 0), sites: Floats | None = None) -> Bools:
        """The gaps to fill, in a layer or in a window with the `sites` that are near it."""
        wanted = ~observed

        def gaps() -> Indices:
            return tuple(i + k for i, k in zip(np.nonzero(wanted), corner, strict=False))

        if self.inside and wanted.any():
            wanted[wanted] = self.inside(gaps())
        if self.reach and wanted.any():
            sites = self.rim_positions(observed, corner) if sites is None else sites
            wanted[wanted] = self.reach.covers(sites, self.positions(gaps()))
        return wanted
