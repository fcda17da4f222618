"""The covariance of a Markov field that is interpolated to any points.

The field at a point is φ a·x + φ e + √(1 − φ²) z. Here x is the field on the nodes, a holds
the interpolation weights, and e is white noise that stands for what is too fine for the
lattice. φ is one around the data. It fades to zero at the lattice's edge, where z, a Matérn
field that is independent of the data, takes over.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._lattice import Interpolation
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._translate import translate
from skcovprec.operators.markov._field import MarkovField
from skcovprec.operators.markov._matern import MaternParts, Scheme
from skcovprec.operators.markov._taylor import require_valid

_STEP = 1e-5  # The step in `theta` of the central differences of the numbers that define the field.


class Placement:
    """Sites, in spatial order, on the lattice of a scheme."""

    def __init__(self, sites: Sites, scheme: Scheme) -> None:
        self.sites, self.scheme = sites, scheme
        self.weights = scheme.lattice.interpolation(sites.points)
        first = repeats(sites.points)
        self._repeated = np.bincount(first, minlength=len(first))[first] > 1

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites.points, balanced_tree=False, compact_nodes=False)

    def match(self, points: Floats) -> tuple[Ints, Bools]:
        """The only row of data at each point, or -1; and whether there are several."""
        rows = self._tree.query(points, p=np.inf, distance_upper_bound=1e-300)[1]
        found = rows < len(self._repeated)
        several = found & self._repeated[np.where(found, rows, 0)]
        return np.where(found & ~several, rows, -1), several


@dataclass(frozen=True, eq=False)
class MarkovSlope:
    """The derivatives of a `MarkovCovariance` in one entry of `theta`."""

    field: MarkovField
    fine: Floats
    nugget: float


@dataclass(frozen=True, eq=False)
class MarkovCovariance(AnyCovariance):
    """At a place that has several rows of data, e counts as part of the nugget."""

    kernel: Kernel
    placement: Placement
    differentiate: bool = True

    @property
    def obstacle(self) -> str:
        return "A Markov field needs one of the solvers 'auto', 'cholesky', 'cholmod' and 'dense'."

    def fixed(self) -> Self:
        return replace(self, differentiate=False)

    @classmethod
    def of(cls, kernel: Kernel, placement: Placement) -> "MarkovCovariance":
        covariance, scheme = cls(kernel, placement), placement.scheme
        if scheme.approximation == "taylor":
            require_valid(covariance.matern.alpha, scheme.order, len(scheme.lattice.shape))
        return covariance

    @cached_property
    def matern(self) -> MaternParts:
        return MaternParts.of(self.kernel, self.placement.sites.axes)

    @cached_property
    def _discrete(self) -> tuple[MarkovField, Floats]:
        return self.placement.scheme.discretise(self.matern)

    @property
    def field(self) -> MarkovField:
        return self._discrete[0]

    @property
    def fine(self) -> Floats:
        """The variance of e on a node, and how much more it is at the centre of a cell."""
        return self._discrete[1]

    def _slope(self, j: int) -> MarkovSlope:
        scheme, ends = self.placement.scheme, []
        for step in (_STEP, -_STEP):
            matern = self.matern.moved(j, step)
            field, fine = scheme.discretise(matern, int(self.matern.alpha))
            variances = np.r_[fine, matern.nugget]
            ends.append([variances, field.diffusion, *field.polynomials])
        variances, diffusion, *rest = ((a - b) / (2 * _STEP) for a, b in zip(*ends, strict=True))
        return MarkovSlope(
            MarkovField(self.field.shape, diffusion, rest), variances[:2], variances[2]
        )

    @cached_property
    def slopes(self) -> list[MarkovSlope]:
        return [self._slope(j) for j in range(len(self.matern.changes) * self.differentiate)]

    @cached_property
    def spectra(self) -> list[Floats]:
        """The spectrum of x, then its derivatives."""
        spectra = [self.field.spectrum]
        for slope in self.slopes:
            moved = np.array(self.field.eigenvalue_slopes(slope.field))
            spectra.append(-np.sum(moved / self.field.eigenvalues / self.field.eigenvalues, axis=0))
        return spectra

    def fine_variance(self, at: Interpolation) -> Floats:
        """The variance of φ e."""
        return at.fade**2 * (self.fine[0] + self.fine[1] * at.depth)

    def row_variances(self, at: Interpolation) -> list[Floats]:
        """The variance of e and the nugget at sites, then its derivatives."""
        slopes = (slope.nugget + slope.fine[0] + slope.fine[1] * at.depth for slope in self.slopes)
        return [self.matern.nugget + self.fine_variance(at), *slopes]

    @cached_property
    def _tables(self) -> list[Floats]:
        """The covariance of x and its derivatives, over two periods so that lags subtract."""
        twice = (2,) * len(self.field.shape)
        return [np.tile(fft.ifftn(spectrum).real, twice) for spectrum in self.spectra]

    def _interpolated(self, a: csr_array, b: csr_array, tables: list[Floats]) -> Floats:
        """a C bᵀ for each table C, through the nodes that the rows touch."""
        shape, doubled = self.field.shape, tables[0].shape

        def compact(rows: csr_array) -> tuple[csr_array, Ints]:
            nodes, columns = np.unique(rows.indices, return_inverse=True)
            places = np.ravel_multi_index(np.unravel_index(nodes, shape), doubled)
            return csr_array((rows.data, columns, rows.indptr)), np.asarray(places)

        out, (right, columns) = np.empty((len(tables), a.shape[0], b.shape[0])), compact(b)
        for span in spans(a.shape[0], 1 + 2**17 // len(columns)):
            left, rows = compact(a[span])
            lags = rows[:, None] + (np.ravel_multi_index(shape, doubled) - columns)
            for result, table in zip(out, tables, strict=True):
                result[span] = (right @ (left @ table.take(lags)).T).T
        return out

    def between_nodes(self, a: csr_array, b: csr_array) -> Floats:
        """The covariance between two sets of combinations of x."""
        return self._interpolated(a, b, self._tables[:1])[0]

    def between(self, a: Floats, b: Floats) -> Floats:
        at_a, at_b = map(self.placement.scheme.lattice.interpolation, (a, b))
        out = self.between_nodes(at_a.matrix, at_b.matrix)
        i, j = np.nonzero(a[:, :1] == b[:, 0])
        same = np.all(a[i] == b[j], axis=1) & ~self.placement.match(a)[1][i]
        out[i[same], j[same]] += self.fine_variance(at_a)[i[same]]
        far_a, far_b = at_a.fade < 1, at_b.fade < 1
        if far_a.any() and far_b.any():
            shares = np.sqrt(np.outer(1 - at_a.fade[far_a] ** 2, 1 - at_b.fade[far_b] ** 2))
            beyond = translate(self.kernel, self.placement.sites.axes)
            out[np.ix_(far_a, far_b)] += shares * beyond.between(a[far_a], b[far_b])
        return out

    def matrices(self, points: Floats) -> Floats:
        at = self.placement.scheme.lattice.interpolation(points)
        out = self._interpolated(at.matrix, at.matrix, self._tables)
        for matrix, diagonal in zip(out, self.row_variances(at), strict=True):
            matrix.flat[:: len(points) + 1] += diagonal
        return out

    def _interpolated_variance(self, at: Interpolation) -> Floats:
        near = self._tables[0][np.ix_(*[[-1, 0, 1]] * len(self.field.shape))].reshape(-1, 1)
        return at.quadratic_forms(np.broadcast_to(near, (len(near), at.n_nodes)))

    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        at = self.placement.scheme.lattice.interpolation(points)
        variance = self._interpolated_variance(at) + (1 - at.fade**2) * self.matern.variance
        if include_noise:
            return variance + self.fine_variance(at) + self.matern.nugget
        return variance + self.fine_variance(at) * ~self.placement.match(points)[1]
