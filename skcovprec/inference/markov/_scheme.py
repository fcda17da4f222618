"""Choosing the lattice and the order that suit a kernel."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.spatial import KDTree

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._cells import per_axis
from skcovprec.geometry._lattice import Lattice
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.kernels._profiles import MaternProfile
from skcovprec.operators.markov._field import WELL_CONDITIONED
from skcovprec.operators.markov._matern import MaternParts, Scheme
from skcovprec.operators.markov._partial_fractions import MOST_POLES, relative_error
from skcovprec.operators.markov._taylor import binomial_series, orders_up_to
from skcovprec.solvers._markov_pattern import Structure

_EDGE_CORRELATION = 0.05  # The padding ends where the correlation with the data is this.
_WIDEST_PADDING = 1.5  # The padding is at most this many times the extent of the data.
_CELLS_PER_LENGTH = 10
_NODES_PER_SITE = 8
_NODES = {
    1: (2**12, 2**21),
    2: (2**15, 2**18),
    3: (2**12, 2**15),
}  # Allowed for few and many sites.
_HIGHEST_ORDER = 12
_NEGLIGIBLE = 1e-4  # A gain in the covariance error that does not pay for a higher order.
_SPECTRUM_ERROR = 0.03
_MOST_COUPLING = 8e6  # Nodes times the squared sum of the degrees: a factor of about 2 GB.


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
        if self.approximation == "taylor":
            order = self.order or min(order, 4)
        leading = abs(binomial_series(max(matern.alpha, order), order)[-1])
        top = (0.01 * WELL_CONDITIONED / leading) ** (1 / order)
        return float(np.sqrt(2 * len(matern.form) / (matern.nu * max(top - 1, 1))))

    def _spacing(self, points: Floats, matern: MaternParts, padding: Floats) -> Floats:
        """Cells that resolve the range and part the sites, as far as cost and float64 allow."""
        n, d = points.shape
        lengths, extent = matern.form.diagonal() ** -0.5, np.ptp(points, axis=0)
        sides = (extent / lengths)[extent > 0]
        apart = (sides.prod() / n) ** (1 / len(sides)) if len(sides) else np.inf
        step = max(min(1 / _CELLS_PER_LENGTH, apart / 2), self._finest(matern))
        period, allowed = (extent + 2 * padding) / lengths, np.clip(_NODES_PER_SITE * n, *_NODES[d])
        while np.prod(period / step + 3) > allowed:
            step *= 1.05
        if step > 1:  # A lattice that is too coarse for the field must at least part the sites.
            step = min(step, max(1.0, 2 * _nearest_distance(points / lengths)))
        cells = np.ceil(extent / (step * lengths))
        return np.where(cells > 1, extent / cells.clip(min=1), step * lengths)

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
        else:
            spacing = self._spacing(sites.points, matern, padding)
        inner, margin = np.ceil(extent / spacing - 1e-6) + 1, np.ceil(padding / spacing - 1e-6)
        _require_lattice(inner + 2 * margin)
        return Lattice(corner, spacing, tuple(map(int, inner)), tuple(map(int, margin)))

    def _order(self, scheme: Scheme, matern: MaternParts) -> int:
        if self.approximation == "rational":
            whole = int(matern.alpha)
            for n_poles in range(1, MOST_POLES):
                wider = whole + (n_poles + 1) * (whole + 1)
                too_large = scheme.lattice.size * wider**2 > _MOST_COUPLING
                if too_large or relative_error(n_poles, scheme.top) < _SPECTRUM_ERROR:
                    return n_poles
            return MOST_POLES
        highest = min(int(matern.alpha) + 3, _HIGHEST_ORDER)
        orders = orders_up_to(matern.alpha, len(matern.form), highest)
        errors = []
        for order in orders:
            # The lattice's own error is left out, or a costly order could win by cancelling it.
            field = replace(scheme, order=order).discretise(matern)[0]
            exact = (1 + field.symbol) ** -matern.alpha / field.polynomials[0][0]
            error = np.abs(fft.ifftn(field.spectrum - exact)).max() / matern.variance
            errors.append(error if field.condition < WELL_CONDITIONED else np.inf)
        return orders[np.argmax(np.array(errors) <= min(errors) + _NEGLIGIBLE)]

    def scheme(self, sites: Sites, matern: MaternParts, lattice: Lattice | None = None) -> Scheme:
        """The scheme for this kernel, on `lattice` if that is given."""
        lattice = lattice or self.lattice(sites, matern)
        place = (sites.points - lattice.corner) / lattice.spacing
        on_nodes = bool(np.all(np.abs(place - np.rint(place)) < 1e-6))
        scheme = Scheme(lattice, self.approximation, 0, on_nodes, matern.top(lattice.spacing))
        order = self.order or self._order(scheme, matern)
        # No stencil may meet itself around the lattice.
        reach = order if self.approximation == "taylor" else int(matern.alpha) + 1
        least = (reach + 1 - (n + 1) // 2 for n in lattice.inner)
        lattice = replace(lattice, margin=tuple(map(max, lattice.margin, least)))
        return replace(scheme, lattice=lattice, order=order)
