"""Choosing the discretisation that suits a kernel."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._cells import per_axis
from skcovprec.geometry._lattice import Lattice
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.inference.markov._orders import fewest_poles, fitted_order, taylor_order
from skcovprec.kernels._profiles import MaternProfile
from skcovprec.operators.markov._field import WELL_CONDITIONED
from skcovprec.operators.markov._matern import MaternParts, Scheme
from skcovprec.operators.markov._taylor import binomial_series
from skcovprec.solvers._markov_pattern import Structure

_EDGE_CORRELATION = 0.05  # The padding ends where the correlation with the data is this.
_WIDEST_PADDING = 1.5  # The padding is at most this many times the extent of the data.
_CELLS_PER_LENGTH = 10
_LEAST_PADDING = 0.06  # Of the extent of the data. A large lattice's padding may be cut to this.
_PARTING = 0.75  # Cells part the sites if they are under this share of the distance between them.
_NODES_PER_SITE = 10
# By dimension, the nodes allowed for few sites, for thousands (a factor takes under a second), and
# for very many.
_NODES = {1: (2**12, 2**19, 2**21), 2: (2**15, 75_000, 2**18), 3: (2**12, 2**14, 2**15)}


def _nearest_distance(points: Floats) -> float:
    """The median distance from a place to the next."""
    places = points[np.unique(repeats(points))]
    return float(np.median(KDTree(places).query(places[:: 1 + len(places) // 2000], 2)[0][:, 1]))


def _require_lattice(shape: Floats) -> None:
    require_memory(
        400 * float(shape.prod()),
        f"A lattice of {' x '.join(f'{n:,.0f}' for n in shape)} nodes",
        "Use a larger spacing or a smaller padding, or DifferenceFilterGP.",
    )


@dataclass(frozen=True, eq=False)
class Settings:
    """What the user has fixed. None is left to be chosen."""

    approximation: str
    order: int | None
    spacing: ArrayLike | None
    padding: ArrayLike | None

    def _padding(self, matern: MaternParts, extent: Floats) -> Floats:
        if self.padding is not None:
            given = np.asarray(self.padding, dtype=float)
            return per_axis("padding", given, len(extent)) if given.any() else 0 * extent
        r = np.geomspace(1e-3, 4, 400)
        reach = r[np.argmax(MaternProfile(matern.nu)(r**2) < _EDGE_CORRELATION)]
        needed = reach * np.sqrt(np.linalg.inv(matern.form).diagonal())
        # Along an axis in which the data are thin, the longest side sets the limit.
        return np.minimum(needed, _WIDEST_PADDING * extent.max()) if extent.any() else needed

    def _finest(self, matern: MaternParts) -> float:
        """Length scales in a cell, below which the order that is wanted is ill conditioned."""
        order = int(np.ceil(matern.alpha))
        if self.approximation != "rational":
            # The order nearest to α has the spectrum's slope at the frequencies of fine cells.
            nearest = int(np.clip(matern.alpha + 0.5, len(matern.form) // 2 + 1, 4))
            order = self.order if self.order and self.approximation == "taylor" else nearest
        leading = abs(binomial_series(max(matern.alpha, order), order)[-1])
        top = (0.01 * WELL_CONDITIONED / leading) ** (1 / order)
        return float(np.sqrt(2 * len(matern.form) / (matern.nu * max(top - 1, 1))))

    def _least_padding(self, padding: Floats, extent: Floats, gap: float = 0.0) -> Floats:
        """Data screen off what is beyond them, so a fine lattice is worth more than a wide one.

        A `gap` at the edge has no data to screen it from the opposite edge.
        """
        if self.padding is not None:
            return padding
        screened = np.maximum(_LEAST_PADDING * np.where(extent > 0, extent, np.inf), 2 * gap)
        return np.minimum(padding / 2, screened)

    def _around_grid(self, sites: Sites, padding: Floats, extent: Floats) -> Floats:
        """The padding, cut towards its least while the lattice is large."""
        grid = sites.grid
        assert grid is not None
        gaps = np.ones(grid.shape, bool)
        gaps[tuple(grid.indices(sites.points).T)] = False
        deepest = float(ndimage.distance_transform_edt(gaps, grid.spacing).max())
        least, usual = self._least_padding(padding, extent, deepest), _NODES[len(extent)][1]
        while np.any(padding > least) and np.prod((extent + 2 * padding) / grid.spacing) > usual:
            padding = np.maximum(0.95 * padding, least)
        return padding

    def _cells(self, points: Floats, matern: MaternParts, padding: Floats) -> tuple[Floats, Floats]:
        """Cells that resolve the range and part the sites, as far as cost and float64 allow.

        The padding that comes with them is cut before they grow too coarse for the sites.
        """
        n, d = points.shape
        lengths, extent = matern.form.diagonal() ** -0.5, np.ptp(points, axis=0)
        nearest, least = _nearest_distance(points / lengths), self._least_padding(padding, extent)
        step = max(min(1 / _CELLS_PER_LENGTH, nearest / 2), self._finest(matern))
        few, usual, most = _NODES[d]
        allowed = np.clip(min(_NODES_PER_SITE * n, max(usual, 3 * n)), few, most)
        while np.prod((extent + 2 * padding) / lengths / step + 3) > allowed:
            if n > FEW_SITES and step > _PARTING * nearest and np.any(padding > least):
                padding = np.maximum(0.95 * padding, least)
            else:
                step *= 1.02
        if step > 1:  # A lattice that is too coarse for the field must at least part the sites.
            step = min(step, max(1.0, 2 * nearest))
        cells = np.ceil(extent / (step * lengths))
        return np.where(cells > 1, extent / cells.clip(min=1), step * lengths), padding

    def require_room(self, sites: Sites, sparse: bool) -> None:
        """Refuse a lattice that is too large whatever the kernel turns out to be."""
        extent = np.ptp(sites.points, axis=0)
        if self.spacing is not None:
            shape = np.ceil(extent / per_axis("spacing", self.spacing, len(extent)) - 1e-6) + 1
        elif sites.grid is not None:
            shape = np.array(sites.grid.shape, dtype=float)
        else:
            return
        _require_lattice(shape)
        least = Structure(tuple(map(int, shape)), (len(shape) // 2 + 1,), False, False)
        if sparse:
            least.require_memory(least.factor_bytes())

    def lattice(self, sites: Sites, matern: MaternParts) -> Lattice:
        corner, extent = sites.points.min(axis=0), np.ptp(sites.points, axis=0)
        padding = self._padding(matern, extent)
        if self.spacing is not None:
            spacing = per_axis("spacing", self.spacing, len(extent))
        elif sites.grid is not None and extent.all():
            spacing = sites.grid.spacing
            padding = self._around_grid(sites, padding, extent)
        else:
            spacing, padding = self._cells(sites.points, matern, padding)
        inner, margin = np.ceil(extent / spacing - 1e-6) + 1, np.ceil(padding / spacing - 1e-6)
        _require_lattice(inner + 2 * margin)
        return Lattice(corner, spacing, tuple(map(int, inner)), tuple(map(int, margin)))

    def _order(self, sites: Sites, scheme: Scheme, matern: MaternParts) -> int:
        if self.approximation == "rational":
            return fewest_poles(scheme, matern)
        if self.approximation == "fitted":
            return fitted_order(scheme, matern, len(sites))
        if self.spacing is not None:
            return taylor_order(scheme, matern)
        lengths = matern.form.diagonal() ** -0.5
        apart = np.maximum(
            _nearest_distance(sites.points / lengths) * lengths, scheme.lattice.spacing
        )
        return taylor_order(scheme, matern, apart if np.isfinite(apart).all() else None)

    def scheme(self, sites: Sites, matern: MaternParts, lattice: Lattice | None = None) -> Scheme:
        """The scheme for this kernel, on `lattice` if that is given."""
        lattice = lattice or self.lattice(sites, matern)
        place = (sites.points - lattice.corner) / lattice.spacing
        on_nodes = bool(np.all(np.abs(place - np.rint(place)) < 1e-6))
        scheme = Scheme(lattice, self.approximation, 0, on_nodes, matern.top(lattice.spacing))
        order = self.order or self._order(sites, scheme, matern)
        # No stencil may meet itself around the lattice.
        reach = int(matern.alpha) + 1 if self.approximation == "rational" else order
        least = (reach + 1 - (n + 1) // 2 for n in lattice.inner)
        lattice = replace(lattice, margin=tuple(map(max, lattice.margin, least)))
        return replace(scheme, lattice=lattice, order=order)
